//! The commands that users type, and the console.
//!
//! A module imports only those before it: `text`, `json`, `error`, `escape`, `project`, `location`, `inputs`,
//! `console`, `interrupt`, `launch`, `connection`, `session`, `watch`, `flow`, `knit`, `latex`, `ninja`, `commands`.

#![cfg_attr(test, allow(clippy::disallowed_methods))]

mod commands;
mod connection;
mod console;
mod error;
mod escape;
mod flow;
mod inputs;
mod interrupt;
mod json;
mod knit;
mod latex;
mod launch;
mod location;
mod ninja;
mod project;
mod session;
mod text;
mod watch;

use std::process::ExitCode;

use clap::Parser;
use lmake_proto::request::Exit;

use crate::error::Result;

/// `of_jobs` defines the commands that jobs call, for their completions and manual pages.
pub fn lmake(of_jobs: fn() -> Vec<clap::Command>) -> ExitCode {
    let run = |arguments: commands::build::Arguments| {
        arguments.setup.run(of_jobs).unwrap_or_else(|| commands::build::run(arguments))
    };
    let exit =
        commands::build::parse().and_then(run).unwrap_or_else(|error| console::report("lmake", &error));
    console::finish();
    ExitCode::from(exit.code())
}

pub fn lshow() -> ExitCode {
    commands::show::document_bad_usage();
    main("lshow", commands::show::run)
}

pub fn lforget() -> ExitCode {
    main("lforget", commands::forget::run)
}

pub fn lfreeze() -> ExitCode {
    main("lfreeze", commands::freeze::run)
}

pub fn knit() -> ExitCode {
    knit::main()
}

pub fn llmk() -> ExitCode {
    latex::llmk::main()
}

pub fn arara() -> ExitCode {
    latex::arara::main()
}

pub fn ninja() -> ExitCode {
    ninja::main()
}

pub fn xxhsum() -> ExitCode {
    main("xxhsum", commands::checksum::run)
}

fn main<Arguments: Parser>(program: &str, run: impl FnOnce(Arguments) -> Result<Exit>) -> ExitCode {
    let exit = run(Arguments::parse()).unwrap_or_else(|error| console::report(program, &error));
    ExitCode::from(exit.code())
}
