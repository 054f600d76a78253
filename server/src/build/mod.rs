//! One request to build: what it has found out so far, and what waits for what.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bstr::BString;
use cache::Lookup;
use dry_run::DryRun;
use lmake_proto::Environment;
use lmake_proto::context::Allowance;
use lmake_proto::event::{Event, JobName, Keyword, Line, Summary};
use lmake_proto::plain::Programs;
use lmake_proto::request::{BuildOptions, Reply};
use lmake_proto::script::Finished;
use lmake_proto::stamp::Moment;
use lmake_proto::version::Subject;
use passes::Passes;
use rustc_hash::{FxHashMap, FxHashSet};
use scripts::Scripts;
use smallvec::SmallVec;
use timeline::RunLog;

use crate::client::{Client, ClientId};
use crate::disk::Dirty;
use crate::exec::Run;
use crate::exec::scheduler::{Demand, Priority, Queue};
use crate::graph::{FileId, Graph, Id, IdSet, JobId, Maker, Staleness, Tick, Viewpoint};
use crate::planner::explicit::ExplicitGraph;

mod built_deps;
pub mod cache;
mod contents;
mod cycle;
mod dry_run;
mod ended;
mod examine;
mod forecast;
mod launch;
mod makers;
mod on_disk;
pub mod passes;
mod progress;
pub mod questions;
pub mod scripts;
mod staleness;
pub mod summary;
mod timeline;
pub mod walk;

pub type Builds = BTreeMap<ClientId, Box<Build>>;

/// Something that a build can wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// An asked target, by its place.
    Root(u32),
    /// The choice of a file's maker.
    File(FileId),
    Job(JobId),
    /// The answer to a running job's question.
    Question(JobId),
    /// Those of an explicit graph.
    Goals,
    Hash(FileId),
    Python,
    /// A result on its way to a cache.
    Storing(u64),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Waiting,
    /// It is in `ready`.
    Woken,
    Queued {
        reason: Staleness,
        job_tokens: f32,
    },
    /// It waits for a running job that writes the same files, or for a cache.
    Blocked,
    Running,
}

/// Counts examinations. A waiter from an earlier one has stopped waiting.
pub type Round = u32;

#[derive(Default)]
pub struct Visit {
    pub phase: Phase,
    pub round: Round,
    pub pending: u32,
    pub waiters: SmallVec<[(Node, Round); 1]>,
    /// Zero until it is worked out.
    pub priority: Priority,
    /// How many hidden dependencies lie between an asked target and it.
    pub depth: u32,
}

/// Why a file cannot be used.
#[derive(Clone)]
pub enum FileFault {
    Job(JobId),
    Unbuildable,
    Dangling,
    MissingSource,
    MissingFrozen,
    Overwritten,
    Several(Rc<Vec<JobId>>),
    Broken(Rc<Vec<Line>>),
}

#[derive(Clone)]
pub enum JobFault {
    /// Its record says why.
    Own,
    Dep(FileId, FileFault),
    /// It cannot be run, or its run was lost.
    Refused(Vec<Line>),
}

pub struct Failed {
    pub fault: JobFault,
    /// It was not merely remembered.
    pub is_fresh: bool,
}

/// A run whose verdict is not out yet.
#[derive(Clone)]
pub struct Unreported {
    pub changed: bool,
    pub duration: Duration,
    /// If it ran on another.
    pub host: Option<String>,
    pub stderr: BString,
    pub notes: Vec<Line>,
    /// For a script. Its `index` is not filled in.
    pub finished: Option<Box<Finished>>,
    /// `may_rerun` was said.
    pub deferred: bool,
}

/// What a build has done about one job.
#[derive(Default)]
pub struct Attempts {
    pub runs: u32,
    /// How many times a batch system lost it.
    pub losses: u32,
    /// How many times a node had an old version of a file, and those files.
    pub stale_runs: u32,
    pub stale_inputs: Vec<Subject>,
    /// The reason for the last runs, and how many they were.
    pub streak: (Staleness, u32),
    /// This target is needed on disk.
    pub restore: Option<FileId>,
    /// It is in a cycle, so it does not wait for its doubtful dependencies.
    pub skip_doubtful: bool,
    pub lookup: Lookup,
    pub unreported: Option<Box<Unreported>>,
}

impl Attempts {
    pub fn count_reason(&mut self, reason: Staleness) {
        self.streak = (reason, if self.streak.0 == reason { self.streak.1 + 1 } else { 1 });
    }
}

pub struct Build {
    pub client: Client,
    pub options: BuildOptions,
    /// The client's.
    pub environment: Rc<Environment>,
    pub umask: u32,
    pub allowance: Rc<Allowance>,
    pub programs: Programs,
    /// Those that the client has had.
    pub notices: FxHashSet<String>,
    pub asked_at: Moment,
    pub began: Instant,
    pub started_at: Tick,
    pub targets: Vec<FileId>,
    pub asked: IdSet<FileId>,
    pub root_faults: Vec<Option<FileFault>>,
    /// The files that `lshow --why` asks about, if this is its dry run.
    pub questioned: Vec<FileId>,
    /// An explicit graph, in place of the rules.
    pub explicit: Option<Rc<ExplicitGraph>>,
    pub passes: Passes,
    pub scripts: Scripts,
    pub dry_run: DryRun,

    pub visits: FxHashMap<Node, Visit>,
    pub ready: VecDeque<Node>,
    pub rounds: Round,
    pub concluded: IdSet<JobId>,
    pub failed: FxHashMap<JobId, Failed>,
    /// The jobs that are themselves the cause of an error, in order.
    pub culprits: Vec<JobId>,
    /// Makers that hold for this build only.
    pub makers: FxHashMap<FileId, Maker>,
    pub attempts: FxHashMap<JobId, Attempts>,
    /// By file: when a source was first used, or zero.
    first_use: Vec<Tick>,
    /// Each build compares a segment once for itself, as it must note the first use of each source.
    pub viewpoint: Viewpoint,
    /// Files that an event line has spoken of, for what is said once.
    pub reported: FxHashSet<FileId>,
    pub frozen_jobs: IdSet<JobId>,
    /// Rules whose jobs have led past `max_dep_depth`.
    pub endless_rules: FxHashSet<usize>,
    /// Those that the user has had a warning about.
    pub troubled_caches: FxHashSet<String>,

    /// Jobs that join the queue when the walk pauses, and their priority can be told.
    pub fresh: Vec<(JobId, Demand)>,
    pub queue: Queue,
    pub running: u32,
    /// Its first jobs wait for the file clock to pass `asked_at`.
    pub is_early: bool,
    /// A job has run since the asked targets were last checked.
    pub is_disturbed: bool,
    pub is_interrupted: bool,
    /// It was the server that interrupted it.
    pub is_aborted: bool,
    pub next_progress: Option<Instant>,
    pub summary: Summary,
    /// Only if the client asked for a timeline.
    pub run_log: Option<Box<RunLog>>,
}

impl Build {
    pub fn new(
        client: Client,
        options: BuildOptions,
        mut targets: Vec<FileId>,
        file_count: usize,
        now: Tick,
    ) -> Self {
        let mut asked = IdSet::default();
        targets.retain(|&file| asked.insert(file));
        let began = Instant::now();
        let mut build = Self {
            client,
            environment: Rc::default(),
            umask: 0,
            allowance: Rc::default(),
            programs: Programs::default(),
            notices: FxHashSet::default(),
            asked_at: Moment::now(),
            started_at: now,
            began,
            root_faults: vec![None; targets.len()],
            targets,
            asked,
            explicit: None,
            questioned: Vec::new(),
            passes: Passes::default(),
            scripts: Scripts::default(),
            dry_run: DryRun::default(),
            visits: FxHashMap::default(),
            ready: VecDeque::new(),
            rounds: 0,
            concluded: IdSet::default(),
            failed: FxHashMap::default(),
            culprits: Vec::new(),
            makers: FxHashMap::default(),
            attempts: FxHashMap::default(),
            first_use: vec![0; file_count],
            viewpoint: Viewpoint::unique(),
            reported: FxHashSet::default(),
            frozen_jobs: IdSet::default(),
            endless_rules: FxHashSet::default(),
            troubled_caches: FxHashSet::default(),
            fresh: Vec::new(),
            queue: Queue::default(),
            running: 0,
            is_early: false,
            is_disturbed: false,
            is_interrupted: false,
            is_aborted: false,
            next_progress: options.progress_period.map(|period| began + period),
            run_log: options.timeline.then(Box::default),
            options,
            summary: Summary::default(),
        };
        build.wake_roots();
        build
    }

    /// The files that the records say it will need, which are best looked at on all cores.
    pub fn likely_files(&self, graph: &Graph) -> Vec<FileId> {
        let (mut files, mut leaves) = (self.targets.clone(), Vec::new());
        let (mut seen_files, mut seen_jobs) = (IdSet::default(), IdSet::default());
        let mut seen_segments = IdSet::default();
        // With no job to judge, a pass over them all would be most of the request.
        let explicit = self.explicit.iter().filter(|explicit| !explicit.is_clean(graph, &self.passes.goals));
        let definitions = explicit.flat_map(|explicit| &explicit.definitions);
        for definition in definitions.filter(|it| !graph.jobs[it.job].is_clean()) {
            let recorded = graph.jobs[definition.job]
                .record
                .deps
                .iter_where(|it| seen_segments.insert(it.id))
                .map(|dep| dep.file);
            leaves.extend(
                recorded
                    .chain(definition.targets.iter().copied())
                    .chain(definition.plan.dep_files())
                    .filter(|&file| seen_files.insert(file)),
            );
        }
        while let Some(file) = files.pop() {
            match graph.files[file].record.made {
                Some((job, _)) if graph.jobs[job].is_clean() || !seen_jobs.insert(job) => {}
                Some((job, _)) => files.extend(
                    graph.jobs[job]
                        .record
                        .deps
                        .iter_where(|it| seen_segments.insert(it.id))
                        .map(|dep| dep.file)
                        .filter(|&dep| seen_files.insert(dep)),
                ),
                None => leaves.push(file),
            }
        }
        leaves
    }

    pub fn attach(&mut self, run: &mut Run) {
        if !run.builds.contains(&self.client.id) {
            run.builds.push(self.client.id);
            self.running += 1;
        }
    }

    pub fn wake_if_blocked(&mut self, job: JobId) {
        if self.phase(Node::Job(job)) == Some(Phase::Blocked) {
            self.wake(Node::Job(job));
        }
    }

    /// A build that stopped at a clean job has used all the sources below it.
    pub fn hear_changes(&mut self, graph: &Graph, changes: &[Dirty]) {
        let mut seen = IdSet::default();
        for &Dirty { file, tick, .. } in changes.iter().filter(|it| graph.files[it.file].is_protected()) {
            if *self.first_use(file) == 0 && graph.is_read_by(file, &self.concluded, &mut seen) {
                self.use_source(file, tick);
            }
        }
    }

    pub fn wake_roots(&mut self) {
        (0..self.targets.len() as u32).for_each(|index| self.wake(Node::Root(index)));
    }

    pub fn wake(&mut self, node: Node) {
        let visit = self.visits.entry(node).or_default();
        if std::mem::replace(&mut visit.phase, Phase::Woken) != Phase::Woken {
            self.ready.push_back(node);
        }
    }

    pub fn phase(&self, node: Node) -> Option<Phase> {
        self.visits.get(&node).map(|visit| visit.phase)
    }

    pub fn is_waiting(&self, waiter: Node, round: Round) -> bool {
        self.visits.get(&waiter).is_some_and(|visit| visit.round == round && visit.phase == Phase::Waiting)
    }

    /// Wakes those that waited for nothing else.
    pub fn conclude(&mut self, node: Node) {
        for (waiter, round) in self.visits.remove(&node).map(|visit| visit.waiters).unwrap_or_default() {
            if let Some(visit) = self.visits.get_mut(&waiter)
                && visit.round == round
                && visit.phase == Phase::Waiting
            {
                visit.pending -= 1;
                if visit.pending == 0 {
                    self.wake(waiter);
                }
            }
        }
    }

    pub fn fail(&mut self, job: JobId, fault: JobFault, is_fresh: bool) {
        self.note_script_failure(job, &fault);
        if !matches!(fault, JobFault::Dep(_, FileFault::Job(_))) {
            self.culprits.push(job);
        }
        self.concluded.remove(job);
        self.failed.insert(job, Failed { fault, is_fresh });
    }

    /// Something that it had found up to date has changed under it.
    pub fn doubt_conclusions(&mut self) {
        self.concluded.clear();
        self.makers.clear();
        self.is_disturbed = true;
    }

    pub fn first_use(&mut self, file: FileId) -> &mut Tick {
        if file.index() >= self.first_use.len() {
            self.first_use.resize(file.index() + 1, 0);
        }
        &mut self.first_use[file.index()]
    }

    /// Returns when it was first used.
    pub fn use_source(&mut self, file: FileId, now: Tick) -> Tick {
        let first = self.first_use(file);
        let known = *first;
        *first = if known == 0 { now } else { now.min(known) };
        // It may have changed since then, which makes a fault of what matched.
        if now < known {
            self.viewpoint = Viewpoint::unique();
        }
        *self.first_use(file)
    }

    pub fn say(&mut self, keyword: Keyword, job: JobName, notes: Vec<Line>) {
        self.run_log.iter_mut().for_each(|run_log| run_log.note_outcome(&job, keyword));
        let event = Event { keyword, job, duration: None, host: None, notes, stderr: BString::default() };
        self.client.send(&Reply::Event(event));
    }

    pub fn count(&mut self, keyword: Keyword) {
        let counts = &mut self.summary.counts;
        match counts.binary_search_by_key(&keyword, |(keyword, _)| *keyword) {
            Ok(index) => counts[index].1 += 1,
            Err(index) => counts.insert(index, (keyword, 1)),
        }
    }

    /// Says how a run ended, once that is known.
    pub fn report(&mut self, keyword: Keyword, job: JobName, run: Unreported) {
        self.count(keyword);
        self.run_log.iter_mut().for_each(|run_log| run_log.note_outcome(&job, keyword));
        match keyword {
            Keyword::Killed | Keyword::HitDone | Keyword::HitSteady => {}
            Keyword::Rerun => self.summary.rerun_time += run.duration,
            _ => self.summary.useful_time += run.duration,
        }
        if self.options.scripts.is_terse {
            return;
        }
        let is_moot = matches!(keyword, Keyword::Rerun | Keyword::Killed | Keyword::DepErr);
        let stderr = if is_moot { BString::default() } else { run.stderr };
        let event =
            Event { keyword, job, duration: Some(run.duration), host: run.host, notes: run.notes, stderr };
        self.client.send(&Reply::Event(event));
    }
}
