//! `lfreeze`.

use std::ffi::OsString;

use clap::Parser;
use lmake_proto::request::{Action, Exit, Freeze, FrozenKind};

use super::locate;
use crate::console::Console;
use crate::error::{Error, Result};
use crate::session::Session;

const EXAMPLES: &str = "\
Examples:
  lfreeze parser.c      use parser.c as it is, whatever happens to what it is made from
  lfreeze -l            list all that is frozen
  lfreeze -d parser.c   let lmake build it again";

/// Freezes jobs, which then never run, and files, which then count as sources
#[derive(Parser)]
#[command(name = "lfreeze", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// The files, or the targets of the jobs, to freeze or thaw
    #[arg(required_unless_present_any = ["list", "delete_all"], conflicts_with_all = ["list", "delete_all"])]
    targets: Vec<OsString>,
    /// Freeze the targets (the default)
    #[arg(short, long, group = "change")]
    add: bool,
    /// Thaw the targets
    #[arg(short, long, group = "change")]
    delete: bool,
    /// List what is frozen
    #[arg(short, long, group = "change")]
    list: bool,
    /// Thaw everything
    #[arg(short = 'D', long, group = "change")]
    delete_all: bool,
    /// Act on jobs only
    #[arg(short, long)]
    job: bool,
    /// Act on files only
    #[arg(short, long)]
    file: bool,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let location = locate::nearest()?.location;
    if location.state.is_some() {
        return Err(Error::usage("only the jobs and files of an Lmakefile.py can be frozen")
            .hint("to keep a file as it is, take its rule out for now"));
    }
    let names = location.names(&arguments.targets)?;
    let change = match arguments {
        Arguments { list: true, .. } => Freeze::List,
        Arguments { delete_all: true, .. } => Freeze::DeleteAll,
        Arguments { delete: true, .. } => Freeze::Delete(names),
        _ => Freeze::Add(names),
    };
    let only = match (arguments.job, arguments.file) {
        (true, false) => Some(FrozenKind::Job),
        (false, true) => Some(FrozenKind::File),
        _ => None,
    };
    Session::default().run(
        &location,
        Console::for_query("lfreeze", &location.directory),
        Action::Freeze { change, only },
    )
}
