//! What can end a command line: options and their values, files, and the names of targets.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};
use clap::{Arg, Command, ValueHint};
use clap_complete::engine::{
    ArgValueCompleter, CompletionCandidate, PathCompleter, ValueCompleter, complete,
};
use lmake_proto::Name;
use lmake_proto::path::{as_bytes, as_path, below, is_absolute, join, normalize};
use lmake_proto::request::{Action, Reply};

use super::line;
use crate::commands::locate::{self, Found};
use crate::session;

/// Those that start with `typed`, as named from the current directory, and cut after the next slash.
fn targets(typed: &[u8]) -> Option<Vec<Name>> {
    let Found { location, front_end } = locate::nearest().ok()?;
    let (typed_directory, start) = typed.split_at(typed.rfind_byte(b'/').map_or(0, |slash| slash + 1));
    let directory = match is_absolute(typed) {
        true => below(as_bytes(&location.root), &normalize(typed_directory))?.into(),
        false => normalize(&join(&location.directory, typed_directory)),
    };
    let prefix = join(&directory, start);
    let names = match front_end {
        Some(front_end) => (front_end.targets)(&location.root)?,
        None => {
            session::replies(&location, Action::Complete(prefix.clone())).find_map(|reply| match reply {
                Reply::Completions(names) => Some(names),
                _ => None,
            })?
        }
    };
    let as_typed = |name: &Name| {
        let rest = name.strip_prefix(prefix.as_slice())?;
        Some([typed, rest.split_inclusive(|&byte| byte == b'/').next().unwrap_or_default()].concat().into())
    };
    Some(names.iter().filter_map(as_typed).collect())
}

fn target_candidates(typed: &OsStr) -> Vec<CompletionCandidate> {
    let names = targets(typed.as_bytes()).unwrap_or_default();
    names.iter().map(|name| CompletionCandidate::new(OsStr::from_bytes(name))).collect()
}

fn with_completer(command: &str, argument: Arg) -> Arg {
    let with_files = |typed: &OsStr| {
        target_candidates(typed).into_iter().chain(PathCompleter::any().complete(typed)).collect()
    };
    match command {
        _ if !argument.is_positional() => argument,
        "lmake" | "lmake-knit" | "lmake-ninja" => argument.add(ArgValueCompleter::new(target_candidates)),
        "lshow" | "lforget" | "lfreeze" => argument.add(ArgValueCompleter::new(with_files)),
        _ => argument.value_hint(ValueHint::AnyPath),
    }
}

/// The value of the last `-C`, however it is spelled.
fn directory(words: &[BString]) -> Option<&[u8]> {
    words.iter().enumerate().rev().find_map(|(index, word)| match word.as_slice() {
        b"-C" | b"--directory" => words.get(index + 1).map(|value| value.as_slice()),
        _ => word.strip_prefix(b"--directory=").or(word.strip_prefix(b"-C")),
    })
}

/// `part` is for bash, which replaces only that end of the last word, and wants it quoted.
pub fn candidates(commands: Vec<Command>, line: &[u8], part: Option<&[u8]>) -> Vec<BString> {
    let (mut words, quote) = line::words(line);
    // Variables may be set before the command.
    words.drain(..words[..words.len() - 1].iter().take_while(|word| word.contains(&b'=')).count());
    let program = as_path(&words[0]).file_name().unwrap_or_default().to_string_lossy().into_owned();
    let is_meant = |command: &Command| {
        [program.clone(), format!("lmake-{program}")].contains(&command.get_name().into())
    };
    let Some(command) = commands.into_iter().find(is_meant) else { return Vec::new() };
    let name = command.get_name().to_owned();
    let (cursor, current) = (words.len() - 1, &words[words.len() - 1]);
    if let Some(directory) = directory(&words[..cursor])
        .filter(|_| name == "lmake" || name == "lmake-knit" || name == "lmake-ninja")
    {
        // If it is not there, neither are its targets.
        if env::set_current_dir(as_path(directory)).is_err() {
            return Vec::new();
        }
    }
    let mut command = command.mut_args(|argument| with_completer(&name, argument));
    let arguments: Vec<OsString> = words.iter().map(|word| as_path(word).into()).collect();
    let found =
        complete(&mut command, arguments, cursor, env::current_dir().ok().as_deref()).unwrap_or_default();
    let replaced = part.and_then(|part| line::words(&[quote.as_slice(), part].concat()).0.pop());
    let replaced = replaced.filter(|part| current.ends_with(part));
    let kept = replaced.map_or(0, |part| current.len() - part.len());
    let values = found
        .iter()
        .filter(|candidate| !candidate.is_hide_set())
        .map(|candidate| candidate.get_value().as_bytes());
    // Options would crowd out the names, unless one is being typed.
    let wanted = values.filter(|value| {
        value.starts_with(current) && (!current.is_empty() || !value.starts_with(b"-")) && *value != b"."
    });
    let shown =
        |value: &[u8]| if part.is_some() { line::for_bash(&value[kept..], quote) } else { value.into() };
    let mut candidates: Vec<BString> = wanted.map(shown).collect();
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}
