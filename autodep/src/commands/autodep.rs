//! `autodep`: runs a command as a job would be run, with no server, and shows what the trace holds.

use std::ffi::OsString;

use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use bstr::{BString, ByteSlice};
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use lmake_proto::job::{
    Access, Command, Ending, JobResult, JobSpec, LinkSupport, Method, Read, Seen, Tracing, TrackOutside,
};
use lmake_proto::path::{MAKEFILE, as_bytes, below};
use lmake_proto::removal::{OwnPath, create_report};

use crate::run::engine::Engine;

/// Run a command, and list the files of the repository that lmake would see it read and write
///
/// The repository is the topmost directory above that holds an Lmakefile.py, or else the current one.
/// The exit code is the command's, or 1 if that is 0 and the trace is incomplete.
#[derive(Parser)]
#[command(name = "autodep", version, after_help = "Example:\n  autodep -o accesses.txt gcc -c main.c")]
pub struct Options {
    /// Write the list to this file, rather than to the standard error
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// How to trace the command
    #[arg(short = 'm', long, value_name = "METHOD", default_value = "auto", ignore_case = true, value_parser = one_of(METHODS))]
    autodep_method: Method,
    /// Which symbolic links to follow: none, those to files, or all
    #[arg(short = 's', long, value_name = "LEVEL", default_value = "full", ignore_case = true, value_parser = one_of(LEVELS))]
    link_support: LinkSupport,
    /// Make a missing directory when the command enters it
    #[arg(short = 'd', long)]
    auto_mkdir: bool,
    /// Leave out the calls that only look at an inode, such as stat
    #[arg(short, long)]
    ignore_stat: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

const OPENING: &str = "targets :\n";
const METHODS: &[(&str, Method)] = &[
    ("auto", Method::Auto),
    ("none", Method::None),
    ("ld_preload", Method::LdPreload),
    ("ld_audit", Method::LdAudit),
    ("ptrace", Method::Ptrace),
];
const LEVELS: &[(&str, LinkSupport)] =
    &[("none", LinkSupport::None), ("file", LinkSupport::File), ("full", LinkSupport::Full)];

fn one_of<T: Copy + Default + Send + Sync>(
    choices: &'static [(&str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).map(|given| {
        choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&given))
            .map_or_else(T::default, |(_, value)| *value)
    })
}

pub fn autodep() -> ExitCode {
    run(Options::parse()).unwrap_or_else(|message| {
        eprintln!("autodep: {message}");
        ExitCode::from(2)
    })
}

fn run(options: Options) -> Result<ExitCode, String> {
    let mut output: Box<dyn Write> = match &options.out {
        Some(path) => Box::new(
            create_report(path, OPENING)
                .map_err(|error| format!("cannot create {} ({error})", path.display()))?,
        ),
        None => Box::new(io::stderr()),
    };
    let tmp = tempfile::Builder::new().prefix("autodep-").tempdir();
    let tmp = tmp.map_err(|error| format!("cannot make a temporary directory ({error}); set TMPDIR"))?;
    let spec = describe(options, OwnPath::trusted(tmp.path()))?;
    // If we were started with it ignored, we would never hear of the command's end.
    // SAFETY: the default action needs no handler.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    let mut engine = Engine::new().map_err(|error| format!("cannot start ({error})"))?;
    let JobResult { ending, accesses, incomplete, warning, retired, .. } = engine.run(&spec, None);
    engine.tidy(&spec);
    output
        .write_all(render(&accesses).as_bytes())
        .map_err(|error| format!("cannot write the list ({error})"))?;
    warning.inspect(|warning| eprintln!("autodep: {warning}"));
    incomplete.as_ref().inspect(|reason| eprintln!("autodep: the list is incomplete: {reason}"));
    if retired && !engine.is_interrupted {
        eprintln!("autodep: waiting for the processes that outlive the command");
        engine.linger();
    }
    Ok(ExitCode::from(match ending {
        Ending::Exited(0) => incomplete.is_some().into(),
        Ending::Exited(code) => code as u8,
        Ending::Signaled(signal) => 128 + signal as u8,
        Ending::Broken(cause) => return Err(cause),
        Ending::Killed | Ending::TimedOut | Ending::DepsOutOfDate => 130,
    }))
}

fn describe(options: Options, tmp: OwnPath) -> Result<JobSpec, String> {
    let here =
        std::env::current_dir().map_err(|error| format!("cannot tell the current directory ({error})"))?;
    let root =
        as_bytes(here.ancestors().filter(|above| above.join(MAKEFILE).is_file()).last().unwrap_or(&here));
    let bytes = |text: OsString| BString::from(text.into_vec());
    Ok(JobSpec {
        root: root.into(),
        command: Command {
            arguments: options.command.into_iter().map(bytes).collect(),
            directory: below(root, as_bytes(&here)).unwrap_or_default().into(),
            ..Command::default()
        },
        environment: std::env::vars_os().map(|(name, value)| (bytes(name), bytes(value))).collect(),
        tracing: Tracing {
            method: options.autodep_method,
            link_support: options.link_support,
            track_outside: TrackOutside::None,
            track_listings: true,
            ignore_stat: options.ignore_stat,
            auto_mkdir: options.auto_mkdir,
        },
        hash_only: Some(Vec::new()),
        tmp,
        tmp_variables: vec!["TMPDIR".into()],
        ..JobSpec::default()
    })
}

/// A name with its control characters and its bytes that are not UTF-8 escaped.
fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                text.extend(character.escape_default())
            } else {
                text.push(character)
            }
        }
        text.push_str(&chunk.invalid().escape_ascii().to_string());
    }
    text
}

fn render(accesses: &[Access]) -> String {
    let mut text = String::from(OPENING);
    for (access, written) in accesses.iter().filter_map(|access| Some((access, access.written?))) {
        let was_read = access.read != Read::No && access.seen != Seen::Absent;
        let action = format!(
            "{}{}",
            if was_read { "read," } else { "" },
            if written.after.is_some() { "write" } else { "unlink" }
        );
        text += &format!("  {action:<11} {}\n", printable(&access.name));
    }
    text += "deps :\n";
    // Whether a directory exists is no dependency; what it holds is.
    let is_dep =
        |access: &&Access| access.written.is_none() && (access.listed || access.seen != Seen::Directory);
    let deps: Vec<&Access> = accesses.iter().filter(is_dep).collect();
    for (index, access) in deps.iter().enumerate() {
        let bracket =
            match (access.parallel && index > 0, deps.get(index + 1).is_some_and(|next| next.parallel)) {
                (false, false) => "",
                (false, true) => "/ ",
                (true, true) => "| ",
                (true, false) => "\\ ",
            };
        let indentation = "  ".repeat(access.level as usize + 1);
        let name = if access.name.is_empty() { ".".into() } else { printable(access.name.as_bytes()) };
        text += &format!("{indentation}{bracket}{name}{}\n", if access.listed { "/" } else { "" });
    }
    text
}
