//! What the server tells a runner, and what comes back.
//!
//! `lmake-runner` has a stream socket to the server as its standard input, and leads a session of its
//! own; `lmake-runner --beside FD` has a socket to a client, and stays in that client's session. It runs one job at a time. When the socket closes, it kills its job and exits.
//! The runner reports facts; only the server knows rules, and so which accesses are legal.

use std::time::Duration;

use bitflags::bitflags;
use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::checksum::Checksum;
use crate::compilation::Compilation;
use crate::flags::{DepFlags, TargetFlags};
use crate::neighbourhood::{Neighbourhood, Surroundings};
use crate::removal::{OwnPath, Proof};
use crate::stamp::{Moment, Stamp, Status};
use crate::version::{Subject, Version};
use crate::{Environment, Name, path};

/// Set in every job, whatever the method.
pub const JOB_VARIABLE: &str = "LMAKE_AUTODEP_ENV";
/// In a job of a rule, a number that no other run has.
pub const SEQUENCE_VARIABLE: &str = "SEQUENCE_ID";
/// Of each of a job's two outputs, this much is kept on disk.
pub const KEPT_OUTPUT_SIZE: u64 = 64 << 20;
/// Of a job's stderr, this much travels with its result.
pub const SHOWN_STDERR_SIZE: usize = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToRunner {
    Run(Box<JobSpec>),
    /// Kill the job's whole process tree, by `kill_signals`. Ignored between jobs.
    Kill,
    /// Answers `CheckDeps`. If false, the runner kills the job, which ends as `DepsOutOfDate`.
    DepsChecked(bool),
    /// Answers `AskDeps`, in the same order.
    DepStates(Vec<DepState>),
    /// For a remote runner, before its job: tell what you see below this root, after dropping caches if asked.
    Look {
        root: BString,
        subjects: Vec<Subject>,
        drops_caches: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FromRunner {
    /// Whole lines of stdout, if `live_output` is set.
    Output(BString),
    /// `lcheck_deps`, with every access so far. `Written::after` is not filled in.
    CheckDeps(Vec<Access>),
    /// `ldepend --verbose`.
    AskDeps(Vec<Name>),
    /// Answers `Look`, in the same order.
    Versions(Vec<Version>),
    Ended(Box<JobResult>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DepState {
    /// `None` if it is not up to date yet, in which case the job will run again.
    pub ok: Option<bool>,
    pub checksum: Checksum,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Command {
    /// The program, looked for in the job's `PATH` if it has no slash, and its first arguments.
    pub arguments: Vec<BString>,
    /// Appended after `-c`; one that is too long for an argument is passed as a file.
    pub script: Option<BString>,
    /// Where the job starts, from the root.
    pub directory: Name,
    pub chroot: Option<BString>,
    /// A file, from the root, in place of `/dev/null`. The runner reports it as read.
    pub stdin: Option<Name>,
    /// A file, from the root, that is created for the job. The runner reports it as written.
    pub stdout: Option<Name>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    None,
    LdPreload,
    LdAudit,
    Ptrace,
    /// The shim for speed, over a seccomp net for completeness.
    #[default]
    Auto,
}

impl Method {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::LdPreload => "ld_preload",
            Self::LdAudit => "ld_audit",
            Self::Ptrace => "ptrace",
            Self::Auto => "auto",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkSupport {
    None,
    File,
    #[default]
    Full,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrackOutside {
    None,
    #[default]
    Programs,
    All,
    /// Also what the job writes there. No rule can ask for it.
    WithWrites,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tracing {
    pub method: Method,
    pub link_support: LinkSupport,
    pub track_outside: TrackOutside,
    pub track_listings: bool,
    pub ignore_stat: bool,
    pub auto_mkdir: bool,
}

/// A file that must be out of the way before the job starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Clear {
    pub name: Name,
    /// Without it, anything but a tree of empty directories is quarantined.
    pub proof: Proof,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct JobSpec {
    /// Absolute, with no symbolic link.
    pub root: BString,
    pub command: Command,
    /// The runner adds `tmp_variables`, and what tracing needs.
    pub environment: Environment,
    pub tracing: Tracing,
    /// Absolute, with no symbolic link. Whatever the job reads, looks for or writes in them is reported.
    pub source_directories: Vec<Name>,
    pub clear: Vec<Clear>,
    /// From the root, in place of `LMAKE/quarantine`.
    pub quarantine: Option<Name>,
    /// Directories that are then removed, in this order, if they are empty.
    pub prune: Vec<Name>,
    /// Directories that are the job's alone. The empty ones in them go too.
    pub prune_trees: Vec<Name>,
    /// Made after that, with their parents.
    pub directories: Vec<Name>,
    /// Static targets. One that exists after the job, with another stamp than before, is reported as
    /// written even if the trace missed it.
    pub expected: Vec<Name>,
    /// If given, other written files are reported with `Checksum::UNKNOWN`.
    pub hash_only: Option<Vec<Name>>,
    /// Absolute. It exists and is empty when the job starts. Accesses in it are never reported.
    pub tmp: OwnPath,
    /// Variables to set to `tmp`.
    pub tmp_variables: Vec<BString>,
    /// Leave the content of `tmp` after the job.
    pub keep_tmp: bool,
    /// Absolute. Outputs go to this name plus `.stdout` and `.stderr`; each file, and its directory, is
    /// made only when there is something to put in it.
    pub output_prefix: OwnPath,
    pub live_output: bool,
    /// Its stdout goes to the same pipe as its stderr, and it lasts until its processes have closed that.
    pub merges_output: bool,
    /// For the job, and for the directories that are made for it. Without it, the runner's stays.
    pub umask: Option<u32>,
    /// It keeps the runner's standard streams and process group.
    pub shares_terminal: bool,
    /// Processes that it leaves behind go on, even if they stay in the session.
    pub spares_stragglers: bool,
    /// Its script is that of a Python `cmd`, so it may be forked from an interpreter that has already started.
    pub may_fork: bool,
    pub timeout: Option<Duration>,
    /// Sent one a second, where 0 is a pause, then `SIGKILL`.
    pub kill_signals: Vec<i32>,
    pub jobserver: Option<Jobserver>,
    /// Given if the result may go to a cache, which needs its `surroundings`.
    pub neighbourhood: Option<Neighbourhood>,
    /// Fill in `JobResult::versions`. Each call then waits for the runner, which must look first.
    pub reports_versions: bool,
}

impl JobSpec {
    /// Whether a file is below the root, or in a source directory.
    pub fn is_in_project(&self, name: &[u8]) -> bool {
        !path::is_absolute(name) || self.source_directories.iter().any(|it| path::below(it, name).is_some())
    }
}

/// Where the make or cargo in a job gets its tokens.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Jobserver {
    /// From the server, through the pipe at this path.
    Shared { pipe: String },
    /// From a pipe that the runner fills.
    Own { tokens: u32 },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Exited(i32),
    Signaled(i32),
    TimedOut,
    /// By `ToRunner::Kill`.
    Killed,
    DepsOutOfDate,
    /// The job could not start, or its outputs could not be saved. The text names the cause and the way out.
    Broken(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobResult {
    pub ending: Ending,
    /// One for each file, in the order of first access.
    pub accesses: Vec<Access>,
    pub surroundings: Surroundings,
    /// What the runner saw of the project's files, just before the job first did.
    pub versions: Vec<(Subject, Version)>,
    /// They are portable.
    pub compilations: Vec<Compilation>,
    /// Why the trace may lack accesses that its method should have seen.
    pub incomplete: Option<String>,
    /// What really traced the job, after any fallback.
    pub method: Method,
    /// Something to tell the user once, such as what a fallback can miss.
    pub warning: Option<String>,
    /// Files that were in the way, and their new names under `LMAKE/quarantine`.
    pub quarantined: Vec<(Name, Name)>,
    /// The file clock, just before the job started.
    pub started: Moment,
    pub duration: Duration,
    pub cpu_time: Duration,
    /// In bytes.
    pub peak_memory: u64,
    pub has_stdout: bool,
    pub stderr: BString,
    /// This runner takes no more jobs. It exits by itself, once the processes that outlive the job are gone.
    pub retired: bool,
}

impl JobResult {
    /// The job has done nothing yet.
    pub fn new(ending: Ending, started: Moment) -> Self {
        Self {
            ending,
            accesses: Vec::new(),
            surroundings: Surroundings::default(),
            versions: Vec::new(),
            compilations: Vec::new(),
            incomplete: None,
            method: Method::default(),
            warning: None,
            quarantined: Vec::new(),
            started,
            duration: Duration::ZERO,
            cpu_time: Duration::ZERO,
            peak_memory: 0,
            has_stdout: false,
            stderr: BString::default(),
            retired: false,
        }
    }
}

/// What stood under a name when the job first touched it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seen {
    /// Nothing, or a special file.
    Absent,
    Directory,
    File(Stamp),
    Unknown,
}

impl From<Option<Status>> for Seen {
    fn from(status: Option<Status>) -> Self {
        match status {
            Some(status) if status.is_file() => Self::File(status.stamp),
            Some(status) if status.kind == crate::stamp::Kind::Directory => Self::Directory,
            _ => Self::Absent,
        }
    }
}

/// How much a job learnt about a file before it wrote it, if it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Read {
    No,
    /// Only its inode: `stat`, `access` and the like.
    Inode,
    /// Opened it without truncating, ran it, followed it as a link, moved it away, or named it to `ldepend`.
    Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Written {
    /// The file as the job left it; `None` if there is none.
    pub after: Option<(Status, Checksum)>,
}

bitflags! {
    /// What a job was after, where its calls or its arguments tell.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Uses: u8 {
        /// A path went into it, and out again by `..`.
        const PASSED = 1;
        /// A compiler was to search it for headers.
        const INCLUDED = 1 << 1;
        /// The job made, removed or moved it, or a directory above it.
        const ALTERED = 1 << 2;
        /// Its `Read::Content` only stands for adding to it.
        const APPENDED = 1 << 3;
// The rest is for a run of several commands.
/// One of them brought it into being.
const CREATED = 1 << 4;
/// One of them opened it to read.
const OPENED = 1 << 5;
/// Those that listed it only searched it: see `Step::Ran`.
const SEARCHED = 1 << 6;
/// The front end made this directory for the job.
const MADE_FOR_JOB = 1 << 7;
    }
}

/// All that a job did to one file.
///
/// Inside the repository, names are physical: each symbolic link on the way is an access of its own.
/// `LMAKE/` is left out. Outside, the name is absolute and as the job gave it, `seen` follows links, and
/// files that the job wrote are left out, except under `WithWrites` and in source directories. An attempt to
/// write that changed nothing is a `Read::Inode`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    /// The root, which can only be listed, is the empty name.
    pub name: Name,
    pub seen: Seen,
    pub read: Read,
    /// It is a directory, and the job read its entries.
    pub listed: bool,
    pub uses: Uses,
    /// Created, changed, removed, or named to `ltarget`. Directories are never written.
    pub written: Option<Written>,
    /// The union of what `ldepend` calls asked for. Without one, `None`.
    pub dep_flags: Option<DepFlags>,
    /// What `ltarget` turned on and off.
    pub flags_on: TargetFlags,
    pub flags_off: TargetFlags,
    /// Named in the same `ldepend` call as the access before it.
    pub parallel: bool,
    /// How many critical barriers came before it.
    pub level: u32,
    /// In a run of several commands, the start of the first to come to the file.
    pub started: Option<Moment>,
}

impl Access {
    /// Nothing has been done to the file yet.
    pub fn new(name: Name, seen: Seen) -> Self {
        let (flags_on, flags_off) = (TargetFlags::empty(), TargetFlags::empty());
        let (read, written, dep_flags) = (Read::No, None, None);
        Self {
            name,
            seen,
            read,
            listed: false,
            uses: Uses::empty(),
            written,
            dep_flags,
            flags_on,
            flags_off,
            parallel: false,
            level: 0,
            started: None,
        }
    }

    /// Sets the `Uses` that tell what one command did, for they are lost once several are merged.
    pub fn note_own_uses(&mut self) {
        self.uses.set(Uses::CREATED, self.seen == Seen::Absent && self.written.is_some());
        self.uses.set(Uses::OPENED, self.read == Read::Content && !self.uses.contains(Uses::APPENDED));
    }

    /// A file that came and went is nobody's business.
    pub fn is_fleeting(&self) -> bool {
        self.seen == Seen::Absent
            && !self.uses.contains(Uses::CREATED)
            && self.written.is_some_and(|it| it.after.is_none())
    }
}
