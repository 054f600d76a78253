//! `lforget`.

use std::ffi::OsString;

use clap::Parser;
use lmake_proto::request::{Action, Exit, Forget};

use super::locate;
use crate::console::Console;
use crate::error::Result;
use crate::session::Session;

const EXAMPLES: &str = "\
Examples:
  lforget main.o   the next build that needs main.o makes it again
  lforget -e       the next builds run failed jobs again";

/// Makes lmake forget what it knows of some jobs, so that they run again
#[derive(Parser)]
#[command(name = "lforget", version, after_help = EXAMPLES)]
#[group(required = true, multiple = false)]
pub struct Arguments {
    /// Forget how these files were built
    targets: Vec<OsString>,
    /// Forget every error
    #[arg(short, long)]
    error: bool,
    /// Forget the jobs that ran with other resources than their rule now asks for
    #[arg(short, long)]
    resources: bool,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let location = locate::of_files(&arguments.targets)?.location;
    let what = match arguments {
        Arguments { error: true, .. } => Forget::Errors,
        Arguments { resources: true, .. } => Forget::Resources,
        Arguments { targets, .. } => Forget::Targets(location.names(&targets)?),
    };
    Session::default().run(
        &location,
        Console::for_query("lforget", &location.directory),
        Action::Forget(what),
    )
}
