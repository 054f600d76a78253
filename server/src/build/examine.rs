//! Has a job judged, and acts on that: it is concluded, served from a cache, or queued.

use std::time::Duration;

use lmake_proto::event::{Event, Keyword, Line};
use lmake_proto::request::Reply;

use super::built_deps::BuiltDeps;
use super::dry_run::{Cause, Prediction};
use super::staleness::{Judgement, Pending, Terms};
use super::walk::{Step, Walk};
use super::{FileFault, JobFault, Node, Phase, Unreported, staleness};
use crate::exec::scheduler::Demand;
use crate::graph::{JobId, Staleness, State};
use crate::planner::answers::Amounts;

/// Each run may find one more generated dependency, but not for ever.
const MAX_RUNS: u32 = 1000;
const MAX_RUNS_FOR_ONE_REASON: u32 = 10;

impl Walk<'_> {
    pub fn examine_job(&mut self, job: JobId) -> Result<Step, Pending> {
        if let Some(step) = self.await_needs(job)?.or_else(|| self.join_run(job)) {
            return Ok(step);
        }
        if self.graph.jobs[job].frozen {
            if self.build.frozen_jobs.insert(job) {
                let name = self.job_name(job);
                self.build.say(Keyword::Frozen, name.clone(), Vec::new());
                self.build.summary.frozen.push(name);
            }
            self.build.concluded.insert(job);
            return Ok(Step::Concluded);
        }
        match self.judge(job).inspect_err(|_| self.report_may_rerun(job))? {
            Judgement::UpToDate { stable } => self.succeed(job, stable),
            Judgement::Faulty(fault) => self.fail(job, fault),
            Judgement::Unsure(file) => {
                return Ok(self.predict(job, Prediction { cause: Cause::Dep(file), may_change: true }));
            }
            Judgement::Stale(Staleness::NeverRan, _) if let Some(lines) = self.refuse_depth(job) => {
                self.fail(job, JobFault::Refused(lines));
            }
            Judgement::Stale(reason, predicted) if self.build.options.dry_run => {
                return self
                    .try_cache(job, reason)?
                    .map_or_else(|| self.predict_run(job, reason, predicted), Ok);
            }
            Judgement::Stale(reason, _) => {
                self.report_rerun(job, reason);
                return self.try_cache(job, reason)?.map_or_else(|| self.enqueue(job, reason), Ok);
            }
        }
        Ok(Step::Concluded)
    }

    /// Each job of an endless chain reads the next. Once one is refused, so are the others of its rule that
    /// reads lead to, or a chain that branches would still take for ever.
    fn refuse_depth(&mut self, job: JobId) -> Option<Vec<Line>> {
        let (limit, rule) = (self.planner.config().max_dep_depth, self.plan(job).settings.rule?);
        if self.frame.depth > limit {
            self.build.endless_rules.insert(rule);
        }
        (self.frame.depth > 0 && self.build.endless_rules.contains(&rule)).then(|| {
            let cause = format!(
                "infinite recursion: what jobs read goes deeper than lmake.config.max_dep_depth ({limit})"
            );
            vec![
                Line::new(cause),
                Line::new("consider : a source that ends the chain, or a larger lmake.config.max_dep_depth"),
            ]
        })
    }

    /// `None` unless the job is running.
    fn join_run(&mut self, job: JobId) -> Option<Step> {
        let run = self.exec.runs.get_mut(&job)?;
        if self.build.options.dry_run {
            return Some(self.predict(job, Prediction { cause: Cause::Running, may_change: true }));
        }
        if run.in_client.is_none() {
            self.build.attach(run);
            return Some(Step::Parked(Phase::Running));
        }
        // What it prints goes to the other client, so this build judges it again afterwards.
        run.blocked.push((self.build.client.id, job));
        self.build
            .client
            .notify(Line::new("waiting for another build, which is making ").file(&run.name.name));
        Some(Step::Parked(Phase::Blocked))
    }

    pub fn judge(&mut self, job: JobId) -> Result<Judgement, Pending> {
        if let Some(explicit) = self.build.explicit.clone() {
            return self.judge_in_pass(&explicit, explicit.indexes[&job]);
        }
        let (options, attempts) = (&self.build.options, self.build.attempts.get(&job));
        let terms = Terms {
            has_run: attempts.is_some_and(|attempts| attempts.runs > 0),
            forgets_errors: options.forget_old_errors,
            source_ok: options.source_ok,
            archive: options.archive,
            is_dry: options.dry_run,
            skips_doubtful: attempts.is_some_and(|attempts| attempts.skip_doubtful),
            only_deps: false,
        };
        staleness::judge(&self.plan(job).clone(), terms, &mut BuiltDeps::new(self, job))
    }

    fn report_may_rerun(&mut self, job: JobId) {
        let unreported = self.build.attempts.get_mut(&job).and_then(|attempts| attempts.unreported.as_mut());
        let Some((run, dep)) = unreported.filter(|run| !run.deferred).zip(self.frame.awaited_dep) else {
            return;
        };
        run.deferred = true;
        let mut notes = std::mem::take(&mut run.notes);
        notes.insert(0, Line::new("dep out of date ").file(self.graph.files.name(dep)));
        let (keyword, duration, host) = (Keyword::MayRerun, Some(run.duration), run.host.clone());
        let event = Event { keyword, job: self.job_name(job), duration, host, notes, stderr: "".into() };
        self.build.client.send(&Reply::Event(event));
    }

    fn take_unreported(&mut self, job: JobId) -> Option<Unreported> {
        self.build.attempts.get_mut(&job)?.unreported.take().map(|run| *run)
    }

    fn set_blocked(&mut self, job: JobId, blocked: bool) -> bool {
        let was_blocked = self.graph.jobs[job].record.blocked;
        if was_blocked != blocked && !self.build.options.dry_run {
            self.graph.jobs.edit(job).blocked = blocked;
        }
        was_blocked
    }

    fn succeed(&mut self, job: JobId, stable: bool) {
        self.set_blocked(job, false);
        self.build.concluded.insert(job);
        // The next build would stop at a clean job, and not announce the sources below it.
        if self.build.options.dry_run {
            return;
        }
        if stable {
            self.graph.mark_clean(job);
        }
        self.tell_skipped(job);
        self.store_in_cache(job);
        let mut run = self.take_unreported(job);
        self.tell_script_end(job, run.as_mut());
        if let Some(run) = run {
            let facts = &self.graph.jobs[job].record.run;
            if facts.is_hit() {
                let spared = Duration::try_from_secs_f32(facts.seconds).unwrap_or_default();
                self.build.summary.saved_time = self.build.summary.saved_time.saturating_add(spared);
            }
            let keyword = match (run.deferred, run.changed) {
                (_, true) if facts.is_hit() => Keyword::HitDone,
                (_, false) if facts.is_hit() => Keyword::HitSteady,
                (false, true) => Keyword::Done,
                (false, false) => Keyword::Steady,
                (true, true) => Keyword::WasDone,
                (true, false) => Keyword::WasSteady,
            };
            self.build.report(keyword, self.job_name(job), run);
        }
        if let Some(attempts) = self.build.attempts.get_mut(&job) {
            attempts.restore = None;
            // Most jobs are done with, and there may be a million.
            let is_usual = matches!(
                attempts.streak.0,
                Staleness::NeverRan | Staleness::CommandChanged | Staleness::DepChanged(_)
            );
            if is_usual && attempts.runs == 1 && stable || self.build.explicit.is_some() {
                self.build.attempts.remove(&job);
            }
        }
    }

    pub fn fail(&mut self, job: JobId, fault: JobFault) {
        let name = self.job_name(job);
        let mut run = self.take_unreported(job);
        if run.is_some() {
            self.tell_script_end(job, run.as_mut());
        }
        let (keyword, notes, is_fresh) = match (&fault, &self.graph.jobs[job].record.state) {
            (JobFault::Own, State::Failed(failure)) => {
                let keyword = if failure.timed_out { Keyword::Timeout } else { Keyword::Failed };
                (keyword, failure.causes.clone(), false)
            }
            (JobFault::Own, _) => (Keyword::Failed, Vec::new(), false),
            (JobFault::Refused(lines), _) => (Keyword::Failed, lines.clone(), !lines.is_empty()),
            (JobFault::Dep(file, cause), _) => {
                self.report_file_fault(*file, cause, Some(&name));
                let is_remembered = matches!(cause, FileFault::Job(cause)
                    if self.build.failed.get(cause).is_some_and(|failed| !failed.is_fresh));
                (Keyword::DepErr, Vec::new(), !self.set_blocked(job, true) || !is_remembered)
            }
        };
        self.build.fail(job, fault, is_fresh || run.is_some());
        if let Some(mut run) = run {
            run.notes.splice(..0, notes);
            let is_late = run.deferred && keyword != Keyword::DepErr;
            self.build.report(if is_late { Keyword::WasFailed } else { keyword }, name, run);
        } else if is_fresh {
            self.build.count(keyword);
            self.build.say(keyword, name, notes);
        }
    }

    fn report_rerun(&mut self, job: JobId, reason: Staleness) {
        if let Some(mut run) = self.take_unreported(job) {
            if run.deferred {
                self.build.count(Keyword::MayRerun);
                self.build.summary.rerun_time += run.duration;
            } else {
                run.notes.insert(0, self.graph.describe_staleness(reason));
                self.build.report(Keyword::Rerun, self.job_name(job), run);
            }
        }
    }

    /// What the job takes to run, and its `job_tokens`; or why it cannot run.
    pub fn demand(
        &mut self,
        job: JobId,
        reason: Staleness,
    ) -> Result<Result<(Demand, f32), Vec<Line>>, Pending> {
        let settings = self.plan(job).settings.clone();
        if let Some(explicit) = self.build.explicit.as_ref().filter(|_| settings.scripting.is_some()) {
            return Ok(self.script_demand(explicit, job).map(|demand| (demand, 1.0)));
        }
        if settings.policy.runs_in_client {
            return Ok(Ok((Demand::default(), 1.0)));
        }
        let Some(amounts) = self.planner.amounts(self.graph, job) else {
            return Err(self.wait_for(Node::Python));
        };
        Ok(amounts.and_then(|Amounts { resources, job_tokens }| {
            if let Some(attempts) = self.build.attempts.get(&job)
                && (attempts.runs >= MAX_RUNS
                    || (attempts.streak.0 == reason && attempts.streak.1 >= MAX_RUNS_FOR_ONE_REASON))
            {
                let headline = Line::new(format!("it is still out of date after {} runs", attempts.runs));
                return Err(vec![headline, self.graph.describe_staleness(reason)]);
            }
            let named: Vec<_> =
                resources.iter().map(|(name, amount)| (name.as_str(), amount.clone())).collect();
            let (pool, options) = (&self.exec.pool, &self.build.options);
            let demand = match &settings.backend {
                None => pool.demand(&named, options.max_jobs),
                Some(_) if options.local => pool.capped_demand(&named, options.max_jobs),
                Some(backend) => Demand::remote(&named, backend),
            };
            Ok((demand.map_err(|cause| self.planner.fault(job, "resources", &cause))?, job_tokens))
        }))
    }

    fn enqueue(&mut self, job: JobId, reason: Staleness) -> Result<Step, Pending> {
        Ok(match self.demand(job, reason)? {
            Ok((demand, job_tokens)) => {
                // Shared, as most jobs in a row ask for the same.
                let same =
                    self.build.fresh.last().map(|(_, last)| last).filter(|&last| *last == demand).cloned();
                self.build.fresh.push((job, same.unwrap_or(demand)));
                Step::Parked(Phase::Queued { reason, job_tokens })
            }
            Err(lines) => {
                self.fail(job, JobFault::Refused(lines));
                Step::Concluded
            }
        })
    }
}
