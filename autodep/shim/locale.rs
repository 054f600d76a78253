//! A program that takes the user's locale makes a dozen calls to open its files and catalogs, from inside the C
//! library. All go through one function of glibc, so the shim writes a jump to itself at the start of that one.
//!
//! This is for speed alone. Where it cannot be done, the net stops those calls.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::imports::{IMPORTS, set_errno, variable};
use crate::intercept::{perform, request};
use crate::job::Job;
use crate::kernel::{MPROTECT, OPENAT};
use crate::loader::find_next;
use crate::runtime::text;
use crate::shared::call::{AT_FDCWD, Call};
use crate::shared::system::marked;

const PAGE_SIZE: u64 = 4096;
const READ_EXECUTE: u64 = 5;
const READ_WRITE_EXECUTE: u64 = 7;

/// `setlocale` is about to be called with this name.
pub fn prepare(job: &Job, name: u64) {
    static IS_TRIED: AtomicBool = AtomicBool::new(false);
    let has_files = |name| variable(name).is_some_and(|value| !matches!(value, b"" | b"C" | b"POSIX"));
    // SAFETY: the C library is about to read the same string.
    let asks_environment = name != 0 && unsafe { text(name) }.is_empty();
    if cfg!(target_arch = "x86_64")
        && asks_environment
        && !IS_TRIED.swap(true, Relaxed)
        && (has_files(b"LANG") || has_files(b"LC_ALL"))
    {
        redirect(job);
    }
}

fn redirect(job: &Job) -> Option<()> {
    // Another thread could be in the middle of the function.
    IMPORTS.single_threaded.filter(|flag| flag.load(Relaxed) != 0)?;
    let entry = find_next(b"__open64_nocancel").filter(|next| next.is_plain)?.address;
    let [a, b, c, d, e, f, g, h] = (open as *const () as u64).to_le_bytes();
    // endbr64; mov rax, open; jmp rax
    let jump = [0xf3, 0x0f, 0x1e, 0xfa, 0x48, 0xb8, a, b, c, d, e, f, g, h, 0xff, 0xe0];
    (entry % size_of_val(&jump) as u64 == 0).then_some(())?;
    // SAFETY: the page stays executable throughout.
    let protect =
        |permissions| unsafe { job.call(MPROTECT, [entry & !(PAGE_SIZE - 1), PAGE_SIZE, permissions, 0, 0]) };
    (protect(READ_WRITE_EXECUTE) == 0).then_some(())?;
    // SAFETY: the function is longer than the jump, and no call to it is under way.
    unsafe { (entry as *mut [u8; 16]).write(jump) };
    protect(READ_EXECUTE);
    Some(())
}

extern "C" fn open(path: u64, flags: i32, mode: u32) -> i32 {
    let arguments = [AT_FDCWD as u64, path, flags as u64, mode.into(), 0];
    let performed =
        Job::current().and_then(|job| perform(job, OPENAT, &request(Call::Open, arguments), arguments));
    // SAFETY: the very call that the C library asked for.
    let result = performed.unwrap_or_else(|| unsafe { marked(0, OPENAT, arguments) });
    if result < 0 {
        set_errno(-result);
    }
    result.max(-1) as i32
}
