//! What `lshow` can ask about a file, and the answers.

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::compilation::Compilation;
use crate::event::{JobName, Line};
use crate::flags::{DepFlags, TargetFlags};
use crate::job::Command;
use crate::{Environment, Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    Deps,
    Readers,
    Info,
    Command,
    /// This and `Drawing` get one report, with no file and no job, for all the files.
    Compilations,
    Drawing,
    Stderr,
    Stdout,
    Targets,
    /// Answered with `Answer::Info`.
    Why,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The one that was asked about.
    pub file: Name,
    /// The job that makes the file; for `Readers`, and for a source, the file itself.
    pub job: JobName,
    pub answer: Answer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// Static dependencies, then hidden ones in the order that the job read them.
    Deps(Vec<DepReport>),
    Readers(Vec<JobName>),
    /// Labels, such as `reason`, with their values.
    Info(Vec<(String, Line)>),
    Command(Box<CommandReport>),
    Compilations(Vec<Compilation>),
    Drawing(Drawing),
    /// The file that holds what the job printed, if it printed anything.
    Output(Option<BString>),
    Targets(Vec<TargetReport>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DepReport {
    pub name: Name,
    /// Only static dependencies have a key. That of the attribute `dep` is `<stdin>`.
    pub key: Option<String>,
    pub kind: DepKind,
    pub flags: DepFlags,
    /// Declared in the same call as the one before it.
    pub parallel: bool,
    /// How many critical barriers come before it.
    pub level: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DepKind {
    File,
    /// Looked for and not found, or a directory.
    Absent,
    /// `name` is a directory that the job listed; the root is the empty name.
    Listing,
    /// A program or a file outside the repository.
    Outside,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetReport {
    pub name: Name,
    /// The key in `targets`, or `<stdout>`. A file that only `ltarget` allowed has none.
    pub key: Option<String>,
    pub flags: TargetFlags,
    pub exists: bool,
}

/// How the last run of a job ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Frozen,
    Running,
    NeverRan,
    Interrupted,
    Forgotten,
    Cleaned,
    Void,
    Succeeded,
    Failed,
    /// A dependency's error keeps it from running.
    Blocked,
}

impl Standing {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Frozen => "frozen",
            Self::Running => "running",
            Self::NeverRan => "never ran",
            Self::Interrupted => "interrupted",
            Self::Cleaned => "cleaned",
            Self::Forgotten => "forgotten",
            Self::Void => "to run again",
            Self::Succeeded => "ok",
            Self::Failed => "failed",
            Self::Blocked => "dep in error",
        }
    }
}

/// The essential part of the flow below some files. Files and jobs name each other by their place here.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Drawing {
    pub files: Vec<DrawnFile>,
    pub jobs: Vec<DrawnJob>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrawnFile {
    pub name: Name,
    pub maker: Option<usize>,
    pub exists: bool,
    pub is_goal: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrawnJob {
    pub name: JobName,
    pub status: Standing,
    pub static_deps: Vec<usize>,
    pub hidden_deps: Vec<usize>,
}

/// All that it takes to run a job by hand.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CommandReport {
    pub command: Command,
    /// It has no environment of its own.
    pub has_callers_environment: bool,
    /// `TMPDIR` is left out, as each run has its own.
    pub environment: Environment,
    /// Variables that name the temporary directory.
    pub tmp_variables: Vec<BString>,
    /// Directories, from the root, that are made before the job starts.
    pub directories: Vec<Name>,
    /// Targets that are removed before the job starts.
    pub cleared: Vec<Name>,
}
