//! Searches in `PATH`. A shell makes them with `stat`, which outside the repository would not count.

use std::collections::VecDeque;

use bstr::{BString, ByteSlice};
use lmake_proto::job::{JobSpec, Read};
use lmake_proto::path::{self, base_name};

use super::{Recorder, Role};
use crate::record::resolve::Resolved;
use crate::record::tree::{NodeId, Zone};

/// No search goes through more directories than this.
const KEPT_MISSES: usize = 128;

pub struct Searches {
    /// Those of the `PATH` that the job starts with.
    directories: Vec<BString>,
    /// The last names that were missed elsewhere. The job may have set a `PATH` of its own.
    misses: VecDeque<Resolved>,
}

impl Searches {
    pub fn new(spec: &JobSpec) -> Self {
        let values = spec.environment.iter().filter(|(name, _)| name == "PATH");
        let directories =
            values.flat_map(|(_, value)| value.split_str(":")).filter(|it| path::is_absolute(it));
        Self { directories: directories.map(path::normalize).collect(), misses: VecDeque::new() }
    }

    fn holds_programs(&self, directory: &[u8]) -> bool {
        matches!(base_name(directory), b"bin" | b"sbin") || self.directories.iter().any(|it| it == directory)
    }
}

impl Recorder<'_> {
    pub(super) fn inspect(&mut self, file: &Resolved) {
        let (tree, searches) = (&mut *self.resolver.tree, &mut self.searches);
        let mut role = Role::Data;
        if tree[file.node].zone == Zone::Outside {
            if searches.holds_programs(path::parent(file.spelling.as_ref().unwrap_or(&tree[file.node].path)))
            {
                role = Role::Program;
            } else if tree.kind(file.node).is_none() {
                searches.misses.truncate(KEPT_MISSES - 1);
                searches.misses.push_front(file.clone());
            }
        }
        self.read(file, Read::Inode, role);
    }

    /// The job runs the program of this name, so its misses of the same name were a search for it.
    pub(super) fn end_search(&mut self, program: &[u8]) {
        let (tree, word) = (&*self.resolver.tree, base_name(program));
        let is_word = |node: NodeId| base_name(&tree[node].path) == word;
        let misses: Vec<_> = self.searches.misses.iter().filter(|miss| is_word(miss.node)).cloned().collect();
        misses.iter().for_each(|miss| self.read(miss, Read::Inode, Role::Program));
    }
}
