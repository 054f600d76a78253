//! The commands that users type, and the console.

mod commands;
mod connection;
mod console;
mod error;
mod flow;
mod front_end;
mod interrupt;
mod json;
mod knit;
mod latex;
mod launch;
mod location;
mod session;

use std::process::ExitCode;

use clap::Parser;
use lmake_proto::request::Exit;

use crate::error::Result;

pub fn lmake() -> ExitCode {
    main("lmake", commands::build::run)
}

pub fn lshow() -> ExitCode {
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

pub fn xxhsum() -> ExitCode {
    main("xxhsum", commands::checksum::run)
}

fn main<Arguments: Parser>(program: &str, run: fn(Arguments) -> Result<Exit>) -> ExitCode {
    let exit = run(Arguments::parse()).unwrap_or_else(|error| error.report(program));
    ExitCode::from(exit.code())
}
