//! Looks up and names the things of the graph, under the current rules.

use bstr::BString;
use lmake_proto::event::{JobName, Line};
use lmake_proto::flags::{DepFlags, TargetFlags};

use super::Engine;
use super::disk::listed_directory;
use crate::graph::{FileId, JobId, Plan, Staleness};
use crate::rules::command::Instance;
use crate::rules::{JobTargets, Rule, job_stems};
use crate::sealed::digest;

/// The rule's digest, unless this job leaves some of its `deps` empty: then it matters which.
pub fn command_digest(rule: &Rule, plan: &Plan) -> u64 {
    if plan.deps.len() == rule.recipe.deps.len() {
        return rule.command_digest;
    }
    digest(&(rule.command_digest, plan.deps.iter().map(|dep| dep.index).collect::<Vec<_>>()))
}

impl Engine {
    /// Only for a job that selection has met.
    pub(super) fn rule_index(&self, job: JobId) -> usize {
        self.graph.jobs[job]
            .plan
            .as_ref()
            .expect("a job has a plan from its selection until the rules change")
            .rule as usize
    }

    pub(super) fn rule(&self, job: JobId) -> &Rule {
        &self.rules.rules[self.rule_index(job)]
    }

    /// `None` for a job of an explicit flow.
    pub(super) fn planned_rule(&self, job: JobId) -> Option<&Rule> {
        self.graph.jobs[job].plan.as_ref().map(|plan| &self.rules.rules[plan.rule as usize])
    }

    pub(super) fn is_running(&self, job: JobId) -> bool {
        self.runs.contains_key(&job) || self.turns.contains_key(&job)
    }

    pub(super) fn command_digest(&self, job: JobId) -> u64 {
        self.graph.jobs[job].plan.as_ref().map_or(0, |plan| command_digest(self.rule(job), plan))
    }

    pub(super) fn static_dep(&self, job: JobId, rank: usize) -> Option<(FileId, DepFlags)> {
        let plan = self.graph.jobs[job].plan.as_ref()?;
        plan.deps.get(rank).map(|dep| (dep.file, self.rules.rules[plan.rule as usize].dep_flags(dep.index)))
    }

    pub(super) fn dep_names(&self, job: JobId) -> Vec<(usize, &[u8])> {
        let deps = self.graph.jobs[job].plan.iter().flat_map(|plan| &plan.deps);
        deps.map(|dep| (dep.index as usize, self.graph.files.name(dep.file))).collect()
    }

    pub(super) fn instance<'a>(&'a self, job: JobId, rule: &'a Rule, stems: &'a [BString]) -> Instance<'a> {
        Instance::new(rule, stems, self.dep_names(job))
    }

    pub(super) fn target_flags(&self, job: JobId, file: FileId) -> TargetFlags {
        let stems = job_stems(self.graph.jobs.name(job));
        JobTargets::new(self.rule(job), &stems)
            .find(self.graph.files.name(file))
            .map(|target| target.flags)
            .unwrap_or_default()
    }

    /// For any job, even one whose rule is gone.
    pub(super) fn job_name(&self, job: JobId) -> JobName {
        if let Some((rule, stems)) = self.rules.of_job(self.graph.jobs.name(job)) {
            return rule.job_name(&stems);
        }
        if let Some(label) = super::flow::label(self.graph.jobs.name(job)) {
            return label;
        }
        let target =
            self.graph.jobs[job].record.targets.first().map(|target| self.graph.files.name(target.file));
        JobName { rule: "(removed)".into(), name: target.unwrap_or_default().into() }
    }

    pub(super) fn file_label(&self, file: FileId) -> JobName {
        let rule = if self.graph.files[file].is_protected() { "src" } else { "" };
        JobName { rule: rule.into(), name: self.graph.files.name(file).into() }
    }

    pub(super) fn rule_lines(&self, jobs: &[JobId]) -> Vec<Line> {
        jobs.iter()
            .map(|&job| self.rule(job))
            .map(|rule| Line::new(format!("{} ({})", rule.name, rule.origin)))
            .collect()
    }

    pub(super) fn describe_staleness(&self, staleness: Staleness) -> Line {
        let about = |text: &str, file| Line::new(text).file(self.graph.files.name(file));
        Line::new(match staleness {
            Staleness::NeverRan => "it had never run",
            Staleness::Interrupted => "its last run was interrupted",
            Staleness::Forgotten => "its history was forgotten",
            Staleness::Cleaned => "lmake --clean removed what it had made",
            Staleness::Void => "its last result could not be used",
            Staleness::CommandChanged => "its command changed",
            Staleness::StaticDepsChanged => "its list of static deps changed",
            Staleness::ResourcesChanged => "it was in error, and its resources changed",
            Staleness::Forced => "its rule has force set",
            Staleness::ErrorForgotten => "its error was not to be remembered",
            Staleness::DepChanged(file) => {
                return match listed_directory(self.graph.files.name(file)) {
                    Some(directory) => Line::new("listing changed ").file(directory),
                    None => about("dep changed ", file),
                };
            }
            Staleness::TargetMissing(file) => return about("target missing ", file),
            Staleness::TargetOverwritten(file) => return about("target overwritten ", file),
        })
    }
}
