//! The graph as it was when a journal began, in one file that is renamed into place once it is whole.
//!
//! It is a sequence of pages, each a little-endian `u32` length and that many sealed bytes: a `Head`, then the files,
//! the segments and the jobs, `PAGE_SIZE` to a page. Files and jobs come with their names, in the order of their ids.
//!
//! It is written a page at a time while the graph goes on changing. A record that has changed by its turn is left
//! blank, as the journal has it. So a snapshot mentions nothing that is newer than its head.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bstr::BStr;
use lmake_proto::removal::OwnPath;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::rows::{JobRow, SegmentRow};
use super::{damaged, journal};
use crate::graph::{FileId, Globals, Graph, Id, IdSet, Job, JobId, Node, Segment, Segments, Table};
use crate::sealed::{seal, unseal};

const PAGE_SIZE: usize = 256;
const NAME: &str = "snapshot";
const DRAFT: &str = "snapshot.new";

#[derive(Serialize, Deserialize)]
struct Head {
    /// The first journal to replay on it.
    generation: u64,
    file_count: usize,
    segment_count: usize,
    job_count: usize,
    globals: Globals,
}

/// The rows of one table that have yet to be written.
struct Remainder<I> {
    indexes: std::ops::Range<usize>,
    edited: IdSet<I>,
}

impl<I: Id> Remainder<I> {
    fn new(count: usize) -> Self {
        Self { indexes: 0..count, edited: IdSet::default() }
    }

    fn next_page<'a, N: Node, Row: Serialize>(
        &mut self,
        table: &'a Table<I, N>,
        blank: &'a N::Record,
        row: impl Fn(&'a N::Record) -> Row,
    ) -> io::Result<Vec<u8>> {
        let ids = self.indexes.by_ref().take(PAGE_SIZE).map(I::from_index);
        let record = |id| if self.edited.contains(id) { blank } else { table[id].record() };
        seal(&ids.map(|id| (BStr::new(table.name(id)), row(record(id)))).collect::<Vec<_>>())
    }
}

pub struct Draft {
    file: File,
    pub generation: u64,
    pub size: u64,
    files: Remainder<FileId>,
    segments: std::vec::IntoIter<Arc<Segment>>,
    jobs: Remainder<JobId>,
}

impl Draft {
    /// The journal of that `generation` must be there, and empty.
    pub fn begin(directory: &OwnPath, graph: &Graph, generation: u64) -> io::Result<Self> {
        let segments = graph.segments.all().cloned().collect::<Vec<_>>().into_iter();
        let (file_count, segment_count, job_count) = (graph.files.len(), segments.len(), graph.jobs.len());
        let (files, jobs) = (Remainder::new(file_count), Remainder::new(job_count));
        let mut draft =
            Self { file: directory.join(DRAFT).create()?, generation, size: 0, files, segments, jobs };
        let globals = graph.globals.clone();
        draft.write(&seal(&Head { generation, file_count, segment_count, job_count, globals })?)?;
        Ok(draft)
    }

    /// Call it with each commit from then on.
    pub fn note_edits(&mut self, graph: &Graph) {
        graph.files.edited().iter().for_each(|&file| _ = self.files.edited.insert(file));
        graph.jobs.edited().iter().for_each(|&job| _ = self.jobs.edited.insert(job));
    }

    fn write(&mut self, page: &[u8]) -> io::Result<()> {
        let length = u32::try_from(page.len()).map_err(io::Error::other)?.to_le_bytes();
        self.size += (length.len() + page.len()) as u64;
        self.file.write_all(&[&length, page].concat())
    }

    /// Returns false, and writes nothing, once it is whole.
    pub fn write_page(&mut self, graph: &Graph) -> io::Result<bool> {
        let page = if !self.files.indexes.is_empty() {
            self.files.next_page(&graph.files, &Default::default(), |record| record)
        } else if self.segments.len() > 0 {
            seal(&self.segments.by_ref().take(PAGE_SIZE).map(|it| SegmentRow::new(&it)).collect::<Vec<_>>())
        } else if !self.jobs.indexes.is_empty() {
            self.jobs.next_page(&graph.jobs, &Default::default(), JobRow::new)
        } else {
            return Ok(false);
        };
        self.write(&page?).map(|()| true)
    }

    /// Waits for the disk. After it, the journals before its own are useless.
    pub fn publish(self, directory: &OwnPath) -> io::Result<()> {
        // Or a power cut could take the records that were left blank.
        File::open(journal::path(directory, self.generation))?.sync_all()?;
        self.file.sync_all()?;
        directory.join(DRAFT).rename(&directory.join(NAME))?;
        // Or it could keep the removals that follow, and not the rename.
        File::open(directory)?.sync_all()
    }
}

/// Makes `graph` all that the store holds, in one step. Returns the generation of its new, empty journal.
pub fn write_whole(directory: &OwnPath, graph: &Graph) -> io::Result<u64> {
    let generation = journal::generations(directory)?.last().map_or(0, |last| last.saturating_add(1));
    Journal::create(directory, generation)?;
    let write = || {
        let mut draft = Draft::begin(directory, graph, generation)?;
        while draft.write_page(graph)? {}
        draft.publish(directory)
    };
    write().map(|()| generation).inspect_err(|_| remove_draft(directory))
}

/// It may take the last room on its disk.
pub fn remove_draft(directory: &OwnPath) {
    let _ = directory.join(DRAFT).remove();
}

#[derive(Clone)]
struct Reader<'a> {
    file: &'a File,
    size: u64,
    offset: u64,
    page: Vec<u8>,
}

impl Reader<'_> {
    /// Returns where the page's bytes are.
    fn skip_page(&mut self) -> io::Result<(u64, usize)> {
        let mut length = [0; 4];
        self.file.read_exact_at(&mut length, self.offset)?;
        let (start, length) = (self.offset + length.len() as u64, u32::from_le_bytes(length));
        self.offset = start + u64::from(length);
        if self.offset > self.size {
            Err(damaged("its snapshot is cut short"))
        } else {
            Ok((start, length as usize))
        }
    }

    fn next_page<'a, T: Deserialize<'a>>(&'a mut self) -> io::Result<T> {
        let (start, length) = self.skip_page()?;
        self.page.resize(length, 0);
        self.file.read_exact_at(&mut self.page, start)?;
        unseal(&self.page)
    }

    fn table<I: Id, N: Node, Row: DeserializeOwned>(
        &mut self,
        count: usize,
        record: impl Fn(Row) -> io::Result<N::Record>,
    ) -> io::Result<Table<I, N>> {
        let mut table = Table::default();
        table.reserve(count.min(self.size as usize));
        for _ in 0..count.div_ceil(PAGE_SIZE) {
            for (name, row) in self.next_page::<Vec<(&BStr, Row)>>()? {
                let mut node = N::default();
                *node.record_mut() = record(row)?;
                table.push(name, node);
            }
        }
        if table.len() == count { Ok(table) } else { Err(damaged("a page is missing")) }
    }

    /// It must stand before the files.
    fn jobs(mut self, head: &Head) -> io::Result<(Segments, Table<JobId, Job>)> {
        (0..head.file_count.div_ceil(PAGE_SIZE)).try_for_each(|_| self.skip_page().map(drop))?;
        let mut segments = Segments::default();
        for _ in 0..head.segment_count.div_ceil(PAGE_SIZE) {
            self.next_page::<Vec<SegmentRow>>()?.into_iter().for_each(|row| row.load(&mut segments));
        }
        let jobs = self.table(head.job_count, |row: JobRow<_>| row.into_record(&segments))?;
        Ok((segments, jobs))
    }
}

/// The graph, the generation of the first journal to replay on it, and the snapshot's size. `None` if there is none.
pub fn load(directory: &OwnPath) -> io::Result<Option<(Graph, u64, u64)>> {
    let file = match File::open(directory.join(NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut reader = Reader { file: &file, size: file.metadata()?.len(), offset: 0, page: Vec::new() };
    let head: Head = reader.next_page()?;
    let (mut graph, start) = (Graph::default(), reader.clone());
    let (files, jobs) = std::thread::scope(|scope| {
        let read_jobs = || start.clone().jobs(&head);
        let helper =
            (head.job_count > PAGE_SIZE).then(|| std::thread::Builder::new().spawn_scoped(scope, read_jobs));
        let files = reader.table(head.file_count, Ok);
        (files, helper.and_then(|helper| helper.ok()?.join().ok()).unwrap_or_else(read_jobs))
    });
    (graph.files, (graph.segments, graph.jobs), graph.globals) = (files?, jobs?, head.globals);
    Ok(Some((graph, head.generation, reader.size)))
}
