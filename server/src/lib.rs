//! The daemon of one repository. Its current directory is the root, so names from the root are paths.
//!
//! A module imports only those that come before it here.

#![cfg_attr(test, allow(clippy::disallowed_methods))]

mod channel;
mod events;
mod hints;
mod process;
mod sealed;
mod socket;
mod stack;
mod text;
mod workers;

mod files;
mod sparse;

mod client;
mod graph;

mod store;

mod plan;

mod disk;

mod rules;

mod makefile;

mod planner;

mod backend;
mod cache;

mod record;

mod exec;

mod build;

mod query;

mod engine;

mod doctor;

mod daemon;

pub use daemon::serve;
