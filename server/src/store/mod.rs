//! Keeps the graph on disk, in `db`: a `format` number, pages in sled, and journals of later changes.
//!
//! Every commit goes to the journal at once, so killing the server loses nothing. From time to time
//! another thread folds the journal into the pages. They count once `journal.0` is gone.

mod journal;
mod pages;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::{fs, panic};

use bstr::{BStr, BString};
use serde::{Deserialize, Serialize};

use crate::graph::{FileMarks, FileRecord, Globals, Graph, Id, JobRecord, Node, Table};
use crate::sealed::{seal, unseal};
use journal::Journal;
use pages::{Checkpoint, FILES, JOBS, PAGE_SIZE, Pages};

const FORMAT: u32 = 1;
const FORMAT_LABEL: &str = "lmake store format ";
/// A journal is folded into the pages past this size, which bounds the time to replay it.
const JOURNAL_LIMIT: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} has format {1}, from a newer lmake; this one reads format {FORMAT}. Use that newer lmake")]
    Newer(PathBuf, u32),
    #[error("cannot open {0}: {1}. Check the free space and the permissions there")]
    Disk(PathBuf, io::Error),
}

/// The new names and the edited records of one table.
#[derive(Serialize, Deserialize)]
struct Changes<Name, Record> {
    names: Vec<Name>,
    records: Vec<(u32, Record)>,
}

type Entry = (Changes<BString, FileRecord>, Changes<BString, JobRecord>, Option<Globals>);

/// How much of one table is stored.
#[derive(Default)]
struct Progress {
    named: usize,
    /// Pages that differ from the checkpoint.
    stale_pages: BTreeSet<usize>,
}

impl Progress {
    fn changes<'a, I: Id, N: Node>(&self, table: &'a Table<I, N>) -> Changes<&'a BStr, &'a N::Record> {
        Changes {
            names: (self.named..table.len())
                .map(|index| BStr::new(table.name(I::from_index(index))))
                .collect(),
            records: table.edited().iter().map(|&id| (id.index() as u32, table[id].record())).collect(),
        }
    }

    fn is_behind<I: Id, N: Node>(&self, table: &Table<I, N>) -> bool {
        self.named < table.len() || !table.edited().is_empty()
    }

    fn advance<I: Id, N: Node>(&mut self, table: &mut Table<I, N>) {
        if self.named < table.len() {
            self.stale_pages.extend(self.named / PAGE_SIZE..table.len().div_ceil(PAGE_SIZE));
        }
        self.stale_pages.extend(table.edited().iter().map(|id| id.index() / PAGE_SIZE));
        self.named = table.len();
        table.mark_stored();
    }

    fn replay<I: Id, N: Node>(&mut self, table: &mut Table<I, N>, changes: Changes<BString, N::Record>) {
        for name in changes.names {
            table.push(&name, N::default());
        }
        for (index, record) in changes.records {
            if (index as usize) < table.len() {
                *table.edit(I::from_index(index as usize)) = record;
            }
        }
        self.advance(table);
    }
}

pub struct Store {
    directory: PathBuf,

    journal: Journal,
    files: Progress,
    jobs: Progress,
    globals: Globals,
    /// The checkpoint being written.
    saving: Option<JoinHandle<io::Result<()>>>,
    /// After a failed checkpoint, the journals are kept for the next server.
    can_save: bool,
}

pub struct Opened {
    pub store: Store,
    pub graph: Graph,
    /// One line for the user, if there was damage.
    pub notice: Option<String>,
}

fn damaged(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

/// A full or forbidden disk says nothing against the store.
fn is_disk_trouble(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge | PermissionDenied | ReadOnlyFilesystem)
        || error.raw_os_error().is_some_and(|code| [nix::libc::EMFILE, nix::libc::ENFILE].contains(&code))
        || pages::is_locked(error)
}

impl Store {
    pub fn open(directory: &Path) -> Result<Opened, OpenError> {
        let disk = |error| OpenError::Disk(directory.into(), error);
        if directory.symlink_metadata().is_err() {
            Self::create(directory).map_err(disk)?;
        }
        let format = fs::read(directory.join("format")).map(|text| {
            str::from_utf8(&text).ok()?.strip_prefix(FORMAT_LABEL)?.strip_suffix('\n')?.parse::<u32>().ok()
        });
        let loaded = match format {
            // sled can panic on files that it did not write.
            Ok(Some(FORMAT)) => panic::catch_unwind(|| Self::load(directory))
                .unwrap_or_else(|_| Err(damaged("its pages cannot be read"))),
            Ok(Some(format)) if format > FORMAT => return Err(OpenError::Newer(directory.into(), format)),
            Ok(_) => Err(damaged("it has no format number")),
            Err(error) => Err(error),
        };
        loaded.or_else(|cause| {
            if is_disk_trouble(&cause) {
                return Err(disk(cause));
            }
            let aside = directory.with_added_extension("damaged");
            let _ = fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside));
            fs::rename(directory, &aside).and_then(|()| Self::create(directory)).map_err(disk)?;
            let notice = format!(
                "the store was damaged ({cause}): it is set aside as {}, and rebuilt",
                aside.display()
            );
            Ok(Opened { notice: Some(notice), ..Self::load(directory).map_err(disk)? })
        })
    }

    fn create(directory: &Path) -> io::Result<()> {
        let draft = directory.with_added_extension("new");
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&draft)?;
        fs::write(draft.join("format"), format!("{FORMAT_LABEL}{FORMAT}\n"))?;
        Journal::create(&draft, 0)?;

        fs::rename(draft, directory)
    }

    fn load(directory: &Path) -> io::Result<Opened> {
        let generations = journal::generations(directory)?;
        let pages = (!generations.contains(&0)).then(|| Pages::open(directory)).transpose()?;
        let (mut graph, first) = pages.map(Pages::load).transpose()?.unwrap_or_default();
        let mut files = Progress { named: graph.files.len(), ..Progress::default() };
        let mut jobs = Progress { named: graph.jobs.len(), ..Progress::default() };
        let mut replay = |entry: &[u8]| {
            let Ok((file_changes, job_changes, globals)) = unseal::<Entry>(entry) else { return false };
            files.replay(&mut graph.files, file_changes);
            jobs.replay(&mut graph.jobs, job_changes);
            if let Some(globals) = globals {
                graph.globals = globals;
            }
            true
        };
        if !generations.contains(&first) {
            return Err(damaged("its pages and its journal do not agree"));
        }
        let (mut journal, mut is_whole) = Journal::open(directory, first, &mut replay)?;
        while is_whole && generations.contains(&(journal.generation + 1)) {
            (journal, is_whole) = Journal::open(directory, journal.generation + 1, &mut replay)?;
        }
        for &generation in &generations {
            if !(first..=journal.generation).contains(&generation) {
                is_whole &= generation < first;
                fs::remove_file(journal::path(directory, generation))?;
            }
        }
        let globals = graph.globals.clone();
        let directory = directory.to_owned();
        let mut store = Self { directory, journal, files, jobs, globals, saving: None, can_save: true };
        let notice = if is_whole { None } else { Some(store.salvage(&mut graph)?) };
        Ok(Opened { store, graph, notice })
    }

    /// A power cut takes the end of the journal. What comes before is still true, so it is kept.
    fn salvage(&mut self, graph: &mut Graph) -> io::Result<String> {
        let broken = journal::path(&self.directory, self.journal.generation);
        let aside = self.directory.with_added_extension("damaged-journal");
        fs::copy(broken, &aside)?;
        for file in graph.files.ids() {
            if graph.files[file].record.made.is_some() {
                graph.files.edit(file).marks.insert(FileMarks::DOUBTED);
            }
        }
        self.append(graph)?;
        Ok(format!(
            "the store was damaged: its last records are set aside in {}, and rebuilt",
            aside.display()
        ))
    }

    fn append(&mut self, graph: &mut Graph) -> io::Result<()> {
        let globals = Some(&graph.globals).filter(|&globals| *globals != self.globals);
        self.journal.append(&seal(&(
            self.files.changes(&graph.files),
            self.jobs.changes(&graph.jobs),
            globals,
        ))?)?;
        if let Some(globals) = globals {
            self.globals = globals.clone();
        }
        self.files.advance(&mut graph.files);
        self.jobs.advance(&mut graph.jobs);
        Ok(())
    }

    /// On an error, the changes stay in the graph for the next commit.
    pub fn commit(&mut self, graph: &mut Graph) -> io::Result<()> {
        if self.files.is_behind(&graph.files) || self.jobs.is_behind(&graph.jobs) {
            self.append(graph)?;
            if self.journal.size() > JOURNAL_LIMIT && self.saving.as_ref().is_none_or(JoinHandle::is_finished)
            {
                self.checkpoint(graph);
            }
        }
        Ok(())
    }

    fn finish_saving(&mut self) {
        let Some(saving) = self.saving.take() else { return };
        match saving.join().unwrap_or_else(|_| Err(io::Error::other("sled panicked"))) {
            Ok(()) => self.can_save = true,
            Err(error) => tracing::error!(%error, "the checkpoint failed, so the journals stay"),
        }
    }

    /// The graph must be committed.
    fn checkpoint(&mut self, graph: &Graph) {
        self.finish_saving();
        if self.can_save
            && let Err(error) = self.start_saving(graph)
        {
            tracing::error!(%error, "the checkpoint did not start");
        }
    }

    fn start_saving(&mut self, graph: &Graph) -> io::Result<()> {
        let generation = self.journal.generation + 1;
        let mut checkpoint = Checkpoint::new(graph, generation)?;
        self.files.stale_pages.iter().try_for_each(|&page| checkpoint.add(FILES, &graph.files, page))?;
        self.jobs.stale_pages.iter().try_for_each(|&page| checkpoint.add(JOBS, &graph.jobs, page))?;
        self.journal = Journal::create(&self.directory, generation)?;
        let directory = self.directory.clone();
        // Unless this checkpoint succeeds, a later one would lack its pages.
        self.can_save = false;
        self.saving = Some(std::thread::Builder::new().spawn(move || {
            // After a power cut, pages that name a journal which is not there would pass for damage.
            fs::File::open(journal::path(&directory, generation))?.sync_all()?;
            let is_first = journal::path(&directory, 0).exists();
            let pages = if is_first { Pages::create(&directory) } else { Pages::open(&directory) }?;
            pages.save(checkpoint)?;
            let folded = journal::generations(&directory)?.into_iter().filter(|&old| old < generation);
            folded.map(|old| journal::path(&directory, old)).try_for_each(fs::remove_file)
        })?);
        self.files.stale_pages.clear();
        self.jobs.stale_pages.clear();
        Ok(())
    }

    pub fn close(mut self, graph: &mut Graph) -> io::Result<()> {
        let committed = self.commit(graph);
        if committed.is_ok() && self.journal.size() > 0 {
            self.checkpoint(graph);
        }
        self.finish_saving();
        committed
    }
}

#[cfg(test)]
mod tests;
