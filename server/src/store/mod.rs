//! Keeps the graph on disk, in `db`: a `format` number, a `snapshot`, and journals of later changes.
//!
//! Every commit goes to the journal at once, so killing the server loses nothing. Once the journal is large beside
//! the snapshot, a checkpoint writes a new snapshot. Until the first one, there is only `journal.0`.
//!
//! A store that is closed with much `garbage` in it goes through a `compaction`.

pub mod admin;
mod checkpoint;
mod compaction;
pub mod compilations;
mod entry;
mod format_1;
mod garbage;
mod job_files;
mod journal;
mod rows;
mod snapshot;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use checkpoint::Checkpointer;
use entry::Stored;
use garbage::Extent;
pub use job_files::Logs;
use journal::Journal;
use lmake_proto::removal::OwnPath;

use crate::graph::{FileMarks, Graph, IdSet, JobId};
use crate::sealed::{Durability, replace_file};

const FORMAT: u32 = 2;
const FORMAT_LABEL: &str = "lmake store format ";

/// A journal grows as large as the snapshot, so that all checkpoints together write about as much as the commits do.
const LEAST_JOURNAL_LIMIT: u64 = 256 << 10;
/// A server that exits leaves a journal of at most one part in this many, so that the next one starts quickly.
const CLOSING_SHARE: u64 = 16;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} has format {1}, from a newer lmake; this one reads format {FORMAT}. Use that newer lmake")]
    Newer(PathBuf, u32),
    #[error("cannot open {0}: {1}. Check the free space and the permissions there")]
    Disk(PathBuf, io::Error),
}

pub struct Store {
    directory: OwnPath,
    journal: Journal,
    stored: Stored,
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
        || format_1::is_locked(error)
}

fn format_text() -> String {
    format!("{FORMAT_LABEL}{FORMAT}\n")
}

/// A power cut takes the end of the journal. What comes before is still true, so it is kept.
fn salvage(directory: &OwnPath, broken: &Journal, graph: &mut Graph) -> io::Result<String> {
    graph.globals.sources_digest = 0;
    let aside = directory.with_suffix("damaged-journal");
    aside.write(fs::read(journal::path(directory, broken.generation))?)?;
    for file in graph.files.ids() {
        if graph.files[file].record.made.is_some() {
            graph.files.edit(file).marks.insert(FileMarks::DOUBTED);
        }
    }
    Ok(format!("the store was damaged: its last records are set aside in {}, and rebuilt", aside.display()))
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
            Ok(Some(FORMAT)) => Self::load(directory),
            Ok(Some(1)) => match format_1::load(directory) {
                Ok((graph, notice)) => {
                    Self::migrate(directory, graph).map_err(disk)?;
                    Self::load(directory).map(|opened| Opened { notice, ..opened })
                }
                Err(error) => Err(error),
            },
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
        draft.join("format").write(format_text())?;
        Journal::create(&draft, 0)?;

        draft.rename(directory)
    }

    /// The store is a whole one of format 1 until its number changes: that format knows no snapshot, and one more
    /// empty journal changes nothing for it.
    fn migrate(directory: &OwnPath, graph: Graph) -> io::Result<()> {
        snapshot::write_whole(directory, &graph)?;
        replace_file(&directory.join("format"), format_text().as_bytes(), Durability::UserData)?;
        fs::File::open(directory)?.sync_all()
    }

    fn load(directory: &OwnPath) -> io::Result<Opened> {
        let (mut graph, first, snapshot_size) = snapshot::load(directory)?.unwrap_or_default();
        let (journal, is_whole) =
            journal::replay(directory, first, |bytes| entry::replay(bytes, &mut graph))?;
        // Before anything is added, or a later journal would be replayed after it.
        journal::remove_unless(directory, |generation| (first..=journal.generation).contains(&generation))?;
        format_1::remove_pages(directory);
        snapshot::remove_draft(directory);
        let mut store = Self {
            directory: directory.to_owned(),
            journal,
            stored: Stored::all_of(&mut graph),
            checkpointer: Checkpointer::new(snapshot_size),
            extent: Extent::of(&graph),
            requested: IdSet::default(),
        };
        let notice = (!is_whole).then(|| salvage(directory, &store.journal, &mut graph)).transpose()?;
        if !is_whole {
            store.append(&mut graph)?;
        }
        Ok(Opened { store, graph, notice })
    }

    fn append(&mut self, graph: &mut Graph) -> io::Result<()> {
        self.journal.append(&self.stored.entry(graph)?)?;
        self.checkpointer.note_edits(graph);
        self.stored.advance(graph);
        Ok(())
    }

    /// On an error, the changes stay in the graph for the next commit.
    pub fn commit(&mut self, graph: &mut Graph) -> io::Result<()> {
        if self.stored.is_behind(graph) {
            self.append(graph)?;
        }
        if !self.checkpointer.is_publishing() {
            self.advance_checkpoint(graph, self.checkpointer.snapshot_size.max(LEAST_JOURNAL_LIMIT));
        }
        Ok(())
    }

    /// The graph must be committed. Returns whether there is more to do.
    fn advance_checkpoint(&mut self, graph: &mut Graph, journal_limit: u64) -> bool {
        if self.checkpointer.is_ready() && self.journal.backlog() > journal_limit {
            match Journal::create(&self.directory, self.journal.generation + 1) {
                Ok(journal) => {
                    graph.sweep_segments();
                    self.checkpointer.begin(&self.directory, graph, journal.generation);
                    self.journal = journal;
                }
                Err(error) => tracing::error!(%error, "cannot start a journal"),
            }
        }
        self.checkpointer.write_slice(&self.directory, graph)
    }

    pub fn close(mut self, graph: &mut Graph) -> io::Result<()> {
        self.commit(graph)?;
        while self.advance_checkpoint(graph, self.checkpointer.snapshot_size / CLOSING_SHARE) {}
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
