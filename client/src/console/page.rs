//! Text on its way to one reader, with their colours and their view of file names.

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::event::{JobName, Line, Span};
use lmake_proto::path::localize;

use super::palette::{Palette, Tone};
use crate::escape::{RESET, pastable, printable, push_output};
use crate::json;

pub const INDENT: &str = "  ";

pub struct Page {
    pub palette: Palette,
    directory: Name,
    bytes: Vec<u8>,
}

impl Page {
    /// Names are shown as someone in `directory` would write them.
    pub fn new(directory: &[u8], palette: Palette) -> Self {
        Self { palette, directory: directory.into(), bytes: Vec::new() }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    pub fn name(&self, name: &[u8]) -> String {
        printable(&localize(name, &self.directory)).into_owned()
    }

    /// A rule's column is never empty, or the name after it would pass for the rule.
    pub fn rule(job: &JobName) -> String {
        if job.rule.is_empty() { "-".to_owned() } else { printable(job.rule.as_bytes()).into_owned() }
    }

    pub fn job(&self, job: &JobName) -> String {
        format!("{} {}", Self::rule(job), self.name(&job.name))
    }

    /// Where the line's own text breaks, it goes on after an indent.
    pub fn text(&self, line: &Line) -> String {
        let span = |span: &Span| match span {
            Span::Text(text) => {
                let parts: Vec<_> = text.split('\n').map(|part| printable(part.as_bytes())).collect();
                parts.join(&format!("\n{INDENT}"))
            }
            Span::File(name) => self.name(name),
            Span::Argument(name) => pastable(&localize(name, &self.directory)),
        };
        line.0.iter().map(span).collect()
    }

    pub fn json_name(&self, name: &[u8]) -> String {
        json::text(&localize(name, &self.directory)).into_owned()
    }

    pub fn json_text(&self, line: &Line) -> String {
        let span = |span: &Span| match span {
            Span::Text(text) => text.clone(),
            Span::File(name) => self.json_name(name),
            Span::Argument(name) => pastable(&localize(name, &self.directory)),
        };
        line.0.iter().map(span).collect()
    }

    /// `text` must be printable already.
    pub fn line(&mut self, tone: Tone, text: &str) {
        let color = self.palette.start(tone);
        let (start, end) = color.as_deref().map_or(("", ""), |start| (start, RESET));
        for part in [start, text, end, "\n"] {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }

    pub fn indented(&mut self, tone: Tone, text: &str) {
        self.bytes.extend_from_slice(INDENT.as_bytes());
        self.line(tone, text);
    }

    pub fn note(&mut self, tone: Tone, line: &Line) {
        self.indented(tone, &self.text(line));
    }

    pub fn error(&mut self, program: &str, lines: &[Line]) {
        let Some((headline, rest)) = lines.split_first() else { return };
        self.line(Tone::Error, &format!("{program}: {}", self.text(headline)));
        let rest: Vec<_> = rest.iter().map(|line| self.text(line)).collect();
        let indent = if rest.iter().all(|text| text.starts_with(INDENT)) { "" } else { INDENT };
        rest.iter().for_each(|text| self.line(Tone::Plain, &format!("{indent}{text}")));
    }

    /// What the user's own code printed. A carriage return starts a line, as it would undo the indent.
    pub fn job_output(&mut self, text: &[u8]) {
        for line in text.lines().flat_map(|line| line.split_str("\r")) {
            self.bytes.extend_from_slice(INDENT.as_bytes());
            push_output(&mut self.bytes, line, self.palette.is_enabled());
            self.bytes.push(b'\n');
        }
    }

    /// For a program to read, so nothing is escaped.
    pub fn verbatim(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }
}
