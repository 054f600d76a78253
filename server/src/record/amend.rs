//! Changes to a job's record that no run makes.

use lmake_proto::checksum::Checksum;

use crate::graph::{Dep, FileId, Graph, IdSet, JobId, State, is_built_entries};

/// What a crash left behind must still be known for what it is.
fn is_settled(state: &State) -> bool {
    !matches!(state, State::NeverRan | State::Started)
}

pub fn forget(graph: &mut Graph, job: JobId) {
    graph.invalidate_job(job);
    graph.set_deps(job, &[], 0);
    let record = graph.jobs.edit(job);
    if is_settled(&record.state) {
        record.state = State::Forgotten;
    }
}

/// The job runs again, even for a reader that would do without the files that were `removed`.
pub fn note_cleaning(graph: &mut Graph, job: JobId, removed: &IdSet<FileId>) {
    graph.invalidate_job(job);
    let record = graph.jobs.edit(job);
    for target in record.targets.iter_mut().filter(|target| removed.contains(target.file)) {
        target.content = Checksum::ABSENT;
    }
    if is_settled(&record.state) && record.state != State::Forgotten {
        record.state = State::Cleaned;
    }
}

/// Puts these in place of the job's dependencies on the built entries of its listings.
pub fn set_built_entries(graph: &mut Graph, job: JobId, entries: &[Dep]) {
    if !entries.is_empty() {
        let record = &graph.jobs[job].record;
        let others = record.deps.iter().filter(|dep| !is_built_entries(graph, dep));
        let deps: Vec<_> = others.chain(entries).copied().collect();
        graph.set_deps(job, &deps, record.static_count as usize);
    }
}

/// Puts on record, after the declared dependencies, those that the last run named as in a depfile.
pub fn adopt_deps(graph: &mut Graph, job: JobId, deps: &[Dep]) {
    let record = &graph.jobs[job].record;
    let all: Vec<_> = record.static_deps().iter().chain(deps).chain(record.hidden_deps()).copied().collect();
    graph.set_deps(job, &all, record.static_deps().len() + deps.len());
}
