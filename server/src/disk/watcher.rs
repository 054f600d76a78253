//! Tells which files may have changed, from inotify, and which ones inotify cannot vouch for.
//!
//! A directory is watched before the first `stat` of a file in it, as are those above it. Its watch does
//! not report a hard link made elsewhere, so files get a watch of their own too, when the server is idle.

use std::os::fd::{AsFd, AsRawFd};
use std::{fs, mem};

use bstr::BString;
use lmake_proto::path::{self, as_path};
use lmake_proto::stamp::{Kind, Status};
use lmake_proto::version::is_local;
use nix::errno::Errno;
use nix::libc;
use nix::sys::inotify::{AddWatchFlags as Mask, InitFlags, Inotify, InotifyEvent, WatchDescriptor};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::files::directory_path;
use crate::graph::{FileId, IdSet};

const WRITES: Mask = Mask::IN_MODIFY.union(Mask::IN_CLOSE_WRITE);
const RENAMINGS: Mask = Mask::IN_CREATE.union(Mask::IN_DELETE).union(Mask::IN_MOVE);
const COMMON: Mask = WRITES.union(Mask::IN_ATTRIB).union(Mask::IN_DONT_FOLLOW);

#[derive(Clone, Copy, PartialEq)]
pub enum Cover {
    Watched,
    /// Its directory does not exist, and we will hear when it does.
    Missing,
    /// Only `stat` can tell.
    Unwatched,
}

struct Directory {
    cover: Cover,
    watch: Option<WatchDescriptor>,
    files: Vec<FileId>,
    children: Vec<BString>,
}

pub enum Change {
    /// Something happened under this name. A write may leave the stamp as it was.
    Name {
        name: BString,
        written: bool,
        came_or_went: bool,
    },
    File {
        file: FileId,
        written: bool,
    },
}

pub struct Watcher {
    inotify: Option<Inotify>,
    directories: FxHashMap<BString, Directory>,
    /// A directory that is being renamed has two names for a moment.
    directory_watches: FxHashMap<WatchDescriptor, SmallVec<[BString; 1]>>,
    file_watches: FxHashMap<WatchDescriptor, FileId>,
    file_budget: usize,
    /// Files that are listed in their `Directory`.
    listed: IdSet<FileId>,
}

/// There are two trees: that of the root, which is the empty name, and that of absolute names.
fn directory_above(name: &[u8]) -> Option<&[u8]> {
    match (name, path::parent(name)) {
        (b"" | b"/", _) => None,
        ([b'/', ..], b"") => Some(b"/"),
        (_, parent) => Some(parent),
    }
}

pub fn file_budget() -> usize {
    let read = |path| fs::read_to_string(path).ok()?.trim().parse::<usize>().ok();
    let limits = ["/proc/sys/fs/inotify/max_user_watches", "/proc/sys/user/max_inotify_watches"];
    limits.into_iter().filter_map(read).min().unwrap_or(8192) / 2
}

fn queued_size(inotify: &Inotify) -> usize {
    let mut size: libc::c_int = 0;
    // SAFETY: this request writes one `int`.
    let result = unsafe { libc::ioctl(inotify.as_fd().as_raw_fd(), libc::FIONREAD, &raw mut size) };
    if result == 0 { size as usize } else { usize::MAX }
}

/// A name comes with its NUL, and is padded to the size of a header.
fn event_size(event: &InotifyEvent) -> usize {
    const HEADER_SIZE: usize = size_of::<libc::inotify_event>();
    HEADER_SIZE + event.name.as_ref().map_or(0, |name| (name.len() + 1).next_multiple_of(HEADER_SIZE))
}

impl Watcher {
    pub fn new(enabled: bool) -> Self {
        let open = || {
            let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC);
            inotify.inspect_err(|error| tracing::warn!(%error, "no inotify: each request will use stat")).ok()
        };
        Self {
            inotify: enabled.then(open).flatten(),
            directories: FxHashMap::default(),
            directory_watches: FxHashMap::default(),
            file_watches: FxHashMap::default(),
            file_budget: file_budget(),
            listed: IdSet::default(),
        }
    }

    fn watch_directory(&mut self, name: &[u8]) -> (Cover, Option<WatchDescriptor>) {
        let Some(inotify) = &self.inotify else { return (Cover::Unwatched, None) };
        let path = directory_path(name);
        match inotify.add_watch(path, COMMON | RENAMINGS | Mask::IN_ONLYDIR) {
            Ok(watch) => {
                self.directory_watches.entry(watch).or_default().push(name.into());
                (if is_local(path) { Cover::Watched } else { Cover::Unwatched }, Some(watch))
            }
            Err(Errno::ENOENT) => (Cover::Missing, None),
            Err(Errno::ENOTDIR) if Status::of(path).is_some_and(|status| status.kind == Kind::Regular) => {
                (Cover::Missing, None)
            }
            Err(_) => (Cover::Unwatched, None),
        }
    }

    fn directory(&mut self, name: &[u8]) -> &mut Directory {
        if !self.directories.contains_key(name) {
            let above = if let Some(parent) = directory_above(name) {
                let parent = self.directory(parent);
                parent.children.push(name.into());
                parent.cover
            } else {
                Cover::Watched
            };
            let (cover, watch) =
                if above == Cover::Watched { self.watch_directory(name) } else { (above, None) };
            let directory = Directory { cover, watch, files: Vec::new(), children: Vec::new() };
            return self.directories.entry(name.into()).or_insert(directory);
        }
        self.directories.get_mut(name).expect("it was just found")
    }

    /// Call it before looking at `file`, which stands in `directory`.
    pub fn cover(&mut self, file: FileId, directory: &[u8]) -> Cover {
        let is_new = self.listed.insert(file);
        let directory = self.directory(directory);
        if is_new {
            directory.files.push(file);
        }
        directory.cover
    }

    /// How many files may have a watch of their own.
    pub fn file_budget(&self) -> usize {
        self.file_budget
    }

    /// The watch ends with its first event. Fails if the user has no watch left.
    pub fn watch_file(&mut self, file: FileId, name: &[u8]) -> nix::Result<()> {
        let inotify = self.inotify.as_ref().ok_or(Errno::ENOSYS)?;
        // If it has become a directory, the mask must not replace that of the directory's watch.
        let add = Mask::from_bits_retain(libc::IN_MASK_ADD);
        let watch = inotify.add_watch(as_path(name), COMMON | Mask::IN_MOVE_SELF | Mask::IN_ONESHOT | add)?;
        self.file_watches.insert(watch, file);
        Ok(())
    }

    /// What stands under this name may be another tree now.
    fn forget_tree(&mut self, top: &[u8], changes: &mut Vec<Change>) {
        if !self.directories.contains_key(top) {
            return;
        }
        if let Some(parent) = directory_above(top).and_then(|parent| self.directories.get_mut(parent))
            && let Some(index) = parent.children.iter().rposition(|child| child == top)
        {
            parent.children.swap_remove(index);
        }
        let mut names = vec![BString::from(top)];
        while let Some(name) = names.pop() {
            let Some(directory) = self.directories.remove(&name) else { continue };
            names.extend(directory.children);
            for file in directory.files {
                self.listed.remove(file);
                changes.push(Change::File { file, written: false });
            }
            if let Some(watch) = directory.watch
                && let Some(holders) = self.directory_watches.get_mut(&watch)
            {
                holders.retain(|holder| *holder != name);
                if holders.is_empty() {
                    self.directory_watches.remove(&watch);
                    self.inotify.as_ref().map(|inotify| inotify.rm_watch(watch));
                }
            }
        }
    }

    /// Events were lost: any file may have changed, and all watches are made anew.
    fn start_over(&mut self, changes: &mut Vec<Change>) {
        let old = mem::replace(self, Self::new(true));
        let files = old.directories.into_values().flat_map(|directory| directory.files);
        changes.extend(files.map(|file| Change::File { file, written: false }));
    }

    /// All that happened since the last call. What happens meanwhile may be left, as there may be no end to it.
    pub fn drain(&mut self) -> Vec<Change> {
        let (mut changes, mut left) = (Vec::new(), self.inotify.as_ref().map_or(0, queued_size));
        while let Some(inotify) = self.inotify.as_ref().filter(|_| left > 0) {
            let events = match inotify.read_events() {
                Ok(events) => events,
                Err(Errno::EINTR) => continue,
                Err(Errno::EAGAIN) => break,
                Err(_) => {
                    self.start_over(&mut changes);
                    break;
                }
            };
            for event in events {
                left = left.saturating_sub(event_size(&event));
                let written = event.mask.intersects(WRITES);
                if event.mask.intersects(Mask::IN_Q_OVERFLOW | Mask::IN_UNMOUNT) {
                    tracing::warn!("inotify lost events");
                    self.start_over(&mut changes);
                    return changes;
                }
                if let Some(file) = self.file_watches.remove(&event.wd) {
                    changes.push(Change::File { file, written });
                }
                if let Some(holders) = self.directory_watches.get(&event.wd).cloned() {
                    for directory in holders {
                        let Some(entry) = &event.name else {
                            // Its parent hears of all that matters, except for the root.
                            if event.mask.contains(Mask::IN_IGNORED) {
                                self.forget_tree(&directory, &mut changes);
                            }
                            continue;
                        };
                        let name = BString::from(path::as_bytes(&as_path(&directory).join(entry)));
                        if !written {
                            self.forget_tree(&name, &mut changes);
                        }
                        changes.push(Change::Name {
                            name,
                            written,
                            came_or_went: event.mask.intersects(RENAMINGS),
                        });
                    }
                }
            }
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Id;

    #[test]
    fn one_drain_takes_all_that_has_happened_whatever_the_names() {
        let (folder, mut watcher) = (tempfile::tempdir().unwrap(), Watcher::new(true));
        let directory = folder.path().canonicalize().unwrap();
        watcher.cover(FileId::from_index(0), path::as_bytes(&directory));
        (1..=255).for_each(|length| fs::create_dir(directory.join("x".repeat(length))).unwrap());
        let is_ours = |change: &&Change| matches!(change, Change::Name { name, .. } if as_path(name).starts_with(&directory));
        assert_eq!(watcher.drain().iter().filter(is_ours).count(), 255);
    }
}
