//! An explicit job graph, from a front end that has evaluated its own file.
//!
//! The server decides which jobs are stale and when each may run. Unless it holds the job's `Script`, it then
//! hands the run to the client, whose own runners have the user's terminal, and records the traces that come back.

use bitflags::bitflags;
use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::checksum::Checksum;
use crate::event::JobName;
use crate::job::{Access, JobResult};
use crate::origin::Origin;
use crate::removal::Made;
use crate::script::{Script, Scripting};

/// A job's place in `Flow::jobs`.
pub type JobIndex = u32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Flow {
    /// Each comes after those that it needs. One that no goal needs runs only if the traces show that a
    /// needed job reads its targets.
    pub jobs: Vec<FlowJob>,
    pub goals: Vec<JobIndex>,
    pub policy: Policy,
    /// Given if the same evaluation is sure to give the same graph for as long as this holds.
    pub origin: Option<Origin>,
    /// Given if every job with a command has a `script`.
    pub scripting: Option<Scripting>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FlowJob {
    /// What the job is remembered by from one request to the next. No two jobs of a flow share it.
    pub label: JobName,
    /// The job is stale while one of these is missing. They may be directories.
    pub targets: Vec<Name>,
    /// A target that counts as missing only if the job's last run made it.
    pub optional_target: Option<Name>,
    /// The jobs that come first. One at a time, they run depth first, in this order.
    pub needs: Vec<JobIndex>,
    /// So many of the last `needs` only come first: that they are stale says nothing of this job.
    pub order_only: u32,
    /// The files that it is declared to depend on. Links are followed, and a directory counts with all
    /// that is below it.
    pub inputs: Vec<Input>,
    /// A digest of all that decides what it runs. `None` for a job that only groups others.
    pub command: Option<Checksum>,
    pub script: Option<Box<Script>>,
    pub flags: JobFlags,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Input {
    pub name: Name,
    /// The job's last run named it, as in a depfile, so it is no news that the record lacks it.
    pub is_discovered: bool,
    pub absence: Absence,
}

/// What it means that an input is not there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Absence {
    /// It is a state like any other.
    #[default]
    Tolerated,
    /// The job is stale.
    Forcing,
    /// Nothing is built.
    Fatal,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct JobFlags: u8 {
        const ALWAYS = 1;
        /// It runs whenever a job that needs it looks stale.
        const LINKED = 1 << 1;
        /// That it is stale does not make stale those that need it. Among scripts, the lack of a source of this
/// group is fatal only if the job that needs it has work to do or to wait for.
        const ORDER_ONLY = 1 << 2;
        /// It may leave its targets alone. A job that reaches a built file only through it then keeps its result.
        const RESTAT = 1 << 3;
        /// People also run its command by hand, so dates have the last word.
        const GENERATOR = 1 << 4;
        /// Its script runs in the client, on the terminal.
        const CONSOLE = 1 << 5;
        /// It is part of a cycle, or cannot be defined. A request that needs it builds nothing.
        const BROKEN = 1 << 6;
        /// Its script runs in the client, which has other rights than the server.
        const IN_CLIENT = 1 << 7;
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Policy {
    /// As in make: an input counts if it is newer than a target, and all that need a stale job run.
    pub compares_dates: bool,
    /// After a failure, jobs that do not need the failed one still start.
    pub keeps_going: bool,
    /// A job is stale unless every file that it wrote or removed is as it was left, declared or not. What
    /// other jobs wrote counts for it like any change, even if they depend on it.
    pub guards_writes: bool,
    /// Answer with `Reply::Lacking`, and do nothing, if needed jobs read targets of jobs that are not here.
    pub may_grow: bool,
    /// Commands run without tracing. A flow that does trace takes the records of such runs for stale.
    pub is_untraced: bool,
    /// An input that the job did not open counts by its date, as a stamp file does. So does a directory.
    pub dates_unopened_inputs: bool,
    /// What a job writes without declaring it is a dependency only for the jobs that the graph puts after it.
    pub has_scratch: bool,
    /// A job is stale if a declared target was altered, unless by another job.
    pub guards_targets: bool,
}

/// How a job looks before anything runs: the first of these that holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Always,
    TargetMissing(Name),
    /// A declared input differs from the record or is not on it; with dates, it is newer than a target.
    InputChanged(Name),
    CommandChanged,
    /// It never ran, or its last run did not end well.
    NotOnRecord,
    /// A file that the trace shows it to have read, or a guarded one that it wrote.
    TracedChanged(Name),
    /// A job that it needs is stale. It is judged again after that one, unless dates are compared.
    Upstream,
    Linked,
    UpToDate,
}

/// The needed jobs, in the order that they would run one at a time.
pub type Forecast = Vec<(JobIndex, Verdict)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    /// It ended well, but one more run would give another result: the next request runs it again.
    Unsettled,
    /// With the cause, in a line.
    Failed(String),
}

/// One thing that was done during a run in the client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    Ran {
        result: Box<JobResult>,
        /// It lists a directory only to find subdirectories, or a name whatever its case.
        only_searches: bool,
    },
    /// By the front end itself, on the job's behalf.
    Touched(Access),
    MadeDirectory(Name),
}

impl Step {
    pub fn accesses(&self) -> &[Access] {
        match self {
            Self::Ran { result, .. } => &result.accesses,
            Self::Touched(access) => std::slice::from_ref(access),
            Self::MadeDirectory(_) => &[],
        }
    }
}

/// Ends a run in the client. It is the only message that a client sends after its request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunReport {
    pub index: JobIndex,
    pub outcome: Outcome,
    pub steps: Vec<Step>,
    /// Its commands, for `lshow -s`.
    pub script: BString,
    /// What they printed, where that was gathered for lmake's console.
    pub stdout: BString,
    pub stderr: BString,
}

/// What is on record of a job that has run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub label: JobName,
    pub command: Checksum,
    /// The declared ones.
    pub targets: Vec<Name>,
    /// Those of them that now hold something else than it left.
    pub altered: Vec<Name>,
    /// The files that it wrote, or that are at or below its targets, and that are as jobs made them.
    pub made: Vec<Made>,
    /// Those that the front end made for it.
    pub directories: Vec<Name>,
    pub inputs: Vec<(Name, Checksum)>,
    /// The files that it wrote, and that a job brought into being.
    pub created: Vec<Name>,
    /// The files that it read, and that no job has written.
    pub sources: Vec<Name>,
    /// The other files that it read, which are built.
    pub products: Vec<Name>,
    /// The names that it only looked at, or missed, and that no job has written.
    pub probed: Vec<Name>,
}
