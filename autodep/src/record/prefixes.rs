//! Where the directories of paths have led, for as long as the job has changed nothing on the way.

use bstr::BString;
use rustc_hash::FxHashMap;

use super::tree::NodeId;

const MAX_LINKS: u32 = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Reached,
    /// The node is no directory, so all below it is missing.
    Missing,
    /// The same, and the path goes on by `..`.
    Cut,
}

/// How far a walk along a path has come.
#[derive(Clone)]
pub struct Position {
    pub node: NodeId,
    /// See `Resolved`.
    pub spelling: Option<BString>,
    pub links_left: u32,
    pub end: End,
}

impl Position {
    pub fn at(node: NodeId) -> Self {
        Self { node, spelling: None, links_left: MAX_LINKS, end: End::Reached }
    }
}

/// What a path met on its way.
#[derive(Clone, Default)]
pub struct Trail {
    /// The links in the repository that it went through.
    pub links: Vec<NodeId>,
    /// The links outside the repository that it followed.
    pub outer_links: Vec<NodeId>,
    /// The directories in the repository that it left by `..`, or would have if they existed.
    pub passed: Vec<NodeId>,
    /// It left the repository by `..`.
    pub has_climbed: bool,
    /// The job is changing some part of it.
    pub is_changing: bool,
}

impl Trail {
    pub fn clear(&mut self) {
        self.copy(&Self::default());
    }

    /// Unlike `clone`, it allocates nothing most of the time.
    pub fn copy(&mut self, other: &Self) {
        self.links.clone_from(&other.links);
        self.outer_links.clone_from(&other.outer_links);
        self.passed.clone_from(&other.passed);
        (self.has_climbed, self.is_changing) = (other.has_climbed, other.is_changing);
    }
}

#[derive(Default)]
pub struct Prefixes {
    /// Each with the `generation` that it holds for. The next job most often walks the same paths.
    known: FxHashMap<Box<[u8]>, (u64, Position, Trail)>,
    generation: u64,
}

impl Prefixes {
    pub fn get(&self, path: &[u8]) -> Option<(&Position, &Trail)> {
        let (generation, position, trail) = self.known.get(path)?;
        (*generation == self.generation).then_some((position, trail))
    }

    pub fn keep(&mut self, path: &[u8], position: &Position, trail: &Trail) {
        match self.known.get_mut(path) {
            Some(known) => {
                (known.0, known.1) = (self.generation, position.clone());
                known.2.copy(trail);
            }
            None => _ = self.known.insert(path.into(), (self.generation, position.clone(), trail.clone())),
        }
    }

    pub fn forget(&mut self) {
        self.generation += 1;
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }
}
