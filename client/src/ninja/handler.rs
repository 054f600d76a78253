//! Reports what the server does as ninja would, and runs the jobs that it hands over.

use std::sync::{Mutex, MutexGuard, PoisonError};

use bstr::BString;
use lmake_proto::flow::{JobIndex, Outcome};
use lmake_proto::job::{Ending, TrackOutside};
use lmake_proto::request::{Exit, Reply};
use lmake_proto::script::{Finished, Started, Update};
use lmake_proto::{Name, frame};
use nix::sys::signal::{Signal, raise};
use rustc_hash::{FxHashMap, FxHashSet};

use super::arguments::{Arguments, default_jobs};
use super::explain::Explainer;
use super::fault::{Fault, bytes};
use super::manifest::Manifest;
use super::report::{Details, INTERRUPTED, Reporter, Stop};
use crate::console::{Console, Page, Palette};
use crate::flow::{ClientRun, JobHandler, Program};
use crate::project::Project;

/// Why a request has ended before the build did.
pub enum Pause {
    Remade,
    Unbuildable { label: Name, missing: Option<Name> },
    Outdated { files: Vec<Name>, resumes: u64 },
}

#[derive(Default)]
struct State {
    builddir: BString,
    /// That of the stage at hand, once there is something to report.
    reporter: Option<Reporter>,
    is_regenerating: bool,
    /// The edges that earlier stages have run. Ninja leaves them in the total.
    earlier_count: u32,
    explainer: Option<Explainer>,
    /// The first outputs of the edges that have started, for it.
    explained: FxHashSet<Name>,
    /// For the jobs that may run here: the command; then the exit code and the output.
    commands: FxHashMap<JobIndex, (BString, Details)>,
    endings: FxHashMap<JobIndex, (i32, BString)>,
    pause: Option<Pause>,
    /// It only gathers the timeline.
    trace: Option<Console>,
}

pub struct Handler<'a> {
    arguments: &'a Arguments,
    state: Mutex<State>,
}

impl State {
    fn reporter(&mut self, arguments: &Arguments) -> &mut Reporter {
        let jobs = || arguments.jobs.unwrap_or_else(default_jobs);
        self.reporter.get_or_insert_with(|| Reporter::new(arguments, jobs(), &self.builddir))
    }

    fn end_stage(&mut self) {
        self.is_regenerating = false;
        if let Some(mut reporter) = self.reporter.take() {
            self.earlier_count += reporter.status.finished_count();
            reporter.status.end();
        }
        self.explained.clear();
    }

    fn start(&mut self, arguments: &Arguments, started: Started) {
        let Started { index, text, details, reason, is_expected, previous_millis } = started;
        let Ok(details) = frame::decode::<Details>(&details) else { return };
        self.commands.insert(index, (text.clone(), details.clone()));
        let mut explanation = Vec::new();
        if let Some((explainer, output)) = self.explainer.as_ref().zip(details.outputs.first()) {
            let lacks_deps = details.deps.is_some() && previous_millis.is_none();
            explanation = explainer.lines(&reason, output, lacks_deps, &self.explained);
            self.explained.insert(output.clone());
        }
        let reporter = self.reporter(arguments);
        explanation.into_iter().for_each(|line| reporter.explain(index, line));
        if !is_expected && !reporter.is_running(index) {
            reporter.status.expect(1, previous_millis.is_some().into(), previous_millis.unwrap_or(0).into());
        }
        reporter.started(index, details, text, previous_millis);
    }

    fn finish(&mut self, arguments: &Arguments, mut finished: Finished) {
        self.commands.remove(&finished.index);
        if let Some(ending) =
            self.endings.remove(&finished.index).filter(|&(code, _)| code != 0 || finished.code == 0)
        {
            (finished.code, finished.output) = ending;
        }
        let is_signal = |signal| finished.code == 128 + signal as i32;
        if finished.code == i32::from(INTERRUPTED)
            || [Signal::SIGTERM, Signal::SIGHUP].into_iter().any(is_signal)
        {
            // The signal that ended the job is taken for one to the build. A second would end it abruptly.
            if !crate::interrupt::has_happened() {
                let _ = raise(Signal::SIGINT);
            }
            return;
        }
        self.reporter(arguments).finished(
            finished.index,
            finished.code,
            &finished.output,
            Some(&finished.named),
        );
    }

    fn update(&mut self, arguments: &Arguments, update: Update) {
        match update {
            Update::Expected { count, known, millis, is_first_goal } => {
                self.is_regenerating = is_first_goal;
                let count = count + self.earlier_count;
                self.reporter(arguments).status.set_remaining(count, known, millis);
            }
            Update::Started(started) => self.start(arguments, *started),
            Update::Finished(finished) => self.finish(arguments, *finished),
            Update::Skipped { previous_millis } => self.reporter(arguments).status.unexpect(previous_millis),
            Update::FirstGoalKept => self.end_stage(),
            Update::FirstGoalRemade => {
                self.end_stage();
                self.pause = Some(Pause::Remade);
            }
            Update::Unbuildable { label, missing } => {
                self.pause = Some(Pause::Unbuildable { label, missing })
            }
            Update::Outdated { files, resumes } => self.pause = Some(Pause::Outdated { files, resumes }),
        }
    }
}

impl<'a> Handler<'a> {
    pub fn new(arguments: &'a Arguments, trace: Option<Console>) -> Self {
        Self { arguments, state: Mutex::new(State { trace, ..State::default() }) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn keep_logs_in(&self, builddir: &[u8]) {
        self.state().builddir = builddir.into();
    }

    pub fn explain_with(&self, manifest: &Manifest, project: &Project) {
        self.state().explainer = Some(Explainer::new(manifest, project));
    }

    pub fn failure_count(&self) -> u32 {
        self.state().reporter.as_ref().map_or(0, Reporter::failure_count)
    }

    pub fn is_paused(&self) -> bool {
        self.state().pause.is_some()
    }

    pub fn take_pause(&self) -> Option<Pause> {
        self.state().pause.take()
    }

    /// Prints ninja's last line, and gives its exit code. A dry run that has met a stale manifest ends with `None`.
    pub fn conclude(self, ending: Result<Option<Exit>, Fault>) -> Result<u8, Fault> {
        let mut state = self.state.into_inner().unwrap_or_else(PoisonError::into_inner);
        state.trace.take().map_or(Ok(()), Console::close)?;
        let has_run = state.reporter.as_ref().is_some_and(Reporter::has_started_any);
        let stop = match ending {
            Err(fault) if has_run && !state.is_regenerating => Some(Stop::error(fault.text())),
            Err(fault) => return Err(fault),
            Ok(None) => return Ok(0),
            Ok(Some(Exit::Interrupted)) => Some(Stop::interrupted()),
            Ok(Some(Exit::Success)) => {
                // Only a trace had asked for a job that failed, and the goals turned out not to need it.
                state.reporter.iter_mut().for_each(Reporter::forget_failures);
                None
            }
            Ok(Some(_)) if state.reporter.as_ref().is_some_and(|it| it.failure_count() > 0) => None,
            Ok(Some(_)) => Some(Stop::error("a needed job could not be run")),
        };
        let jobs = self.arguments.jobs.unwrap_or(1);
        let reporter = state.reporter.unwrap_or_else(|| Reporter::new(self.arguments, jobs, &state.builddir));
        match state.is_regenerating {
            true => reporter.conclude_regeneration(stop, &self.arguments.file).map(|_| 0),
            false => Ok(reporter.conclude(stop)),
        }
    }
}

impl JobHandler for Handler<'_> {
    fn hear(&self, reply: Reply) -> Option<Reply> {
        let mut state = self.state();
        match reply {
            Reply::Update(update) => state.update(self.arguments, update),
            Reply::Timeline(_) if let Some(trace) = &mut state.trace => trace.take(reply),
            // The last request has the summary.
            Reply::Summary(_) if state.pause.is_some() => {}
            Reply::Notice(line) if !self.arguments.json => {
                let text = Page::new(b"", Palette::default()).text(&line);
                state.reporter(self.arguments).status.remark(format!("lmake: {text}\n"));
            }
            other => return Some(other),
        }
        None
    }

    fn flush(&self) {
        self.state().reporter.iter_mut().for_each(|reporter| reporter.status.flush());
    }

    fn run(&self, index: JobIndex, run: &mut ClientRun) -> Outcome {
        let Some((text, Details { is_console, outputs, .. })) = self.state().commands.remove(&index) else {
            return Outcome::Failed("the server did not say what to run".into());
        };
        let script = Some(if is_console { text } else { bytes!("exec 2>&1; ", text) });
        let track_outside = TrackOutside::WithWrites;
        let ran = run.execute(Program {
            arguments: vec!["/bin/sh".into()],
            script,
            track_outside,
            is_captured: !is_console,
            ..Program::default()
        });
        let code = match ran.ending {
            Ending::Exited(code) => code,
            Ending::Signaled(signal) => 128 + signal,
            Ending::Broken(cause) => return Outcome::Failed(cause),
            _ => INTERRUPTED.into(),
        };
        if crate::interrupt::has_happened() {
            // They may be half written, and the server will hear no more of this run.
            let written: Vec<Name> = run.written().flatten().map(Name::from).collect();
            outputs
                .iter()
                .filter(|output| written.contains(output))
                .for_each(|output| drop(run.remove(output)));
        }
        self.state().endings.insert(index, (code, ran.stdout));
        if code == 0 { Outcome::Done } else { Outcome::Failed(format!("exit code {code}")) }
    }
}
