//! `lmake-ninja`: builds a build.ninja on lmake's engine.

mod fault;
mod manifest;

use std::process::ExitCode;

pub fn main() -> ExitCode {
    ExitCode::FAILURE
}
