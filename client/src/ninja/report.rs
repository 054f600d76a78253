//! Prints and logs each edge that runs, and says how the build ended.

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::depfile::{canonical, shown_includes};
use lmake_proto::stamp::Moment;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::arguments::{Arguments, Verbosity};
use super::fault::{Fault, bytes, reason};
use super::log_file::mtime;
use super::manifest::{EdgeId, Manifest};
use super::status::{Job, Status};
use super::{deps_log, log};

/// Ninja also takes a job that exits with this code for an interruption of the whole build.
pub const INTERRUPTED: u8 = 130;

/// What there is to know of an edge, besides its command, without the manifest at hand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Details {
    pub description: BString,
    /// As the manifest spells them.
    pub outputs: Vec<Name>,
    pub hash: u64,
    pub is_console: bool,
    pub is_restat_or_generator: bool,
    pub deps: Option<Deps>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deps {
    Gcc,
    Msvc { prefix: BString },
}

impl Details {
    pub fn of(
        manifest: &Manifest,
        id: EdgeId,
        command: &[u8],
        response_content: &[u8],
    ) -> Result<Self, Fault> {
        let deps = match manifest.binding(id, "deps")?.as_slice() {
            b"" => None,
            b"gcc" => Some(Deps::Gcc),
            b"msvc" => Some(Deps::Msvc { prefix: manifest.binding(id, "msvc_deps_prefix")? }),
            other => return Err(Fault::fatal(bytes!("unknown deps type '", other, "'"))),
        };
        let edge = manifest.edge(id);
        Ok(Self {
            description: manifest.binding(id, "description")?,
            outputs: edge.outputs().iter().map(|&output| manifest.name(output).clone()).collect(),
            hash: log::command_hash(command, response_content),
            is_console: edge.pool == Some(0),
            is_restat_or_generator: manifest.flag(id, "restat") || manifest.flag(id, "generator"),
            deps,
        })
    }
}

struct Running {
    details: Details,
    command: BString,
    previous_millis: Option<u32>,
    start_millis: u32,
    /// No input that the job saw is newer.
    start: Moment,
}

impl Running {
    fn job(&self) -> Job<'_> {
        Job {
            description: &self.details.description,
            command: &self.command,
            outputs: &self.details.outputs,
            is_console: self.details.is_console,
            previous_millis: self.previous_millis,
        }
    }
}

/// Why a build did not reach its goals.
pub struct Stop {
    /// What follows `build stopped: `, or `rebuilding 'build.ninja': `.
    pub cause: BString,
    pub exit_code: u8,
}

impl Stop {
    pub fn interrupted() -> Self {
        Self { cause: "interrupted by user".into(), exit_code: INTERRUPTED }
    }

    pub fn error(cause: impl AsRef<[u8]>) -> Self {
        Self { cause: cause.as_ref().into(), exit_code: 1 }
    }
}

/// One serves one build: the manifest's regeneration and the build proper each have their own.
pub struct Reporter {
    pub status: Status,
    /// None in a dry run.
    logs: Option<(log::Appender, deps_log::Appender)>,
    log_error: Option<String>,
    running: FxHashMap<u32, Running>,
    reasons: FxHashMap<u32, Vec<BString>>,
    has_started_any: bool,
    failure_count: u32,
    max_failures: u32,
    last_failure_code: u8,
    is_quiet: bool,
}

impl Reporter {
    /// Removes logs of another version, with ninja's warnings.
    pub fn new(arguments: &Arguments, parallelism: u32, builddir: &[u8]) -> Self {
        log::discard_other_version(builddir);
        deps_log::discard_other_version(builddir);
        Self {
            status: Status::new(arguments, parallelism),
            logs: (!arguments.is_dry)
                .then(|| (log::Appender::open(builddir), deps_log::Appender::open(builddir))),
            log_error: None,
            running: FxHashMap::default(),
            reasons: FxHashMap::default(),
            has_started_any: false,
            failure_count: 0,
            max_failures: arguments.max_failures,
            last_failure_code: 0,
            is_quiet: arguments.verbosity <= Verbosity::Quiet,
        }
    }

    /// Keeps a reason for `-d explain`, without its prefix, to be shown with this edge's status lines.
    pub fn explain(&mut self, id: u32, reason: BString) {
        self.reasons.entry(id).or_default().push(reason);
    }

    fn show_reasons(&mut self, id: u32) {
        self.reasons.get(&id).into_iter().flatten().for_each(|reason| self.status.explain(reason));
    }

    /// A second call for an edge that has not finished is ignored.
    pub fn started(&mut self, id: u32, details: Details, command: BString, previous_millis: Option<u32>) {
        if self.running.contains_key(&id) {
            return;
        }
        let mut running =
            Running { details, command, previous_millis, start_millis: 0, start: Moment::now() };
        // It may be a test that runs the tools.
        if running.details.is_console {
            self.flush_deps();
        }
        if self.status.shows_start(&running.job()) {
            self.show_reasons(id);
        }
        running.start_millis = self.status.started(&running.job());
        self.running.insert(id, running);
        self.has_started_any = true;
    }

    /// It is ignored for an edge that has not started. `depfile_inputs` count only with `deps = gcc`.
    pub fn finished(&mut self, id: u32, exit_code: i32, output: &[u8], depfile_inputs: Option<&[BString]>) {
        let Some(running) = self.running.remove(&id) else { return };
        if !running.details.is_console {
            self.show_reasons(id);
        }
        self.reasons.remove(&id);
        let (filtered, inputs) = match &running.details.deps {
            Some(Deps::Msvc { prefix }) => {
                let (shown, headers) = shown_includes(output, prefix);
                (Some(shown), headers)
            }
            Some(Deps::Gcc) => (None, depfile_inputs.into_iter().flatten().map(|it| canonical(it)).collect()),
            None => (None, Vec::new()),
        };
        let output = filtered.as_ref().map_or(output, |shown| shown);
        let end_millis = self.status.finished(&running.job(), running.start_millis, exit_code, output);
        if exit_code != 0 {
            self.failure_count += 1;
            self.last_failure_code = (exit_code as u8).max(1);
        } else if let Err(error) = self.record(&running, end_millis, &inputs) {
            self.log_error.get_or_insert(error);
        }
    }

    fn record(&mut self, running: &Running, end_millis: u32, inputs: &[BString]) -> Result<(), String> {
        let Some((log, deps_log)) = &mut self.logs else { return Ok(()) };
        let Details { outputs, hash, is_restat_or_generator, deps, .. } = &running.details;
        // Such a job may write its own inputs, as a generator does, and must not seem older than those.
        let dated = outputs.iter().filter(|_| *is_restat_or_generator);
        let date = dated.map(|output| mtime(output)).fold(running.start.0, i64::max);
        log.record(outputs, running.start_millis, end_millis, date, *hash)
            .map_err(|error| format!("Error writing to build log: {}", reason(&error)))?;
        (outputs.iter().filter(|_| deps.is_some()))
            .try_for_each(|output| deps_log.record(output, mtime(output), inputs))
            .map_err(|error| format!("Error writing to deps log: {}", reason(&error)))
    }

    fn flush_deps(&mut self) {
        if let Some(Err(error)) = self.logs.as_mut().map(|(_, deps_log)| deps_log.flush()) {
            self.log_error.get_or_insert(format!("Error writing to deps log: {}", reason(&error)));
        }
    }

    pub fn is_running(&self, id: u32) -> bool {
        self.running.contains_key(&id)
    }

    pub fn failure_count(&self) -> u32 {
        self.failure_count
    }

    pub fn forget_failures(&mut self) {
        self.failure_count = 0;
    }

    pub fn has_started_any(&self) -> bool {
        self.has_started_any
    }

    /// Whether no more jobs should start: too many have failed, or a log cannot be written.
    pub fn should_stop(&self) -> bool {
        self.failure_count >= self.max_failures || self.log_error.is_some()
    }

    /// Ends the status line, and says why the build stopped short: for `stop`, or else for what we saw.
    pub fn end(&mut self, stop: Option<Stop>) -> Option<Stop> {
        self.flush_deps();
        self.status.end();
        let cause = match self.max_failures {
            limit if self.failure_count < limit => "cannot make progress due to previous errors",
            1 => "subcommand failed",
            _ => "subcommands failed",
        };
        let failure = || Stop { cause: cause.into(), exit_code: self.last_failure_code };
        stop.or(self.log_error.as_ref().map(Stop::error)).or((self.failure_count > 0).then(failure))
    }

    /// Ends the build proper with ninja's last line, and gives the exit code.
    pub fn conclude(mut self, stop: Option<Stop>) -> u8 {
        if let Some(Stop { cause, exit_code }) = self.end(stop) {
            self.status.info(bytes!("build stopped: ", cause, "."));
            return exit_code;
        }
        if !self.has_started_any && !self.is_quiet {
            self.status.info("no work to do.");
        }
        0
    }

    /// Ends the regeneration of the manifest `file`, and says whether any job ran.
    pub fn conclude_regeneration(mut self, stop: Option<Stop>, file: &[u8]) -> Result<bool, Fault> {
        match self.end(stop) {
            Some(Stop { cause, .. }) => Err(Fault::error(bytes!("rebuilding '", file, "': ", cause))),
            None => Ok(self.has_started_any),
        }
    }
}
