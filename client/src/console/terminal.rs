//! What the terminal can do, how large it is, and whether its background is dark.

use std::env;
use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::termios::{LocalFlags, SetArg, SpecialCharacterIndices, Termios, tcgetattr, tcsetattr};
use nix::unistd::{getpgrp, tcgetpgrp, write};

/// Foreground, background, then "what are you?", which ends the wait on terminals that ignore the others.
const QUESTIONS: &[u8] = b"\x1b]10;?\x1b\\\x1b]11;?\x1b\\\x1b[c";
const SHORTEST_ANSWER: u8 = b"\x1b[?6c".len() as u8;
const PATIENCE: Duration = Duration::from_millis(500);
const DEFAULT_SIZE: Size = Size { columns: 80, rows: 24 };

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

pub fn understands_escapes(stream: impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("TERM").is_none_or(|name| name != "dumb")
}

pub fn is_in_background() -> bool {
    tcgetpgrp(io::stdout()).is_ok_and(|group| group != getpgrp())
}

pub fn size() -> Size {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request fills in one `winsize`, or leaves it alone.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &mut size) };
    let or = |count: u16, default| if count == 0 { default } else { count.into() };
    Size { columns: or(size.ws_col, DEFAULT_SIZE.columns), rows: or(size.ws_row, DEFAULT_SIZE.rows) }
}

pub fn write_stdout(bytes: &[u8]) -> io::Result<()> {
    write_all(io::stdout(), bytes)
}

/// Unbuffered, and patient with a stream that another program has made non-blocking.
pub fn write_all(stream: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match write(&stream, bytes) {
            Ok(size) => bytes = &bytes[size..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => {
                let _ = poll(&mut [PollFd::new(stream.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

pub fn is_dark() -> bool {
    static IS_DARK: LazyLock<bool> = LazyLock::new(|| {
        probe().and_then(|answers| says_dark(&answers)).or_else(variable_says_dark).unwrap_or(true)
    });
    *IS_DARK
}

/// Some terminals set `COLORFGBG` to the numbers of their two colours.
fn variable_says_dark() -> Option<bool> {
    let background: u8 = env::var("COLORFGBG").ok()?.rsplit(';').next()?.parse().ok()?;
    Some(background < 7 || background == 8)
}

fn probe() -> Option<Vec<u8>> {
    // In a pipeline, a pager may be reading the keyboard. Linux's own console prints the questions.
    let is_ours = tcgetpgrp(io::stdout()) == Ok(getpgrp());
    if !is_ours || env::var_os("TERM").is_some_and(|name| name == "linux") {
        return None;
    }
    let terminal = OpenOptions::new().read(true).write(true).open("/dev/tty").ok()?;
    let modes = tcgetattr(&terminal).ok()?;
    // No signal may end or suspend us while echo is off.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK).ok()?;
    let answers = ask(&terminal, modes.clone());
    let _ = tcsetattr(&terminal, SetArg::TCSANOW, &modes);
    let _ = mask.thread_set_mask();
    answers
}

fn ask(mut terminal: &File, mut modes: Termios) -> Option<Vec<u8>> {
    let mut wake_at = |size: u8| {
        modes.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        modes.control_chars[SpecialCharacterIndices::VMIN as usize] = size;
        modes.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
        tcsetattr(terminal, SetArg::TCSANOW, &modes).ok()
    };
    // A terminal cannot be peeked at. Keys typed before we ask are left alone by not asking, and those
    // typed while we wait, by reading only when there is enough to be an answer.
    wake_at(SHORTEST_ANSWER)?;
    if waiting_bytes(terminal) > 0 {
        return None;
    }
    { terminal }.write_all(QUESTIONS).ok()?;
    let deadline = Instant::now() + PATIENCE;
    wait_for_input(terminal, deadline)?;
    wake_at(1)?;
    let mut answers = Vec::new();
    while !has_last_answer(&answers) && wait_for_input(terminal, deadline).is_some() {
        let mut byte = [0];
        terminal.read_exact(&mut byte).ok()?;
        answers.push(byte[0]);
    }
    Some(answers)
}

fn waiting_bytes(terminal: &File) -> libc::c_int {
    let mut count: libc::c_int = 0;
    // SAFETY: this request fills in one `int`, or leaves it alone.
    unsafe { libc::ioctl(terminal.as_raw_fd(), libc::FIONREAD, &mut count) };
    count
}

fn wait_for_input(terminal: &File, deadline: Instant) -> Option<()> {
    let timeout = PollTimeout::try_from(deadline.checked_duration_since(Instant::now())?).ok()?;
    (poll(&mut [PollFd::new(terminal.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)).then_some(())
}

fn has_last_answer(answers: &[u8]) -> bool {
    answers.ends_with(b"c") && answers.contains_str("\x1b[?")
}

fn says_dark(answers: &[u8]) -> Option<bool> {
    Some(brightness(answers, "\x1b]11;rgb:")? < brightness(answers, "\x1b]10;rgb:").unwrap_or(0.5))
}

/// From 0 to 1. After `prefix` come red, green and blue, each of one to four hexadecimal digits.
fn brightness(answers: &[u8], prefix: &str) -> Option<f32> {
    let mut channels = answers.split_once_str(prefix)?.1.split(|byte| !byte.is_ascii_hexdigit());
    let mut next = || {
        let digits = channels.next()?.to_str().ok()?;
        Some(f32::from(u16::from_str_radix(digits, 16).ok()?) / (16_f32.powi(digits.len() as i32) - 1.0))
    };
    Some(0.3 * next()? + 0.6 * next()? + 0.1 * next()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn background_is_dark_when_darker_than_the_text() {
        assert_eq!(says_dark(b"\x1b]10;rgb:ffff/ffff/ffff\x07\x1b]11;rgb:9999/9999/9999\x07"), Some(true));
        assert_eq!(says_dark(b"\x1b]10;rgb:00/00/00\x1b\\\x1b]11;rgb:60/60/60\x1b\\"), Some(false));
        assert_eq!(says_dark(b"\x1b]11;rgb:f/f/f\x07"), Some(false));
        assert_eq!(says_dark(b"\x1b]11;rgb:zz\x07\x1b[?6c"), None);
    }
}
