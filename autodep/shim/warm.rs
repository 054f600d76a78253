//! Leaves a copy of a Python that has just started, and makes later jobs of that copy. The runner's end is `run/warm`.
//!
//! The copy never returns to Python, so each job starts from the same state. Every process made here is a child of
//! the runner, as the first process of any job is, which the C library's `fork` could not do.

use core::sync::atomic::Ordering::SeqCst;

use crate::job::Job;
use crate::kernel::{CHDIR, CLOSE, ENOSYS, SENDMSG, number};
use crate::shared::journal::KEEP_WARM;
use crate::shared::{WARM_CHANNEL, WARM_DESCRIPTORS};

const CLONE: u64 = number(56, 220);
const DUP3: u64 = number(292, 24);
const EXIT_GROUP: u64 = number(231, 94);
const FCHDIR: u64 = number(81, 50);
const GET_ROBUST_LIST: u64 = number(274, 100);
const GETTID: u64 = number(186, 178);
const PRCTL: u64 = number(157, 167);
const RECVMSG: u64 = number(47, 212);
const SET_ROBUST_LIST: u64 = number(273, 99);
const SETPGID: u64 = number(109, 154);
const SIGPROCMASK: u64 = number(14, 135);

const CHANNEL: u64 = WARM_CHANNEL as u64;

/// What the C library has told the kernel about the thread, and would tell it again after a `fork`.
#[derive(Default)]
struct Thread {
    identifier_address: u64,
    robust_list: [u64; 2],
}

/// A `cmsghdr` and its data.
#[derive(Default)]
#[repr(C)]
struct Control {
    header: [u64; 2],
    descriptors: [i32; WARM_DESCRIPTORS],
}

fn call(job: &Job, number: u64, [first, second, third]: [u64; 3]) -> i64 {
    // SAFETY: every caller is in this file, and passes pointers to live data of the type that the call takes.
    unsafe { job.call(number, [first, second, third, 8, 0]) }
}

/// `None` for an ordinary `fork`. Otherwise it returns once in this process, and with 0 in each later job.
pub fn fork(job: &Job) -> Option<i64> {
    (job.has_setting(KEEP_WARM) && !job.is_over()).then_some(())?;
    job.journal?.header().settings.fetch_and(!KEEP_WARM, SeqCst);
    let Some(thread) = Thread::current(job) else { return Some(ENOSYS) };
    // Python would note a signal in the copy, and then act on it in every job.
    const SIG_SETMASK: u64 = 2;
    let (all, mut before) = (u64::MAX, 0_u64);
    call(job, SIGPROCMASK, [SIG_SETMASK, &raw const all as u64, &raw mut before as u64]);
    let process = thread.make_sibling(job);
    if process == 0 {
        serve(job, &thread);
        job.join_current();
    }
    call(job, SIGPROCMASK, [SIG_SETMASK, &raw const before as u64, 0]);
    Some(process)
}

impl Thread {
    fn current(job: &Job) -> Option<Self> {
        const PR_GET_TID_ADDRESS: u64 = 40;
        let mut thread = Self::default();
        call(job, PRCTL, [PR_GET_TID_ADDRESS, &raw mut thread.identifier_address as u64, 0]);
        let [head, size] = &mut thread.robust_list;
        call(job, GET_ROBUST_LIST, [0, &raw mut *head as u64, &raw mut *size as u64]);
        // SAFETY: the C library gave the kernel this address, for as long as the thread lives.
        let kept = unsafe { (thread.identifier_address as *const i32).as_ref() }?;
        // That is where glibc keeps the thread's id. Another library may keep something else there.
        (i64::from(*kept) == call(job, GETTID, [0; 3])).then_some(thread)
    }

    /// As `fork`, but the new process has our parent, dies with it, and leads a process group.
    fn make_sibling(&self, job: &Job) -> i64 {
        const CLONE_PARENT: u64 = 0x8000;
        const CLONE_CHILD_CLEARTID: u64 = 0x20_0000;
        const CLONE_CHILD_SETTID: u64 = 0x100_0000;
        const PR_SET_PDEATHSIG: u64 = 1;
        const SIGKILL: u64 = 9;
        let (flags, address) =
            (CLONE_PARENT | CLONE_CHILD_CLEARTID | CLONE_CHILD_SETTID, self.identifier_address);
        // SAFETY: the runner has seen that there is no other thread, so no lock is held. The address is given
        // twice, as its place differs between architectures.
        let process = unsafe { job.call(CLONE, [flags, 0, 0, address, address]) };
        if process == 0 {
            call(job, SET_ROBUST_LIST, [self.robust_list[0], self.robust_list[1], 0]);
            call(job, PRCTL, [PR_SET_PDEATHSIG, SIGKILL, 0]);
            call(job, SETPGID, [0; 3]);
        }
        process
    }
}

/// Returns only in a new job. The copy tells the runner its own id, and then that of each job.
fn serve(job: &Job, thread: &Thread) {
    // The first job's files are let go, and their numbers stay taken.
    for stream in 0..3 {
        call(job, DUP3, [CHANNEL, stream, 0]);
    }
    call(job, CHDIR, [c"/".as_ptr() as u64, 0, 0]);
    let mut process = call(job, GETTID, [0; 3]);
    loop {
        let Some(descriptors) = exchange(job, process as i32) else {
            call(job, EXIT_GROUP, [0; 3]);
            continue;
        };
        process = thread.make_sibling(job);
        if process == 0 {
            let [kept @ .., directory] = descriptors;
            let is_placed = |(target, source)| call(job, DUP3, [source as u64, target, 0]) >= 0;
            if !(0..).zip(kept).all(is_placed) || call(job, FCHDIR, [directory as u64, 0, 0]) < 0 {
                call(job, EXIT_GROUP, [127, 0, 0]);
            }
        }
        for descriptor in descriptors {
            call(job, CLOSE, [descriptor as u64, 0, 0]);
        }
        if process == 0 {
            return;
        }
    }
}

/// Sends `answer`, and waits for the descriptors of the next job.
fn exchange(job: &Job, mut answer: i32) -> Option<[i32; WARM_DESCRIPTORS]> {
    let part = [&raw mut answer as u64, 4];
    // It is laid out as a `msghdr`, and `part` as an `iovec`.
    let mut header = [0, 0, &raw const part as u64, 1, 0, 0, 0];
    (call(job, SENDMSG, [CHANNEL, &raw const header as u64, 0]) > 0).then_some(())?;
    let mut control = Control::default();
    (header[4], header[5]) = (&raw mut control as u64, size_of::<Control>() as u64);
    let is_whole = call(job, RECVMSG, [CHANNEL, &raw mut header as u64, 0]) > 0
        && control.header[0] as usize == size_of_val(&control.header) + size_of_val(&control.descriptors);
    is_whole.then_some(control.descriptors)
}
