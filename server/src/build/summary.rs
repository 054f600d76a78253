//! Tells the client how far its build is, and in the end how it went.

use std::io::Read;
use std::io::{Seek, SeekFrom};
use std::time::Duration;

use bstr::BString;
use bstr::ByteSlice;
use lmake_proto::event::{JobName, Keyword, Line, Progress, Span};
use lmake_proto::job::SHOWN_STDERR_SIZE;

use lmake_proto::request::{Exit, Reply};
use rustc_hash::FxHashSet;

use super::Engine;
use super::build::{Build, FileFault, JobFault, Node, Phase};
use super::finish::shown_stderr;
use crate::graph::{FileId, JobId, State};

/// Of a longer chain of jobs, this many are shown at each end.
const SHOWN_CHAIN_END: usize = 8;
const SHOWN_RUNNING_JOBS: usize = 8;
const SHOWN_STDOUT_LINES: usize = 20;
const SHOWN_STDOUT_SIZE: u64 = 4 << 10;

fn indented(depth: usize, line: Line) -> Line {
    Line([vec![Span::Text("  ".repeat(depth))], line.0].concat())
}

fn last_lines(path: &std::path::Path) -> Vec<String> {
    let mut text = Vec::new();
    let _ = std::fs::File::open(path).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(SHOWN_STDOUT_SIZE)))?;
        file.read_to_end(&mut text)
    });
    let lines: Vec<_> = text.trim_ascii_end().lines().map(|line| line.to_str_lossy().into_owned()).collect();
    lines[lines.len().saturating_sub(SHOWN_STDOUT_LINES)..].to_vec()
}

impl Engine {
    pub fn progress(&self, build: &Build) -> Progress {
        let counts = build.summary.counts.iter();
        let count = |keywords: &[Keyword]| {
            counts.clone().filter(|(keyword, _)| keywords.contains(keyword)).map(|(_, count)| count).sum()
        };
        let mut progress = Progress {
            ended: count(&[Keyword::Done, Keyword::Steady, Keyword::WasDone, Keyword::WasSteady])
                + count(&[Keyword::HitDone, Keyword::HitSteady]),
            failed: count(&[Keyword::Failed, Keyword::Timeout, Keyword::WasFailed]),
            running: build.running,
            ..Progress::default()
        };
        // Both are lower bounds: the work spread over the slots, and the longest chain of jobs.
        let (mut seconds, mut chain, width) = (0.0, Duration::ZERO, self.width(build));
        for (node, visit) in &build.visits {
            let &Node::Job(job) = node else { continue };
            if build.flow.as_ref().is_some_and(|flow| flow.has_nothing_to_run(job)) {
                continue;
            }
            let record = &self.graph.jobs[job].record;
            let rule = self.planned_rule(job);
            let tokens = match visit.phase {
                Phase::Queued { job_tokens, .. } => job_tokens.into(),
                _ if let Some(tokens) = rule.map_or(Some(1.0), |rule| rule.constant_tokens) => tokens,
                _ if record.state == State::NeverRan => 1.0,
                _ => record.run.job_tokens.into(),
            };
            let began =
                self.runs.get(&job).map(|run| run.began).or(self.turns.get(&job).map(|turn| turn.began));
            let spent = began.map_or(Duration::ZERO, |began| began.elapsed());
            let share = match rule.map_or(1.0, |rule| rule.recipe.n_tokens) {
                1.0 if tokens == 1.0 => 1.0 / width,
                total => tokens / total,
            };
            let (estimate, path) = match build.summary.useful_time.checked_div(progress.ended) {
                // A flow has no rules, whose other jobs would tell how long a new one takes.
                Some(mean) if rule.is_none() && record.good_duration.is_none() => (mean, mean),
                _ => (self.estimate(job), Duration::from_millis(visit.priority.into())),
            };
            seconds += estimate.saturating_sub(spent).as_secs_f64() * share;
            chain = chain.max(path.saturating_sub(spent.min(estimate)));
            progress.waiting += u32::from(visit.phase != Phase::Running);
        }
        let remaining = Duration::try_from_secs_f64(seconds).unwrap_or_default().max(chain);
        Progress { remaining, longest: self.longest_running(build), ..progress }
    }

    /// How many jobs of the build can run at once. While some are queued, it is as many as do.
    fn width(&self, build: &Build) -> f64 {
        let cpus = || self.config().local.resources.get("cpu").and_then(|&cpus| cpus.try_into().ok());
        let slots = build.options.max_jobs.or_else(cpus).filter(|_| build.queue.is_empty());
        slots.unwrap_or(1).max(build.running).into()
    }

    fn longest_running(&self, build: &Build) -> Vec<(JobName, Duration)> {
        let id = build.client.id;
        let runs = self.runs.iter().filter(|(_, run)| run.builds.contains(&id));
        let turns = self.turns.iter().filter(|(_, turn)| turn.client == id);
        let mut running: Vec<_> = runs.map(|(&job, run)| (run.began, job)).collect();
        running.extend(turns.map(|(&job, turn)| (turn.began, job)));
        running.sort_unstable_by_key(|&(began, _)| began);
        running.truncate(SHOWN_RUNNING_JOBS);
        running.into_iter().map(|(began, job)| (self.job_name(job), began.elapsed())).collect()
    }

    fn file_causes(&mut self, file: FileId, fault: &FileFault) -> Vec<Line> {
        let name = self.graph.files.name(file);
        let about = |headline: &str| Line::new(headline).file(name);
        match fault {
            FileFault::Job(_) => Vec::new(),
            FileFault::Unbuildable => self.explain_unbuildable(file),
            FileFault::Dangling => vec![about("dangling "), indented(1, self.dangling_hint(name))],
            FileFault::MissingSource => {
                vec![
                    about("missing source "),
                    Line::new("  consider : restore it, or take it off the sources, as with git rm ")
                        .argument(name),
                ]
            }
            FileFault::MissingFrozen => {
                vec![about("missing frozen file "), Line::new("  consider : lfreeze -d ").argument(name)]
            }
            FileFault::Overwritten => {
                vec![about("overwritten during the build: "), Line::new("  consider : run lmake again")]
            }
            FileFault::Several(jobs) => {
                let rules = self
                    .rule_lines(jobs)
                    .into_iter()
                    .chain([Line::new("consider : give one of them a higher prio")]);
                [about("several rules make ")]
                    .into_iter()
                    .chain(rules.map(|line| indented(1, line)))
                    .collect()
            }
            FileFault::Broken(lines) => [about("cannot choose a rule for ")]
                .into_iter()
                .chain(lines.iter().map(|line| indented(1, line.clone())))
                .collect(),
        }
    }

    /// From `job` down to the one that is the cause.
    fn chain(build: &Build, job: JobId) -> Vec<JobId> {
        let next = |job: &JobId| match build.failed.get(job)?.fault {
            JobFault::Dep(_, FileFault::Job(cause)) => Some(cause),
            _ => None,
        };
        std::iter::successors(Some(job), next).take(build.failed.len().max(1)).collect()
    }

    fn describe_chain(&mut self, build: &Build, chain: &[JobId]) -> Vec<Line> {
        let mut lines = Vec::new();
        for (index, &job) in chain.iter().enumerate() {
            if index < SHOWN_CHAIN_END || index + SHOWN_CHAIN_END >= chain.len() {
                let name = self.job_name(job);
                lines.push(indented(lines.len(), Line::new(format!("{} ", name.rule)).file(&name.name)));
            } else if index == SHOWN_CHAIN_END {
                lines.push(indented(lines.len(), Line::new("...")));
            }
        }
        let causes = match chain.last().and_then(|job| Some((&build.failed.get(job)?.fault, *job))) {
            Some((JobFault::Dep(file, fault), _)) => self.file_causes(*file, fault),
            Some((JobFault::Refused(lines), _)) => lines.clone(),
            Some((JobFault::Own, job)) => match &self.graph.jobs[job].record.state {
                State::Failed(failure) => [failure.causes.clone(), self.failure_notes(build, job)].concat(),
                _ => Vec::new(),
            },
            None => Vec::new(),
        };
        let depth = lines.len();
        lines.extend(causes.into_iter().map(|line| indented(depth, line)));
        lines
    }

    /// Where to read why a job failed, and how to try again.
    fn failure_notes(&self, build: &Build, job: JobId) -> Vec<Line> {
        let (node, mut notes) = (&self.graph.jobs[job], Vec::new());
        let (Some(rule), Some(&file)) = (self.planned_rule(job), node.offered.first()) else { return notes };
        let (facts, name) = (&node.record.run, self.graph.files.name(file));
        if facts.has_stdout {
            // Compilers of TypeScript and runners of tests tell their errors there.
            if !facts.has_stderr {
                let lines = last_lines(&self.local.output_prefix(job).with_suffix("stdout"));
                notes.extend(lines.into_iter().map(|line| Line::new(format!("| {line}"))));
            }
            notes.push(Line::new("for all of its stdout: lshow -o ").argument(name));
        } else if !facts.has_stderr
            && rule.targets.iter().any(|target| target.key == crate::rules::STDOUT_KEY)
            && node.record.target(file).is_some()
            && crate::look::status(name).is_some_and(|status| status.size > 0)
        {
            notes.push(Line::new("its stdout is its target: cat ").argument(name));
        }
        if build.failed.get(&job).is_some_and(|failed| !failed.is_fresh) {
            notes.push(
                Line::new("this error is remembered from an earlier run; to try again: lmake -e ")
                    .argument(name),
            );
        }
        notes
    }

    fn recorded_stderr(&self, job: JobId) -> BString {
        let mut stderr = BString::default();
        if self.graph.jobs[job].record.run.has_stderr {
            let file = std::fs::File::open(self.local.output_prefix(job).with_suffix("stderr"));
            let _ = file.and_then(|file| file.take(SHOWN_STDERR_SIZE as u64).read_to_end(&mut stderr));
        }
        shown_stderr(stderr, self.planned_rule(job))
    }

    /// Each asked target's chain, then the other jobs that failed, up to `max_error_lines` errors in all.
    fn describe_failures(&mut self, build: &mut Build) {
        let limit = match self.config().max_error_lines {
            0 => usize::MAX,
            limit => limit as usize,
        };
        let (mut lines, mut errors, mut shown) = (Vec::new(), 0, Vec::new());
        let mut seen = FxHashSet::default();
        let roots = build
            .targets
            .iter()
            .zip(&build.root_faults)
            .filter_map(|(&file, fault)| Some((Some(file), fault.clone()?)));
        let others = build
            .culprits
            .iter()
            .filter(|job| build.failed.contains_key(job))
            .map(|&job| (None, FileFault::Job(job)));
        for (root, fault) in roots.chain(others) {
            let chain = if let FileFault::Job(job) = fault { Self::chain(build, job) } else { Vec::new() };
            if !chain.last().is_none_or(|&cause| seen.insert(cause)) && root.is_none() {
                continue;
            }
            errors += 1;
            if errors <= limit {
                lines.extend(self.describe_chain(build, &chain));
                lines.extend(root.map(|file| self.file_causes(file, &fault)).unwrap_or_default());
                shown.extend(chain.last().copied());
            }
        }
        if errors > limit {
            lines.push(Line::new(format!("... and {} more errors", errors - limit)));
        }
        let own = shown
            .into_iter()
            .find(|job| build.failed.get(job).is_some_and(|failed| matches!(failed.fault, JobFault::Own)));
        build.summary.stderr = own.map(|job| self.recorded_stderr(job)).unwrap_or_default();
        build.summary.failures = lines;
    }

    pub fn end_build(&mut self, mut build: Build) {
        if !build.is_interrupted {
            self.tell_predictions(&mut build);
        }
        self.arm_watch(&mut build);
        let exit = if build.is_aborted {
            Exit::Failure
        } else if build.is_interrupted {
            Exit::Interrupted
        } else if build.root_faults.iter().any(Option::is_some) {
            self.describe_failures(&mut build);
            Exit::Failure
        } else {
            Exit::Success
        };
        tracing::info!(client = build.client.id, ?exit, elapsed = ?build.began.elapsed(), "build ended");
        self.send_timeline(&mut build);
        build.client.send(&Reply::Summary(build.summary));
        build.client.send(&Reply::Exit(exit));
    }
}
