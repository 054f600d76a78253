//! Functions whose system calls are made inside the C library, where they cannot be marked. They are common
//! enough to be worth doing here, in their plain cases. `None` leaves a call to the C library, and the net.

use crate::imports::{IMPORTS, set_errno, variable};
use crate::intercept::{Hook, at_path, perform, request};
use crate::job::Job;
use crate::kernel::{CLOSE, EINVAL, ENOENT, FSTATAT, OPENAT, READLINKAT, Stat};
use crate::report::Buffer;
use crate::runtime::{Text, text};

use crate::shared::call::{AT_FDCWD, Call, Operation};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;

const HERE: u64 = AT_FDCWD as u64;

pub fn fail(error: i64) -> Verdict {
    set_errno(-error);
    Verdict::answer(0)
}

pub fn close(job: &Job, descriptor: u64) {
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

/// `execvp`, which makes a call that the net stops for each directory of the search. The directories that lack the
/// name are noted here, and `execute` gets the first path that is left.
pub fn search_program(job: &Job, name: u64, execute: impl FnOnce(u64)) -> Option<Verdict> {
    // SAFETY: the C library would read the same string.
    let name = Some(unsafe { text(name) }).filter(|name| !name.is_empty() && !name.contains(&b'/'))?;
    job.wants(Operation::Execute).then_some(())?;
    for directory in variable(b"PATH")?.split(|&byte| byte == b':') {
        let mut path = Text::new();
        directory.starts_with(b"/").then_some(())?;
        [directory, b"/", name].into_iter().try_for_each(|part| path.push(part))?;
        let mut stat = Stat::default();
        // SAFETY: the path is terminated, and `stat` has room for the answer.
        if unsafe { job.call(FSTATAT, [HERE, path.address(), &raw mut stat as u64, 0, 0]) } != ENOENT {
            execute(path.address());
            return None;
        }
        job.note(&at_path(Operation::Execute, path.address()), [path.as_bytes(), &[]], Outcome::ABSENT)?;
    }
    None
}

/// `realpath`, which gcc calls for every header that it looks for.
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
    let (mut done, mut links) = (0, 0);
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
