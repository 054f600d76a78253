//! Cuts long lists of dependencies into segments, and keeps each distinct segment once.
//!
//! Whether a segment ends at a dependency depends on that file alone. So two lists that differ in a few places, or
//! in what a few files held, have all their other segments in common.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::{Dep, Id, JobId, Segment, SegmentId};

/// Fewer hidden dependencies than this stay in the job's record.
const LEAST_CUT: usize = 24;
/// From this many on, segments are longer, or the list of them would itself be large.
const LONG_LIST: usize = 512;
const MAX_LENGTH: usize = 256;

/// Nothing, for a list that is too short.
pub fn cut(deps: &[Dep]) -> impl Iterator<Item = &[Dep]> {
    let mean_length = if deps.len() < LONG_LIST { 8 } else { 32 };
    let is_last =
        move |dep: &Dep| xxh3_64(&(dep.file.index() as u32).to_le_bytes()).is_multiple_of(mean_length);
    let deps = if deps.len() < LEAST_CUT { &[] } else { deps };
    deps.split_inclusive(is_last).flat_map(|segment| segment.chunks(MAX_LENGTH))
}

/// Stands for one build's view of the files. What was found under one says nothing under another.
#[derive(Clone, Copy, PartialEq)]
pub struct Viewpoint(u64);

impl Viewpoint {
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// What the server knows of a segment only while it runs.
#[derive(Default)]
pub(super) struct Links {
    /// Jobs that may be clean and have it. A set, as an edit to a header takes them all out, one by one.
    pub readers: FxHashSet<JobId>,
    /// It is among the readers of each of its files.
    pub is_linked: bool,
    /// Each of its files held what it says, and no change has reached one since.
    pub matched: Option<Viewpoint>,
}

#[derive(Default)]
pub struct Segments {
    by_id: Vec<Option<Arc<Segment>>>,
    pub(super) links: Vec<Links>,
    /// Worked out at the first need, which a request that runs nothing does not have.
    index: Option<Index>,
    /// Those that the store has yet to write.
    new: Vec<SegmentId>,
}

#[derive(Default)]
struct Index {
    by_content: HashTable<(u64, SegmentId)>,
    free: Vec<SegmentId>,
}

impl Index {
    fn new(by_id: &[Option<Arc<Segment>>]) -> Self {
        let mut index = Self::default();
        for (place, segment) in by_id.iter().enumerate().rev() {
            match segment {
                Some(segment) => index.insert(FxBuildHasher.hash_one(&segment.deps), segment.id),
                None => index.free.push(SegmentId::from_index(place)),
            }
        }
        index
    }

    fn insert(&mut self, hash: u64, id: SegmentId) {
        self.by_content.insert_unique(hash, (hash, id), |&(hash, _)| hash);
    }
}

impl Segments {
    pub fn get(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.by_id.get(id.index())?.as_ref()
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.by_id.iter().flatten()
    }

    /// For one that was stored. It takes the place of any that had its id.
    pub fn load(&mut self, segment: Segment) -> &Arc<Segment> {
        let place = segment.id.index();
        if place >= self.by_id.len() {
            self.by_id.resize(place + 1, None);
            self.links.resize_with(place + 1, Links::default);
        }
        self.by_id[place].insert(Arc::new(segment))
    }

    pub(super) fn intern(&mut self, deps: &[Dep]) -> Arc<Segment> {
        let (by_id, hash) = (&self.by_id, FxBuildHasher.hash_one(deps));
        let index = self.index.get_or_insert_with(|| Index::new(by_id));
        let mut alike = index.by_content.iter_hash(hash).filter_map(|(_, id)| by_id[id.index()].as_ref());
        if let Some(known) = alike.find(|known| *known.deps == *deps) {
            return known.clone();
        }
        let id = index.free.pop().unwrap_or(SegmentId::from_index(by_id.len()));
        index.insert(hash, id);
        self.new.push(id);
        self.load(Segment { id, deps: deps.into() }).clone()
    }

    /// Takes out those that no record has, and returns those of them that were linked.
    pub(super) fn sweep(&mut self) -> Vec<Arc<Segment>> {
        let mut linked = Vec::new();
        for (slot, links) in self.by_id.iter_mut().zip(&mut self.links) {
            if let Some(unused) = slot.take_if(|segment| Arc::strong_count(segment) == 1) {
                self.index = None;
                linked.extend(std::mem::take(links).is_linked.then_some(unused));
            }
        }
        linked
    }

    pub fn unstored(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.new.iter().filter_map(|&id| self.get(id))
    }

    pub fn mark_stored(&mut self) {
        self.new = Vec::new();
    }
}
