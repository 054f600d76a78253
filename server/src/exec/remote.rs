//! Hands jobs to a batch system.
//!
//! Where a job last ran is kept beside its outputs, in a `.remote` file of one line: the run's sequence
//! number, the backend, the id there and, once it has started, the host.

use std::fs;
use std::rc::Rc;

use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::job::JobSpec;

use super::Executor;
use crate::backend::{RemoteJob, Slot};
use crate::graph::{Graph, JobId};
use crate::plan::RemoteBackend;
use crate::store::Logs;

/// What a remote run has that a local one has not.
pub struct RemoteInfo {
    pub settings: RemoteBackend,
    /// That of the client, for the batch system's commands.
    pub environment: Rc<Environment>,
    pub id: String,
    pub host: Option<String>,
}

/// The rows of `lshow -i` that say where the job last ran.
pub fn whereabouts(graph: &Graph, logs: &Logs, job: JobId) -> Vec<(&'static str, Line)> {
    let text = fs::read_to_string(logs.path(job, "remote")).unwrap_or_default();
    match text.splitn(4, ' ').collect::<Vec<_>>()[..] {
        [sequence, backend, id, host] if sequence.parse() == Ok(graph.jobs[job].record.run.sequence) => {
            let host = if host.is_empty() { "none yet" } else { host };
            vec![("host", Line::new(host)), ("backend", Line::new(backend)), ("job id", Line::new(id))]
        }
        _ => vec![("host", Line::new(nix::unistd::gethostname().unwrap_or_default().to_string_lossy()))],
    }
}

impl RemoteInfo {
    pub fn note_whereabouts(&self, graph: &Graph, logs: &Logs, job: JobId) {
        let (sequence, host) =
            (graph.jobs[job].record.run.sequence, self.host.as_deref().unwrap_or_default());
        let _ =
            logs.path(job, "remote").write(format!("{sequence} {} {} {host}", self.settings.name, self.id));
    }
}

impl Executor {
    pub fn has_remote_jobs(&self) -> bool {
        self.runs.values().any(|run| run.remote.is_some())
    }

    pub(super) fn submit(
        &mut self,
        graph: &Graph,
        logs: &Logs,
        job: JobId,
        slot: Slot,
        mut spec: Box<JobSpec>,
    ) -> Result<(), String> {
        let Some((run, remote)) = self.runs.get(&job).and_then(|run| Some((run, run.remote.as_ref()?)))
        else {
            return Ok(());
        };
        // Not named by the slot: a runner that was given up for lost may still be at work.
        let scratch = logs.remote.0.join(format!("tmp/remote-{}", graph.jobs[job].record.run.sequence));
        if !spec.keep_tmp {
            spec.tmp = scratch.clone();
        }
        let remote_job = RemoteJob {
            slot,
            label: run.name.name.to_string().chars().take(200).collect(),
            settings: remote.settings.clone(),
            environment: remote.environment.clone(),
            resources: run.grant.remote_resources().to_vec(),
            output_prefix: std::mem::replace(&mut spec.output_prefix, scratch),
            spec,
        };
        self.runners.attach(slot, self.backends.submit(remote_job, self.heartbeat)?);
        Ok(())
    }
}
