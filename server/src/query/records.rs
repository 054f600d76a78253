//! What the records say of the jobs of flows, when no graph is at hand.

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Record;
use lmake_proto::job::Command;

use lmake_proto::report::{Answer, CommandReport};
use rustc_hash::FxHashMap;

use super::inputs::{Awaited, Misses};
use super::label;
use super::record::{DECLARED, DIRECTORY};
use crate::engine::Engine;
use crate::graph::{DepMarks, FileId, FileMarks, JobId, State, Target};

impl Engine {
    /// Those that have run.
    fn flow_jobs(&self) -> impl Iterator<Item = JobId> {
        let jobs = &self.graph.jobs;
        jobs.ids().filter(|&job| jobs[job].record.state != State::NeverRan && label(jobs.name(job)).is_some())
    }

    /// Stands for the job where a file is wanted.
    pub fn label_file(&mut self, job: JobId) -> FileId {
        self.graph.files.intern(&self.job_name(job).name)
    }

    /// The last job to have declared the file, or to bear its name; failing that, the last to write it.
    pub fn flow_job_of(&self, file: FileId) -> Option<JobId> {
        let record = |job: JobId| &self.graph.jobs[job].record;
        let latest = |is_wanted: &dyn Fn(JobId) -> bool| {
            self.flow_jobs().filter(|&job| is_wanted(job)).max_by_key(|&job| record(job).run.sequence)
        };
        latest(&|job| record(job).target(file).is_some_and(|target| target.flags == DECLARED))
            .or_else(|| {
                latest(&|job| record(job).target(file).is_some_and(|target| target.flags != DIRECTORY))
            })
            .or_else(|| latest(&|job| self.job_name(job).name == self.graph.files.name(file)))
    }

    /// What the dependency at this place in the job's record holds now.
    pub fn flow_dep_content(
        &mut self,
        job: JobId,
        place: usize,
        misses: &mut Option<Misses>,
    ) -> Awaited<Checksum> {
        let record = &self.graph.jobs[job].record;
        let dep = record.deps[place];
        if place < record.static_count as usize {
            return self.input_content(dep.file);
        }
        let content = self.traced_content(job, &dep, misses)?;
        let is_as_made = self.graph.files[dep.file].record.made.is_some_and(|(_, made)| made == content);
        Ok(if is_as_made && super::order::is_mere_probe(&dep) { dep.content } else { content })
    }

    pub fn flow_command(&self, job: JobId) -> Option<Answer> {
        let script = std::fs::read(self.local.output_prefix(job).with_suffix("script")).ok()?;
        let command = Command {
            arguments: vec!["/bin/sh".into(), "-e".into()],
            script: Some(script.into()),
            ..Command::default()
        };
        Some(Answer::Command(Box::new(CommandReport {
            command,
            has_callers_environment: true,
            ..CommandReport::default()
        })))
    }

    /// `None` while files are being hashed.
    pub fn flow_records(&mut self) -> Option<Vec<Record>> {
        let outputs_of = |job: JobId| {
            let targets = self.graph.jobs[job].record.targets.iter();
            let declared = targets.clone().filter(|target| target.flags == DECLARED);
            declared
                .flat_map(|target| self.files_at(target.file))
                .chain(targets.map(|target| target.file))
                .collect()
        };
        let outputs: FxHashMap<_, Vec<_>> = self.flow_jobs().map(|job| (job, outputs_of(job))).collect();
        if outputs.values().flatten().filter(|&&file| self.observe(file).is_none()).count() > 0 {
            return None;
        }
        let is_altered = |target: &&Target| {
            target.flags == DECLARED && self.graph.files[target.file].record.content != target.content
        };
        let name = |file| self.graph.files.name(file).into();
        let describe = |job| {
            let record = &self.graph.jobs[job].record;
            let targets = |flags| {
                record
                    .targets
                    .iter()
                    .filter(|target| target.flags == flags)
                    .map(|target| name(target.file))
                    .collect()
            };
            let inputs = record.deps.iter().take(record.static_count as usize);
            let file = |file: FileId| &self.graph.files[file].record;
            let written = record.targets.iter().map(|target| target.file);
            let read = record.deps.iter().filter(|dep| !dep.marks.contains(DepMarks::PROBED));
            let read = read.filter(|dep| dep.content != Checksum::ABSENT).map(|dep| dep.file);
            Record {
                created: written.filter(|&id| file(id).marks.contains(FileMarks::BUILT)).map(name).collect(),
                sources: read.filter(|&id| file(id).made.is_none()).map(name).collect(),
                label: self.job_name(job),
                command: Checksum(record.command),
                targets: targets(DECLARED),
                altered: record.targets.iter().filter(is_altered).map(|target| name(target.file)).collect(),
                made: outputs[&job].iter().filter_map(|&file| self.proof(file)).collect(),
                directories: targets(DIRECTORY),
                inputs: inputs.map(|dep| (name(dep.file), dep.content)).collect(),
            }
        };
        Some(self.flow_jobs().map(describe).collect())
    }
}
