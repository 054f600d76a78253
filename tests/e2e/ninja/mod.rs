//! `lmake-ninja`.

mod cache;
mod checks;
mod folder;
mod generators;
mod options;
mod order;
mod running;
mod staleness;
mod untidy;
