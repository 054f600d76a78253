//! Tells the files that are all of jobs' making from those that hold something of the user's.

use lmake_proto::flow::Deed;
use lmake_proto::job::{Access, Read, Seen};
use lmake_proto::path;
use lmake_proto::stamp::Stamp;
use rustc_hash::FxHashMap;

use super::Engine;
use crate::graph::{FileMarks, FileRecord, JobId, Staleness};

/// Where version control keeps a history.
const HISTORIES: [&[u8]; 4] = [b".git", b".hg", b".jj", b".svn"];

/// Whether a file that a job found with this stamp was as some job had left it.
pub fn was_as_made(file: &FileRecord, stamp: Stamp) -> bool {
    file.made.is_some_and(|(_, made)| made == file.content) && stamp.equals_apart_from_ctime(file.stamp)
}

/// Whether it is known not to have been.
pub fn was_edited(file: &FileRecord, stamp: Stamp) -> bool {
    file.made.is_some_and(|(_, made)| made != file.content) && stamp.equals_apart_from_ctime(file.stamp)
}

fn accesses(deeds: &[Deed]) -> impl Iterator<Item = &Access> {
    deeds.iter().flat_map(|deed| match deed {
        Deed::Ran { result, .. } => &result.accesses[..],
        Deed::Touched(access) => std::slice::from_ref(access),
        Deed::MadeDirectory(_) => &[],
    })
}

impl Engine {
    /// Marks what a turn made out of the user's own text, as `>>` and `sed -i` do. Call it while the records
    /// are those from before the turn.
    pub(super) fn note_origins(&mut self, job: JobId, deeds: &[Deed]) {
        let written = accesses(deeds).filter(|access| access.written.is_some());
        // Each is here until its first write, with its stamp once a command has read it.
        let mut intact: FxHashMap<_, _> = written.map(|access| (&access.name, None)).collect();
        // What a lost turn wrote is on no record.
        let follows_lost_turn = self.graph.jobs[job].record.run.reason == Staleness::Interrupted;
        for access in accesses(deeds) {
            let Some(read) = intact.get_mut(&access.name) else { continue };
            if let (Read::Content, Seen::File(stamp)) = (access.read, access.seen) {
                *read = Some(stamp);
            }
            let read = *read;
            if access.written.is_none() || !path::is_canonical(&access.name) {
                continue;
            }
            intact.remove(&access.name);
            // A file that came and went needs no record.
            let file = match read {
                Some(_) => self.graph.files.intern(&access.name),
                None if let Some(file) = self.graph.files.find(&access.name) => file,
                None => continue,
            };
            let record = &self.graph.files[file].record;
            let was_mixed = record.marks.contains(FileMarks::DOUBTED);
            let is_ours = |stamp| was_as_made(record, stamp) || (follows_lost_turn && record.made.is_some());
            if was_mixed != read.is_some_and(|stamp| was_mixed || !is_ours(stamp)) {
                self.graph.files.edit(file).marks.toggle(FileMarks::DOUBTED);
            }
        }
    }

    /// Whether it is part of the history of the user's own checkout. A job that commits adds files there, which
    /// the rest cannot do without. A checkout that a job made is a product like any other.
    pub(super) fn is_history(&self, name: &[u8]) -> bool {
        let is_users = |history: &[u8]| match path::parent(history) {
            [] => true,
            checkout if self.disk.has_source_list => self.disk.holds_sources(checkout),
            _ => (self.graph.files.find(history))
                .is_none_or(|file| !self.graph.files[file].record.marks.contains(FileMarks::BUILT)),
        };
        let is_named_so =
            |name: &[u8]| name.rsplit(|&byte| byte == b'/').next().is_some_and(|it| HISTORIES.contains(&it));
        path::ancestors(name).any(|name| is_named_so(name) && is_users(name))
    }
}
