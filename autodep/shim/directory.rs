//! `opendir` and `readdir`, whose system calls the net would stop. TeX makes them by the hundred thousand.
//!
//! The shim makes the stream and fills its buffer as glibc would, so glibc's own functions do all the rest.
//! That layout is private: with any other library or version, `None` leaves the call to it, and to the net.

use core::sync::atomic::{AtomicU8, AtomicU32, Ordering};

use crate::composite::{close, fail};
use crate::imports::IMPORTS;
use crate::intercept::{Hook, at_path, request};
use crate::job::Job;
use crate::kernel::{ENOENT, FUTEX, GETDENTS, OPENAT};
use crate::runtime::text;
use crate::shared::call::{AT_FDCWD, Call, O_CLOEXEC, O_DIRECTORY, O_NONBLOCK, Operation};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;

const BUFFER_SIZE: usize = 32 << 10;
/// As the `size` and `offset` of an empty buffer, which glibc never gives it: the listing is reported.
const REPORTED: usize = 1;

/// glibc's `DIR`, which its buffer follows.
#[repr(C, align(16))]
struct Stream {
    descriptor: i32,
    /// 1 if it is taken, and 2 if a thread waits for it.
    lock: AtomicU32,
    room: usize,
    size: usize,
    offset: usize,
    position: i64,
    error: i32,
}

/// glibc 2.20 to 2.42.
fn is_layout_known() -> bool {
    static VERSION: Hook = Hook::new();
    static ANSWER: AtomicU8 = AtomicU8::new(0);
    if ANSWER.load(Ordering::Relaxed) == 0 {
        let is_known = VERSION.next(b"gnu_get_libc_version").is_some_and(|next| {
            // SAFETY: that is its type, and it gives a constant string.
            let version =
                unsafe { text(core::mem::transmute::<u64, extern "C" fn() -> u64>(next.address)()) };
            matches!(version, [b'2', b'.', b'2' | b'3', _] | [b'2', b'.', b'4', b'0'..=b'2'])
        });
        ANSWER.store(1 + u8::from(is_known), Ordering::Relaxed);
    }
    ANSWER.load(Ordering::Relaxed) == 2
}

pub fn open(job: &Job, path: u64) -> Option<Verdict> {
    let malloc = IMPORTS.malloc.filter(|_| is_layout_known())?;
    let report = |operation, outcome| {
        if job.wants(operation) {
            // SAFETY: it is called once the kernel has read the path.
            unsafe { job.report(&at_path(operation, path), outcome) }
        }
    };
    let arguments = [AT_FDCWD as u64, path, O_DIRECTORY | O_NONBLOCK | O_CLOEXEC, 0, 0];
    // SAFETY: the kernel checks the path.
    let descriptor = match unsafe { job.call(OPENAT, arguments) } {
        ENOENT => {
            report(Operation::Inspect, Outcome::ABSENT);
            return Some(fail(ENOENT));
        }
        result => u64::try_from(result).ok()?,
    };
    report(if job.wants(Operation::List) { Operation::List } else { Operation::Inspect }, Outcome::PRESENT);
    let stream = malloc(size_of::<Stream>() + BUFFER_SIZE).cast::<Stream>();
    if stream.is_null() {
        close(job, descriptor);
    } else {
        let (descriptor, lock) = (descriptor as i32, AtomicU32::new(0));
        let (room, size, offset) = (BUFFER_SIZE, REPORTED, REPORTED);
        // SAFETY: it has just been allocated.
        unsafe { stream.write(Stream { descriptor, lock, room, size, offset, position: 0, error: 0 }) };
    }
    Some(Verdict::answer(stream as u64))
}

/// Fills the buffer if it is used up. It answers only at the end of the directory.
pub fn refill(job: &Job, stream: u64) -> Option<Verdict> {
    const FUTEX_WAKE_PRIVATE: u64 = 129;
    let stream = Some(stream as *mut Stream).filter(|stream| !stream.is_null() && is_layout_known())?;
    // SAFETY: glibc is about to use the same stream. Its fields change only under its lock, which we take.
    unsafe {
        ((&raw const (*stream).offset).read_volatile() >= (&raw const (*stream).size).read_volatile())
            .then_some(())?;
        let (lock, descriptor) = (&(*stream).lock, (*stream).descriptor as u64);
        lock.compare_exchange(0, 1, Ordering::Acquire, Ordering::Relaxed).ok()?;
        if (*stream).size == 0 {
            job.announce(&request(Call::Descriptor(Operation::List), [descriptor, 0, 0, 0, 0]));
        }
        let arguments = [descriptor, stream.add(1) as u64, (*stream).room as u64, 0, 0];
        let size = ((*stream).offset >= (*stream).size).then(|| job.call(GETDENTS, arguments));
        if let Some(size @ 1..) = size {
            ((*stream).size, (*stream).offset) = (size as usize, 0);
        }
        if lock.swap(0, Ordering::Release) > 1 {
            job.call(FUTEX, [lock.as_ptr() as u64, FUTEX_WAKE_PRIVATE, 1, 0, 0]);
        }
        (size == Some(0)).then(|| Verdict::answer(0))
    }
}
