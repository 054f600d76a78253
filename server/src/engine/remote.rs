//! Hands jobs to a batch system, and takes in what becomes of them.
//!
//! Where a job last ran is kept beside its outputs, in a `.remote` file of one line: the run's sequence
//! number, the backend, the id there and, once it has started, the host.

use std::fs;

use std::rc::Rc;
use std::time::{Duration, Instant};

use lmake_proto::Environment;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::job::{Ending, JobResult, JobSpec};
use lmake_proto::removal::OwnPath;

use lmake_proto::request::Reply;

use super::Engine;
use super::build::{Node, Unreported};
use crate::backend::{RemoteJob, RemoteEvent};
use crate::graph::JobId;
use crate::makefile::description::RemoteBackend;
use crate::runners::Slot;


impl Engine {
    pub fn has_remote_jobs(&self) -> bool {
        self.runs.values().any(|run| run.remote.is_some())
    }

    pub(super) fn submit(&mut self, job: JobId, slot: Slot, mut spec: Box<JobSpec>) -> Result<(), String> {
        let Some((run, remote)) = self.runs.get(&job).and_then(|run| Some((run, run.remote.as_ref()?))) else {
            return Ok(());
        };
        // Not named by the slot: a runner that was given up for lost may still be at work.
        let sequence = self.graph.jobs[job].record.run.sequence;
        let scratch = self.remote.0.join(format!("tmp/remote-{sequence}"));
        if !spec.keep_tmp {
            spec.tmp = scratch.clone();
        }
        let remote_job = RemoteJob {
            slot,
            label: self.job_name(job).name.to_string().chars().take(200).collect(),
            settings: remote.settings.clone(),
            environment: remote.environment.clone(),
            resources: run.grant.remote_resources().to_vec(),
            output_prefix: std::mem::replace(&mut spec.output_prefix, scratch),
            spec,
        };
        let heartbeat = Duration::try_from_secs_f64(self.config().heartbeat).unwrap_or_default();
        self.runners.attach(slot, self.backends.submit(remote_job, heartbeat)?);
        Ok(())
    }

    fn whereabouts_file(&self, job: JobId) -> OwnPath {
        self.local.output_prefix(job).with_suffix("remote")
    }

    fn note_whereabouts(&self, job: JobId) -> Option<()> {
        let RemoteInfo { settings, id, host, .. } = self.runs.get(&job)?.remote.as_deref()?;
        let (path, sequence) = (self.whereabouts_file(job), self.graph.jobs[job].record.run.sequence);
        path.write(format!("{sequence} {} {id} {}", settings.name, host.as_deref().unwrap_or_default())).ok()
    }

    /// The rows of `lshow -i` that say where the job last ran.
    pub(super) fn whereabouts(&self, job: JobId) -> Vec<(&'static str, Line)> {
        let text = fs::read_to_string(self.whereabouts_file(job)).unwrap_or_default();
        match text.splitn(4, ' ').collect::<Vec<_>>()[..] {
            [sequence, backend, id, host]
                if sequence.parse() == Ok(self.graph.jobs[job].record.run.sequence) =>
            {
                let host = if host.is_empty() { "none yet" } else { host };
                vec![("host", Line::new(host)), ("backend", Line::new(backend)), ("job id", Line::new(id))]
            }
            _ => vec![("host", Line::new(nix::unistd::gethostname().unwrap_or_default().to_string_lossy()))],
        }
    }

    pub(super) fn hear_backend(&mut self, slot: Slot, event: RemoteEvent) -> Option<()> {
        let job = *self.slot_jobs.get(&slot)?;
        let start_delay = Duration::try_from_secs_f64(self.rule(job).recipe.start_delay).ok();
        let run = self.runs.get_mut(&job)?;
        let remote = run.remote.as_mut()?;
        // A job that never had a runner has touched nothing.
        if remote.host.is_none() && matches!(event, RemoteEvent::Cancelled | RemoteEvent::Failed(_) | RemoteEvent::Lost(..)) {
            self.graph.jobs.edit(job).state = run.previous_state.clone();
        }
        match event {
            RemoteEvent::Submitted(id) => {
                remote.id = id;
                self.note_whereabouts(job);
            }
            RemoteEvent::Arrived(host) => {
                (remote.host, run.began) = (Some(host), Instant::now());
                run.announce_at = start_delay.and_then(|delay| run.began.checked_add(delay));
                self.note_whereabouts(job);
            }
            RemoteEvent::Stuck(reason) => {
                let text =
                    format!("{} holds jobs back, and may never start them: {reason}", remote.settings.name);
                for id in &run.builds {
                    if let Some(build) = self.builds.get_mut(id)
                        && build.notices.insert(text.clone())
                    {
                        build.client.send(&Reply::Notice(Line::new(&text)));
                    }
                }
            }
            RemoteEvent::Failed(causes) if !run.is_killed => self.lose_run(job, Keyword::Failed, causes),
            RemoteEvent::Lost(cause, result) if !run.is_killed => self.retry(job, cause, result)?,
            RemoteEvent::Cancelled | RemoteEvent::Failed(_) | RemoteEvent::Lost(..) => self.abandon_run(job)?,
        }
        Some(())
    }

    /// Each build that still wants the job will find it out of date.
    fn abandon_run(&mut self, job: JobId) -> Option<()> {
        self.release(job);
        let (run, name) = (self.runs.remove(&job)?, self.job_name(job));
        for build in self.builds.values_mut().filter(|build| run.builds.contains(&build.client.id)) {
            build.running -= 1;
            build.conclude(Node::Query(job));
            if build.is_interrupted {
                build.count(Keyword::Killed);
                build.say(Keyword::Killed, name.clone(), Vec::new());
            } else {
                build.wake(Node::Job(job));
            }
        }
        self.unblock(&run);
        Some(())
    }

    fn retry(&mut self, job: JobId, cause: String, result: Option<Box<JobResult>>) -> Option<()> {
        let (run, name) = (self.runs.get(&job)?, self.job_name(job));
        let remote = run.remote.as_ref()?;
        let mut losses = 0;
        for build in self.builds.values_mut().filter(|build| run.builds.contains(&build.client.id)) {
            let attempts = build.attempts.entry(job).or_default();
            attempts.losses += 1;
            attempts.streak.1 = attempts.streak.1.saturating_sub(1);
            losses = losses.max(attempts.losses);
        }
        if losses > remote.settings.retries {
            let setting = format!("lmake.config.backends.{}.retries", remote.settings.name);
            let hint = format!("  gave up after {losses} submissions; run lmake again, or raise {setting}");
            self.lose_run(job, Keyword::Failed, vec![Line::new(cause), Line::new(hint)]);
            return Some(());
        }
        for build in self.builds.values_mut().filter(|build| run.builds.contains(&build.client.id)) {
            let report = Unreported {
                changed: false,
                duration: if remote.host.is_some() { run.began.elapsed() } else { Duration::ZERO },
                host: remote.host.clone(),
                stderr: Default::default(),
                notes: vec![Line::new(&cause)],
                deferred: false,
            };
            build.report(Keyword::Rerun, name.clone(), report);
        }
        match result {
            // It tells what the job wrote, which the next run may then remove.
            Some(result) => self.run_ended(job, JobResult { ending: Ending::Killed, ..*result }),
            None => self.abandon_run(job)?,
        }
        Some(())
    }
}
