//! What a hook does: make the system call itself and report it, or report it and let the C library go on.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::composite::{open_stream, search_program};
use crate::imports::{IMPORTS, set_errno, variable};
use crate::job::Job;
use crate::kernel::{self, EACCES, EINTR, EINVAL, ELOOP, ENOENT, ENOSYS, ENOTDIR, EPERM, Stat};
use crate::real_path::real_path;
use crate::shared::call::{AT_FDCWD, Arguments, Call, Operation, Request};
use crate::shared::journal::Outcome;
use crate::trampoline::Verdict;
use crate::{directory, loader, locale};

/// What a call to the C library amounts to.
pub enum Meaning {
    /// This system call and nothing more.
    Exactly(u64, Call, [u64; 5]),
    /// This access, among other things.
    Includes(Call, [u64; 5]),
    /// `fstat`, which some versions of glibc turn into a call that the net would stop.
    StatOpenFile(u64, u64),
    /// `realpath`, for which the C library makes a system call per component.
    RealPath(u64, u64),
    /// `fopen`, with its path, its mode, and the flags that these amount to.
    OpenStream(u64, u64, u64),
    /// `opendir` and `readdir`, with the path and the stream.
    OpenDirectory(u64),
    ReadDirectory(u64),
    /// `execvp` or `execvpe`, with the program's name.
    SearchProgram(u64),
    /// `setlocale`, with the locale's name.
    SetLocale(u64),
    /// `mkstemp` or a variant, whose first argument holds the file's name only afterwards.
    Temporary([u64; 3]),
    /// A library may be about to go.
    Unload,
    Fork,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Next {
    pub address: u64,
    /// It is the C library's own, so no other wrapper misses the call if we make it ourselves.
    pub is_plain: bool,
}

/// Remembers a `Next`, with `is_plain` in the top bit.
pub struct Hook(AtomicU64);

impl Hook {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn remember(&self, next: Option<Next>) {
        self.0.store(next.map_or(0, |next| next.address | u64::from(next.is_plain) << 63), Relaxed);
    }

    pub fn next(&self, name: &[u8]) -> Option<Next> {
        if self.0.load(Relaxed) == 0 {
            self.remember(loader::find_next(name));
        }
        let word = self.0.load(Relaxed);
        (word != 0).then_some(Next { address: word << 1 >> 1, is_plain: word >> 63 != 0 })
    }

    #[inline(never)]
    pub fn intercept(
        &self,
        name: &[u8],
        meaning: Meaning,
        retry: Option<Failure>,
        arguments: &Arguments,
    ) -> Verdict {
        let Some(next) = self.next(name) else { return conclude(ENOSYS) };
        let Some(job) = Job::current() else { return Verdict::forward(next.address) };
        let verdict = match meaning {
            Meaning::Exactly(number, call, arguments) if next.is_plain => {
                perform(job, number, &request(call, arguments), arguments).map(conclude)
            }
            Meaning::StatOpenFile(descriptor, buffer) if next.is_plain && job.has_net => {
                // SAFETY: the very call that the process asked for.
                Some(conclude(unsafe { job.call(kernel::FSTAT, [descriptor, buffer, 0, 0, 0]) }))
            }
            Meaning::RealPath(path, buffer) if next.is_plain && job.has_net => real_path(job, path, buffer),
            Meaning::OpenStream(path, mode, flags) if next.is_plain && job.has_net => {
                open_stream(job, path, mode, flags)
            }
            Meaning::Fork => crate::warm::fork(job).map(conclude),
            Meaning::OpenDirectory(path) if next.is_plain && job.has_net => directory::open(job, path),
            Meaning::ReadDirectory(stream) if next.is_plain && job.has_net => directory::refill(job, stream),
            Meaning::SearchProgram(name) if next.is_plain && job.has_net => {
                search_program(job, name, |path| {
                    call_until_uninterrupted(
                        next,
                        Failure::MinusOne,
                        &[path, arguments[1], arguments[2], 0, 0, 0],
                    );
                })
            }
            Meaning::SetLocale(name) if job.has_net => {
                locale::prepare(job, name);
                None
            }
            _ if job.has_net => None,
            Meaning::SearchProgram(name) => {
                job.announce(&request(Call::Search, search_arguments(name)));
                None
            }
            Meaning::OpenDirectory(path) => {
                job.announce(&at_path(Operation::List, path));
                None
            }
            Meaning::OpenStream(path, _, flags) => {
                job.announce(&request(Call::Open, [AT_FDCWD as u64, path, flags, 0, 0]));
                None
            }
            Meaning::Exactly(_, call, arguments) | Meaning::Includes(call, arguments) => {
                job.announce(&request(call, arguments));
                None
            }
            Meaning::RealPath(path, _) => {
                job.announce(&at_path(Operation::Inspect, path));
                None
            }
            Meaning::Temporary(arguments) => Some(make_temporary(job, next, arguments)),
            Meaning::Unload => {
                loader::report_libraries();
                None
            }
            Meaning::StatOpenFile(..)
            | Meaning::ReadDirectory(_)
            | Meaning::SetLocale(_)
            | Meaning::Nothing => None,
        };
        let retried = || call_until_uninterrupted(next, retry.filter(|_| job.has_net)?, arguments);
        verdict.or_else(retried).unwrap_or(Verdict::forward(next.address))
    }
}

/// What a function returns when it fails.
#[derive(Clone, Copy)]
pub enum Failure {
    MinusOne,
    Null,
}

fn call_until_uninterrupted(next: Next, failure: Failure, arguments: &Arguments) -> Option<Verdict> {
    let &[first, second, third, fourth, fifth, _] = arguments;
    let errno = IMPORTS.errno_location?();
    // SAFETY: these functions take at most five words, and `errno` is this thread's.
    unsafe {
        let function =
            core::mem::transmute::<u64, extern "C" fn(u64, u64, u64, u64, u64) -> u64>(next.address);
        // At the end of a directory, `readdir` returns null and leaves `errno` as it was.
        let before = *errno;
        loop {
            *errno = 0;
            let result = function(first, second, third, fourth, fifth);
            let has_failed = match failure {
                Failure::MinusOne => result as i32 == -1,
                Failure::Null => result == 0,
            };
            if !has_failed || *errno == 0 {
                *errno = before;
                return Some(Verdict::answer(result));
            }
            if i64::from(*errno) != -EINTR {
                return Some(Verdict::answer(result));
            }
        }
    }
}

pub fn request(call: Call, [first, second, third, fourth, fifth]: [u64; 5]) -> Request {
    call.request(&[first, second, third, fourth, fifth, 0])
}

pub fn at_path(operation: Operation, path: u64) -> Request {
    request(Call::Following(operation), [AT_FDCWD as u64, path, 0, 0, 0])
}

pub fn search_arguments(name: u64) -> [u64; 5] {
    [name, variable(b"PATH").unwrap_or(b"/bin:/usr/bin\0").as_ptr() as u64, 0, 0, 0]
}

pub fn announce_library(job: &Job, path: u64) {
    job.announce(&at_path(Operation::Read, path));
}

fn conclude(result: i64) -> Verdict {
    if result < 0 {
        set_errno(-result);
    }
    Verdict::answer(result.max(-1) as u64)
}

/// `None` leaves the call to the C library, which has fallbacks for kernels that lack or forbid it.
pub fn perform(job: &Job, number: u64, request: &Request, mut arguments: [u64; 5]) -> Option<i64> {
    let (operation, path) = (request.operation, request.places[0].path);
    // `readlink` may be told to write over its own path.
    let may_overwrite_path = operation == Operation::ReadLink
        && (path.wrapping_sub(arguments[2]) < arguments[3] || arguments[2].wrapping_sub(path) < 256);
    let reports_first = job.must_wait_for(operation) || operation == Operation::Enter || may_overwrite_path;
    if reports_first {
        job.announce(request);
    }
    if number == kernel::CHDIR {
        arguments[0] = path;
    }
    // SAFETY: the very call that the process asked for.
    let result = unsafe { job.call(number, arguments) };
    if !reports_first && job.wants(operation) {
        // Reporting afterwards tells the outcome for free, and that the kernel could read the path.
        let outcome = match result {
            0.. if number == kernel::OPENAT && operation != Operation::Inspect => {
                Some(identify(job, result as u64))
            }
            0.. => Some(Outcome::PRESENT),
            EINVAL if operation == Operation::ReadLink && arguments[3] as i32 > 0 => Some(Outcome::PRESENT),
            ENOENT => Some(Outcome::ABSENT),
            EACCES | ELOOP | ENOTDIR => Some(Outcome::UNKNOWN),
            _ => None,
        };
        match outcome {
            // SAFETY: each of these results comes after the kernel has read the path.
            Some(outcome) => unsafe { job.report(request, outcome) },
            None => job.announce(request),
        }
    }
    let is_recent = number == kernel::STATX || number == kernel::FACCESSAT2;
    (!is_recent || !matches!(result, ENOSYS | EPERM)).then_some(result)
}

fn make_temporary(job: &Job, next: Next, [template, second, third]: [u64; 3]) -> Verdict {
    // SAFETY: each variant takes at most three words, and returns a descriptor.
    let make = unsafe { core::mem::transmute::<u64, extern "C" fn(u64, u64, u64) -> i32>(next.address) };
    let descriptor = make(template, second, third);
    if descriptor >= 0 {
        job.announce(&at_path(Operation::Created, template));
    }
    Verdict::answer(descriptor as u64)
}

fn identify(job: &Job, descriptor: u64) -> Outcome {
    let mut stat = Stat::default();
    // SAFETY: `stat` has room for the answer.
    let result = unsafe { job.call(kernel::FSTAT, [descriptor, &raw mut stat as u64, 0, 0, 0]) };
    if result == 0 { Outcome(stat.inode()) } else { Outcome::PRESENT }
}
