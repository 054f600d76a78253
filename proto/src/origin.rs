//! What an explicit graph was worked out from. While all of it holds, the server builds from the graph that it
//! has, and the front end need not evaluate its file again.

use std::fs;
use std::path::Path;

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::checksum::Checksum;
use crate::stamp::{Kind, Status};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    /// A digest of all else that the graph depends on: the front end, its file, its directory, its arguments.
    pub key: Checksum,
    /// Named from the root, or absolute.
    pub files: Vec<(Name, Finding)>,
    /// The environment variables that were read, each with a digest of its value: values may be secrets.
    pub variables: Vec<(BString, Option<Checksum>)>,
    /// The front end's own. It comes back with each `Reply::Graph`.
    pub summary: BString,
    /// The same, but it comes back only if there are jobs to run.
    pub details: BString,
}

/// What an evaluation learnt of a name. Links are followed. Take it *before* reading the file itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    Content(Checksum),
    Exists(bool),
    Entries(Checksum),
}

impl Finding {
    pub fn content(path: &Path) -> Self {
        Self::Content(match Status::following_links(path) {
            Some(Status { kind: Kind::Regular, .. }) => {
                fs::canonicalize(path).and_then(|real| Checksum::of_file(&real)).unwrap_or(Checksum::UNKNOWN)
            }
            Some(Status { kind: Kind::Directory, .. }) | None => Checksum::ABSENT,
            Some(_) => Checksum::UNKNOWN,
        })
    }

    /// The names in a directory, and which of them are directories.
    pub fn entries(path: &Path) -> Self {
        let describe = |entry: fs::DirEntry| {
            let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
            [entry.file_name().as_encoded_bytes(), if is_directory { b"/" } else { b"" }].concat()
        };
        let Ok(entries) = fs::read_dir(path) else { return Self::Entries(Checksum::ABSENT) };
        let mut names: Vec<_> = entries.flatten().map(describe).collect();
        names.sort_unstable();
        Self::Entries(Checksum::of_bytes(&names.join(&0)))
    }
}
