//! The daemon of one repository. Its current directory is the root, so names from the root are paths.

#![cfg_attr(test, allow(clippy::disallowed_methods))]

mod admin;
mod backend;
mod cache;
mod channel;
mod compilations;
mod daemon;
mod engine;
mod frozen;
mod graph;
mod hasher;
mod look;
mod makefile;
mod rules;
mod runners;
mod scheduler;
mod sealed;
mod store;
mod text;
mod watcher;
mod workers;

pub use daemon::serve;
