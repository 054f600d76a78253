//! The programs that this crate provides.

pub mod autodep;
pub mod job;
mod remote;
pub mod runner;
