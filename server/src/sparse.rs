//! The sources that a sparse checkout leaves off the disk.
//!
//! They stay sources, so that rules are chosen as in a whole checkout. Few builds ask about them, so they are kept
//! in `LMAKE/sparse` alone: one name a line, with a directory standing for all that it holds.

use std::collections::BTreeSet;
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::event::Line;
use lmake_proto::removal::OwnPath;
use lmake_proto::{Name, path};
use rustc_hash::FxHashSet;

use crate::sealed::{Durability, replace_file};

const FILE: &str = "sparse";

#[derive(Default)]
pub struct Omitted(BTreeSet<Name>);

impl Omitted {
    /// `skipped` are the files that git does not keep on disk.
    pub fn new(sources: &[Name], skipped: &[Name]) -> Self {
        if skipped.is_empty() {
            return Self::default();
        }
        let skipped: FxHashSet<_> = skipped.iter().collect();
        let (omitted, kept): (Vec<_>, Vec<_>) = sources.iter().partition(|name| skipped.contains(name));
        let kept = kept.into_iter().filter(|name| !name.ends_with(b"/"));
        let in_use: FxHashSet<_> = kept.flat_map(|name| path::ancestors(name)).collect();
        let tops = omitted
            .into_iter()
            .filter_map(|name| path::ancestors(name).take_while(|it| !in_use.contains(it)).last());
        Self(tops.map(Name::from).collect())
    }

    pub fn load() -> Self {
        let text = fs::read(OwnPath::admin(FILE)).unwrap_or_default();
        Self(text.lines().map(Name::from).collect())
    }

    pub fn save(&self) -> io::Result<()> {
        if self.0.is_empty() {
            let _ = OwnPath::admin(FILE).remove();
            return Ok(());
        }
        let lines: Vec<_> = self.0.iter().flat_map(|name| [name.as_slice(), b"\n"]).collect();
        replace_file(&OwnPath::admin(FILE), &lines.concat(), Durability::Cache)
    }

    /// For a source, or a directory of sources.
    pub fn contains(&self, name: &[u8]) -> bool {
        !self.0.is_empty()
            && !path::is_absolute(name)
            && path::ancestors(name).any(|it| self.0.contains(it.as_bstr()))
    }

    pub fn entries_of(&self, directory: &[u8]) -> impl Iterator<Item = &Name> {
        self.0.iter().filter(move |name| path::parent(name) == directory)
    }
}

/// The way to get an omitted source.
pub fn hint(name: &[u8]) -> Line {
    let wanted = if path::parent(name).is_empty() { name } else { path::parent(name) };
    Line::new("consider : git sparse-checkout add ").argument(wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn directory_stands_for_its_sources_only_if_all_are_omitted() {
        let sources = ["a/b/x", "a/b/y", "a/kept", "a/z", "far/deep/x"].map(Name::from);
        let omitted = Omitted::new(&sources, &["a/b/x", "a/b/y", "a/z", "far/deep/x"].map(Name::from));
        assert_eq!(Vec::from_iter(&omitted.0), ["a/b", "a/z", "far"]);
        assert!(omitted.contains(b"far/deep/x") && !omitted.contains(b"a/kept"));
    }
}
