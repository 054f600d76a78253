//! `realpath`, which gcc calls for every system header that it looks for. `None` leaves a call to the C library.

use crate::composite::{HERE, close, fail};
use crate::imports::IMPORTS;
use crate::intercept::at_path;
use crate::job::Job;
use crate::kernel::{EINVAL, ENOENT, FACCESSAT, OPENAT2, READLINKAT};
use crate::report::Buffer;
use crate::runtime::{Text, text};
use crate::shared::call::{AT_FDCWD, O_CLOEXEC, O_PATH, Operation};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;

pub fn real_path(job: &Job, path: u64, destination: u64) -> Option<Verdict> {
    (path != destination && path != 0).then_some(())?;
    let mut real = Text::new();
    // SAFETY: the C library would read the same string.
    let outcome = follow(job, unsafe { text(path) }, &mut real)?;
    if job.wants(Operation::Inspect) {
        // SAFETY: the same.
        unsafe { job.report(&at_path(Operation::Inspect, path), outcome) }
    }
    let is_found = outcome == Outcome::PRESENT;
    let size = real.as_bytes().len() + 1;
    // When it fails, glibc leaves in the caller's buffer the path as far as its first missing component.
    let copy = if destination == 0 && is_found { IMPORTS.malloc?(size) } else { destination as *mut u8 };
    if !copy.is_null() {
        // SAFETY: a `Text` is smaller than the caller's `PATH_MAX` bytes, or else we have just allocated enough.
        unsafe { copy.copy_from_nonoverlapping(real.address() as *const u8, size) };
    }
    Some(if is_found { Verdict::answer(copy as u64) } else { fail(ENOENT) })
}

/// Puts in `real` where `path` leads, or its first component that is missing.
fn follow(job: &Job, path: &[u8], real: &mut Text) -> Option<Outcome> {
    const MAX_LINKS: usize = 20;
    let (mut buffer, mut rest) = (Buffer::uninit(), Text::new());
    if *path.first()? != b'/' {
        real.push(job.name_of(AT_FDCWD, &mut buffer).filter(|name| name.len() > 1)?)?;
    }
    rest.push(path)?;
    let (mut done, mut links, existing) = (0, 0, existing_length(job, &rest));
    while let Some(left) = rest.as_bytes().get(done..) {
        let part = left.split(|&byte| byte == b'/').next()?;
        let after = left.get(part.len()..)?;
        done += part.len() + 1;
        match part {
            b"" | b"." => continue,
            b".." => {
                real.pop();
                continue;
            }
            _ => real.push(b"/").and_then(|()| real.push(part))?,
        }
        match existing {
            Some(length) if done <= length + 1 => continue,
            Some(_) => return Some(Outcome::ABSENT),
            None => {}
        }
        let mut read_link = |path: &Text| {
            let (address, room) = (buffer.as_mut_ptr() as u64, size_of::<Buffer>() as u64);
            // SAFETY: the path is terminated, and the buffer has that much room.
            unsafe { job.call(READLINKAT, [HERE, path.address(), address, room, 0]) }
        };
        match read_link(real) {
            ENOENT => return Some(Outcome::ABSENT),
            // No later call would tell that this must be a directory.
            EINVAL if matches!(after, [b'/'] | [b'/', b'/' | b'.', ..]) => {
                real.push(b"/.")?;
                (read_link(real) == EINVAL).then(|| real.pop())?;
            }
            EINVAL => {}
            size => {
                let size = usize::try_from(size).ok().filter(|_| links < MAX_LINKS)?;
                // SAFETY: the kernel has written that many bytes.
                let target = unsafe { core::slice::from_raw_parts(buffer.as_ptr().cast::<u8>(), size) };
                let mut longer = Text::new();
                longer.push(target)?;
                longer.push(after)?;
                if target.starts_with(b"/") {
                    *real = Text::new()
                } else {
                    real.pop()
                }
                (rest, done, links) = (longer, 0, links + 1);
            }
        }
    }
    if real.as_bytes().is_empty() {
        real.push(b"/")?;
    }
    Some(Outcome::PRESENT)
}

/// For a long path with no link in it, the length of the part that exists. That takes two or three calls, where the C
/// library makes one for each component.
fn existing_length(job: &Job, path: &Text) -> Option<usize> {
    const RESOLVE_NO_SYMLINKS: u64 = 4;
    path.as_bytes().iter().filter(|&&byte| byte == b'/').nth(3)?;
    let how = [O_PATH | O_CLOEXEC, 0, RESOLVE_NO_SYMLINKS];
    // SAFETY: the path is terminated, and `how` is laid out as an `open_how`.
    let opened = unsafe {
        job.call(OPENAT2, [HERE, path.address(), how.as_ptr() as u64, size_of_val(&how) as u64, 0])
    };
    if opened >= 0 {
        close(job, opened as u64);
        return Some(path.as_bytes().len());
    }
    let (mut start, mut result) = (Text::new(), opened);
    start.push(path.as_bytes())?;
    while result == ENOENT {
        start.pop();
        result = match start.as_bytes() {
            [] => 0,
            // SAFETY: the path is terminated.
            _ => unsafe { job.call(FACCESSAT, [HERE, start.address(), 0, 0, 0]) },
        };
    }
    (result == 0).then_some(start.as_bytes().len())
}
