//! What is stored about files and jobs. A change to any of these types is a new store format.

use bitflags::bitflags;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::Method;
use lmake_proto::stamp::{Moment, Stamp};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Deps, FileId, JobId};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
    pub struct FileMarks: u8 {
        const SOURCE = 1;
        /// Any edit would change the stamp.
        const SETTLED = 1 << 1;
        const LINK = 1 << 2;
        const DIRECTORY = 1 << 3;
        /// The user was told of this content.
        const ANNOUNCED = 1 << 4;
        /// The stamp changed since the user was told.
        const TOUCHED = 1 << 5;
        /// Records were lost, or two jobs wrote it at once, so a job may have made another content than `made`.
        /// In an explicit flow, also: the job made it out of what the user had put there.
        const DOUBTED = 1 << 6;
        /// In an explicit flow: a job created it.
        const BUILT = 1 << 7;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
    pub struct DepMarks: u8 {
        /// Declared in the same call as the one before.
        const PARALLEL = 1;
        /// The first of a critical level.
        const BARRIER = 1 << 1;
        /// Its name, or a directory above it, could be the job's own target, so it is never built first.
/// In an explicit flow: the job read it, then wrote it.
        const OWN = 1 << 2;
        /// The job asked whether it is in error.
        const ASKED = 1 << 3;
        const WAS_IN_ERROR = 1 << 4;
        /// The job looked at its inode alone. Under rules, only for a name that it missed, and where a
/// directory would have made a difference.
        const PROBED = 1 << 5;
        /// Its flags come from `ldepend`, even if they are those of a file that was simply read.
        /// For a script: its depfile names it.
        const NAMED = 1 << 6;
/// Without `ASKED`: it is the outcome of a search in a `PATH` that each request gives anew.
const IN_PATH = 1 << 4;
/// It is a directory that a compiler was to search.
const SEARCHED = 1 << 7;
/// On a listing, which is then on record twice: it stands for the entries that earlier jobs made.
const BUILT_ENTRIES = 1 << 7;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileRecord {
    pub stamp: Stamp,
    /// What the file held when it had that stamp.
    pub content: Checksum,
    /// The last job that wrote it, and what it left there.
    pub made: Option<(JobId, Checksum)>,
    pub marks: FileMarks,
}

/// As a dependency's content: a directory that the job relies on. Others count as absent.
pub const SEEN_DIRECTORY: Checksum = Checksum(1);
/// The content of a name that goes through a symbolic link. No job records it, as a trace has real names.
pub const BEHIND_LINK: Checksum = Checksum(2);
/// In a dry run, the content of a target whose job would run first.
pub const PREDICTED: Checksum = Checksum(3);
/// As a dependency's content: an untracked file that the job only saw in a listing.
pub const LISTED: Checksum = Checksum(4);
/// In place of a dependency's content: whatever it holds, that does not make the job stale.
pub const EXCUSED: Checksum = Checksum(5);

#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Dep {
    pub file: FileId,
    /// What the job read; `UNKNOWN` equals nothing.
    pub content: Checksum,
    pub flags: DepFlags,
    pub marks: DepMarks,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub file: FileId,
    pub content: Checksum,
    pub flags: TargetFlags,
}

/// Why a job must run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Staleness {
    #[default]
    NeverRan,
    Interrupted,
    Forgotten,
    /// The last result could not be used.
    Void,
    CommandChanged,
    StaticDepsChanged,
    ResourcesChanged,
    Forced,
    ErrorForgotten,
    DepChanged(FileId),
    TargetMissing(FileId),
    TargetOverwritten(FileId),
    Cleaned,
}

impl Staleness {
    pub fn file(self) -> Option<FileId> {
        match self {
            Self::DepChanged(file) | Self::TargetMissing(file) | Self::TargetOverwritten(file) => Some(file),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub causes: Vec<Line>,
    pub timed_out: bool,
    /// `--source-ok` may mend it.
    pub wrote_source: bool,
    /// It was not the job's doing, or the user said so: the next request tries again.
    pub transient: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    #[default]
    NeverRan,
    /// Found in the store after a crash: its targets may be half written.
    Started,
    Killed,
    Forgotten,
    /// Its dependencies are known, but its targets are worthless.
    Void,
    Succeeded,
    Failed(Box<Failure>),
    /// `lmake --clean` removed files of its last run.
    Cleaned,
}

/// Facts about the last run, for the user and the scheduler.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RunFacts {
    pub sequence: u64,
    pub slot: u32,
    pub reason: Staleness,
    pub started: Moment,
    pub seconds: f32,
    pub cpu_seconds: f32,
    pub peak_megabytes: f32,
    pub method: Method,
    /// In the order of the rule's resources.
    pub granted: SmallVec<[u64; 2]>,
    pub job_tokens: f32,
    pub has_stdout: bool,
    pub has_stderr: bool,
    pub kept_tmp: bool,
}

impl RunFacts {
    /// The `slot` of a result that came from a cache.
    pub const CACHE_SLOT: u32 = u32::MAX;

    pub fn is_hit(&self) -> bool {
        self.slot == Self::CACHE_SLOT
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    pub state: State,
    /// Digests of the parts of the rule that it last ran with.
    pub command: u64,
    pub resources: u64,
    /// Static dependencies, then hidden ones in the order that the job read them.
    pub deps: Deps,
    pub static_count: u32,
    /// Sorted by file.
    pub targets: SmallVec<[Target; 1]>,
    /// In seconds, of the last run that succeeded.
    pub good_duration: Option<f32>,
    /// The user was told that a dependency's error keeps it from running.
    pub blocked: bool,
    pub run: RunFacts,
}

impl JobRecord {
    pub fn static_deps(&self) -> &[Dep] {
        self.deps.own().get(..self.static_count as usize).unwrap_or(self.deps.own())
    }

    pub fn hidden_deps(&self) -> impl Iterator<Item = &Dep> + Clone {
        self.deps.iter().skip(self.static_count as usize)
    }

    pub fn target(&self, file: FileId) -> Option<&Target> {
        self.targets.binary_search_by_key(&file, |target| target.file).ok().map(|index| &self.targets[index])
    }

    /// What the job leaves under this name, whether or not it is still on disk.
    pub fn content(&self, file: FileId) -> Checksum {
        self.target(file).map_or(Checksum::ABSENT, |target| target.content)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Globals {
    /// The name and identity of every rule that there ever was. A job's key starts with an index here.
    pub rule_keys: Vec<(String, u64)>,
    /// Of the list that the `SOURCE` marks come from.
    pub sources_digest: u64,
}
