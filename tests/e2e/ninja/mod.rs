//! `lmake-ninja`.

mod cache;
mod checks;
pub mod folder;
mod generators;
mod language;
mod options;
mod order;
mod running;
mod staleness;
mod tools;
mod untidy;
