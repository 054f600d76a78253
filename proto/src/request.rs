//! What a client asks of the server, and the replies.

use std::time::Duration;

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::checksum::Checksum;
use crate::context::Context;
use crate::event::{ConsoleSettings, Event, JobName, Line, Progress, Summary, Timeline};
use crate::flow::{Flow, Forecast, JobIndex, Record};
use crate::removal::Made;
use crate::report::{Question, Report};
use crate::script::{ScriptOptions, Update};
use crate::{Environment, Name};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// Lmakefile.py is read in this environment.
    pub environment: Environment,
    /// The client's, for its jobs.
    pub umask: u32,
    pub context: Context,
    pub action: Action,
    /// After `Reply::Exit`, the client stays for `Reply::Changed` or `Reply::Dismissed`.
    pub watches: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Build {
        targets: Vec<Name>,
        options: BuildOptions,
    },
    Show {
        question: Question,
        files: Vec<Name>,
    },
    Forget(Forget),
    Freeze {
        change: Freeze,
        only: Option<FrozenKind>,
    },
    /// The client answers each `Reply::Run` with a `RunReport`.
    Flow {
        flow: Flow,
        options: BuildOptions,
    },
    Forecast(Flow),
    /// As `Flow`, with the graph that the server has under this `Origin::key`. The first reply after the settings is
    /// `Reply::Graph` or `Reply::NoGraph`. With nothing to run, no forecast follows.
    Resident {
        key: Checksum,
        options: BuildOptions,
    },
    /// The targets whose names start so.
    Complete(Name),
    Records,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BuildOptions {
    pub archive: bool,
    pub forget_old_errors: bool,
    pub manual_ok: bool,
    pub live_output: bool,
    pub source_ok: bool,
    pub keep_tmp: bool,
    /// Jobs run here, whatever their backend.
    pub local: bool,
    /// Say what would be done, and change nothing.
    pub dry_run: bool,
    /// In place of a build, remove what jobs made for the targets; with no target, all that they made.
    pub clean: bool,
    /// `-j`, at least 1.
    pub max_jobs: Option<u32>,
    /// Send `Reply::Progress` this often.
    pub progress_period: Option<Duration>,
    /// Before the summary, tell of every run in `Reply::Timeline`s.
    pub timeline: bool,
    pub scripts: ScriptOptions,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Forget {
    Targets(Vec<Name>),
    Errors,
    Resources,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Freeze {
    Add(Vec<Name>),
    Delete(Vec<Name>),
    DeleteAll,
    List,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrozenKind {
    Job,
    File,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// Comes once Lmakefile.py is read, before any event or report.
    Settings(ConsoleSettings),
    Event(Event),
    /// Something that the user should know, which is about no job. It goes to stderr.
    Notice(Line),
    /// Why the request, or a part of it, cannot be done: a headline, then facts and hints. It goes to stderr.
    Error(Vec<Line>),
    /// What Lmakefile.py printed, or a job's stdout under `--live-out`.
    Output(BString),
    Progress(Progress),
    Timeline(Timeline),
    Summary(Summary),
    Report(Report),
    Frozen {
        jobs: Vec<JobName>,
        files: Vec<Name>,
    },
    /// From the graph's `Origin`; `details` is given if there are jobs to run.
    Graph {
        summary: BString,
        details: Option<BString>,
    },
    /// Nothing was done: the front end must evaluate its file, and send an `Action::Flow`.
    NoGraph,
    Forecast(Forecast),
    /// See `Policy::may_grow`.
    Lacking(Vec<Name>),
    /// With the files at or below the job's targets that are as jobs made them.
    Run(JobIndex, Vec<Made>),
    /// The job looked stale, and is not.
    Skipped(JobIndex),
    /// For a flow of scripts, in place of the forecast and of `Skipped`.
    Update(Update),
    Records(Vec<Record>),
    Completions(Vec<Name>),
    /// The last reply, unless the client watches.
    Exit(Exit),
    /// Something that the build went by has changed, and come to rest.
    Changed,
    /// The user has stopped the server.
    Dismissed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Success,
    Failure,
    /// Bad usage, or a bad Lmakefile.py.
    BadInput,
    Interrupted,
}

impl Exit {
    pub fn code(self) -> u8 {
        match self {
            Self::Success => 0,
            Self::Failure => 1,
            Self::BadInput => 2,
            Self::Interrupted => 130,
        }
    }
}
