//! The accesses of one job, in order, and what became of the files that it set about writing.
//!
//! We hear of a write before it happens, and never of its result. So a file counts as written when it is
//! found to differ from what it was at the first attempt.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::job::Uses;

use lmake_proto::job::{Access, Read, Seen, Written};
use lmake_proto::path::as_path;
use lmake_proto::stamp::{Moment, Stamp, Status};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::tree::{Node, NodeId, Tree, Zone};

pub struct Entry {
    pub access: Access,
    node: NodeId,
    /// The file before the first attempt on its content.
    before: Option<Before>,
    /// Whether it was executable before the first attempt on its mode.
    was_executable: Option<bool>,
    /// It is known to have been written.
    pub is_written: bool,
    /// The file as it was when `ltarget --unlink` named it.
    pub deemed_removed: Option<Stamp>,
}

struct Before {
    stamp: Option<Stamp>,
    /// Taken only if the stamp is too recent to be sure to change.
    checksum: Option<Checksum>,
}

pub fn file_stamp(node: &Node) -> Option<Stamp> {
    node.status().filter(Status::is_file).map(|status| status.stamp)
}

fn checksum(node: &Node) -> Option<Checksum> {
    Checksum::of_kind(as_path(&node.path), node.kind()?).ok()
}

impl Entry {
    /// Takes note of a write that has happened since the first attempt. `node` has just been looked at.
    pub fn catch_up(&mut self, node: &Node) {
        self.is_written |= self.before.as_ref().is_some_and(|before| before.stamp != file_stamp(node));
    }

    pub fn is_attempted(&self) -> bool {
        self.before.is_some()
    }

    pub fn read(&mut self, read: Read) {
        if read == Read::Content {
            self.access.uses.remove(Uses::APPENDED);
        }
        if !self.is_written {
            self.access.read = self.access.read.max(read);
        }
    }

    pub fn attempt_content(&mut self, node: &Node) {
        self.before.get_or_insert_with(|| {
            let is_recent = |status: Status| status.is_file() && !status.changed_before(Moment::file_clock());
            let checksum = node.status().is_some_and(is_recent).then(|| checksum(node)).flatten();
            Before { stamp: file_stamp(node), checksum }
        });
    }

    pub fn attempt_mode(&mut self, node: &Node) {
        self.was_executable = self.was_executable.or(node.facts.map(|facts| facts.is_executable));
    }

    fn may_be_written(&self) -> bool {
        self.is_written || self.before.is_some() || self.was_executable.is_some()
    }

    fn has_changed(&mut self, node: &Node) -> bool {
        self.catch_up(node);
        let executable = file_stamp(node).and(node.facts).map(|facts| facts.is_executable);
        let old_checksum = self.before.as_ref().and_then(|before| before.checksum);
        self.is_written
            || self.was_executable.zip(executable).is_some_and(|(before, after)| before != after)
            || old_checksum.is_some_and(|old| Some(old) != checksum(node))
    }
}

#[derive(Default)]
pub struct Ledger {
    pub entries: Vec<Entry>,
    inside: FxHashMap<NodeId, usize>,
    /// By name, as links give a file many.
    outside: HashTable<u32>,
    /// How many critical barriers the job has passed.
    pub level: u32,
}

impl Ledger {
    pub fn with_capacity(count: usize) -> Self {
        Self {
            entries: Vec::with_capacity(count),
            outside: HashTable::with_capacity(count),
            ..Self::default()
        }
    }

    pub fn find(&mut self, node: NodeId) -> Option<&mut Entry> {
        self.entries.get_mut(*self.inside.get(&node)?)
    }

    /// The entry of a file in the repository. `first` gives its name and state, if it is new.
    pub fn inside(&mut self, node: NodeId, first: impl FnOnce() -> (Name, Seen)) -> &mut Entry {
        let index = *self.inside.entry(node).or_insert(self.entries.len());
        self.entry(index, node, first)
    }

    pub fn find_outside(&mut self, name: &[u8]) -> Option<&mut Entry> {
        let is_it = |&index: &u32| self.entries[index as usize].access.name == name;
        let index = *self.outside.find(FxBuildHasher.hash_one(name), is_it)?;
        self.entries.get_mut(index as usize)
    }

    pub fn outside(&mut self, node: NodeId, name: &[u8], seen: impl FnOnce() -> Seen) -> &mut Entry {
        let name_of = |&index: &u32| self.entries[index as usize].access.name.as_slice();
        let rehash = |index: &u32| FxBuildHasher.hash_one(name_of(index));
        let place = self.outside.entry(FxBuildHasher.hash_one(name), |index| name_of(index) == name, rehash);
        let index = *place.or_insert(self.entries.len() as u32).get();
        self.entry(index as usize, node, || (name.into(), seen()))
    }

    fn entry(&mut self, index: usize, node: NodeId, first: impl FnOnce() -> (Name, Seen)) -> &mut Entry {
        if index == self.entries.len() {
            let (name, seen) = first();
            let access = Access { level: self.level, ..Access::new(name, seen) };
            let entry = Entry {
                access,
                node,
                before: None,
                was_executable: None,
                is_written: false,
                deemed_removed: None,
            };
            self.entries.push(entry);
        }
        &mut self.entries[index]
    }

    /// The accesses so far, with nothing said of what the written files hold.
    pub fn snapshot(&mut self, tree: &mut Tree) -> Vec<Access> {
        let settled = |entry: &mut Entry| settle(entry, tree, |_, _| None).then(|| entry.access.clone());
        self.entries.iter_mut().filter_map(settled).collect()
    }

    /// `reports_writes` is asked of each file outside the repository that the job changed.
    pub fn close(
        self,
        tree: &mut Tree,
        hash_only: Option<&[Name]>,
        reports_writes: impl Fn(&Node) -> bool,
    ) -> Vec<Access> {
        let hash_only: Option<FxHashSet<&Name>> = hash_only.map(|names| names.iter().collect());
        let after = |entry: &Entry, node: &Node| {
            let status = node
                .status()
                .filter(|status| status.is_file() && Some(status.stamp) != entry.deemed_removed)?;
            let is_wanted = hash_only.as_ref().is_none_or(|names| names.contains(&entry.access.name));
            Some((status, is_wanted.then(|| checksum(node)).flatten().unwrap_or(Checksum::UNKNOWN)))
        };
        let settled = |mut entry: Entry| {
            let is_reported = settle(&mut entry, tree, after);
            let with_outside_writes =
                !is_reported && tree[entry.node].zone == Zone::Outside && reports_writes(&tree[entry.node]);
            if with_outside_writes {
                let status = Status::following_links(as_path(&entry.access.name));
                let after = status.filter(Status::is_file).map(|status| (status, Checksum::UNKNOWN));
                entry.access.written = (after.is_some() || status.is_none()).then_some(Written { after });
            }
            (is_reported || with_outside_writes).then_some(entry.access)
        };
        self.entries.into_iter().filter_map(settled).collect()
    }
}

/// Brings the entry's access up to date, and says whether it is to be reported.
fn settle(
    entry: &mut Entry,
    tree: &mut Tree,
    after: impl Fn(&Entry, &Node) -> Option<(Status, Checksum)>,
) -> bool {
    let is_altered = tree.is_disturbed(entry.node);
    entry.access.uses.set(Uses::ALTERED, is_altered);
    if entry.access.name.starts_with(b"/") {
        let now = || Seen::from(Status::following_links(as_path(&entry.access.name)));
        return !is_altered || !entry.is_written && now() == entry.access.seen;
    }
    if entry.may_be_written() {
        tree.look_physically(entry.node);
        let node = &tree[entry.node];
        entry.access.written = entry.has_changed(node).then(|| Written { after: after(entry, node) });
        if entry.access.written.is_none() {
            entry.read(Read::Inode);
        } else if !entry.is_written && !entry.is_attempted() {
            // Only its mode has changed, so what it holds is what the job found.
            entry.read(Read::Content);
        }
    }
    true
}
