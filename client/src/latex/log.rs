//! What TeX's logs say of a run: why it failed, or that it wants another.

use bstr::BString;

use crate::flow::Turn;

/// For a program that has just failed in `directory`: a few last lines for the user, which name the file, the
/// line and the error. Empty if it left no log that tells.
pub fn explain_failure(_turn: &Turn, _directory: &[u8]) -> Vec<BString> {
    todo!()
}

/// Whether the logs that the turn leaves ask for one more run, which would give another result.
pub fn asks_for_rerun(_turn: &Turn) -> bool {
    todo!()
}
