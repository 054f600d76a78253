//! What the records say of the jobs of explicit graphs, when no graph is at hand.

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Record;
use lmake_proto::job::Command;
use lmake_proto::report::{Answer, CommandReport};
use rustc_hash::FxHashMap;

use super::Query;
use crate::graph::{DepMarks, FileId, FileMarks, JobId, Target};
use crate::planner::explicit::{DECLARED, MADE_DIRECTORY, explicit_jobs};

impl Query<'_> {
    pub fn client_command(&self, job: JobId) -> Option<Answer> {
        let held = self.planner.resident_graph().and_then(|graph| graph.definition(job)?.plan.script.clone());
        let (arguments, script) = match held {
            Some(script) => (vec!["/bin/sh".into()], script.text.clone()),
            None => (
                vec!["/bin/sh".into(), "-e".into()],
                std::fs::read(self.logs.path(job, "script")).ok()?.into(),
            ),
        };
        let command = Command { arguments, script: Some(script), ..Command::default() };
        Some(Answer::Command(Box::new(CommandReport {
            command,
            has_callers_environment: true,
            ..CommandReport::default()
        })))
    }

    /// `None` while files are being hashed.
    pub fn records(&mut self) -> Option<Vec<Record>> {
        let outputs_of = |job: JobId| {
            let targets = self.graph.jobs[job].record.targets.iter();
            let declared = targets.clone().filter(|target| target.flags == DECLARED);
            declared
                .flat_map(|target| self.disk.files_at(self.graph, target.file))
                .chain(targets.map(|target| target.file))
                .collect()
        };
        let outputs: FxHashMap<_, Vec<_>> =
            explicit_jobs(self.graph).map(|job| (job, outputs_of(job))).collect();
        if outputs.values().flatten().filter(|&&file| self.disk.observe(self.graph, file).is_none()).count()
            > 0
        {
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
            let probed = record
                .deps
                .iter()
                .filter(|dep| dep.marks.contains(DepMarks::PROBED) || dep.content == Checksum::ABSENT);
            Record {
                created: written.filter(|&id| file(id).marks.contains(FileMarks::BUILT)).map(name).collect(),
                sources: read.clone().filter(|&id| file(id).made.is_none()).map(name).collect(),
                products: read.filter(|&id| file(id).made.is_some()).map(name).collect(),
                probed: probed.map(|dep| dep.file).filter(|&id| file(id).made.is_none()).map(name).collect(),
                label: self.job_name(job),
                command: Checksum(record.command),
                targets: targets(DECLARED),
                altered: record.targets.iter().filter(is_altered).map(|target| name(target.file)).collect(),
                made: outputs[&job].iter().filter_map(|&file| self.disk.proof(self.graph, file)).collect(),
                directories: targets(MADE_DIRECTORY),
                inputs: inputs.map(|dep| (name(dep.file), dep.content)).collect(),
            }
        };
        Some(explicit_jobs(self.graph).map(describe).collect())
    }
}
