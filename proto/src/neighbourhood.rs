//! The files around a checkout, which may be other files for another checkout.
//!
//! A trace cannot tell `/a/tool` from `../tool`: shells and libraries work out `..` themselves. So a file
//! that shares a directory with the checkout is taken to be reached from it, unless the rule names its
//! place.

use std::fs;

use bstr::BString;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Name;
use crate::checksum::Checksum;
use crate::path::{self, as_bytes, as_path, below};
use crate::stamp::{Kind, Status};

/// A larger neighbour is known by its stamp, and so matches no copy of itself.
const MAX_HASHED_SIZE: u64 = 64 << 20;
/// A directory whose path has only these words is the system's.
const SYSTEM_WORDS: &str = "bin cache etc include lib lib32 lib64 libexec local nix run sbin share usr var";
const DIRECTORY: Checksum = Checksum(1);
/// For a file whose content was not read.
const ANY_FILE: Checksum = Checksum(2);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbourhood {
    pub root: BString,
    /// The absolute paths in the job's command and environment.
    pub named: Vec<BString>,
}

/// What a job met outside its checkout, beyond what its dependencies say.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Surroundings {
    /// The untracked neighbours, each with its `content`. The name of a listing ends with a slash.
    pub neighbours: Vec<(Name, Checksum)>,
    /// It went through `..` to a file that is no neighbour.
    pub went_far: bool,
    /// From another host: what the tracked files outside the checkout hold there.
    pub remote_files: Vec<(Name, Checksum)>,
}

impl Neighbourhood {
    /// The highest directory that holds the neighbour `name` and not the checkout, or else `name` itself.
    /// `None` if it is no neighbour. The directories above the checkout are their own branch.
    pub fn branch<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        let name = name.strip_suffix(b"/").unwrap_or(name);
        let is_above = |directory: &[u8]| below(directory, &self.root).is_some();
        let Some(branch) = path::ancestors(name).take_while(|step| !is_above(step)).last() else {
            return (!name.is_empty()).then_some(name);
        };
        let shares_nothing = path::parent(branch).is_empty() && !path::parent(&self.root).is_empty();
        let is_system_word = |word: &[u8]| SYSTEM_WORDS.split(' ').any(|known| known.as_bytes() == word);
        let is_fixed = shares_nothing
            || branch.split(|&byte| byte == b'/').skip(1).all(is_system_word)
            || self.named.iter().any(|named| below(branch, named).is_some());
        (!is_fixed).then_some(branch)
    }
}

/// What the way from the checkout at `there` to `name` leads to, from the checkout at `here`.
pub fn counterpart(name: &[u8], there: &[u8], here: &[u8]) -> Name {
    let [relative, there] = [name, there].map(|path| path.strip_prefix(b"/").unwrap_or(path));
    let mut other = path::normalize(&path::join(here, &path::localize(relative, there)));
    if name.ends_with(b"/") && other != "/" {
        other.push(b'/');
    }
    other
}

/// What stands at an absolute name, through any link.
pub fn content(name: &[u8], is_read: bool) -> Checksum {
    let path = as_path(name);
    match Status::following_links(path) {
        Some(_) if name.ends_with(b"/") => {
            let entries = fs::read_dir(path).into_iter().flatten().flatten();
            let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_encoded_bytes()).collect();
            names.sort_unstable();
            Checksum(xxh3_64(&names.join(&0)))
        }
        // What a job reads once it has entered a link bears the names of where that leads.
        Some(Status { kind: Kind::Directory, .. }) => match path.canonicalize() {
            Ok(real) if real != path => Checksum::of_link(as_bytes(&real)),
            _ => DIRECTORY,
        },
        Some(Status { kind: Kind::Regular, .. }) if !is_read => ANY_FILE,
        Some(Status { kind: Kind::Regular, size, stamp, .. }) => {
            let hashed = (size <= MAX_HASHED_SIZE).then(|| Checksum::of_kind(path, Kind::Regular).ok());
            hashed.flatten().unwrap_or(Checksum(stamp.0))
        }
        _ => Checksum::ABSENT,
    }
}

/// Whether `name` is as a file was for which `content` gave `expected`.
pub fn holds(name: &[u8], expected: Checksum) -> bool {
    content(name, !matches!(expected, ANY_FILE | DIRECTORY | Checksum::ABSENT)) == expected
}

#[cfg(test)]
mod tests {
    use super::*;

    fn branch<'a>(root: &str, name: &'a str) -> Option<&'a str> {
        let around = Neighbourhood { root: root.into(), named: vec!["/a/cc/bin".into()] };
        around.branch(name.as_bytes()).map(|branch| &name[..branch.len()])
    }

    #[test]
    fn neighbour_shares_a_directory_with_the_checkout_and_has_no_fixed_place() {
        assert_eq!(branch("/a/b/repo", "/a/bin/tool"), Some("/a/bin"));
        assert_eq!(branch("/a/b/repo", "/a/b/"), Some("/a/b"));
        assert_eq!(branch("/repo", "/tool"), Some("/tool"));
        assert_eq!(branch("/usr/src/repo", "/usr/src/tool"), Some("/usr/src/tool"));
        assert_eq!(branch("/a/b/repo", "/a/cc/lib/cc1"), None);
        assert_eq!(branch("/a/b/repo", "/opt/tool"), None);
        assert_eq!(branch("/repo", "/usr/bin/cc"), None);
        assert_eq!(branch("/usr/src/repo", "/usr/lib/cc1"), None);
    }

    #[test]
    fn counterpart_is_at_the_end_of_the_same_way() {
        assert_eq!(counterpart(b"/a/bin/tool", b"/a/repo", b"/b/c/repo"), "/b/c/bin/tool");
        assert_eq!(counterpart(b"/a/bin/", b"/a/repo", b"/a/second"), "/a/bin/");
        assert_eq!(counterpart(b"/a/", b"/a/repo", b"/repo"), "/");
    }
}
