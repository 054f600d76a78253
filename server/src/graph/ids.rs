//! Dense ids for files, jobs and segments, and containers indexed by them.

use std::marker::PhantomData;
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

pub trait Id: Copy {
    fn from_index(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! define_id {
    ($name:ident) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(NonZeroU32);

        impl Id for $name {
            fn from_index(index: usize) -> Self {
                // One more than the index, so that an `Option` of it takes no more room.
                Self(NonZeroU32::MIN.saturating_add(index as u32))
            }

            fn index(self) -> usize {
                self.0.get() as usize - 1
            }
        }
    };
}

define_id!(FileId);
define_id!(JobId);
define_id!(SegmentId);

pub struct IdSet<I> {
    words: Vec<u64>,
    kind: PhantomData<I>,
}

impl<I> Default for IdSet<I> {
    fn default() -> Self {
        Self { words: Vec::new(), kind: PhantomData }
    }
}

impl<I: Id> IdSet<I> {
    fn place(id: I) -> (usize, u64) {
        (id.index() / 64, 1 << (id.index() % 64))
    }

    pub fn contains(&self, id: I) -> bool {
        let (word, bit) = Self::place(id);
        self.words.get(word).is_some_and(|word| word & bit != 0)
    }

    /// Whether it was new.
    pub fn insert(&mut self, id: I) -> bool {
        let (word, bit) = Self::place(id);
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        let is_new = self.words[word] & bit == 0;
        self.words[word] |= bit;
        is_new
    }

    /// Whether it was there.
    pub fn remove(&mut self, id: I) -> bool {
        let (word, bit) = Self::place(id);
        let was_there = self.contains(id);
        if was_there {
            self.words[word] &= !bit;
        }
        was_there
    }

    pub fn without(mut self, other: &Self) -> Self {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= !other);
        self
    }

    pub fn clear(&mut self) {
        self.words.clear();
    }
}
