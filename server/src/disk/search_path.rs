//! The jobs of a flow take `PATH` from each request, so a search in it is made again at each request.

use std::cell::RefCell;
use std::fs;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
use lmake_proto::Environment;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, as_path};
use nix::unistd::{AccessFlags, access};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::graph::{Dep, DepMarks, FileId, Graph};

#[derive(Default)]
pub struct SearchPath {
    root: BString,
    /// The absolute ones.
    directories: Vec<BString>,
    /// For the outcome of a search on record, whether this path leads to the same.
    verdicts: RefCell<FxHashMap<(FileId, bool), bool>>,
    /// What the last search for each word found.
    found: RefCell<FxHashMap<BString, Option<BString>>>,
}

/// What tells one program from another. Python takes its packages from around the name that it is run by.
fn identity(program: &[u8]) -> (Option<PathBuf>, Option<PathBuf>) {
    let settings = path::join(path::parent(path::parent(program)), b"pyvenv.cfg");
    (fs::canonicalize(as_path(program)).ok(), fs::canonicalize(as_path(&settings)).ok())
}

impl SearchPath {
    pub fn new(root: &[u8], environment: &Environment) -> Self {
        let values = environment.iter().filter(|(name, _)| name == "PATH");
        let directories =
            values.flat_map(|(_, value)| value.split_str(":")).filter(|it| path::is_absolute(it));
        Self { root: root.into(), directories: directories.map(path::normalize).collect(), ..Self::default() }
    }

    fn absolute(&self, name: &[u8]) -> BString {
        if path::is_absolute(name) { name.into() } else { path::join(&self.root, name) }
    }

    fn candidates(&self, word: &[u8]) -> impl Iterator<Item = BString> {
        self.directories.iter().map(move |directory| path::join(directory, word))
    }

    fn find(&self, word: &[u8]) -> Option<BString> {
        self.candidates(word)
            .find(|it| as_path(it).is_file() && access(as_path(it), AccessFlags::X_OK).is_ok())
    }

    /// The disk is asked again only if the answer would be no.
    fn leads_to(&self, word: &[u8], program: Option<&BString>) -> bool {
        let mut found = self.found.borrow_mut();
        if found.get(word.as_bstr()).is_none_or(|known| known.as_ref() != program) {
            found.insert(word.into(), self.find(word));
        }
        found[word.as_bstr()].as_ref() == program
    }

    /// Marks the programs that a job found by a search in this path, and the searches that it made in vain.
    pub fn mark_searches(&self, graph: &Graph, deps: &mut [Dep]) {
        let inner = self.directories.iter().filter_map(|known| path::below(&self.root, known));
        let directories: FxHashSet<_> =
            self.directories.iter().map(|it| it.as_slice()).chain(inner).collect();
        let in_path = |(place, dep): (usize, &Dep)| {
            let name = graph.files.name(dep.file);
            (directories.contains(path::parent(name)) && !name.ends_with(b"/"))
                .then(|| (place, self.absolute(name)))
        };
        let names: Vec<_> = deps.iter().enumerate().filter_map(in_path).collect();
        let tried: FxHashSet<_> =
            names.iter().map(|(_, name)| (path::parent(name), path::base_name(name))).collect();
        for (place, name) in &names {
            let (directory, word) = (path::parent(name), path::base_name(name));
            let is_miss = deps[*place].content == Checksum::ABSENT;
            // A search that stops short of the end of the path has stopped at this name.
            let mut earlier = self.directories.iter().take_while(|&other| is_miss || other != directory);
            if earlier.all(|other| tried.contains(&(other, word)))
                && self.leads_to(word, (!is_miss).then_some(name))
            {
                deps[*place].marks |= DepMarks::IN_PATH;
            }
        }
    }

    /// Whether a search that had this outcome would now find the same program, or again none.
    pub fn has_same_outcome(&self, graph: &Graph, file: FileId, is_miss: bool) -> bool {
        *self.verdicts.borrow_mut().entry((file, is_miss)).or_insert_with(|| {
            let name = self.absolute(graph.files.name(file));
            match self.find(path::base_name(&name)) {
                Some(found) => !is_miss && (found == name || identity(&found) == identity(&name)),
                None => is_miss,
            }
        })
    }

    pub fn has_changed_outcome(&self) -> bool {
        self.verdicts.borrow().values().any(|&is_same| !is_same)
    }

    /// A job that was found clean under the `old` path stays so only if its searches have the same outcome.
    pub fn replace(&self, old: &Self, graph: &mut Graph) {
        let searches = old.verdicts.take().into_keys();
        graph.invalidate(
            searches
                .filter(|&(file, is_miss)| !self.has_same_outcome(graph, file, is_miss))
                .map(|(file, _)| file)
                .collect(),
        );
    }
}
