//! `lmake-ninja`: builds a build.ninja on lmake's engine.

mod arguments;
mod build;
mod check;
mod deps_log;
mod evaluation;
mod explain;
mod fault;
mod flow;
mod folder;
mod handler;
mod jobserver;
mod log;
mod log_file;
mod manifest;
mod manual;
mod message;
mod metrics;
mod options;
mod report;
mod sources;
mod status;
mod tools;

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::ExitCode;

use lmake_proto::Name;
use lmake_proto::path::as_path;
use lmake_proto::request::Exit;

use self::arguments::{Arguments, Verbosity};
use self::fault::{Fault, bytes};
pub use self::folder::find_project;
use self::handler::Handler;
use self::manifest::Manifest;
pub use self::manual::command;
use self::metrics::Metrics;
use crate::console::{self, Console};
use crate::error::Error;
use crate::location::{Location, current_directory};
use crate::session::Session;
use crate::watch::Watcher;

const PROGRAM: &str = "lmake-ninja";

pub fn main() -> ExitCode {
    let words = env::args_os().skip(1).map(|word| word.into_vec().into());
    let code =
        Arguments::parse(words).map_or_else(|code| code, |arguments| run(arguments).unwrap_or_else(report));
    console::finish();
    ExitCode::from(code)
}

fn report(fault: Fault) -> u8 {
    fault.print();
    1
}

fn enter_directory(arguments: &Arguments) -> Result<(), Fault> {
    let Some(directory) = &arguments.directory else { return Ok(()) };
    // Editors read this line to find the files that errors name. A tool's output is often piped.
    if arguments.tool.is_none() && arguments.verbosity > Verbosity::Quiet {
        message::info(bytes!("Entering directory `", directory, "'"));
    }
    env::set_current_dir(as_path(directory))
        .map_err(|error| Fault::fatal(bytes!("chdir to '", directory, "' - ", fault::reason(&error))))
}

fn run(mut arguments: Arguments) -> Result<u8, Fault> {
    let watcher = (arguments.watch && arguments.tool.is_none()).then(Watcher::start).transpose()?;
    if arguments.json && arguments.tool.is_none() {
        console::switch_to_json()?;
        arguments.verbosity = Verbosity::Silent;
    }
    // It is named from where the user stands.
    arguments.trace = arguments.trace.map(|path| std::path::absolute(&path).unwrap_or(path));
    enter_directory(&arguments)?;
    if let Some(tool) = &arguments.tool {
        return tools::run(&arguments, tool, &arguments.words, &folder::traced_inputs);
    }
    let needs_engine = arguments.watch || arguments.json || arguments.trace.is_some();
    if !needs_engine && check::is_check_folder() {
        let manifest = Manifest::load(&arguments.file, arguments.phony_cycle_is_error, &|_| {})?;
        return check::build(&arguments, manifest);
    }
    let Some(mut watcher) = watcher else { return build_once(&arguments, &mut Session::default()) };
    build_once(&arguments, &mut watcher.session).unwrap_or_else(report);
    Ok(watcher.wait_and_repeat(PROGRAM, folder::project().ok(), arguments.json).code())
}

fn build_once(arguments: &Arguments, session: &mut Session) -> Result<u8, Fault> {
    session.options = build::options(arguments);
    let trace = arguments.trace.as_deref();
    let trace = if arguments.json {
        let console = Console::for_build(b"", folder::project()?.state).with_options(&session.options);
        session.console = Some(console.with_trace(trace)?);
        None
    } else {
        trace.map(|_| Console::for_query(PROGRAM, b"").with_trace(trace)).transpose()?
    };
    let handler = Handler::new(arguments, trace);
    let mut metrics = Metrics::default();
    let ending = build::build(arguments, session, &handler, &mut metrics);
    session.console.take().map_or(Ok(()), Console::close)?;
    let code = handler.conclude(ending)?;
    if arguments.shows_stats {
        message::to_stdout(metrics.table());
    }
    Ok(code)
}

/// Plain `lmake`, where `find_project` has found one. The session's console reports the build.
pub fn build_for_lmake(targets: &[OsString], session: &mut Session) -> crate::error::Result<Exit> {
    let current = current_directory()?;
    let project = find_project(&current).ok_or_else(|| Error::usage("build.ninja has gone"))?;
    let words = Location::new(project.root.clone(), Some(project.state), &current).names(targets)?;
    env::set_current_dir(&project.root)
        .map_err(|error| Error::failure(format!("cannot enter the build folder: {error}")))?;
    let options = &mut session.options;
    let defaults = Arguments::parse([]).map_err(|_| Error::usage("bad options"))?;
    let arguments =
        Arguments { words, verbosity: Verbosity::Silent, json: true, is_dry: options.dry_run, ..defaults };
    options.max_jobs = options.max_jobs.or_else(|| Some(build::default_job_count()));
    let ending = build::build(&arguments, session, &Handler::new(&arguments, None), &mut Metrics::default());
    ending
        .map(|exit| exit.unwrap_or(Exit::Success))
        .map_err(|fault| Error::usage(String::from_utf8_lossy(fault.text())))
}

/// For completion.
pub fn targets(root: &Path) -> Option<Vec<Name>> {
    env::set_current_dir(root).ok()?;
    let manifest = Manifest::load(b"build.ninja", false, &|_| {}).ok()?;
    Some(manifest.nodes.into_iter().filter(|node| node.maker.is_some()).map(|node| node.name).collect())
}
