//! Writes a new snapshot beside a running build: a slice with each commit, and the wait for the disk on another thread.

use std::io;
use std::thread::JoinHandle;

use lmake_proto::removal::OwnPath;

use super::journal;
use super::snapshot::{self, Draft};
use crate::graph::Graph;

/// It takes a few milliseconds.
const SLICE_SIZE: u64 = 1 << 20;

#[derive(Default)]
pub struct Checkpointer {
    draft: Option<Draft>,
    publisher: Option<JoinHandle<io::Result<()>>>,
    /// The next one would most likely fail too, so the journals are kept for the next server.
    has_failed: bool,
    /// Of the latest snapshot, in bytes.
    pub snapshot_size: u64,
}

fn publish(directory: &OwnPath, draft: Draft) -> io::Result<()> {
    let first = draft.generation;
    draft.publish(directory).inspect_err(|_| snapshot::remove_draft(directory))?;
    journal::remove_unless(directory, |generation| generation >= first)
}

impl Checkpointer {
    pub fn new(snapshot_size: u64) -> Self {
        Self { snapshot_size, ..Self::default() }
    }

    pub fn is_publishing(&self) -> bool {
        self.publisher.as_ref().is_some_and(|publisher| !publisher.is_finished())
    }

    fn fail(&mut self, error: &io::Error) {
        tracing::error!(%error, "the checkpoint failed, so the journals stay");
        self.has_failed = true;
    }

    /// Waits for the snapshot that is being published, and tells whether another checkpoint can begin.
    pub fn is_ready(&mut self) -> bool {
        if let Some(Ok(Err(error))) = self.publisher.take().map(JoinHandle::join) {
            self.fail(&error);
        }
        !self.has_failed && self.draft.is_none()
    }

    /// Leaves the files of the store to the caller.
    pub fn abandon(&mut self) {
        self.draft = None;
        self.is_ready();
    }

    pub fn begin(&mut self, directory: &OwnPath, graph: &Graph, generation: u64) {
        self.draft = Draft::begin(directory, graph, generation).inspect_err(|error| self.fail(error)).ok();
    }

    pub fn note_edits(&mut self, graph: &Graph) {
        self.draft.iter_mut().for_each(|draft| draft.note_edits(graph));
    }

    fn extend(&mut self, mut draft: Draft, directory: &OwnPath, graph: &Graph) -> io::Result<()> {
        let end = draft.size + SLICE_SIZE;
        while draft.write_page(graph)? {
            if draft.size >= end {
                self.draft = Some(draft);
                return Ok(());
            }
        }
        self.snapshot_size = draft.size;
        let directory = directory.to_owned();
        self.publisher = Some(std::thread::Builder::new().spawn(move || publish(&directory, draft))?);
        Ok(())
    }

    /// The graph must be committed. Returns whether there was one to write.
    pub fn write_slice(&mut self, directory: &OwnPath, graph: &Graph) -> bool {
        let Some(draft) = self.draft.take() else { return false };
        if let Err(error) = self.extend(draft, directory, graph) {
            self.fail(&error);
            snapshot::remove_draft(directory);
        }
        true
    }
}
