//! What `lmake-arara` prints, in arara's layout, and its log file.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use bstr::BString;
use jiff::Zoned;
use lmake_proto::removal::{Proof, Quarantine, create_report};

use super::Fault;
use super::directive::When;
use super::rules::Rule;
use super::source::Source;
use crate::escape::{printable, printable_path};

const LOG_OPENING: &str = "This is the log of lmake-arara.\n";
const WIDTH: usize = 65;
/// A space, and `SUCCESS`.
const RESULT_WIDTH: usize = 8;
const LOGO: &str = r"  __ _ _ __ __ _ _ __ __ _
 / _` | '__/ _` | '__/ _` |
| (_| | | | (_| | | | (_| |
 \__,_|_|  \__,_|_|  \__,_|

";

/// A part of the output, and of the log. It is all out by the time that it is dropped.
#[derive(Default)]
pub struct Report<'a> {
    log: Option<&'a File>,
    /// It waits until it is whole, as others are being written too.
    is_held: bool,
    text: Vec<u8>,
    log_text: Vec<u8>,
}

/// Another file of that name, such as arara's own log, goes to the quarantine.
pub fn create_log(file: &Path) -> Result<File, Fault> {
    let create = || {
        create_report(file, LOG_OPENING)
            .and_then(|mut log| log.write_all(LOG_OPENING.as_bytes()).map(|()| log))
    };
    let created = create().or_else(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Quarantine::of_user()?.clear(file, file, Proof::None).and_then(|_| create())
        }
        _ => Err(error),
    });
    created.map_err(|error| format!("Cannot write the log {}: {error}.", printable_path(file)))
}

pub fn print_logo() {
    Report::default().print(LOGO);
}

/// No word is cut, so that paths can be copied.
fn wrap(text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for paragraph in text.lines() {
        let first = lines.len();
        for word in paragraph.split(' ') {
            match lines[first..].last_mut() {
                Some(line) if line.chars().count() + word.chars().count() < WIDTH => line.extend([" ", word]),
                _ => lines.push(word.into()),
            }
        }
    }
    lines.join("\n") + "\n"
}

fn date(time: SystemTime) -> String {
    Zoned::try_from(time).map_or_else(|_| "unknown".into(), |time| time.strftime("%F %T").to_string())
}

fn size(bytes: u64) -> String {
    match [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")].into_iter().find(|(unit, _)| bytes as f64 >= *unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit),
        None => format!("{bytes} B"),
    }
}

fn title(rule: &Rule) -> String {
    format!("({}) {}", rule.title, rule.task)
}

fn describe(command: &[BString], directory: &Path) -> String {
    format!("[{}] @ {}", printable(&bstr::join(", ", command)), printable_path(directory))
}

impl<'a> Report<'a> {
    pub fn new(log: Option<&'a File>, is_held: bool) -> Self {
        Self { log, is_held, text: Vec::new(), log_text: Vec::new() }
    }

    /// Whether a program may write to the terminal itself, with nothing lost or mixed up.
    pub fn can_share_terminal(&self) -> bool {
        !self.is_held && self.log.is_none()
    }

    fn flush(&mut self) {
        // A build is worth finishing even when nobody can read about it.
        let mut stdout = io::stdout().lock();
        let _ = stdout.write_all(&std::mem::take(&mut self.text)).and_then(|()| stdout.flush());
        if let Some(mut log) = self.log {
            let _ = log.write_all(&std::mem::take(&mut self.log_text));
        }
    }

    pub fn print(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend(text.as_ref());
        if !self.is_held {
            self.flush();
        }
    }

    fn note(&mut self, text: &[u8]) {
        if self.log.is_some() {
            self.log_text
                .extend([date(SystemTime::now()).as_bytes(), b" ", text.trim_ascii_end(), b"\n"].concat());
        }
    }

    pub fn say(&mut self, text: &str) {
        self.note(text.as_bytes());
        self.print(wrap(text));
    }

    /// Never wrapped.
    pub fn line(&mut self, text: &[u8]) {
        self.note(text);
        self.print([text, b"\n"].concat());
    }

    pub fn processing(&mut self, source: &Source) {
        let Ok(metadata) = source.file.metadata() else { return };
        let (name, size) = (source.shown(), size(metadata.len()));
        let date = date(metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH));
        self.say(&format!("Processing \"{name}\" (size: {size}, last modified: {date}), please wait."));
        self.print("\n");
    }

    /// For a dry run.
    pub fn dry_run(
        &mut self,
        rule: &Rule,
        command: Option<&[BString]>,
        directory: &Path,
        conditional: Option<&(When, BString)>,
    ) {
        self.line(format!("[DR] {}", title(rule)).as_bytes());
        self.print(format!("{:-<WIDTH$}\n", ""));
        if let Some(command) = command {
            self.say(&format!("About to run: {}", describe(command, directory)));
        }
        if let Some((when, condition)) = conditional {
            self.say(&format!(
                "Conditional: ({}) {}",
                format!("{when:?}").to_uppercase(),
                printable(condition)
            ));
        }
        self.print("\n");
    }

    pub fn begin(&mut self, rule: &Rule, command: Option<&[BString]>, directory: &Path, is_verbose: bool) {
        let title = title(rule);
        self.note(title.as_bytes());
        if let Some(command) = command {
            self.note(format!("System command: {}", describe(command, directory)).as_bytes());
        }
        self.print(if is_verbose {
            format!("{0:-<WIDTH$}\n{title}\n{0:-<WIDTH$}\n", "")
        } else {
            format!("{:.<1$}", title + " ", WIDTH - RESULT_WIDTH)
        });
    }

    pub fn end(&mut self, output: &[u8], result: &str, is_verbose: bool) {
        if !output.is_empty() {
            self.note(&[b"Output:\n", output].concat());
        }
        self.note(format!("Task result: {result}").as_bytes());
        if is_verbose {
            self.print(output);
            self.print(format!("\n{:->WIDTH$}\n\n", format!(" {result}")));
        } else {
            self.print(format!("{:.>RESULT_WIDTH$}\n", format!(" {result}")));
        }
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        self.flush();
    }
}
