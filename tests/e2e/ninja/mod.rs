//! `lmake-ninja`.

mod cache;
mod folder;
mod generators;
mod order;
mod running;
mod staleness;
mod untidy;
