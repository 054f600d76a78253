//! The empty directories in a tree of star targets. They are no targets, but a job that packs or copies the
//! tree sees them. An entry names them among its dependencies, after a NUL and a letter.

use std::collections::BTreeSet;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::{Name, path};

use super::Entry;
use super::surroundings::{EMPTY_FOLDER, condition};
use crate::files::entries;
use crate::rules::targets::{JobTargets, is_remade};

/// The directories at the bottom of a tree. `None` if it holds a file.
fn leaves(directory: Name) -> Option<Vec<Name>> {
    let mut found = Vec::new();
    for (name, kind) in entries(&directory) {
        kind.filter(|&(_, is_directory)| is_directory)?;
        found.append(&mut leaves(path::join(&directory, &name))?);
    }
    Some(if found.is_empty() { vec![directory] } else { found })
}

/// Adds those in `tops` and beside the entry's files. Whoever restores them picks the job's own.
pub fn add_empty_folders(entry: &mut Entry, tops: &[Name]) {
    let above = entry.files.iter().flat_map(|file| path::ancestors(&file.name).skip(1));
    let folders: BTreeSet<&[u8]> = above.chain(tops.iter().map(|top| top.as_slice())).collect();
    for folder in &folders {
        let inner = entries(folder).filter(|(_, kind)| kind.is_some_and(|(_, is_directory)| is_directory));
        let inner = inner.map(|(name, _)| path::join(folder, &name));
        let empty = inner.filter(|name| !folders.contains(name.as_slice())).filter_map(leaves).flatten();
        entry.hidden_deps.extend(empty.map(|name| condition(EMPTY_FOLDER, &name, Checksum::ABSENT)));
    }
}

/// Those of the entry that the job's targets match.
pub fn empty_folders<'a>(entry: &'a Entry, targets: &JobTargets) -> impl Iterator<Item = &'a [u8]> {
    let names = entry.hidden_deps.iter().filter_map(|dep| dep.name.strip_prefix(&[0, EMPTY_FOLDER]));
    let is_own = |flags: TargetFlags| flags.contains(TargetFlags::STAR) && is_remade(flags);
    names.filter(move |name| path::is_canonical(name) && targets.flags(name).is_some_and(is_own))
}
