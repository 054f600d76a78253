//! Keeps the live area at the foot of the terminal, and takes it away before the process stops.
//!
//! Between two frames the cursor rests on an empty line *above* the area. However the terminal reflows the
//! area when it is resized, erasing from the cursor down removes all of it and nothing else. What the user
//! types, `^C` included, lands on that line too.

use std::io;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, raise, sigaction};

use super::terminal::{self, Size};

/// It starts from the second column: tmux saves in its history a screen that is erased from its corner.
const ERASE: &str = "\r\x1b[K\x1b[C\x1b[J\r";
const ERASE_BELOW: &str = "\x1b[J";
const ERASE_TO_RIGHT: &str = "\x1b[K";
/// A terminal that knows these shows what comes between them all at once.
const FRAME: (&str, &str) = ("\x1b[?2026h", "\x1b[?2026l");
/// A line that wrapped, as the window has just narrowed, would put the cursor's way back out by one.
const NO_WRAPPING: (&str, &str) = ("\x1b[?7l", "\x1b[?7h");

static IS_SHOWN: AtomicBool = AtomicBool::new(false);
/// Held while a frame is written, and while the process is suspended.
static IS_BUSY: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Area {
    /// That of the window at the last frame.
    size: Size,
}

impl Area {
    /// Writes `text`, which is whole lines, with the area under it. No `lines` is no area.
    pub fn draw(&mut self, text: &[u8], lines: &[String], size: Size) -> io::Result<()> {
        if lines.is_empty() && !IS_SHOWN.load(Ordering::SeqCst) {
            return terminal::write_stdout(text);
        }
        static HANDLERS: Once = Once::new();
        HANDLERS.call_once(|| [Signal::SIGTSTP, Signal::SIGQUIT].into_iter().for_each(catch));
        let mask = own_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        take_terminal();
        let written = if terminal::is_in_background() {
            IS_SHOWN.store(false, Ordering::SeqCst);
            terminal::write_stdout(text)
        } else {
            let was_shown = IS_SHOWN.swap(!lines.is_empty(), Ordering::SeqCst);
            let stays_in_place = text.is_empty() && !lines.is_empty() && size == self.size;
            self.size = size;
            terminal::write_stdout(&frame(was_shown && !stays_in_place, text, lines))
        };
        IS_BUSY.store(false, Ordering::SeqCst);
        mask.thread_set_mask()?;
        written
    }
}

fn frame(erases: bool, text: &[u8], lines: &[String]) -> Vec<u8> {
    let mut area = String::new();
    if !lines.is_empty() {
        area += NO_WRAPPING.0;
        area += &lines.join(&format!("{ERASE_TO_RIGHT}\r\n"));
        area += ERASE_BELOW;
        area += NO_WRAPPING.1;
        if lines.len() > 1 {
            area += &format!("\x1b[{}A", lines.len() - 1);
        }
        area += "\r";
    }
    let start = match (erases, text.is_empty()) {
        (true, _) => ERASE,
        (false, true) => "\r",
        (false, false) => "",
    };
    [FRAME.0.as_bytes(), start.as_bytes(), text, area.as_bytes(), FRAME.1.as_bytes()].concat()
}

/// Safe in a signal handler.
pub fn erase() {
    if IS_SHOWN.swap(false, Ordering::SeqCst) {
        // The shell may have been quicker, and its prompt must stay.
        let sequence = if terminal::is_in_background() { ERASE_BELOW } else { ERASE };
        // Showing the area has set `stdout` up, so this neither locks nor allocates.
        let _ = nix::unistd::write(io::stdout(), sequence.as_bytes());
    }
}

fn own_signals() -> SigSet {
    Signal::SIGTSTP | Signal::SIGQUIT
}

/// A handler may run on any thread, and can take no mutex.
fn take_terminal() {
    while IS_BUSY.swap(true, Ordering::SeqCst) {
        std::thread::yield_now();
    }
}

fn catch(signal: Signal) {
    let action = SigAction::new(SigHandler::Handler(on_signal), SaFlags::SA_RESTART, own_signals());
    // SAFETY: the handler uses only atomics and calls that are async-signal-safe. What it replaced, unless
    // that is the default, was in place a moment ago.
    unsafe {
        if let Ok(before) = sigaction(signal, &action)
            && !matches!(before.handler(), SigHandler::SigDfl)
        {
            let _ = sigaction(signal, &before);
        }
    }
}

/// Erases the area, and lets the signal do what it would have done.
extern "C" fn on_signal(number: libc::c_int) {
    let Ok(signal) = Signal::try_from(number) else { return };
    let errno = Errno::last_raw();
    take_terminal();
    erase();
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(number, libc::SIG_DFL) };
    let _ = raise(signal).and_then(|()| SigSet::from(signal).thread_unblock());
    IS_BUSY.store(false, Ordering::SeqCst);
    catch(signal);
    Errno::set_raw(errno);
}
