//! The commands through which a job speaks for itself: `ldepend`, `ltarget`, `lcheck_deps`, `lcritical_barrier`.

use std::ffi::OsString;
use std::io::{self, BufRead, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use bstr::BString;
use clap::{Arg, ArgAction, Args, CommandFactory, FromArgMatches, Parser};
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::{DepState, JOB_VARIABLE};
use lmake_proto::path::as_path;

use crate::trace::socket::{self, Answer, Command};

#[derive(Args)]
struct Files {
    /// Read more names from the standard input, each ended by a NUL
    #[arg(short = '0', long)]
    null: bool,
    files: Vec<OsString>,
}

/// Make the running job depend on files, as if it had read them all at once
#[derive(Parser)]
#[command(name = "ldepend", version, after_help = "Example:\n  ldepend $(cat reports.list)")]
struct Depend {
    /// Carry on even if these files are in error
    #[arg(short = 'e', long)]
    no_error: bool,
    /// Accept files that are not sources and that no rule builds
    #[arg(short = 'r', long)]
    no_required: bool,
    /// Mark these files as details, which a drawing of the flow can leave out
    #[arg(short = 's', long, alias = "no-esential")]
    no_essential: bool,
    /// Print each file's checksum and name; with -0, put ok, error or unknown first, and end with a NUL
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    files: Files,
}

/// Declare files as written by the running job, and change their flags
///
/// Each flag has an opposite, such as -C or --no-crc for --crc. A flag that is not given stays as the rule says.
#[derive(Parser)]
#[command(name = "ltarget", version, after_help = "Example:\n  ltarget --source-ok src/version.h")]
struct Target {
    /// Declare them as removed instead
    #[arg(short, long)]
    unlink: bool,
    #[command(flatten)]
    files: Files,
}

/// Each flag, its letter, its option and the opposite one, and what it means.
const TARGET_FLAGS: [(TargetFlags, char, &str, &str, &str); 8] = [
    (TargetFlags::CRC, 'c', "crc", "no-crc", "Compute their checksums"),
    (TargetFlags::DEP, 'd', "dep", "no-dep", "Depend on those that are read and not written"),
    (TargetFlags::ESSENTIAL, 'e', "essential", "no-essential", "Keep them in a drawing of the flow"),
    (TargetFlags::MANUAL_OK, 'm', "manual-ok", "no-manual-ok", "Allow writing over edits made by hand"),
    (TargetFlags::PHONY, 'p', "phony", "no-phony", "Allow them to be absent after the job"),
    (TargetFlags::SOURCE_OK, 's', "source-ok", "no-source-ok", "Allow them to be sources"),
    (TargetFlags::STAT, 't', "stat", "no-stat", "Count a look at their inodes as a read"),
    (TargetFlags::WRITE, 'w', "write", "no-write", "Allow writing them"),
];

/// Stop the running job here if something that it has read is out of date; it runs again once that is built
#[derive(Parser)]
#[command(
    name = "lcheck_deps",
    version,
    after_help = "Example:\n  gcc -E big.c -o $TMPDIR/big.i; lcheck_deps; gcc -O3 -c $TMPDIR/big.i -o big.o"
)]
struct CheckDeps;

/// Have what the running job has read so far brought up to date before anything that it reads later
#[derive(Parser)]
#[command(
    name = "lcritical_barrier",
    version,
    after_help = "Example:\n  reports=$(cat suite.list); lcritical_barrier; ldepend $reports; cat $reports"
)]
struct Barrier;

/// Runs `body` with the value of `JOB_VARIABLE`, and turns what goes wrong into a message and an exit code.
fn in_job(program: &str, body: impl FnOnce(&str) -> Result<(), String>) -> ExitCode {
    let outcome = match std::env::var(JOB_VARIABLE) {
        Ok(variable) if !variable.is_empty() => body(&variable),
        _ => Err(format!(
            "not in a job, as {JOB_VARIABLE} is not set\n  consider : call it from a rule's cmd, or try it with autodep {program}"
        )),
    };
    outcome.map_or_else(
        |message| {
            eprintln!("{program}: {message}");
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}

fn ask(variable: &str, command: &Command) -> Result<Answer, String> {
    socket::ask(variable, command).map_err(|error| {
        format!("not in a job, or in one that has ended: the runner that {JOB_VARIABLE} names does not answer ({error})")
    })
}

impl Files {
    fn paths(self) -> Result<Vec<BString>, String> {
        let mut paths: Vec<BString> = self.files.into_iter().map(|file| file.into_vec().into()).collect();
        if self.null {
            for path in io::stdin().lock().split(0) {
                paths.push(path.map_err(|error| format!("cannot read the standard input ({error})"))?.into());
            }
        }
        if paths.iter().any(|path| path.is_empty()) {
            return Err("a file's name is empty\n  consider : check for a variable that is not set".into());
        }
        Ok(paths)
    }
}

pub fn ldepend() -> ExitCode {
    let Depend { no_error, no_required, no_essential, verbose, files } = Depend::parse();
    let mut flags = DepFlags::empty();
    flags.set(DepFlags::ERROR, !no_error);
    flags.set(DepFlags::REQUIRED, !no_required);
    flags.set(DepFlags::ESSENTIAL, !no_essential);
    in_job("ldepend", |variable| {
        let (null, paths) = (files.null, files.paths()?);
        let states = ask(variable, &Command::Depend { paths: paths.clone(), flags, verbose })?;
        print_states(&paths, states, null).map_err(|error| format!("cannot print the checksums ({error})"))
    })
}

fn print_states(paths: &[BString], states: Answer, null: bool) -> io::Result<()> {
    let mut output = io::BufWriter::new(io::stdout().lock());
    for (path, state) in paths.iter().zip(states) {
        // No rule builds a file that lmake does not track, so it is right as it is.
        let DepState { ok, checksum } = state.unwrap_or_else(|| {
            let file = as_path(path).canonicalize();
            let checksum = file.map_or(Ok(Checksum::ABSENT), |file| Checksum::of_file(&file));
            DepState { ok: Some(checksum.is_ok()), checksum: checksum.unwrap_or(Checksum::UNKNOWN) }
        });
        if null {
            write!(output, "{} ", ok.map_or("unknown", |ok| if ok { "ok" } else { "error" }))?;
        }
        write!(output, "{checksum} ")?;
        output.write_all(path)?;
        output.write_all(if null { b"\0" } else { b"\n" })?;
    }
    output.flush()
}

fn ltarget_definition() -> clap::Command {
    let options = TARGET_FLAGS.iter().flat_map(|&(_, letter, on, off, help)| {
        let option = |name, letter| Arg::new(name).long(name).short(letter).action(ArgAction::SetTrue);
        let opposite = option(off, letter.to_ascii_uppercase()).help(format!("The opposite of --{on}"));
        [option(on, letter).help(help), opposite.conflicts_with(on)]
    });
    Target::command().args(options)
}

/// Of each command of this crate that people type.
pub fn definitions() -> Vec<clap::Command> {
    let autodep = super::autodep::Options::command();
    vec![autodep, Depend::command(), ltarget_definition(), CheckDeps::command(), Barrier::command()]
}

pub fn ltarget() -> ExitCode {
    let matches = ltarget_definition().get_matches();
    let Target { unlink, files } = Target::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let on = TARGET_FLAGS.iter().filter(|(_, _, on, ..)| matches.get_flag(on)).map(|row| row.0).collect();
    let off = TARGET_FLAGS.iter().filter(|(.., off, _)| matches.get_flag(off)).map(|row| row.0).collect();
    in_job("ltarget", |variable| {
        ask(variable, &Command::Target { paths: files.paths()?, unlink, on, off }).map(drop)
    })
}

pub fn lcheck_deps() -> ExitCode {
    CheckDeps::parse();
    in_job("lcheck_deps", |variable| ask(variable, &Command::CheckDeps).map(drop))
}

pub fn lcritical_barrier() -> ExitCode {
    Barrier::parse();
    in_job("lcritical_barrier", |variable| ask(variable, &Command::Barrier).map(drop))
}
