//! Notes when each run of a build began and ended, for a client that asks, and finds the critical path.

use std::time::{Instant, SystemTime};

use lmake_proto::event::{JobName, Keyword, Place, TimedRun, Timeline};
use lmake_proto::request::Reply;
use rustc_hash::FxHashMap;

use super::build::Build;
use super::flow::Turn;
use super::{ClientId, Engine, with_stack};
use crate::graph::JobId;

/// A frame has a limit, and a build may have a million runs.
const RUNS_IN_A_REPLY: usize = 10_000;

/// A place in `RunLog::runs`. A run with a higher one ended later.
type RunIndex = usize;

#[derive(Default)]
pub struct RunLog {
    runs: Vec<(JobId, TimedRun)>,
    /// Runs whose verdict is not out yet.
    undecided: FxHashMap<JobName, RunIndex>,
}

impl RunLog {
    fn add(&mut self, job: JobId, run: TimedRun) {
        if let Some(earlier) = self.undecided.insert(run.job.clone(), self.runs.len()) {
            self.runs[earlier].1.outcome = Keyword::Rerun;
        }
        self.runs.push((job, run));
    }

    pub fn note_outcome(&mut self, job: &JobName, keyword: Keyword) {
        if let Some(index) = self.undecided.remove(job) {
            self.runs[index].1.outcome = keyword;
        }
    }
}

/// Goes back from the run that ended last, each time to the run that it had to wait for the longest.
struct PathFinder<'a> {
    engine: &'a Engine,
    build: &'a Build,
    runs: &'a [(JobId, TimedRun)],
    runs_of: FxHashMap<JobId, Vec<RunIndex>>,
    last_runs: FxHashMap<JobId, Option<RunIndex>>,
}

impl PathFinder<'_> {
    /// The jobs that `job` needs. One that was killed has no record of them, so the declared ones count too.
    fn makers(&self, job: JobId) -> Vec<JobId> {
        let graph = &self.engine.graph;
        let node = &graph.jobs[job];
        let planned = node.plan.iter().flat_map(|plan| &plan.deps).map(|dep| dep.file);
        let files = node.record.deps.iter().map(|dep| dep.file).chain(planned);
        let mut makers: Vec<_> = files.filter_map(|file| Some(graph.files[file].record.made?.0)).collect();
        makers.extend(self.build.flow.iter().flat_map(|flow| flow.prerequisites(job)));
        makers
    }

    /// Of `job` and all below it. Jobs that did not have to run still pass on the wait.
    fn last_run(&mut self, job: JobId) -> Option<RunIndex> {
        if let Some(&known) = self.last_runs.get(&job) {
            return known;
        }
        // This much stands in for it if the jobs form a cycle.
        let own = self.runs_of.get(&job).and_then(|runs| runs.last().copied());
        self.last_runs.insert(job, own);
        let below = with_stack(|| self.makers(job).into_iter().filter_map(|job| self.last_run(job)).max());
        self.last_runs.insert(job, own.max(below));
        own.max(below)
    }

    fn awaited_by(&mut self, index: RunIndex) -> Option<RunIndex> {
        let (job, run) = &self.runs[index];
        let makers = self.makers(*job);
        let mut candidates: Vec<_> = makers.iter().filter_map(|&maker| self.last_run(maker)).collect();
        candidates.extend(makers.iter().chain([job]).filter_map(|job| self.runs_of.get(job)).flatten());
        candidates.into_iter().filter(|&other| other < index && self.runs[other].1.end <= run.start).max()
    }
}

impl Engine {
    fn time(&mut self, client: ClientId, job: JobId, began: Instant, place: Place, host: Option<String>) {
        let Some(build) = self.builds.get(&client).filter(|build| build.run_log.is_some()) else { return };
        let run = TimedRun {
            job: self.job_name(job),
            // Another build may have started it before this one came.
            start: began.saturating_duration_since(build.began),
            end: build.began.elapsed(),
            place,
            host,
            outcome: Keyword::MayRerun,
            reason: self.describe_staleness(self.graph.jobs[job].record.run.reason),
            is_critical: false,
        };
        if let Some(run_log) = self.builds.get_mut(&client).and_then(|build| build.run_log.as_mut()) {
            run_log.add(job, run);
        }
    }

    fn time_run_for(&mut self, client: ClientId, job: JobId) {
        let Some(run) = self.runs.get(&job).filter(|run| run.builds.contains(&client)) else { return };
        let place = match (&run.remote, run.slot) {
            (Some(_), _) => Place::Remote,
            (None, Some(_)) => Place::Local,
            (None, None) => Place::Cache,
        };
        self.time(client, job, run.began, place, run.host());
    }

    /// Call it as the run ends, while it still has its slot.
    pub fn time_run(&mut self, job: JobId) {
        let recording = self.builds.iter().filter(|(_, build)| build.run_log.is_some());
        for client in recording.map(|(&client, _)| client).collect::<Vec<_>>() {
            self.time_run_for(client, job);
        }
    }

    pub fn time_turn(&mut self, job: JobId, turn: &Turn) {
        self.time(turn.client, job, turn.began, Place::Local, None);
    }

    /// An interrupted build will not see the end of the runs that go on for others.
    pub fn time_shared_runs(&mut self, client: ClientId) {
        let shared = self.runs.iter().filter(|(_, run)| run.builds.len() > 1 && run.slot.is_some());
        for job in shared.map(|(&job, _)| job).collect::<Vec<_>>() {
            self.time_run_for(client, job);
        }
    }

    pub fn send_timeline(&self, build: &mut Build) {
        let Some(RunLog { mut runs, .. }) = build.run_log.take().map(|run_log| *run_log) else { return };
        let mut runs_of = FxHashMap::<_, Vec<_>>::default();
        runs.iter().enumerate().for_each(|(index, (job, _))| runs_of.entry(*job).or_default().push(index));
        let mut finder =
            PathFinder { engine: self, build, runs: &runs, runs_of, last_runs: FxHashMap::default() };
        let path: Vec<_> =
            std::iter::successors(runs.len().checked_sub(1), |&index| finder.awaited_by(index)).collect();
        path.into_iter().for_each(|index| runs[index].1.is_critical = true);
        let began = SystemTime::now() - build.began.elapsed();
        let mut runs = runs.into_iter().map(|(_, run)| run).peekable();
        while runs.peek().is_some() {
            let runs = runs.by_ref().take(RUNS_IN_A_REPLY).collect();
            build.client.send(&Reply::Timeline(Timeline { began, runs }));
        }
    }
}
