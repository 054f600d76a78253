//! llmk's messages, and the faults that decide its exit code.

use std::fmt::Display;
use std::io::{self, Write};

use super::Arguments;
use crate::error::Error;

const CATEGORIES: [&str; 6] = ["config", "parser", "run", "fdb", "programs", "all"];

/// Its value is the exit code.
#[derive(Clone, Copy, Debug)]
pub enum Cause {
    General = 1,
    Program = 2,
    Syntax = 3,
    Type = 4,
}

#[derive(Debug)]
pub struct Fault {
    pub cause: Cause,
    pub lines: Vec<String>,
}

impl Fault {
    pub fn general(text: impl Into<String>) -> Self {
        Self { cause: Cause::General, lines: vec![text.into()] }
    }

    pub fn and(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }

    pub fn report(&self) {
        self.lines.iter().for_each(error);
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::general(error.to_string())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::usage(fault.lines.join(" "))
    }
}

/// By default it says nothing.
#[derive(Default)]
pub struct Messages {
    shows_warnings: bool,
    is_verbose: bool,
    categories: Vec<String>,
}

impl Messages {
    pub fn new(arguments: &Arguments) -> Self {
        let categories = [&arguments.categories[..], &arguments.debug].concat();
        let messages = Self { shows_warnings: !arguments.quiet, is_verbose: arguments.verbose, categories };
        for unknown in messages.categories.iter().filter(|name| !CATEGORIES.contains(&name.as_str())) {
            messages.warning(format!("unknown debug category: {unknown} (known: {})", CATEGORIES.join(", ")));
        }
        messages
    }

    pub fn warning(&self, text: impl Display) {
        if self.shows_warnings {
            tell("warning", text);
        }
    }

    pub fn info(&self, text: impl Display) {
        if self.is_verbose {
            tell("info", text);
        }
    }

    pub fn debug(&self, category: &str, text: impl Display) {
        if self.categories.iter().any(|name| name == category || name == "all") {
            tell(&format!("debug-{category}"), text);
        }
    }
}

pub fn error(text: impl Display) {
    tell("error", text);
}

fn tell(level: &str, text: impl Display) {
    write(io::stderr(), &[format!("llmk {level}: {text}\n").as_bytes()]);
}

/// In one piece and at once, as programs write to the same place.
pub fn write(mut stream: impl Write, parts: &[&[u8]]) {
    // A build is worth finishing even if nobody reads about it.
    let _ = stream.write_all(&parts.concat()).and_then(|()| stream.flush());
}
