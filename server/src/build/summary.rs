//! Tells the client how its build went.

use std::io::{Read, Seek, SeekFrom};

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Line, Span};
use lmake_proto::job::SHOWN_STDERR_SIZE;
use lmake_proto::request::{Exit, Reply};
use rustc_hash::FxHashSet;

use super::walk::Walk;
use super::{FileFault, JobFault};
use crate::files::status;
use crate::graph::{FileId, JobId, State};
use crate::sparse::{self, Omitted};

/// Of a longer chain of jobs, this many are shown at each end.
const SHOWN_CHAIN_END: usize = 8;

const SHOWN_STDOUT_LINES: usize = 20;
const SHOWN_STDOUT_SIZE: u64 = 4 << 10;

fn indented(depth: usize, line: Line) -> Line {
    Line([vec![Span::Text("  ".repeat(depth))], line.0].concat())
}

/// The first `limit` lines.
pub fn shown_stderr(mut stderr: BString, limit: Option<u32>) -> BString {
    let kept: usize =
        stderr.lines_with_terminator().take(limit.unwrap_or(u32::MAX) as usize).map(<[u8]>::len).sum();
    if kept < stderr.len() {
        stderr.truncate(kept);
        stderr.extend_from_slice(b"... (lshow -e shows it all)\n");
    }
    stderr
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

impl Walk<'_> {
    fn file_causes(&mut self, file: FileId, fault: &FileFault) -> Vec<Line> {
        let name = self.graph.files.name(file);
        let about = |headline: &str| Line::new(headline).file(name);
        match fault {
            FileFault::Job(_) => Vec::new(),
            FileFault::Unbuildable => self.planner.explain_unbuildable(self.graph, self.disk, file),
            FileFault::Dangling => {
                vec![about("dangling "), indented(1, self.planner.dangling_hint(self.graph, name))]
            }
            FileFault::MissingSource if Omitted::load().contains(name) => vec![
                about("missing source "),
                Line::new("  git tracks it, but it is outside the sparse checkout"),
                indented(1, sparse::hint(name)),
            ],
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
    fn chain(&self, job: JobId) -> Vec<JobId> {
        let next = |job: &JobId| match self.build.failed.get(job)?.fault {
            JobFault::Dep(_, FileFault::Job(cause)) => Some(cause),
            _ => None,
        };
        std::iter::successors(Some(job), next).take(self.build.failed.len().max(1)).collect()
    }

    fn describe_chain(&mut self, chain: &[JobId]) -> Vec<Line> {
        let mut lines = Vec::new();
        for (index, &job) in chain.iter().enumerate() {
            if index < SHOWN_CHAIN_END || index + SHOWN_CHAIN_END >= chain.len() {
                let name = self.job_name(job);
                lines.push(indented(lines.len(), Line::new(format!("{} ", name.rule)).file(&name.name)));
            } else if index == SHOWN_CHAIN_END {
                lines.push(indented(lines.len(), Line::new("...")));
            }
        }
        let causes = match chain.last().and_then(|job| Some((&self.build.failed.get(job)?.fault, *job))) {
            Some((JobFault::Dep(file, fault), _)) => self.file_causes(*file, &fault.clone()),
            Some((JobFault::Refused(lines), _)) => lines.clone(),
            Some((JobFault::Own, job)) => match &self.graph.jobs[job].record.state {
                State::Failed(failure) => {
                    [failure.causes.clone(), self.omitted_source_notes(job), self.failure_notes(job)].concat()
                }
                _ => Vec::new(),
            },
            None => Vec::new(),
        };
        let depth = lines.len();
        lines.extend(causes.into_iter().map(|line| indented(depth, line)));
        lines
    }

    /// For a failed job, the last source that it looked for and that a sparse checkout leaves out.
    fn omitted_source_notes(&self, job: JobId) -> Vec<Line> {
        let (graph, omitted) = (&self.graph, Omitted::load());
        let absent = graph.jobs[job].record.deps.iter().filter(|dep| dep.content == Checksum::ABSENT);
        let sources = absent.filter(|dep| graph.files[dep.file].is_source());
        let mut names = sources.map(|dep| graph.files.name(dep.file));
        names.rfind(|name| omitted.contains(name)).map_or(Vec::new(), |name| {
            let fact = Line::new("it looked for ").file(name).text(", which is outside the sparse checkout");
            vec![fact, sparse::hint(name)]
        })
    }

    /// Where to read why a job failed, and how to try again.
    fn failure_notes(&self, job: JobId) -> Vec<Line> {
        let (node, mut notes) = (&self.graph.jobs[job], Vec::new());
        let Some(&file) = node.offered.first() else { return notes };
        let (facts, name) = (&node.record.run, self.graph.files.name(file));
        if facts.has_stdout {
            // Compilers of TypeScript and runners of tests tell their errors there.
            if !facts.has_stderr {
                let lines = last_lines(&self.logs.path(job, "stdout"));
                notes.extend(lines.into_iter().map(|line| Line::new(format!("| {line}"))));
            }
            notes.push(Line::new("for all of its stdout: lshow -o ").argument(name));
        } else if !facts.has_stderr
            && self.planner.targets(self.graph, job).stdout().is_some()
            && node.record.target(file).is_some()
            && status(name).is_some_and(|status| status.size > 0)
        {
            notes.push(Line::new("its stdout is its target: cat ").argument(name));
        }
        if self.build.failed.get(&job).is_some_and(|failed| !failed.is_fresh) {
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
            let file = std::fs::File::open(self.logs.path(job, "stderr"));
            let _ = file.and_then(|file| file.take(SHOWN_STDERR_SIZE as u64).read_to_end(&mut stderr));
        }
        shown_stderr(stderr, self.planned(job).and_then(|plan| plan.settings.stderr_lines))
    }

    /// Each asked target's chain, then the other jobs that failed, up to `max_error_lines` errors in all.
    fn describe_failures(&mut self) {
        let limit = match self.planner.config().max_error_lines {
            0 => usize::MAX,
            limit => limit as usize,
        };
        let (mut lines, mut errors, mut shown) = (Vec::new(), 0, Vec::new());
        let mut seen = FxHashSet::default();
        let roots = self
            .build
            .targets
            .iter()
            .zip(&self.build.root_faults)
            .filter_map(|(&file, fault)| Some((Some(file), fault.clone()?)));
        let others = self
            .build
            .culprits
            .iter()
            .filter(|job| self.build.failed.contains_key(job))
            .map(|&job| (None, FileFault::Job(job)));
        for (root, fault) in roots.chain(others).collect::<Vec<_>>() {
            let chain = if let FileFault::Job(job) = fault { self.chain(job) } else { Vec::new() };
            if !chain.last().is_none_or(|&cause| seen.insert(cause)) && root.is_none() {
                continue;
            }
            errors += 1;
            if errors <= limit {
                lines.extend(self.describe_chain(&chain));
                lines.extend(root.map(|file| self.file_causes(file, &fault)).unwrap_or_default());
                shown.extend(chain.last().copied());
            }
        }
        if errors > limit {
            lines.push(Line::new(format!("... and {} more errors", errors - limit)));
        }
        let own = shown.into_iter().find(|job| {
            self.build.failed.get(job).is_some_and(|failed| matches!(failed.fault, JobFault::Own))
        });
        self.build.summary.stderr = own.map(|job| self.recorded_stderr(job)).unwrap_or_default();
        self.build.summary.failures = lines;
    }

    /// Sends all that comes before the exit code, and gives that.
    pub fn sum_up(&mut self) -> Exit {
        if !self.build.is_interrupted {
            self.tell_predictions();
        }
        let exit = if self.build.is_aborted {
            Exit::Failure
        } else if self.build.is_interrupted {
            Exit::Interrupted
        } else if self.build.root_faults.iter().any(Option::is_some) {
            self.describe_failures();
            Exit::Failure
        } else {
            Exit::Success
        };
        tracing::info!(client = self.build.client.id, ?exit, elapsed = ?self.build.began.elapsed(), "build ended");
        self.send_timeline();
        let summary = std::mem::take(&mut self.build.summary);
        self.build.client.send(&Reply::Summary(summary));
        exit
    }
}
