//! `lmake-knit`: builds a Knitfile on lmake's engine.

mod arguments;
mod echo;
mod graph;
mod groups;
mod knitfile;
mod language;
mod profile;
mod python;
mod recipes;
mod resident;
mod rule;
mod settings;
mod targets;
mod tools;

use std::env;
use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bstr::BString;
use clap::Parser;
use lmake_proto::removal::create_report;
use lmake_proto::request::Exit;

pub use self::arguments::Arguments;
use self::echo::Echo;
use self::graph::Graph;
pub use self::groups::members;
use self::knitfile::Knitfile;
use self::language::Interpreter;
use self::profile::Profile;
use self::recipes::{Recipes, Tally};
use self::rule::Buildset;
use self::settings::{Configuration, Settings};
pub use self::targets::targets;
use crate::error::Error;
use crate::escape::printable_path;
use crate::flow::Answer;
use crate::inputs::Inputs;
use crate::project::Project;
use crate::session::Session;

/// The text of a message, without the `Knitfile: ` that goes before it.
pub type Fault = String;

/// Each profile starts with it.
const FIRST_PHASE: &str = "read .knit.toml";
const BUILD_PHASE: &str = "check and build";

pub fn main() -> ExitCode {
    let exit = match Arguments::try_parse() {
        Ok(arguments) => run(arguments).unwrap_or_else(|message| {
            echo::write_line(io::stderr(), &[message.as_bytes()]);
            Exit::Failure
        }),
        Err(error) => {
            // With nowhere to print, the exit code is all that is left to tell.
            let _ = error.print();
            if error.use_stderr() { Exit::Failure } else { Exit::Success }
        }
    };
    ExitCode::from(exit.code())
}

/// The project that `lmake-knit` would use from `directory`, unless by `Knitfile.def`.
pub fn find_project(directory: &Path) -> Option<Project> {
    // The build reports a bad `.knit.toml`.
    let settings = Settings::new(
        Arguments::default(),
        Configuration::read(directory, &Inputs::default()).unwrap_or_default(),
    );
    Knitfile::find(directory, &settings)?.project(&settings).ok()
}

/// Plain `lmake`, where `find_project` has found one. The session's console reports the build.
pub fn build_for_lmake(targets: &[OsString], session: &mut Session) -> crate::error::Result<Exit> {
    let arguments = Arguments {
        words: targets.to_vec(),
        threads: session.options.max_jobs.map(i64::from),
        keep_going: Some(true),
        dry_run: Some(false),
        ..Arguments::default()
    };
    let start = current_directory().map_err(Error::usage)?;
    let settings =
        Settings::new(arguments, Configuration::read(&start, &session.inputs).map_err(Error::usage)?);
    let knitfile = Knitfile::find_or_default(&start, &settings).map_err(Error::usage)?;
    if let Some(found) = resident::find(&knitfile, &settings, session) {
        return Ok(resident::build(found, &settings, session, Echo::silent())?.0);
    }
    let blame = |fault: Fault| {
        let error = if fault.starts_with("no rule to knit") { Error::failure } else { Error::usage };
        match fault.split_once("\n  ").filter(|_| fault.starts_with("no rule to knit")) {
            Some((headline, facts)) => {
                facts.split("\n  ").fold(error(format!("{}: {headline}", knitfile.shown)), Error::hint)
            }
            None => error(format!("{}: {fault}", knitfile.shown)),
        }
    };
    let (interpreter, buildsets) = evaluate(&knitfile, &settings, &session.inputs).map_err(blame)?;
    let Some(buildsets) = buildsets else { return Ok(Exit::Success) };
    let mut graph =
        Graph::new(&interpreter, &buildsets, &knitfile, &settings.targets, true).map_err(blame)?;
    session.options.max_jobs = Some(settings.max_jobs().map_err(blame)?);
    Ok(build(&mut graph, &knitfile.project(&settings)?, &settings, session, Echo::silent())?.0)
}

/// An error is a whole message, prefix included.
fn run(mut arguments: Arguments) -> Result<Exit, String> {
    if arguments.version == Some(true) {
        echo::print(&[b"knit version ", env!("CARGO_PKG_VERSION").as_bytes()]);
        return Ok(Exit::Success);
    }
    let start = current_directory().map_err(|fault| format!("knit: {fault}"))?;
    let profile_file = arguments.cpuprofile.take();
    let (mut profile, mut session) = (Profile::default(), Session::default());
    let configuration = profile.time(FIRST_PHASE, || Configuration::read(&start, &session.inputs))?;
    let settings = Settings::new(arguments, configuration);
    let knitfile = Knitfile::find_or_default(&start, &settings).map_err(|fault| format!("knit: {fault}"))?;
    let exit = run_knitfile(&knitfile, &settings, &mut session, &mut profile).unwrap_or_else(|fault| {
        tell(&knitfile, &fault);
        Exit::Failure
    });
    if let Some(file) = profile_file {
        create_report(&start.join(&file), FIRST_PHASE)
            .and_then(|mut file| file.write_all(profile.table().as_bytes()))
            .map_err(|error| format!("knit: cannot write the profile {}: {error}", printable_path(&file)))?;
    }
    Ok(exit)
}

fn run_knitfile(
    knitfile: &Knitfile,
    settings: &Settings,
    session: &mut Session,
    profile: &mut Profile,
) -> Result<Exit, Fault> {
    if let Some(found) =
        profile.time("ask for the last graph", || resident::find(knitfile, settings, session))
    {
        let built =
            profile.time(BUILD_PHASE, || resident::build(found, settings, session, Echo::new(settings)));
        let (exit, tally, goals) = built.map_err(|error| error.to_string())?;
        return Ok(report(knitfile, exit, &tally, &goals));
    }
    // The process is about to end, and to free a large graph piece by piece would only delay that.
    let evaluated = ManuallyDrop::new(
        profile.time("evaluate the Knitfile", || evaluate(knitfile, settings, &session.inputs))?,
    );
    let (interpreter, Some(buildsets)) = &*evaluated else { return Ok(Exit::Success) };
    let choose = || Graph::new(interpreter, buildsets, knitfile, &settings.targets, false);
    let mut graph = ManuallyDrop::new(profile.time("choose and expand rules", choose)?);
    let project = knitfile.project(settings).map_err(|error| error.to_string())?;
    if settings.debug {
        let (root, state) = (printable_path(&project.root), printable_path(&project.state));
        echo::print(&[format!("[debug] the root is {root}, and its state is in {state}").as_bytes()]);
    }
    if !settings.tool.is_empty() {
        profile.time("run the tool", || run_tool(&mut graph, &project, settings, knitfile))?;
        return Ok(Exit::Success);
    }
    session.options.max_jobs = Some(settings.max_jobs()?);
    let built =
        profile.time(BUILD_PHASE, || build(&mut graph, &project, settings, session, Echo::new(settings)));
    let (exit, tally) = built.map_err(|error| error.to_string())?;
    Ok(report(knitfile, exit, &tally, &graph.goals()))
}

/// Tells how a build ended, and gives its exit code as Knit has it.
fn report(knitfile: &Knitfile, exit: Exit, tally: &Tally, goals: &BString) -> Exit {
    tally.failures.iter().for_each(|failure| tell(knitfile, failure));
    match exit {
        Exit::Success if !tally.has_run => tell(knitfile, &format!("'{goals}': nothing to be done")),
        Exit::Interrupted => tell(knitfile, "interrupted"),
        Exit::BadInput => return Exit::Failure,
        Exit::Success | Exit::Failure => {}
    }
    exit
}

fn tell(knitfile: &Knitfile, message: &str) {
    echo::write_line(io::stderr(), &[knitfile.shown.as_bytes(), b": ", message.as_bytes()]);
}

fn current_directory() -> Result<PathBuf, Fault> {
    env::current_dir().map_err(|error| format!("cannot tell the current directory: {error}"))
}

/// It leaves the process in the root.
fn evaluate(
    knitfile: &Knitfile,
    settings: &Settings,
    inputs: &Inputs,
) -> Result<(Interpreter, Option<Vec<Buildset>>), Fault> {
    env::set_current_dir(&knitfile.root).map_err(|error| {
        format!("cannot change to the directory {}: {error}", printable_path(&knitfile.root))
    })?;
    let interpreter = Interpreter::new(settings, inputs)?;
    let buildsets = interpreter.evaluate(&knitfile.name, &printable_path(&knitfile.name))?;
    Ok((interpreter, buildsets))
}

fn run_tool(
    graph: &mut Graph,
    project: &Project,
    settings: &Settings,
    knitfile: &Knitfile,
) -> Result<(), Fault> {
    let mut output: Box<dyn Write> =
        if settings.quiet { Box::new(io::sink()) } else { Box::new(BufWriter::new(io::stdout())) };
    tools::run(graph, project, settings, &knitfile.shown, &mut output)?;
    match output.flush() {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}"))
        }
        _ => Ok(()),
    }
}

/// The graph grows for as long as the server knows of files that recipes read, and that other rules make.
fn build(
    graph: &mut Graph,
    project: &Project,
    settings: &Settings,
    session: &mut Session,
    echo: Echo,
) -> crate::error::Result<(Exit, Tally)> {
    if settings.dry_run {
        let forecast = graph.forecast(project, settings)?;
        let recipes = Recipes::new(graph.jobs(), project, settings, &echo);
        recipes.dry_run(&forecast);
        return Ok((Exit::Success, recipes.tally()));
    }
    let mut may_grow = true;
    loop {
        let flow = graph.flow(project, settings, may_grow);
        let recipes = Recipes::new(graph.jobs(), project, settings, &echo);
        match project.build(flow, session, &recipes)? {
            Answer::Given(exit) => return Ok((exit, recipes.tally())),
            Answer::Lacking(names) => may_grow = graph.grow(&names),
        }
    }
}
