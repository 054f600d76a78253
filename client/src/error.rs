//! What stops a command on the client's side: a headline, the way out, and an exit code.

use lmake_proto::event::Line;
use lmake_proto::request::Exit;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub struct Error {
    exit: Exit,
    lines: Vec<Line>,
}

impl Error {
    pub fn usage(headline: impl Into<String>) -> Self {
        Self { exit: Exit::BadInput, lines: vec![Line::new(headline)] }
    }

    pub fn failure(headline: impl Into<String>) -> Self {
        Self { exit: Exit::Failure, lines: vec![Line::new(headline)] }
    }

    pub fn from_lines(lines: Vec<Line>) -> Self {
        Self { exit: Exit::Failure, lines }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.lines.push(Line::new(hint));
        self
    }

    pub fn lines(&self) -> &[Line] {
        &self.lines
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }
}
