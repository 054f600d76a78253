//! Takes what becomes of a run to the recorder, and from there to the builds that wait for it.

use lmake_proto::event::{Keyword, Line};
use lmake_proto::flow::RunReport;
use lmake_proto::job::{FromRunner, JobResult};
use lmake_proto::request::Reply;

use super::Engine;
use crate::backend::Slot;
use crate::build::cache::restore::Unpacked;
use crate::build::summary::shown_stderr;
use crate::build::{Build, Builds, Unreported, questions};
use crate::client::ClientId;
use crate::exec::{JobQuestion, Run};
use crate::files::status;
use crate::graph::{JobId, State};
use crate::record::classify::classify;
use crate::record::commit::Committed;
use crate::record::steps::merge;
use crate::record::{Ended, Oldest, Recorder, Start};

/// Past this, a client that does not read loses live output.
pub const MAX_OUTPUT_BACKLOG: usize = 16 << 20;

pub fn is_wanted(builds: &Builds, run: &Run) -> bool {
    run.builds.iter().any(|id| builds.get(id).is_some_and(|build| !build.is_interrupted))
}

/// Those that wait for the run.
pub fn attached<'a>(builds: &'a mut Builds, run: &'a Run) -> impl Iterator<Item = &'a mut Box<Build>> {
    builds.values_mut().filter(|build| run.builds.contains(&build.client.id))
}

impl Engine {
    fn recorder(&mut self) -> Recorder<'_> {
        Recorder { graph: &mut self.graph, disk: &mut self.disk, logs: &mut self.logs }
    }

    pub(super) fn pose(&mut self, job: JobId, question: JobQuestion) {
        self.catch_up();
        questions::pose(&mut self.exec, &mut self.builds, job, question);
    }

    pub(super) fn hear_runner(&mut self, slot: Slot, message: FromRunner) -> Option<()> {
        let job = self.exec.job_in(slot)?;
        let run = self.exec.runs.get(&job)?;
        match message {
            FromRunner::Output(text) => {
                let (reply, builds) = (Reply::Output(text), attached(&mut self.builds, run));
                let listening = builds.filter(|build| {
                    build.options.live_output && build.client.outbox.backlog() < MAX_OUTPUT_BACKLOG
                });
                listening.for_each(|build| build.client.send(&reply));
            }
            FromRunner::CheckDeps(accesses) => {
                let inputs = classify(&mut self.graph, &run.start, &accesses, &status).inputs;
                self.pose(job, JobQuestion::Check(inputs));
            }
            FromRunner::AskDeps(names) => {
                let files = names.iter().map(|name| self.graph.files.intern(name)).collect();
                self.pose(job, JobQuestion::States(files));
            }
            // The backend has taken it.
            FromRunner::Versions(_) => {}
            FromRunner::Ended(result) => {
                if result.retired {
                    self.exec.runners.retire(slot);
                }
                self.run_ended(job, *result)?;
            }
        }
        Some(())
    }

    /// Call it once the store holds that these jobs are starting.
    pub(super) fn send_client_runs(&mut self) {
        let mut unsent: Vec<_> = self
            .exec
            .runs
            .values_mut()
            .filter(|run| run.in_client.as_ref().is_some_and(|it| !it.is_sent))
            .collect();
        unsent.sort_unstable_by_key(|run| run.start.tick);
        for run in unsent {
            let Some((in_client, build)) =
                run.in_client.as_mut().zip(run.builds.first().and_then(|id| self.builds.get(id)))
            else {
                continue;
            };
            let targets = build.explicit.iter().flat_map(|explicit| &explicit[in_client.index].targets);
            let made = targets
                .flat_map(|&file| self.disk.files_at(&self.graph, file))
                .filter_map(|file| self.disk.proof(&self.graph, file));
            build.client.send(&Reply::Run(in_client.index, made.collect()));
            in_client.is_sent = true;
        }
    }

    pub(super) fn client_run_ended(&mut self, client: ClientId, report: RunReport) -> Option<()> {
        let build = self.builds.get(&client)?;
        let job = build.explicit.as_ref()?.definitions.get(report.index as usize)?.job;
        let run =
            self.exec.runs.get(&job).filter(|run| run.builds.contains(&client) && run.ended.is_none())?;
        for (suffix, text) in
            [("script", &report.script), ("stdout", &report.stdout), ("stderr", &report.stderr)]
        {
            // `lshow` says so if it could not be written.
            if !text.is_empty() {
                let _ = self.logs.path(job, suffix).write(text);
            }
        }
        let merged = merge(report.steps, report.outcome, self.graph.jobs[job].record.run.started);
        let result = JobResult {
            duration: run.began.elapsed(),
            has_stdout: !report.stdout.is_empty(),
            stderr: report.stderr,
            ..merged
        };

        if result.has_stdout {
            build.client.send(&Reply::Output(report.stdout));
        }
        self.run_ended(job, result)
    }

    pub(super) fn restoration_ended(
        &mut self,
        Unpacked { restoration, quarantined, result }: Unpacked,
    ) -> Option<()> {
        let job = restoration.job;
        self.disk.mark_dirty(
            &mut self.graph,
            self.exec.runs.get(&job)?.start.preparation.claims.files().collect(),
        );
        self.catch_up();
        let restored = match result {
            Ok(restored) => restored,
            Err(miss) => {
                self.undo_start(job);
                return self
                    .drop_run(job, |build, run| build.withdraw_hit(run, &restoration, &miss, &quarantined));
            }
        };
        let facts = &mut self.graph.jobs.edit(job).run;
        (facts.sequence, facts.reason) = (self.exec.next_sequence(), restoration.reason);
        self.release(job);
        let Self { graph, disk, logs, exec, .. } = self;
        let (run, mut recorder) = (exec.runs.get_mut(&job)?, Recorder { graph, disk, logs });
        let mut ended =
            recorder.take_in_hit(job, &run.start, &restoration.found.entry, &restoration.deps, restored);
        ended.result.quarantined = quarantined;
        run.ended = Some(Box::new(ended));
        attached(&mut self.builds, run).for_each(|build| build.note_hit(&restoration));
        self.try_to_finish(job)
    }

    /// Its command is over.
    pub(super) fn release(&mut self, job: JobId) -> Option<()> {
        let run = self.exec.runs.get(&job)?;
        attached(&mut self.builds, run).for_each(|build| build.time_run(&self.graph, job, run));
        self.exec.release(&mut self.graph, &mut self.disk, job)
    }

    pub(super) fn run_ended(&mut self, job: JobId, result: JobResult) -> Option<()> {
        self.release(job);
        let Self { graph, disk, logs, exec, .. } = self;
        let run = exec.runs.get_mut(&job)?;
        run.ended = Some(Box::new(Recorder { graph, disk, logs }.take_in(job, &run.start, result)));
        self.try_to_finish(job)
    }

    /// Those that waited for no more than a hash.
    pub(super) fn finish_runs(&mut self) {
        self.exec.jobs(|run| run.ended.is_some()).into_iter().for_each(|job| _ = self.try_to_finish(job));
    }

    fn try_to_finish(&mut self, job: JobId) -> Option<()> {
        let mut ended = self.exec.runs.get_mut(&job)?.ended.take()?;
        if !self.recorder().is_ready(&mut ended) {
            let run = self.exec.runs.get_mut(&job)?;
            if is_wanted(&self.builds, run) {
                run.ended = Some(ended);
                return None;
            }
            self.recorder().abandon(&mut ended);
        }
        let run = self.exec.runs.remove(&job)?;
        self.pass_on_changes();
        let oldest = Oldest {
            build: self.builds.values().map(|build| build.asked_at).min().unwrap_or(ended.result.started),
            run: self.exec.runs.values().map(|other| other.start.moment).fold(run.start.moment, Ord::min),
        };
        let committed = self.recorder().commit(job, &run.start, &ended, oldest);
        self.hand_back(job, run, *ended, &committed);
        Some(())
    }

    fn hand_back(&mut self, job: JobId, run: Run, ended: Ended, committed: &Committed) {
        let Ended { mut result, finished, .. } = ended;
        let (node, Start { plan, preparation, tick, .. }) = (&self.graph.jobs[job], &run.start);
        tracing::debug!(job = %run.name.name, state = ?node.record.state, "ended");
        if let Some(rule) = plan.settings.rule.filter(|_| node.record.state == State::Succeeded) {
            self.planner.learn_duration(rule, result.duration.as_secs_f32());
        }
        let is_hit = node.record.run.is_hit();
        self.caches.note_run(job, &plan.settings, &mut result, committed.is_from_scratch && !is_hit);
        let quarantined =
            result.quarantined.iter().map(|(name, place)| preparation.describe_quarantine(name, place));
        let report = Unreported {
            changed: committed.has_changed,
            duration: if is_hit { run.began.elapsed() } else { result.duration },
            host: run.host(),
            notes: preparation.notes.iter().cloned().chain(quarantined).collect(),
            stderr: shown_stderr(result.stderr, plan.settings.stderr_lines),
            finished,
            deferred: false,
        };
        let is_void = plan.policy().reads_disk && node.record.state == State::Void;
        let incomplete = result
            .incomplete
            .filter(|_| is_void)
            .map(|cause| format!("{} will run again, as its trace is incomplete: {cause}", run.name.name));
        let warning = result.warning.filter(|warning| self.warnings.insert(warning.clone()));
        for build in self.builds.values_mut() {
            node.offered.iter().for_each(|file| drop(build.makers.remove(file)));
            committed.written_sources.iter().for_each(|&file| *build.first_use(file) = 0);
            if committed.has_voided_another {
                build.doubt_conclusions();
            }
        }
        for build in attached(&mut self.builds, &run) {
            // One that joined the run later may have begun after the edit; for it, the job just runs again.
            if build.started_at < *tick {
                committed.edited_sources.iter().for_each(|&file| _ = build.use_source(file, *tick));
            }
            warning.iter().chain(&incomplete).for_each(|warning| build.client.notify(Line::new(warning)));
            build.take_back(job, &run, &node.record.state, committed.is_other, report.clone());
        }
        self.unblock(&run);
    }

    fn unblock(&mut self, run: &Run) {
        for (id, job) in &run.blocked {
            self.builds.get_mut(id).into_iter().for_each(|build| build.wake_if_blocked(*job));
        }
    }

    /// For a run that has touched nothing.
    pub(super) fn undo_start(&mut self, job: JobId) {
        if let Some(run) = self.exec.runs.get(&job) {
            self.graph.jobs.edit(job).state = run.start.previous_state.clone();
        }
    }

    /// Ends a run that has no result, and has each of its builds told.
    pub(super) fn drop_run(&mut self, job: JobId, tell: impl Fn(&mut Build, &Run)) -> Option<()> {
        let run = self.exec.runs.remove(&job)?;
        attached(&mut self.builds, &run).for_each(|build| tell(build, &run));
        self.unblock(&run);
        Some(())
    }

    /// The record stays `Started`, as after a crash.
    pub(super) fn lose_run(&mut self, job: JobId, keyword: Keyword, causes: &[Line]) {
        self.release(job);
        self.drop_run(job, |build, run| build.lose_run(job, run, keyword, causes));
    }
}
