//! Keeps the graph on disk, in `db`: a `format` number, pages in sled, and journals of later changes.
//!
//! Every commit goes to the journal at once, so killing the server loses nothing. From time to time
//! another thread folds the journal into the pages. They count once `journal.0` is gone.
//!
//! A store that is closed with much `garbage` in it goes through a `compaction`.

pub mod admin;
mod checkpoint;
mod compaction;
pub mod compilations;
mod garbage;
mod job_files;
mod journal;
mod pages;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::{fs, mem, panic};

use bstr::{BStr, BString};
use checkpoint::Checkpointer;
use garbage::Extent;
pub use job_files::Logs;
use journal::Journal;
use lmake_proto::removal::OwnPath;
use pages::{PAGE_SIZE, Pages};
use serde::{Deserialize, Serialize};

use crate::graph::{FileMarks, FileRecord, Globals, Graph, Id, IdSet, JobId, JobRecord, Node, Table};
use crate::sealed::{seal, unseal};

const FORMAT: u32 = 1;
const FORMAT_LABEL: &str = "lmake store format ";

/// Past this size a journal is folded into the pages, so that it is small beside them and quick to replay.
/// Where pages are large it grows with them, as sled is slow to reclaim those that are rewritten.
fn journal_limit(graph: &Graph, last_checkpoint_size: u64) -> u64 {
    (100 * graph.jobs.len() as u64).clamp(256 << 10, 4 << 20).max(last_checkpoint_size.min(16 << 20))
}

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
    directory: OwnPath,

    journal: Journal,
    files: Progress,
    jobs: Progress,
    globals: Globals,
    checkpointer: Checkpointer,
    /// As it was loaded.
    extent: Extent,
    /// The jobs that the requests of a flow have named since then.
    pub requested: IdSet<JobId>,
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
    /// Whether `directory` is surely a store, of any format.
    pub fn is_at(directory: &Path) -> bool {
        fs::read(directory.join("format")).is_ok_and(|text| text.starts_with(FORMAT_LABEL.as_bytes()))
    }
    pub fn open(directory: &OwnPath) -> Result<Opened, OpenError> {
        let disk = |error| OpenError::Disk(directory.to_path_buf(), error);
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
            Ok(Some(format)) if format > FORMAT => {
                return Err(OpenError::Newer(directory.to_path_buf(), format));
            }
            Ok(_) => Err(damaged("it has no format number")),
            Err(error) => Err(error),
        };
        loaded.or_else(|cause| {
            if is_disk_trouble(&cause) {
                return Err(disk(cause));
            }
            let aside = directory.with_suffix("damaged");
            let _ = aside.remove();
            directory.rename(&aside).and_then(|()| Self::create(directory)).map_err(disk)?;
            let notice = format!(
                "the store was damaged ({cause}): it is set aside as {}, and rebuilt",
                aside.display()
            );
            Ok(Opened { notice: Some(notice), ..Self::load(directory).map_err(disk)? })
        })
    }

    fn create(directory: &OwnPath) -> io::Result<()> {
        let draft = directory.with_suffix("new");
        let _ = draft.remove();
        draft.join("format").write(format!("{FORMAT_LABEL}{FORMAT}\n"))?;
        Journal::create(&draft, 0)?;

        draft.rename(directory)
    }

    fn new(directory: &OwnPath, journal: Journal, files: Progress, jobs: Progress, graph: &Graph) -> Self {
        let (directory, globals, extent) = (directory.to_owned(), graph.globals.clone(), Extent::of(graph));
        let (checkpointer, requested) = Default::default();
        Self { directory, journal, files, jobs, globals, checkpointer, extent, requested }
    }

    fn load(directory: &OwnPath) -> io::Result<Opened> {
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
                // A compaction that was cut short leaves the old store's last journal.
                is_whole &= generation < first || first == 0 && journal::is_empty(directory, generation);
                journal::path(directory, generation).remove()?;
            }
        }
        let mut store = Self::new(directory, journal, files, jobs, &graph);
        let notice = if is_whole { None } else { Some(store.salvage(&mut graph)?) };
        Ok(Opened { store, graph, notice })
    }

    /// A power cut takes the end of the journal. What comes before is still true, so it is kept.
    fn salvage(&mut self, graph: &mut Graph) -> io::Result<String> {
        let (file_count, job_count) = (graph.files.len(), graph.jobs.len());
        let is_job_sound = |record: &JobRecord| {
            let named =
                record.deps.iter().map(|dep| dep.file).chain(record.targets.iter().map(|target| target.file));
            named.chain(record.run.reason.file()).all(|file| file.index() < file_count)
        };
        if !graph.jobs.ids().all(|job| is_job_sound(&graph.jobs[job].record))
            || graph
                .files
                .ids()
                .any(|file| graph.files[file].record.made.is_some_and(|(job, _)| job.index() >= job_count))
        {
            return Err(damaged("its pages are newer than its journal"));
        }
        graph.globals.sources_digest = 0;
        let broken = journal::path(&self.directory, self.journal.generation);
        let aside = self.directory.with_suffix("damaged-journal");
        aside.write(fs::read(broken)?)?;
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
        if self.files.is_behind(&graph.files)
            || self.jobs.is_behind(&graph.jobs)
            || graph.globals != self.globals
        {
            self.append(graph)?;
        }
        if !self.checkpointer.is_writing() {
            self.advance_checkpoint(graph, journal_limit(graph, self.checkpointer.last_size));
        }
        Ok(())
    }

    /// The graph must be committed. Returns whether there is more to do.
    fn advance_checkpoint(&mut self, graph: &Graph, journal_limit: u64) -> bool {
        if self.checkpointer.is_ready() && self.journal.size() > journal_limit {
            match Journal::create(&self.directory, self.journal.generation + 1) {
                Ok(journal) => {
                    let pages =
                        [&mut self.files, &mut self.jobs].map(|table| mem::take(&mut table.stale_pages));
                    self.checkpointer.begin(graph, journal.generation, pages);
                    self.journal = journal;
                }
                Err(error) => tracing::error!(%error, "cannot start a journal"),
            }
        }
        self.checkpointer.write_slice(graph, &self.directory)
    }

    /// Leaves all of the committed graph in the pages, unless a checkpoint fails.
    fn fold(&mut self, graph: &Graph) {
        while self.advance_checkpoint(graph, 0) {}
    }

    pub fn close(mut self, graph: &mut Graph) -> io::Result<()> {
        self.commit(graph)?;
        self.fold(graph);
        Ok(())
    }

    /// As `close`, and drops what nothing can use. No job may be running. `has_rule` tells by its key
    /// whether a job can still be asked for; explicit flows have none.
    pub fn collect_and_close(
        self,
        graph: &mut Graph,
        has_rule: Option<impl Fn(&[u8]) -> bool>,
        logs: &mut Logs,
    ) -> io::Result<()> {
        if has_rule.is_none() {
            logs.remove_tmp_of_dead_clients();
        }
        let is_in_use = |job| match &has_rule {
            Some(has_rule) => has_rule(graph.jobs.name(job)),
            None => self.requested.contains(job),
        };
        match garbage::find_live(graph, self.extent, has_rule.is_none(), is_in_use) {
            Some(live) => self.compact(graph, &live, logs),
            None => self.close(graph),
        }
    }
}

#[cfg(test)]
mod tests;
