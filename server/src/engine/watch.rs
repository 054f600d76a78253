//! For `--watch`: the files that a build went by, and whether they still hold what it took them to.

use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::JobIndex;
use lmake_proto::path::as_path;
use lmake_proto::{Name, path};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Engine;
use crate::build::{Build, Builds};
use crate::client::ClientId;
use crate::disk::Dirty;
use crate::files::entries;
use crate::graph::{
    DepMarks, FileId, FileMarks, FileState, IdSet, JobId, Resolution, State, Tick, Uphill, listed_directory,
    listing_name,
};
use crate::planner::explicit::ExplicitGraph;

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
    /// The disk, its tick and the count of changes, when `difference` was worked out.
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
    changes: u64,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    pub fn hear_changes(&mut self, builds: &Builds, changes: &[Dirty]) {
        self.changes += 1;
        let building = self.by_client.iter_mut().filter(|(client, _)| builds.contains_key(client));
        for earlier in building.filter_map(|(_, watch)| watch.earlier.as_mut()) {
            changes.iter().for_each(|change| _ = earlier.entry(change.file).or_insert(change.content));
        }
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
            for &job in &jobs[first_new..] {
                waiting.extend(self.planner.static_deps(job).iter().map(|dep| dep.file));
                waiting.extend(self.graph.jobs[job].record.deps.iter().map(|dep| dep.file));
            }
        }
        (jobs, files)
    }

    /// The same for an explicit graph, where a declared input stands for all that it leads to.
    fn consulted_by_graph(
        &mut self,
        explicit: &ExplicitGraph,
        sequence: &[JobIndex],
    ) -> (Vec<JobId>, Vec<FileId>) {
        let Self { graph, disk, .. } = self;
        let needed = || sequence.iter().map(|&index| &explicit[index]);
        let mut waiting: Vec<_> = needed().flat_map(|each| each.plan.dep_files()).collect();
        let mut files = FxHashSet::default();
        while let Some(file) = waiting.pop() {
            if !files.insert(file) {
                continue;
            }
            let end = disk.through_link(graph, file).map_or_else(|end| end, |(end, _)| end);
            files.insert(end);
            if graph.files[end].record.marks.contains(FileMarks::DIRECTORY) {
                let name = Name::from(graph.files.name(end));
                let directory = if name == "." { b"" } else { name.as_slice() };
                files.insert(graph.files.intern(&listing_name(directory)));
                for (entry, kind) in entries(directory) {
                    let name = path::join(directory, &entry);
                    let leads_away = kind.is_some_and(|(is_link, _)| is_link) && as_path(&name).is_dir();
                    waiting.extend((!disk.is_state(&name) && !leads_away).then(|| graph.files.intern(&name)));
                }
            }
        }
        // A file of the user's that a job rewrites is on record as a target alone.
        let written =
            needed().flat_map(|each| &graph.jobs[each.job].record.targets).map(|target| target.file);
        files.extend(
            written
                .filter(|&file| !graph.files[file].is_built() && !path::is_absolute(graph.files.name(file))),
        );
        (needed().map(|each| each.job).collect(), files.into_iter().collect())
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
        self.disk.is_product(&self.graph, file)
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
        let (jobs, files) = match &build.explicit {
            Some(explicit) => {
                let orders = build.passes.first_order.iter().chain([&build.passes.order]);
                self.consulted_by_graph(
                    explicit,
                    &orders.flat_map(|order| &order.sequence).copied().collect::<Vec<_>>(),
                )
            }
            None => self.consulted_by_rules(build),
        };
        let mut read: Vec<_> = files.into_iter().map(|file| (file, None)).collect();
        for &job in jobs.iter().filter(|_| build.explicit.is_some()) {
            read.extend(self.graph.jobs[job].record.hidden_deps().map(|dep| {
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
        let is_running = |job| self.exec.runs.contains_key(&job);
        let maker = match node.resolution {
            Resolution::Job(job) => Some(job),
            _ => node.record.made.map(|(job, _)| job),
        };
        if !node.state.contains(FileState::FROZEN) && maker.is_some_and(is_running) {
            return None;
        }
        let content = self.disk.observe(&mut self.graph, entry.file)?;
        let Some(job) = entry.searcher else {
            return Some(self.disk.outward_content(&self.graph, entry.file));
        };
        if entry.searched.is_none_or(|(before, _)| before != content) {
            let found =
                self.disk.search_digest(&self.graph, entry.file, self.graph.jobs[job].record.hidden_deps());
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
        let moment = |engine: &Self| Some((engine.disk.id, engine.disk.tick, engine.watches.changes));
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
