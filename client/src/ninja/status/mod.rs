//! What ninja prints as a build goes on.

mod ansi;
mod printer;
mod progress;

use std::os::unix::ffi::OsStringExt;
use std::time::Instant;

use lmake_proto::Name;

use self::printer::Printer;
use self::progress::{Edges, Progress};
use super::arguments::{Arguments, Verbosity};
use super::message;

pub struct Job<'a> {
    pub description: &'a [u8],
    pub command: &'a [u8],
    pub outputs: &'a [Name],
    pub is_console: bool,
    pub previous_millis: Option<u32>,
}

/// What it prints may wait in a buffer until `flush`, `end`, or its own end.
pub struct Status {
    verbosity: Verbosity,
    format: Vec<u8>,
    start: Instant,
    progress: Progress,
    printer: Printer,
}

impl Status {
    pub fn new(arguments: &Arguments, parallelism: u32) -> Self {
        Self {
            verbosity: arguments.verbosity,
            format: std::env::var_os("NINJA_STATUS").map_or_else(|| "[%f/%t] ".into(), OsStringExt::into_vec),
            start: Instant::now(),
            progress: Progress::new(parallelism as usize),
            printer: Printer::new(arguments.verbosity == Verbosity::Normal),
        }
    }

    /// Adds `count` edges to the total. `known_count` of them have run before, in `known_millis` together.
    pub fn expect(&mut self, count: u32, known_count: u32, known_millis: u64) {
        self.progress.remaining.add(Edges { count, known_count, known_millis });
    }

    /// The total becomes the edges that have finished, and these.
    pub fn set_remaining(&mut self, count: u32, known_count: u32, known_millis: u64) {
        self.progress.remaining = Edges { count, known_count, known_millis };
    }

    /// An edge turned out not to need running.
    pub fn unexpect(&mut self, previous_millis: Option<u32>) {
        self.progress.remaining.remove(Edges::one(previous_millis));
    }

    /// Whether the job gets a status line as it starts. All but console jobs get one as they finish.
    pub fn shows_start(&self, job: &Job) -> bool {
        job.is_console || self.printer.overwrites
    }

    /// Gives the time, for `finished`.
    pub fn started(&mut self, job: &Job) -> u32 {
        self.progress.started += 1;
        self.progress.running += 1;
        self.progress.now_millis = self.millis();
        if self.shows_start(job) {
            self.show(job);
        }
        if job.is_console {
            self.printer.hold();
        }
        self.progress.now_millis
    }

    /// Gives the time.
    pub fn finished(&mut self, job: &Job, start_millis: u32, exit_code: i32, output: &[u8]) -> u32 {
        let now = self.millis();
        self.progress.now_millis = now;
        self.progress.spent_millis += u64::from(now.saturating_sub(start_millis));
        self.progress.finished.add(Edges::one(job.previous_millis));
        self.progress.remaining.remove(Edges::one(job.previous_millis));
        if job.is_console {
            self.printer.release();
        } else {
            self.show(job);
        }
        self.progress.running = self.progress.running.saturating_sub(1);
        if self.verbosity == Verbosity::Silent {
            return now;
        }
        if exit_code != 0 {
            self.show_failure(job, exit_code);
        }
        match output {
            [] => {}
            _ if self.printer.has_colour => self.printer.on_new_line(output),
            _ => self.printer.on_new_line(&ansi::strip(output)),
        }
        now
    }

    pub fn finished_count(&self) -> u32 {
        self.progress.finished.count
    }

    pub fn end(&mut self) {
        self.printer.release();
        self.printer.on_new_line(b"");
        self.flush();
    }

    fn show(&mut self, job: &Job) {
        let text = match self.verbosity {
            Verbosity::Silent | Verbosity::Quiet => return,
            Verbosity::Normal if !job.description.is_empty() => job.description,
            _ => job.command,
        };
        match self.progress.format(&self.format) {
            Ok(prefix) => self.printer.status([&prefix, text].concat()),
            Err(letter) => {
                self.flush();
                message::fatal([&b"unknown placeholder '%"[..], &[letter], b"' in $NINJA_STATUS"].concat());
                std::process::exit(1);
            }
        }
    }

    fn show_failure(&mut self, job: &Job, exit_code: i32) {
        let (red, plain) = if self.printer.has_colour { ("\x1b[31m", "\x1b[0m") } else { ("", "") };
        let mut text = format!("{red}FAILED: [code={exit_code}] {plain}").into_bytes();
        text.extend(job.outputs.iter().flat_map(|output| output.iter().chain(b" ")));
        self.printer.on_new_line(&[&text[..], b"\n", job.command, b"\n"].concat());
    }

    /// Prints `ninja explain: ` and the reason at once. Ninja does so just before each status line of the edge.
    pub fn explain(&mut self, reason: &[u8]) {
        self.remark([b"ninja explain: ", reason, b"\n"].concat());
    }

    /// Whole lines for stderr, which do not land on the status line.
    pub fn remark(&mut self, text: impl AsRef<[u8]>) {
        self.printer.on_new_line(b"");
        self.flush();
        message::to_stderr(text);
    }

    pub fn info(&mut self, text: impl AsRef<[u8]>) {
        self.flush();
        if self.verbosity != Verbosity::Silent {
            message::info(text);
        }
    }

    pub fn flush(&mut self) {
        self.printer.flush();
    }

    /// Since `new`.
    pub fn millis(&self) -> u32 {
        self.start.elapsed().as_millis().try_into().unwrap_or(u32::MAX)
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.flush();
    }
}
