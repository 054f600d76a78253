//! Which colour each kind of line has on this terminal.

use std::env;
use std::io::IsTerminal;

use lmake_proto::event::Colors;

use super::terminal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Plain,
    HiddenNote,
    HiddenOk,
    Note,
    Ok,
    Warning,
    Error,
}

#[derive(Default)]
pub struct Palette {
    is_enabled: bool,
    /// From Lmakefile.py. Without them, the terminal's own are used.
    colors: Option<Colors>,
}

impl Palette {
    pub fn for_stream(stream: impl IsTerminal) -> Self {
        let is_refused = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        Self { is_enabled: !is_refused && terminal::understands_escapes(stream), colors: None }
    }

    pub fn configure(&mut self, colors: &Colors) {
        self.colors = Some(colors.clone()).filter(|colors| *colors != Colors::default());
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// The sequence that starts `tone`. The terminal is probed only when a colour is first needed.
    pub fn start(&self, tone: Tone) -> Option<String> {
        if !self.is_enabled {
            return None;
        }
        let Some(colors) = &self.colors else {
            let number = match tone {
                Tone::Plain => return None,
                Tone::HiddenNote | Tone::HiddenOk => 2,
                Tone::Note => 34,
                Tone::Ok => 32,
                Tone::Warning => 35,
                Tone::Error => 31,
            };
            return Some(format!("\x1b[{number}m"));
        };
        let choices = match tone {
            Tone::Plain => return None,
            Tone::HiddenNote => colors.hidden_note,
            Tone::HiddenOk => colors.hidden_ok,
            Tone::Note => colors.note,
            Tone::Ok => colors.ok,
            Tone::Warning => colors.warning,
            Tone::Error => colors.err,
        };
        let [red, green, blue] = choices[usize::from(terminal::is_dark())];
        Some(format!("\x1b[38;2;{red};{green};{blue}m"))
    }
}
