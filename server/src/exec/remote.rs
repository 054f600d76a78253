//! Hands jobs to a batch system.
//!
//! Where a job last ran is kept beside its outputs, in a `.remote` file of one line: the run's sequence
//! number, the backend, the id there and, once it has started, the host.

use std::fs;
use std::rc::Rc;

use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::job::JobSpec;
use lmake_proto::path;
use lmake_proto::version::Subject;

use super::Executor;
use crate::backend::{RemoteJob, Slot};
use crate::graph::{Graph, JobId, listed_directory};
use crate::plan::RemoteBackend;
use crate::record::Start;
use crate::store::Logs;

/// What a remote run has that a local one has not.
pub struct RemoteInfo {
    pub settings: RemoteBackend,
    /// That of the client, for the batch system's commands.
    pub environment: Rc<Environment>,
    pub id: String,
    pub host: Option<String>,
    /// The files of which a node had an old version, in an earlier run of this build.
    pub stale_inputs: Vec<Subject>,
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

/// What the job is known to use in the project: its dependencies, its old targets and the places of its new ones.
fn known_files(graph: &Graph, job: JobId, start: &Start, spec: &JobSpec, stale: &[Subject]) -> Vec<Subject> {
    let hidden = graph.jobs[job].record.hidden_deps().map(|dep| dep.file);
    let files = start.plan.dep_files().chain(hidden).chain(start.preparation.claims.files());
    let targets = spec.expected.iter().flat_map(|name| [name.as_slice(), path::parent(name)]);
    let response_file =
        start.plan.script.iter().filter_map(|script| Some(script.response_file.as_ref()?.0.as_slice()));
    let subject = |name: &[u8]| {
        let directory = listed_directory(name);
        Subject { name: directory.unwrap_or(name).into(), is_listing: directory.is_some() }
    };
    let names = files.map(|file| graph.files.name(file)).chain(targets).chain(response_file);
    let mut subjects: Vec<_> =
        names.filter(|name| spec.is_in_project(name)).map(subject).chain(stale.iter().cloned()).collect();
    subjects.sort_unstable();
    subjects.dedup();
    subjects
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
        spec.reports_versions = remote.settings.max_file_delay > 0.0;
        let remote_job = RemoteJob {
            known_files: known_files(graph, job, &run.start, &spec, &remote.stale_inputs),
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
