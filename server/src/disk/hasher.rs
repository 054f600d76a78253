//! Hashes large files on other threads, for as long as someone waits for the result.

use std::num::NonZero;

use rustc_hash::FxHashMap;

use super::look::{Observation, look};
use crate::graph::{FileId, FileRecord};
use crate::workers::{Task, Workers};

/// Files above this size have threads of their own, so that the others do not wait for them.
const HUGE_SIZE: u64 = 64 << 20;

pub struct Hasher {
    large: Workers,
    huge: Workers,
    tasks: FxHashMap<FileId, Task>,
}

impl Default for Hasher {
    fn default() -> Self {
        let threads = std::thread::available_parallelism().map_or(2, NonZero::get).max(2);
        Self { large: Workers::new(threads), huge: Workers::new(threads), tasks: FxHashMap::default() }
    }
}

impl Hasher {
    /// `report` gets an observation with no content if the hash is cancelled.
    pub fn start(
        &mut self,
        file: FileId,
        name: &[u8],
        size: u64,
        report: impl FnOnce(Observation) + Send + 'static,
    ) {
        let (workers, name) = (if size > HUGE_SIZE { &self.huge } else { &self.large }, name.to_owned());
        self.tasks.insert(file, workers.spawn(move || report(look(&name, &FileRecord::default(), u64::MAX))));
    }

    /// Call it when the report comes. Returns whether that still counts.
    pub fn finish(&mut self, file: FileId) -> bool {
        self.tasks.remove(&file).is_some_and(|task| !task.is_cancelled())
    }

    pub fn cancel(&self, file: FileId) {
        self.tasks.get(&file).into_iter().for_each(Task::cancel);
    }

    pub fn cancel_unless(&self, is_awaited: impl Fn(FileId) -> bool) {
        self.tasks.iter().filter(|&(&file, _)| !is_awaited(file)).for_each(|(_, task)| task.cancel());
    }
}
