//! Nodes by dense id and by name. It notes which records changed, for the store.

use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::{Id, IdSet};

/// A stored record, with what the server knows of it only while it runs.
pub trait Node: Default {
    type Record;
    fn record(&self) -> &Self::Record;
    fn record_mut(&mut self) -> &mut Self::Record;
}

#[derive(Default)]
struct Names {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Names {
    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]]
    }
}

pub struct Table<I, N> {
    names: Names,
    by_name: HashTable<I>,
    nodes: Vec<N>,
    edited: Vec<I>,
    is_edited: IdSet<I>,
}

impl<I, N> Default for Table<I, N> {
    fn default() -> Self {
        let (names, is_edited) = Default::default();
        Self { names, by_name: HashTable::new(), nodes: Vec::new(), edited: Vec::new(), is_edited }
    }
}

impl<I: Id, N: Node> Table<I, N> {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = I> + use<I, N> {
        (0..self.len()).map(I::from_index)
    }

    pub fn name(&self, id: I) -> &[u8] {
        self.names.get(id.index())
    }

    pub fn find(&self, name: &[u8]) -> Option<I> {
        self.by_name.find(xxh3_64(name), |id| self.names.get(id.index()) == name).copied()
    }

    pub fn intern(&mut self, name: &[u8]) -> I {
        self.find(name).unwrap_or_else(|| self.push(name, N::default()))
    }

    pub fn reserve(&mut self, more: usize) {
        self.nodes.reserve(more);
        self.names.ends.reserve(more);
        self.by_name.reserve(more, |id| xxh3_64(self.names.get(id.index())));
    }

    /// The name must be new.
    pub fn push(&mut self, name: &[u8], node: N) -> I {
        let id = I::from_index(self.nodes.len());
        self.names.bytes.extend_from_slice(name);
        self.names.ends.push(self.names.bytes.len());
        self.nodes.push(node);
        self.by_name.insert_unique(xxh3_64(name), id, |id| xxh3_64(self.names.get(id.index())));
        id
    }

    /// The way to change a record, so that the change is stored.
    pub fn edit(&mut self, id: I) -> &mut N::Record {
        if self.is_edited.insert(id) {
            self.edited.push(id);
        }
        self.nodes[id.index()].record_mut()
    }

    pub fn edited(&self) -> &[I] {
        &self.edited
    }

    pub fn mark_stored(&mut self) {
        for id in std::mem::take(&mut self.edited) {
            self.is_edited.remove(id);
        }
    }
}

impl<I: Id, N> Index<I> for Table<I, N> {
    type Output = N;

    fn index(&self, id: I) -> &N {
        &self.nodes[id.index()]
    }
}

impl<I: Id, N> IndexMut<I> for Table<I, N> {
    fn index_mut(&mut self, id: I) -> &mut N {
        &mut self.nodes[id.index()]
    }
}
