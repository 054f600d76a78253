//! Takes in what becomes of the jobs that a batch system has.

use std::time::Duration;

use lmake_proto::event::{Keyword, Line};
use lmake_proto::job::{Ending, JobResult};
use lmake_proto::version::Subject;

use super::Engine;
use super::runs::attached;
use crate::backend::{RemoteEvent, Slot};
use crate::build::Unreported;
use crate::graph::JobId;

/// Each such run adds to the files that the next one waits for, so it takes a long chain of them to get here.
const MAX_STALE_RUNS: u32 = 100;

impl Engine {
    pub fn has_remote_jobs(&self) -> bool {
        self.exec.has_remote_jobs()
    }

    pub(super) fn hear_backend(&mut self, slot: Slot, event: RemoteEvent) -> Option<()> {
        let job = self.exec.job_in(slot)?;
        let run = self.exec.runs.get_mut(&job)?;
        let remote = run.remote.as_mut()?;
        // A job that never had a runner has touched nothing.
        if remote.host.is_none()
            && matches!(event, RemoteEvent::Cancelled | RemoteEvent::Failed(_) | RemoteEvent::Lost(..))
        {
            self.graph.jobs.edit(job).state = run.start.previous_state.clone();
        }
        match event {
            RemoteEvent::Submitted(id) => {
                remote.id = id;
                remote.note_whereabouts(&self.graph, &self.logs, job);
            }
            RemoteEvent::Arrived(host) => {
                remote.host = Some(host);
                remote.note_whereabouts(&self.graph, &self.logs, job);
                run.set_off();
            }
            RemoteEvent::Waiting(text) => {
                for id in &run.builds {
                    if let Some(build) = self.builds.get_mut(id)
                        && build.notices.insert(text.clone())
                    {
                        build.client.notify(Line::new(&text));
                    }
                }
            }
            RemoteEvent::Failed(causes) if !run.is_killed => self.lose_run(job, Keyword::Failed, &causes),
            RemoteEvent::Lost(cause, result) if !run.is_killed => self.retry_lost(job, cause, result)?,
            RemoteEvent::Stale(subjects, result) if !run.is_killed => {
                self.retry_stale(job, &subjects, result)?
            }
            RemoteEvent::Stale(_, result) => {
                self.run_ended(job, JobResult { ending: Ending::Killed, ..*result })?
            }
            RemoteEvent::Cancelled | RemoteEvent::Failed(_) | RemoteEvent::Lost(..) => {
                self.abandon_run(job)?
            }
        }
        Some(())
    }

    /// Each build that still wants the job will find it out of date.
    fn abandon_run(&mut self, job: JobId) -> Option<()> {
        self.release(job);
        self.drop_run(job, |build, run| build.retry_run(job, run))
    }

    fn retry_lost(&mut self, job: JobId, cause: String, result: Option<Box<JobResult>>) -> Option<()> {
        let run = self.exec.runs.get(&job)?;
        let remote = run.remote.as_ref()?;
        let mut losses = 0;
        for build in attached(&mut self.builds, run) {
            let attempts = build.attempts.entry(job).or_default();
            attempts.losses += 1;
            losses = losses.max(attempts.losses);
        }
        if losses > remote.settings.retries {
            let setting = format!("lmake.config.backends.{}.retries", remote.settings.name);
            let hint = format!("  gave up after {losses} submissions; run lmake again, or raise {setting}");
            self.lose_run(job, Keyword::Failed, &[Line::new(cause), Line::new(hint)]);
            return Some(());
        }
        self.retry(job, &cause, result)
    }

    /// The next run waits until its node sees these files as we do.
    fn retry_stale(&mut self, job: JobId, subjects: &[Subject], result: Box<JobResult>) -> Option<()> {
        let run = self.exec.runs.get(&job)?;
        let name = Some(&subjects.first()?.name).filter(|name| !name.is_empty());
        let cause = format!("{} saw an old version of {}", run.host()?, name.unwrap_or(&".".into()));
        let mut runs = 0;
        for build in attached(&mut self.builds, run) {
            let attempts = build.attempts.entry(job).or_default();
            attempts.stale_runs += 1;
            attempts.stale_inputs.extend_from_slice(subjects);
            runs = runs.max(attempts.stale_runs);
        }
        if runs > MAX_STALE_RUNS {
            let hint = format!(
                "  gave up after {runs} runs; name the job's inputs in its deps, or use lmake --local"
            );
            self.lose_run(job, Keyword::Failed, &[Line::new(cause), Line::new(hint)]);
            return Some(());
        }
        self.retry(job, &cause, Some(result))
    }

    fn retry(&mut self, job: JobId, cause: &str, result: Option<Box<JobResult>>) -> Option<()> {
        let run = self.exec.runs.get(&job)?;
        let remote = run.remote.as_ref()?;
        for build in attached(&mut self.builds, run) {
            let streak = &mut build.attempts.entry(job).or_default().streak.1;
            *streak = streak.saturating_sub(1);
            let report = Unreported {
                changed: false,
                duration: if remote.host.is_some() { run.began.elapsed() } else { Duration::ZERO },
                host: remote.host.clone(),
                stderr: Default::default(),
                notes: vec![Line::new(cause)],
                finished: None,
                deferred: false,
            };
            build.report(Keyword::Rerun, run.name.clone(), report);
        }
        match result {
            // It tells what the job wrote, which the next run may then remove.
            Some(result) => self.run_ended(job, JobResult { ending: Ending::Killed, ..*result })?,
            None => self.abandon_run(job)?,
        }
        Some(())
    }
}
