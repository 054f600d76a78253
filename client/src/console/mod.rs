//! Sends what the server says to the screen and stderr, or out as JSON, and to the transcript and the trace.

mod area;
mod clock;
mod events;
mod objects;
mod page;
mod palette;
mod progress;
mod stream;
mod terminal;
mod trace;
mod transcript;

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use lmake_proto::Name;
use lmake_proto::event::{ConsoleSettings, Event, JobName, Line, Progress, Summary};
use lmake_proto::request::{BuildOptions, Exit, Reply};

use self::area::Area;
pub use self::area::erase as erase_progress;
pub use self::page::Page;
pub use self::palette::{Palette, Tone};
use self::trace::Trace;
use self::transcript::Transcript;
use crate::error::{Error, Result};

const MAX_PENDING_SIZE: usize = 64 << 10;

/// From now on, the process prints nothing but JSON objects.
pub fn switch_to_json() -> Result<()> {
    stream::open().map_err(|error| Error::failure(format!("cannot set up the output for --json: {error}")))
}

/// Call it last: under `--json`, some of what was printed may still be on its way.
pub fn finish() {
    let _ = io::stdout().flush();
    let _ = stream::send(b"");
}

/// For an error that no console is there to show.
pub fn report(program: &str, error: &Error) -> Exit {
    erase_progress();
    let mut page = Page::new(b"", Palette::for_stream(io::stderr()));
    // If this fails, the exit code is all that is left to tell.
    let _ = if stream::is_open() {
        stream::send(&objects::error(&page, error.lines()))
    } else {
        page.error(program, error.lines());
        io::stderr().write_all(&page.take())
    };
    error.exit()
}

/// A notice from before the request has a console.
pub fn notify(text: &str) {
    let mut console = Console::for_query("lmake", b"");
    console.notice(&Line::new(text));
    console.flush();
}

impl fmt::Display for Error {
    /// For a front end that has its own way to show errors.
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let page = Page::new(b"", Palette::default());
        let lines: Vec<_> = self.lines().iter().map(|line| page.text(line)).collect();
        formatter.write_str(&lines.join("\n  "))
    }
}

pub struct Console {
    program: &'static str,
    settings: ConsoleSettings,
    screen: Page,
    errors: Page,
    /// Only a build has one.
    transcript: Option<Transcript>,
    progress: Option<Progress>,
    area: Area,
    trace: Option<Trace>,
    /// The list of files is then the whole output, and only programs get a summary.
    is_cleaning: bool,
    stdout_error: Option<io::Error>,
    started: Instant,
}

impl Console {
    /// For a command whose stdout is its answer, and nothing else. Names are shown from `directory`.
    pub fn for_query(program: &'static str, directory: &[u8]) -> Self {
        Self {
            program,
            settings: ConsoleSettings::default(),
            screen: Page::new(directory, Palette::for_stream(io::stdout())),
            errors: Page::new(directory, Palette::for_stream(io::stderr())),
            transcript: None,
            progress: None,
            area: Area::default(),
            trace: None,
            is_cleaning: false,
            stdout_error: None,
            started: Instant::now(),
        }
    }

    pub fn for_build(directory: &[u8], admin_directory: PathBuf) -> Self {
        Self { transcript: Some(Transcript::new(admin_directory)), ..Self::for_query("lmake", directory) }
    }

    /// A dry run leaves no transcript, so that `LMAKE/last_output` stays that of the last build.
    pub fn with_options(mut self, options: &BuildOptions) -> Self {
        self.transcript.iter_mut().filter(|_| options.dry_run).for_each(Transcript::abandon);
        self.is_cleaning = options.clean;
        self
    }

    /// The file is written when the console closes.
    pub fn with_trace(mut self, path: Option<&Path>) -> Result<Self> {
        self.trace = path.map(|path| Trace::create(path, &self.screen)).transpose()?;
        Ok(self)
    }

    pub fn can_show_progress() -> bool {
        terminal::understands_escapes(io::stdout())
    }

    /// Shows a reply, if it is of a kind that a console shows.
    pub fn take(&mut self, reply: Reply) {
        match reply {
            Reply::Settings(settings) => self.configure(settings),
            Reply::Event(event) => self.event(&event),
            Reply::Notice(line) => self.notice(&line),
            Reply::Error(lines) => self.error(&lines),
            Reply::Output(text) => self.output(&text),
            Reply::Progress(progress) => self.progress(progress),
            Reply::Timeline(timeline) if let Some(trace) = &mut self.trace => trace.add(timeline),
            Reply::Summary(summary) if !self.is_cleaning || stream::is_open() => self.summary(&summary),
            Reply::Frozen { jobs, files } => self.frozen(&jobs, &files),
            _ => {}
        }
    }

    pub fn configure(&mut self, settings: ConsoleSettings) {
        self.screen.palette.configure(&settings.colors);
        self.errors.palette.configure(&settings.colors);
        self.settings = settings;
        if let Some(Err(error)) = self.transcript.as_mut().map(Transcript::open) {
            self.notice(&Line::new(format!("no transcript of this build goes to LMAKE/outputs: {error}")));
        }
    }

    pub fn event(&mut self, event: &Event) {
        let date = self.settings.date_precision.map(clock::time_of_day);
        self.write_event(
            |page, settings| events::event(page, settings, event, date.as_deref()),
            |page| objects::event(page, event),
        );
    }

    pub fn output(&mut self, text: &[u8]) {
        self.write_event(|page, _| page.job_output(text), |_| objects::output(text));
    }

    pub fn summary(&mut self, summary: &Summary) {
        self.progress = None;
        let elapsed = self.started.elapsed();
        self.write_event(
            |page, settings| events::summary(page, settings, summary, elapsed),
            |page| objects::summary(page, summary, elapsed),
        );
    }

    pub fn progress(&mut self, progress: Progress) {
        self.progress = Some(progress);
    }

    pub fn end_progress(&mut self) {
        self.progress = None;
        self.flush();
    }

    pub fn notice(&mut self, line: &Line) {
        self.write_diagnostic(|page, _| page.note(Tone::Warning, line), |page| objects::notice(page, line));
    }

    pub fn error(&mut self, lines: &[Line]) {
        let program = self.program;
        self.write_diagnostic(|page, _| page.error(program, lines), |page| objects::error(page, lines));
    }

    pub fn frozen(&mut self, jobs: &[JobName], files: &[Name]) {
        events::frozen_list(&mut self.screen, jobs, files);
    }

    /// Where a command writes its answer. A long answer leaves as it is written.
    pub fn answer(&mut self) -> &mut Page {
        if self.screen.size() > MAX_PENDING_SIZE {
            self.flush();
        }
        &mut self.screen
    }

    /// A build is worth finishing when its reader has left; an answer is not.
    pub fn is_useless(&self) -> bool {
        self.stdout_error.is_some() && self.transcript.is_none()
    }

    pub fn flush(&mut self) {
        self.write_screen(true);
    }

    pub fn close(mut self) -> Result<()> {
        self.write_screen(false);
        self.trace.map_or(Ok(()), |trace| trace.finish(&self.screen))?;
        match self.stdout_error {
            Some(error) if self.transcript.is_none() && error.kind() != ErrorKind::BrokenPipe => {
                Err(Error::failure(format!("cannot write to stdout: {error}")))
            }
            _ => Ok(()),
        }
    }

    /// The events of a build are its output. For another command they go to stderr.
    fn write_event(
        &mut self,
        write: impl Fn(&mut Page, &ConsoleSettings),
        object: impl Fn(&Page) -> Vec<u8>,
    ) {
        let Some(transcript) = &mut self.transcript else { return self.write_diagnostic(write, object) };
        write(&mut transcript.page, &self.settings);
        if stream::is_open() {
            self.screen.verbatim(&object(&self.screen));
        } else {
            write(&mut self.screen, &self.settings);
        }
        if self.screen.size() > MAX_PENDING_SIZE {
            self.flush();
        }
    }

    fn write_diagnostic(
        &mut self,
        write: impl Fn(&mut Page, &ConsoleSettings),
        object: impl Fn(&Page) -> Vec<u8>,
    ) {
        if let Some(transcript) = &mut self.transcript {
            write(&mut transcript.page, &self.settings);
        }
        if stream::is_open() {
            self.screen.verbatim(&object(&self.screen));
            return self.flush();
        }
        // Both streams often go to one place, where they must stay in order.
        self.write_screen(false);
        write(&mut self.errors, &self.settings);
        let _ = io::stderr().write_all(&self.errors.take());
    }

    fn write_screen(&mut self, with_progress: bool) {
        if let Some(transcript) = &mut self.transcript {
            transcript.flush();
        }
        let text = self.screen.take();
        if self.stdout_error.is_some() {
            return;
        }
        let written = match &self.progress {
            _ if stream::is_open() => stream::send(&text),
            Some(progress) if with_progress => {
                let size = terminal::size();
                self.area.draw(&text, &progress::lines(&self.screen, progress, size), size)
            }
            _ => self.area.draw(&text, &[], terminal::Size::default()),
        };
        self.stdout_error = written.err();
    }
}
