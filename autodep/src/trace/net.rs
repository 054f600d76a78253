//! The kernel net: a seccomp filter that makes each unmarked call wait until the runner has seen it.
//!
//! A filter stays on a thread for good, and its children inherit it. So one thread carries it, and does
//! nothing but start the jobs of the `auto` method.

use std::cell::RefCell;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use libc::{seccomp_notif, seccomp_notif_addfd, seccomp_notif_resp};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, gettid};

use super::filter::Filter;
use super::literal::Literals;
use super::trap::{Observer, Reaction, Trap};
use super::{random, shim};
use crate::run::launch::Launch;
use crate::shared::system::marked;

/// The two sides take turns on one processor, which halves the cost of a trap (Linux 6.6).
const SYNC_WAKE_UP: u64 = 1;
const PROBE_PATIENCE_MILLISECONDS: u16 = 10_000;

pub struct Net {
    listener: OwnedFd,
    launches: SyncSender<Arc<Launch>>,
    spawner: Pid,
    pub cookie: u64,
    literals: RefCell<Literals>,
    /// How many of those the filter knows.
    known_literals: usize,
}

fn spawn_jobs(filter: &Filter, installed: &SyncSender<(i64, Pid)>, launches: &Receiver<Arc<Launch>>) {
    let listen = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
    // With this flag (Linux 5.19), a signal no longer interrupts a call that we are looking at.
    let mut listener = filter.install(listen | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV);
    if listener == -i64::from(libc::EINVAL) {
        listener = filter.install(listen);
    }
    if installed.send((listener, gettid())).is_err() || listener < 0 {
        return;
    }
    // SAFETY: the kernel refuses the empty path. The call is only there to be stopped by the filter.
    unsafe { marked(0, libc::SYS_faccessat as u64, [0, c"".as_ptr() as u64, 0, 0, 0]) };
    for launch in launches {
        if !launch.start() {
            // No child will wake the runner.
            let _ = kill(getpid(), Signal::SIGCHLD);
        }
    }
}

impl Net {
    pub fn install() -> Result<Self, String> {
        Self::knowing(Literals::default())
    }

    /// Between jobs, changes to a filter that stops fewer calls, if the last job has shown how.
    pub fn improve(&mut self) {
        let literals = self.literals.get_mut();
        if literals.found.len() > self.known_literals {
            self.known_literals = literals.found.len();
            if let Ok(better) = Self::knowing(literals.clone()) {
                *self = better;
            }
        }
    }

    fn knowing(literals: Literals) -> Result<Self, String> {
        // The high half of an unmarked call's register is most often 0 or all ones.
        let cookie = (random() | 1 << 62) & !(1 << 61);
        let filter = Filter::new(libc::SECCOMP_RET_USER_NOTIF, Some(cookie), &literals.found);
        let (installed, installation) = mpsc::sync_channel(1);
        let (launches, queue) = mpsc::sync_channel(1);
        std::thread::Builder::new()
            .name("spawner".into())
            .spawn(move || spawn_jobs(&filter, &installed, &queue))
            .map_err(|error| error.to_string())?;
        let (listener, spawner) = installation.recv().map_err(|error| error.to_string())?;
        if listener < 0 {
            return Err(Errno::from_raw(-listener as i32).desc().into());
        }
        // SAFETY: `seccomp` has just returned this descriptor.
        let listener = unsafe { OwnedFd::from_raw_fd(listener as i32) };
        let net = Self {
            listener,
            launches,
            spawner,
            cookie,
            known_literals: literals.found.len(),
            literals: literals.into(),
        };
        // SAFETY: this request takes its flags by value.
        unsafe { libc::ioctl(net.listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
        net.probe().map_err(|error| format!("this kernel cannot resume a stopped call: {error}"))?;
        Ok(net)
    }

    fn probe(&self) -> nix::Result<()> {
        if poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PROBE_PATIENCE_MILLISECONDS)? == 0 {
            return Err(Errno::ETIMEDOUT);
        }
        self.respond(self.receive()?.id, None)
    }

    /// Starts the job under the net, without waiting for it.
    pub fn launch(&self, launch: Arc<Launch>) -> Result<(), String> {
        self.launches.send(launch).map_err(|_| "the thread that starts jobs is gone".into())
    }

    /// Lets one stopped call go on. With no `observer`, the job is over.
    pub fn answer(&self, observer: Option<&mut Observer>) {
        // A call vanishes when its process is killed or interrupted, so errors here are nobody's loss.
        let Ok(seccomp_notif { id, pid, data, .. }) = self.receive() else { return };
        let thread = Pid::from_raw(pid as i32);
        self.literals.borrow_mut().study(thread, &data);
        let trap = Trap { thread, architecture: data.arch, number: data.nr as u64, arguments: data.args };
        let result =
            observer.filter(|_| thread != self.spawner).and_then(|observer| match observer.observe(&trap) {
                Reaction::Proceed | Reaction::DistrustFilter => None,
                Reaction::Acknowledge => Some(0),
                Reaction::SupplyShim { is_32_bit } => self.supply(id, &shim::stand_in(is_32_bit).ok()?),
            });
        let _ = self.respond(id, result);
    }

    fn receive(&self) -> nix::Result<seccomp_notif> {
        // SAFETY: the structure is plain data, and the one that this request fills.
        unsafe {
            let mut notice: seccomp_notif = std::mem::zeroed();
            Errno::result(libc::ioctl(
                self.listener.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_RECV,
                &raw mut notice,
            ))?;
            Ok(notice)
        }
    }

    /// With no `result`, the kernel makes the call.
    fn respond(&self, id: u64, result: Option<i64>) -> nix::Result<()> {
        let flags = if result.is_none() { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 } else { 0 };
        let response = seccomp_notif_resp { id, val: result.unwrap_or(0), error: 0, flags };
        // SAFETY: the structure is the one that this request reads.
        Errno::result(unsafe {
            libc::ioctl(self.listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw const response)
        })
        .map(drop)
    }

    /// Gives the stopped process a copy of `file`, and returns its descriptor there.
    fn supply(&self, id: u64, file: &OwnedFd) -> Option<i64> {
        let request = seccomp_notif_addfd {
            id,
            flags: 0,
            srcfd: file.as_raw_fd() as u32,
            newfd: 0,
            newfd_flags: libc::O_CLOEXEC as u32,
        };
        // SAFETY: the structure is the one that this request reads.
        let descriptor = unsafe {
            libc::ioctl(self.listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ADDFD, &raw const request)
        };
        (descriptor >= 0).then_some(descriptor.into())
    }
}

impl AsFd for Net {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}
