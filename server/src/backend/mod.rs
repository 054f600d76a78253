//! Runs jobs on other hosts, through a batch system.
//!
//! A `Backend` only words commands and reads their answers. The rest is common to all: `batch` runs those
//! commands, `listener` lets runners in, `remote_job` follows one job from its submission to its end, and
//! `agreement` compares what a node sees with what we do.

mod agreement;
mod batch;
mod listener;
mod remote_job;
mod sge;
mod slurm;

use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::time::Duration;

use batch::Batch;
pub use batch::probe;
use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::job::{FromRunner, JobResult, ToRunner};
use lmake_proto::removal::OwnPath;
use lmake_proto::version::Subject;
use nix::unistd::Pid;
pub use remote_job::RemoteJob;
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;

use crate::events::EventSender;
use crate::plan::RemoteBackend;

/// A program and its arguments.
pub type Words = Vec<String>;

fn words<const N: usize>(words: [&str; N]) -> Words {
    words.map(str::to_owned).into()
}

pub struct Submission<'a> {
    /// Shared by the jobs that are listed, or cancelled, together.
    pub tag: &'a str,
    /// For people who look at the queue.
    pub label: &'a str,
    pub resources: &'a [(String, String)],
    /// See `RemoteBackend::options`.
    pub options: &'a [(String, String)],
    pub timeout: Option<Duration>,
    /// The directory in which the command runs.
    pub root: &'a [u8],
    /// For what the runner itself prints, from there.
    pub log: &'a str,
}

impl Submission<'_> {
    fn option(&self, wanted: &str) -> Option<&str> {
        self.options.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }
}

/// Where a job stands, with the batch system's word for it.
#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    Alive,
    /// It waits its turn.
    Queued(String),
    /// It waits for something that may not come by itself.
    Stuck(String),
    /// The runner has exited, or was killed alone.
    Exited(String),
    /// Through no fault of its own.
    Lost(String),
    /// It went past a limit or could not start, and would again. This is a whole sentence.
    Failed(String),
}

pub trait Backend {
    /// Reads a shell script on its standard input. The job must never be started twice.
    fn submit(&self, job: &Submission) -> Words;
    fn parse_id(&self, output: &str) -> Option<String> {
        // A site's wrapper may print more, and a cluster's name may follow.
        let mut ids = output.lines().rev().filter_map(|line| line.trim().split(';').next());
        ids.find(|id| id.parse::<u64>().is_ok()).map(str::to_owned)
    }
    fn list(&self, tag: &str) -> Words;
    /// By id.
    fn parse_list(&self, output: &str) -> FxHashMap<String, Standing>;
    /// What has become of a job that the list leaves out.
    fn unlisted(&self) -> Standing;
    fn cancel(&self, ids: &[String]) -> Words;
    fn cancel_all(&self, tag: &str) -> Words;
    /// Whether a cancellation that failed with these words has left no job all the same.
    fn has_cancelled(&self, _complaint: &str) -> bool {
        false
    }
    /// Whether this variable of the user's would change what those commands mean.
    fn is_misled_by(&self, variable: &[u8]) -> bool;
}

fn by_name(name: &str) -> Option<&'static dyn Backend> {
    match name {
        "slurm" => Some(&slurm::Slurm),
        "sge" => Some(&sge::Sge),
        _ => None,
    }
}

/// What the engine hears of a remote job, apart from its runner's messages.
pub enum RemoteEvent {
    Submitted(String),
    /// Why it waits, for the user.
    Waiting(String),
    Arrived(String),
    /// This and those below come last.
    Cancelled,
    Failed(Vec<Line>),
    Lost(String, Option<Box<JobResult>>),
    /// Its node had old versions of these.
    Stale(Vec<Subject>, Box<JobResult>),
}

pub struct Backends {
    runner: PathBuf,
    events: EventSender<RunnerEvent>,
    batches: Vec<Weak<Batch>>,
    /// Those of an earlier server.
    leftovers: Vec<OwnPath>,
    /// `LMAKE`, or the state of a flow.
    home: OwnPath,
}

impl Backends {
    pub fn new(runner: PathBuf, events: EventSender<RunnerEvent>, home: OwnPath) -> Self {
        Self { runner, events, batches: Vec::new(), leftovers: batch::leftovers(&home), home }
    }

    /// It takes a client's environment to reach the batch system.
    pub fn cancel_leftovers(&mut self, environment: &Rc<Environment>) {
        for directory in self.leftovers.drain(..) {
            tokio::task::spawn_local(batch::cancel_leftover(directory, environment.clone()));
        }
    }

    fn batch(
        &mut self,
        settings: &RemoteBackend,
        environment: &Rc<Environment>,
        heartbeat: Duration,
    ) -> Result<Rc<Batch>, String> {
        self.batches.retain(|batch| batch.strong_count() > 0);
        let mut open = self.batches.iter().filter_map(Weak::upgrade);
        if let Some(batch) = open.find(|batch| batch.serves(settings, environment)) {
            return Ok(batch);
        }
        let batch = Batch::open(&self.home, settings, environment.clone(), heartbeat)?;
        self.batches.push(Rc::downgrade(&batch));
        Ok(batch)
    }

    /// Returns where to send what is meant for the job's runner. One last message will come for its slot.
    pub fn submit(
        &mut self,
        remote_job: RemoteJob,
        heartbeat: Duration,
    ) -> Result<mpsc::UnboundedSender<ToRunner>, String> {
        let batch = self.batch(&remote_job.settings, &remote_job.environment, heartbeat)?;
        let (sender, orders) = mpsc::unbounded_channel();
        tokio::task::spawn_local(remote_job.run(batch, self.runner.clone(), orders, self.events.clone()));
        Ok(sender)
    }
}
/// Unique among running jobs: the job's `SMALL_ID`.
pub type Slot = u32;

/// What becomes known of the job in a slot, whether it runs here or elsewhere.
pub enum RunnerEvent {
    FromRunner(Slot, FromRunner),
    RunnerLost(Slot, Pid),
    Remote(Slot, RemoteEvent),
}
