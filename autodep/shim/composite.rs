//! Functions whose system calls are made inside the C library, where they cannot be marked. They are common
//! enough to be worth doing here, in their plain cases. `None` leaves a call to the C library, and the net.

use crate::imports::{IMPORTS, set_errno};
use crate::intercept::{Hook, at_path, perform, request};
use crate::job::Job;
use crate::kernel::{CLOSE, EINVAL, ENOENT, OPENAT, READLINKAT};
use crate::report::Buffer;
use crate::runtime::text;
use crate::shared::PATH_MAX;
use crate::shared::call::{AT_FDCWD, Call, O_CLOEXEC, O_PATH, Operation};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;

const HERE: u64 = AT_FDCWD as u64;

fn fail(error: i64) -> Verdict {
    set_errno(-error);
    Verdict::answer(0)
}

fn close(job: &Job, descriptor: u64) {
    // SAFETY: the callers have just opened it.
    unsafe { job.call(CLOSE, [descriptor, 0, 0, 0, 0]) };
}

/// `fopen`, as `open` and `fdopen`.
pub fn open_stream(job: &Job, path: u64, mode: u64, flags: u64) -> Option<Verdict> {
    static FDOPEN: Hook = Hook::new();
    // SAFETY: the C library would read the same string.
    matches!(unsafe { text(mode) }, [b'r' | b'w'] | [b'r' | b'w', b'b' | b'e' | b't']).then_some(())?;
    let address = FDOPEN.next(b"fdopen").filter(|next| next.is_plain)?.address;
    // SAFETY: that is the type of `fdopen`.
    let fdopen = unsafe { core::mem::transmute::<u64, extern "C" fn(i32, u64) -> u64>(address) };
    let arguments = [HERE, path, flags, 0o666, 0];
    let descriptor = perform(job, OPENAT, &request(Call::Open, arguments), arguments)?;
    if descriptor < 0 {
        return Some(fail(descriptor));
    }
    let stream = fdopen(descriptor as i32, mode);
    if stream == 0 {
        close(job, descriptor as u64);
    }
    Some(Verdict::answer(stream))
}

/// `realpath`, which gcc calls for every header that it looks for. The kernel resolves the whole path at once.
pub fn real_path(job: &Job, path: u64, destination: u64) -> Option<Verdict> {
    let report = |outcome| {
        if job.wants(Operation::Inspect) {
            // SAFETY: it is called once the kernel has read the path.
            unsafe { job.report(&at_path(Operation::Inspect, path), outcome) }
        }
    };
    (path != destination).then_some(())?;
    // SAFETY: the kernel checks the path.
    let descriptor = match unsafe { job.call(OPENAT, [HERE, path, O_PATH | O_CLOEXEC, 0, 0]) } {
        ENOENT => {
            // SAFETY: the kernel has read the path, and `realpath` is given `PATH_MAX` bytes or none.
            let (path, destination) = unsafe { (text(path), (destination as *mut [u8; PATH_MAX]).as_mut()) };
            if let Some(destination) = destination {
                copy_up_to_missing(job, path, destination)?;
            }
            report(Outcome::ABSENT);
            return Some(fail(ENOENT));
        }
        result => u64::try_from(result).ok()?,
    };
    let mut buffer = Buffer::uninit();
    let name = job.name_of(descriptor as i32, &mut buffer);
    close(job, descriptor);
    let name = name?;
    report(Outcome::PRESENT);
    let copy = if destination == 0 { IMPORTS.malloc?(name.len() + 1) } else { destination as *mut u8 };
    if !copy.is_null() {
        // SAFETY: a `Buffer` is smaller than the caller's `PATH_MAX` bytes, or else we have just allocated enough.
        unsafe {
            copy.copy_from_nonoverlapping(name.as_ptr(), name.len());
            copy.add(name.len()).write(0);
        }
    }
    Some(Verdict::answer(copy as u64))
}

/// When it fails, glibc leaves in the caller's buffer the path as far as its first missing component.
fn copy_up_to_missing(job: &Job, path: &[u8], destination: &mut [u8]) -> Option<()> {
    let mut end: usize = 0;
    for part in path.strip_prefix(b"/")?.split(|&byte| byte == b'/') {
        // What comes before is a directory, or the kernel would have given another error.
        if part == b".." {
            end = destination.get(..end)?.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        }
        if matches!(part, b"" | b"." | b"..") {
            continue;
        }
        let room = destination.get_mut(end..)?.get_mut(..part.len() + 2)?;
        room.iter_mut().zip(b"/".iter().chain(part).chain(b"\0")).for_each(|(to, from)| *to = *from);
        end += part.len() + 1;
        let mut content = 0_u8;
        // SAFETY: the path is terminated, and there is room for one byte.
        match unsafe {
            job.call(READLINKAT, [HERE, destination.as_ptr() as u64, &raw mut content as u64, 1, 0])
        } {
            EINVAL => {}
            result => return (result == ENOENT).then_some(()),
        }
    }
    None
}
