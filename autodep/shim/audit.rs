//! Life under `LD_AUDIT`: the loader says what it opens, and hands over the C library before anything binds to it.
//!
//! `la_symbind` is not told of calls through the global offset table, which is how Rust and `-fno-plt`
//! programs make all of theirs. So the hooks are written into the C library's own symbol table instead.

use crate::hooks::for_each_hook;
use crate::imports::remember_environment;
use crate::intercept::{Next, announce_library};
use crate::job::Job;
use crate::kernel::MPROTECT;
use crate::runtime::text;
use crate::symbols::Object;

const PT_LOAD: u32 = 1;
const PROT_READ: u64 = 1;
const PROT_WRITE: u64 = 2;
const PROT_EXEC: u64 = 4;

#[repr(C)]
struct Segment {
    kind: u32,
    permissions: u32,
    offset: u64,
    address: u64,
    physical_address: u64,
    file_size: u64,
    memory_size: u64,
    alignment: u64,
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(i32, *const u64, *mut u64) = start;

extern "C" fn start(_count: i32, _arguments: *const u64, environment: *mut u64) {
    remember_environment(environment);
}

/// The two versions differ in nothing that we use, and on aarch64 a loader that has the second refuses the first.
#[unsafe(no_mangle)]
extern "C" fn la_version(loader_version: u32) -> u32 {
    loader_version.min(2)
}

#[unsafe(no_mangle)]
extern "C" fn la_objsearch(name: u64, _cookie: u64, _origin: u32) -> u64 {
    // SAFETY: the loader passes a string.
    if let Some(job) = Job::current().filter(|_| unsafe { text(name) }.contains(&b'/')) {
        announce_library(job, name);
    }
    name
}

#[unsafe(no_mangle)]
extern "C" fn la_objopen(object: &Object, namespace: i64, cookie: u64) -> u32 {
    // Unlike the name that was searched for, this one has `$ORIGIN` expanded.
    la_objsearch(object.name, cookie, 0);
    if let Some(job) = Job::current()
        && namespace == 0
        && object.is_c_library()
        && redirect(job, object).is_none()
        && let Some(journal) = job.journal
    {
        journal.header().lost.store(1, core::sync::atomic::Ordering::SeqCst);
    }
    0
}

fn redirect(job: &Job, library: &Object) -> Option<()> {
    let mut sample = 0;
    library.find(b"open", |symbol| sample = (symbol as u64).wrapping_sub(library.base))?;
    // SAFETY: a library starts with its ELF header, which gives the place and number of its segments.
    let segments = unsafe {
        let (offset, count) = (*((library.base + 32) as *const u64), *((library.base + 56) as *const u16));
        core::slice::from_raw_parts((library.base + offset) as *const Segment, count.into())
    };
    // The symbols are in the first segment, which starts on a page.
    let segment = segments.iter().find(|segment| segment.kind == PT_LOAD)?;
    if segment.address != 0 || sample >= segment.memory_size {
        return None;
    }
    let usual =
        PROT_READ | u64::from(segment.permissions & 2) | (u64::from(segment.permissions & 1) * PROT_EXEC);
    // SAFETY: the segment keeps at least the permissions that it had.
    let protect =
        |permissions| unsafe { job.call(MPROTECT, [library.base, segment.memory_size, permissions, 0, 0]) };
    (protect(usual | PROT_WRITE) == 0).then_some(())?;
    for_each_hook(&|hook, name, entry| {
        // SAFETY: the table is writable, and no other thread exists yet.
        let real = library.find(name, |symbol| unsafe { (*symbol).value = entry.wrapping_sub(library.base) });
        hook.remember(real.map(|address| Next { address, is_plain: false }));
    });
    protect(usual);
    Some(())
}

/// A hook is only ever reached through `redirect`, which has told it what comes next.
pub fn find_next(_name: &[u8]) -> Option<Next> {
    None
}

/// The loader has reported each of them already.
pub fn report_libraries() {}
