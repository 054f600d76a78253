//! What files hold now. A file is looked at once, and again only when it is suspected of a change.
//!
//! A directory's listing is a file too, whose name ends with a slash.

use std::sync::atomic::{AtomicU64, Ordering};

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, is_absolute};
use lmake_proto::stamp::{Kind, Moment, Status};
use nix::errno::Errno;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{Message, Post};
use crate::graph::{FileId, FileMarks, FileRecord, FileState, Graph, IdSet, Tick};
use crate::hasher::Hasher;
use crate::look::was_there;
use crate::look::{
    Sight, Survey, directory_path, entries, in_parallel, is_as_recorded, is_directory, listing_digest, look,
    stamp, status,
};
use crate::watcher::{Change, Cover, Watcher};

/// Hashing this much takes about as long as handing it to another thread.
pub const INLINE_HASH_SIZE: u64 = 256 << 10;

pub fn listing_name(directory: &[u8]) -> Name {
    [if directory.is_empty() { b"." } else { directory }, b"/"].concat().into()
}

pub fn listed_directory(name: &[u8]) -> Option<&[u8]> {
    name.strip_suffix(b"/").map(|directory| if directory == b"." { b"" } else { directory })
}

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Disk {
    pub id: u64,
    watcher: Watcher,
    pub hasher: Hasher,
    post: Post,
    pub tick: Tick,
    /// Without one, as in an explicit flow, a source is any file that no job built.
    pub has_source_list: bool,
    /// How many sources, and directories of sources, each holds.
    source_directories: hashbrown::HashMap<Vec<u8>, u32, FxBuildHasher>,
    source_count: usize,
    /// Files that each request checks with `stat`.
    polled: Vec<FileId>,
    is_polled: IdSet<FileId>,
    /// Files that get a watch of their own when there is time, or at the next request.
    unguarded: Vec<FileId>,
    /// Sources, then other files, that have such a watch or wait for one.
    guarded: [(IdSet<FileId>, usize); 2],
    /// They were suspected while they were being hashed.
    unsure: FxHashSet<FileId>,
}

impl Disk {
    pub fn new(watch: bool, post: Post, graph: &mut Graph) -> Self {
        let mut disk = Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            watcher: Watcher::new(watch),
            hasher: Hasher::default(),
            post,
            tick: 1,
            has_source_list: true,
            source_directories: Default::default(),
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
            let count = self.source_directories.entry_ref(directory).or_insert(0);
            *count = count.saturating_add_signed(if is_source { 1 } else { -1 });
            if *count != u32::from(is_source) {
                break;
            }
            entry = directory;
        }
    }

    pub fn holds_sources(&self, directory: &[u8]) -> bool {
        self.source_directories.get(directory).is_some_and(|&count| count > 0)
    }

    /// In the repository, only sources count: see `listings` for the other files.
    pub fn counts_in_listing(&self, graph: &Graph, name: &[u8]) -> bool {
        let node = || graph.files.find(name).map(|file| &graph.files[file]);
        match self.has_source_list {
            true => {
                is_absolute(name) || self.holds_sources(name) || node().is_some_and(|node| node.is_source())
            }
            false => !node().is_some_and(|node| node.is_built()),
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
        if !self.has_source_list {
            return counted.all(|name| was_there(&name, started));
        }
        let old =
            counted.filter(|name| status(name).is_some_and(|it| !it.is_file() || it.is_settled(started)));
        !is_absolute(directory)
            && old.count() == self.source_directories.get(directory).map_or(0, |&count| count as usize)
    }

    pub fn poll_from_now_on(&mut self, file: FileId) {
        if self.is_polled.insert(file) {
            self.polled.push(file);
        }
    }

    fn cover(&mut self, graph: &Graph, file: FileId) -> Cover {
        let name = graph.files.name(file);
        let cover = match is_absolute(name) {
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

    fn record(&mut self, graph: &mut Graph, file: FileId, sight: &Sight, content: Checksum) {
        let old = &graph.files[file].record;
        let stamp = stamp(sight.status);
        let mut marks = old.marks;
        marks.set(FileMarks::SETTLED, sight.settled);
        marks.set(FileMarks::LINK, sight.status.is_some_and(|status| status.kind == Kind::Link));
        marks.set(FileMarks::DIRECTORY, is_directory(sight.status));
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
        graph.files[file].ctime = sight.status.map_or_else(Moment::default, |status| status.changed);
    }

    fn accept(&mut self, graph: &mut Graph, file: FileId, sight: &Sight) -> Option<Checksum> {
        let content = sight.content?;
        self.record(graph, file, sight, content);
        graph.files[file].state.insert(FileState::CHECKED);
        match sight.status.filter(Status::is_file) {
            Some(status) if status.has_other_names => self.poll_from_now_on(file),
            Some(_) => self.ask_for_guard(file, graph.files[file].is_source()),
            None => {}
        }
        Some(content)
    }

    /// `None` until `Message::Hashed` comes. Directories are absent.
    pub fn observe(&mut self, graph: &mut Graph, file: FileId) -> Option<Checksum> {
        let node = &graph.files[file];
        if node.state.intersects(FileState::CHECKED | FileState::HASHING) {
            return node.state.contains(FileState::CHECKED).then_some(node.record.content);
        }
        let cover = self.cover(graph, file);
        let name = graph.files.name(file);
        let sight = match listed_directory(name) {
            Some(directory) => {
                Sight { status: None, content: Some(self.listing(graph, directory)), settled: true }
            }
            None if cover == Cover::Missing && !self.is_polled(file) => {
                Sight { status: None, content: Some(Checksum::ABSENT), settled: true }
            }
            None => look(name, &node.record, INLINE_HASH_SIZE),
        };
        if sight.content.is_none() {
            let (size, post, id) = (sight.status.map_or(0, |status| status.size), self.post.clone(), self.id);
            self.hasher.start(file, name, size, move |sight| post.send(Message::Hashed(id, file, sight)));
            graph.files[file].state.insert(FileState::HASHING);
        }
        self.accept(graph, file, &sight)
    }

    pub fn hashed(&mut self, graph: &mut Graph, file: FileId, sight: &Sight) {
        graph.files[file].state.remove(FileState::HASHING);
        if self.hasher.finish(file) {
            self.accept(graph, file, sight);
        }
    }

    /// Starts to look at many files on the other cores, ahead of the walk.
    pub fn start_survey(&mut self, graph: &Graph, files: &[FileId]) -> Survey {
        let survey = Survey::start(INLINE_HASH_SIZE);
        // Each share leaves as soon as its directories are watched.
        for share in files.chunks(Survey::SHARE_SIZE) {
            let mut share = share.to_vec();
            share.retain(|&file| {
                listed_directory(graph.files.name(file)).is_none()
                    && self.cover(graph, file) != Cover::Missing
            });
            survey.add(graph, &share);
        }
        survey
    }

    pub fn finish_survey(&mut self, graph: &mut Graph, survey: Survey) {
        for (file, sight) in survey.finish() {
            self.accept(graph, file, &sight);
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
        self.record(graph, file, &Sight { status, content: Some(content), settled }, content);
    }

    /// Files that inotify has spoken of since the last call.
    pub fn events(&mut self, graph: &mut Graph) -> Vec<FileId> {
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

    pub fn is_polled(&self, file: FileId) -> bool {
        self.is_polled.contains(file)
    }

    /// Those of `files` that may not be as recorded.
    pub fn poll(&self, graph: &Graph, files: impl Iterator<Item = FileId>) -> Vec<FileId> {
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

    /// Files whose changes inotify would not have reported, and that may have changed.
    pub fn poll_unwatched(&mut self, graph: &Graph) -> Vec<FileId> {
        let mut changed = self.guard(graph, usize::MAX);
        changed.extend(self.poll(graph, self.polled.iter().copied()));
        changed
    }

    pub fn unguarded_count(&self) -> usize {
        self.unguarded.len()
    }

    /// Gives up to `count` files a watch of their own. Returns those that changed before they had it.
    pub fn guard(&mut self, graph: &Graph, count: usize) -> Vec<FileId> {
        let files = self.unguarded.split_off(self.unguarded.len().saturating_sub(count));
        for &file in &files {
            match self.watcher.watch_file(file, graph.files.name(file)) {
                Ok(()) => {}
                // It asks again if it comes back.
                Err(Errno::ENOENT) => self.drop_guard(file),
                Err(_) => self.poll_from_now_on(file),
            }
        }
        self.poll(graph, files.into_iter())
    }
}
