//! Finds the names and the records that nothing can use any more.
//!
//! A job is dead if no request can name it and none of its files is on disk. For a rule's job, the first means
//! that the rule is gone. Only its client knows a flow's rules, so there it means that no request has named
//! the job since the server started, and that no job that stays has read its files.
//!
//! A name is dead if no job that stays mentions it, it is not a source, and there is no such file.

use std::io::ErrorKind;

use lmake_proto::checksum::Checksum;

use crate::files::directory_path;
use crate::graph::{FileId, FileMarks, FileState, Graph, IdSet, JobId, JobRecord, SegmentId, State};

/// Less garbage than this is not worth a rewrite of the store.
const MIN_NAMES: usize = 1000;
const MIN_RECORDS: usize = 16;
/// Nor is less than one part in this many.
const MIN_SHARE: usize = 4;
/// How many jobs are looked for on disk to guess how many are dead.
const SAMPLE_SIZE: usize = 64;

/// If this has not changed, the store has no more dead names than it had.
#[derive(Clone, Copy, PartialEq)]
pub struct Extent {
    files: usize,
    jobs: usize,
    mentions: usize,
    sources_digest: u64,
}

impl Extent {
    pub fn of(graph: &Graph) -> Self {
        let records = graph.jobs.ids().map(|job| &graph.jobs[job].record);
        Self {
            files: graph.files.len(),
            jobs: graph.jobs.len(),
            mentions: records.map(|record| record.deps.len() + record.targets.len()).sum(),
            sources_digest: graph.globals.sources_digest,
        }
    }
}

/// What stays in the store.
#[derive(Default)]
pub struct Live {
    pub files: IdSet<FileId>,
    pub jobs: IdSet<JobId>,
}

/// The job is only a name.
pub fn is_blank(record: &JobRecord) -> bool {
    record.state == State::NeverRan && record.deps.is_empty() && record.targets.is_empty()
}

fn is_enough(dead: usize, least: usize, total: usize) -> bool {
    dead >= least.max(total / MIN_SHARE)
}

struct Census<'a> {
    graph: &'a Graph,
    is_flow: bool,
    live: Live,
    /// Those whose files are kept already.
    segments: IdSet<SegmentId>,
}

impl Census<'_> {
    /// In doubt, it is.
    fn is_on_disk(&self, file: FileId) -> bool {
        let node = &self.graph.files[file];
        let is_gone = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
        let path = directory_path(self.graph.files.name(file));
        node.state.contains(FileState::CHECKED) && node.record.content != Checksum::ABSENT
            || !path.symlink_metadata().is_err_and(|error| is_gone(error.kind()))
    }

    fn has_file_on_disk(&self, job: JobId) -> bool {
        let (record, files) = (&self.graph.jobs[job].record, &self.graph.files);
        // Jobs of a flow share files, and another rule takes them over for good.
        let is_own = |file: FileId| self.is_flow || files[file].record.made.is_none_or(|(it, _)| it == job);
        if self.is_flow && record.targets.is_empty() {
            // It writes nothing, as a test may, and its record spares a run for as long as it has inputs.
            let mut inputs = record.deps.iter().take(record.static_count as usize);
            return inputs.any(|dep| self.is_on_disk(dep.file));
        }
        record.targets.iter().any(|target| is_own(target.file) && self.is_on_disk(target.file))
    }

    /// With the files that it mentions, and in a flow with the jobs that made those.
    fn keep(&mut self, job: JobId) {
        let mut jobs = vec![job];
        while let Some(job) = jobs.pop() {
            if !self.live.jobs.insert(job) {
                continue;
            }
            let node = &self.graph.jobs[job];
            let read = node.record.deps.iter_where(|it| self.segments.insert(it.id)).map(|dep| dep.file);
            let written = node.record.targets.iter().map(|target| target.file);
            // The next server would only add these again.
            let planned = node.offered.iter().copied();
            for file in read.chain(written).chain(node.record.run.reason.file()).chain(planned) {
                if self.live.files.insert(file) && self.is_flow {
                    jobs.extend(self.graph.files[file].record.made.map(|(maker, _)| maker));
                }
            }
        }
    }

    /// Keeps those of `unused` that `--clean` needs.
    fn keep_makers(&mut self, unused: &[JobId]) {
        let graph = self.graph;
        for file in graph.files.ids() {
            if let Some((job, _)) = graph.files[file].record.made
                && !self.live.jobs.contains(job)
                && self.is_on_disk(file)
            {
                self.keep(job);
            }
        }
        for &job in unused {
            // A directory that a flow's job made is on record as something that it looked at.
            let is_made_directory = |file| {
                graph.files[file].record.marks.contains(FileMarks::BUILT | FileMarks::DIRECTORY)
                    && !self.live.files.contains(file)
                    && self.is_on_disk(file)
            };
            if !self.live.jobs.contains(job)
                && (self.has_file_on_disk(job)
                    || graph.jobs[job].record.deps.iter().any(|dep| is_made_directory(dep.file)))
            {
                self.keep(job);
            }
        }
    }

    fn keep_existing_files(&mut self) {
        for file in self.graph.files.ids() {
            let record = &self.graph.files[file].record;
            // Most dead names were looked for and never found.
            let is_worth_a_look = record.made.is_some()
                || record.marks.intersects(FileMarks::BUILT | FileMarks::DIRECTORY | FileMarks::DOUBTED)
                || ![Checksum::ABSENT, Checksum::UNKNOWN].contains(&record.content);
            if !self.live.files.contains(file) && is_worth_a_look && self.is_on_disk(file) {
                self.live.files.insert(file);
            }
        }
    }

    /// From a sample, so that a stop does not look for every file of the jobs that nobody asks for.
    fn may_have_many_dead(&self, unused: &[JobId]) -> bool {
        let jobs = &self.graph.jobs;
        let ran: Vec<_> = unused.iter().filter(|&&job| !is_blank(&jobs[job].record)).collect();
        let step = ran.len().div_ceil(SAMPLE_SIZE).max(1);
        let dead = || ran.iter().step_by(step).filter(|&&&job| !self.has_file_on_disk(job)).count() * step;
        is_enough(ran.len(), MIN_RECORDS, jobs.len()) && is_enough(dead(), MIN_RECORDS, jobs.len())
    }

    fn has_many_dead(&self) -> bool {
        let Graph { files, jobs, .. } = self.graph;
        let dead_jobs = || jobs.ids().filter(|&job| !self.live.jobs.contains(job));
        let records = dead_jobs().filter(|&job| !is_blank(&jobs[job].record)).count();
        let names = files.ids().filter(|&file| !self.live.files.contains(file)).count();
        is_enough(records, MIN_RECORDS, jobs.len()) || is_enough(names, MIN_NAMES, files.len())
    }
}

/// `None` unless enough is dead. `is_in_use` tells the jobs that a request can name, and `opened` is the
/// extent that the graph had when it was loaded.
pub fn find_live(
    graph: &Graph,
    opened: Extent,
    is_flow: bool,
    is_in_use: impl Fn(JobId) -> bool,
) -> Option<Live> {
    let mut census = Census { graph, is_flow, live: Live::default(), segments: IdSet::default() };
    let (used, unused): (Vec<_>, Vec<_>) = graph.jobs.ids().partition(|&job| is_in_use(job));
    if Extent::of(graph) == opened && !census.may_have_many_dead(&unused) {
        return None;
    }
    used.into_iter().for_each(|job| census.keep(job));
    for file in graph.files.ids().filter(|&file| graph.files[file].is_protected()) {
        census.live.files.insert(file);
    }
    // What follows looks at the disk, and can only find more to keep.
    if !census.has_many_dead() {
        return None;
    }
    census.keep_makers(&unused);
    census.keep_existing_files();
    census.has_many_dead().then_some(census.live)
}
