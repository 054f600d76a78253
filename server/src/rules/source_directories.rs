//! The directories outside the root whose files are all sources.

use lmake_proto::Name;
use lmake_proto::path::{as_bytes, as_path, normalize};
use serde::Serialize;

#[derive(PartialEq, Serialize)]
pub struct SourceDirectory {
    /// As the list of sources spells it: from the root, it is another directory for each checkout.
    pub spelling: Name,
    /// With no link in it.
    pub absolute: Name,
}

/// Where the names lead now: a link on the way may be changed between two builds.
pub fn locate(root: &[u8], spellings: &[Name]) -> Vec<SourceDirectory> {
    let locate_one = |spelling: &Name| {
        let path = as_path(root).join(as_path(spelling));
        let absolute = normalize(as_bytes(&path.canonicalize().unwrap_or(path)));
        SourceDirectory { spelling: spelling.clone(), absolute }
    };
    spellings.iter().map(locate_one).collect()
}
