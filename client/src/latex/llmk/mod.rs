//! `lmake-llmk`: builds llmk's workflows on lmake's engine.

use std::process::ExitCode;

pub fn main() -> ExitCode {
    todo!()
}
