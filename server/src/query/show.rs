//! The answers that are about one file or one job.

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::TargetFlags;
use lmake_proto::path::{self, as_path};
use lmake_proto::report::{
    Answer, CommandReport, DepKind, DepReport, Question, Report, Standing, TargetReport,
};
use rustc_hash::FxHashSet;

use super::why::date;
use super::{Finding, Query};
use crate::exec::remote::whereabouts;
use crate::graph::{
    Dep, DepMarks, FileId, JobId, Resolution, SEEN_DIRECTORY, State, is_built_entries, listed_directory,
    listing_name,
};
use crate::rules::targets::is_remade;

impl Query<'_> {
    fn readers(&self, file: FileId) -> Answer {
        let listing = self.graph.files.find(&listing_name(self.graph.files.name(file)));
        let jobs = &self.graph.jobs;
        let reads = |job: &JobId| {
            jobs[*job].record.deps.iter().any(|dep| dep.file == file || Some(dep.file) == listing)
        };
        let current = jobs.ids().filter(reads).filter(|&job| self.planner.is_current(self.graph, job));
        Answer::Readers(current.map(|job| self.job_name(job)).collect())
    }

    fn dep_report(&self, dep: &Dep, key: Option<String>, level: u32) -> DepReport {
        let name = self.graph.files.name(dep.file);
        let kind = match dep.content {
            _ if listed_directory(name).is_some() => DepKind::Listing,
            Checksum::ABSENT | SEEN_DIRECTORY => DepKind::Absent,
            _ if path::is_absolute(name) => DepKind::Outside,
            _ => DepKind::File,
        };
        let name = listed_directory(name).unwrap_or(name).into();
        DepReport {
            name,
            key,
            kind,
            flags: dep.flags,
            parallel: dep.marks.contains(DepMarks::PARALLEL),
            level,
        }
    }

    fn dep_reports(&self, job: JobId) -> Answer {
        let node = &self.graph.jobs[job];
        let (recorded, hidden) = (node.record.static_deps(), node.record.hidden_deps());
        let mut reports = Vec::new();
        for (index, dep) in self.planner.static_deps(job).iter().enumerate() {
            let content = recorded
                .get(index)
                .filter(|old| old.file == dep.file)
                .map_or(Checksum::UNKNOWN, |old| old.content);
            let marks = if index == 0 { DepMarks::empty() } else { DepMarks::PARALLEL };
            let key = self.planner.dep_key(job, dep);
            reports.push(self.dep_report(
                &Dep { file: dep.file, content, flags: dep.flags, marks },
                Some(key),
                0,
            ));
        }
        let mut level = 0;
        let unplanned = recorded.iter().filter(|_| self.planner.planned(job).is_none());
        reports.extend(unplanned.map(|dep| self.dep_report(dep, Some(String::new()), 0)));
        // An explicit flow records a declared input again if the job read it.
        let declared: FxHashSet<_> = recorded.iter().map(|dep| dep.file).collect();
        for dep in hidden.filter(|dep| !declared.contains(&dep.file) && !is_built_entries(self.graph, dep)) {
            level += u32::from(dep.marks.contains(DepMarks::BARRIER));
            reports.push(self.dep_report(dep, None, level));
        }
        Answer::Deps(reports)
    }

    fn target_reports(&self, job: JobId) -> Answer {
        let declared = self.planner.targets(self.graph, job);
        let recorded = self.graph.jobs[job]
            .record
            .targets
            .iter()
            .map(|target| (self.graph.files.name(target.file), target.flags));
        let named = declared.named().filter(|(target, _)| !target.flags.contains(TargetFlags::STAR));
        let mut targets: Vec<_> =
            recorded.chain(named.map(|(target, name)| (name.as_slice(), target.flags))).collect();
        targets.retain(|(_, flags)| flags.contains(TargetFlags::WRITE));
        targets.sort_by_key(|&(name, _)| name);
        targets.dedup_by_key(|&mut (name, _)| name);
        let report = |(name, flags): (&[u8], _)| TargetReport {
            name: name.into(),
            key: declared.find(name).map(|target| target.key.to_string()),
            flags,
            exists: as_path(name).symlink_metadata().is_ok(),
        };
        Answer::Targets(targets.into_iter().map(report).collect())
    }

    pub fn standing(&self, job: JobId) -> Standing {
        let node = &self.graph.jobs[job];
        match &node.record.state {
            _ if node.frozen => Standing::Frozen,
            _ if self.exec.runs.contains_key(&job) => Standing::Running,
            State::NeverRan => Standing::NeverRan,
            State::Started | State::Killed => Standing::Interrupted,
            State::Cleaned => Standing::Cleaned,
            State::Forgotten => Standing::Forgotten,
            State::Void => Standing::Void,
            State::Succeeded => Standing::Succeeded,
            State::Failed(_) => Standing::Failed,
        }
    }

    fn info(&self, job: JobId) -> Answer {
        let node = &self.graph.jobs[job];
        let facts = &node.record.run;
        let mut rows: Vec<_> =
            self.planner.rule_line(self.graph, job).map(|line| ("rule", line)).into_iter().collect();
        rows.push(("status", Line::new(self.standing(job).as_str())));
        if let State::Failed(failure) = &node.record.state {
            rows.extend(failure.causes.iter().map(|cause| ("cause", cause.clone())));
        }
        if node.record.state != State::NeverRan {
            let resources = self.planner.granted_resources(self.graph, job);
            let resources: Vec<_> =
                resources.iter().map(|(name, amount)| format!("{name}={amount}")).collect();
            rows.extend([
                ("reason", self.graph.describe_staleness(facts.reason)),
                ("started", Line::new(date(facts.started))),
                ("exec time", Line::new(format!("{:.3}s", facts.seconds))),
                ("cpu time", Line::new(format!("{:.3}s", facts.cpu_seconds))),
                ("peak memory", Line::new(format!("{:.1} MB", facts.peak_megabytes))),
            ]);
            match facts.is_hit() {
                true => rows
                    .push(("origin", Line::new("the cache; these figures are of the run that was stored"))),
                false => rows.extend(whereabouts(self.graph, self.logs, job)),
            }
            rows.extend([
                ("resources", Line::new(resources.join(" "))),
                ("autodep", Line::new(facts.method.as_str())),
                ("sequence id", Line::new(facts.sequence.to_string())),
            ]);
            rows.extend(
                facts
                    .kept_tmp
                    .then(|| ("tmp dir", Line::default().file(self.logs.remote.tmp(job, facts).as_bytes()))),
            );
        }
        Answer::Info(rows.into_iter().map(|(label, value)| (label.to_owned(), value)).collect())
    }

    fn command_report(&self, job: JobId) -> Option<Answer> {
        let node = &self.graph.jobs[job];
        let Some((command, environment, tmp_variables)) = self.planner.last_command(self.graph, job) else {
            return self.client_command(job);
        };
        let cleared = node
            .record
            .targets
            .iter()
            .filter(|target| is_remade(target.flags) && !self.graph.files[target.file].is_protected());
        Some(Answer::Command(Box::new(CommandReport {
            command,
            has_callers_environment: false,
            environment,
            tmp_variables,
            directories: self.planner.targets(self.graph, job).directories(),
            cleared: cleared.map(|target| self.graph.files.name(target.file).into()).collect(),
        })))
    }

    fn output(&self, job: JobId, suffix: &str, exists: bool) -> Answer {
        Answer::Output(exists.then(|| self.logs.path(job, suffix).as_bytes().into()))
    }

    pub fn show(&mut self, question: Question, file: FileId, finding: Finding) -> Result<Report, Vec<Line>> {
        let is_source = matches!(self.graph.files[file].resolution, Resolution::Source);
        let name = Name::from(self.graph.files.name(file));
        let about_file = |query: &Self, answer| {
            Ok(Report { file: name.clone(), job: query.graph.file_label(file), answer })
        };
        let job = match (question, self.planner.job_of(self.graph, file)) {
            (Question::Readers, _) => return about_file(self, self.readers(file)),
            (_, Some(job)) => job,
            (Question::Deps, None) if is_source => return about_file(self, Answer::Deps(Vec::new())),
            (Question::Info | Question::Why, None) if is_source => {
                let status = if self.graph.files[file].is_source() { "source" } else { "frozen" };
                return about_file(self, Answer::Info(vec![("status".into(), Line::new(status))]));
            }
            (_, None) => return Err(self.planner.no_job(self.graph, self.disk, file)),
        };
        let facts = &self.graph.jobs[job].record.run;
        let answer = match question {
            Question::Deps | Question::Readers => self.dep_reports(job),
            Question::Targets => self.target_reports(job),
            Question::Info => self.info(job),
            Question::Compilations => self.compile_commands(&[(file, Some(job))])?,
            Question::Drawing => self.draw(&[(file, Some(job))]),
            Question::Why => self.why(job, file, finding),
            Question::Stderr => self.output(job, "stderr", facts.has_stderr),
            Question::Stdout => self.output(job, "stdout", facts.has_stdout),
            Question::Command => (self.command_report(job)).ok_or_else(|| {
                vec![Line::new("the rule that made ").file(self.graph.files.name(file)).text(" is gone")]
            })?,
        };
        Ok(Report { file: name, job: self.job_name(job), answer })
    }
}
