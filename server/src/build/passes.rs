//! Takes a flow from its forecast to its end, on the walk and the queue that rules use.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::flow::{JobFlags, JobIndex, Verdict};
use lmake_proto::request::Reply;
use rustc_hash::FxHashMap;

use super::ExplicitGraph;
use super::inputs::Awaited;
use super::judge::Judge;
use super::order::Order;
use super::search::SearchPath;
use crate::engine::build::{FileFault, JobFault, Node, Phase};
use crate::engine::walk::{Pending, Step, Walk};
use crate::graph::{FileId, JobId, Staleness};
use crate::scheduler::Demand;

/// Each pass may find one more file that was read too early, but not for ever.
const MAX_PASSES: u32 = 5;

#[derive(Clone, Default)]
struct Standing {
    looks_stale: bool,
    /// It runs whatever its record says.
    is_due: bool,
    /// The last pass in which it ran.
    ran_in: u32,
    /// How many of its prerequisites are known to be concluded.
    place: usize,
}

/// How far a flow has come.
#[derive(Default)]
pub struct Passes {
    pub order: Order,
    /// By rank, then one for the goals.
    standings: Vec<Standing>,
    /// Zero until the forecast is out. Later passes only mend what was read before it was made.
    pass: u32,
    /// The failure after which no job starts.
    halted_by: Option<JobId>,
    directories: FxHashMap<FileId, Checksum>,
    search_path: SearchPath,
}

impl Passes {
    pub fn note_run(&mut self, flow: &ExplicitGraph, index: JobIndex, has_failed: bool) {
        self.standings[index as usize].ran_in = self.pass;
        self.directories.clear();
        self.search_path.forget();
        // A job that only an old trace asked for may no longer matter.
        if has_failed && !flow.policy.keeps_going && self.order.is_required(index) {
            self.halted_by.get_or_insert(flow[index].job);
        }
    }
}

impl Walk<'_> {
    fn ask_judge<T>(
        &mut self,
        flow: &ExplicitGraph,
        ask: impl FnOnce(&mut Judge) -> Awaited<T>,
    ) -> Result<T, Pending> {
        let Passes { order, directories, search_path, .. } = &mut self.build.passes;
        ask(&mut Judge { engine: self.engine, flow, order, directories, search_path })
            .map_err(|file| self.wait_for(Node::Hash(file)))
    }

    fn verdict(&self, flow: &ExplicitGraph, index: JobIndex, staleness: Staleness) -> Verdict {
        let name = |file| self.engine.graph.files.name(file).into();
        match staleness {
            Staleness::Forced => Verdict::Always,
            Staleness::CommandChanged => Verdict::CommandChanged,
            Staleness::TargetMissing(file) if flow[index].targets.contains(&file) => {
                Verdict::TargetMissing(name(file))
            }
            Staleness::DepChanged(file) if flow[index].inputs.iter().any(|&(input, _)| input == file) => {
                Verdict::InputChanged(name(file))
            }
            other => other.file().map_or(Verdict::NotOnRecord, |file| Verdict::TracedChanged(name(file))),
        }
    }

    pub fn prerequisites<'a>(
        &'a self,
        flow: &'a ExplicitGraph,
        of: Option<JobIndex>,
    ) -> impl Iterator<Item = JobIndex> + 'a {
        (0..).map_while(move |place| self.build.passes.order.prerequisite(flow, of, place))
    }

    /// Whether there is anything to run.
    fn forecast(&mut self, flow: &ExplicitGraph) -> Result<bool, Pending> {
        self.build.passes.search_path =
            SearchPath::new(&self.engine.installation.root, &self.build.environment);
        self.build.passes.order = Order::new(flow, &self.engine.graph);
        let lacking =
            flow.policy.may_grow.then(|| flow.lacking(&self.engine.graph, &self.build.passes.order));
        if let Some(files) = lacking.filter(|files| !files.is_empty()) {
            let mut names: Vec<_> =
                files.iter().map(|&file| self.engine.graph.files.name(file).into()).collect();
            names.sort_unstable();
            self.build.client.send(&Reply::Lacking(names));
            return Ok(false);
        }
        let sequence = self.build.passes.order.sequence.clone();
        let reasons: Vec<_> =
            sequence.iter().map(|&index| self.ask_judge(flow, |judge| judge.staleness(index))).collect();
        let reasons: Vec<_> = reasons.into_iter().collect::<Result<_, _>>()?;
        let mut verdicts = vec![Verdict::UpToDate; flow.definitions.len()];
        for (&index, &reason) in sequence.iter().zip(&reasons) {
            let is_stale = |need: JobIndex| {
                verdicts[need as usize] != Verdict::UpToDate
                    && !flow[need].flags.contains(JobFlags::ORDER_ONLY)
            };
            verdicts[index as usize] = match reason {
                Some(reason) => self.verdict(flow, index, reason),
                None if self.prerequisites(flow, Some(index)).any(is_stale) => Verdict::Upstream,
                None => Verdict::UpToDate,
            };
        }
        let mut standings = vec![Standing::default(); flow.definitions.len() + 1];
        for &index in sequence.iter().rev() {
            let (verdict, standing) = (&mut verdicts[index as usize], &mut standings[index as usize]);
            if standing.is_due && matches!(verdict, Verdict::UpToDate | Verdict::Upstream) {
                *verdict = Verdict::Linked;
            }
            standing.looks_stale = *verdict != Verdict::UpToDate;
            standing.is_due |= standing.looks_stale && flow.policy.compares_dates;
            if standing.looks_stale {
                let linked =
                    flow[index].needs.iter().filter(|&&need| flow[need].flags.contains(JobFlags::LINKED));
                linked.for_each(|&need| standings[need as usize].is_due = true);
                if flow.policy.guards_writes {
                    let suppliers = flow.suppliers(&self.engine.graph, index);
                    suppliers.into_iter().for_each(|supplier| standings[supplier as usize].is_due = true);
                }
            }
        }
        let has_work =
            sequence.iter().any(|&index| standings[index as usize].looks_stale && flow[index].command.is_some());
        self.build.passes.standings = standings;
        if self.build.options.dry_run {
            for (&index, reason) in sequence.iter().zip(reasons) {
                self.tell_forecast(flow, index, reason, &verdicts);
            }
        }
        let take = |index: JobIndex| (index, std::mem::replace(&mut verdicts[index as usize], Verdict::UpToDate));
        self.build.client.send(&Reply::Forecast(sequence.into_iter().map(take).collect()));
        Ok(has_work && !flow.is_forecast)
    }

    /// Returns a job among them that failed. One at a time, a job is not even judged before its turn, as
    /// those before it may change any file.
    fn await_prerequisites(&mut self, flow: &ExplicitGraph, of: Option<JobIndex>) -> Result<Option<JobId>, Pending> {
        let index = of.map_or(flow.definitions.len(), |index| index as usize);
        let (mut place, mut outcome) = (self.build.passes.standings[index].place, Ok(()));
        while let Some(need) = self.build.passes.order.prerequisite(flow, of, place) {
            place += 1;
            match self.job(flow[need].job) {
                Err(pending) if self.build.options.max_jobs == Some(1) => return Err(pending),
                Err(pending) => outcome = Err(pending),
                Ok(_) if outcome.is_ok() => self.build.passes.standings[index].place = place,
                Ok(_) => {}
            }
        }
        outcome?;
        let counts = |&need: &JobIndex| {
            self.build.failed.contains_key(&flow[need].job)
                && (self.build.passes.order.is_required(need)
                    || of.is_some_and(|index| flow[index].needs.contains(&need)))
        };
        Ok(self.prerequisites(flow, of).find(counts).map(|need| flow[need].job))
    }

    /// Starts one more pass if a job read a file, without declaring it, before this build made it.
    fn start_mending(&mut self, flow: &ExplicitGraph) -> Result<bool, Pending> {
        let passes = &mut self.build.passes;
        let is_fresh = |index: JobIndex| passes.standings[index as usize].ran_in == passes.pass;
        let fresh: FxHashMap<_, _> = flow.makers.iter().filter(|&(_, &index)| is_fresh(index)).collect();
        if fresh.is_empty() || passes.pass == MAX_PASSES {
            return Ok(false);
        }
        passes.order = Order::new(flow, &self.engine.graph);
        let mut early = Vec::new();
        for index in self.build.passes.order.sequence.clone() {
            let is_undeclared = |file| flow[index].inputs.iter().all(|&(input, _)| input != file);
            let is_early = !flow[index].targets.is_empty()
                && flow[index].command.is_some()
                && self.build.concluded.contains(flow[index].job)
                && self.ask_judge(flow, |judge| {
                    let changed = judge.changed_trace(index, |dep| {
                        let is_new_directory = dep
                            .marks
                            .contains(crate::graph::DepMarks::SEARCHED | crate::graph::DepMarks::PROBED);
                        is_new_directory || (fresh.contains_key(&dep.file) && is_undeclared(dep.file))
                    })?;
                    // What a later job has cleaned away stays away.
                    Ok(changed.is_some() && judge.missing_target(index)?.is_none())
                })?;
            early.extend(is_early.then_some(index));
        }
        let passes = &mut self.build.passes;
        passes
            .standings
            .iter_mut()
            .for_each(|standing| *standing = Standing { ran_in: standing.ran_in, ..Standing::default() });
        early.iter().for_each(|&index| passes.standings[index as usize].is_due = true);
        passes.pass += 1;
        self.build.concluded.clear();
        Ok(!early.is_empty())
    }

    pub fn examine_flow(&mut self) -> Result<Step, Pending> {
        let Some(flow) = self.build.flow.clone() else { return Ok(Step::Concluded) };
        if self.build.passes.pass == 0 {
            if !self.forecast(&flow)? {
                return Ok(Step::Concluded);
            }
            self.build.passes.pass = 1;
        }
        loop {
            if let Some(failed) = self.await_prerequisites(&flow, None)? {
                let goal = self.engine.label_file(failed);
                self.build.targets.push(goal);
                self.build.root_faults.push(Some(FileFault::Job(failed)));
                return Ok(Step::Concluded);
            }
            if !self.start_mending(&flow)? {
                return Ok(Step::Concluded);
            }
        }
    }

    fn give_way(&mut self, job: JobId, failed: JobId) -> Step {
        let file = self.engine.label_file(failed);
        self.build.fail(job, JobFault::Dep(file, FileFault::Job(failed)), true);
        Step::Concluded
    }

    fn wait_for_other_build(&mut self, job: JobId) -> Option<Step> {
        self.engine.turns.get_mut(&job)?.blocked.push(self.build.client.id);
        let name = self.engine.job_name(job).name;
        self.build
            .client
            .send(&Reply::Notice(Line::new("waiting for another build, which is making ").file(&name)));
        Some(Step::Parked(Phase::Blocked))
    }

    fn reason_to_run(&mut self, flow: &ExplicitGraph, index: JobIndex) -> Result<Option<Staleness>, Pending> {
        let passes = &self.build.passes;
        let is_due = passes.standings[index as usize].is_due;
        let reason = if passes.pass == 1 {
            self.ask_judge(flow, |judge| judge.staleness(index))?
        } else if is_due
            || self
                .prerequisites(flow, Some(index))
                .any(|need| passes.standings[need as usize].ran_in == passes.pass)
        {
            let changed =
                |judge: &mut Judge| Ok(judge.changed_input(index)?.or(judge.changed_trace(index, |_| true)?));
            self.ask_judge(flow, changed)?.map(Staleness::DepChanged)
        } else {
            None
        };
        Ok(reason.or(is_due.then_some(Staleness::Forced)))
    }

    pub fn examine_flow_job(
        &mut self,
        flow: &ExplicitGraph,
        job: JobId,
    ) -> Result<Step, Pending> {
        let index = flow.indexes[&job];
        if let Some(failed) = self.await_prerequisites(flow, Some(index))?.or(self.build.passes.halted_by) {
            return Ok(self.give_way(job, failed));
        }
        if flow[index].command.is_some() {
            if let Some(step) = self.wait_for_other_build(job) {
                return Ok(step);
            }
            if let Some(reason) = self.reason_to_run(flow, index)? {
                self.build.fresh.push((job, Demand::default()));
                return Ok(Step::Parked(Phase::Queued { reason, job_tokens: 1.0 }));
            }
            if self.build.passes.standings[index as usize].looks_stale {
                self.build.client.send(&Reply::Skipped(index));
            }
        }
        self.build.concluded.insert(job);
        Ok(Step::Concluded)
    }

    pub fn launch_flow_job(
        &mut self,
        flow: &ExplicitGraph,
        job: JobId,
        reason: Staleness,
    ) -> Result<Step, Pending> {
        if let Some(failed) = self.build.passes.halted_by {
            return Ok(self.give_way(job, failed));
        }
        if let Some(step) = self.wait_for_other_build(job) {
            return Ok(step);
        }
        let index = flow.indexes[&job];
        // Another build may have run it while it stood in the queue.
        if self.engine.graph.jobs[job].ended_at > self.build.started_at
            && self.reason_to_run(flow, index)?.is_none()
        {
            return self.examine_flow_job(flow, job);
        }
        let contents = self.ask_judge(flow, |judge| {
            flow[index].inputs.iter().map(|&(file, _)| judge.input_content(file)).collect()
        })?;
        if self.build.passes.standings[index as usize].ran_in > 0 {
            self.build.count(Keyword::Rerun);
        }
        self.engine.give_turn(self.build, index, job, reason, contents);
        Ok(Step::Parked(Phase::Running))
    }
}
