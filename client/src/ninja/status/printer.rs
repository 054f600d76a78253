//! Writes status lines and jobs' output to stdout, and holds them back while a job has the console.

use std::io::{self, IsTerminal};
use std::{env, mem};

use nix::libc;

use super::ansi;
use crate::ninja::message;

const BUFFER_SIZE: usize = 64 << 10;

#[derive(Default)]
pub struct Printer {
    /// Whether each status line replaces the one before.
    pub overwrites: bool,
    pub has_colour: bool,
    is_mid_line: bool,
    held: Option<Held>,
    unwritten: Vec<u8>,
}

#[derive(Default)]
struct Held {
    output: Vec<u8>,
    /// Only the last status line is shown, unless output follows it.
    status: Vec<u8>,
}

impl Printer {
    pub fn new(may_overwrite: bool) -> Self {
        let is_smart = io::stdout().is_terminal() && env::var_os("TERM").is_some_and(|name| name != "dumb");
        let has_colour = is_smart || env::var_os("CLICOLOR_FORCE").is_some_and(|value| value != "0");
        Self { overwrites: is_smart && may_overwrite, has_colour, ..Self::default() }
    }

    pub fn status(&mut self, line: Vec<u8>) {
        if let Some(held) = &mut self.held {
            held.status = line;
        } else if self.overwrites {
            self.write(&[b"\r", &ansi::elide(line, columns())[..], b"\x1b[K"].concat());
            self.is_mid_line = true;
        } else {
            self.write(&line);
            self.write(b"\n");
        }
    }

    pub fn on_new_line(&mut self, text: &[u8]) {
        if let Some(held) = &mut self.held
            && !held.status.is_empty()
        {
            held.output.append(&mut held.status);
            held.output.push(b'\n');
        }
        if self.is_mid_line {
            self.write(b"\n");
        }
        self.write(text);
        self.is_mid_line = text.last().is_some_and(|&last| last != b'\n');
    }

    pub fn hold(&mut self) {
        if self.held.is_none() {
            self.on_new_line(b"");
            self.held = Some(Held::default());
        }
        self.flush();
    }

    pub fn release(&mut self) {
        let Some(Held { output, status }) = self.held.take() else { return };
        self.on_new_line(&output);
        if !status.is_empty() {
            self.status(status);
        }
    }

    fn write(&mut self, text: &[u8]) {
        self.held.as_mut().map_or(&mut self.unwritten, |held| &mut held.output).extend(text);
        if self.unwritten.len() >= BUFFER_SIZE {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        if !self.unwritten.is_empty() {
            message::to_stdout(mem::take(&mut self.unwritten));
        }
    }
}

/// Asked for each line, since the window may be resized.
fn columns() -> usize {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes one `winsize`, or nothing if it fails.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &mut size) };
    if size.ws_col == 0 { usize::MAX } else { size.ws_col.into() }
}

#[cfg(test)]
mod tests {
    use bstr::ByteSlice;

    use super::*;

    #[test]
    fn a_held_status_line_shows_only_if_it_is_the_last_or_has_output() {
        let mut printer = Printer::default();
        printer.hold();
        for (line, output) in [("a", ""), ("b", "said\n"), ("c", ""), ("d", "")] {
            printer.status(line.into());
            if !output.is_empty() {
                printer.on_new_line(output.as_bytes());
            }
        }
        assert!(printer.unwritten.is_empty());
        printer.release();
        assert_eq!(printer.unwritten.as_bstr(), "b\nsaid\nd\n");
    }
}
