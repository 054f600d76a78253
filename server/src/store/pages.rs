//! The checkpoint, in sled. One key for each record is 50 times slower to write, so a value is a page.
//!
//! A key is a table's letter and a big-endian page number. Its value is sealed, and holds the names and
//! records of `PAGE_SIZE` consecutive ids. The key `head` holds a `Head`.
//!
//! A checkpoint is written in slices, which bounds its memory, and its head comes last. So pages may be
//! newer than the head, but never newer than the journals, whose replay makes all agree.

use std::io;
use std::path::Path;
use std::time::Duration;

use bstr::BStr;
use lmake_proto::removal::OwnPath;
use nix::libc;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sled::IVec;

use crate::graph::{Globals, Graph, Id, Node, Table};
use crate::sealed::{seal, unseal};

pub const PAGE_SIZE: usize = 256;
const FOLDER: &str = "pages";
const HEAD_KEY: &[u8] = b"head";
pub const FILES: u8 = b'f';
pub const JOBS: u8 = b'j';

#[derive(Serialize, Deserialize)]
pub struct Head {
    /// The first journal that may not be in the pages.
    pub generation: u64,
    file_count: usize,
    job_count: usize,
    globals: Globals,
}

fn key(table: u8, page: usize) -> Vec<u8> {
    [&[table][..], &(page as u32).to_be_bytes()].concat()
}

fn missing() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a page is missing")
}

pub fn is_locked(error: &io::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

fn convert(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => error,
        other => io::Error::new(io::ErrorKind::InvalidData, other.to_string()),
    }
}

impl Head {
    pub fn new(graph: &Graph, generation: u64) -> Self {
        Self {
            generation,
            file_count: graph.files.len(),
            job_count: graph.jobs.len(),
            globals: graph.globals.clone(),
        }
    }
}

/// Pages that are written together.
#[derive(Default)]
pub struct Slice {
    batch: sled::Batch,
    pub size: usize,
}

impl Slice {
    pub fn add_head(&mut self, head: &Head) -> io::Result<()> {
        self.batch.insert(HEAD_KEY, seal(head)?);
        Ok(())
    }

    pub fn add<I: Id, N: Node<Record: Serialize>>(
        &mut self,
        letter: u8,
        table: &Table<I, N>,
        page: usize,
    ) -> io::Result<()> {
        let ids = (page * PAGE_SIZE..table.len().min((page + 1) * PAGE_SIZE)).map(I::from_index);
        let rows: Vec<_> = ids.map(|id| (BStr::new(table.name(id)), table[id].record())).collect();
        let bytes = seal(&rows)?;
        self.size += bytes.len();
        self.batch.insert(key(letter, page), bytes);
        Ok(())
    }
}

/// sled's first opening starts seven threads, which spin until the last is started. If they could take the
/// core from the thread that starts them, they would cost several time slices; batch threads cannot.
fn without_preemption<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the parameter outlives each call, and only this thread's policy is read or set.
    let switch = |from, to| unsafe {
        libc::sched_getscheduler(0) == from && libc::sched_setscheduler(0, to, &std::mem::zeroed()) == 0
    };
    let is_switched = switch(libc::SCHED_OTHER, libc::SCHED_BATCH);
    let result = work();
    if is_switched {
        switch(libc::SCHED_BATCH, libc::SCHED_OTHER);
    }
    result
}

/// It is open only to be read or written: whatever its cache's size, sled keeps most pages in memory.
pub struct Pages(sled::Db);

impl Pages {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let config =
            sled::Config::new().path(directory.join(FOLDER)).cache_capacity(1 << 20).flush_every_ms(None);
        // sled's own threads let go of its lock a moment after it is closed.
        for _ in 0..200 {
            match without_preemption(|| config.open()).map_err(convert) {
                Err(error) if is_locked(&error) => std::thread::sleep(Duration::from_millis(10)),
                opened => return opened.map(Self),
            }
        }
        config.open().map(Self).map_err(convert)
    }

    /// Drops what an unfinished first checkpoint left.
    pub fn create(directory: &OwnPath) -> io::Result<Self> {
        let _ = directory.join(FOLDER).remove();
        Self::open(directory)
    }

    fn get(&self, key: &[u8]) -> io::Result<IVec> {
        self.0.get(key).map_err(convert)?.ok_or_else(missing)
    }

    fn table<I: Id, N: Node<Record: DeserializeOwned>>(
        &self,
        letter: u8,
        count: usize,
    ) -> io::Result<Table<I, N>> {
        let mut table = Table::default();
        table.reserve(count);
        for page in 0..count.div_ceil(PAGE_SIZE) {
            let page = self.get(&key(letter, page))?;
            for (name, record) in
                unseal::<Vec<(&BStr, N::Record)>>(&page)?.into_iter().take(count - table.len())
            {
                let mut node = N::default();
                *node.record_mut() = record;
                table.push(name, node);
            }
        }
        if table.len() == count { Ok(table) } else { Err(missing()) }
    }

    /// The graph, and the generation of the first journal to replay on it.
    pub fn load(self) -> io::Result<(Graph, u64)> {
        let head: Head = unseal(&self.get(HEAD_KEY)?)?;
        let (files, jobs) = std::thread::scope(|scope| {
            let jobs = scope.spawn(|| self.table(JOBS, head.job_count));
            (self.table(FILES, head.file_count), jobs.join().unwrap_or_else(|_| Err(missing())))
        });
        // Closing waits for the disk.
        std::thread::Builder::new().spawn(move || self.close())?;

        let mut graph = Graph::default();
        (graph.files, graph.jobs, graph.globals) = (files?, jobs?, head.globals);
        Ok((graph, head.generation))
    }

    pub fn save(self, slice: Slice) -> io::Result<()> {
        let saved = self.0.apply_batch(slice.batch).and_then(|()| self.0.flush());
        self.close();
        saved.map(drop).map_err(convert)
    }

    fn close(self) {
        drop(self);
        // sled frees memory a few epochs late, and epochs only pass when it is used.
        for _ in 0..16 {
            sled::crossbeam_pin().flush();
        }
    }
}
