//! Turns the paths that a job's processes name into one `Access` for each file, whatever the method.

mod compiler;
mod ledger;
mod prefixes;
mod program;
mod recorder;
mod resolve;
mod tree;

pub use compiler::may_compile;
pub use program::{LIBRARY_CACHE, PRELOAD_LIST, is_loader};
pub use recorder::{Recorder, StartUp};
pub use resolve::{Location, Origin};
pub use tree::{SCRIPT_SUFFIX, Tree};
