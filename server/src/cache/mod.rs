//! A directory of jobs' results, that many checkouts share. All of it blocks, and none of it knows the graph.

mod directory;
mod entry;
pub mod folders;
mod pack;
pub mod surroundings;
mod unpack;

use std::io;

pub use directory::{Directory, Found};
pub use entry::{Body, Entry, EntryDep, EntryFile};
use lmake_proto::cancel;
pub use pack::{Origin, pack};
pub use unpack::{Restored, unpack};

/// Why an entry was not stored, or not restored.
#[derive(Debug)]
pub enum Miss {
    /// Files came, went or changed meanwhile, or the work was cancelled, which is nobody's fault.
    Quiet,
    /// The user should hear of it.
    Fault(io::Error),
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        if cancel::is_requested() { Self::Quiet } else { Self::Fault(error) }
    }
}
