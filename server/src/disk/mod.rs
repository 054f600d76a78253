//! What files hold now. A file is looked at once, and again only once it has been marked as dirty.
pub mod contents;
mod dates;
mod hasher;
pub mod inputs;
pub mod listings;
pub mod look;
pub mod ownership;
pub mod search_path;
pub mod traced;
pub mod virtual_environment;
pub mod watcher;

use std::sync::atomic::{AtomicU64, Ordering};

use bstr::BString;
use hasher::Hasher;
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, is_absolute};
use lmake_proto::script::Scripting;
use lmake_proto::stamp::{Kind, Moment, Status};
use look::{BULK_SIZE, Observation, Prefetch, in_parallel, is_as_recorded, look};
use nix::errno::Errno;
use rustc_hash::{FxBuildHasher, FxHashSet};
use watcher::{Change, Cover, Watcher};

use crate::events::EventSender;
use crate::files::{
    directory_path, entries, is_directory, listing_digest, stamp, status, was_born_after, was_there,
};
use crate::graph::{
    FileId, FileMarks, FileRecord, FileState, Graph, IdSet, Tick, listed_directory, listing_name,
};
use crate::sparse::Omitted;

/// Hashing this much takes about as long as handing it to another thread.
pub const INLINE_HASH_SIZE: u64 = 256 << 10;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq)]
pub enum Sources {
    /// Those that Lmakefile.py lists.
    Listed,
    /// Any file that no job built.
    Unbuilt,
}

/// The part of the file system that a project is.
#[derive(Clone, PartialEq)]
pub struct Scope {
    pub root: BString,
    pub sources: Sources,
    /// Absolute. Their files are watched like those below the root.
    pub source_directories: Vec<Name>,
    /// Where the server keeps its own state, if that is in the project and not in `LMAKE`.
    pub state: Option<Name>,
    pub watch: bool,
}

/// With the id of the `Disk` that asked.
pub struct Hashed(pub u64, pub FileId, pub Observation);

/// A file whose record was true until this tick.
pub struct Dirty {
    pub file: FileId,
    pub tick: Tick,
    /// Its `outward_content` until then.
    pub content: Checksum,
}

pub struct Disk {
    pub id: u64,
    pub scope: Scope,
    watcher: Watcher,
    pub hasher: Hasher,
    events: EventSender<Hashed>,
    pub tick: Tick,
    /// See `Scripting::ignored_names`.
    ignored_names: Vec<BString>,
    /// Files outside the root are watched, even if they are in no source directory.
    watches_everywhere: bool,
    /// For the builds and the watches, which have yet to hear of them.
    pub dirty: Vec<Dirty>,
    /// How many sources, and directories of sources, each holds.
    source_counts: hashbrown::HashMap<Vec<u8>, u32, FxBuildHasher>,
    source_count: usize,
    pub sources_changed_at: Tick,
    /// Files that each request checks with `stat`.
    polled: Vec<FileId>,
    is_polled: IdSet<FileId>,
    /// Files that get a watch of their own when there is time, or at the next request.
    unguarded: Vec<FileId>,
    /// Sources, then other files, that have such a watch or wait for one.
    guarded: [(IdSet<FileId>, usize); 2],
    /// They may have changed while they were being hashed.
    unsure: FxHashSet<FileId>,
}

impl Disk {
    pub fn new(scope: Scope, events: EventSender<Hashed>, graph: &mut Graph) -> Self {
        let mut disk = Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            watcher: Watcher::new(scope.watch),
            scope,
            hasher: Hasher::default(),
            events,
            tick: 1,
            ignored_names: Vec::new(),
            watches_everywhere: false,
            dirty: Vec::new(),
            sources_changed_at: 0,
            source_counts: Default::default(),
            source_count: 0,
            polled: Vec::new(),
            is_polled: IdSet::default(),
            unguarded: Vec::new(),
            guarded: Default::default(),
            unsure: FxHashSet::default(),
        };
        for file in graph.files.ids() {
            graph.files[file].state.remove(FileState::CHECKED | FileState::HASHING);
            graph.files[file].changed_at = 0;
            if graph.files[file].is_source() {
                disk.count_source(graph.files.name(file), true);
            }
        }
        disk
    }

    pub fn serve_scripts(&mut self, scripting: &Scripting) {
        (self.ignored_names, self.watches_everywhere) = (scripting.ignored_names.clone(), true);
    }

    pub fn lists_sources(&self) -> bool {
        self.scope.sources == Sources::Listed
    }

    /// These files may have changed: they will be looked at again, and nothing above them is clean.
    pub fn mark_dirty(&mut self, graph: &mut Graph, mut files: Vec<FileId>) {
        files.retain(|&file| {
            let was_checked = graph.files[file].state.contains(FileState::CHECKED);
            graph.files[file].state.remove(FileState::CHECKED);
            was_checked
        });
        for &file in &files {
            self.dirty.push(Dirty { file, tick: self.tick, content: self.outward_content(graph, file) });
        }
        graph.invalidate(files);
    }

    /// Takes in what inotify has said.
    pub fn catch_up(&mut self, graph: &mut Graph) {
        let files = self.drain_watcher(graph);
        self.mark_dirty(graph, files);
    }

    /// Marks as dirty those of `files` that are not as recorded.
    pub fn poll(&mut self, graph: &mut Graph, files: impl Iterator<Item = FileId>) {
        self.mark_dirty(graph, self.changed(graph, files));
    }

    /// What counts in a listing has changed for this file.
    pub fn mark_listing_dirty(&mut self, graph: &mut Graph, entry: FileId) {
        let listing = graph.files.find(&listing_name(path::parent(graph.files.name(entry))));
        self.mark_dirty(graph, listing.into_iter().collect());
        graph.invalidate(vec![entry]);
    }

    pub fn set_built(&mut self, graph: &mut Graph, file: FileId, is_built: bool) {
        if graph.files[file].record.marks.contains(FileMarks::BUILT) != is_built {
            graph.files.edit(file).marks.toggle(FileMarks::BUILT);
            graph.edges_version += 1;
            self.mark_listing_dirty(graph, file);
        }
    }

    /// Whether an absolute name is in a source directory.
    pub fn is_outer_source(&self, name: &[u8]) -> bool {
        self.scope.source_directories.iter().any(|directory| path::below(directory, name).is_some())
    }

    /// Looks at many files on all cores, while `meanwhile` runs on this one.
    pub fn prefetch(
        &mut self,
        graph: &mut Graph,
        mut files: Vec<FileId>,
        meanwhile: impl FnOnce(&mut Graph, &Self),
    ) {
        files.retain(|&file| !graph.files[file].state.intersects(FileState::CHECKED | FileState::HASHING));
        if files.len() < BULK_SIZE {
            return meanwhile(graph, self);
        }
        files.sort_unstable();
        files.dedup();
        let prefetch = Prefetch::start(INLINE_HASH_SIZE);
        // Each share leaves as soon as its directories are watched.
        for share in files.chunks(Prefetch::SHARE_SIZE) {
            let mut share = share.to_vec();
            share.retain(|&file| {
                listed_directory(graph.files.name(file)).is_none()
                    && self.cover(graph, file) != Cover::Missing
            });
            prefetch.add(graph, &share);
        }
        meanwhile(graph, self);
        for (file, observation) in prefetch.finish() {
            self.accept(graph, file, &observation);
        }
    }

    pub fn next_tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    /// Call it for each file that becomes a source, or ceases to be one.
    pub fn count_source(&mut self, name: &[u8], is_source: bool) {
        self.source_count = self.source_count.saturating_add_signed(if is_source { 1 } else { -1 });
        let mut entry = name;
        // A directory counts as an entry of its parent for as long as it has entries of its own.
        while !entry.is_empty() {
            let directory = path::parent(entry);
            let count = self.source_counts.entry_ref(directory).or_insert(0);
            *count = count.saturating_add_signed(if is_source { 1 } else { -1 });
            if *count != u32::from(is_source) {
                break;
            }
            entry = directory;
        }
    }

    pub fn holds_sources(&self, directory: &[u8]) -> bool {
        self.source_counts.get(directory).is_some_and(|&count| count > 0)
    }

    /// In the repository, only sources count: see `listings` for the other files.
    pub fn counts_in_listing(&self, graph: &Graph, name: &[u8]) -> bool {
        let node = || graph.files.find(name).map(|file| &graph.files[file]);
        match self.lists_sources() {
            true => {
                is_absolute(name) || self.holds_sources(name) || node().is_some_and(|node| node.is_source())
            }
            false => !node().is_some_and(|node| node.is_built()) && !self.is_ignored(name),
        }
    }

    fn listing(&self, graph: &Graph, directory: &[u8]) -> Checksum {
        listing_digest(directory, |entry| self.counts_in_listing(graph, &path::join(directory, entry)))
    }

    /// Whether a job that `started` then has surely seen the listing as it is now.
    pub fn is_listing_steady(&self, graph: &Graph, directory: &[u8], started: Moment) -> bool {
        if Status::following_links(directory_path(directory)).is_some_and(|status| status.is_settled(started))
        {
            return true;
        }
        // Built files change the directory all the time; it is enough that every source is there, and old.
        let names = entries(directory).map(|(entry, _)| path::join(directory, &entry));
        let mut counted = names.filter(|name| self.counts_in_listing(graph, name));
        if !self.lists_sources() {
            return counted.all(|name| was_there(&name, started));
        }
        let old =
            counted.filter(|name| status(name).is_some_and(|it| !it.is_file() || it.is_settled(started)));
        if is_absolute(directory) {
            return false;
        }
        let (old, expected) = (old.count(), self.source_counts.get(directory).map_or(0, |&it| it as usize));
        old == expected || {
            let omitted = Omitted::load();
            let absent = omitted.entries_of(directory).filter(|name| status(name).is_none());
            old + absent.count() == expected || old == 0 && omitted.contains(directory)
        }
    }

    /// The listing without the entries that were born after `began`, which may be the scratch of jobs that are
    /// still running. If they are not, it differs from the whole listing, as it should.
    pub fn listing_before(&self, graph: &Graph, directory: &[u8], began: Moment) -> Checksum {
        listing_digest(directory, |entry| {
            let name = path::join(directory, entry);
            self.counts_in_listing(graph, &name) && !was_born_after(&name, began)
        })
    }

    pub fn poll_from_now_on(&mut self, file: FileId) {
        if self.is_polled.insert(file) {
            self.polled.push(file);
        }
    }

    fn cover(&mut self, graph: &Graph, file: FileId) -> Cover {
        let name = graph.files.name(file);

        let may_watch = || self.watches_everywhere || self.is_outer_source(name);
        let cover = match is_absolute(name) && !may_watch() {
            true => Cover::Unwatched,
            false => self.watcher.cover(file, listed_directory(name).unwrap_or(path::parent(name))),
        };
        if cover == Cover::Unwatched {
            self.poll_from_now_on(file);
        }
        cover
    }

    fn ask_for_guard(&mut self, file: FileId, is_source: bool) {
        let budget = self.watcher.file_budget().saturating_sub(if is_source { 0 } else { self.source_count });
        let (files, count) = &mut self.guarded[usize::from(!is_source)];
        if *count < budget && !self.is_polled.contains(file) && files.insert(file) {
            *count += 1;
            self.unguarded.push(file);
        }
    }

    fn drop_guard(&mut self, file: FileId) {
        for (files, count) in &mut self.guarded {
            *count -= usize::from(files.remove(file));
        }
    }

    fn record(&mut self, graph: &mut Graph, file: FileId, observation: &Observation, content: Checksum) {
        let old = &graph.files[file].record;
        let stamp = stamp(observation.status);
        let mut marks = old.marks;
        marks.set(FileMarks::SETTLED, observation.settled);
        marks.set(FileMarks::LINK, observation.status.is_some_and(|status| status.kind == Kind::Link));
        marks.set(FileMarks::DIRECTORY, is_directory(observation.status));
        let has_changed = content != old.content || !stamp.equals_apart_from_ctime(old.stamp);
        if content != old.content {
            marks.remove(FileMarks::ANNOUNCED);
        } else if has_changed {
            marks.insert(FileMarks::TOUCHED);
        }
        let new = FileRecord { stamp, content, marks, made: old.made };
        if new != *old {
            *graph.files.edit(file) = new;
        }
        if has_changed {
            graph.files[file].changed_at = self.next_tick();
        }
        graph.files[file].ctime = observation.status.map_or_else(Moment::default, |status| status.changed);
    }

    fn accept(&mut self, graph: &mut Graph, file: FileId, observation: &Observation) -> Option<Checksum> {
        let content = observation.content?;
        self.record(graph, file, observation, content);
        graph.files[file].state.insert(FileState::CHECKED);
        match observation.status.filter(Status::is_file) {
            _ if observation.is_outer_link => self.poll_from_now_on(file),
            Some(status) if status.has_other_names => self.poll_from_now_on(file),
            Some(_) => self.ask_for_guard(file, graph.files[file].is_source()),
            None => {}
        }
        Some(content)
    }

    /// `None` until `Hashed` comes. Directories are absent.
    pub fn observe(&mut self, graph: &mut Graph, file: FileId) -> Option<Checksum> {
        let node = &graph.files[file];
        if node.state.intersects(FileState::CHECKED | FileState::HASHING) {
            return node.state.contains(FileState::CHECKED).then_some(node.record.content);
        }
        let cover = self.cover(graph, file);
        let name = graph.files.name(file);
        let observation = match listed_directory(name) {
            Some(directory) => Observation::known(None, self.listing(graph, directory), true),
            None if cover == Cover::Missing && !self.is_polled(file) => {
                Observation::known(None, Checksum::ABSENT, true)
            }
            None => look(name, &node.record, INLINE_HASH_SIZE),
        };
        if observation.content.is_none() {
            let (size, events, id) =
                (observation.status.map_or(0, |status| status.size), self.events.clone(), self.id);
            self.hasher
                .start(file, name, size, move |observation| events.send(Hashed(id, file, observation)));
            graph.files[file].state.insert(FileState::HASHING);
        }
        self.accept(graph, file, &observation)
    }

    pub fn hashed(&mut self, graph: &mut Graph, file: FileId, observation: &Observation) {
        graph.files[file].state.remove(FileState::HASHING);
        if self.hasher.finish(file) {
            self.accept(graph, file, observation);
        }
    }

    /// Takes the runner's word for a file that its job wrote. The next look costs one `stat`.
    pub fn written(&mut self, graph: &mut Graph, file: FileId, after: Option<(Status, Checksum)>) {
        self.take_word(graph, file, after, false);
    }

    /// The same for a file that another host wrote, of which inotify may never speak.
    pub fn written_remotely(&mut self, graph: &mut Graph, file: FileId, after: Option<(Status, Checksum)>) {
        self.poll_from_now_on(file);
        self.take_word(graph, file, after, true);
    }

    fn take_word(
        &mut self,
        graph: &mut Graph,
        file: FileId,
        after: Option<(Status, Checksum)>,
        is_remote: bool,
    ) {
        let (status, content) =
            after.map_or((None, Checksum::ABSENT), |(status, content)| (Some(status), content));
        // The stamp is too fresh to prove anything, but a write from now on brings an event.
        let settled = content != Checksum::UNKNOWN && self.cover(graph, file) == Cover::Watched && !is_remote;
        self.record(graph, file, &Observation::known(status, content, settled), content);
        graph.forget_matches(file);
    }

    /// Files that inotify has spoken of since the last call.
    fn drain_watcher(&mut self, graph: &mut Graph) -> Vec<FileId> {
        let is_hashed = |file: &FileId| !graph.files[*file].state.contains(FileState::HASHING);
        let mut changed: Vec<_> = self.unsure.extract_if(is_hashed).map(|file| (file, true)).collect();
        for change in self.watcher.drain() {
            match change {
                Change::File { file, written } => {
                    self.drop_guard(file);
                    changed.push((file, written));
                }
                Change::Name { name, written, came_or_went } => {
                    changed.extend(graph.files.find(&name).map(|file| (file, written)));
                    if came_or_went && self.counts_in_listing(graph, &name) {
                        let listing = graph.files.find(&listing_name(path::parent(&name)));
                        changed.extend(listing.map(|file| (file, false)));
                    }
                }
            }
        }
        for &(file, written) in &changed {
            // Through a mapping, or within one tick of the clock, a write leaves the stamp as it was.
            if written && graph.files[file].record.marks.contains(FileMarks::SETTLED) {
                graph.files.edit(file).marks.remove(FileMarks::SETTLED);
            }
            if graph.files[file].state.contains(FileState::HASHING) {
                self.unsure.insert(file);
            }
        }
        changed.into_iter().map(|(file, _)| file).collect()
    }

    /// For a target that goes by its stamp. Hashing it after all would make it look edited.
    pub fn trust_stamp(&self, graph: &mut Graph, file: FileId) {
        graph.files.edit(file).marks.insert(FileMarks::SETTLED);
    }

    pub fn is_polled(&self, file: FileId) -> bool {
        self.is_polled.contains(file)
    }

    /// Those of `files` that may not be as recorded.
    fn changed(&self, graph: &Graph, files: impl Iterator<Item = FileId>) -> Vec<FileId> {
        let checked = files.filter(|&file| graph.files[file].state.contains(FileState::CHECKED));
        let views: Vec<_> =
            checked.map(|file| (file, graph.files.name(file), &graph.files[file].record)).collect();
        let verdicts = in_parallel(&views, |&(_, name, record)| {
            name.ends_with(b"/") || is_as_recorded(status(name), record)
        });
        let differs = |((file, name, record), is_same): ((FileId, &[u8], &FileRecord), bool)| {
            let is_same = listed_directory(name)
                .map_or(is_same, |directory| self.listing(graph, directory) == record.content);
            (!is_same).then_some(file)
        };
        views.into_iter().zip(verdicts).filter_map(differs).collect()
    }

    /// Looks at the files of which inotify would say nothing.
    pub fn poll_unwatched(&mut self, graph: &mut Graph) {
        self.guard(graph, usize::MAX);
        self.mark_dirty(graph, self.changed(graph, self.polled.iter().copied()));
    }

    pub fn unguarded_count(&self) -> usize {
        self.unguarded.len()
    }

    /// Gives up to `count` files a watch of their own.
    pub fn guard(&mut self, graph: &mut Graph, count: usize) {
        let files = self.unguarded.split_off(self.unguarded.len().saturating_sub(count));
        for &file in &files {
            match self.watcher.watch_file(file, graph.files.name(file)) {
                Ok(()) => {}
                // It asks again if it comes back.
                Err(Errno::ENOENT) => self.drop_guard(file),
                Err(_) => self.poll_from_now_on(file),
            }
        }
        self.poll(graph, files.into_iter());
    }
}
