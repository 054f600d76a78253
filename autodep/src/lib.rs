//! Runs jobs and traces their file accesses.
//!
//! `run` starts a job and sees it to its end. `trace` hears of the paths that its processes name, and `record`
//! turns those into accesses. The shim, which is built from `shim/` and embedded, shares the `shared` module.

mod commands;
mod record;
mod run;
mod shared;
mod trace;

pub use commands::autodep::autodep;
pub use commands::job::{definitions, lcheck_deps, lcritical_barrier, ldepend, ltarget};
pub use commands::runner::runner;
pub use run::prepare::{clear, make_directory};
