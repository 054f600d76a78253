//! `lmake-arara`: runs arara's directives and projects on lmake's engine.

mod condition;
mod cursor;
mod directive;
mod pattern;
mod project;

use std::process::ExitCode;

/// A message that names the cause and the way out.
pub type Fault = String;

pub fn main() -> ExitCode {
    todo!()
}
