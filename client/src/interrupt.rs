//! Turns Ctrl-C into a request to stop, and a second one into leaving at once.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};

use lmake_proto::request::Exit;
use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, sigaction};
use nix::sys::socket::{Shutdown, shutdown};

const NO_SOCKET: i32 = -1;
pub const SIGNALS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

static SOCKET: AtomicI32 = AtomicI32::new(NO_SOCKET);
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// While it lives, the first signal shuts down the writing half of a socket, which must outlive it.
pub struct Interrupts(());

impl Interrupts {
    pub fn forward_to(socket: BorrowedFd) -> Self {
        SOCKET.store(socket.as_raw_fd(), Ordering::SeqCst);
        exit_on_signals();
        Self(())
    }
}

/// With the exit code of an interruption, for as long as there is no `Interrupts`.
pub fn exit_on_signals() {
    let action = SigAction::new(SigHandler::Handler(on_signal), SaFlags::SA_RESTART, SigSet::empty());
    for signal in SIGNALS {
        // SAFETY: the handler uses only atomics and calls that are async-signal-safe.
        let Ok(before) = (unsafe { sigaction(signal, &action) }) else { continue };
        let is_under_nohup = signal == Signal::SIGHUP && matches!(before.handler(), SigHandler::SigIgn);
        if is_under_nohup {
            // SAFETY: ignoring a signal runs no code.
            let _ = unsafe { sigaction(signal, &before) };
        }
    }
    let _ = SigSet::from_iter(SIGNALS).thread_unblock();
}

/// Until `exit_on_signals`, which may be that of the program that is executed next.
pub fn hold_signals() -> std::io::Result<()> {
    Ok(SigSet::from_iter(SIGNALS).thread_block()?)
}

pub fn has_happened() -> bool {
    INTERRUPTED.load(Ordering::SeqCst)
}

/// Handles a signal here and now, if it waits for another thread that has yet to be scheduled.
pub fn take_pending() {
    if let Ok(mask) = SigSet::from_iter(SIGNALS).thread_swap_mask(SigmaskHow::SIG_BLOCK) {
        let _ = mask.thread_set_mask();
    }
}

impl Drop for Interrupts {
    fn drop(&mut self) {
        SOCKET.store(NO_SOCKET, Ordering::SeqCst);
    }
}

extern "C" fn on_signal(_: libc::c_int) {
    let socket = SOCKET.load(Ordering::SeqCst);
    if INTERRUPTED.swap(true, Ordering::SeqCst) || socket == NO_SOCKET {
        crate::console::erase_progress();
        // SAFETY: `_exit` is async-signal-safe.
        unsafe { libc::_exit(Exit::Interrupted.code().into()) };
    }
    let errno = Errno::last_raw();
    let _ = shutdown(socket, Shutdown::Write);
    Errno::set_raw(errno);
}
