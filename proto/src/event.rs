//! What happens during a build, as data. The client chooses colours and makes names local.

use std::time::{Duration, SystemTime};

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Keyword {
    Start,
    New,
    Steady,
    Done,
    Failed,
    Timeout,
    Killed,
    MayRerun,
    Rerun,
    WasDone,
    WasSteady,
    WasFailed,
    DepErr,
    Manual,
    Dangling,
    Overwriting,
    Multi,
    Frozen,
    NewFrozen,
    NoFileFrozen,
    HitDone,
    HitSteady,
    WillRun,
    MayRun,
    Removed,
    WouldRemove,
    Kept,
}

impl Keyword {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::New => "new",
            Self::Steady => "steady",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Timeout => "timeout",
            Self::Killed => "killed",
            Self::MayRerun => "may_rerun",
            Self::Rerun => "rerun",
            Self::WasDone => "was_done",
            Self::WasSteady => "was_steady",
            Self::WasFailed => "was_failed",
            Self::DepErr => "dep_err",
            Self::Manual => "manual",
            Self::Dangling => "dangling",
            Self::Overwriting => "overwriting",
            Self::Multi => "multi",
            Self::Frozen => "frozen",
            Self::NewFrozen => "new_frozen",
            Self::NoFileFrozen => "no_file_frozen",
            Self::HitDone => "hit_done",
            Self::HitSteady => "hit_steady",
            Self::WillRun => "will_run",
            Self::MayRun => "may_run",
            Self::Removed => "removed",
            Self::WouldRemove => "would_remove",
            Self::Kept => "kept",
        }
    }
}

/// One line of text, in which file names stay apart so that they can be made local and escaped.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line(pub Vec<Span>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    Text(String),
    File(Name),
    /// A file in a command that the user may paste, so it is quoted for the shell where needed.
    Argument(Name),
}

impl Line {
    pub fn new(text: impl Into<String>) -> Self {
        Self::default().text(text)
    }

    pub fn text(mut self, text: impl Into<String>) -> Self {
        self.0.push(Span::Text(text.into()));
        self
    }

    pub fn file(mut self, name: &[u8]) -> Self {
        self.0.push(Span::File(name.into()));
        self
    }

    pub fn argument(mut self, name: &[u8]) -> Self {
        self.0.push(Span::Argument(name.into()));
        self
    }
}

/// For a source, `rule` is `src`; for another file that no job makes, it is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct JobName {
    pub rule: String,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub keyword: Keyword,
    pub job: JobName,
    pub duration: Option<Duration>,
    /// Only for a job that runs on another machine.
    pub host: Option<String>,
    /// Causes and hints, shown indented.
    pub notes: Vec<Line>,
    /// Already cut to the rule's `stderr_len`. With a job that ended well, it is a warning.
    pub stderr: BString,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub ended: u32,
    pub failed: u32,
    pub running: u32,
    /// Jobs that wait for resources or for dependencies.
    pub waiting: u32,
    /// The ETA is now plus this.
    pub remaining: Duration,
    /// The few jobs that have been running for longest, in that order.
    pub longest: Vec<(JobName, Duration)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Place {
    Local,
    Remote,
    Cache,
}

/// One run of a job, on the timeline of a build.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TimedRun {
    pub job: JobName,
    /// From the start of the build.
    pub start: Duration,
    pub end: Duration,
    pub place: Place,
    pub host: Option<String>,
    pub outcome: Keyword,
    pub reason: Line,
    pub is_critical: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    pub began: SystemTime,
    /// In the order of their ends.
    pub runs: Vec<TimedRun>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// How many runs ended with each keyword, for those that some did.
    pub counts: Vec<(Keyword, u32)>,
    /// The time spent in runs whose result stands.
    pub useful_time: Duration,
    /// The time spent in runs that had to be done again.
    pub rerun_time: Duration,
    /// The time that the results which came from a cache had taken to make.
    pub saved_time: Duration,
    pub frozen: Vec<JobName>,
    /// For each failure, the chain from the asked target down to the cause. Lines carry their own indent.
    pub failures: Vec<Line>,
    /// The stderr of the first job in error.
    pub stderr: BString,
}

pub type Rgb = [u8; 3];

/// Each colour is given for a light background, then for a dark one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Colors {
    pub hidden_note: [Rgb; 2],
    pub hidden_ok: [Rgb; 2],
    pub note: [Rgb; 2],
    pub ok: [Rgb; 2],
    pub warning: [Rgb; 2],
    pub err: [Rgb; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ConsoleSettings {
    pub date_precision: Option<u8>,
    pub host_length: Option<u16>,
    pub has_exec_time: bool,
    pub colors: Colors,
    /// The length of the longest rule name, to line up columns.
    #[serde(default)]
    pub rule_width: u16,
}
