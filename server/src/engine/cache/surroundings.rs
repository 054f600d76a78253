//! What a result owes to the place of its checkout and to its host, beyond its dependencies.
//!
//! These *conditions* stand among an entry's dependencies, after a NUL and a letter. They are checked by the
//! thread that lists the entries, and never join the graph.

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::neighbourhood::{Neighbourhood, Surroundings, content, counterpart, holds};
use lmake_proto::path::{self, as_bytes, below};

use crate::cache::{Entry, EntryDep};
use crate::engine::Engine;
use crate::graph::{DepMarks, JobId};
use crate::text::to_bytes;

/// An absolute name, which stands for its counterpart.
const NEIGHBOUR: u8 = b'n';
/// An absolute name, as it is.
const FIXED: u8 = b'f';
/// A name in the folder of lmake's programs, which heads `PATH` and is another one for each user.
const BESIDE_LMAKE: u8 = b'l';
/// The bits of a umask that kept others from reading the result. It serves those who want the same.
const UMASK: u8 = b'u';
/// It always holds: see `folders`.
pub(super) const EMPTY_FOLDER: u8 = b'd';

pub(super) fn is_condition(name: &[u8]) -> bool {
    matches!(name, [0, NEIGHBOUR | FIXED | BESIDE_LMAKE | UMASK | EMPTY_FOLDER, ..])
}

pub(super) fn condition(letter: u8, name: &[u8], content: Checksum) -> EntryDep {
    let name = [&[0, letter], name].concat().into();
    EntryDep { name, content, flags: DepFlags::empty(), marks: DepMarks::empty() }
}

/// Those in a command or in the value of a variable, even after an option such as `-I`.
fn absolute_paths(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = text.split(|byte| b" \t\n'\"`:;,=(<>|&".contains(byte));
    let paths = words.map(|word| match word {
        [b'-', ..] => &word[word.find_byte(b'/').unwrap_or(0)..],
        _ => word,
    });
    paths.filter(|word| path::is_absolute(word)).map(|word| word.trim_end_with(|last| last == ')'))
}

/// Where one job stands.
pub(super) struct Place {
    pub around: Neighbourhood,
    programs: BString,
    /// The absolute directories of its `PATH`.
    search_path: Vec<BString>,
    umask: u32,
}

impl Engine {
    pub(in crate::engine) fn neighbourhood(&self, job: JobId) -> Neighbourhood {
        let (recipe, installation) = (&self.rule(job).recipe, &self.installation);
        let values = recipe.environment.iter().map(|variable| &variable.value);
        let texts = recipe.interpreter.iter().chain(&recipe.chroot).chain([&recipe.script]).chain(values);
        let own = [&installation.programs, &installation.python_path];
        let mut named = own.map(|folder| BString::from(as_bytes(folder))).to_vec();
        named.push(self.remote.0.as_bytes().into());
        for text in texts.map(|text| to_bytes(text)) {
            let outside = absolute_paths(&text).filter(|path| below(&installation.root, path).is_none());
            named.extend(outside.map(path::normalize));
        }
        Neighbourhood { root: installation.root.clone(), named }
    }

    pub(super) fn place(&self, job: JobId, umask: u32) -> Place {
        let variable = self.rule(job).recipe.environment.iter().find(|variable| variable.name == "PATH");
        let value = variable.map(|variable| to_bytes(&variable.value)).unwrap_or_default();
        let folders = value.split_str(":").filter(|folder| path::is_absolute(folder));
        Place {
            around: self.neighbourhood(job),
            umask,
            programs: as_bytes(&self.installation.programs).into(),
            search_path: folders.map(path::normalize).collect(),
        }
    }

    /// Whether the server's view of the job's dependencies is that of the host which ran it.
    pub(super) fn has_same_files(&self, surroundings: &Surroundings) -> bool {
        let files = &self.graph.files;
        surroundings
            .remote_files
            .iter()
            .all(|(name, content)| files.find(name).is_none_or(|file| files[file].record.content == *content))
    }
}

impl Place {
    /// That a search in `PATH` would find this program again, even if the trace lacks its misses.
    fn search_conditions(&self, program: &[u8]) -> Vec<EntryDep> {
        let folder = path::parent(program);
        let word = &program[folder.len() + 1..];
        let Some(rank) = self.search_path.iter().position(|known| known == folder) else { return Vec::new() };
        let mut conditions = Vec::new();
        if folder == self.programs {
            conditions.push(condition(BESIDE_LMAKE, word, content(program, true)));
        }
        for earlier in &self.search_path[..rank] {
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
    pub(super) fn complete(&self, entry: &mut Entry, surroundings: &Surroundings) -> Vec<BString> {
        let tracked = entry.hidden_deps.iter().map(|dep| (&dep.name, dep.content));
        let tracked =
            tracked.filter(|&(name, content)| path::is_absolute(name) && content != Checksum::ABSENT);
        let untracked = surroundings.neighbours.iter().map(|(name, content)| (name, *content));

        let found =
            tracked.clone().chain(untracked.clone().filter(|&(_, content)| content != Checksum::ABSENT));
        let branches = found.filter_map(|(name, _)| self.around.branch(name));
        let mut paths: Vec<_> =
            branches.filter(|branch| below(branch, &entry.root).is_none()).map(BString::from).collect();
        paths.push(entry.root.clone());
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

    pub(super) fn meets_conditions(&self, entry: &Entry) -> bool {
        entry.hidden_deps.iter().all(|dep| match dep.name.as_slice() {
            [0, NEIGHBOUR, name @ ..] => {
                holds(&counterpart(name, &entry.root, &self.around.root), dep.content)
            }
            [0, UMASK] => dep.content.0 & !u64::from(self.umask) == 0,
            [0, FIXED, name @ ..] => holds(name, dep.content),
            [0, BESIDE_LMAKE, name @ ..] => holds(&path::join(&self.programs, name), dep.content),
            _ => true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_absolute_paths_are_named() {
        let paths: Vec<_> = absolute_paths(b"A=/a:/b cc -I/c '/d' $(/e) ../f $(dirname $PWD)/g").collect();
        assert_eq!(paths, [b"/a", b"/b", b"/c", b"/d", b"/e"]);
    }
}
