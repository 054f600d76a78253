//! Starts the queued jobs that fit, and keeps track of those that run.

use std::time::{Duration, Instant};

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Event, Keyword, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{DepState, JobSpec, Seen, ToRunner};
use lmake_proto::path;
use lmake_proto::request::Reply;
use lmake_proto::stamp::Moment;
use rustc_hash::FxHashMap;

use super::build::{Build, JobFault, Node, Phase};
use super::digest::Digest;
use super::prepare::Preparation;
use super::query::Question;
use super::remote::RemoteInfo;
use super::walk::{Pending, Step, Walk};
use super::{ClientId, Engine, with_stack};
use crate::graph::{FileId, FileMarks, FileRecord, JobId, RunFacts, Staleness, State, Tick};
use crate::rules::command::{Instance, RunValues};
use crate::rules::plain::drop_shell;
use crate::rules::{JobTargets, Rule, job_stems};
use crate::runners::Slot;
use crate::scheduler::{Demand, Grant, Priority};

/// The longest that a tick of the file clock takes.
const MAX_CLOCK_TICK: Duration = Duration::from_millis(20);

pub struct Run {
    /// `None` once the runner is done with it.
    pub slot: Option<Slot>,
    pub grant: Grant,
    pub remote: Option<Box<RemoteInfo>>,
    pub builds: Vec<ClientId>,
    /// Jobs that write the same files, and wait for its end.
    pub blocked: Vec<(ClientId, JobId)>,
    pub started_at: Tick,
    /// When `start` is to be said.
    pub announce_at: Option<Instant>,
    pub began: Instant,
    pub source_ok: bool,
    pub is_killed: bool,
    pub previous_state: State,
    pub preparation: Preparation,
    /// What each static dependency was at the start.
    pub static_deps: Vec<(Seen, Checksum)>,
    pub question: Option<Question>,
    /// What `ldepend --verbose` was told.
    pub answers: FxHashMap<FileId, DepState>,
    /// The result, while files that it names are being hashed.
    pub digest: Option<Box<Digest>>,
}

impl Run {
    pub fn host(&self) -> Option<String> {
        self.remote.as_ref()?.host.clone()
    }

    pub fn attach(&mut self, build: &mut Build) {
        if !self.builds.contains(&build.client.id) {
            self.builds.push(build.client.id);
            build.running += 1;
        }
    }
}

impl Build {
    /// A file saved just before the request must not look as if it was saved during a job.
    fn waits_for_clock(&self) -> bool {
        self.began.elapsed() < MAX_CLOCK_TICK && Moment::file_clock() <= self.asked_at
    }
}

impl Walk<'_> {
    fn priority(&mut self, node: Node) -> Priority {
        let is_group = |job| self.build.flow.as_ref().is_some_and(|flow| flow.has_nothing_to_run(job));
        let own = match node {
            Node::Job(job) if !is_group(job) => self.engine.estimate(job).as_millis(),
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
            let priority = self.priority(Node::Job(job));
            self.build.queue.push(job, demand, priority);
        }
    }

    /// Whether it took a job from the queue.
    pub fn launch_one(&mut self) -> bool {
        let max_jobs = self.build.options.max_jobs;
        self.build.is_early = !self.build.queue.is_empty() && self.build.waits_for_clock();
        let taken = self.build.running + self.engine.tokens_lent_for(self.build.client.id);
        if self.build.is_early || max_jobs.is_some_and(|max| taken >= max) {
            return false;
        }
        let Some((job, demand)) = self.build.queue.pop(&self.engine.pool, max_jobs) else { return false };
        // Another build may have started it since.
        if let Some(Phase::Queued { reason, job_tokens }) = self.build.phase(Node::Job(job)) {
            self.in_frame(Node::Job(job), |walk| match walk.build.flow.clone() {
                Some(flow) => walk.launch_flow_job(&flow, job, reason),
                None => walk.launch(job, demand, reason, job_tokens),
            });
        }
        true
    }

    pub fn wait_for_pruning(&mut self, job: JobId, own: &Preparation) -> Option<Step> {
        let mut runs = self.engine.runs.values_mut();
        let run = runs.find(|run| run.preparation.prunes_for(own) || own.prunes_for(&run.preparation))?;
        run.blocked.push((self.build.client.id, job));
        Some(Step::Parked(Phase::Blocked))
    }

    /// Marks the job as started, for this build and for those that have it in their queue.
    pub fn begin_run(&mut self, job: JobId, grant: Grant, preparation: Preparation) -> &mut Run {
        let mut run = Run {
            slot: None,
            grant,
            remote: None,
            builds: Vec::new(),
            blocked: Vec::new(),
            previous_state: std::mem::replace(&mut self.engine.graph.jobs.edit(job).state, State::Started),
            started_at: self.engine.disk.next_tick(),
            announce_at: None,
            began: Instant::now(),
            source_ok: false,
            is_killed: false,
            preparation,
            static_deps: Vec::new(),
            question: None,
            answers: FxHashMap::default(),
            digest: None,
        };
        run.attach(self.build);
        self.engine.graph.invalidate_job(job);
        for other in self.engine.builds.values_mut() {
            if let Some(visit) = other.visits.get_mut(&Node::Job(job))
                && matches!(visit.phase, Phase::Queued { .. })
            {
                visit.phase = Phase::Running;
                run.attach(other);
            }
            other.concluded.remove(job);
        }
        self.engine.runs.entry(job).insert_entry(run).into_mut()
    }

    fn launch(
        &mut self,
        job: JobId,
        demand: Demand,
        reason: Staleness,
        job_tokens: f32,
    ) -> Result<Step, Pending> {
        if self.engine.graph.jobs[job].frozen {
            return self.examine_job(job);
        }
        let rules = self.engine.rules.clone();
        let rule = &rules.rules[self.engine.rule_index(job)];
        let stems = job_stems(self.engine.graph.jobs.name(job));
        let targets = JobTargets::new(rule, &stems);
        if let Some((target, name)) = targets.named().find(|(_, name)| !path::is_canonical(name)) {
            let cause = format!("{} is {name:?}, which is no plain name in the repository", target.key);
            self.fail(job, JobFault::Refused(rule.fault("targets", &cause)));
            return Ok(Step::Concluded);
        }
        let claims = self.claims(job, &targets);
        if let Some(run) =
            self.engine.runs.values_mut().find(|run| run.preparation.claims.conflict_with(&claims))
        {
            run.blocked.push((self.build.client.id, job));
            return Ok(Step::Parked(Phase::Blocked));
        }
        let Some(mut preparation) = self.prepare(job, &targets, claims)? else { return Ok(Step::Concluded) };
        if let Some(step) = self.wait_for_pruning(job, &preparation) {
            return Ok(step);
        }

        let options = &self.build.options;
        let grant = self.engine.pool.take(demand, options.max_jobs);
        let slot = self.engine.runners.reserve(grant.is_remote());
        let remote = rule.recipe.backend.as_ref().filter(|_| grant.is_remote()).map(|settings| {
            let (settings, environment) = (settings.clone(), self.build.environment.clone());
            Box::new(RemoteInfo { settings, environment, id: String::new(), host: None })
        });
        self.engine.sequence += 1;
        let facts = RunFacts {
            sequence: self.engine.sequence,
            slot,
            reason,
            granted: grant.amounts.clone(),
            job_tokens,
            kept_tmp: rule.recipe.keep_tmp || options.keep_tmp,
            ..self.engine.graph.jobs[job].record.run.clone()
        };
        let is_live = options.live_output
            && self.engine.graph.jobs[job].offered.iter().any(|&file| self.build.asked.contains(file));
        let instance = Instance { rule, stems: &stems, targets, deps: self.engine.dep_names(job) };
        let base = JobSpec {
            live_output: is_live,
            umask: Some(self.build.umask),
            ..preparation.take_spec(&instance.targets)
        };
        let spec = self.engine.job_spec(job, &instance, &facts, base);
        self.engine.graph.jobs.edit(job).run = facts;
        let attempts = self.build.attempts.entry(job).or_default();
        attempts.streak = (reason, if attempts.streak.0 == reason { attempts.streak.1 + 1 } else { 1 });
        let (source_ok, static_deps) = (options.source_ok, self.engine.static_dep_states(job));
        let delay = Duration::try_from_secs_f64(rule.recipe.start_delay).ok().filter(|_| remote.is_none());
        let run = self.begin_run(job, grant, preparation);
        run.announce_at = delay.and_then(|delay| run.began.checked_add(delay));
        (run.slot, run.remote, run.source_ok, run.static_deps) = (Some(slot), remote, source_ok, static_deps);
        self.engine.slot_jobs.insert(slot, job);
        self.engine.unsent.push((job, slot, Box::new(spec)));
        Ok(Step::Parked(Phase::Running))
    }
}

pub fn run_values(rule: &Rule, facts: &RunFacts) -> RunValues {
    // The default share of memory comes after the rule's own resources.
    let names = rule.recipe.resources.iter().map(|(name, _)| name.as_str()).chain(["mem"]);
    let is_amount = |(name, _): &(String, u64)| {
        rule.recipe.backend.as_ref().is_none_or(|backend| !backend.text_resources.contains(name))
    };
    RunValues {
        resources: names.map(str::to_owned).zip(facts.granted.iter().copied()).filter(is_amount).collect(),
        job_tokens: facts.job_tokens.to_string().parse().unwrap_or_default(),
        sequence: facts.sequence,
        slot: facts.slot,
    }
}

impl Engine {
    fn job_spec(&self, job: JobId, instance: &Instance, facts: &RunFacts, base: JobSpec) -> JobSpec {
        let Instance { rule, targets, .. } = instance;
        let (mut command, mut environment) = instance.command(run_values(rule, facts), &self.installation);
        drop_shell(&mut command, &mut environment, &self.installation.root);
        let named = |wanted| {
            targets
                .named()
                .filter(move |(target, _)| target.flags.contains(wanted))
                .map(|(_, name)| name.clone())
        };
        let is_unhashed =
            |flags: TargetFlags| flags.contains(TargetFlags::WRITE) && !flags.contains(TargetFlags::CRC);
        JobSpec {
            root: self.installation.root.clone(),
            command,
            environment,
            tracing: rule.tracing,

            expected: named(TargetFlags::MATCH).collect(),
            hash_only: rule
                .targets
                .iter()
                .any(|target| is_unhashed(target.flags))
                .then(|| named(TargetFlags::CRC).collect()),
            tmp: self.remote.tmp(job, facts),
            tmp_variables: instance.tmp_variables(),
            keep_tmp: facts.kept_tmp,
            output_prefix: self.local.output_prefix(job),
            timeout: Duration::try_from_secs_f64(rule.recipe.timeout)
                .ok()
                .filter(|timeout| !timeout.is_zero()),
            kill_signals: rule.recipe.kill_sigs.clone(),
            neighbourhood: rule.recipe.cache.as_ref().map(|_| self.neighbourhood(job)),
            ..base
        }
    }

    fn static_dep_states(&self, job: JobId) -> Vec<(Seen, Checksum)> {
        let deps = self.graph.jobs[job].plan.iter().flat_map(|plan| &plan.deps);
        let state = |record: &FileRecord| match record.content {
            Checksum::ABSENT if record.marks.contains(FileMarks::DIRECTORY) => {
                (Seen::Directory, record.content)
            }
            Checksum::ABSENT => (Seen::Absent, record.content),
            content => (Seen::File(record.stamp), content),
        };
        deps.map(|dep| state(&self.graph.files[dep.file].record)).collect()
    }

    /// Call it once the store holds that these jobs are starting.
    pub fn send_jobs(&mut self) {
        for (job, slot, mut spec) in std::mem::take(&mut self.unsent) {
            let is_remote = self.runs.get(&job).is_some_and(|run| run.remote.is_some());
            let sent = match self.open_jobserver(job) {
                Err(error) => Err(format!("cannot make the jobserver's pipe ({error}); raise ulimit -n")),
                Ok(jobserver) => {
                    spec.jobserver = jobserver;
                    match is_remote {
                        true => self.submit(job, slot, spec),
                        false => {
                            self.runners.run(slot, &ToRunner::Run(spec)).map_err(|error| error.to_string())
                        }
                    }
                }
            };
            if let Err(cause) = sent {
                self.lose_run(job, Keyword::Failed, vec![Line::new(cause)]);
            }
        }
    }

    pub fn announce_starts(&mut self, now: Instant) {
        let due = self
            .runs
            .iter_mut()
            .filter_map(|(&job, run)| run.announce_at.take_if(|at| *at <= now).map(|_| job));
        for job in due.collect::<Vec<_>>() {
            let run = &self.runs[&job];
            let start = Reply::Event(Event {
                keyword: Keyword::Start,
                job: self.job_name(job),
                duration: None,
                host: run.host(),
                notes: Vec::new(),
                stderr: BString::default(),
            });
            for build in run.builds.iter().filter_map(|id| self.builds.get(id)) {
                build.client.send(&start);
            }
        }
    }
}
