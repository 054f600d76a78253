//! Files and jobs, and which jobs are known to be up to date.
//!
//! A job is *clean* once a request has found it, and all below it, up to date. It stays so across
//! requests, until `invalidate` reaches it from something that changed. A request stops at clean jobs,
//! so its cost follows the change and not the size of the graph.

mod deps;
mod ids;
mod names;
mod readers;
mod records;
mod segments;
mod table;
mod writers;

use std::rc::Rc;

use bitflags::bitflags;
pub use deps::{Deps, Segment};
pub use ids::{FileId, Id, IdSet, JobId, SegmentId};
use lmake_proto::event::Line;
use lmake_proto::stamp::Moment;
pub use names::{inner_directory, is_built_entries, listed_directory, listing_name};
use readers::Reader;
pub use records::*;
use rustc_hash::FxHashMap;
pub use segments::{Segments, Viewpoint};
use smallvec::SmallVec;
pub use table::{Node, Table};
pub use writers::Writers;

/// Orders what happens in this server's life. Zero is before it started.
pub type Tick = u32;

bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct FileState: u8 {
        /// The record tells what is on disk now.
        const CHECKED = 1;
        const HASHING = 1 << 1;
        const FROZEN = 1 << 2;
        /// A directory with sources below it.
        const HOLDS_SOURCES = 1 << 3;
        /// The choice of a rule for another file depended on whether this one is buildable.
        const CONSULTED = 1 << 4;
/// A job of the explicit graph at hand is to make it.
const DECLARED = 1 << 5;
/// A static dependency whose name goes through a symbolic link to a directory.
const LINKED = 1 << 6;
    }
}

/// What the rules alone say of a file.
#[derive(Default)]
pub enum Resolution {
    #[default]
    Unknown,
    Source,
    /// A file outside the repository, or a directory's listing.
    Given,
    Unbuildable,
    Job(JobId),
    /// It takes running jobs, or a look at the disk, to tell.
    Open(Box<Options>),
    /// The rules themselves are at fault.
    Broken(Rc<Vec<Line>>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Uphill {
    Clear,
    /// This directory above the file may turn out to be a target.
    Maybe(FileId),
    /// This directory above the file is a source or a target.
    Sure(FileId),
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub job: JobId,
    /// The rank of its rule's priority, from the highest.
    pub group: u32,
    /// The file is a static or phony target of it.
    pub promised: bool,
    /// Some static dependency may not be buildable.
    pub conditional: bool,
}

pub struct Options {
    pub uphill: Uphill,
    pub candidates: SmallVec<[Candidate; 1]>,
    /// The outcome, for as long as it is as good as clean.
    pub chosen: Option<Maker>,
}

/// Where a file comes from.
#[derive(Clone, PartialEq)]
pub enum Maker {
    Source,
    Given,
    Job(JobId),
    Nobody,
    /// A directory above it is a file.
    Below(FileId),
    Several(Rc<Vec<JobId>>),
    /// This job might have made it, but is in error.
    Failed(JobId),
    Broken(Rc<Vec<Line>>),
}

#[derive(Default)]
pub struct File {
    pub record: FileRecord,
    pub resolution: Resolution,
    /// Jobs that may be clean and depend on it, and segments that have it.
    readers: SmallVec<[Reader; 4]>,
    pub ctime: Moment,
    /// When we last found that it had changed.
    pub changed_at: Tick,
    pub state: FileState,
}

impl File {
    pub fn is_source(&self) -> bool {
        self.record.marks.contains(FileMarks::SOURCE)
    }

    /// In an explicit flow: it is no source.
    pub fn is_built(&self) -> bool {
        self.record.marks.contains(FileMarks::BUILT) || self.state.contains(FileState::DECLARED)
    }

    /// Jobs may not write it.
    pub fn is_protected(&self) -> bool {
        self.is_source() || self.state.contains(FileState::FROZEN)
    }
}

#[derive(Default)]
pub struct Job {
    pub record: JobRecord,

    /// Files whose resolution names this job.
    pub offered: SmallVec<[FileId; 4]>,
    pub ended_at: Tick,
    pub frozen: bool,
    clean: bool,
    /// It is among the readers of each of its own dependencies, and of each of its segments.
    linked: bool,
}

impl Job {
    pub fn is_clean(&self) -> bool {
        self.clean
    }
}

macro_rules! implement_node {
    ($node:ident, $record:ident) => {
        impl Node for $node {
            type Record = $record;

            fn record(&self) -> &$record {
                &self.record
            }

            fn record_mut(&mut self) -> &mut $record {
                &mut self.record
            }
        }
    };
}

implement_node!(File, FileRecord);
implement_node!(Job, JobRecord);

#[derive(Default)]
pub struct Graph {
    pub files: Table<FileId, File>,
    pub jobs: Table<JobId, Job>,
    pub segments: Segments,
    pub globals: Globals,
    /// It changes whenever the built files that a job read, or who wrote a file, may have.
    pub edges_version: u64,
    /// It changes whenever a job ceases to be clean.
    pub clean_version: u64,
    /// For a file, those whose maker depends on whether it is buildable, or on what it holds.
    followers: FxHashMap<FileId, Vec<FileId>>,
    /// By directory. Worked out at the first need.
    writers: std::cell::OnceCell<FxHashMap<Vec<u8>, Writers>>,
}

impl Graph {
    pub fn add_follower(&mut self, leader: FileId, follower: FileId) {
        self.followers.entry(leader).or_default().push(follower);
    }

    /// For an edge that a walk finds, and may find again.
    pub fn keep_follower(&mut self, leader: FileId, follower: FileId) {
        if !self.followers.get(&leader).is_some_and(|known| known.contains(&follower)) {
            self.add_follower(leader, follower);
        }
    }

    /// The sources, the frozen files or the rules have changed.
    pub fn forget_resolutions(&mut self) {
        self.followers.clear();
        self.segments.links.iter_mut().for_each(|links| links.matched = None);
        self.clean_version += 1;
        for file in self.files.ids() {
            self.files[file].resolution = Resolution::Unknown;
            self.files[file].state.remove(FileState::CONSULTED);
        }
        for job in self.jobs.ids() {
            self.jobs[job].clean = false;
            self.jobs[job].offered.clear();
        }
    }
}
