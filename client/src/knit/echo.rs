//! Shows a build as it goes, in one of Knit's styles.

use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bstr::{BString, ByteSlice};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::graph::Job;
use super::settings::Settings;

enum Style {
    /// `-q`: only notices.
    Quiet,
    /// lmake's console reports the build.
    Silent,
    Basic,
    Steps,
    Bar(ProgressBar),
    /// `progress`, where no bar can be drawn.
    Percent,
}

#[derive(Default)]
struct Count {
    started: usize,
    expected: usize,
}

pub struct Echo {
    style: Style,
    count: Mutex<Count>,
}

impl Echo {
    pub fn new(settings: &Settings) -> Self {
        let style = match settings.style.as_str() {
            _ if settings.quiet => Style::Quiet,
            "steps" => Style::Steps,
            "progress" if settings.dry_run || ProgressDrawTarget::stdout().is_hidden() => Style::Percent,
            "progress" => {
                let look = ProgressStyle::with_template("{percent:>3}% [{bar:30}] {pos}/{len} {wide_msg}");
                let look = look.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
                Style::Bar(ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout()).with_style(look))
            }
            _ => Style::Basic,
        };
        Self { style, count: Mutex::default() }
    }

    pub fn silent() -> Self {
        Self { style: Style::Silent, count: Mutex::default() }
    }

    fn count(&self) -> MutexGuard<'_, Count> {
        self.count.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn expect(&self, steps: usize) {
        self.count().expected = steps;
    }

    /// Gives the next number to a rule, which is not shown if it is `None`.
    pub fn start(&self, job: Option<&Job>) {
        // It is held while we print, so that the numbers come in order.
        let mut count = self.count();
        count.started += 1;
        // The traces can call for a rule that nobody expected.
        count.expected = count.expected.max(count.started);
        let Count { started, expected } = *count;
        let title = |job| in_directory(job, &targets(job));
        match (&self.style, job) {
            (Style::Steps, Some(job)) => print(&[format!("[{started}/{expected}] ").as_bytes(), &title(job)]),
            (Style::Percent, Some(job)) => {
                print(&[format!("[{:>3}%] ", started * 100 / expected).as_bytes(), &title(job)]);
            }
            (Style::Bar(bar), _) => {
                bar.set_length(expected as u64);
                if let Some(job) = job {
                    bar.set_message(title(job).to_string());
                }
            }
            _ => {}
        }
    }

    pub fn end(&self) {
        if let Style::Bar(bar) = &self.style {
            bar.inc(1);
        }
    }

    pub fn command(&self, job: &Job, command: &[u8]) {
        if let Style::Basic = self.style {
            print(&[&in_directory(job, command)]);
        }
    }

    /// A line that even `-q` lets through.
    pub fn notice(&self, line: &[u8]) {
        match &self.style {
            Style::Silent => {}
            Style::Bar(bar) => bar.suspend(|| print(&[line])),
            _ => print(&[line]),
        }
    }

    /// Whether recipes must print through `output`, or they would write over the bar.
    pub fn owns_terminal(&self) -> bool {
        matches!(self.style, Style::Bar(_))
    }

    pub fn output(&self, stdout: &[u8], stderr: &[u8]) {
        let Style::Bar(bar) = &self.style else { return };
        if !stdout.is_empty() {
            bar.suspend(|| print(&[stdout.strip_suffix(b"\n").unwrap_or(stdout)]));
        }
        if !stderr.is_empty() {
            bar.suspend(|| write_line(io::stderr(), &[stderr.strip_suffix(b"\n").unwrap_or(stderr)]));
        }
    }
}

impl Drop for Echo {
    fn drop(&mut self) {
        match &self.style {
            Style::Bar(bar) if bar.position() > 0 => {
                bar.abandon_with_message("");
                // The bar leaves the cursor at the end of its line.
                print(&[]);
            }
            Style::Bar(bar) => bar.finish_and_clear(),
            _ => {}
        }
    }
}

pub fn targets(job: &Job) -> BString {
    bstr::join(" ", &job.targets).into()
}

fn in_directory(job: &Job, text: &[u8]) -> BString {
    if job.directory.is_empty() {
        text.into()
    } else {
        [b"[", job.directory.as_bytes(), b"] ", text].concat().into()
    }
}

pub fn print(parts: &[&[u8]]) {
    write_line(io::stdout().lock(), parts);
}

/// In one piece and at once, as recipes write to the same place.
pub fn write_line(mut stream: impl Write, parts: &[&[u8]]) {
    let mut line = parts.concat();
    line.push(b'\n');
    // A build is worth finishing even if nobody reads about it.
    let _ = stream.write_all(&line).and_then(|()| stream.flush());
}
