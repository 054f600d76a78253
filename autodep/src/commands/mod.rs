//! The programs that this crate provides.

pub mod autodep;
pub mod job;
pub mod runner;
