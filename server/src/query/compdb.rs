//! Gathers the compiler calls of jobs, for `lshow --compdb`.

use std::cmp::Reverse;
use std::io;

use lmake_proto::compilation::Compilation;
use lmake_proto::event::Line;
use lmake_proto::path::as_path;
use lmake_proto::report::Answer;

use super::Query;
use crate::graph::{FileId, JobId, State};

impl Query<'_> {
    fn calls_of(&mut self, mut jobs: Vec<JobId>) -> io::Result<Vec<Compilation>> {
        // Of two jobs that made one output, the later is right.
        jobs.sort_by_key(|&job| Reverse(self.graph.jobs[job].record.run.sequence));
        let mut calls = Vec::new();
        for job in jobs {
            let portable = self.logs.compilations.get(self.graph.jobs.name(job))?;
            calls.extend(portable.iter().map(|call| call.local(&self.planner.installation.root)));
        }
        calls.retain(|call| as_path(&call.directory).join(as_path(&call.file)).exists());
        let key = |call: &Compilation| (call.source_path(), call.output_path());
        calls.sort_by_cached_key(key);
        calls.dedup_by_key(|call| key(call));
        Ok(calls)
    }

    /// For the jobs below `goals` or, with none, for all.
    pub fn compile_commands(&mut self, goals: &[(FileId, Option<JobId>)]) -> Result<Answer, Vec<Line>> {
        let mut jobs =
            if goals.is_empty() { self.graph.jobs.ids().collect() } else { self.jobs_below(goals) };
        jobs.retain(|&job| {
            self.graph.jobs[job].record.state != State::NeverRan && self.planner.is_current(self.graph, job)
        });
        self.calls_of(jobs).map(Answer::Compilations).map_err(|error| {
            vec![
                Line::new(format!("cannot read the compiler calls on record: {error}")),
                Line::new("  consider : lmake --stop, and ask again"),
            ]
        })
    }
}
