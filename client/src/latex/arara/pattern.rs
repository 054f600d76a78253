//! Java's regular expressions, on text that may not be UTF-8.

use std::iter::Peekable;
use std::str::Chars;

use bstr::ByteSlice;
use fancy_regex::{Regex, RegexBuilder};

use super::Fault;

const SPACE: &str = r" \t\n\x0B\f\r";
const HORIZONTAL_SPACE: &str = r" \t\xA0\x{1680}\x{180E}\x{2000}-\x{200A}\x{202F}\x{205F}\x{3000}";
const VERTICAL_SPACE: &str = r"\n\x0B\f\r\x85\x{2028}\x{2029}";
const END_OF_LAST_LINE: &str = r"(?=(?:\r\n|\r|\n)?\z)";
const ASCII_CLASSES: [&str; 13] = [
    "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank", "Cntrl",
    "XDigit", "Space",
];

pub struct Pattern {
    source: String,
    regex: Regex,
}

impl Pattern {
    /// `text_size` scales the cap on backtracking, since a search backtracks at each place that it tries.
    pub fn new(source: &str, text_size: usize) -> Result<Self, Fault> {
        let regex = RegexBuilder::new(&translate(source))
            .backtrack_limit(1_000_000 + 16 * text_size)
            .build()
            .map_err(|error| format!("`{source}` is not a valid regular expression: {error}"))?;
        Ok(Self { source: source.into(), regex })
    }

    /// How many bytes of `text` come before the end of the first match.
    pub fn end_of_match(&self, text: &[u8]) -> Result<Option<usize>, Fault> {
        let decoded = decode(text);
        let found = self.regex.find(&decoded).map_err(|_| {
            format!("the regular expression `{}` backtracks too much; simplify its repetitions", self.source)
        })?;
        Ok(found.map(|found| {
            let count = decoded[..found.end()].chars().count();
            characters(text).take(count).map(|(_, size)| size).sum()
        }))
    }
}

/// Reads what is not UTF-8 as Latin-1, which TeX's logs and old sources often are.
pub fn decode(text: &[u8]) -> String {
    match text.to_str() {
        Ok(text) => text.into(),
        Err(_) => characters(text).map(|(character, _)| character).collect(),
    }
}

/// Each with its size in `text`.
fn characters(text: &[u8]) -> impl Iterator<Item = (char, usize)> {
    text.utf8_chunks().flat_map(|chunk| {
        let valid = chunk.valid().chars().map(|character| (character, character.len_utf8()));
        valid.chain(chunk.invalid().iter().map(|&byte| (char::from(byte), 1)))
    })
}

/// The flags that change what we translate to.
#[derive(Clone, Copy, Default)]
struct Flags {
    is_multiline: bool,
    dot_is_all: bool,
    is_unicode: bool,
}

struct Translator<'a> {
    rest: Peekable<Chars<'a>>,
    output: String,
    flags: Flags,
    /// What each open group goes back to.
    outer_flags: Vec<Flags>,
    open_classes: usize,
}

fn translate(java: &str) -> String {
    let mut translator = Translator {
        rest: java.chars().peekable(),
        output: String::new(),
        flags: Flags::default(),
        outer_flags: Vec::new(),
        open_classes: 0,
    };
    while let Some(character) = translator.rest.next() {
        translator.step(character);
    }
    translator.output
}

impl Translator<'_> {
    fn step(&mut self, character: char) {
        match character {
            '\\' => self.escape(),
            '[' => {
                self.open_classes += 1;
                self.output.push('[');
                self.output.extend(self.rest.next_if_eq(&'^'));
                // A first `]` is a member, and `[:alpha:]` is a plain class to Java.
                if let Some(first) = self.rest.next_if(|&next| next == ']' || next == ':') {
                    self.literal(first);
                }
            }
            ']' if self.open_classes > 0 => {
                self.open_classes -= 1;
                self.output.push(']');
            }
            '~' => self.literal('~'),
            _ if self.open_classes > 0 => self.output.push(character),
            '(' => self.group(),
            ')' => {
                self.flags = self.outer_flags.pop().unwrap_or(self.flags);
                self.output.push(')');
            }
            '.' if !self.flags.dot_is_all => self.output.push_str(r"[^\r\n]"),
            '^' if self.flags.is_multiline => self.output.push_str(r"(?:^(?!\z))"),
            '$' if self.flags.is_multiline => self.output.push_str(r"(?:(?=\r|\z)|(?<!\r)$)"),
            '$' => self.output.push_str(END_OF_LAST_LINE),
            _ => self.output.push(character),
        }
    }

    fn group(&mut self) {
        let outer = self.flags;
        if self.rest.next_if_eq(&'?').is_none() {
            self.outer_flags.push(outer);
            return self.output.push('(');
        }
        let (mut kept, mut is_on) = (String::new(), true);
        while let Some(flag) = self.rest.next_if(|&next| "idmsuxU-".contains(next)) {
            match flag {
                '-' => is_on = false,
                'm' => self.flags.is_multiline = is_on,
                's' => self.flags.dot_is_all = is_on,
                'U' => self.flags.is_unicode = is_on,
                _ => {}
            }
            kept.extend("imsx-".contains(flag).then_some(flag));
        }
        let kept = kept.trim_end_matches('-');
        if self.rest.next_if_eq(&')').is_none() {
            self.outer_flags.push(outer);
            self.output += &format!("(?{kept}");
        } else if !kept.is_empty() {
            self.output += &format!("(?{kept})");
        }
    }

    fn escape(&mut self) {
        let Some(letter) = self.rest.next() else { return self.output.push('\\') };
        match letter {
            'Q' => {
                while let Some(character) = self.rest.next() {
                    if character == '\\' && self.rest.next_if_eq(&'E').is_some() {
                        break;
                    }
                    self.literal(character);
                }
            }
            'd' | 'D' if !self.flags.is_unicode => self.class(letter, "0-9"),
            'w' | 'W' if !self.flags.is_unicode => self.class(letter, "0-9A-Za-z_"),
            's' | 'S' if !self.flags.is_unicode => self.class(letter, SPACE),
            'h' | 'H' => self.class(letter, HORIZONTAL_SPACE),
            'v' | 'V' => self.class(letter, VERTICAL_SPACE),
            'R' => self.output += &format!(r"(?:\r\n|[{VERTICAL_SPACE}])"),
            'Z' => self.output.push_str(END_OF_LAST_LINE),
            'p' | 'P' if self.rest.next_if_eq(&'{').is_some() => {
                let name: String = self.rest.by_ref().take_while(|&next| next != '}').collect();
                if ASCII_CLASSES.contains(&name.as_str()) {
                    self.class(letter, &format!("[:{}:]", name.to_lowercase()));
                } else {
                    self.output += &format!(r"\{letter}{{{name}}}");
                }
            }
            '0' => {
                let digits = std::iter::from_fn(|| self.rest.next_if(|next| next.is_digit(8))?.to_digit(8));
                let code = digits.take(3).fold(0, |code, digit| code * 8 + digit);
                self.output += &format!(r"\x{{{code:X}}}");
            }
            'c' => match self.rest.next() {
                Some(control) => self.output += &format!(r"\x{{{:X}}}", u32::from(control) ^ 64),
                None => self.output.push_str(r"\c"),
            },
            _ if letter.is_ascii_alphanumeric() => self.output.extend(['\\', letter]),
            _ => self.literal(letter),
        }
    }

    /// A capital letter stands for the complement.
    fn class(&mut self, letter: char, members: &str) {
        let complement = if letter.is_ascii_uppercase() { "^" } else { "" };
        self.output += &format!("[{complement}{}]", members.replace(' ', r"\x20"));
    }

    fn literal(&mut self, character: char) {
        self.output += &format!(r"\x{{{:X}}}", u32::from(character));
    }
}
