//! The job that this process belongs to, learnt once from the environment, which the process may then clear.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use crate::imports::variable;
use crate::kernel::{SHMAT, SHMDT};
use crate::shared::journal::Journal;
use crate::shared::system::marked;
use crate::shared::{JOB_VARIABLE, MODE_WITH_NET};

const AF_UNIX: u16 = 1;

#[repr(C)]
pub struct Address {
    family: u16,
    name: [u8; 108],
}

pub struct Job {
    pub has_net: bool,
    serial: AtomicU64,
    pub cookie: u64,
    pub journal: Option<Journal>,
    pub address: Address,
    pub address_size: u64,
}

struct Slot {
    state: AtomicU8,
    job: UnsafeCell<Option<Job>>,
}

// SAFETY: `job` is written once, by whoever moves `state` to `FILLING`, and read only once that is `FILLED`.
unsafe impl Sync for Slot {}

const EMPTY: u8 = 0;
const FILLING: u8 = 1;
const FILLED: u8 = 2;

static SLOT: Slot = Slot { state: AtomicU8::new(EMPTY), job: UnsafeCell::new(None) };

fn decimal(digits: &[u8]) -> Option<u64> {
    digits.iter().try_fold(0_u64, |number, digit| {
        number.checked_mul(10)?.checked_add(digit.is_ascii_digit().then(|| u64::from(digit - b'0'))?)
    })
}

impl Job {
    /// `None` if the shim has nothing to do in this process.
    pub fn current() -> Option<&'static Self> {
        if SLOT.state.load(Ordering::Acquire) != FILLED {
            // The constructor of another library can get here before ours.
            let value = variable(JOB_VARIABLE.as_bytes())?;
            SLOT.state.compare_exchange(EMPTY, FILLING, Ordering::Acquire, Ordering::Relaxed).ok()?;
            // SAFETY: see `Slot`.
            unsafe { *SLOT.job.get() = Self::join(value) };
            SLOT.state.store(FILLED, Ordering::Release);
        }
        // SAFETY: see `Slot`.
        unsafe { (*SLOT.job.get()).as_ref() }
    }

    fn join(value: &[u8]) -> Option<Self> {
        let mut fields = value.split(|&byte| byte == b':');
        let has_net = fields.next()? == [MODE_WITH_NET];
        let (segment, serial, name) = (decimal(fields.next()?), decimal(fields.next()?)?, fields.next()?);
        let journal = segment.and_then(|segment| attach(segment, serial));
        if has_net && journal.is_none() {
            return None;
        }
        let cookie = journal.map_or(0, |journal| journal.header().cookie.load(Ordering::Relaxed));
        let mut address = Address { family: AF_UNIX, name: [0; 108] };
        address.name.iter_mut().skip(1).zip(name).for_each(|(to, from)| *to = *from);
        let serial = AtomicU64::new(serial);
        Some(Self { has_net, serial, cookie, journal, address, address_size: 3 + name.len() as u64 })
    }

    pub fn serial(&self) -> u64 {
        self.serial.load(Ordering::Relaxed)
    }

    /// For a process that a warm interpreter has just made, which belongs to the runner's present job.
    pub fn join_current(&self) {
        if let Some(journal) = self.journal {
            self.serial.store(journal.header().serial.load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }

    /// Whether this process has outlived its job.
    pub fn is_over(&self) -> bool {
        self.journal.is_some_and(|journal| journal.header().serial.load(Ordering::Relaxed) != self.serial())
    }

    pub fn has_setting(&self, setting: u32) -> bool {
        self.journal.is_some_and(|journal| journal.header().settings.load(Ordering::Relaxed) & setting != 0)
    }

    /// A system call that the net lets through.
    ///
    /// # Safety
    /// As for the system call itself.
    pub unsafe fn call(&self, number: u64, arguments: [u64; 5]) -> i64 {
        // SAFETY: the caller's promise.
        unsafe { marked(self.cookie, number, arguments) }
    }
}

fn attach(segment: u64, serial: u64) -> Option<Journal> {
    // SAFETY: the kernel picks a free address.
    let address = unsafe { marked(0, SHMAT, [segment, 0, 0, 0, 0]) };
    if address < 0 {
        return None;
    }
    // SAFETY: any segment holds a header, and only the runner's holds the serial, which is random.
    let journal = unsafe { Journal::at(address as *mut u8) };
    if journal.header().serial.load(Ordering::Relaxed) == serial {
        return Some(journal);
    }
    // SAFETY: nothing points into the segment any more.
    unsafe { marked(0, SHMDT, [address as u64, 0, 0, 0, 0]) };
    None
}
