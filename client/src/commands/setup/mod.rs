//! Shell completions and manual pages, from the definitions that parse each command's arguments.

mod complete;
mod line;

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory, ValueEnum};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use lmake_proto::removal::create_report;
use lmake_proto::request::Exit;

use super::{build, checksum, forget, freeze, show};
use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::latex::{arara, llmk};
use crate::{knit, ninja};

/// Debian's xxhash has a command of this name, whose completions must stay.
const NOT_COMPLETED: &str = "xxhsum";

#[derive(Clone, Copy, ValueEnum)]
enum Shell {
    Bash,
    Zsh,
    Fish,
}

#[derive(clap::Args)]
#[group(conflicts_with = "Build")]
pub struct Setup {
    /// Print the script that completes the options and targets of lmake's commands in this shell
    #[arg(long, value_name = "SHELL", conflicts_with = "man_pages")]
    completions: Option<Shell>,
    /// Write the manual page of each command in this directory
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    man_pages: Option<PathBuf>,
    /// For those scripts: what can end this command line, each followed by a NUL
    #[arg(long, hide = true, allow_hyphen_values = true)]
    complete_line: Option<OsString>,
    /// The end of the line that bash is to replace
    #[arg(long, hide = true, allow_hyphen_values = true, requires = "complete_line")]
    complete_part: Option<OsString>,
}

fn definitions(of_jobs: Vec<Command>) -> Vec<Command> {
    let own = [
        build::Arguments::command(),
        show::Arguments::command(),
        forget::Arguments::command(),
        freeze::Arguments::command(),
        checksum::Arguments::command(),
        ninja::command(),
        knit::Arguments::command(),
        llmk::Arguments::command(),
        arara::Arguments::command(),
    ];
    own.into_iter().chain(of_jobs).collect()
}

fn script(shell: Shell, commands: &[Command]) -> String {
    let names: Vec<_> =
        commands.iter().map(Command::get_name).filter(|&name| name != NOT_COMPLETED).collect();
    let template = match shell {
        Shell::Bash => include_str!("lmake.bash"),
        Shell::Zsh => include_str!("lmake.zsh"),
        Shell::Fish => include_str!("lmake.fish"),
    };
    template.replace("COMMANDS", &names.join(" "))
}

fn man_page(command: &Command, all: &[Command]) -> io::Result<Vec<u8>> {
    let name = command.get_name();
    let man = Man::new(command.clone()).title(name.to_uppercase()).manual("lmake");
    let man = man.source(concat!("lmake ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    // The examples are laid out in columns, which must not be filled.
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let mut rest = Roff::new();
    rest.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in examples.lines().filter(|line| !matches!(*line, "Example:" | "Examples:")) {
        rest.text([roman(line)]);
    }
    let others = all.iter().map(Command::get_name).filter(|&other| other != name && other.starts_with('l'));
    let others: Vec<_> = others.map(|other| format!("{other}(1)")).collect();
    rest.control("fi", []).control("SH", ["SEE ALSO"]).text([roman(others.join(", "))]);
    rest.to_writer(&mut page)?;
    Ok(page)
}

fn write_man_pages(directory: &Path, commands: &[Command]) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let write = |command: &Command| {
        let (path, page) =
            (directory.join(format!("{}.1", command.get_name())), man_page(command, commands)?);
        let opening = String::from_utf8_lossy(page.split(|&byte| byte == b'\n').next().unwrap_or_default());
        create_report(&path, &opening)?.write_all(&page)
    };
    commands.iter().try_for_each(write)
}

fn print(text: &[u8]) -> Result<()> {
    match io::stdout().write_all(text).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("cannot write to stdout: {error}")))
        }
        _ => Ok(()),
    }
}

impl Setup {
    /// `None` if none of its options is given. `of_jobs` defines the commands that another crate has.
    pub fn run(&self, of_jobs: fn() -> Vec<Command>) -> Option<Result<Exit>> {
        let commands = || definitions(of_jobs());
        let outcome = match self {
            Self { completions: Some(shell), .. } => print(script(*shell, &commands()).as_bytes()),
            Self { man_pages: Some(directory), .. } => {
                write_man_pages(directory, &commands()).map_err(|error| {
                    Error::failure(format!(
                        "cannot write the pages in {}: {error}",
                        printable_path(directory)
                    ))
                })
            }
            Self { complete_line: Some(line), complete_part, .. } => {
                let part = complete_part.as_ref().map(|part| part.as_bytes());
                let words = complete::candidates(commands(), line.as_bytes(), part);
                print(&words.iter().flat_map(|word| [&word[..], b"\0"]).collect::<Vec<_>>().concat())
            }
            _ => return None,
        };
        Some(outcome.map(|()| Exit::Success))
    }
}
