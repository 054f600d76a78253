//! The runs that are under way, and what they take: slots, resources, runners and batch systems.

mod jobserver;
pub mod remote;
mod runners;
pub mod scheduler;

use std::rc::Rc;
use std::time::{Duration, Instant};

use jobserver::Jobservers;
pub use jobserver::Load;
use lmake_proto::Environment;
use lmake_proto::context::Allowance;
use lmake_proto::event::JobName;
use lmake_proto::flow::JobIndex;
use lmake_proto::job::{JobSpec, ToRunner};
use lmake_proto::path::ADMIN_DIRECTORY;
use lmake_proto::removal::OwnPath;
use remote::RemoteInfo;
use runners::Runners;
use rustc_hash::FxHashMap;
use scheduler::{Grant, Pool};

use crate::backend::{Backends, RunnerEvent, Slot};
use crate::client::ClientId;
use crate::disk::Disk;
use crate::events::EventSender;
use crate::graph::{FileId, Graph, JobId};
use crate::record::classify::Input;
use crate::record::{Ended, Start};
use crate::rules::description::Config;
use crate::rules::installation::Installation;
use crate::store::Logs;

/// What a running job has asked about its dependencies.
pub enum JobQuestion {
    Check(Vec<Input>),
    States(Vec<FileId>),
}

/// A run in the client that asked for the build.
pub struct ClientRun {
    pub index: JobIndex,
    /// The client hears of it once the store holds that the job is starting.
    pub is_sent: bool,
}

pub struct Run {
    pub name: JobName,
    pub start: Start,
    /// `None` if it has no runner, or once that is done with it.
    pub slot: Option<Slot>,
    pub grant: Grant,
    pub remote: Option<Box<RemoteInfo>>,
    pub in_client: Option<ClientRun>,
    pub builds: Vec<ClientId>,
    /// Jobs that write the same files, and wait for its end.
    pub blocked: Vec<(ClientId, JobId)>,
    /// When `start` is to be said.
    pub announce_at: Option<Instant>,
    pub began: Instant,
    pub is_killed: bool,
    pub question: Option<JobQuestion>,
    pub ended: Option<Box<Ended>>,
}

impl Run {
    pub fn new(name: JobName, start: Start, grant: Grant) -> Self {
        Self {
            name,
            start,
            slot: None,
            grant,
            remote: None,
            in_client: None,
            builds: Vec::new(),
            blocked: Vec::new(),
            announce_at: None,
            began: Instant::now(),
            is_killed: false,
            question: None,
            ended: None,
        }
    }

    pub fn host(&self) -> Option<String> {
        self.remote.as_ref()?.host.clone()
    }

    /// Its command starts now.
    pub fn set_off(&mut self) {
        self.began = Instant::now();
        self.announce_at =
            self.start.plan.settings.start_delay.and_then(|delay| self.began.checked_add(delay));
    }
}

pub struct Executor {
    pub runs: FxHashMap<JobId, Run>,
    pub pool: Pool,
    pub runners: Runners,
    backends: Backends,
    jobservers: Jobservers,
    slot_jobs: FxHashMap<Slot, JobId>,
    /// Jobs that go to their runner once the store holds that they are starting.
    unsent: Vec<(JobId, Slot, Rc<Allowance>, Box<JobSpec>)>,
    /// That of the last run to start.
    sequence: u64,
    /// Zero for none.
    heartbeat: Duration,
    last_heartbeat: Instant,
}

impl Executor {
    pub fn new(
        installation: &Installation,
        config: &Config,
        graph: &Graph,
        events: EventSender<RunnerEvent>,
    ) -> Self {
        // The server has claimed it as it started.
        let home = OwnPath::trusted(installation.state.as_deref().unwrap_or(ADMIN_DIRECTORY.as_ref()));
        let mut executor = Self {
            runs: FxHashMap::default(),
            pool: Pool::default(),
            runners: Runners::new(installation.runner(), events.clone()),
            backends: Backends::new(installation.runner(), events, home),
            jobservers: Jobservers::default(),
            slot_jobs: FxHashMap::default(),
            unsent: Vec::new(),
            sequence: graph.jobs.ids().map(|job| graph.jobs[job].record.run.sequence).max().unwrap_or(0),
            heartbeat: Duration::ZERO,
            last_heartbeat: Instant::now(),
        };
        executor.configure(config);
        executor
    }

    /// No job may be running.
    pub fn configure(&mut self, config: &Config) {
        self.pool = Pool::new(&config.local);
        self.heartbeat = Duration::try_from_secs_f64(config.heartbeat).unwrap_or_default();
    }

    /// It takes a client's environment to reach a batch system.
    pub fn cancel_leftovers(&mut self, environment: &Rc<Environment>) {
        self.backends.cancel_leftovers(environment);
    }

    pub fn last_sequence(&self) -> u64 {
        self.sequence
    }

    pub fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    pub fn jobs(&self, is_chosen: impl Fn(&Run) -> bool) -> Vec<JobId> {
        self.runs.iter().filter(|(_, run)| is_chosen(run)).map(|(&job, _)| job).collect()
    }

    pub fn job_in(&self, slot: Slot) -> Option<JobId> {
        self.slot_jobs.get(&slot).copied()
    }

    pub fn schedule(&mut self, job: JobId, slot: Slot, allowance: Rc<Allowance>, spec: JobSpec) {
        self.slot_jobs.insert(slot, job);
        self.unsent.push((job, slot, allowance, Box::new(spec)));
    }

    /// Call it once the store holds that the scheduled jobs are starting. Returns those that could not, and why.
    pub fn send_jobs(&mut self, graph: &Graph, logs: &Logs) -> Vec<(JobId, String)> {
        let unsent = std::mem::take(&mut self.unsent);
        let send = |(job, slot, allowance, mut spec): (JobId, Slot, Rc<Allowance>, Box<JobSpec>)| {
            let sent = match self.open_jobserver(job) {
                Err(error) => Err(format!("cannot make the jobserver's pipe ({error}); raise ulimit -n")),
                Ok(jobserver) => {
                    spec.jobserver = jobserver;
                    match self.runs.get(&job).is_some_and(|run| run.remote.is_some()) {
                        true => self.submit(graph, logs, job, slot, spec),
                        false => self
                            .runners
                            .run(slot, &allowance, &ToRunner::Run(spec))
                            .map_err(|error| error.to_string()),
                    }
                }
            };
            sent.err().map(|cause| (job, cause))
        };
        unsent.into_iter().filter_map(send).collect()
    }

    /// The jobs that were yet to be sent, and now never will be.
    pub fn drop_unsent(&mut self) -> Vec<JobId> {
        self.unsent.drain(..).map(|(job, ..)| job).collect()
    }

    /// Frees what a run's runner took.
    pub fn release(&mut self, graph: &mut Graph, disk: &mut Disk, job: JobId) -> Option<()> {
        let run = self.runs.get_mut(&job)?;
        self.pool.leave_lane(&mut run.grant);
        let slot = run.slot.take()?;
        run.announce_at = None;
        self.pool.release(&run.grant);
        self.runners.release(slot, run.grant.is_remote());
        self.slot_jobs.remove(&slot);
        // The runner has cleared these, and with no inotify nothing else would say so.
        let claimed: Vec<_> = run.start.preparation.claims.files().collect();
        if run.remote.is_some() {
            claimed.iter().for_each(|&file| disk.poll_from_now_on(file));
        }
        disk.mark_dirty(graph, claimed);
        self.close_jobserver(job);
        Some(())
    }

    pub fn check_runners(&mut self, now: Instant) {
        if !self.heartbeat.is_zero() && now - self.last_heartbeat >= self.heartbeat {
            self.last_heartbeat = now;
            self.runners.kill_stopped();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.runs.values().filter_map(|run| run.announce_at).chain(self.jobservers.deadline()).min()
    }
}
