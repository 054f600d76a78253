//! Takes requests and messages in, and moves every build as far as it can go.

use std::rc::Rc;
use std::time::{Duration, Instant};

use lmake_proto::Name;
use lmake_proto::event::{ConsoleSettings, Keyword, Line};
use lmake_proto::job::{FromRunner, ToRunner};
use lmake_proto::request::{Action, BuildOptions, Exit, Reply, Request};

use super::build::{Build, Node, Phase, Visit};

use super::walk::Walk;
use super::{Client, ClientId, Engine, Message};
use crate::graph::{FileId, FileState, IdSet};
use crate::look::BULK_SIZE;
use crate::runners::Slot;

/// Past this, a client that does not read loses live output.
const MAX_OUTPUT_BACKLOG: usize = 16 << 20;

/// How many files get their watch between two looks at the inbox.
const IDLE_SLICE: usize = 100;

impl Engine {
    pub fn start(&mut self, client: Client, Request { action, environment, umask, .. }: Request) {
        let (id, environment) = (client.id, Rc::new(environment));
        self.backends.cancel_leftovers(&environment);
        let rule_width = self.rules.rules.iter().map(|rule| rule.name.chars().count()).max().unwrap_or(0);
        let rule_width = rule_width.try_into().unwrap_or(u16::MAX);
        client.send(&Reply::Settings(ConsoleSettings { rule_width, ..self.config().console.clone() }));
        self.catch_up();
        self.poll();
        match action {
            Action::Build { ref options, .. } | Action::Flow { ref options, .. } if options.clean => {
                self.serve_command(client, action)
            }
            Action::Build { targets, options } => self.start_build(client, &targets, options),
            Action::Flow { flow, options } => {
                let is_forecast = options.dry_run;
                self.start_flow(client, flow, options, is_forecast)
            }
            Action::Forecast(flow) => self.start_flow(client, flow, BuildOptions::default(), true),
            command => self.serve_command(client, command),
        }
        if let Some(build) = self.builds.get_mut(&id) {
            (build.environment, build.umask) = (environment, umask);
        }
    }

    fn start_build(&mut self, client: Client, targets: &[Name], options: BuildOptions) {
        let targets = targets.iter().map(|name| self.graph.files.intern(name)).collect();
        let build = Build::new(client, options, targets, self.graph.files.len(), self.disk.tick);
        self.prefetch(&build.targets);
        self.builds.insert(build.client.id, Box::new(build));
    }

    /// The records tell which files the walk will need, and many are best looked at on all cores.
    fn prefetch(&mut self, targets: &[FileId]) {
        let (mut files, mut leaves) = (targets.to_vec(), Vec::new());
        let (mut seen_files, mut seen_jobs) = (IdSet::default(), IdSet::default());
        while let Some(file) = files.pop() {
            let node = &self.graph.files[file];
            match node.record.made {
                Some((job, _)) if self.graph.jobs[job].is_clean() || !seen_jobs.insert(job) => {}
                Some((job, _)) => {
                    let deps = self.graph.jobs[job].record.deps.iter().map(|dep| dep.file);
                    files.extend(deps.filter(|&dep| seen_files.insert(dep)));
                }
                None if node.state.intersects(FileState::CHECKED | FileState::HASHING) => {}
                None => leaves.push(file),
            }
        }
        if leaves.len() >= BULK_SIZE {
            leaves.sort_unstable();
            let prefetch = self.disk.start_prefetch(&self.graph, &leaves);
            for &file in targets {
                self.resolve(file);
            }
            self.disk.finish_prefetch(&mut self.graph, prefetch);
        }
    }

    pub fn interrupt(&mut self, id: ClientId) {
        self.deferred.retain(|(client, _)| client.id != id);
        self.lose_turns(id);
        self.time_shared_runs(id);
        let Some(build) = self.builds.get_mut(&id).filter(|build| !build.is_interrupted) else { return };
        build.is_interrupted = true;
        (build.visits, build.ready, build.fresh, build.queue, build.is_early) = Default::default();
        let mut questions = Vec::new();
        for (&job, run) in self.runs.iter_mut().filter(|(_, run)| run.builds.contains(&id)) {
            questions.extend(run.question.take().map(|question| (job, question)));
            // The last build to want a job stays until the job is dead.
            if run.builds.len() > 1 {
                run.builds.retain(|other| *other != id);
                build.running -= 1;
            }
        }
        for run in self.runs.values_mut() {
            let is_wanted =
                run.builds.iter().any(|id| self.builds.get(id).is_some_and(|build| !build.is_interrupted));
            if let Some(slot) = run.slot.filter(|_| !is_wanted && !run.is_killed) {
                run.is_killed = true;
                self.runners.send(slot, &ToRunner::Kill);
            }
        }
        questions.into_iter().for_each(|(job, question)| self.pose(job, question));
        self.cancel_work_of(id);
    }

    pub fn interrupt_all(&mut self, why: &[Line]) {
        self.deferred.drain(..).for_each(|(client, _)| client.refuse(why.to_vec(), Exit::Failure));
        for id in self.builds.keys().copied().collect::<Vec<_>>() {
            if let Some(build) = self.builds.get_mut(&id).filter(|build| !build.is_interrupted) {
                build.client.send(&Reply::Error(why.to_vec()));
                build.is_aborted = true;
            }
            self.interrupt(id);
        }
    }

    fn hear_runner(&mut self, slot: Slot, message: FromRunner) {
        let Some(&job) = self.slot_jobs.get(&slot) else { return };
        match message {
            FromRunner::Output(text) => {
                let builds = self.runs[&job].builds.iter().filter_map(|id| self.builds.get(id));
                let reply = Reply::Output(text);
                let listening = builds.filter(|build| {
                    build.options.live_output && build.client.outbox.backlog() < MAX_OUTPUT_BACKLOG
                });
                listening.for_each(|build| build.client.send(&reply));
            }
            FromRunner::CheckDeps(accesses) => self.check_deps(job, &accesses),
            FromRunner::AskDeps(names) => self.ask_deps(job, &names),
            FromRunner::Ended(result) => {
                if result.retired {
                    self.runners.retire(slot);
                }
                self.run_ended(job, *result);
            }
        }
    }

    pub fn handle(&mut self, message: Message) {
        match message {
            Message::FromRunner(slot, message) => self.hear_runner(slot, message),
            Message::Cache(event) => self.hear_cache(event),
            Message::Remote(slot, event) => _ = self.hear_backend(slot, event),
            Message::TurnEnded(client, report) => self.turn_ended(client, *report),
            Message::RunnerLost(slot, process) => {
                if self.runners.forget(slot, process)
                    && let Some(&job) = self.slot_jobs.get(&slot)
                {
                    self.lose_run(
                        job,
                        Keyword::Killed,
                        vec![Line::new("its runner died; the next lmake runs it again")],
                    );
                }
            }
            Message::Hashed(disk, file, observation) if disk == self.disk.id => {
                self.disk.hashed(&mut self.graph, file, &observation);
                self.builds.values_mut().for_each(|build| build.conclude(Node::Hash(file)));
                let ended = self.runs.iter().filter(|(_, run)| run.digest.is_some()).map(|(&job, _)| job);
                for job in ended.collect::<Vec<_>>() {
                    self.try_to_finish(job);
                }
                self.finish_turns();
                self.resume_commands();
            }
            Message::Evaluated if self.evaluator.collect() => {
                self.builds.values_mut().for_each(|build| build.conclude(Node::Python));
                self.resume_commands();
            }
            Message::Hashed(..) | Message::Evaluated | Message::Connected(..) | Message::HungUp(_) => {}
        }
    }

    /// Whether it started a job, or did anything else that may let another build go on.
    fn step(&mut self, id: ClientId, ended: &mut Vec<Build>) -> bool {
        let Some(mut build) = self.builds.remove(&id) else { return false };
        let mut walk = Walk::new(self, &mut build);
        walk.examine_ready();
        walk.queue_fresh_jobs();
        let mut has_moved = walk.launch_one();
        let build_is_still = !has_moved && walk.build.running == 0 && walk.build.queue.is_empty();
        let awaits_outside = |(node, visit): (&Node, &Visit)| {
            matches!(node, Node::Hash(_) | Node::Python) || visit.phase == Phase::Blocked
        };
        if build_is_still && !walk.build.visits.iter().any(awaits_outside) {
            if !walk.build.visits.is_empty() {
                has_moved = walk.break_cycle();
                if !has_moved {
                    tracing::error!(nodes = ?walk.build.visits.keys().take(20).collect::<Vec<_>>(), "a build is stuck");
                    walk.build
                        .client
                        .send(&Reply::Error(vec![Line::new("the build cannot go on; please report this")]));
                    (walk.build.is_interrupted, walk.build.is_aborted) = (true, true);
                }
            } else if std::mem::take(&mut walk.build.is_disturbed) && !walk.build.is_interrupted {
                // A later job may have overwritten an asked target.
                walk.build.wake_roots();
                has_moved = true;
            }
            if !has_moved {
                ended.push(*build);
                return false;
            }
        }
        self.builds.insert(id, build);
        has_moved
    }

    pub fn advance(&mut self) {
        self.take_tokens_back();
        loop {
            let mut ended = Vec::new();
            let mut has_moved = true;
            // One job for each build in turn, so that a long build does not starve a short one.
            while has_moved {
                let mut ids: Vec<_> =
                    self.builds.values().map(|build| (build.running, build.client.id)).collect();
                ids.sort_unstable();
                has_moved = ids.into_iter().fold(false, |any, (_, id)| self.step(id, &mut ended) | any);
            }
            let run_count = self.runs.len();
            match self.store.commit(&mut self.graph) {
                Ok(()) => {
                    self.send_jobs();
                    self.send_turns();
                    self.start_restorations();
                    ended.into_iter().for_each(|build| self.end_build(build));
                }
                Err(error) => self.give_up(ended, &error),
            }
            // A job that could not be sent has just failed.
            if self.runs.len() == run_count
                && !self.builds.values().any(|build| build.is_interrupted && build.running == 0)
            {
                break;
            }
        }
        let now = Instant::now();
        self.lend_tokens(now);
        self.announce_starts(now);
        self.keep_time(now);
    }

    /// No job may start unless the store holds that it did.
    fn give_up(&mut self, ended: Vec<Build>, error: &std::io::Error) {
        let why = [
            Line::new(format!("cannot write the store: {error}")),
            Line::new("  make room on that disk, and run lmake again"),
        ];
        ended.into_iter().for_each(|build| build.client.refuse(why.to_vec(), Exit::Failure));
        for (job, ..) in std::mem::take(&mut self.unsent) {
            if let Some(run) = self.runs.get(&job) {
                self.graph.jobs.edit(job).state = run.previous_state.clone();
            }
            self.lose_run(job, Keyword::Killed, why[..1].to_vec());
        }
        self.abandon_restorations(&why[0]);
        self.interrupt_all(&why);
    }

    fn keep_time(&mut self, now: Instant) {
        for id in self
            .builds
            .iter()
            .filter(|(_, build)| build.next_progress.is_some_and(|at| at <= now))
            .map(|(&id, _)| id)
            .collect::<Vec<_>>()
        {
            let progress = self.progress(&self.builds[&id]);
            if let Some(build) = self.builds.get_mut(&id) {
                build.next_progress = build.options.progress_period.map(|period| now + period);
                if build.client.outbox.backlog() < MAX_OUTPUT_BACKLOG {
                    build.client.send(&Reply::Progress(progress));
                }
            }
        }
        let heartbeat = Duration::try_from_secs_f64(self.config().heartbeat).unwrap_or_default();
        if !heartbeat.is_zero() && now - self.last_heartbeat >= heartbeat {
            self.last_heartbeat = now;
            self.runners.kill_stopped();
        }
        if !self.is_busy() {
            self.evaluator.abandon_queries();
            self.cancel_idle_hashes();
        }
    }

    /// When `advance` has something to do, even if no message comes.
    pub fn deadline(&self) -> Option<Instant> {
        let builds = self.builds.values().flat_map(|build| {
            [build.next_progress, build.is_early.then(|| Instant::now() + Duration::from_micros(200))]
        });
        builds
            .chain(self.runs.values().map(|run| run.announce_at))
            .chain([self.loans.deadline()])
            .flatten()
            .min()
    }

    pub fn has_idle_work(&self) -> bool {
        self.disk.unguarded_count() >= if self.is_busy() { IDLE_SLICE } else { 1 }
    }

    /// Takes well under a millisecond.
    pub fn do_idle_work(&mut self) {
        let changed = self.disk.guard(&self.graph, IDLE_SLICE);
        self.suspect(changed);
    }
}
