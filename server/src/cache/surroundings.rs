//! What a result owes to the place of its checkout and to its host, beyond its dependencies.
//!
//! These *conditions* stand among an entry's dependencies, after a NUL and a letter. They are checked by the
//! thread that lists the entries, and never join the graph.

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::neighbourhood::{Neighbourhood, Surroundings, content, counterpart, holds};
use lmake_proto::path::{self, below};

use super::{Entry, EntryDep};
use crate::graph::DepMarks;

/// An absolute name, which stands for its counterpart.
const NEIGHBOUR: u8 = b'n';
/// An absolute name, as it is.
const FIXED: u8 = b'f';
/// A name in the folder of lmake's programs, which heads `PATH` and is another one for each user.
const BESIDE_LMAKE: u8 = b'l';
/// The bits of a umask that kept others from reading the result. It serves those who want the same.
const UMASK: u8 = b'u';
/// The path of a source directory, which the result holds. The content is the number of that directory.
pub const SOURCE_DIRECTORY: u8 = b'o';
/// It always holds: see `folders`.
pub const EMPTY_FOLDER: u8 = b'd';

pub fn is_condition(name: &[u8]) -> bool {
    matches!(name, [0, NEIGHBOUR | FIXED | BESIDE_LMAKE | UMASK | SOURCE_DIRECTORY | EMPTY_FOLDER, ..])
}

pub fn condition(letter: u8, name: &[u8], content: Checksum) -> EntryDep {
    let name = [&[0, letter], name].concat().into();
    EntryDep { name, content, flags: DepFlags::empty(), marks: DepMarks::empty() }
}

/// Where one job stands.
pub struct Place {
    pub around: Neighbourhood,
    pub programs: BString,
    /// The absolute directories of its `PATH`.
    pub search_path: Vec<BString>,
    pub umask: u32,
    /// See `Planner::own_paths`.
    pub own_paths: Vec<BString>,
    /// Those of a script. Unlike an own path, one of them may be shared by several roots.
    pub source_directories: Vec<BString>,
}

impl Place {
    /// That a search in `PATH` would find this program again, even if the trace lacks its misses.
    fn search_conditions(&self, program: &[u8]) -> Vec<EntryDep> {
        let folder = path::parent(program);
        let word = &program[folder.len() + 1..];
        let Some(place) = self.search_path.iter().position(|known| known == folder) else {
            return Vec::new();
        };
        let mut conditions = Vec::new();
        if folder == self.programs {
            conditions.push(condition(BESIDE_LMAKE, word, content(program, true)));
        }
        for earlier in &self.search_path[..place] {
            let name = path::join(earlier, word);
            if below(&self.around.root, &name).is_some() || self.around.branch(&name).is_some() {
                continue;
            }
            // So it was not found by a search.
            if !holds(&name, Checksum::ABSENT) {
                break;
            }
            conditions.push(match *earlier == self.programs {
                true => condition(BESIDE_LMAKE, word, Checksum::ABSENT),
                false => condition(FIXED, &name, Checksum::ABSENT),
            });
        }
        conditions
    }

    /// Adds its conditions to `entry`. Returns the paths that tie a result to this checkout if it holds one.
    pub fn complete(&self, entry: &mut Entry, surroundings: &Surroundings) -> Vec<BString> {
        let tracked = entry.hidden_deps.iter().map(|dep| (&dep.name, dep.content));
        let tracked =
            tracked.filter(|&(name, content)| path::is_absolute(name) && content != Checksum::ABSENT);
        let untracked = surroundings.neighbours.iter().map(|(name, content)| (name, *content));

        let found =
            tracked.clone().chain(untracked.clone().filter(|&(_, content)| content != Checksum::ABSENT));
        let branches = found.filter_map(|(name, _)| self.around.branch(name));
        let mut paths: Vec<_> =
            branches.filter(|branch| below(branch, &entry.root).is_none()).map(BString::from).collect();
        paths.extend_from_slice(&self.own_paths);
        paths.sort_unstable();
        paths.dedup();

        let mut conditions: Vec<_> = tracked.flat_map(|(name, _)| self.search_conditions(name)).collect();
        conditions.extend(untracked.map(|(name, content)| condition(NEIGHBOUR, name, content)));
        let hidden_bits = u64::from(self.umask & 0o044);
        conditions.extend((hidden_bits != 0).then(|| condition(UMASK, b"", Checksum(hidden_bits))));
        entry.hidden_deps.append(&mut conditions);
        entry.holds_root = surroundings.went_far;
        paths
    }

    pub fn meets_conditions(&self, entry: &Entry) -> bool {
        entry.hidden_deps.iter().all(|dep| match dep.name.as_slice() {
            [0, NEIGHBOUR, name @ ..] => {
                holds(&counterpart(name, &entry.root, &self.around.root), dep.content)
            }
            [0, UMASK] => dep.content.0 & !u64::from(self.umask) == 0,
            [0, SOURCE_DIRECTORY, name @ ..] => {
                self.source_directories.get(dep.content.0 as usize).is_some_and(|it| it == name)
            }
            [0, FIXED, name @ ..] => holds(name, dep.content),
            [0, BESIDE_LMAKE, name @ ..] => holds(&path::join(&self.programs, name), dep.content),
            _ => true,
        })
    }
}
