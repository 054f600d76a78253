//! Keeps the compiler calls that runs report, and gathers them for `lshow --compdb`.

use std::cmp::Reverse;
use std::io;

use lmake_proto::compilation::Compilation;
use lmake_proto::event::Line;
use lmake_proto::job::{Ending, JobResult};
use lmake_proto::path::{as_path, below};
use lmake_proto::report::Answer;
use rustc_hash::FxHashSet;

use super::Engine;
use crate::graph::{FileId, JobId, State};

impl Engine {
    pub(super) fn set_compilations(&mut self, job: JobId, calls: &[Compilation]) {
        if let Err(error) = self.compilations.set(self.graph.jobs.name(job), calls) {
            tracing::warn!(%error, "cannot keep the compiler calls of a job");
        }
    }

    /// Call it while the results of a run still have their accesses. An older call stays if the run did not
    /// get that far, or left its output alone, as `make` does with what is up to date.
    pub(super) fn note_compilations<'a>(
        &mut self,
        job: JobId,
        results: impl Iterator<Item = &'a JobResult> + Clone,
    ) {
        let mut calls: Vec<_> = results.clone().flat_map(|result| &result.compilations).cloned().collect();
        let mut old = self.compilations.get(self.graph.jobs.name(job)).unwrap_or_default();
        if old == calls {
            return;
        }
        let root = &self.installation.root;
        let is_cut_short = results.clone().any(|result| result.ending != Ending::Exited(0));
        let written = results.flat_map(|result| &result.accesses).filter(|access| access.written.is_some());
        let written: FxHashSet<_> = written.map(|access| access.name.as_slice()).collect();
        let is_left_alone = |name: &[u8]| !written.contains(name) && as_path(name).is_file();
        let compiled: FxHashSet<_> = calls.iter().map(|call| call.local(root).source_path()).collect();
        old.retain(|call| {
            let call = call.local(root);
            let output = call.output_path().unwrap_or_default();
            !compiled.contains(&call.source_path())
                && (is_cut_short || below(root, &output).is_some_and(is_left_alone))
        });
        calls.append(&mut old);
        self.set_compilations(job, &calls);
    }

    fn calls_of(&mut self, mut jobs: Vec<JobId>) -> io::Result<Vec<Compilation>> {
        // Of two jobs that made one output, the later is right.
        jobs.sort_by_key(|&job| Reverse(self.graph.jobs[job].record.run.sequence));
        let mut calls = Vec::new();
        for job in jobs {
            let portable = self.compilations.get(self.graph.jobs.name(job))?;
            calls.extend(portable.iter().map(|call| call.local(&self.installation.root)));
        }
        calls.retain(|call| as_path(&call.directory).join(as_path(&call.file)).exists());
        let key = |call: &Compilation| (call.source_path(), call.output_path());
        calls.sort_by_cached_key(key);
        calls.dedup_by_key(|call| key(call));
        Ok(calls)
    }

    /// For the jobs below `goals` or, with none, for all.
    pub(super) fn compile_commands(
        &mut self,
        goals: &[(FileId, Option<JobId>)],
    ) -> Result<Answer, Vec<Line>> {
        let mut jobs =
            if goals.is_empty() { self.graph.jobs.ids().collect() } else { self.jobs_below(goals) };
        jobs.retain(|&job| self.graph.jobs[job].record.state != State::NeverRan && self.is_current(job));
        self.calls_of(jobs).map(Answer::Compilations).map_err(|error| {
            vec![
                Line::new(format!("cannot read the compiler calls on record: {error}")),
                Line::new("  consider : lmake --stop, and ask again"),
            ]
        })
    }
}
