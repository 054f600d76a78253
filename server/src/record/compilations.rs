//! Keeps the compiler calls that runs report.

use lmake_proto::job::{Ending, JobResult};
use lmake_proto::path::{as_path, below};
use rustc_hash::FxHashSet;

use super::Recorder;
use crate::graph::JobId;

impl Recorder<'_> {
    /// Call it while the result still has its accesses. An older call stays if the run did not get that far, or
    /// left its output alone, as `make` does with what is up to date.
    pub(super) fn note_compilations(&mut self, job: JobId, result: &JobResult) {
        let (key, root) = (self.graph.jobs.name(job), &self.disk.scope.root);
        let mut old = self.logs.compilations.get(key).unwrap_or_default();
        if old == result.compilations {
            return;
        }
        let written = result.accesses.iter().filter(|access| access.written.is_some());
        let written: FxHashSet<_> = written.map(|access| access.name.as_slice()).collect();
        let is_left_alone = |name: &[u8]| !written.contains(name) && as_path(name).is_file();
        let compiled: FxHashSet<_> =
            result.compilations.iter().map(|call| call.local(root).source_path()).collect();
        old.retain(|call| {
            let call = call.local(root);
            let output = call.output_path().unwrap_or_default();
            !compiled.contains(&call.source_path())
                && (result.ending != Ending::Exited(0) || below(root, &output).is_some_and(is_left_alone))
        });
        self.logs.set_compilations(key, &[&result.compilations[..], &old].concat());
    }
}
