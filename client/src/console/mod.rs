//! Sends what the server says to the screen, to stderr and to the transcript.

mod clock;
mod escape;
mod events;
mod page;
mod palette;
mod terminal;
mod transcript;

use std::io::{self, ErrorKind, Write};
use std::time::Instant;

use lmake_proto::Name;
use lmake_proto::event::{ConsoleSettings, Event, JobName, Line, Progress, Summary};
use lmake_proto::request::Reply;

pub use self::escape::{printable, printable_path};
pub use self::page::Page;
pub use self::palette::{Palette, Tone};
use self::transcript::Transcript;
use crate::error::{Error, Result};
use crate::location::Location;

const ERASE_LINE: &[u8] = b"\r\x1b[K";
const MAX_PENDING_SIZE: usize = 64 << 10;

pub struct Console {
    program: &'static str,
    settings: ConsoleSettings,
    screen: Page,
    errors: Page,
    /// Only a build has one.
    transcript: Option<Transcript>,
    progress: Option<Progress>,
    progress_is_shown: bool,
    stdout_error: Option<io::Error>,
    started: Instant,
}

impl Console {
    /// For a command whose stdout is its answer, and nothing else.
    pub fn for_query(program: &'static str, location: &Location) -> Self {
        Self {
            program,
            settings: ConsoleSettings::default(),
            screen: Page::new(&location.directory, Palette::for_stream(io::stdout())),
            errors: Page::new(&location.directory, Palette::for_stream(io::stderr())),
            transcript: None,
            progress: None,
            progress_is_shown: false,
            stdout_error: None,
            started: Instant::now(),
        }
    }

    pub fn for_build(location: &Location) -> Self {
        Self {
            transcript: Some(Transcript::new(location.admin_directory())),
            ..Self::for_query("lmake", location)
        }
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
            Reply::Summary(summary) => self.summary(&summary),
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
        self.narrate(|page, settings| events::event(page, settings, event, date.as_deref()));
    }

    pub fn output(&mut self, text: &[u8]) {
        self.narrate(|page, _| page.job_output(text));
    }

    pub fn summary(&mut self, summary: &Summary) {
        self.progress = None;
        let elapsed = self.started.elapsed();
        self.narrate(|page, settings| events::summary(page, settings, summary, elapsed));
    }

    pub fn progress(&mut self, progress: Progress) {
        self.progress = Some(progress);
    }

    pub fn notice(&mut self, line: &Line) {
        self.complain(|page, _| page.note(Tone::Warning, line));
    }

    pub fn error(&mut self, lines: &[Line]) {
        let program = self.program;
        self.complain(|page, _| page.error(program, lines));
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
        match self.stdout_error {
            Some(error) if self.transcript.is_none() && error.kind() != ErrorKind::BrokenPipe => {
                Err(Error::failure(format!("cannot write to stdout: {error}")))
            }
            _ => Ok(()),
        }
    }

    /// The story of a build is its output. For another command it is an aside.
    fn narrate(&mut self, write: impl Fn(&mut Page, &ConsoleSettings)) {
        let Some(transcript) = &mut self.transcript else { return self.complain(write) };
        write(&mut transcript.page, &self.settings);
        write(&mut self.screen, &self.settings);
        if self.screen.size() > MAX_PENDING_SIZE {
            self.flush();
        }
    }

    fn complain(&mut self, write: impl Fn(&mut Page, &ConsoleSettings)) {
        if let Some(transcript) = &mut self.transcript {
            write(&mut transcript.page, &self.settings);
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
        let mut bytes = self.screen.take();
        if std::mem::take(&mut self.progress_is_shown) {
            bytes.splice(..0, ERASE_LINE.iter().copied());
        }
        if let Some(progress) = &self.progress
            && with_progress
            && !terminal::is_in_background()
        {
            // A line that wraps could not be erased.
            bytes.extend(events::progress(progress).bytes().take(terminal::width().saturating_sub(1)));
            self.progress_is_shown = true;
        }
        if self.stdout_error.is_none() && !bytes.is_empty() {
            self.stdout_error = terminal::write_stdout(&bytes).err();
        }
    }
}
