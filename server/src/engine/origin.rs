//! Tells the files that are all of jobs' making from those that hold something of the user's.

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flow::Step;
use lmake_proto::job::{Read, Seen};
use lmake_proto::path;
use lmake_proto::removal::Made;
use lmake_proto::stamp::Stamp;
use rustc_hash::FxHashMap;

use super::Engine;
use crate::graph::{FileId, FileMarks, FileRecord, JobId, Staleness};
use crate::look::{is_directory, status};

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

impl Engine {
    /// The name that a file has once the links among its directories are followed.
    pub(super) fn physical_name(&self, name: &[u8]) -> Name {
        let physical = path::physical(&path::as_path(&self.installation.root).join(path::as_path(name)));
        self.name_from_root(path::as_bytes(&physical))
    }

    /// Whether a link among its directories makes it another name of a source.
    pub(super) fn is_source_behind_link(&self, file: FileId) -> bool {
        let files = &self.graph.files;
        // Whatever lies behind a link is polled.
        self.disk.is_polled(file)
            && files.find(&self.physical_name(files.name(file))).is_some_and(|it| files[it].is_protected())
    }

    /// `None` unless the file, when it was last looked at, was all of jobs' making.
    pub(super) fn proof(&self, file: FileId) -> Option<Made> {
        let node = &self.graph.files[file];
        let FileRecord { stamp, content, made, marks } = node.record;
        let is_mixed = !self.disk.has_source_list && marks.contains(FileMarks::DOUBTED);
        let is_as_made = content != Checksum::ABSENT && made.is_some_and(|(_, made)| made == content);
        (is_as_made && !is_mixed && !node.is_protected() && !self.is_source_behind_link(file))
            .then_some(Made { stamp, content })
    }

    /// For a source that a rule would otherwise make, as after a careless `git add .`.
    pub(super) fn former_target_hint(&self, file: FileId) -> Option<Line> {
        let name = self.graph.files.name(file);
        let mut rules =
            self.rules.index.find(name).into_iter().map(|index| &self.rules.rules[index as usize]);
        let rule = rules.find(|rule| {
            let Ok(Some((stems, flags))) = rule.select(name) else { return false };
            let job = self.graph.jobs.find(&rule.job_key(&stems));
            !flags.contains(lmake_proto::flags::TargetFlags::SOURCE_OK)
                && job.is_some_and(|job| self.graph.jobs[job].record.target(file).is_some())
        })?;
        let fact = Line::default()
            .file(name)
            .text(format!(" is a source, so rule {} no longer makes it", rule.name));
        Some(fact.text("; consider : git rm --cached ").argument(name))
    }

    /// The known files at or below a target.
    pub(super) fn files_at(&self, target: FileId) -> Vec<FileId> {
        let name = self.physical_name(self.graph.files.name(target));
        if !is_directory(status(&name)) {
            return vec![self.graph.files.find(&name).unwrap_or(target)];
        }
        self.files_below(&name).iter().filter_map(|name| self.graph.files.find(name)).collect()
    }
    /// Marks what a turn made out of the user's own text, as `>>` and `sed -i` do. Call it while the records
    /// are those from before the turn.
    pub(super) fn note_origins(&mut self, job: JobId, steps: &[Step]) {
        let written = steps.iter().flat_map(Step::accesses).filter(|access| access.written.is_some());
        // Each is here until its first write, with its stamp once a command has read it.
        let mut intact: FxHashMap<_, _> = written.map(|access| (&access.name, None)).collect();
        // What a lost turn wrote is on no record.
        let follows_lost_turn = self.graph.jobs[job].record.run.reason == Staleness::Interrupted;
        for access in steps.iter().flat_map(Step::accesses) {
            let Some(read) = intact.get_mut(&access.name) else { continue };
            if let (Read::Content, Seen::File(stamp)) = (access.read, access.seen) {
                *read = Some(stamp);
            }
            let read = *read;
            if access.written.is_none() {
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
