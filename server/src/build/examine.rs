//! Decides whether a job is up to date, in error, or must run.

use std::time::Duration;

use bstr::ByteSlice;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Event, Keyword, Line};
use lmake_proto::flags::DepFlags;
use lmake_proto::request::{BuildOptions, Reply};

use super::build::{FileFault, JobFault, Node, Phase, Unreported};
use super::listings::{BuiltEntries, is_built_entries, listings};
use super::dry_run::{Cause, Prediction};
use super::walk::{Found, Need, Pending, Step, Walk};
use crate::graph::{Dep, DepMarks, FileId, JobId, JobRecord, Staleness, State};
use crate::graph::{PREDICTED, LISTED, SEEN_DIRECTORY};
use crate::makefile::description::Template;
use crate::makefile::evaluator::Subject;
use crate::rules::command::fill;
use crate::rules::{Rule, job_stems};
use crate::scheduler::Demand;

/// Each run may find one more generated dependency, but not for ever.
const MAX_RUNS: u32 = 1000;
const MAX_RUNS_FOR_ONE_REASON: u32 = 10;

enum Verdict {
    UpToDate {
        stable: bool,
    },
    Faulty(JobFault),
    /// In a dry run, with the first dependency that would be made again before it.
    Stale(Staleness, Option<FileId>),
    /// In a dry run: it is stale only if this dependency comes out changed.
    Unsure(FileId),
}

/// What a pass over a job's dependencies found.
#[derive(Default)]
struct Scan {
    stale: Option<Staleness>,
    predicted: Option<FileId>,
    fault: Option<(FileId, FileFault)>,
    stable: bool,
    is_pending: bool,
    has_listings: bool,
}

impl Scan {
    fn may_be_stale(&self) -> bool {
        self.stale.is_some() || self.predicted.is_some()
    }
}

/// The reasons that make the recorded dependencies doubtful: an error among them must not stop the job.
pub fn own_staleness(
    record: &JobRecord,
    rule: &Rule,
    command: u64,
    options: &BuildOptions,
    has_run: bool,
) -> Option<Staleness> {
    match &record.state {
        State::NeverRan => Some(Staleness::NeverRan),
        State::Started | State::Killed => Some(Staleness::Interrupted),
        State::Forgotten => Some(Staleness::Forgotten),
        State::Cleaned => Some(Staleness::Cleaned),
        _ if record.command != command => Some(Staleness::CommandChanged),
        _ if has_run => None,
        State::Failed(_) if record.resources != rule.resources_digest => Some(Staleness::ResourcesChanged),
        State::Failed(failure)
            if failure.transient
                || options.forget_old_errors
                || (failure.wrote_source && options.source_ok) =>
        {
            Some(Staleness::ErrorForgotten)
        }
        _ => rule.recipe.force.then_some(Staleness::Forced),
    }
}

impl Walk<'_> {
    pub fn examine_job(&mut self, job: JobId) -> Result<Step, Pending> {
        if let Some(run) = self.engine.runs.get_mut(&job) {
            if self.build.options.dry_run {
                return Ok(self.predict(job, Prediction { cause: Cause::Running, may_change: true }));
            }
            run.attach(self.build);
            return Ok(Step::Parked(Phase::Running));
        }
        if self.engine.graph.jobs[job].frozen {
            if self.build.frozen_jobs.insert(job) {
                let name = self.engine.job_name(job);
                self.build.say(Keyword::Frozen, name.clone(), Vec::new());
                self.build.summary.frozen.push(name);
            }
            self.build.concluded.insert(job);
            return Ok(Step::Concluded);
        }
        match self.judge(job).inspect_err(|_| self.report_may_rerun(job))? {
            Verdict::UpToDate { stable } => self.succeed(job, stable),
            Verdict::Faulty(fault) => self.fail(job, fault),
            Verdict::Unsure(file) => {
                return Ok(self.predict(job, Prediction { cause: Cause::Dep(file), may_change: true }));
            }
            Verdict::Stale(Staleness::NeverRan, _) if let Some(lines) = self.refuse_depth(job) => {
                self.fail(job, JobFault::Refused(lines));
            }
            Verdict::Stale(reason, predicted) if self.build.options.dry_run => {
                return self.try_cache(job, reason)?.map_or_else(|| self.predict_run(job, reason, predicted), Ok);
            }
            Verdict::Stale(reason, _) => {
                self.report_rerun(job, reason);
                return self.try_cache(job, reason)?.map_or_else(|| self.enqueue(job, reason), Ok);
            }
        }
        Ok(Step::Concluded)
    }

    /// Each job of an endless chain reads the next. Once one is refused, so are the others of its rule that
    /// reads lead to, or a chain that branches would still take for ever.
    fn refuse_depth(&mut self, job: JobId) -> Option<Vec<Line>> {
        let (limit, rule) = (self.engine.config().max_dep_depth, self.engine.rule_index(job));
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

    fn first_staleness(&self, job: JobId) -> Option<Staleness> {
        let node = &self.engine.graph.jobs[job];
        let has_run = self.build.attempts.get(&job).is_some_and(|attempts| attempts.runs > 0);
        let command = self.engine.command_digest(job);
        own_staleness(&node.record, self.engine.rule(job), command, &self.build.options, has_run).or_else(
            || {
                let planned = node.plan.iter().flat_map(|plan| &plan.deps).map(|dep| dep.file);
                let recorded =
                    node.record.deps.iter().take(node.record.static_count as usize).map(|dep| dep.file);
                (!planned.eq(recorded)).then_some(Staleness::StaticDepsChanged)
            },
        )
    }

    /// The reasons that count only if every dependency is sound.
    fn last_staleness(&mut self, job: JobId) -> Result<Option<Staleness>, Pending> {
        let restore = self.build.attempts.get(&job).and_then(|attempts| attempts.restore);
        Ok(match (&self.engine.graph.jobs[job].record.state, restore) {
            (State::Void, _) => Some(Staleness::Void),
            (State::Succeeded | State::Failed(_), Some(file)) => match self.observe(file)? {
                content if content == self.engine.graph.jobs[job].record.content(file) => None,
                Checksum::ABSENT => Some(Staleness::TargetMissing(file)),
                _ => Some(Staleness::TargetOverwritten(file)),
            },
            _ => None,
        })
    }

    fn judge(&mut self, job: JobId) -> Result<Verdict, Pending> {
        let first = self.first_staleness(job);
        let need = if first.is_some() || self.build.options.archive { Need::OnDisk } else { Need::Content };
        let mut scan = self.scan(job, first, need)?;
        let mut stale = scan.stale;
        if scan.fault.is_none() && stale.is_none() {
            stale = self.last_staleness(job)?;
        }
        if scan.fault.is_none() && stale.is_some() && need == Need::Content {
            scan = self.scan(job, first, Need::OnDisk)?;
        }
        Ok(match (scan.fault, stale, &self.engine.graph.jobs[job].record.state) {
            (Some((file, fault)), ..) => Verdict::Faulty(JobFault::Dep(file, fault)),
            (None, Some(reason), _) => Verdict::Stale(reason, scan.predicted),
            _ if let Some(file) = scan.predicted => Verdict::Unsure(file),
            (None, None, State::Succeeded) => {
                Verdict::UpToDate { stable: scan.stable && !self.engine.rule(job).recipe.force }
            }
            (None, None, _) => Verdict::Faulty(JobFault::Own),
        })
    }

    /// Static dependencies first, then hidden ones in the order that the job read them. Once one has
    /// changed, the later ones are *doubtful*: they are built on the chance that the job still reads them,
    /// but their errors do not count.
    fn scan(&mut self, job: JobId, stale: Option<Staleness>, need: Need) -> Result<Scan, Pending> {
        let mut scan = Scan { stale, stable: true, ..Scan::default() };
        let recorded = |walk: &Self, index: usize| walk.engine.graph.jobs[job].record.deps.get(index).copied();
        let mut index = 0;
        while let Some((file, flags)) = self.engine.static_dep(job, index) {
            let old = recorded(self, index).filter(|dep| dep.file == file);
            let (content, marks) =
                old.map_or((Checksum::UNKNOWN, DepMarks::empty()), |dep| (dep.content, dep.marks));
            let found = self.static_dep(file, need);
            self.compare(&mut scan, Dep { file, content, flags, marks }, found, need, false);
            index += 1;
        }
        let skip_doubtful = self.build.attempts.get(&job).is_some_and(|attempts| attempts.skip_doubtful);
        let is_doomed = scan.fault.is_some();
        let mut is_doubtful = scan.may_be_stale();
        index = self.engine.graph.jobs[job].record.static_count as usize;
        self.frame.depth += 1;
        while !is_doomed && let Some(dep) = recorded(self, index) {
            if !dep.marks.contains(DepMarks::PARALLEL) {
                is_doubtful = scan.may_be_stale();
            }
            if is_doubtful && skip_doubtful {
                break;
            }
            if dep.marks.contains(DepMarks::BARRIER) {
                if scan.is_pending || scan.fault.is_some() {
                    break;
                }
                match scan.may_be_stale() {
                    true if self.build.options.dry_run => self.build.dry_run.pass_barrier(job, index),
                    true => break,
                    false => {}
                }
            }
            self.check(&mut scan, dep, need, is_doubtful);
            index += 1;
        }
        self.frame.depth -= 1;
        if scan.is_pending {
            return Err(Pending);
        }
        if scan.fault.is_none() && scan.has_listings {
            self.check_built_entries(&mut scan, job, need)?;
        }
        Ok(scan)
    }

    /// Call it once all that the job depends on is up to date.
    fn check_built_entries(&mut self, scan: &mut Scan, job: JobId, need: Need) -> Result<(), Pending> {
        if scan.stale.is_none() {
            scan.stale = self.engine.changed_built_entries(job).map(Staleness::DepChanged);
        }
        if need == Need::Content {
            return Ok(());
        }
        let (graph, mut outcome) = (&self.engine.graph, Ok(()));
        let deps = &graph.jobs[job].record.deps;
        let built =
            listings(graph, deps).into_iter().filter_map(|it| BuiltEntries::new(graph, job, deps, it));
        for file in built.flat_map(|built| built.files).collect::<Vec<_>>() {
            let maker = self.engine.graph.files[file].record.made.map(|(maker, _)| maker);
            if let Some(maker) = maker.filter(|&maker| self.engine.graph.jobs[maker].plan.is_some()) {
                outcome = self.bring_back(file, maker).and(outcome);
            }
        }
        outcome
    }

    fn check(&mut self, scan: &mut Scan, dep: Dep, need: Need, is_doubtful: bool) {
        let found = match dep.content {
            _ if is_built_entries(&self.engine.graph, &dep) => return,
            LISTED => self.listed_file(dep.file),
            _ if dep.marks.contains(DepMarks::OWN) => self.own_file(dep.file),
            _ => self.file(dep.file, need),
        };
        let graph = &self.engine.graph;
        scan.has_listings |= matches!(graph.files[dep.file].resolution, crate::graph::Resolution::Given)
            && graph.files.name(dep.file).ends_with(b"/");
        self.compare(scan, dep, found, need, is_doubtful);
    }

    fn compare(
        &mut self,
        scan: &mut Scan,
        dep: Dep,
        found: Result<Found, Pending>,
        need: Need,
        is_doubtful: bool,
    ) {
        let found = found.and_then(|found| self.or_other_directory(&dep, found, need));
        let found = found.and_then(|found| match found.fault {
            Some(FileFault::Job(job)) if !dep.flags.contains(DepFlags::ERROR) => {
                let content = self.content_despite_error(dep.file, job, need)?;
                Ok(if content == Checksum::ABSENT && found.content == SEEN_DIRECTORY {
                    found
                } else {
                    Found { content, ..found }
                })
            }
            _ => Ok(found),
        });
        let Ok(found) = found else {
            scan.is_pending = true;
            if self.frame.job_waits > 0 {
                self.frame.awaited_dep.get_or_insert(dep.file);
            }
            return;
        };
        scan.stable &= found.stable;
        if let Some(fault) = found.fault_for(dep.flags).filter(|_| !is_doubtful) {
            scan.fault.get_or_insert_with(|| (dep.file, fault.clone()));
        }
        let is_in_error = || found.fault_for(DepFlags::all()).is_some();
        let answer_differs = dep.marks.contains(DepMarks::ASKED)
            && dep.marks.contains(DepMarks::WAS_IN_ERROR) != is_in_error();
        if found.content == PREDICTED && dep.content != Checksum::UNKNOWN {
            scan.predicted.get_or_insert(dep.file);
        } else if found.content != dep.content || dep.content == Checksum::UNKNOWN || answer_differs {
            scan.stale.get_or_insert(Staleness::DepChanged(dep.file));
        }
    }

    /// Whether a job that read this would be up to date, as far as it goes.
    pub fn is_as_read(&mut self, dep: Dep, is_static: bool) -> Result<bool, Pending> {
        let mut scan = Scan::default();
        if is_static {
            let found = self.static_dep(dep.file, Need::Content);
            self.compare(&mut scan, dep, found, Need::Content, false);
        } else {
            self.check(&mut scan, dep, Need::Content, false);
        }
        if scan.is_pending { Err(Pending) } else { Ok(scan.stale.is_none() && scan.fault.is_none()) }
    }

    fn report_may_rerun(&mut self, job: JobId) {
        let unreported = self.build.attempts.get_mut(&job).and_then(|attempts| attempts.unreported.as_mut());
        let Some((run, dep)) = unreported.filter(|run| !run.deferred).zip(self.frame.awaited_dep) else {
            return;
        };
        run.deferred = true;
        let mut notes = std::mem::take(&mut run.notes);
        notes.insert(0, Line::new("dep out of date ").file(self.engine.graph.files.name(dep)));
        let (keyword, duration, host) = (Keyword::MayRerun, Some(run.duration), run.host.clone());
        let event =
            Event { keyword, job: self.engine.job_name(job), duration, host, notes, stderr: "".into() };
        self.build.client.send(&Reply::Event(event));
    }

    fn take_unreported(&mut self, job: JobId) -> Option<Unreported> {
        self.build.attempts.get_mut(&job)?.unreported.take().map(|run| *run)
    }

    fn set_blocked(&mut self, job: JobId, blocked: bool) -> bool {
        let was_blocked = self.engine.graph.jobs[job].record.blocked;
        if was_blocked != blocked && !self.build.options.dry_run {
            self.engine.graph.jobs.edit(job).blocked = blocked;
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
            self.engine.graph.mark_clean(job);
        }
        self.store_in_cache(job);
        if let Some(run) = self.take_unreported(job) {
            let facts = &self.engine.graph.jobs[job].record.run;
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
            self.build.report(keyword, self.engine.job_name(job), run);
        }
        if let Some(attempts) = self.build.attempts.get_mut(&job) {
            attempts.restore = None;
            // Most jobs are done with, and there may be a million.
            let is_usual = matches!(
                attempts.streak.0,
                Staleness::NeverRan | Staleness::CommandChanged | Staleness::DepChanged(_)
            );
            if is_usual && attempts.runs == 1 && stable {
                self.build.attempts.remove(&job);
            }
        }
    }

    pub fn fail(&mut self, job: JobId, fault: JobFault) {
        let name = self.engine.job_name(job);
        let run = self.take_unreported(job);
        let (keyword, notes, is_fresh) = match (&fault, &self.engine.graph.jobs[job].record.state) {
            (JobFault::Own, State::Failed(failure)) => {
                let keyword = if failure.timed_out { Keyword::Timeout } else { Keyword::Failed };
                (keyword, failure.causes.clone(), false)
            }
            (JobFault::Own, _) => (Keyword::Failed, Vec::new(), false),
            (JobFault::Refused(lines), _) => (Keyword::Failed, lines.clone(), true),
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

    /// The rule's resources, then `job_tokens`.
    fn amounts(&mut self, job: JobId, rule: &Rule) -> Result<Result<Vec<String>, Vec<Line>>, Pending> {
        let key = self.engine.graph.jobs.name(job);
        let stems = job_stems(key);
        let templates =
            || rule.recipe.resources.iter().map(|(_, amount)| amount).chain([&rule.recipe.job_tokens]);
        let expressions: Vec<_> = templates().filter_map(Template::expression).collect();
        let mut computed = Vec::new().into_iter();
        if !expressions.is_empty() {
            let (subject, values) =
                (Subject::Resources(key.to_vec()), self.engine.instance(job, rule, &stems).values());
            match self.engine.evaluator.evaluate(subject, rule, expressions, 0, || values) {
                None => return Err(self.wait_for(Node::Python)),
                Some(Err(lines)) => return Ok(Err(lines.to_vec())),
                Some(Ok(values)) => computed = values.into_iter(),
            }
        }
        let values = templates()
            .map(|template| fill(template, &stems).or_else(|| computed.next()).unwrap_or_default());
        Ok(Ok(values.map(|value| value.to_str_lossy().into_owned()).collect()))
    }

    fn report_rerun(&mut self, job: JobId, reason: Staleness) {
        if let Some(mut run) = self.take_unreported(job) {
            if run.deferred {
                self.build.count(Keyword::MayRerun);
                self.build.summary.rerun_time += run.duration;
            } else {
                run.notes.insert(0, self.engine.describe_staleness(reason));
                self.build.report(Keyword::Rerun, self.engine.job_name(job), run);
            }
        }
    }

    /// What the job takes to run, and its `job_tokens`; or why it cannot run.
    pub fn demand(
        &mut self,
        job: JobId,
        reason: Staleness,
    ) -> Result<Result<(Demand, f32), Vec<Line>>, Pending> {
        let rules = self.engine.rules.clone();
        let rule = &rules.rules[self.engine.rule_index(job)];
        Ok(self.amounts(job, rule)?.and_then(|mut amounts| {
            if let Some(attempts) = self.build.attempts.get(&job)
                && (attempts.runs >= MAX_RUNS
                    || (attempts.streak.0 == reason && attempts.streak.1 >= MAX_RUNS_FOR_ONE_REASON))
            {
                let headline = Line::new(format!("it is still out of date after {} runs", attempts.runs));
                return Err(vec![headline, self.engine.describe_staleness(reason)]);
            }
            let tokens = amounts.pop().unwrap_or_default();
            let job_tokens = (tokens.trim().parse().ok().filter(|tokens| (0.0..256.0).contains(tokens)))
                .ok_or_else(|| {
                    rule.fault("job_tokens", &format!("{tokens:?} is not a number from 0 to 255"))
                })?;
            let named: Vec<_> =
                rule.recipe.resources.iter().map(|(name, _)| name.as_str()).zip(amounts).collect();
            let (pool, options) = (&self.engine.pool, &self.build.options);
            let demand = match &rule.recipe.backend {
                None => pool.demand(&named, options.max_jobs),
                Some(_) if options.local => pool.capped_demand(&named, options.max_jobs),
                Some(backend) => Demand::remote(&named, backend),
            };
            Ok((demand.map_err(|cause| rule.fault("resources", &cause))?, job_tokens))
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
