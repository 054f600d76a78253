//! `lmake`.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use clap::Parser;
use lmake_proto::daemon::SERVER_PROGRAM;
use lmake_proto::request::{Action, BuildOptions, Exit};

use super::locate::{self, Found};
use super::setup::Setup;
use super::{doctor, front_end};
use crate::console::{self, Console};
use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::session::Session;
use crate::watch::Watcher;
use crate::{connection, launch};

const PROGRESS_PERIOD: Duration = Duration::from_millis(200);

const NOT_FOR_CLEANING: &[&str] = &[
    "jobs",
    "archive",
    "forget_old_errors",
    "manual_ok",
    "live_out",
    "source_ok",
    "keep_tmp",
    "local",
    "trace",
];

const EXAMPLES: &str = "\
Examples:
  lmake prog              build prog, and all that it needs
  lmake -j 4 -C lib a.o   build lib/a.o, with at most 4 jobs at a time
  lmake -n prog           list what that would run, and why
  lmake                   only check Lmakefile.py

Exit codes: 0 built, 1 not built, 2 bad usage or a bad Lmakefile.py, 130 interrupted.";

/// Brings files up to date, by the rules of the nearest Lmakefile.py
#[derive(Parser)]
#[command(name = "lmake", version, after_help = EXAMPLES, args_override_self = true)]
pub struct Arguments {
    /// Change to this directory first
    #[arg(short = 'C', long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: Option<PathBuf>,
    /// Stop this repository's server, and its jobs
    #[arg(long, conflicts_with = "Build")]
    stop: bool,
    /// Print the PYTHONPATH under which `import lmake` works
    #[arg(long, conflicts_with_all = ["Build", "stop"])]
    python_path: bool,
    /// Say what works on this machine and in this project, and what to do about the rest
    #[arg(long, conflicts_with_all = NOT_FOR_CLEANING, conflicts_with_all = ["stop", "python_path", "targets", "dry_run", "clean", "watch"])]
    doctor: bool,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    build: Build,
}

#[derive(clap::Args)]
struct Build {
    /// The files to build, named from the current directory
    targets: Vec<OsString>,
    /// Run at most this many jobs at a time
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    jobs: Option<u32>,
    /// List what would run, and why; change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Remove what jobs made and nobody has edited: all of it, or what the targets need
    #[arg(long, conflicts_with_all = NOT_FOR_CLEANING)]
    clean: bool,
    /// Build again whenever something that the build read changes, until Ctrl-C
    #[arg(short, long, conflicts_with_all = ["clean", "dry_run"])]
    watch: bool,
    /// Also bring back intermediate files that were removed
    #[arg(short, long)]
    archive: bool,
    /// Run again the jobs that failed before, even if nothing changed
    #[arg(short = 'e', long)]
    forget_old_errors: bool,
    /// Overwrite targets that were edited by hand
    #[arg(short, long)]
    manual_ok: bool,
    /// Show the stdout of the jobs that make the asked targets, as they run
    #[arg(short = 'o', long)]
    live_out: bool,
    /// Let jobs overwrite sources
    #[arg(short, long)]
    source_ok: bool,
    /// Keep each job's temporary directory; `lshow -i` tells where
    #[arg(short = 't', long)]
    keep_tmp: bool,
    /// Run every job on this machine, whatever its backend
    #[arg(short, long)]
    local: bool,
    /// Print one JSON object for each event, and nothing else
    #[arg(long)]
    json: bool,
    /// Write the timeline of the build to this file, for ui.perfetto.dev
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

/// Under `--json`, even bad usage is told as an object.
pub fn parse() -> Result<Arguments> {
    Arguments::try_parse().or_else(|error| {
        let mut options = env::args_os().take_while(|word| word != "--");
        if !error.use_stderr() || !options.any(|word| word == "--json") {
            error.exit();
        }
        console::switch_to_json()?;
        let text = error.to_string();
        let mut lines = text.trim_start_matches("error: ").lines().filter(|line| !line.is_empty());
        let headline = Error::usage(lines.next().unwrap_or_default());
        Err(lines.fold(headline, Error::hint))
    })
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    if !arguments.build.watch {
        return run_once(arguments, &mut Session::default(), &mut false);
    }
    let (mut watcher, is_quiet, mut has_evaluated) = (Watcher::start()?, arguments.build.json, false);
    if let Err(error) = run_once(arguments, &mut watcher.session, &mut has_evaluated) {
        let exit = console::report("lmake", &error);
        // No edit can fix the command line.
        if !has_evaluated && watcher.is_unserved() {
            return Ok(exit);
        }
    }
    let found = locate::nearest().inspect_err(|_| front_end::note_build_files(&watcher.session.inputs));
    Ok(watcher.wait_and_repeat("lmake", found.ok().and_then(|found| found.location.project()), is_quiet))
}

/// Sets `has_evaluated` once a front end gets to read its file.
fn run_once(arguments: Arguments, session: &mut Session, has_evaluated: &mut bool) -> Result<Exit> {
    if arguments.build.json && !arguments.doctor {
        console::switch_to_json()?;
    }
    if let Some(directory) = &arguments.directory {
        env::set_current_dir(directory).map_err(|error| {
            Error::usage(format!("cannot change to the directory {}: {error}", printable_path(directory)))
        })?;
    }
    if arguments.doctor {
        return doctor::run(arguments.build.json);
    }
    if arguments.python_path {
        // The Python package is embedded in the server.
        let server = launch::sibling(SERVER_PROGRAM)?;
        return Err(launch::cannot_run(&server, &Command::new(&server).arg("--python-path").exec()));
    }
    if arguments.stop {
        let stop = |Found { location, .. }: &Found| {
            connection::stop_server(&location.root, location.state.as_deref())
        };
        return locate::all(None)?.iter().try_for_each(stop).map(|()| Exit::Success);
    }
    let Found { location, front_end } = locate::nearest()?;
    if location.is_inside_job() {
        return Err(Error::usage("a job cannot run lmake in its own repository")
            .hint("call `ldepend FILE...` instead: lmake builds those files, then runs the job again"));
    }
    let mut build = arguments.build;
    let is_root = |target: &OsString| Path::new(target).canonicalize().is_ok_and(|it| it == location.root);
    if build.clean && build.targets.iter().any(|target| is_root(target) && !Path::new(target).is_symlink()) {
        build.targets.clear();
    }
    let options = BuildOptions {
        archive: build.archive,
        forget_old_errors: build.forget_old_errors,
        manual_ok: build.manual_ok,
        live_output: build.live_out,
        source_ok: build.source_ok,
        keep_tmp: build.keep_tmp,
        local: build.local,
        dry_run: build.dry_run,
        clean: build.clean,
        max_jobs: build.jobs,
        progress_period: Console::can_show_progress().then_some(PROGRESS_PERIOD),
        timeline: build.trace.is_some(),
        ..BuildOptions::default()
    };
    let console = |options: &BuildOptions| {
        Console::for_build(&location.directory, location.admin_directory())
            .with_options(options)
            .with_trace(build.trace.as_deref())
    };
    // To clean everything takes the records alone.
    if let Some(front_end) = front_end.filter(|_| !(options.clean && build.targets.is_empty())) {
        if options.keep_tmp {
            return Err(Error::usage("--keep-tmp is for the jobs of an Lmakefile.py")
                .hint("these use your own TMPDIR"));
        }
        *has_evaluated = true;
        (session.console, session.options) = (Some(console(&options)?), options);
        let exit = (front_end.build)(&build.targets, session);
        return session.console.take().map_or(Ok(()), Console::close).and(exit);
    }
    let targets = location.names(&build.targets)?;
    session.run(&location, console(&options)?, Action::Build { targets, options })
}
