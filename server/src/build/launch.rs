//! Starts the queued jobs that fit.

use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Keyword, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::JobIndex;
use lmake_proto::job::{JobSpec, Seen};
use lmake_proto::stamp::Moment;
use lmake_proto::{Name, path};

use super::staleness::Pending;
use super::walk::{Step, Walk};
use super::{Build, JobFault, Node, Phase};
use crate::exec::remote::RemoteInfo;
use crate::exec::scheduler::{Demand, Grant, Priority};
use crate::exec::{ClientRun, Run};
use crate::graph::{FileId, FileMarks, JobId, RunFacts, Staleness, State};
use crate::plan::Plan;
use crate::record::Start;
use crate::record::prepare::{Obstacle, Preparation, Preparer};
use crate::rules::targets::JobTargets;
use crate::stack::with_stack;

/// The longest that a tick of the file clock takes.
const MAX_CLOCK_TICK: Duration = Duration::from_millis(20);

impl Build {
    /// A file saved just before the request must not look as if it was saved during a job.
    fn waits_for_clock(&self) -> bool {
        self.began.elapsed() < MAX_CLOCK_TICK && Moment::file_clock() <= self.asked_at
    }
}

impl Walk<'_> {
    fn priority(&mut self, node: Node) -> Priority {
        let own = match node {
            Node::Job(job) if !self.is_group(job) => self.planner.estimate(self.graph, job).as_millis(),
            _ => 0,
        };
        let own = Priority::try_from(own + 1).unwrap_or(Priority::MAX);
        let Some(visit) = self.build.visits.get_mut(&node) else { return 0 };
        if visit.priority > 0 {
            return visit.priority;
        }
        // This much stands in for it if the waiters form a cycle.
        visit.priority = own;
        let waiters = visit.waiters.clone();
        let above = with_stack(|| waiters.iter().map(|&(waiter, _)| self.priority(waiter)).max());
        let priority = own.saturating_add(above.unwrap_or(0));
        self.build.visits.entry(node).and_modify(|visit| visit.priority = priority);
        priority
    }

    pub fn queue_fresh_jobs(&mut self) {
        for (job, demand) in std::mem::take(&mut self.build.fresh) {
            if let Some((explicit, script)) = self.build.explicit.as_ref().zip(self.plan(job).script.as_ref())
            {
                let (priority, rank) =
                    (self.build.passes.standing(explicit.indexes[&job]).priority, script.rank);
                self.build.queue.push_ranked(job, demand, priority, rank);
                continue;
            }
            let priority = self.priority(Node::Job(job));
            self.build.queue.push(job, demand, priority);
        }
    }

    /// Whether it took a job from the queue.
    pub fn launch_one(&mut self) -> bool {
        let max_jobs = self.build.options.max_jobs;
        self.build.is_early = !self.build.queue.is_empty() && self.build.waits_for_clock();
        let taken = self.build.running + self.exec.tokens_lent_for(self.build.client.id);
        if self.build.is_early || max_jobs.is_some_and(|max| taken >= max) {
            return false;
        }
        if self.build.queue.is_empty() || !self.build.may_add_job() {
            return false;
        }
        let Some((job, demand)) = self.build.queue.pop(&self.exec.pool, max_jobs) else { return false };
        // Another build may have started it since.
        if let Some(Phase::Queued { reason, job_tokens }) = self.build.phase(Node::Job(job)) {
            self.in_frame(Node::Job(job), |walk| walk.launch(job, demand, reason, job_tokens));
        }
        true
    }

    /// Gets the way clear for a job's targets. `Err` is what becomes of the job if it cannot start now.
    pub fn prepare(
        &mut self,
        job: JobId,
        targets: &JobTargets,
        more: &[(FileId, TargetFlags)],
    ) -> Result<Result<Preparation, Step>, Pending> {
        let (client, options) = (self.build.client.id, &self.build.options);
        let mut preparer =
            Preparer { graph: self.graph, disk: self.disk, planner: self.planner, options, job, targets };
        let mut claims = preparer.claims();
        more.iter().for_each(|&(file, flags)| claims.add(file, flags));
        let mut block = |is_rival: &dyn Fn(&Preparation) -> bool| {
            let run = self
                .exec
                .runs
                .values_mut()
                .find(|run| !options.dry_run && is_rival(&run.start.preparation))?;
            run.blocked.push((client, job));
            Some(Step::Parked(Phase::Blocked))
        };
        if let Some(step) = block(&|other| other.claims.conflict_with(&claims)) {
            return Ok(Err(step));
        }
        match preparer.prepare(claims) {
            Ok(own) => {
                return Ok(
                    block(&|other| other.prunes_for(&own) || own.prunes_for(other)).map_or(Ok(own), Err)
                );
            }
            Err(Obstacle::Hashing(files)) => {
                files.into_iter().for_each(|file| _ = self.wait_for(Node::Hash(file)));
                return Err(Pending);
            }
            Err(Obstacle::Refused(lines)) => self.fail(job, JobFault::Refused(lines)),
            Err(Obstacle::Edited(names)) => self.refuse_edits(job, &names),
        }
        Ok(Err(Step::Concluded))
    }

    fn refuse_edits(&mut self, job: JobId, names: &[Name]) {
        let hint = |name| Line::new("consider : lmake --manual-ok, or rm ").argument(name);
        for name in names {
            let notes = vec![Line::new("it was edited by hand, and is left alone"), hint(name)];
            self.build.say(Keyword::Manual, JobName { name: name.clone(), ..self.job_name(job) }, notes);
        }
        let causes =
            names.iter().take(1).flat_map(|name| [Line::new("manual edit of ").file(name), hint(name)]);
        self.build.count(Keyword::Manual);
        self.build.fail(job, JobFault::Refused(causes.collect()), true);
    }

    /// Marks the job as started, for this build and for those that have it in their queue.
    pub fn begin_run(&mut self, job: JobId, mut start: Start, grant: Grant) -> &mut Run {
        start.previous_state = std::mem::replace(&mut self.graph.jobs.edit(job).state, State::Started);
        start.follows_lost_run = matches!(start.previous_state, State::Started | State::Killed);
        (start.tick, start.moment) = (self.disk.next_tick(), Moment::file_clock());
        let is_shared = !start.plan.policy().runs_in_client;
        let mut run = Run::new(self.job_name(job), start, grant);
        self.build.attach(&mut run);
        self.graph.invalidate_job(job);
        for other in self.others.values_mut().filter(|_| is_shared) {
            if let Some(visit) = other.visits.get_mut(&Node::Job(job))
                && matches!(visit.phase, Phase::Queued { .. })
            {
                visit.phase = Phase::Running;
                other.attach(&mut run);
            }
            other.concluded.remove(job);
        }
        self.exec.runs.entry(job).insert_entry(run).into_mut()
    }

    pub fn targets(&self, job: JobId) -> JobTargets {
        match self.build.explicit.as_ref().and_then(|explicit| explicit.definition(job)) {
            Some(definition) => definition.job_targets(self.graph),
            None => self.planner.targets(self.graph, job),
        }
    }

    fn static_dep_states(&mut self, plan: &Plan) -> Result<Vec<(Seen, Checksum)>, Pending> {
        let state = |file: FileId| {
            let input = if plan.policy().reads_disk { Some(self.input_content(file)?) } else { None };
            let record = &self.graph.files[file].record;
            let seen = match record.content {
                Checksum::ABSENT if record.marks.contains(FileMarks::DIRECTORY) => Seen::Directory,
                Checksum::ABSENT => Seen::Absent,
                _ => Seen::File(record.stamp),
            };
            Ok((seen, input.unwrap_or(record.content)))
        };
        plan.dep_files().map(state).collect()
    }

    fn launch(
        &mut self,
        job: JobId,
        demand: Demand,
        reason: Staleness,
        job_tokens: f32,
    ) -> Result<Step, Pending> {
        if self.graph.jobs[job].frozen || self.is_overtaken(job)? {
            return self.examine_job(job);
        }
        let (plan, explicit) = (self.plan(job).clone(), self.build.explicit.clone());
        let index = explicit.as_ref().map(|explicit| explicit.indexes[&job]);
        let targets = self.targets(job);
        let preparation = if plan.policy().writes_freely {
            Preparation::default()
        } else if let Some((target, name)) = targets.named().find(|(_, name)| !path::is_canonical(name)) {
            let cause = format!("{} is {name:?}, which is no plain name in the repository", target.key);
            self.fail(job, JobFault::Refused(self.planner.fault(job, "targets", &cause)));
            return Ok(Step::Concluded);
        } else {
            match self.prepare(job, &targets, &[])? {
                Ok(preparation) => preparation,
                Err(step) => return Ok(step),
            }
        };
        let (static_deps, source_ok) = (self.static_dep_states(&plan)?, self.build.options.source_ok);
        let mut start = Start { static_deps, source_ok, ..Start::new(plan, targets, preparation) };
        if let Some((explicit, index)) = explicit.zip(index)
            && let Err(lines) = self.prepare_script(&explicit[index], &mut start)?
        {
            self.fail(job, JobFault::Refused(lines));
            return Ok(Step::Concluded);
        }
        self.tell_script_start(job, reason);
        let grant = self.exec.pool.take(demand, self.build.options.max_jobs);
        let old = self.graph.jobs[job].record.run.clone();
        let facts = RunFacts {
            sequence: self.exec.next_sequence(),
            reason,
            granted: grant.amounts.clone(),
            job_tokens,
            ..old
        };
        match index.filter(|_| start.plan.policy().runs_in_client) {
            Some(index) => self.launch_in_client(job, index, start, grant, facts),
            None => self.launch_on_runner(job, start, grant, facts),
        }
        Ok(Step::Parked(Phase::Running))
    }

    fn launch_in_client(
        &mut self,
        job: JobId,
        index: JobIndex,
        mut start: Start,
        grant: Grant,
        mut facts: RunFacts,
    ) {
        if self.graph.jobs[job].record.state == State::NeverRan {
            facts.reason = Staleness::NeverRan;
            // A compaction that was cut short may have left another job's under this id.
            let _ = self.logs.path(job, "script").remove();
        }
        if self.build.passes.has_run(index) && start.plan.script.is_none() {
            self.build.count(Keyword::Rerun);
        }
        self.graph.jobs.edit(job).run = RunFacts { started: Moment::file_clock(), ..facts };
        start.search_path = Some(self.build.passes.search_path.clone());
        self.begin_run(job, start, grant).in_client = Some(ClientRun { index, is_sent: false });
    }

    fn launch_on_runner(&mut self, job: JobId, mut start: Start, grant: Grant, facts: RunFacts) {
        let (options, settings) = (&self.build.options, start.plan.settings.clone());
        let slot = self.exec.runners.reserve(grant.is_remote());
        let remote = settings.backend.clone().filter(|_| grant.is_remote()).map(|settings| {
            Box::new(RemoteInfo {
                settings,
                environment: self.build.environment.clone(),
                id: String::new(),
                host: None,
                stale_inputs: self
                    .build
                    .attempts
                    .get(&job)
                    .map(|it| it.stale_inputs.clone())
                    .unwrap_or_default(),
            })
        });
        let margin =
            remote.as_ref().map_or(self.planner.config().local.margin, |remote| remote.settings.margin);
        (start.is_remote, start.margin) =
            (remote.is_some(), Duration::try_from_secs_f64(margin).unwrap_or_default());
        let facts = RunFacts { slot, kept_tmp: settings.keep_tmp || options.keep_tmp, ..facts };
        let is_asked = || self.graph.jobs[job].offered.iter().any(|&file| self.build.asked.contains(file));
        let base = JobSpec {
            live_output: options.live_output && is_asked(),
            tmp: self.logs.remote.tmp(job, &facts),
            neighbourhood: settings.cache.as_ref().map(|_| self.neighbourhood(job)),
            ..self.base_spec(job, &mut start)
        };
        let spec = match &start.plan.script {
            Some(script) => self.script_spec(&start.plan, script, &start, base),
            None => self.planner.job_spec(self.graph, job, &facts, &self.build.programs, base),
        };
        self.exec.schedule(job, slot, self.build.allowance.clone(), spec);
        self.build.attempts.entry(job).or_default().count_reason(facts.reason);
        self.graph.jobs.edit(job).run = facts;
        let run = self.begin_run(job, start, grant);
        if remote.is_none() {
            run.set_off();
        }
        (run.slot, run.remote) = (Some(slot), remote);
    }

    /// What a runner and a restoration from a cache both need.
    pub fn base_spec(&self, job: JobId, start: &mut Start) -> JobSpec {
        JobSpec {
            root: self.planner.installation.root.clone(),
            output_prefix: self.logs.local.output_prefix(job),
            umask: Some(self.build.umask),
            quarantine: start.plan.settings.scripting.as_ref().map(|scripting| scripting.quarantine.clone()),
            ..start.preparation.take_spec(&start.targets)
        }
    }
}
