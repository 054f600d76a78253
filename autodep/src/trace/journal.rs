//! The runner's end of the journal. Any process of the job can write anything in it, so nothing is trusted.

use std::sync::atomic::Ordering::SeqCst;

use lmake_proto::job::Tracing;

use crate::record::{Location, Origin, Recorder};
use crate::shared::call::Operation;
use crate::shared::journal::{self, COMPLETE, Journal, Outcome, REWINDING, Record, SIZE, START};

/// Past this size, the journal starts again from its beginning when nobody is writing. Each page of it costs
/// each process a fault.
const REWIND_SIZE: u32 = 1 << 10;

pub struct Reader {
    pub segment: i32,
    journal: Journal,
    next: u32,
    /// Records that were still being written when we passed them.
    unfinished: Vec<u32>,
    paths: Vec<u8>,
}

impl Reader {
    /// `None` where System V memory is forbidden or used up.
    pub fn new() -> Option<Self> {
        const SHM_NORESERVE: i32 = 0o10000;
        // SAFETY: the segment is new and stays attached for good. Marked as removed, it goes with its last
        // user, and Linux still lets others attach it until then.
        let (segment, journal) = unsafe {
            let segment = libc::shmget(libc::IPC_PRIVATE, SIZE, libc::IPC_CREAT | SHM_NORESERVE | 0o600);
            let address = libc::shmat(segment, std::ptr::null(), 0);
            libc::shmctl(segment, libc::IPC_RMID, std::ptr::null_mut());
            (segment, (address as isize != -1).then(|| Journal::at(address.cast()))?)
        };
        Some(Self { segment, journal, next: START, unfinished: Vec::new(), paths: Vec::new() })
    }

    pub fn open(&mut self, serial: u64, cookie: u64, tracing: &Tracing) {
        self.erase();
        let settings = [
            (tracing.ignore_stat, journal::IGNORE_STAT),
            (!tracing.track_listings, journal::IGNORE_LISTINGS),
            (tracing.auto_mkdir, journal::AUTO_MKDIR),
        ];
        let header = self.journal.header();
        header
            .settings
            .store(settings.iter().filter(|(is_on, _)| *is_on).map(|(_, flag)| flag).sum(), SeqCst);
        header.writers.store(0, SeqCst);
        header.lost.store(0, SeqCst);
        header.cookie.store(cookie, SeqCst);
        header.serial.store(serial, SeqCst);
    }

    /// Reads what is left, and tells the processes that outlive the job to stop reporting.
    pub fn close(&mut self, recorder: &mut Recorder) {
        self.journal.header().serial.store(0, SeqCst);
        self.drain(recorder);
        if self.journal.header().lost.load(SeqCst) != 0 {
            recorder.give_up(
                "a process could not reach the runner, for lack of descriptors or from another network \
                 namespace; use autodep = 'auto'",
            );
        }
    }

    pub fn roots_vary(&self) {
        self.journal.header().settings.fetch_or(journal::ROOTS_VARY, SeqCst);
    }

    pub fn keep_warm(&self, is_wanted: bool) {
        let settings = &self.journal.header().settings;
        settings.fetch_and(!journal::KEEP_WARM, SeqCst);
        settings.fetch_or(if is_wanted { journal::KEEP_WARM } else { 0 }, SeqCst);
    }

    pub fn drain(&mut self, recorder: &mut Recorder) {
        if self.read_all(recorder).is_none() {
            recorder.give_up(
                "the job wrote over the memory that it shares with the runner; use autodep = 'ptrace'",
            );
            // Nothing more can be read, and all of it must be erased for the next job.
            (self.next, self.unfinished) = (SIZE as u32, Vec::new());
            return;
        }
        let journal = self.journal;
        let writers = &journal.header().writers;
        if self.next > REWIND_SIZE && writers.compare_exchange(0, REWINDING, SeqCst, SeqCst).is_ok() {
            if self.read_all(recorder).is_some() {
                self.erase();
            }
            writers.fetch_sub(REWINDING, SeqCst);
        }
    }

    fn erase(&mut self) {
        let header = self.journal.header();
        let size = self.next.max(header.cursor.swap(START, SeqCst)).min(SIZE as u32) - START;
        if let Some(first) = self.journal.record(START, size as usize) {
            // SAFETY: `record` has checked the bounds, and nobody is writing.
            unsafe { first.cast::<u8>().write_bytes(0, size as usize) };
        }
        self.next = START;
        self.unfinished.clear();
    }

    fn read_all(&mut self, recorder: &mut Recorder) -> Option<()> {
        for offset in std::mem::take(&mut self.unfinished) {
            self.read(offset, recorder)?;
        }
        while self.journal.state(self.next).is_some_and(|state| state.load(SeqCst) != 0) {
            self.next += self.read(self.next, recorder)?;
        }
        Some(())
    }

    /// Gives the size of the record.
    fn read(&mut self, offset: u32, recorder: &mut Recorder) -> Option<u32> {
        let state = self.journal.state(offset)?.load(SeqCst);
        let size = state & !COMPLETE;
        let record = self.journal.record(offset, size as usize).filter(|_| size.is_multiple_of(8))?;
        if state & COMPLETE == 0 {
            self.unfinished.push(offset);
            return Some(size);
        }
        self.paths.resize(size as usize - size_of::<Record>(), 0);
        // SAFETY: `record` has checked the bounds. We work on a copy, which no process can change.
        let entry = unsafe {
            self.paths.as_mut_ptr().copy_from_nonoverlapping(record.add(1).cast(), self.paths.len());
            (&raw const (*record).entry).read()
        };
        let (first, rest) = self.paths.split_at_checked(entry.lengths[0].into())?;
        let paths = [first, rest.get(..entry.lengths[1].into())?];
        let location = |index: usize| Location {
            follow: entry.follow[index] != 0,
            ..Location::new(Origin::Journal, paths[index])
        };
        recorder.record_late(
            Operation::from_code(entry.operation)?,
            [0, 1].map(location),
            Outcome(entry.outcome),
        );
        Some(size)
    }
}
