//! Running a job: what comes before it, its processes, and what it prints.

mod cancellation;
pub mod engine;
mod family;
mod jobserver;
pub mod launch;
mod output;
mod plan;
pub mod prepare;
mod questions;
pub mod server;
mod supervise;
mod warm;
