//! `lmake-ninja`: builds a build.ninja on lmake's engine.

mod arguments;
mod deps_log;
mod fault;
mod jobserver;
mod log;
mod log_file;
mod manifest;
mod message;
mod options;
mod report;
mod status;
mod tools;

use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use lmake_proto::path::as_path;

use self::arguments::{Arguments, Verbosity};

pub fn main() -> ExitCode {
    let words = std::env::args_os().skip(1).map(|word| word.into_vec().into());
    ExitCode::from(Arguments::parse(words).map_or_else(|code| code, |arguments| run(&arguments)))
}

fn run(arguments: &Arguments) -> u8 {
    if let Some(directory) = &arguments.directory {
        // Editors read this line to find the files that errors name. A tool's output is often piped.
        if arguments.tool.is_none() && arguments.verbosity != Verbosity::Quiet {
            message::info([b"Entering directory `", &directory[..], b"'"].concat());
        }
        if let Err(error) = std::env::set_current_dir(as_path(directory)) {
            let cause = fault::reason(&error);
            message::fatal([b"chdir to '", &directory[..], b"' - ", cause.as_bytes()].concat());
            return 1;
        }
    }
    match &arguments.tool {
        Some(tool) => tools::run(arguments, tool, &arguments.words, &|_| Ok(Vec::new())),
        None => Err(fault::Fault::error("building is not implemented")),
    }
    .unwrap_or_else(|fault| {
        fault.print();
        1
    })
}
