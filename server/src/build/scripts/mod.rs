//! The build of a graph whose commands the server holds.
//!
//! It goes in passes, like that of any explicit graph. A *survey* judges the needed jobs that are not clean, and the
//! walk then enters only those that are stale, or that wait for one that is.

mod dry_run;
mod early_reads;
mod launch;
mod listings;
mod survey;
mod tokens;
mod updates;

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::{JobFlags, JobIndex};
use lmake_proto::script::{ScriptOptions, Update};
use rustc_hash::{FxHashMap, FxHashSet};
use survey::Finding;
use tokens::Tokens;

use super::passes::MAX_PASSES;
use super::staleness::{Judgement, Pending};
use super::walk::{Step, Walk};
use super::{Build, JobFault, Node, Unreported};
use crate::graph::{Dep, DepMarks, FileId, Graph, JobId, Staleness, State, Tick};
use crate::planner::explicit::ExplicitGraph;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Unbegun,
    /// With the date that its target had.
    FirstGoal(JobIndex, Checksum),
    Goals,
}

/// How far the build of scripts has come.
#[derive(Default)]
pub struct Scripts {
    /// The runs from this one on are part of the build, which may take several requests.
    first_sequence: u64,
    /// The failures before this run have been told.
    told_until: u64,
    is_nested: bool,
    stage: Stage,
    is_surveyed: bool,
    /// The client has been told of jobs to expect in this stage.
    has_work: bool,
    failures: u32,
    /// Amendments that are not as the graph has them.
    outdated: Vec<FileId>,
    /// Jobs that have run, and may have read a file too early; each with the tick of its start.
    unverified: FxHashMap<JobIndex, Tick>,
    /// The makers of those files.
    awaited: FxHashMap<JobIndex, Vec<JobIndex>>,
    /// The client has had their start, and not their end.
    announced: FxHashSet<JobIndex>,
    tokens: Option<Tokens>,
}

impl Scripts {
    /// `next_sequence` is that of the next run to start.
    pub fn new(options: &ScriptOptions, next_sequence: u64, is_nested: bool) -> Self {
        Self {
            first_sequence: options.resumes.unwrap_or(next_sequence),
            // With no failure of its own, any on record is that of another build, and has not been told here.
            told_until: if options.earlier_failures > 0 { next_sequence } else { 0 },
            failures: options.earlier_failures,
            is_nested,
            tokens: options.token_pipe.as_ref().and_then(|path| Tokens::open(path)),
            ..Self::default()
        }
    }
}

/// A failure of which there is nothing to say: it was told in an earlier request, or the job only has to wait.
fn silent_fault() -> Judgement {
    Judgement::Faulty(JobFault::Refused(Vec::new()))
}

impl Build {
    pub fn has_scripts(&self) -> bool {
        self.explicit.as_ref().is_some_and(|explicit| explicit.scripting.is_some())
    }

    /// Nothing is said of the run until it is known to have read no file too early.
    pub(super) fn hold_run(&mut self, job: JobId, began: Tick, state: &State, report: Unreported) {
        if let Some(explicit) = self.explicit.as_ref().filter(|_| *state != State::Killed) {
            self.passes.note_run(explicit, job, false);
            self.passes.standing_mut(explicit.indexes[&job]).is_due = false;
            self.scripts.unverified.insert(explicit.indexes[&job], began);
            let attempts = self.attempts.entry(job).or_default();
            (attempts.runs, attempts.unreported) = (attempts.runs + 1, Some(Box::new(report)));
        }
        self.wake(Node::Job(job));
    }

    pub(super) fn holds_run(&self, index: JobIndex) -> bool {
        self.scripts.unverified.contains_key(&index)
    }
}

impl Walk<'_> {
    /// The amendment that keeps the job from being judged, if any does.
    fn outdated_amendment(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Result<Option<FileId>, Pending> {
        let Some(&(file, expected)) = explicit.amendments.get(&index) else { return Ok(None) };
        let content = self.disk.through_link(self.graph, file);
        let (_, content) = self.await_hash(content)?;
        Ok((content != expected || expected == Checksum::UNKNOWN).then_some(file))
    }

    /// Why a job must run. Once it has had its turn, only what other jobs have done since is a reason: a job that
    /// always runs does so once, and an edit waits for the next build.
    fn script_staleness(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Result<Option<Staleness>, Pending> {
        let (job, first) = (explicit[index].job, self.build.scripts.first_sequence);
        let reason = self.staleness_on_disk(explicit, index)?;
        let record = &self.graph.jobs[job].record;
        let has_run = record.run.sequence >= first
            && matches!(record.state, State::Succeeded | State::Void)
            && explicit[index].plan.has_command(record.command);
        if reason.is_none() || !(has_run || self.build.passes.has_had_turn(index)) {
            return Ok(reason);
        }
        let counts = |graph: &Graph, dep: &Dep| {
            let node = &graph.files[dep.file];
            let is_fresh = |(writer, left): (JobId, Checksum)| {
                left != Checksum::ABSENT && graph.jobs[writer].record.run.sequence >= first
            };
            // It has seen the temporary file of another job.
            let was_fleeting = dep.content == Checksum::UNKNOWN && node.record.content == Checksum::ABSENT;
            let is_forcing = || explicit[index].plan.dep_files().any(|input| input == dep.file);
            graph.files.name(dep.file).ends_with(b"/")
                || dep.marks.contains(DepMarks::SEARCHED) && node.is_built()
                || was_fleeting && !is_forcing()
                || node.record.made.is_some_and(is_fresh) && graph.jobs[job].record.target(dep.file).is_none()
        };
        self.changed_dep(explicit, index, &counts)
    }

    /// Call it once the jobs that come first are concluded.
    pub(super) fn judge_script(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Result<Judgement, Pending> {
        if let Some(&began) = self.build.scripts.unverified.get(&index) {
            return self.verify_run(explicit, index, began);
        }
        if let Some(file) = self.outdated_amendment(explicit, index)? {
            self.build.scripts.outdated.push(file);
            return Ok(silent_fault());
        }
        let (record, scripts) = (&self.graph.jobs[explicit[index].job].record, &self.build.scripts);
        let was_told = matches!(record.state, State::Failed(_))
            && (scripts.first_sequence..scripts.told_until).contains(&record.run.sequence);
        if was_told || explicit[index].flags.contains(JobFlags::BROKEN) {
            return Ok(silent_fault());
        }
        let is_due = self.build.passes.standing(index).is_due;
        let reason = self.script_staleness(explicit, index)?.or(is_due.then_some(Staleness::Void));
        let order = self.build.passes.order.clone();
        Ok(match reason {
            Some(reason) => Judgement::Stale(reason, None),
            None if let Some(fault) = self.failed_read(explicit, order.traced_needs(index)) => fault,
            None => Judgement::UpToDate { stable: false },
        })
    }

    fn first_target_date(&mut self, explicit: &ExplicitGraph, index: JobIndex) -> Result<Checksum, Pending> {
        let Some(&file) = explicit[index].targets.first() else { return Ok(Checksum::ABSENT) };
        let date = self.disk.date_digest(self.graph, file);
        self.await_hash(date)
    }

    /// Whether there is a next one.
    fn next_stage(&mut self, explicit: &ExplicitGraph) -> Result<bool, Pending> {
        let first_goal = explicit.scripting.as_ref().and_then(|scripting| scripting.first_goal);
        self.build.scripts.stage = match (self.build.scripts.stage, first_goal) {
            (Stage::Unbegun, Some(index)) if self.build.options.scripts.resumes.is_none() => {
                Stage::FirstGoal(index, self.first_target_date(explicit, index)?)
            }
            (Stage::FirstGoal(index, date), _) if self.build.scripts.has_work => {
                let has_run = !explicit[index].has_command
                    || self.graph.jobs[explicit[index].job].ended_at > self.build.started_at;
                let may_keep = explicit[index].flags.contains(JobFlags::RESTAT);
                if has_run && (!may_keep || self.first_target_date(explicit, index)? != date) {
                    self.build.update(Update::FirstGoalRemade);
                    return Ok(false);
                }
                self.build.update(Update::FirstGoalKept);
                Stage::Goals
            }
            (Stage::Goals, _) => return Ok(false),
            _ => Stage::Goals,
        };
        (self.build.passes.pass, self.build.scripts.has_work) = (1, false);
        Ok(true)
    }

    pub(super) fn examine_script_goals(&mut self, explicit: &ExplicitGraph) -> Result<Step, Pending> {
        loop {
            if !self.build.scripts.is_surveyed {
                let is_over = !(1..=MAX_PASSES).contains(&self.build.passes.pass);
                match if is_over { Finding::Nothing } else { self.survey(explicit)? } {
                    Finding::Work => self.build.scripts.is_surveyed = true,
                    Finding::Nothing if self.next_stage(explicit)? => continue,
                    Finding::Nothing | Finding::End => break,
                }
            }
            let failed = self.await_prerequisites(explicit, None)?;
            let Scripts { outdated, first_sequence, .. } = &mut self.build.scripts;
            if !outdated.is_empty() && self.build.passes.halted_by.is_none() {
                outdated.sort_unstable();
                outdated.dedup();
                let files = outdated.iter().map(|&file| self.graph.files.name(file).into()).collect();
                let resumes = *first_sequence;
                self.build.update(Update::Outdated { files, resumes });
                break;
            }
            if let Some(failed) = failed {
                self.blame_goals_on(failed);
                break;
            }
            self.build.passes.pass += 1;
            self.build.scripts.is_surveyed = false;
        }
        Ok(Step::Concluded)
    }
}
