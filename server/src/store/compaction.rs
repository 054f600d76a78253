//! Writes the store again without its dead names and records, and so with other ids.
//!
//! Logs are named by the job's id, and must be right for whichever store a crash leaves. So the last jobs take
//! the ids of the dead ones, the others keep theirs, and each step leaves a whole store:
//!
//! 1. The dead jobs' records are blanked in the old store, after which nothing refers to their logs.
//! 2. Those logs are replaced by copies of the logs of the jobs that move.
//! 3. A snapshot of the new graph is renamed into place, beside which the old journals do not count.
//! 4. The logs under the old ids are removed.

use std::io;

use rustc_hash::FxHashMap;

use super::garbage::Live;
use super::{Logs, Store, journal, snapshot};
use crate::graph::{FileId, Graph, Id, JobId, JobRecord, RunFacts, Staleness};

/// For each new id, the job's old one.
fn arrange_jobs(graph: &Graph, live: &Live) -> Vec<JobId> {
    let facts = |job: JobId| &graph.jobs[job].record.run;
    // Sequence numbers go on from the highest on record.
    let latest = graph.jobs.ids().max_by_key(|&job| facts(job).sequence);
    let stays = |job| live.jobs.contains(job) || Some(job) == latest;
    let mut jobs: Vec<_> = graph.jobs.ids().collect();
    let mut holes = graph.jobs.ids().filter(|&job| !stays(job));
    // A kept `tmp` may be too large to copy, so its job does not move.
    while let Some(&last) = jobs.last().filter(|&&last| !facts(last).kept_tmp) {
        if stays(last) {
            let Some(hole) = holes.next().filter(|hole| hole.index() < jobs.len() - 1) else { break };
            jobs[hole.index()] = last;
        }
        jobs.pop();
    }
    jobs
}

fn blank_dead_jobs(graph: &mut Graph, live: &Live) {
    for job in graph.jobs.ids().filter(|&job| !live.jobs.contains(job)) {
        let run = RunFacts { sequence: graph.jobs[job].record.run.sequence, ..RunFacts::default() };
        *graph.jobs.edit(job) = JobRecord { run, ..JobRecord::default() };
    }
    for file in graph.files.ids() {
        if graph.files[file].record.made.is_some_and(|(job, _)| !live.jobs.contains(job)) {
            graph.files.edit(file).made = None;
        }
    }
}

/// Files keep their order, in which each job's targets are sorted.
fn renumber(old: &Graph, live: &Live, jobs: &[JobId]) -> Option<Graph> {
    let mut graph = Graph::default();
    graph.globals = old.globals.clone();
    let job_ids: FxHashMap<_, _> =
        jobs.iter().map(|&job| (job, graph.jobs.intern(old.jobs.name(job)))).collect();
    let mut file_ids = vec![None; old.files.len()];
    for file in old.files.ids().filter(|&file| live.files.contains(file)) {
        let (id, mut record) = (graph.files.intern(old.files.name(file)), old.files[file].record.clone());
        if let Some((job, _)) = &mut record.made {
            *job = *job_ids.get(job)?;
        }
        (*graph.files.edit(id), file_ids[file.index()]) = (record, Some(id));
    }
    for job in jobs {
        let mut record = old.jobs[*job].record.clone();
        let (mut deps, static_count) = (std::mem::take(&mut record.deps).to_vec(), record.static_count);
        for file in deps.iter_mut().map(|dep| &mut dep.file).chain(other_files(&mut record)) {
            *file = file_ids[file.index()]?;
        }
        *graph.jobs.edit(job_ids[job]) = record;
        graph.set_deps(job_ids[job], &deps, static_count as usize);
    }
    Some(graph)
}

/// Those that are no dependencies.
fn other_files(record: &mut JobRecord) -> impl Iterator<Item = &mut FileId> {
    use Staleness::{DepChanged, TargetMissing, TargetOverwritten};
    let reason = match &mut record.run.reason {
        DepChanged(file) | TargetMissing(file) | TargetOverwritten(file) => Some(file),
        _ => None,
    };
    record.targets.iter_mut().map(|target| &mut target.file).chain(reason)
}

impl Store {
    pub(super) fn compact(mut self, graph: &mut Graph, live: &Live, files: &mut Logs) -> io::Result<()> {
        blank_dead_jobs(graph, live);
        self.append(graph)?;
        self.checkpointer.abandon();
        journal::sync_all(&self.directory)?;
        let jobs = arrange_jobs(graph, live);
        let compact =
            renumber(graph, live, &jobs).ok_or_else(|| io::Error::other("a live record names a dead one"))?;

        files.remove_unless(|job| live.jobs.contains(job))?;
        let moves = jobs.iter().copied().zip(compact.jobs.ids()).filter(|(from, to)| from != to);
        files.copy_logs(&moves.collect())?;
        let generation = snapshot::write_whole(&self.directory, &compact)?;
        journal::remove_unless(&self.directory, |other| other == generation)?;
        files.remove_unless(|job| job.index() < jobs.len())?;
        let ran = jobs.iter().filter(|&&job| live.jobs.contains(job));
        files.compilations.retain(ran.map(|&job| graph.jobs.name(job)))
    }
}
