//! Takes messages in, and moves every build as far as it can go.

use std::time::{Duration, Instant};

use lmake_proto::event::{Event, Keyword, Line};
use lmake_proto::request::{Exit, Reply};

use super::runs::{MAX_OUTPUT_BACKLOG, attached};
use super::{Engine, Message};
use crate::backend::RunnerEvent;
use crate::build::{Build, Node, Phase, Visit};
use crate::client::ClientId;
use crate::disk::Hashed;
use crate::exec::Load;

/// How many files get their watch between two looks at the inbox.
const IDLE_SLICE: usize = 100;

impl Engine {
    pub fn handle(&mut self, message: Message) {
        match message {
            Message::Runner(RunnerEvent::FromRunner(slot, message)) => _ = self.hear_runner(slot, message),
            Message::Runner(RunnerEvent::Remote(slot, event)) => _ = self.hear_backend(slot, event),
            Message::Runner(RunnerEvent::RunnerLost(slot, process)) => {
                if self.exec.runners.forget(slot, process)
                    && let Some(job) = self.exec.job_in(slot)
                {
                    self.lose_run(
                        job,
                        Keyword::Killed,
                        &[Line::new("its runner died; the next lmake runs it again")],
                    );
                }
            }
            Message::RunEnded(client, report) => _ = self.client_run_ended(client, *report),
            Message::Cache(event) => {
                _ = self.caches.hear(&mut self.builds, event).and_then(|it| self.restoration_ended(it))
            }
            Message::Hashed(Hashed(disk, file, observation)) if disk == self.disk.id => {
                self.disk.hashed(&mut self.graph, file, &observation);
                self.builds.values_mut().for_each(|build| build.conclude(Node::Hash(file)));
                self.finish_runs();
                self.resume_commands();
            }
            Message::Evaluated if self.planner.evaluator.collect() => {
                self.builds.values_mut().for_each(|build| build.conclude(Node::Python));
                self.resume_commands();
            }
            Message::Hashed(..) | Message::Evaluated | Message::Connected(..) | Message::HungUp(_) => {}
        }
    }

    fn end_build(&mut self, mut build: Build) {
        self.arm_watch(&mut build);
        let exit = self.walk(&mut build).sum_up();
        let exit =
            if build.client.is_muted && !build.is_interrupted { self.tell_why(&mut build) } else { exit };
        build.client.outbox.send(&Reply::Exit(exit));
    }

    /// Whether it started a job, or did anything else that may let another build go on.
    fn step(&mut self, id: ClientId, ended: &mut Vec<Build>) -> bool {
        self.pass_on_changes();
        let Some(mut build) = self.builds.remove(&id) else { return false };
        let mut walk = self.walk(&mut build);
        walk.examine_ready();
        walk.queue_fresh_jobs();
        let mut has_moved = walk.launch_one();
        walk.build.return_spare_tokens();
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
                        .outbox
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
        self.exec.take_tokens_back();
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
            let run_count = self.exec.runs.len();
            match self.store.commit(&mut self.graph) {
                Ok(()) => {
                    for (job, cause) in self.exec.send_jobs(&self.graph, &self.logs) {
                        self.lose_run(job, Keyword::Failed, &[Line::new(cause)]);
                    }
                    self.send_client_runs();
                    self.caches.start_restorations();
                    ended.into_iter().for_each(|build| self.end_build(build));
                }
                Err(error) => self.give_up(ended, &error),
            }
            // A job that could not be sent has just failed.
            if self.exec.runs.len() == run_count
                && !self.builds.values().any(|build| build.is_interrupted && build.running == 0)
            {
                break;
            }
        }
        let now = Instant::now();
        let is_launch_due = self.builds.values().any(|build| build.is_early);
        let load = |id| {
            self.builds
                .get(&id)
                .map(|build| Load { running: build.running, max_jobs: build.options.max_jobs })
        };
        self.exec.lend_tokens(now, is_launch_due, load);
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
        for job in [self.exec.drop_unsent(), self.caches.drop_unsent()].concat() {
            self.undo_start(job);
            self.lose_run(job, Keyword::Killed, &why[..1]);
        }
        self.interrupt_all(&why);
    }

    fn announce_starts(&mut self, now: Instant) {
        for run in self.exec.runs.values_mut() {
            if run.announce_at.take_if(|at| *at <= now).is_some() {
                let (job, host, (duration, notes, stderr)) =
                    (run.name.clone(), run.host(), Default::default());
                let start =
                    Reply::Event(Event { keyword: Keyword::Start, job, duration, host, notes, stderr });
                attached(&mut self.builds, run).for_each(|build| build.client.send(&start));
            }
        }
    }

    fn keep_time(&mut self, now: Instant) {
        let due = self.builds.iter().filter(|(_, build)| build.next_progress.is_some_and(|at| at <= now));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            let Some(mut build) = self.builds.remove(&id) else { continue };
            build.next_progress = build.options.progress_period.map(|period| now + period);
            if build.client.outbox.backlog() < MAX_OUTPUT_BACKLOG {
                let progress = self.walk(&mut build).progress();
                build.client.send(&Reply::Progress(progress));
            }
            self.builds.insert(id, build);
        }
        self.exec.check_runners(now);
        if !self.is_busy() {
            self.planner.evaluator.abandon_queries();
            self.disk.hasher.cancel_unless(|_| !self.watches.is_empty());
        }
    }

    /// When `advance` has something to do, even if no message comes.
    pub fn deadline(&self) -> Option<Instant> {
        let builds = self.builds.values().flat_map(|build| {
            [build.next_progress, build.is_early.then(|| Instant::now() + Duration::from_micros(200))]
        });
        builds.chain([self.exec.deadline()]).flatten().min()
    }

    pub fn has_idle_work(&self) -> bool {
        self.disk.unguarded_count() >= if self.is_busy() { IDLE_SLICE } else { 1 }
    }

    /// Takes well under a millisecond.
    pub fn do_idle_work(&mut self) {
        self.disk.guard(&mut self.graph, IDLE_SLICE);
        self.pass_on_changes();
    }
}
