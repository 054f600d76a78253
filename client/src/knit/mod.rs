//! `lmake-knit`: builds a Knitfile on lmake's engine.

mod graph;
mod language;
mod rule;
mod settings;
mod tools;

use std::process::ExitCode;

/// The text of a message, without the `Knitfile: ` that goes before it.
pub type Fault = String;

pub fn main() -> ExitCode {
    todo!()
}
