//! For `--watch`: the files that a build went by, and whether they still hold what it took them to.

use std::time::Duration;

use lmake_proto::checksum::Checksum;
use rustc_hash::FxHashMap;

use super::build::Build;
use super::disk::listed_directory;
use super::{ClientId, Engine};
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{DepMarks, FileId, FileMarks, FileState, IdSet, JobId, Resolution, State, Tick, Uphill};
use crate::sealed::digest;

/// The coarsest file systems round dates by less than this.
const DATE_ROUNDING: Duration = Duration::from_secs(3);

struct Entry {
    file: FileId,
    /// For a listing: the job that only searched it.
    searcher: Option<JobId>,
    /// `None` until its first hash is in.
    expected: Option<Checksum>,
    /// What it held at the last look, and what a search made of that.
    searched: Option<(Checksum, Checksum)>,
}

#[derive(Default)]
pub struct Watch {
    /// Until the build ends: what the files that changed under it held before.
    earlier: Option<FxHashMap<FileId, Checksum>>,
    entries: Vec<Entry>,
    /// The build may have read two versions of one file.
    is_torn: bool,
    /// The disk, its tick and the count of suspicions, when `difference` was worked out.
    looked_at: Option<(u64, Tick, u64)>,
    difference: Option<Difference>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Difference {
    /// Of all that differs, so that a further change shows.
    pub digest: u64,
    /// A file has gone, which an editor may be about to write again.
    pub has_gap: bool,
}

#[derive(Default)]
pub struct Watches {
    by_client: FxHashMap<ClientId, Watch>,
    suspicions: u64,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }
}

impl Engine {
    /// Call it before the client's build starts.
    pub fn start_watch(&mut self, client: ClientId) {
        self.watches
            .by_client
            .insert(client, Watch { earlier: Some(Default::default()), ..Watch::default() });
    }

    pub fn end_watch(&mut self, client: ClientId) {
        self.watches.by_client.remove(&client);
    }

    pub fn is_building_for(&self, client: ClientId) -> bool {
        self.builds.contains_key(&client)
    }



    /// The records of these files were true until now.
    pub(super) fn tell_watches(&mut self, suspects: &[FileId]) {
        self.watches.suspicions += u64::from(!suspects.is_empty());
        let mut watches = std::mem::take(&mut self.watches.by_client);
        for (_, watch) in watches.iter_mut().filter(|(client, _)| self.is_building_for(**client)) {
            let Some(earlier) = &mut watch.earlier else { continue };
            for &file in suspects {
                earlier.entry(file).or_insert_with(|| self.outward_content(file));
            }
        }
        self.watches.by_client = watches;
    }

    /// All the jobs below the asked targets, and the files that lead to them or that they are declared to read.
    fn consulted_by_rules(&self, build: &Build) -> (Vec<JobId>, Vec<FileId>) {
        let (mut jobs, mut files, mut waiting) = (Vec::new(), Vec::new(), build.targets.clone());
        let (mut seen_files, mut seen_jobs) = (IdSet::default(), IdSet::default());
        while let Some(file) = waiting.pop() {
            if !seen_files.insert(file) {
                continue;
            }
            files.push(file);
            let first_new = jobs.len();
            let mut reach = |job| jobs.extend(seen_jobs.insert(job).then_some(job));
            match &self.graph.files[file].resolution {
                Resolution::Job(job) => reach(*job),
                Resolution::Open(options) => {
                    if let Uphill::Maybe(directory) | Uphill::Sure(directory) = options.uphill {
                        waiting.push(directory);
                    }
                    let was_tried = |job: &JobId| {
                        self.graph.jobs[*job].record.state != State::NeverRan
                            || build.failed.contains_key(job)
                    };
                    options
                        .candidates
                        .iter()
                        .map(|candidate| candidate.job)
                        .filter(was_tried)
                        .for_each(reach);
                }
                _ => {}
            }
            for node in jobs[first_new..].iter().map(|&job| &self.graph.jobs[job]) {
                waiting.extend(node.plan.iter().flat_map(|plan| &plan.deps).map(|dep| dep.file));
                waiting.extend(node.record.deps.iter().map(|dep| dep.file));
            }
        }
        (jobs, files)
    }

    /// Whether a file changed while a job of this build was reading it.
    fn is_torn(&self, build: &Build, job: JobId) -> bool {
        let is_fresh = |file: FileId| {
            let node = &self.graph.files[file];
            match listed_directory(self.graph.files.name(file)) {
                // Under rules, a listing changes only with the list of sources.
                Some(_) => !self.disk.lists_sources(),
                None => {
                    node.record.content == Checksum::ABSENT
                        || node.ctime > build.asked_at.minus(DATE_ROUNDING)
                }
            }
        };
        let node = &self.graph.jobs[job];
        node.ended_at > build.started_at
            && node.record.deps.iter().any(|dep| {
                dep.content == Checksum::UNKNOWN && !self.is_written_by(build, dep.file) && is_fresh(dep.file)
            })
    }

    fn is_written_by(&self, build: &Build, file: FileId) -> bool {
        let record = &self.graph.files[file].record;
        self.is_product(file)
            || record.made.is_some_and(|(job, left)| {
                left == record.content && self.graph.jobs[job].ended_at > build.started_at
            })
    }

    /// Call it when a build ends.
    pub(super) fn arm_watch(&mut self, build: &mut Build) {
        let client = build.client.id;
        let Some(earlier) = self.watches.by_client.get_mut(&client).and_then(|watch| watch.earlier.take())
        else {
            return;
        };
        let (jobs, files) = match build.flow {
            Some(_) => self.consulted_by_flow(build),
            None => self.consulted_by_rules(build),
        };
        let mut read: Vec<_> = files.into_iter().map(|file| (file, None)).collect();
        for &job in jobs.iter().filter(|_| build.flow.is_some()) {
            read.extend(self.graph.jobs[job].record.hidden_deps().iter().map(|dep| {
                let is_listing = listed_directory(self.graph.files.name(dep.file)).is_some();
                (dep.file, (is_listing && dep.marks.contains(DepMarks::PROBED)).then_some(job))
            }));
        }
        let mut watch =
            Watch { is_torn: jobs.iter().any(|&job| self.is_torn(build, job)), ..Watch::default() };
        let mut seen = IdSet::default();
        for (file, searcher) in read.into_iter().filter(|&(file, job)| job.is_some() || seen.insert(file)) {
            let mut entry = Entry { file, searcher, expected: None, searched: None };
            entry.expected = self.look_for_watch(&mut entry);
            if searcher.is_none() && !self.is_written_by(build, file) {
                entry.expected = earlier.get(&file).copied().or(entry.expected);
                watch.is_torn |= (1..self.graph.files[file].changed_at).contains(build.first_use(file));
            }
            watch.entries.push(entry);
        }
        self.watches.by_client.insert(client, watch);
    }

    /// `None` while it is being hashed, or written by a job.
    fn look_for_watch(&mut self, entry: &mut Entry) -> Option<Checksum> {
        let node = &self.graph.files[entry.file];
        let is_running = |job| self.runs.contains_key(&job) || self.turns.contains_key(&job);
        let maker = match node.resolution {
            Resolution::Job(job) => Some(job),
            _ => node.record.made.map(|(job, _)| job),
        };
        if !node.state.contains(FileState::FROZEN) && maker.is_some_and(is_running) {
            return None;
        }
        let content = self.observe(entry.file)?;
        let Some(job) = entry.searcher else { return Some(self.outward_content(entry.file)) };
        if entry.searched.is_none_or(|(before, _)| before != content) {
            let found = self.search_digest(entry.file, self.graph.jobs[job].record.hidden_deps());
            entry.searched = found.map(|found| (content, found));
        }
        entry.searched.map(|(_, found)| found)
    }

    /// How the files now differ from those of the client's build, as far as `catch_up` and `poll` have told.
    pub fn difference(&mut self, client: ClientId) -> Option<Difference> {
        // The store has moved since, and the watch went with the old one.
        let Some(mut watch) = self.watches.by_client.remove(&client) else {
            return Some(Difference::default());
        };
        let moment = |engine: &Self| Some((engine.disk.id, engine.disk.tick, engine.watches.suspicions));
        if watch.looked_at != moment(self) {
            let (mut changes, mut has_gap, mut is_complete) = (Vec::new(), false, true);
            for entry in &mut watch.entries {
                match self.look_for_watch(entry) {
                    None => is_complete = false,
                    Some(content) if *entry.expected.get_or_insert(content) == content => {}
                    Some(content) => {
                        has_gap |= content == Checksum::ABSENT;
                        changes.push((entry.file, content));
                    }
                }
            }
            let differs = watch.is_torn || !changes.is_empty();
            watch.difference = differs.then(|| Difference { digest: digest(&changes), has_gap });
            watch.looked_at = moment(self).filter(|_| is_complete);
        }
        let difference = watch.difference;
        self.watches.by_client.insert(client, watch);
        difference
    }
}
