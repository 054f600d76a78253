//! Takes a flow from its forecast to its end, on the walk and the queue that rules use.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::flow::{JobFlags, Rank, Verdict};
use lmake_proto::path;
use lmake_proto::request::Reply;
use rustc_hash::{FxHashMap, FxHashSet};

use super::FlowGraph;
use super::inputs::Awaited;
use super::judge::Judge;
use super::order::Order;
use super::record::DIRECTORY;
use super::search::SearchPath;
use crate::engine::build::{FileFault, JobFault, Node, Phase};
use crate::engine::walk::{Pending, Step, Walk};
use crate::graph::{FileId, Graph, JobId, Staleness};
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
pub struct Course {
    pub(super) order: Order,
    /// By rank, then one for the goals.
    standings: Vec<Standing>,
    /// Zero until the forecast is out. Later passes only mend what was read before it was made.
    pass: u32,
    /// The failure after which no job starts.
    halted_by: Option<JobId>,
    directories: FxHashMap<FileId, Checksum>,
    search_path: SearchPath,
}

impl Course {
    pub(super) fn note_run(&mut self, flow: &FlowGraph, rank: Rank, has_failed: bool) {
        self.standings[rank as usize].ran_in = self.pass;
        self.directories.clear();
        self.search_path.forget();
        // A job that only an old trace asked for may no longer matter.
        if has_failed && !flow.policy.keeps_going && self.order.is_required(rank) {
            self.halted_by.get_or_insert(flow[rank].job);
        }
    }
}

impl Walk<'_> {
    fn ask_judge<T>(
        &mut self,
        flow: &FlowGraph,
        ask: impl FnOnce(&mut Judge) -> Awaited<T>,
    ) -> Result<T, Pending> {
        let Course { order, directories, search_path, .. } = &mut self.build.course;
        ask(&mut Judge { engine: self.engine, flow, order, directories, search_path })
            .map_err(|file| self.wait_for(Node::Hash(file)))
    }

    fn verdict(&self, flow: &FlowGraph, rank: Rank, staleness: Staleness) -> Verdict {
        let name = |file| self.engine.graph.files.name(file).into();
        match staleness {
            Staleness::Forced => Verdict::Always,
            Staleness::CommandChanged => Verdict::CommandChanged,
            Staleness::TargetMissing(file) if flow[rank].covers(&self.engine.graph, file) => {
                Verdict::TargetMissing(name(file))
            }
            Staleness::DepChanged(file) if flow[rank].inputs.iter().any(|&(input, _)| input == file) => {
                Verdict::InputChanged(name(file))
            }
            other => other.file().map_or(Verdict::NotOnRecord, |file| Verdict::TracedChanged(name(file))),
        }
    }

    pub(super) fn prerequisites<'a>(
        &'a self,
        flow: &'a FlowGraph,
        of: Option<Rank>,
    ) -> impl Iterator<Item = Rank> + 'a {
        (0..).map_while(move |place| self.build.course.order.prerequisite(flow, of, place))
    }

    /// Whether there is anything to run.
    fn forecast(&mut self, flow: &FlowGraph) -> Result<bool, Pending> {
        self.build.course.search_path =
            SearchPath::new(&self.engine.installation.root, &self.build.environment);
        self.build.course.order = Order::new(flow, &self.engine.graph);
        let lacking =
            flow.policy.may_grow.then(|| flow.lacking(&self.engine.graph, &self.build.course.order));
        if let Some(files) = lacking.filter(|files| !files.is_empty()) {
            let mut names: Vec<_> =
                files.iter().map(|&file| self.engine.graph.files.name(file).into()).collect();
            names.sort_unstable();
            self.build.client.send(&Reply::Lacking(names));
            return Ok(false);
        }
        let sequence = self.build.course.order.sequence.clone();
        let reasons: Vec<_> =
            sequence.iter().map(|&rank| self.ask_judge(flow, |judge| judge.staleness(rank))).collect();
        let reasons: Vec<_> = reasons.into_iter().collect::<Result<_, _>>()?;
        let mut verdicts = vec![Verdict::UpToDate; flow.definitions.len()];
        for (&rank, &reason) in sequence.iter().zip(&reasons) {
            let is_stale = |need: Rank| {
                verdicts[need as usize] != Verdict::UpToDate
                    && !flow[need].flags.contains(JobFlags::ORDER_ONLY)
            };
            verdicts[rank as usize] = match reason {
                Some(reason) => self.verdict(flow, rank, reason),
                None if self.prerequisites(flow, Some(rank)).any(is_stale) => Verdict::Upstream,
                None => Verdict::UpToDate,
            };
        }
        let mut standings = vec![Standing::default(); flow.definitions.len() + 1];
        for &rank in sequence.iter().rev() {
            let (verdict, standing) = (&mut verdicts[rank as usize], &mut standings[rank as usize]);
            if standing.is_due && matches!(verdict, Verdict::UpToDate | Verdict::Upstream) {
                *verdict = Verdict::Linked;
            }
            standing.looks_stale = *verdict != Verdict::UpToDate;
            standing.is_due |= standing.looks_stale && flow.policy.compares_dates;
            if standing.looks_stale {
                let linked =
                    flow[rank].needs.iter().filter(|&&need| flow[need].flags.contains(JobFlags::LINKED));
                linked.for_each(|&need| standings[need as usize].is_due = true);
                if flow.policy.guards_writes {
                    let suppliers = flow.suppliers(&self.engine.graph, rank);
                    suppliers.into_iter().for_each(|supplier| standings[supplier as usize].is_due = true);
                }
            }
        }
        let has_work =
            sequence.iter().any(|&rank| standings[rank as usize].looks_stale && flow[rank].command.is_some());
        self.build.course.standings = standings;
        if self.build.options.dry_run {
            for (&rank, reason) in sequence.iter().zip(reasons) {
                self.tell_forecast(flow, rank, reason, &verdicts);
            }
        }
        let take = |rank: Rank| (rank, std::mem::replace(&mut verdicts[rank as usize], Verdict::UpToDate));
        self.build.client.send(&Reply::Forecast(sequence.into_iter().map(take).collect()));
        Ok(has_work && !flow.is_forecast)
    }

    /// Returns a job among them that failed. One at a time, a job is not even judged before its turn, as
    /// those before it may change any file.
    fn await_prerequisites(&mut self, flow: &FlowGraph, of: Option<Rank>) -> Result<Option<JobId>, Pending> {
        let index = of.map_or(flow.definitions.len(), |rank| rank as usize);
        let (mut place, mut outcome) = (self.build.course.standings[index].place, Ok(()));
        while let Some(need) = self.build.course.order.prerequisite(flow, of, place) {
            place += 1;
            match self.job(flow[need].job) {
                Err(pending) if self.build.options.max_jobs == Some(1) => return Err(pending),
                Err(pending) => outcome = Err(pending),
                Ok(_) if outcome.is_ok() => self.build.course.standings[index].place = place,
                Ok(_) => {}
            }
        }
        outcome?;
        let counts = |&need: &Rank| {
            self.build.failed.contains_key(&flow[need].job)
                && (self.build.course.order.is_required(need)
                    || of.is_some_and(|rank| flow[rank].needs.contains(&need)))
        };
        Ok(self.prerequisites(flow, of).find(counts).map(|need| flow[need].job))
    }

    /// Starts one more pass if a job read a file, without declaring it, before this build made it.
    fn start_mending(&mut self, flow: &FlowGraph) -> Result<bool, Pending> {
        let course = &mut self.build.course;
        let ran = flow.definitions.iter().zip(&course.standings).filter(|(_, it)| it.ran_in == course.pass);
        // The record also has the files that nothing declares.
        let made = ran.flat_map(|(definition, _)| &self.engine.graph.jobs[definition.job].record.targets);
        let fresh: FxHashSet<_> = made.filter(|it| it.flags != DIRECTORY).map(|it| it.file).collect();
        // A directory stands for what its job removed from it too.
        let is_fresh = |graph: &Graph, file: FileId| {
            let upwards = path::ancestors(graph.files.name(file));
            upwards.filter_map(|name| graph.files.find(name)).any(|file| fresh.contains(&file))
        };
        if fresh.is_empty() || course.pass == MAX_PASSES {
            return Ok(false);
        }
        course.order = Order::new(flow, &self.engine.graph);
        let mut early = Vec::new();
        for rank in self.build.course.order.sequence.clone() {
            let is_undeclared = |file| flow[rank].inputs.iter().all(|&(input, _)| input != file);
            let is_early = !flow[rank].targets.is_empty()
                && flow[rank].command.is_some()
                && self.build.concluded.contains(flow[rank].job)
                && self.ask_judge(flow, |judge| {
                    let changed = judge.changed_trace(rank, |graph, dep| {
                        let is_new_directory = dep
                            .marks
                            .contains(crate::graph::DepMarks::SEARCHED | crate::graph::DepMarks::PROBED);
                        is_new_directory || (is_fresh(graph, dep.file) && is_undeclared(dep.file))
                    })?;
                    // What a later job has cleaned away stays away.
                    Ok(changed.is_some() && judge.missing_target(rank)?.is_none())
                })?;
            early.extend(is_early.then_some(rank));
        }
        let course = &mut self.build.course;
        course
            .standings
            .iter_mut()
            .for_each(|standing| *standing = Standing { ran_in: standing.ran_in, ..Standing::default() });
        early.iter().for_each(|&rank| course.standings[rank as usize].is_due = true);
        course.pass += 1;
        self.build.concluded.clear();
        Ok(!early.is_empty())
    }

    pub(in crate::engine) fn examine_flow(&mut self) -> Result<Step, Pending> {
        let Some(flow) = self.build.flow.clone() else { return Ok(Step::Concluded) };
        if self.build.course.pass == 0 {
            if !self.forecast(&flow)? {
                return Ok(Step::Concluded);
            }
            self.build.course.pass = 1;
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

    fn reason_to_run(&mut self, flow: &FlowGraph, rank: Rank) -> Result<Option<Staleness>, Pending> {
        let course = &self.build.course;
        let is_due = course.standings[rank as usize].is_due;
        let reason = if course.pass == 1 {
            self.ask_judge(flow, |judge| judge.staleness(rank))?
        } else if is_due
            || self
                .prerequisites(flow, Some(rank))
                .any(|need| course.standings[need as usize].ran_in == course.pass)
        {
            let changed = |judge: &mut Judge| {
                Ok(judge.changed_input(rank)?.or(judge.changed_trace(rank, |_, _| true)?))
            };
            self.ask_judge(flow, changed)?.map(Staleness::DepChanged)
        } else {
            None
        };
        Ok(reason.or(is_due.then_some(Staleness::Forced)))
    }

    pub(in crate::engine) fn examine_flow_job(
        &mut self,
        flow: &FlowGraph,
        job: JobId,
    ) -> Result<Step, Pending> {
        let rank = flow.ranks[&job];
        if let Some(failed) = self.await_prerequisites(flow, Some(rank))?.or(self.build.course.halted_by) {
            return Ok(self.give_way(job, failed));
        }
        if flow[rank].command.is_some() {
            if let Some(step) = self.wait_for_other_build(job) {
                return Ok(step);
            }
            if let Some(reason) = self.reason_to_run(flow, rank)? {
                self.build.fresh.push((job, Demand::default()));
                return Ok(Step::Parked(Phase::Queued { reason, job_tokens: 1.0 }));
            }
            if self.build.course.standings[rank as usize].looks_stale {
                self.build.client.send(&Reply::Skipped(rank));
            }
        }
        self.build.concluded.insert(job);
        Ok(Step::Concluded)
    }

    pub(in crate::engine) fn launch_flow_job(
        &mut self,
        flow: &FlowGraph,
        job: JobId,
        reason: Staleness,
    ) -> Result<Step, Pending> {
        if let Some(failed) = self.build.course.halted_by {
            return Ok(self.give_way(job, failed));
        }
        if let Some(step) = self.wait_for_other_build(job) {
            return Ok(step);
        }
        let rank = flow.ranks[&job];
        // Another build may have run it while it stood in the queue.
        if self.engine.graph.jobs[job].ended_at > self.build.started_at
            && self.reason_to_run(flow, rank)?.is_none()
        {
            return self.examine_flow_job(flow, job);
        }
        let contents = self.ask_judge(flow, |judge| {
            flow[rank].inputs.iter().map(|&(file, _)| judge.input_content(file)).collect()
        })?;
        if self.build.course.standings[rank as usize].ran_in > 0 {
            self.build.count(Keyword::Rerun);
        }
        self.engine.give_turn(self.build, rank, job, reason, contents);
        Ok(Step::Parked(Phase::Running))
    }
}
