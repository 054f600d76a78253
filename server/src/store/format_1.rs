//! Reads a store of the first release, which had pages in sled where there is now a snapshot, and no segments.
//!
//! A key is a table's letter and a big-endian page number. Its value is sealed, and holds the names and records of
//! `PAGE_SIZE` consecutive ids. The key `head` holds a `Head`. Pages may be newer than the head, but never newer than
//! the journals, whose replay makes all agree. Beside a `journal.0`, they do not count.

use std::path::Path;
use std::time::Duration;
use std::{io, panic};

use bstr::BStr;
use lmake_proto::removal::OwnPath;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sled::IVec;

use super::entry::Changes;
use super::{damaged, journal, salvage};
use crate::graph::{FileRecord, Globals, Graph, Id, JobRecord, Node, Table};
use crate::sealed::unseal;

const PAGE_SIZE: usize = 256;
const FOLDER: &str = "pages";

#[derive(Deserialize)]
struct Head {
    /// The first journal that may not be in the pages.
    generation: u64,
    file_count: usize,
    job_count: usize,
    globals: Globals,
}

pub fn is_locked(error: &io::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

fn convert(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => error,
        other => damaged(&other.to_string()),
    }
}

struct Pages(sled::Db);

impl Pages {
    fn open(directory: &Path) -> io::Result<Self> {
        let config =
            sled::Config::new().path(directory.join(FOLDER)).cache_capacity(1 << 20).flush_every_ms(None);
        // sled's own threads let go of its lock a moment after it is closed.
        for _ in 0..200 {
            match config.open().map_err(convert) {
                Err(error) if is_locked(&error) => std::thread::sleep(Duration::from_millis(10)),
                opened => return opened.map(Self),
            }
        }
        config.open().map(Self).map_err(convert)
    }

    fn get(&self, key: &[u8]) -> io::Result<IVec> {
        self.0.get(key).map_err(convert)?.ok_or_else(|| damaged("a page is missing"))
    }

    fn table<I: Id, N: Node<Record: DeserializeOwned>>(
        &self,
        letter: u8,
        count: usize,
    ) -> io::Result<Table<I, N>> {
        let mut table = Table::default();
        for page in 0..count.div_ceil(PAGE_SIZE) {
            let page = self.get(&[&[letter][..], &(page as u32).to_be_bytes()].concat())?;
            for (name, record) in
                unseal::<Vec<(&BStr, N::Record)>>(&page)?.into_iter().take(count - table.len())
            {
                let mut node = N::default();
                *node.record_mut() = record;
                table.push(name, node);
            }
        }
        if table.len() == count { Ok(table) } else { Err(damaged("a page is missing")) }
    }

    /// The graph, and the generation of the first journal to replay on it.
    fn load(self) -> io::Result<(Graph, u64)> {
        let head: Head = unseal(&self.get(b"head")?)?;
        let mut graph = Graph::default();
        (graph.files, graph.jobs) = (self.table(b'f', head.file_count)?, self.table(b'j', head.job_count)?);
        graph.globals = head.globals;
        Ok((graph, head.generation))
    }
}

fn replay(bytes: &[u8], graph: &mut Graph) -> bool {
    type Entry<'a> = (Changes<'a, FileRecord>, Changes<'a, JobRecord>, Option<Globals>);
    let Ok((files, jobs, globals)) = unseal::<Entry>(bytes) else { return false };
    files.apply(&mut graph.files);
    jobs.apply(&mut graph.jobs);
    if let Some(globals) = globals {
        graph.globals = globals;
    }
    true
}

/// Whether each id in a record has a name.
fn is_closed(Graph { files, jobs, .. }: &Graph) -> bool {
    let is_sound = |record: &JobRecord| {
        let named =
            record.deps.iter().map(|dep| dep.file).chain(record.targets.iter().map(|target| target.file));
        named.chain(record.run.reason.file()).all(|file| file.index() < files.len())
    };
    jobs.ids().all(|job| is_sound(&jobs[job].record))
        && files.ids().all(|file| files[file].record.made.is_none_or(|(job, _)| job.index() < jobs.len()))
}

/// With the graph comes a line for the user, if the end of the journal was lost.
pub fn load(directory: &OwnPath) -> io::Result<(Graph, Option<String>)> {
    let (mut graph, first) = match journal::generations(directory)?.contains(&0) {
        true => Default::default(),
        // sled can panic on files that it did not write.
        false => panic::catch_unwind(|| Pages::open(directory)?.load())
            .unwrap_or_else(|_| Err(damaged("its pages cannot be read")))?,
    };
    let (last, is_whole) = journal::replay(directory, first, |bytes| replay(bytes, &mut graph))?;
    if !is_closed(&graph) {
        return Err(damaged("its pages are newer than its journal"));
    }
    let notice = (!is_whole).then(|| salvage(directory, &last, &mut graph)).transpose()?;
    for job in graph.jobs.ids() {
        let record = &graph.jobs[job].record;
        graph.set_deps(job, &record.deps.to_vec(), record.static_count as usize);
    }
    Ok((graph, notice))
}

/// For a store that has been migrated, perhaps by a server that died just then.
pub fn remove_pages(directory: &OwnPath) {
    let _ = directory.join(FOLDER).remove();
}
