//! File names as bytes: where a repository starts, and names from its root or from a directory in it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};

use crate::Name;

pub const MAKEFILE: &str = "Lmakefile.py";
pub const ADMIN_DIRECTORY: &str = "LMAKE";

pub fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

pub fn as_bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub fn is_absolute(name: &[u8]) -> bool {
    name.first() == Some(&b'/')
}

/// The directory that holds `name`; the root is the empty name.
pub fn parent(name: &[u8]) -> &[u8] {
    &name[..name.rfind_byte(b'/').unwrap_or(0)]
}

/// `name` itself, then each directory above it, short of the root.
pub fn ancestors(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| Some(parent(name))).take_while(|name| !name.is_empty())
}

pub fn base_name(name: &[u8]) -> &[u8] {
    name.rsplit(|&byte| byte == b'/').next().unwrap_or(name)
}

pub fn join(directory: &[u8], name: &[u8]) -> Name {
    if directory.is_empty() { name.into() } else { [directory, b"/", name].concat().into() }
}

/// What is left of `name` below `directory`; empty if they are the same.
pub fn below<'a>(directory: &[u8], name: &'a [u8]) -> Option<&'a [u8]> {
    match name.strip_prefix(directory)? {
        rest if rest.is_empty() || directory.is_empty() || directory == b"/" => Some(rest),
        rest => rest.strip_prefix(b"/"),
    }
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|&part| !part.is_empty() && part != b".")
}

/// Whether `name` is a file's one true name inside a repository.
pub fn is_canonical(name: &[u8]) -> bool {
    !name.contains(&0) && name.split(|&byte| byte == b'/').all(|part| !matches!(part, b"" | b"." | b".."))
}

/// Removes `.`, `..` and doubled slashes, without looking at the disk. Leading `..` stay.
pub fn normalize(path: &[u8]) -> BString {
    let mut kept: Vec<&[u8]> = Vec::new();
    for part in components(path) {
        match (part, kept.last()) {
            (b"..", Some(&last)) if last != b".." => drop(kept.pop()),
            (b"..", None) if is_absolute(path) => {}
            _ => kept.push(part),
        }
    }
    let start: &[u8] = if is_absolute(path) { b"/" } else { b"" };
    [start, &kept.join(&b'/')].concat().into()
}

/// How someone in `directory` would write `name`. Both are given from the root.
pub fn localize(name: &[u8], directory: &[u8]) -> BString {
    if is_absolute(name) {
        return name.into();
    }
    let shared =
        components(name).zip(components(directory)).take_while(|(left, right)| left == right).count();
    let up = components(directory).skip(shared).map(|_| &b".."[..]);
    let parts: Vec<&[u8]> = up.chain(components(name).skip(shared)).collect();
    if parts.is_empty() { ".".into() } else { parts.join(&b'/').into() }
}

/// An absolute path with no link among its directories, as far as they exist. The file itself may be one.
pub fn physical(path: &Path) -> PathBuf {
    let Some((directory, name)) = path.parent().zip(path.file_name()) else { return path.into() };
    directory.canonicalize().unwrap_or_else(|_| physical(directory)).join(name)
}

/// `word` as one word of a POSIX shell.
pub fn shell_quote(word: &[u8]) -> BString {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+./:,@%".contains(byte);
    if !word.is_empty() && word.iter().all(is_plain) {
        return word.into();
    }
    [b"'", word.replace("'", r"'\''").as_slice(), b"'"].concat().into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn normalizing_keeps_only_what_leads_somewhere() {
        assert_eq!(normalize(b"./a//b/../c/"), "a/c");
        assert_eq!(normalize(b"a/../../b"), "../b");
        assert_eq!(normalize(b"/../a"), "/a");
    }

    #[test]
    fn below_stops_at_whole_components() {
        assert_eq!(below(b"/a/b", b"/a/b/c"), Some(&b"c"[..]));
        assert_eq!(below(b"/a/b", b"/a/bc"), None);
        assert_eq!(below(b"/", b"/a"), Some(&b"a"[..]));
    }

    proptest! {
        #[test]
        fn local_name_leads_back_to_the_file(name in "[ab]{1,2}(/[ab]{1,2}){0,3}", directory in "([ab]{1,2}(/[ab]{1,2}){0,3})?") {
            let local = localize(name.as_bytes(), directory.as_bytes());
            prop_assert_eq!(normalize(&join(directory.as_bytes(), &local)), name);
        }

        #[test]
        fn normalizing_twice_changes_nothing(path in "[a./]{0,12}") {
            let once = normalize(path.as_bytes());
            prop_assert_eq!(normalize(&once), once);
        }
    }
}
