//! Folds journals into the pages, a slice at a time, on another thread.

use std::collections::BTreeSet;
use std::thread::JoinHandle;
use std::{fs, io};

use lmake_proto::removal::OwnPath;

use super::journal;
use super::pages::{FILES, Head, JOBS, Pages, Slice};
use crate::graph::Graph;

/// sled needs several times this much memory to write it.
const SLICE_SIZE: usize = 1 << 20;

struct Checkpoint {
    head: Head,
    files: BTreeSet<usize>,
    jobs: BTreeSet<usize>,
    is_begun: bool,
}

#[derive(Default)]
pub struct Checkpointer {
    unwritten: Option<Checkpoint>,
    writer: Option<JoinHandle<io::Result<()>>>,
    /// A later checkpoint would lack this one's pages, so the journals are kept for the next server.
    has_failed: bool,
    /// How much the latest checkpoint has written, in bytes.
    pub last_size: u64,
}

/// With `folded`, the slice ends a checkpoint that makes the journals before that one useless.
fn write(directory: &OwnPath, slice: Slice, is_start: bool, folded: Option<u64>) -> io::Result<()> {
    let generations = journal::generations(directory)?;
    // Or a power cut could leave pages that are newer than the journals.
    for &generation in &generations {
        fs::File::open(journal::path(directory, generation))?.sync_all()?;
    }
    let is_new = is_start && generations.contains(&0);
    if is_new { Pages::create(directory) } else { Pages::open(directory) }?.save(slice)?;
    let useless = generations.into_iter().filter(|&generation| Some(generation) < folded);
    useless.into_iter().try_for_each(|generation| journal::path(directory, generation).remove())
}

impl Checkpointer {
    pub fn is_writing(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| !writer.is_finished())
    }

    fn fail(&mut self, error: io::Error) {
        tracing::error!(%error, "the checkpoint failed, so the journals stay");
        (self.has_failed, self.unwritten) = (true, None);
    }

    /// Waits for the slice that is being written, and tells whether another checkpoint can begin.
    pub fn is_ready(&mut self) -> bool {
        let outcome = self.writer.take().map(JoinHandle::join);
        if let Some(Err(error)) =
            outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(io::Error::other("sled panicked"))))
        {
            self.fail(error);
        }
        !self.has_failed && self.unwritten.is_none()
    }

    pub fn begin(&mut self, graph: &Graph, generation: u64, [files, jobs]: [BTreeSet<usize>; 2]) {
        self.last_size = 0;
        self.unwritten =
            Some(Checkpoint { head: Head::new(graph, generation), files, jobs, is_begun: false });
    }

    fn start_writer(
        &mut self,
        mut checkpoint: Checkpoint,
        graph: &Graph,
        directory: &OwnPath,
    ) -> io::Result<()> {
        let mut slice = Slice::default();
        let mut folded = None;
        while slice.size < SLICE_SIZE && folded.is_none() {
            if let Some(page) = checkpoint.files.pop_first() {
                slice.add(FILES, &graph.files, page)?;
            } else if let Some(page) = checkpoint.jobs.pop_first() {
                slice.add(JOBS, &graph.jobs, page)?;
            } else {
                slice.add_head(&checkpoint.head)?;
                folded = Some(checkpoint.head.generation);
            }
        }
        self.last_size += slice.size as u64;
        let (directory, is_start) = (directory.to_owned(), !checkpoint.is_begun);
        self.writer =
            Some(std::thread::Builder::new().spawn(move || write(&directory, slice, is_start, folded))?);
        self.unwritten = folded.is_none().then_some(Checkpoint { is_begun: true, ..checkpoint });
        Ok(())
    }

    /// Call it after `is_ready`, with the graph committed. Returns whether it started on a slice.
    pub fn write_slice(&mut self, graph: &Graph, directory: &OwnPath) -> bool {
        let started = self.unwritten.take().map(|checkpoint| self.start_writer(checkpoint, graph, directory));
        started.is_some_and(|started| started.map_err(|error| self.fail(error)).is_ok())
    }
}
