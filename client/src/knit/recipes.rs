//! Runs the recipe of each rule that the server hands over, and clears up after one that fails.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use bstr::{BString, ByteSlice};
use lmake_proto::flow::{Forecast, JobIndex, Outcome, Verdict};
use lmake_proto::job::{Ending, Method, TrackOutside};
use lmake_proto::path::parent;

use super::echo::{Echo, targets};
use super::graph::Job;
use super::rule::Flags;
use super::settings::Settings;
use super::{Fault, python};
use crate::flow::{ClientRun, JobHandler, Program};
use crate::project::Project;

/// From signal 1 on, in Knit's words.
const SIGNALS: [&str; 15] = [
    "hangup",
    "interrupt",
    "quit",
    "illegal instruction",
    "trace/breakpoint trap",
    "aborted",
    "bus error",
    "floating point exception",
    "killed",
    "user defined signal 1",
    "segmentation fault",
    "user defined signal 2",
    "broken pipe",
    "alarm clock",
    "terminated",
];

pub struct Recipes<'a> {
    jobs: &'a [Job],
    project: &'a Project,
    settings: &'a Settings,
    echo: &'a Echo,
    has_run: AtomicBool,
    failures: Mutex<Vec<Fault>>,
}

/// What came of the recipes of one build.
pub struct Tally {
    pub has_run: bool,
    pub failures: Vec<Fault>,
}

impl<'a> Recipes<'a> {
    pub fn new(jobs: &'a [Job], project: &'a Project, settings: &'a Settings, echo: &'a Echo) -> Self {
        Self { jobs, project, settings, echo, has_run: AtomicBool::new(false), failures: Mutex::default() }
    }

    pub fn tally(self) -> Tally {
        let failures = self.failures.into_inner().unwrap_or_else(PoisonError::into_inner);
        Tally { has_run: self.has_run.into_inner(), failures }
    }

    /// `-n`: shows what a build would, if no recipe changed a file.
    pub fn dry_run(&self, forecast: &Forecast) {
        self.expect(forecast);
        for (index, verdict) in forecast {
            let Some(job) = self.with_recipe(*index) else { continue };
            match verdict {
                Verdict::UpToDate => {}
                Verdict::Upstream if self.settings.hash && !job.flags.contains(Flags::LINKED) => {
                    self.skip(*index)
                }
                _ => {
                    self.start(job);
                    commands(job).for_each(|command| self.show(job, command));
                }
            }
        }
    }

    fn with_recipe(&self, index: JobIndex) -> Option<&'a Job> {
        self.jobs.get(index as usize).filter(|job| !job.commands.is_empty())
    }

    fn start(&self, job: &Job) {
        self.has_run.store(true, Ordering::Relaxed);
        self.echo.start(Some(job).filter(|job| !job.flags.contains(Flags::QUIET)));
    }

    fn show(&self, job: &Job, command: &[u8]) {
        if !job.flags.contains(Flags::QUIET) {
            self.echo.command(job, command);
        }
    }

    fn debug(&self, job: &Job, text: &str) {
        self.echo.notice(format!("[debug] {}: {text}", bstr::join(" ", &job.paths).as_bstr()).as_bytes());
    }

    fn make_directories(&self, job: &Job, run: &mut ClientRun) -> Result<(), String> {
        for directory in outputs(job).map(|file| parent(file)).filter(|directory| !directory.is_empty()) {
            run.make_directory(&self.project.name(directory))
                .map_err(|error| format!("cannot make the directory '{}': {error}", directory.as_bstr()))?;
        }
        Ok(())
    }

    /// Gives the ending of the command that stopped the recipe.
    fn run_commands(&self, job: &Job, run: &mut ClientRun) -> Result<(), Ending> {
        for command in commands(job) {
            self.show(job, command);
            let ran = run.execute(Program {
                arguments: vec![self.settings.shell.clone()],
                script: Some(command.clone()),
                directory: self.project.name(&job.directory),
                environment: match self.settings.trace {
                    true => python::environment(command, &self.project.root),
                    false => Vec::new(),
                },
                is_captured: self.echo.owns_terminal(),
                method: if self.settings.trace { Method::Auto } else { Method::None },
                track_outside: TrackOutside::Programs,
                ..Program::default()
            });
            self.echo.output(&ran.stdout, &ran.stderr);
            match ran.ending {
                Ending::Exited(0) => {}
                Ending::Exited(_) | Ending::Signaled(_) if job.flags.contains(Flags::NON_STOP) => {}
                ending => return Err(ending),
            }
        }
        Ok(())
    }

    fn remove_targets(&self, job: &Job, run: &mut ClientRun) {
        for (target, path) in job.targets.iter().zip(&job.paths) {
            let removal = run.remove(&self.project.name(path));
            let notice = match &removal {
                Ok(Some(file)) => {
                    format!("keeping '{target}' despite the failure, as '{file}' is not all a recipe's work")
                        .into_bytes()
                }
                _ => [b"removing '", target.as_bytes(), b"' due to failure"].concat(),
            };
            self.echo.notice(&notice);
            if let Err(error) = removal {
                self.note_failure(format!("cannot remove '{path}': {error}"));
            }
        }
    }

    fn note_failure(&self, fault: Fault) {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).push(fault);
    }

    fn fail(&self, job: &Job, cause: String) -> Outcome {
        self.note_failure(format!("'{}': error during recipe: {cause}", targets(job)));
        Outcome::Failed(cause)
    }
}

impl JobHandler for Recipes<'_> {
    fn expect(&self, forecast: &Forecast) {
        let mut steps = 0;
        for (index, verdict) in forecast {
            let Some(job) = self.with_recipe(*index) else { continue };
            steps += usize::from(*verdict != Verdict::UpToDate);
            if self.settings.debug {
                self.debug(job, &explain(verdict));
            }
        }
        self.echo.expect(steps);
    }

    fn skip(&self, index: JobIndex) {
        let Some(job) = self.with_recipe(index) else { return };
        if self.settings.debug {
            self.debug(job, "skipped, as its prerequisites are unchanged");
        }
        self.echo.start(None);
        self.echo.end();
    }

    fn run(&self, index: JobIndex, run: &mut ClientRun) -> Outcome {
        let Some(job) = self.with_recipe(index) else { return Outcome::Done };
        self.start(job);
        if let Err(cause) = self.make_directories(job, run) {
            return self.fail(job, cause);
        }
        let outputs: Vec<_> = outputs(job).map(|path| self.project.name(path)).collect();
        let Err(ending) =
            run.compare_around(&outputs, self.settings.trace, |run| self.run_commands(job, run))
        else {
            self.echo.end();
            return Outcome::Done;
        };
        let outcome = match ending {
            Ending::Killed => Outcome::Failed(describe(ending)),
            _ => self.fail(job, describe(ending)),
        };
        if !job.flags.contains(Flags::VIRTUAL) {
            self.remove_targets(job, run);
        }
        outcome
    }
}

/// A line that expands to nothing is no command.
fn commands(job: &Job) -> impl Iterator<Item = &BString> {
    job.commands.iter().filter(|command| !command.is_empty())
}

fn outputs(job: &Job) -> impl Iterator<Item = &BString> {
    job.paths.iter().filter(|_| !job.flags.contains(Flags::VIRTUAL)).chain(&job.depfile)
}

fn describe(ending: Ending) -> String {
    match ending {
        Ending::Exited(code) => format!("exit status {code}"),
        Ending::Signaled(number) => match (1..).zip(SIGNALS).find(|(known, _)| *known == number) {
            Some((_, name)) => format!("signal: {name}"),
            None => format!("signal: signal {number}"),
        },
        Ending::Killed => "interrupted".into(),
        Ending::TimedOut => "timed out".into(),
        Ending::DepsOutOfDate => "a file that it read is out of date".into(),
        Ending::Broken(cause) => cause,
    }
}

fn explain(verdict: &Verdict) -> String {
    match verdict {
        Verdict::Always => "stale, as it is told to run".into(),
        Verdict::TargetMissing(name) => format!("stale, as {name} does not exist"),
        Verdict::InputChanged(name) => format!("stale, as its prerequisite {name} changed"),
        Verdict::CommandChanged => "stale, as its recipe changed".into(),
        Verdict::NotOnRecord => "stale, as no good run of it is on record".into(),
        Verdict::TracedChanged(name) => format!("stale, as {name}, which it read, changed"),
        Verdict::Upstream => "stale, as a prerequisite is".into(),
        Verdict::Linked => "stale, as it is linked to a stale rule".into(),
        Verdict::UpToDate => "up to date".into(),
    }
}
