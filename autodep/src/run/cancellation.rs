//! Tells the runner, while it hashes a large file and listens to nothing else, that the job is to stop.

use std::cell::Cell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use lmake_proto::cancel;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::server::Server;
use super::supervise::wait_for;

pub const STOP_SIGNALS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

pub struct Cancellation {
    /// It is polled and never read, so that the signal stays for the main loop.
    signals: SignalFd,
    /// One of `STOP_SIGNALS` has come.
    pub is_signaled: Cell<bool>,
    /// Some work was left unfinished.
    pub has_happened: Cell<bool>,
}

impl Cancellation {
    pub fn new() -> io::Result<Rc<Self>> {
        let signals = SignalFd::with_flags(&SigSet::from_iter(STOP_SIGNALS), SfdFlags::SFD_CLOEXEC)?;
        Ok(Rc::new(Self { signals, is_signaled: Cell::new(false), has_happened: Cell::new(false) }))
    }

    /// For the time of one job.
    pub fn scope(self: &Rc<Self>, server: Option<&Server>) -> cancel::Scope {
        let (this, server) = (self.clone(), server.cloned());
        self.has_happened.set(false);
        cancel::when(move || this.is_requested(server.as_ref()))
    }

    fn is_requested(&self, server: Option<&Server>) -> bool {
        let watched = [Some(self.signals.as_fd()), server.map(AsFd::as_fd)];
        let [signaled, ordered] = wait_for(watched, [].into_iter(), Some(Duration::ZERO));
        server.filter(|_| ordered).inspect(|server| server.fill());
        self.is_signaled.set(self.is_signaled.get() || signaled);
        self.has_happened.set(self.is_signaled.get() || server.is_some_and(Server::has_dropped_job));
        self.has_happened.get()
    }
}
