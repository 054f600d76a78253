//! Functions whose system calls are made inside the C library, where they cannot be marked. They are common
//! enough to be worth doing here, in their plain cases. `None` leaves a call to the C library, and the net.

use crate::imports::{set_errno, variable};
use crate::intercept::{Hook, at_path, perform, request};
use crate::job::Job;
use crate::kernel::{CLOSE, ENOENT, FSTATAT, OPENAT, Stat};

use crate::runtime::{Text, text};

use crate::shared::call::{AT_FDCWD, Call, Operation};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;

pub const HERE: u64 = AT_FDCWD as u64;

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
