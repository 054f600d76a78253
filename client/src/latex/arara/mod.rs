//! `lmake-arara`: runs arara's directives and projects on lmake's engine.

mod arguments;
mod build;
mod changes;
mod condition;
mod configuration;
mod cursor;
mod directive;
mod pattern;
mod project;
mod report;
mod rules;
mod run;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod world;

use std::fs::{self, File};
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;
use std::{env, io};

use bstr::BString;
use clap::Parser;
use lmake_proto::request::Exit;

pub use self::arguments::Arguments;
use self::project::{Invalid, Project};
use self::report::Report;
use self::run::Run;
use self::settings::Settings;
use self::source::{Source, resolve_directory};
use crate::escape::printable_path;
use crate::inputs::Inputs;
use crate::session::Session;
use crate::watch;

/// A message that names the cause and the way out.
pub type Fault = String;

/// What ends a call before its last directive.
enum Failure {
    /// With what its log tells.
    Program {
        cause: Fault,
        explanation: Vec<BString>,
    },
    /// A file of a project, when it is to be built.
    Absent(Fault),
    Fault(Fault),
    Interrupted,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl Failure {
    /// Blames the directive at `origin`.
    fn at(mut self, origin: &str) -> Self {
        if let Self::Program { cause, .. } | Self::Fault(cause) = &mut self {
            *cause = format!("{origin}: {cause}");
        }
        self
    }

    fn cause(&self) -> &str {
        match self {
            Self::Program { cause, .. } | Self::Absent(cause) | Self::Fault(cause) => cause,
            Self::Interrupted => "Interrupted.",
        }
    }

    fn exit_code(&self) -> u8 {
        match self {
            Self::Program { .. } | Self::Absent(_) => 1,
            Self::Fault(_) => 2,
            Self::Interrupted => Exit::Interrupted.code(),
        }
    }
}

pub fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            // With nowhere to print, the exit code is all that is left to tell.
            let _ = error.print();
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    // arara shows on stdout what programs write to stderr. If this fails, the two only stay apart.
    let _ = nix::unistd::dup2_stderr(io::stdout());
    report::print_logo();
    if arguments.watch {
        return ExitCode::from(watch::forever("lmake-arara", |session| {
            build_once(&arguments, session);
            crate::project::Project::new(
                arguments.working_directory.as_deref().unwrap_or(".".as_ref()),
                build::TOOL,
            )
            .ok()
        }));
    }
    ExitCode::from(build_once(&arguments, &mut Session::default()))
}

/// Reads everything afresh, builds, tells how it went, and gives the exit code.
fn build_once(arguments: &Arguments, session: &mut Session) -> u8 {
    let began = Instant::now();
    let mut log = None;
    let failure = attempt(arguments, &mut log, session).err();
    let mut report = Report::new(log.as_ref(), false);
    if let Some(failure) = &failure {
        report.print("\n");
        report.say(failure.cause());
        report.print("\n");
    }
    report.say(&format!("Total: {:.3} seconds", began.elapsed().as_secs_f64()));
    if let Some(Failure::Program { explanation, .. }) = &failure {
        explanation.iter().for_each(|line| report.line(line));
    }
    failure.map_or(0, |failure| failure.exit_code())
}

/// It opens `log`, if the settings ask for one.
fn attempt(arguments: &Arguments, log: &mut Option<File>, session: &mut Session) -> Result<(), Failure> {
    let start = env::current_dir().map_err(|error| format!("Cannot tell the current directory: {error}."))?;
    let directory = resolve_directory(&start.join(arguments.working_directory.clone().unwrap_or_default()));
    let projects = read_projects(arguments, &directory, &session.inputs)?;
    let settings = Settings::new(arguments, &start, &directory, projects.is_some(), &session.inputs)?;
    *log = settings.log_file.as_deref().map(report::create_log).transpose()?;
    let log = log.as_ref();
    settings.notices.iter().for_each(|notice| Report::new(log, false).say(notice));
    let (root, sources) = match &projects {
        Some(projects) => (&start, Source::of_projects(projects, &settings)),
        None => {
            let sources = arguments.files.iter().map(|name| Source::find(name, &settings, &session.inputs));
            (&directory, sources.collect::<Result<_, _>>()?)
        }
    };
    if arguments.dry_run || sources.is_empty() {
        let dry_run = |source| Run::new(source, &settings, Report::new(log, false), None).finish().map(drop);
        return sources.iter().try_for_each(dry_run);
    }
    build::build(root, &sources, &settings, log, arguments.force, session)
}

/// `None` unless the only file is a Lua file that describes projects.
fn read_projects(
    arguments: &Arguments,
    directory: &Path,
    inputs: &Inputs,
) -> Result<Option<Vec<Project>>, Fault> {
    let [name] = arguments.files.as_slice() else { return Ok(None) };
    let (file, shown) = (directory.join(name), printable_path(name));
    if name.extension().is_none_or(|extension| extension != "lua") || !inputs.is_file(&file) {
        return Ok(None);
    }
    let text = fs::read(file).map_err(|error| format!("Cannot read {shown}: {error}."))?;
    match project::read(&text, &shown) {
        Ok(projects) => Ok(Some(projects)),
        Err(Invalid::Cycle(fault)) => Err(fault),
        Err(Invalid::NoProject(fault)) => {
            Report::default()
                .say(&format!("Found Lua file that is no project, so it is ordinary input.\n{fault}"));
            Ok(None)
        }
    }
}
