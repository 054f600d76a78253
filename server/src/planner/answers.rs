//! What the rules say of one job.

use std::borrow::Cow;

use bstr::{BString, ByteSlice};
use lmake_proto::event::{JobName, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{Command, JobSpec};
use lmake_proto::path::below;
use lmake_proto::plain::{Programs, drop_shell};
use lmake_proto::{Environment, Name, path};

use super::Planner;
use super::explicit::{explicit_job_of, label};
use crate::disk::Disk;
use crate::graph::{FileId, Graph, JobId, Maker, Resolution, RunFacts};
use crate::makefile::evaluator::Subject;
use crate::plan::StaticDep;
use crate::rules::command::{Instance, RunValues, fill};
use crate::rules::description::{Recipe, Template};

use crate::rules::source_directories::SourceDirectory;
use crate::rules::targets::JobTargets;
use crate::rules::{Rule, job_stems};

/// What a job asks of its backend.
pub struct Amounts {
    pub resources: Vec<(String, String)>,
    pub job_tokens: f32,
}

fn run_values(rule: &Rule, facts: &RunFacts) -> RunValues {
    // The default share of memory comes after the rule's own resources.
    let names = rule.recipe.resources.iter().map(|(name, _)| name.as_str()).chain(["mem"]);
    let is_amount = |(name, _): &(String, u64)| {
        rule.recipe.backend.as_ref().is_none_or(|backend| backend.counted_resources.contains(name))
    };
    RunValues {
        resources: names.map(str::to_owned).zip(facts.granted.iter().copied()).filter(is_amount).collect(),
        job_tokens: facts.job_tokens.to_string().parse().unwrap_or_default(),
        sequence: facts.sequence,
        slot: facts.slot,
    }
}

impl Planner {
    /// For a file in a source directory, the name that the list of sources gives it.
    pub(super) fn spelt<'a>(&self, name: &'a [u8]) -> Cow<'a, [u8]> {
        let spell = |directory: &SourceDirectory| {
            Some([&directory.spelling[..], below(&directory.absolute, name)?].concat())
        };
        self.rules.source_directories.iter().find_map(spell).map_or(name.into(), Cow::Owned)
    }

    /// The other way round.
    pub(super) fn unspelt(&self, name: &[u8]) -> Option<Name> {
        let find = |directory: &SourceDirectory| {
            Some(path::join(&directory.absolute, name.strip_prefix(&directory.spelling[..])?))
        };
        self.rules.source_directories.iter().find_map(find)
    }

    pub(super) fn instance<'a>(
        &'a self,
        graph: &'a Graph,
        job: JobId,
        rule: &'a Rule,
        stems: &'a [BString],
    ) -> Instance<'a> {
        let deps = self
            .static_deps(job)
            .iter()
            .map(|dep| (dep.index as usize, self.spelt(graph.files.name(dep.file))));
        Instance::new(rule, stems, deps.collect())
    }

    /// For any job whose rule exists; none for the others.
    pub fn targets(&self, graph: &Graph, job: JobId) -> JobTargets {
        self.rules
            .of_job(graph.jobs.name(job))
            .map(|(rule, stems)| rule.targets_of(&stems))
            .unwrap_or_default()
    }

    /// For any job, even one whose rule is gone.
    pub fn job_name(&self, graph: &Graph, job: JobId) -> JobName {
        if let Some((rule, stems)) = self.rules.of_job(graph.jobs.name(job)) {
            return rule.job_name(&stems);
        }
        label(graph.jobs.name(job)).unwrap_or_else(|| {
            let target = graph.jobs[job].record.targets.first().map(|target| graph.files.name(target.file));
            JobName { rule: "(removed)".into(), name: target.unwrap_or_default().into() }
        })
    }

    /// False once its rule is gone.
    pub fn is_current(&self, graph: &Graph, job: JobId) -> bool {
        !self.has_makefile() || self.rules.of_job(graph.jobs.name(job)).is_some()
    }

    /// The job's rule, and where that is defined.
    pub fn rule_line(&self, graph: &Graph, job: JobId) -> Option<Line> {
        self.rules
            .of_job(graph.jobs.name(job))
            .map(|(rule, _)| Line::new(format!("{} ({})", rule.name, rule.origin)))
    }

    pub fn rule_width(&self) -> usize {
        self.rules.rules.iter().map(|rule| rule.name.chars().count()).max().unwrap_or(0)
    }

    pub fn fault(&self, job: JobId, attribute: &str, text: &str) -> Vec<Line> {
        self.rule(job).fault(attribute, text)
    }

    pub fn dep_key(&self, job: JobId, dep: &StaticDep) -> String {
        self.rule(job).recipe.deps[dep.index as usize].key.clone()
    }

    /// See `Directories::contains`.
    pub fn is_target_directory(&self, name: &[u8], is_including: bool) -> bool {
        self.rules.directories.contains(name, is_including)
    }

    /// Those of the job's last run.
    pub fn granted_resources(&self, graph: &Graph, job: JobId) -> Vec<(String, u64)> {
        let rule = self.rules.of_job(graph.jobs.name(job));
        rule.map(|(rule, _)| run_values(rule, &graph.jobs[job].record.run).resources).unwrap_or_default()
    }

    pub fn has_new_resources(&self, graph: &Graph, job: JobId) -> bool {
        let rule = self.rules.of_job(graph.jobs.name(job));
        rule.is_some_and(|(rule, _)| rule.settings.resources_digest != graph.jobs[job].record.resources)
    }

    /// `None` while Python is awaited.
    pub fn amounts(&mut self, graph: &Graph, job: JobId) -> Option<Result<Amounts, Vec<Line>>> {
        let (rules, key) = (self.rules.clone(), graph.jobs.name(job));
        let (rule, stems) = rules.of_job(key)?;
        let Recipe { resources, job_tokens, .. } = &rule.recipe;
        let templates = resources.iter().map(|(_, amount)| amount).chain([job_tokens]);
        let expressions: Vec<_> = templates.filter_map(Template::expression).collect();
        let mut computed = Vec::new().into_iter();
        if !expressions.is_empty() {
            let values = self.instance(graph, job, rule, &stems).values();
            match self
                .evaluator
                .evaluate(Subject::Resources(key.to_vec()), rule, expressions, 0, || values)?
            {
                Ok(values) => computed = values.into_iter(),
                Err(lines) => return Some(Err(lines.to_vec())),
            }
        }
        let mut value = |template| {
            fill(template, &stems).or_else(|| computed.next()).unwrap_or_default().to_str_lossy().into_owned()
        };
        let resources = resources.iter().map(|(name, amount)| (name.clone(), value(amount))).collect();
        let tokens = value(job_tokens);
        Some(match tokens.trim().parse() {
            Ok(job_tokens @ 0.0..256.0) => Ok(Amounts { resources, job_tokens }),
            _ => Err(rule.fault("job_tokens", &format!("{tokens:?} is not a number from 0 to 255"))),
        })
    }

    /// Completes `base` with the command of a run that has these facts.
    pub fn job_spec(
        &self,
        graph: &Graph,
        job: JobId,
        facts: &RunFacts,
        programs: &Programs,
        base: JobSpec,
    ) -> JobSpec {
        let (rule, stems) = (self.rule(job), job_stems(graph.jobs.name(job)));
        let instance = self.instance(graph, job, rule, &stems);
        let (mut command, mut environment) = instance.command(run_values(rule, facts), &self.installation);
        drop_shell(&mut command, &mut environment, &self.installation.root, programs);
        let named = |wanted| {
            instance
                .targets
                .named()
                .filter(move |(target, _)| target.flags.contains(wanted))
                .map(|(_, name)| name.clone())
        };
        let is_unhashed =
            |flags: TargetFlags| flags.contains(TargetFlags::WRITE) && !flags.contains(TargetFlags::CRC);
        let has_unhashed = rule.targets.iter().any(|target| is_unhashed(target.flags));
        JobSpec {
            command,
            environment,
            tracing: rule.tracing,
            source_directories: self.source_directories(),
            expected: named(TargetFlags::MATCH).collect(),
            hash_only: has_unhashed.then(|| named(TargetFlags::CRC).collect()),
            tmp_variables: instance.tmp_variables(),
            keep_tmp: facts.kept_tmp,
            may_fork: rule.recipe.is_python,
            timeout: rule.settings.timeout,
            kill_signals: rule.recipe.kill_sigs.clone(),
            ..base
        }
    }

    /// What the job last ran, as far as its rule tells now, and the variables that name its `tmp`.
    pub fn last_command(&self, graph: &Graph, job: JobId) -> Option<(Command, Environment, Vec<BString>)> {
        let ((rule, stems), record) = (self.rules.of_job(graph.jobs.name(job))?, &graph.jobs[job].record);
        let mut instance = self.instance(graph, job, rule, &stems);
        if self.planned(job).is_none() {
            let recorded =
                record.deps.iter().take((record.static_count as usize).min(rule.recipe.deps.len()));
            instance.deps = recorded.map(|dep| self.spelt(graph.files.name(dep.file))).enumerate().collect();
        }
        let (command, environment) = instance.command(run_values(rule, &record.run), &self.installation);
        Some((command, environment, instance.tmp_variables()))
    }

    /// The job that makes a resolved file or, failing that, the one that last wrote it.
    pub fn job_of(&self, graph: &Graph, file: FileId) -> Option<JobId> {
        if !self.has_makefile() {
            return explicit_job_of(graph, file);
        }
        let node = &graph.files[file];
        let official = match &node.resolution {
            Resolution::Source => return None,
            Resolution::Job(job) => Some(*job),
            Resolution::Open(options) => {
                let candidates = || {
                    options.candidates.iter().map(|candidate| (candidate, &graph.jobs[candidate.job].record))
                };
                match options.chosen {
                    Some(Maker::Job(job)) => Some(job),
                    _ => (candidates().find(|(candidate, record)| {
                        record.target(file).is_some() || (candidate.promised && !candidate.conditional)
                    }))
                    .or_else(|| candidates().next())
                    .map(|(candidate, _)| candidate.job),
                }
            }
            _ => None,
        };
        official.or(node.record.made.map(|(job, _)| job))
    }

    pub fn no_job(&mut self, graph: &mut Graph, disk: &Disk, file: FileId) -> Vec<Line> {
        match &graph.files[file].resolution {
            _ if !self.has_makefile() => vec![
                Line::new("no job has made ").file(graph.files.name(file)),
                Line::new("  consider : build it first; for a source, lshow -D lists its readers"),
            ],
            Resolution::Source => vec![
                Line::default()
                    .file(graph.files.name(file))
                    .text(" is a source or is frozen: no job makes it"),
            ],
            Resolution::Broken(lines) => lines.to_vec(),
            _ => self.explain_unbuildable(graph, disk, file),
        }
    }

    /// For a source that a rule would otherwise make, as after a careless `git add .`.
    pub fn former_target_hint(&self, graph: &Graph, file: FileId) -> Option<Line> {
        let name = graph.files.name(file);
        let mut rules =
            self.rules.index.find(name).into_iter().map(|index| &self.rules.rules[index as usize]);
        let rule = rules.find(|rule| {
            let Ok(Some((stems, flags))) = rule.select(name) else { return false };
            let job = graph.jobs.find(&rule.job_key(&stems));
            !flags.contains(lmake_proto::flags::TargetFlags::SOURCE_OK)
                && job.is_some_and(|job| graph.jobs[job].record.target(file).is_some())
        })?;
        let fact = Line::default()
            .file(name)
            .text(format!(" is a source, so rule {} no longer makes it", rule.name));
        Some(fact.text("; consider : git rm --cached ").argument(name))
    }
}
