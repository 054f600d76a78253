//! Notes when each run of a build began and ended, for a client that asks, and finds the critical path.

use std::time::SystemTime;

use lmake_proto::event::{JobName, Keyword, Place, TimedRun, Timeline};
use lmake_proto::request::Reply;
use rustc_hash::FxHashMap;

use super::Build;
use super::walk::Walk;
use crate::exec::Run;
use crate::graph::{Graph, JobId};
use crate::plan::Plan;
use crate::stack::with_stack;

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
    walk: &'a Walk<'a>,
    runs: &'a [(JobId, TimedRun)],
    runs_of: FxHashMap<JobId, Vec<RunIndex>>,
    last_runs: FxHashMap<JobId, Option<RunIndex>>,
}

impl PathFinder<'_> {
    /// The jobs that `job` needs. One that was killed has no record of them, so the declared ones count too.
    fn makers(&self, job: JobId) -> Vec<JobId> {
        let (graph, explicit) = (&*self.walk.graph, self.walk.build.explicit.as_deref());
        let planned = self.walk.planned(job).into_iter().flat_map(Plan::dep_files);
        let files = graph.jobs[job].record.deps.iter().map(|dep| dep.file).chain(planned);
        let needs = explicit.into_iter().flat_map(|all| {
            all.definition(job).into_iter().flat_map(|it| &it.needs).map(|&need| all[need].job)
        });
        files.filter_map(|file| Some(graph.files[file].record.made?.0)).chain(needs).collect()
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

impl Build {
    /// Call it as the run ends for this build, while it still has its slot.
    pub fn time_run(&mut self, graph: &Graph, job: JobId, run: &Run) {
        let Some(run_log) = &mut self.run_log else { return };
        let place = match &run.remote {
            Some(_) => Place::Remote,
            None if run.slot.is_some() || run.in_client.is_some() => Place::Local,
            None => Place::Cache,
        };
        let timed = TimedRun {
            job: run.name.clone(),
            // Another build may have started it before this one came.
            start: run.began.saturating_duration_since(self.began),
            end: self.began.elapsed(),
            place,
            host: run.host(),
            outcome: Keyword::MayRerun,
            reason: graph.describe_staleness(graph.jobs[job].record.run.reason),
            is_critical: false,
        };
        run_log.add(job, timed);
    }
}

impl Walk<'_> {
    pub fn send_timeline(&mut self) {
        let Some(RunLog { mut runs, .. }) = self.build.run_log.take().map(|run_log| *run_log) else { return };
        let mut runs_of = FxHashMap::<_, Vec<_>>::default();
        runs.iter().enumerate().for_each(|(index, (job, _))| runs_of.entry(*job).or_default().push(index));
        let mut finder = PathFinder { walk: self, runs: &runs, runs_of, last_runs: FxHashMap::default() };
        let path: Vec<_> =
            std::iter::successors(runs.len().checked_sub(1), |&index| finder.awaited_by(index)).collect();
        path.into_iter().for_each(|index| runs[index].1.is_critical = true);
        let began = SystemTime::now() - self.build.began.elapsed();
        let mut runs = runs.into_iter().map(|(_, run)| run).peekable();
        while runs.peek().is_some() {
            let runs = runs.by_ref().take(RUNS_IN_A_REPLY).collect();
            self.build.client.send(&Reply::Timeline(Timeline { began, runs }));
        }
    }
}
