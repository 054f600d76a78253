//! Finds and removes what jobs have made at a target, which may be a directory that also holds the user's files.

use std::path::{Path, PathBuf};
use std::{fs, io};

use lmake_proto::removal::{Made, remove_empty_directory};
use lmake_proto::stamp::{Kind, Stamp, Status};
use rustc_hash::FxHashMap;

/// The files that are known to be all of jobs' making. They go by their stamp, as links give them many names.
#[derive(Default)]
pub struct Proofs(FxHashMap<u32, Made>);

impl Proofs {
    pub fn iter(&self) -> impl Iterator<Item = Made> {
        self.0.values().copied()
    }

    pub fn find(&self, stamp: Stamp) -> Option<Made> {
        self.0.get(&stamp.apart_from_ctime()).copied()
    }
}

impl FromIterator<Made> for Proofs {
    fn from_iter<Files: IntoIterator<Item = Made>>(files: Files) -> Self {
        Self(files.into_iter().map(|made| (made.stamp.apart_from_ctime(), made)).collect())
    }
}

/// `top` and all below it, each directory after what it holds. Links are not followed.
pub fn tree(top: &Path) -> Vec<(PathBuf, Status)> {
    let (mut found, mut waiting) = (Vec::new(), vec![top.to_owned()]);
    while let Some(path) = waiting.pop() {
        let Some(status) = Status::of(&path) else { continue };
        if status.kind == Kind::Directory {
            waiting.extend(fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
        }
        found.push((path, status));
    }
    found.reverse();
    found
}

/// What stands at one target.
pub struct Output {
    pub made: Vec<(PathBuf, Made)>,
    /// Files that may be the user's.
    pub others: Vec<PathBuf>,
    directories: Vec<PathBuf>,
}

impl Output {
    pub fn at(target: &Path, proofs: &Proofs) -> Self {
        let mut output = Self { made: Vec::new(), others: Vec::new(), directories: Vec::new() };
        for (path, status) in tree(target) {
            match proofs.find(status.stamp).filter(|made| made.is_at(&path)) {
                Some(made) => output.made.push((path, made)),
                None if status.kind == Kind::Directory => output.directories.push(path),
                None => output.others.push(path),
            }
        }
        output.others.sort_unstable();
        output
    }

    /// Removes the files that jobs made, and the directories that this empties.
    pub fn remove(&self) -> io::Result<()> {
        self.made.iter().try_for_each(|(path, made)| made.remove(path).map(drop))?;
        for directory in &self.directories {
            if self.others.is_empty() {
                remove_empty_directory(directory)?;
            } else if self.made.iter().any(|(path, _)| path.starts_with(directory)) {
                let _ = remove_empty_directory(directory);
            }
        }
        Ok(())
    }
}
