//! Starts a job's first process, which borrows the runner's memory until `exec`: nothing is copied.
//!
//! Unlike `vfork`, this does not suspend the parent. So the child has a stack of its own, and uses nothing but
//! raw system calls on data that was made ready for it.

use std::cell::UnsafeCell;
use std::ffi::{CString, c_void};
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicI32, AtomicU32, Ordering::SeqCst};

use nix::errno::Errno;
use nix::unistd::Pid;

use crate::shared::WARM_CHANNEL;
use crate::shared::system::marked;
use crate::trace::filter::Filter;

const STACK_WORDS: usize = 2048;

/// Strings, and the array of pointers to them that `execve` takes.
pub struct Strings {
    _bytes: Vec<u8>,
    pointers: Vec<u64>,
}

impl Strings {
    /// Each string is given in parts. `None` if one holds a NUL.
    pub fn new<'a, const PARTS: usize>(strings: impl Iterator<Item = [&'a [u8]; PARTS]>) -> Option<Self> {
        let (mut bytes, mut starts) = (Vec::new(), Vec::new());
        for parts in strings {
            starts.push(bytes.len() as u64);
            for part in parts {
                bytes.extend_from_slice((!part.contains(&0)).then_some(part)?);
            }
            bytes.push(0);
        }
        let pointers = starts.iter().map(|start| bytes.as_ptr() as u64 + start).chain([0]).collect();
        Some(Self { _bytes: bytes, pointers })
    }
}

pub struct Chroot {
    pub directory: CString,
    /// The job's directory as it is named in there, if it can be seen from there.
    pub start: Option<CString>,
    /// Files of `/proc/self` and what to write in them, to keep our identity in a user namespace.
    pub identity: [(CString, String); 3],
}

pub struct Plan {
    pub program: CString,
    pub arguments: Strings,
    pub environment: Strings,
    pub directory: CString,
    pub chroot: Option<Chroot>,
    /// The standard input, output and error. With `None` the job keeps ours, and our process group.
    pub streams: Option<[RawFd; 3]>,
    /// It becomes `WARM_CHANNEL`.
    pub channel: Option<RawFd>,
    /// Marks the calls made here, which the runner has recorded already.
    pub cookie: u64,
    /// For ptrace: the child waits for `Launch::release`, then installs this, which may be optional.
    pub filter: Option<(Filter, bool)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Create = 1,
    Directory,
    Chroot,
    Filter,
    Execute,
}

pub struct Launch {
    plan: Plan,
    /// The arguments for a program that turns out to be a shell script with no `#!`.
    shell_arguments: Vec<u64>,
    stack: Box<MaybeUninit<UnsafeCell<[u128; STACK_WORDS]>>>,
    process: AtomicI32,
    is_released: AtomicU32,
    /// The `Step` that failed, times 65536, plus the error.
    failure: AtomicU32,
}

// SAFETY: only the child uses the stack.
unsafe impl Sync for Launch {}

impl Launch {
    pub fn new(plan: Plan) -> Self {
        let mut shell_arguments = vec![c"/bin/sh".as_ptr() as u64, plan.program.as_ptr() as u64];
        shell_arguments.extend(plan.arguments.pointers.iter().skip(1));
        Self {
            plan,
            shell_arguments,
            stack: Box::new_uninit(),
            process: AtomicI32::new(0),
            is_released: AtomicU32::new(0),
            failure: AtomicU32::new(0),
        }
    }

    /// Makes the process, as a child of the calling thread. `self` must stay until that has been waited for.
    pub fn start(&self) -> bool {
        extern "C" fn run(launch: *mut c_void) -> i32 {
            // SAFETY: the runner keeps the `Launch` for as long as this process may use it.
            let launch = unsafe { &*launch.cast::<Launch>() };
            let (step, error) = launch.become_job();
            launch.fail(step, -error as i32);
            127
        }
        let flags = libc::CLONE_VM | libc::CLONE_PARENT_SETTID | libc::SIGCHLD;
        let top = UnsafeCell::raw_get(self.stack.as_ptr()).wrapping_add(1).cast();
        let argument = (&raw const *self).cast_mut().cast();
        // SAFETY: the child has its own stack, and touches neither the heap nor thread-local data.
        let result = unsafe { libc::clone(run, top, flags, argument, self.process.as_ptr()) };
        Errno::result(result).inspect_err(|&error| self.fail(Step::Create, error as i32)).is_ok()
    }

    /// In place of `start`, for a child of ours that a warm interpreter has made.
    pub fn adopt(&self, process: Pid) {
        self.process.store(process.as_raw(), SeqCst);
    }

    fn fail(&self, step: Step, error: i32) {
        self.failure.store((step as u32) << 16 | error as u32, SeqCst);
    }

    pub fn failure(&self) -> Option<(Step, Errno)> {
        let failure = self.failure.load(SeqCst);
        let steps = [Step::Create, Step::Directory, Step::Chroot, Step::Filter, Step::Execute];
        let step = steps.into_iter().find(|&step| step as u32 == failure >> 16)?;
        Some((step, Errno::from_raw(i32::from(failure as u16))))
    }

    /// Known before the process does anything.
    pub fn process(&self) -> Option<Pid> {
        Some(self.process.load(SeqCst)).filter(|&process| process > 0).map(Pid::from_raw)
    }

    pub fn release(&self) {
        self.is_released.store(1, SeqCst);
        self.futex(libc::FUTEX_WAKE, 1);
    }

    fn futex(&self, operation: i32, value: u64) {
        let operation = (operation | libc::FUTEX_PRIVATE_FLAG) as u64;
        self.call(libc::SYS_futex, [self.is_released.as_ptr() as u64, operation, value, 0]);
    }

    fn call(&self, number: i64, [first, second, third, fourth]: [u64; 4]) -> i64 {
        // SAFETY: every caller is in this file, and passes pointers to live data of the type that the call reads.
        unsafe { marked(self.plan.cookie, number as u64, [first, second, third, fourth, 0]) }
    }

    /// Returns only if it fails, with minus the error.
    fn become_job(&self) -> (Step, i64) {
        let plan = &self.plan;
        self.call(libc::SYS_prctl, [libc::PR_SET_PDEATHSIG as u64, libc::SIGKILL as u64, 0, 0]);
        if let Some(streams) = plan.streams {
            self.call(libc::SYS_setpgid, [0; 4]);
            for (target, source) in (0..).zip(streams) {
                self.call(libc::SYS_dup3, [source as u64, target, 0, 0]);
            }
            // The pipes serve job after job, and the last one may have made them non-blocking.
            self.call(libc::SYS_fcntl, [1, libc::F_SETFL as u64, 0, 0]);
            self.call(libc::SYS_fcntl, [2, libc::F_SETFL as u64, 0, 0]);
        }
        if let Some(channel) = plan.channel {
            self.call(libc::SYS_dup3, [channel as u64, WARM_CHANNEL as u64, 0, 0]);
        }
        if let error @ ..0 = self.call(libc::SYS_chdir, [plan.directory.as_ptr() as u64, 0, 0, 0]) {
            return (Step::Directory, error);
        }
        if let Some(error @ ..0) = plan.chroot.as_ref().map(|chroot| self.change_root(chroot)) {
            return (Step::Chroot, error);
        }
        let zeros = [0_u64; 4];
        self.call(libc::SYS_rt_sigaction, [libc::SIGPIPE as u64, zeros.as_ptr() as u64, 0, 8]);
        self.call(libc::SYS_rt_sigprocmask, [libc::SIG_SETMASK as u64, zeros.as_ptr() as u64, 0, 8]);
        if let Some((filter, is_needed)) = &plan.filter {
            while self.is_released.load(SeqCst) == 0 {
                self.futex(libc::FUTEX_WAIT, 0);
            }
            if let (error @ ..0, true) = (filter.install(0), is_needed) {
                return (Step::Filter, error);
            }
        }
        let execute = |program: u64, arguments: &[u64]| {
            self.call(
                libc::SYS_execve,
                [program, arguments.as_ptr() as u64, plan.environment.pointers.as_ptr() as u64, 0],
            )
        };
        let error = execute(plan.program.as_ptr() as u64, &plan.arguments.pointers);
        if error == -i64::from(libc::ENOEXEC) {
            execute(c"/bin/sh".as_ptr() as u64, &self.shell_arguments);
        }
        (Step::Execute, error)
    }

    fn change_root(&self, chroot: &Chroot) -> i64 {
        let enter = || self.call(libc::SYS_chroot, [chroot.directory.as_ptr() as u64, 0, 0, 0]);
        let mut result = enter();
        // An ordinary user has the right to in a user namespace of their own.
        if result == -i64::from(libc::EPERM)
            && self.call(libc::SYS_unshare, [libc::CLONE_NEWUSER as u64, 0, 0, 0]) == 0
        {
            for (path, text) in &chroot.identity {
                let file = self.call(
                    libc::SYS_openat,
                    [libc::AT_FDCWD as u64, path.as_ptr() as u64, libc::O_WRONLY as u64, 0],
                ) as u64;
                self.call(libc::SYS_write, [file, text.as_ptr() as u64, text.len() as u64, 0]);
                self.call(libc::SYS_close, [file, 0, 0, 0]);
            }
            result = enter();
        }
        match &chroot.start {
            Some(start) if result == 0 => self.call(libc::SYS_chdir, [start.as_ptr() as u64, 0, 0, 0]),
            _ => result,
        }
    }
}
