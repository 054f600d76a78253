//! The shared memory in which a job's processes note their accesses without waking the runner.
//!
//! It is a System V segment: attaching takes one system call, no path and no descriptor that a job could
//! close. After a `Header` come records, each a `Record` and its absolute paths, padded to 8 bytes.
//! A writer claims room by swapping its size into the first word, so that a writer that dies at any moment
//! leaves a record that can be skipped. Whoever finds the journal full reports by a slower way.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

pub const SIZE: usize = 16 << 20;
pub const START: u32 = size_of::<Header>() as u32;

/// Flags of `Header::settings`.
pub const IGNORE_STAT: u32 = 1;
pub const IGNORE_LISTINGS: u32 = 1 << 1;
pub const AUTO_MKDIR: u32 = 1 << 2;
/// Some process has changed its root, so a path means nothing without the process that used it.
pub const ROOTS_VARY: u32 = 1 << 3;
/// The next `fork` is to leave a warm interpreter.
pub const KEEP_WARM: u32 = 1 << 15;

/// In `Header::writers`, while the runner empties the journal.
pub const REWINDING: u32 = 1 << 31;
/// In `Record::state`, once the rest of the record can be read.
pub const COMPLETE: u32 = 1;

#[repr(C, align(8))]
pub struct Header {
    /// Names the current job. A process of any other must leave the journal alone.
    pub serial: AtomicU64,
    /// What marks a system call as already reported.
    pub cookie: AtomicU64,
    pub settings: AtomicU32,
    pub writers: AtomicU32,
    /// No record before this offset is free.
    pub cursor: AtomicU32,
    /// Not zero if some access could not be reported at all.
    pub lost: AtomicU32,
}

/// What the process found, so that the runner, which looks later, can tell if things have changed since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome(pub u64);

impl Outcome {
    pub const UNKNOWN: Self = Self(0);
    pub const ABSENT: Self = Self(u64::MAX);
    /// Any other value is the inode number of what was found.
    pub const PRESENT: Self = Self(u64::MAX - 1);
}

#[repr(C)]
pub struct Record {
    /// The size of the whole record, plus `COMPLETE`.
    pub state: AtomicU32,
    pub entry: Entry,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct Entry {
    pub operation: u8,
    pub follow: [u8; 2],
    pub lengths: [u16; 2],
    pub outcome: u64,
}

#[derive(Clone, Copy)]
pub struct Journal(*mut u8);

impl Journal {
    /// # Safety
    /// `address` is the start of a mapping of `SIZE` bytes that stays as long as the value is used.
    pub unsafe fn at(address: *mut u8) -> Self {
        Self(address)
    }

    pub fn header(&self) -> &Header {
        // SAFETY: the mapping is aligned and large enough, and any bytes make a valid `Header`.
        unsafe { &*self.0.cast() }
    }

    /// The record of `size` bytes at `offset`, if such a one can exist.
    pub fn record(&self, offset: u32, size: usize) -> Option<*mut Record> {
        let fits = offset >= START && offset.is_multiple_of(8) && offset as usize + size <= SIZE;
        (fits && size >= size_of::<Record>()).then(|| self.0.wrapping_add(offset as usize).cast())
    }

    pub fn state(&self, offset: u32) -> Option<&AtomicU32> {
        // SAFETY: `record` has checked the bounds and the alignment.
        self.record(offset, size_of::<Record>()).map(|record| unsafe { &(*record).state })
    }

    /// Adds a record whose paths are `parts`, end to end. False if there is no room.
    pub fn append(&self, entry: Entry, parts: &[&[u8]]) -> bool {
        let size = (size_of::<Record>() + parts.iter().map(|part| part.len()).sum::<usize>() + 7) & !7;
        let writers = &self.header().writers;
        let claimed = if writers.fetch_add(1, SeqCst) & REWINDING == 0 { self.claim(size) } else { None };
        if let Some(record) = claimed {
            // SAFETY: `claim` gave these `size` bytes to this writer alone.
            unsafe {
                (*record).entry = entry;
                let mut end = record.add(1).cast::<u8>();
                for part in parts {
                    end.copy_from_nonoverlapping(part.as_ptr(), part.len());
                    end = end.add(part.len());
                }
                (*record).state.fetch_or(COMPLETE, SeqCst);
            }
        }
        writers.fetch_sub(1, SeqCst);
        claimed.is_some()
    }

    fn claim(&self, size: usize) -> Option<*mut Record> {
        let cursor = &self.header().cursor;
        let mut offset = cursor.load(SeqCst);
        loop {
            let record = self.record(offset, size)?;
            match self.state(offset)?.compare_exchange(0, size as u32, SeqCst, SeqCst) {
                Ok(_) => {
                    cursor.fetch_max(offset + size as u32, SeqCst);
                    return Some(record);
                }
                Err(state) => offset = offset.checked_add((state & !COMPLETE).max(1))?,
            }
        }
    }
}
