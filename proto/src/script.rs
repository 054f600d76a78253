//! Explicit jobs whose command is a line for `/bin/sh`, which the server holds.
//!
//! The server runs these itself, so a cache or a batch system can serve them, and the client needs no graph to
//! report them: each `Update` says all that there is to print.

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::checksum::Checksum;
use crate::flow::JobIndex;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Script {
    pub text: BString,
    /// With its content. It is written before the run, and removed after one that succeeds.
    pub response_file: Option<Box<(Name, BString)>>,
    pub depfile: Option<Depfile>,
    /// In `Scripting::pools`.
    pub pool: Option<u32>,
    /// Among jobs of the same priority, the lowest starts first.
    pub rank: u32,
    /// The front end's own. It comes back with `Update::Started`.
    pub details: BString,
}

/// Where a run names further inputs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Depfile {
    Kept(Name),
    /// It is removed once it has been read.
    Consumed(Name),
    /// In the lines of its output that start so.
    Printed(BString),
    /// The run fails with this cause, once its command has succeeded.
    Faulty(String),
}

/// What holds for all the scripts of a flow.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scripting {
    /// It makes the file that the graph comes from, and so is built before the goals.
    pub first_goal: Option<JobIndex>,
    /// Names, and how many jobs of each may run at once; 0 for any number.
    pub pools: Vec<(BString, u32)>,
    /// Whenever the first job is needed, the second is a goal.
    pub validations: Vec<(JobIndex, JobIndex)>,
    pub amendments: Vec<Amendment>,
    /// Absolute, each with the name that commands know it by. They are others in another checkout.
    pub source_directories: Vec<(Name, Name)>,
    /// Files and directories with such a name are no dependencies. A last `*` stands for any ending.
    pub ignored_names: Vec<BString>,
    /// Where a target goes that was altered by hand, from the root.
    pub quarantine: Name,
    /// A directory, and its size in bytes.
    pub cache: Option<(BString, u64)>,
    pub backend: Option<String>,
}

/// A file that is part of the definition of some jobs, and that the build may make. They do not run unless
/// it holds `content`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Amendment {
    pub file: Name,
    pub content: Checksum,
    pub jobs: Vec<JobIndex>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Goals {
    /// `Flow::goals`.
    #[default]
    Default,
    /// Targets, or the labels of groups. If the resident graph lacks one, the reply is `Reply::NoGraph`.
    Named(Vec<Name>),
    Jobs(Vec<JobIndex>),
}

/// The options of a request to build scripts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScriptOptions {
    pub goals: Goals,
    /// From `Update::Outdated`, for a request that goes on with the same build.
    pub resumes: Option<u64>,
    /// How many jobs have failed in its earlier requests.
    pub earlier_failures: u32,
    /// No job starts after so many have failed.
    pub max_failures: Option<u32>,
    /// No second job starts while the load average is above this.
    pub max_load: Option<f32>,
    /// Each job but one takes a token from the pipe at this path.
    pub token_pipe: Option<BString>,
    pub keeps_response_files: bool,
    pub keeps_depfiles: bool,
    /// Absolute. Compilers keep their caches there, so nothing in them is a dependency.
    pub ignored_directories: Vec<Name>,
    /// The client prints from the `Update`s alone, and wants no `Reply::Event` for a run.
    pub is_terse: bool,
    /// Once this client has left, the server exits as soon as it is idle.
    pub ends_server: bool,
}

/// Why a job runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    NotOnRecord,
    /// Its last run did not end well, or was forgotten.
    Unfinished,
    CommandChanged,
    TargetMissing(Name),
    TargetAltered(Name),
    InputMissing(Name),
    InputChanged(Name),
    InputRedated(Name),
    /// Only in a dry run: a job that it needs would run.
    Upstream(Name),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Started {
    pub index: JobIndex,
    pub text: BString,
    pub details: BString,
    pub reason: Reason,
    /// `Update::Expected` counted it.
    pub is_expected: bool,
    pub previous_millis: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finished {
    pub index: JobIndex,
    /// As a shell would give it.
    pub code: i32,
    /// Both streams, as they were written.
    pub output: BString,
    /// What its depfile named.
    pub named: Vec<BString>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    /// So many jobs look stale. `known` of them have run before, and took `millis` in all.
    Expected {
        count: u32,
        known: u32,
        millis: u64,
        is_first_goal: bool,
    },
    /// It comes again, with no `Finished` in between, if the job has read a file before that was made.
    Started(Box<Started>),
    Finished(Box<Finished>),
    /// An expected job is up to date after all.
    Skipped {
        previous_millis: Option<u32>,
    },
    /// The first goal took some work, which left its target alone. The goals come next.
    FirstGoalKept,
    /// This and those below end the request. The first goal has been made again.
    FirstGoalRemade,
    /// Nothing has run, as the job with this label is `JobFlags::BROKEN`, or lacks a source.
    Unbuildable {
        label: Name,
        missing: Option<Name>,
    },
    /// These amendments are up to date, and are not those of the graph. All that does not need them is done.
    Outdated {
        files: Vec<Name>,
        resumes: u64,
    },
}
