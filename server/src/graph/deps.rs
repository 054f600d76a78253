//! A job's dependencies, in order. Those of a long list lie in segments, which jobs share.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Dep, SegmentId};

/// Consecutive hidden dependencies. The graph holds each distinct one once.
#[derive(Debug)]
pub struct Segment {
    pub id: SegmentId,
    pub deps: Box<[Dep]>,
}

#[derive(Clone, Debug)]
struct Parts {
    own: Box<[Dep]>,
    segments: Box<[Arc<Segment>]>,
}

/// A short list takes no more room than its slice.
#[derive(Clone, Debug)]
enum Layout {
    Whole(Box<[Dep]>),
    Cut(Box<Parts>),
}

#[derive(Clone, Debug)]
pub struct Deps(Layout);

impl Deps {
    pub fn new(own: Box<[Dep]>) -> Self {
        Self(Layout::Whole(own))
    }

    /// Puts these after its own dependencies, in place of any others.
    pub fn set_segments(&mut self, segments: Box<[Arc<Segment>]>) {
        let own = match std::mem::take(self).0 {
            Layout::Whole(own) => own,
            Layout::Cut(parts) => parts.own,
        };
        self.0 = if segments.is_empty() {
            Layout::Whole(own)
        } else {
            Layout::Cut(Box::new(Parts { own, segments }))
        };
    }

    /// Those that come before the segments. The static ones are all here.
    pub fn own(&self) -> &[Dep] {
        match &self.0 {
            Layout::Whole(own) => own,
            Layout::Cut(parts) => &parts.own,
        }
    }

    pub fn segments(&self) -> &[Arc<Segment>] {
        match &self.0 {
            Layout::Whole(_) => &[],
            Layout::Cut(parts) => &parts.segments,
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Dep> + Clone {
        self.own().iter().chain(self.segments().iter().flat_map(|segment| &segment.deps))
    }

    /// Passes over the segments that are not `wanted`, such as those that another job has shown.
    pub fn iter_where(&self, mut wanted: impl FnMut(&Segment) -> bool) -> impl Iterator<Item = &Dep> {
        let segments = self.segments().iter().filter(move |segment| wanted(segment));
        self.own().iter().chain(segments.flat_map(|segment| &segment.deps))
    }

    pub fn len(&self) -> usize {
        self.own().len() + self.segments().iter().map(|segment| segment.deps.len()).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn to_vec(&self) -> Vec<Dep> {
        self.iter().copied().collect()
    }
}

impl Default for Deps {
    fn default() -> Self {
        Self::new(Box::default())
    }
}

impl PartialEq for Deps {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

/// Only its own dependencies: the store writes the ids of the segments beside the record.
impl Serialize for Deps {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.own().serialize(serializer)
    }
}

impl<'a> Deserialize<'a> for Deps {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        Box::deserialize(deserializer).map(Self::new)
    }
}
