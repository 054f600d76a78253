//! The changes since the last checkpoint, written with no `fsync` so that a commit costs microseconds.
//!
//! `journal.N` starts with its committed length, sealed and padded to `HEADER_SIZE`. Each entry is a
//! little-endian `u32` length and that many sealed bytes. Bytes past the committed length are from a
//! commit that a crash cut short. A file that stops before that length has lost data.

use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::Path;

use lmake_proto::removal::OwnPath;
use nix::sys::uio::pwritev;

use super::damaged;
use crate::sealed::{seal, unseal};

const HEADER_SIZE: usize = 16;
const DRAFT: &str = "journal.new";

pub struct Journal {
    file: File,
    pub generation: u64,
    length: u64,
    /// The size of the earlier journals that were replayed before it.
    earlier: u64,
}

pub fn path(directory: &OwnPath, generation: u64) -> OwnPath {
    directory.join(format!("journal.{generation}"))
}

/// In increasing order.
pub fn generations(directory: &Path) -> io::Result<Vec<u64>> {
    let mut generations = Vec::new();
    for entry in fs::read_dir(directory)? {
        let name = entry?.file_name();
        generations.extend(name.to_str().and_then(|name| name.strip_prefix("journal.")?.parse::<u64>().ok()));
    }
    generations.sort_unstable();
    Ok(generations)
}

fn header(length: u64) -> io::Result<Vec<u8>> {
    seal(&length.to_le_bytes())
}

fn is_empty(directory: &OwnPath, generation: u64) -> bool {
    fs::read(path(directory, generation)).ok() == header(HEADER_SIZE as u64).ok()
}

/// Gives each sound entry from the journal `first` on to `apply`. Returns the last journal that it read, and whether
/// that was all that had been committed.
pub fn replay(
    directory: &OwnPath,
    first: u64,
    mut apply: impl FnMut(&[u8]) -> bool,
) -> io::Result<(Journal, bool)> {
    let generations = generations(directory)?;
    if !generations.contains(&first) {
        return Err(damaged("its snapshot and its journal do not agree"));
    }
    let (mut journal, mut is_whole) = Journal::open(directory, first, &mut apply)?;
    while is_whole && generations.contains(&(journal.generation + 1)) {
        let earlier = journal.backlog();
        (journal, is_whole) = Journal::open(directory, journal.generation + 1, &mut apply)?;
        journal.earlier = earlier;
    }
    // In format 1, a compaction that was cut short leaves the old store's last journal.
    let mut later = generations.into_iter().filter(|&generation| generation > journal.generation);
    is_whole &= later.all(|generation| first == 0 && is_empty(directory, generation));
    Ok((journal, is_whole))
}

pub fn remove_unless(directory: &OwnPath, stays: impl Fn(u64) -> bool) -> io::Result<()> {
    let mut useless = generations(directory)?.into_iter().filter(|&generation| !stays(generation));
    useless.try_for_each(|generation| path(directory, generation).remove())
}

pub fn sync_all(directory: &OwnPath) -> io::Result<()> {
    generations(directory)?
        .into_iter()
        .try_for_each(|generation| File::open(path(directory, generation))?.sync_all())
}

impl Journal {
    pub fn create(directory: &OwnPath, generation: u64) -> io::Result<Self> {
        let draft = directory.join(DRAFT);
        let file = draft.create()?;
        file.write_all_at(&header(HEADER_SIZE as u64)?, 0)?;
        draft.rename(&path(directory, generation))?;
        Ok(Self { file, generation, length: HEADER_SIZE as u64, earlier: 0 })
    }

    /// Gives each sound entry to `replay`, and tells whether that was all that had been committed.
    fn open(
        directory: &OwnPath,
        generation: u64,
        mut replay: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<(Self, bool)> {
        let path = path(directory, generation);
        let bytes = fs::read(&path)?;
        let committed =
            bytes.get(..HEADER_SIZE).and_then(|header| unseal(header).ok()).map(u64::from_le_bytes);
        let mut length = HEADER_SIZE;
        while committed.is_some_and(|committed| (length as u64) < committed)
            && let Some((size, rest)) = bytes[length..].split_first_chunk()
            && let Some(entry) = rest.get(..u32::from_le_bytes(*size) as usize)
            && replay(entry)
        {
            length += size.len() + entry.len();
        }
        let file = File::options().write(true).open(path)?;
        Ok((Self { file, generation, length: length as u64, earlier: 0 }, committed == Some(length as u64)))
    }

    /// How much a server that started now would replay, if no checkpoint has failed.
    pub fn backlog(&self) -> u64 {
        self.earlier + self.length - HEADER_SIZE as u64
    }

    /// On an error, the journal is as it was.
    pub fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        let size = u32::try_from(entry.len()).map_err(io::Error::other)?;
        let size = size.to_le_bytes();
        let parts = [IoSlice::new(&size), IoSlice::new(entry)];
        let total = size.len() + entry.len();
        if pwritev(&self.file, &parts, self.length as i64)? < total {
            // This says why the write fell short.
            self.file.write_all_at(&[&size, entry].concat(), self.length)?;
        }
        self.file.write_all_at(&header(self.length + total as u64)?, 0)?;
        self.length += total as u64;
        Ok(())
    }
}
