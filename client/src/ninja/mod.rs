//! `lmake-ninja`: builds a build.ninja on lmake's engine.

use std::process::ExitCode;

pub fn main() -> ExitCode {
    ExitCode::FAILURE
}
