//! `lmake-llmk`: builds llmk's workflows on lmake's engine.

mod arguments;
mod build;
mod clean;
mod comments;
mod configuration;
mod document;
mod messages;
mod sequence;
mod specifiers;
mod toml;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, io};

use clap::Parser;
use clap::error::{ContextKind, ErrorKind};
use lmake_proto::Name;
use lmake_proto::path::{as_bytes, as_path, localize};
use lmake_proto::request::Exit;

pub use self::arguments::Arguments;
use self::configuration::VERSION;
use self::document::{Document, PROJECT_FILE, Workflow};
use self::messages::{Cause, Fault, Messages};
use self::sequence::Manner;
use crate::error::Error;
use crate::escape::{printable, printable_path};
use crate::inputs::Inputs;
use crate::project::Project;
use crate::session::Session;
use crate::watch;

const KIND: &str = "llmk";

pub fn main() -> ExitCode {
    // As with `--help`, the rest of the line is then ignored, even if it is wrong.
    let asks_version =
        || env::args_os().take_while(|word| word != "--").any(|word| word == "-V" || word == "--version");
    let parsed = Arguments::try_parse().or_else(|error| match error.use_stderr() && asks_version() {
        true => Ok(Arguments { version: true, ..Arguments::default() }),
        false => Err(error),
    });
    let code = match parsed {
        Ok(arguments) if arguments.version => {
            let (major, minor, ours) = (VERSION.0, VERSION.1, env!("CARGO_PKG_VERSION"));
            let text = format!("llmk {major}.{minor}.0\n\nThis is lmake-llmk {ours}, a drop-in for llmk.\n");
            messages::write(io::stdout(), &[text.as_bytes()]);
            Ok(0)
        }
        Ok(arguments) if arguments.watch => Ok(watch::forever("lmake-llmk", |session| {
            run(&arguments, session).err().iter().for_each(Fault::report);
            current_project().ok()
        })),
        Ok(arguments) => run(&arguments, &mut Session::default()),
        Err(error) if error.use_stderr() => Err(usage_fault(&error)),
        Err(help) => {
            // With nowhere to print, nobody is left to tell.
            let _ = help.print();
            Ok(0)
        }
    };
    ExitCode::from(code.inspect_err(Fault::report).unwrap_or_else(|fault| fault.cause as u8))
}

fn usage_fault(error: &clap::Error) -> Fault {
    match error.get(ContextKind::InvalidArg) {
        Some(option) if error.kind() == ErrorKind::UnknownArgument => {
            Fault::general(format!("unknown option: {option}"))
        }
        _ => {
            let text = error.to_string();
            let headline = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            Fault::general(headline).and("--help lists the options")
        }
    }
}

/// Builds or cleans once, and gives the exit code. A fault is yet to be reported.
fn run(arguments: &Arguments, session: &mut Session) -> Result<u8, Fault> {
    let messages = Messages::new(arguments);
    let workflow = Workflow::read(&arguments.files, &messages, &session.inputs)?;
    let mut code = 0;
    if arguments.clean || arguments.clobber {
        clean::clean(&workflow, arguments, &messages)?;
    } else {
        let mut folders: Vec<_> = workflow.documents.iter().flat_map(|each| &each.output_directory).collect();
        folders.dedup();
        for folder in folders.into_iter().filter(|folder| !as_path(folder).is_dir()) {
            messages::error(format!("Output directory does not exist \"{}\"", printable(folder)));
        }
        if arguments.dry_run {
            workflow.documents.iter().for_each(|document| sequence::dry_run(document, &messages));
        } else if !workflow.documents.is_empty() {
            code = build_and_report(&workflow.documents, arguments, &messages, session)?;
        }
    }
    workflow.fault.filter(|_| code == 0).map_or(Ok(code), Err)
}

fn build_and_report(
    documents: &[Document],
    arguments: &Arguments,
    messages: &Messages,
    session: &mut Session,
) -> Result<u8, Fault> {
    let project = current_project()?;
    session.options.max_jobs = arguments.jobs;
    let is_captured = documents.len() > 1 && arguments.jobs.is_some_and(|jobs| jobs > 1);
    let manner = Manner { project: &project, messages, is_silent: arguments.silent, is_captured };
    let (exit, failures) = build::build(documents, &manner, arguments.force, session)?;
    for failure in &failures {
        messages::error(&failure.headline);
        failure.explanation.iter().for_each(|line| messages::write(io::stderr(), &[line, b"\n"]));
    }
    Ok(match exit {
        Exit::Success | Exit::Interrupted => exit.code(),
        _ if failures.is_empty() => Cause::General as u8,
        _ => Cause::Program as u8,
    })
}

fn current_directory() -> Result<PathBuf, Error> {
    env::current_dir().map_err(|error| Error::failure(format!("cannot tell the current directory: {error}")))
}

fn current_project() -> Result<Project, Error> {
    Project::new(&current_directory()?, KIND)
}

/// That of the nearest `llmk.toml`, in `directory` or above.
pub fn find_project(directory: &Path) -> Option<Project> {
    Project::new(directory.ancestors().find(|folder| folder.join(PROJECT_FILE).is_file())?, KIND).ok()
}

/// Plain `lmake`, where `find_project` has found one. The session's console reports the build. It leaves the
/// process in the root.
pub fn build_for_lmake(targets: &[OsString], session: &mut Session) -> crate::error::Result<Exit> {
    let start = current_directory()?;
    let project =
        find_project(&start).ok_or_else(|| Error::usage(format!("no {PROJECT_FILE} here or above")))?;
    env::set_current_dir(&project.root).map_err(|error| {
        Error::failure(format!("cannot change to the directory {}: {error}", printable_path(&project.root)))
    })?;
    let messages = Messages::default();
    let Workflow { documents, fault, .. } = Workflow::read(&[], &messages, &session.inputs)?;
    fault.map_or(Ok(()), Err)?;

    let here = project.name(as_bytes(&start));
    let shown = |name: &[u8]| printable(&localize(&project.name(name), &here)).into_owned();
    let targets: Vec<_> = targets.iter().map(|target| project.name(as_bytes(&start.join(target)))).collect();
    let answers_to = |document: &Document, target: &Name| {
        document.products().chain([document.source.clone()]).any(|name| project.name(&name) == *target)
    };
    if let Some(unknown) =
        targets.iter().find(|target| !documents.iter().any(|each| answers_to(each, target)))
    {
        let known = documents.iter().flat_map(|each| each.products().take(1).chain([each.source.clone()]));
        let known: Vec<_> = known.map(|name| shown(&name)).collect();
        return Err(Error::failure(format!("no source in {PROJECT_FILE} makes {}", shown(unknown)))
            .hint(format!("it knows of: {}", known.join(", "))));
    }

    let is_wanted =
        |each: &&Document| targets.is_empty() || targets.iter().any(|name| answers_to(each, name));
    let manner = Manner { project: &project, messages: &messages, is_silent: false, is_captured: false };
    let (exit, _) = build::build(documents.iter().filter(is_wanted), &manner, false, session)?;
    let has_built = exit == Exit::Success && !session.options.dry_run && !session.options.clean;
    match targets.iter().find(|target| has_built && !as_path(target).exists()) {
        Some(absent) => {
            Err(Error::failure(format!("the programs ended well, but made no {}", shown(absent)))
                .hint(format!("check `latex` and `sequence` in {PROJECT_FILE}")))
        }
        None => Ok(exit),
    }
}

/// The main product of each source. It leaves the process in the root.
pub fn targets(root: &Path) -> Option<Vec<Name>> {
    env::set_current_dir(root).ok()?;
    let workflow = Workflow::read(&[], &Messages::default(), &Inputs::default()).ok()?;
    let products = workflow.documents.iter().flat_map(|document| document.products().take(1));
    Some(products.map(|name| lmake_proto::path::normalize(&name)).collect())
}
