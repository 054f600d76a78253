//! Splits manifests and dyndep files into tokens, and shows where an error is.

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_path;

use crate::ninja::fault::{Fault, bytes, reason};

/// The most of a line that an error shows.
const CONTEXT_WIDTH: usize = 72;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Token {
    Build,
    Default,
    Include,
    Pool,
    Rule,
    Subninja,
    Identifier,
    Colon,
    Equals,
    Pipe,
    TwoPipes,
    PipeAt,
    Indent,
    Newline,
    End,
    Invalid,
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Build => "'build'",
            Self::Default => "'default'",
            Self::Include => "'include'",
            Self::Pool => "'pool'",
            Self::Rule => "'rule'",
            Self::Subninja => "'subninja'",
            Self::Identifier => "identifier",
            Self::Colon => "':'",
            Self::Equals => "'='",
            Self::Pipe => "'|'",
            Self::TwoPipes => "'||'",
            Self::PipeAt => "'|@'",
            Self::Indent => "indent",
            Self::Newline => "newline",
            Self::End => "eof",
            Self::Invalid => "lexing error",
        }
    }
}

/// A part of a path or of a value.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Text(&'a [u8]),
    Variable(&'a [u8]),
}

#[derive(Clone)]
pub struct Lexer<'a> {
    file: &'a [u8],
    text: &'a [u8],
    position: usize,
    /// Where errors point.
    last_token: usize,
}

const fn byte_set(bytes: &[u8]) -> [bool; 256] {
    let (mut set, mut index) = ([false; 256], 0);
    while index < bytes.len() {
        set[bytes[index] as usize] = true;
        index += 1;
    }
    set
}

static SPECIAL_IN_VALUE: [bool; 256] = byte_set(b"$\r\n\0");
static SPECIAL_IN_PATH: [bool; 256] = byte_set(b"$\r\n\0 :|");

fn leading(text: &[u8], test: impl Fn(u8) -> bool) -> &[u8] {
    &text[..text.iter().position(|&byte| !test(byte)).unwrap_or(text.len())]
}

fn spaces(text: &[u8]) -> usize {
    leading(text, |byte| byte == b' ').len()
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')
}

impl<'a> Lexer<'a> {
    pub fn new(file: &'a [u8], text: &'a [u8]) -> Self {
        Self { file, text, position: 0, last_token: 0 }
    }

    fn rest(&self) -> &'a [u8] {
        self.text.get(self.position..).unwrap_or_default()
    }

    pub fn error(&self, message: impl AsRef<[u8]>) -> Fault {
        let before = &self.text[..self.last_token.min(self.text.len())];
        let number = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
        let start = before.rfind_byte(b'\n').map_or(0, |newline| newline + 1);
        let column = before.len() - start;
        let mut text = bytes!(self.file, format!(":{number}: "), message, "\n");
        if (1..CONTEXT_WIDTH).contains(&column) {
            let line = leading(&self.text[start..], |byte| byte != b'\n' && byte != 0);
            let shown = &line[..line.len().min(CONTEXT_WIDTH)];
            let dots = if shown.len() == CONTEXT_WIDTH { "..." } else { "" };
            text = bytes!(text, shown, dots, "\n", " ".repeat(column), "^ near here");
        }
        Fault::error(text)
    }

    pub fn quoting(&self, message: &str, word: &[u8]) -> Fault {
        self.error(bytes!(message, " '", word, "'"))
    }

    pub fn unexpected(&self, token: Token) -> Fault {
        match token {
            Token::Invalid if self.text.get(self.last_token) == Some(&b'\t') => {
                self.error("tabs are not allowed, use spaces")
            }
            Token::Invalid => self.error(token.name()),
            _ => self.error(format!("unexpected {}", token.name())),
        }
    }

    fn skip_spaces(&mut self) {
        loop {
            self.position += match self.rest() {
                [b' ', ..] => 1,
                [b'$', b'\n', ..] => 2,
                [b'$', b'\r', b'\n', ..] => 3,
                _ => return,
            };
        }
    }

    fn skip_comments(&mut self) {
        loop {
            let rest = self.rest();
            if rest.get(spaces(rest)) != Some(&b'#') {
                return;
            }
            match rest.find_byteset(b"\n\0") {
                Some(end) if rest[end] == b'\n' => self.position += end + 1,
                _ => return,
            }
        }
    }

    pub fn token(&mut self) -> Token {
        self.skip_comments();
        let rest = self.rest();
        let indent = spaces(rest);
        let (token, length) = match &rest[indent..] {
            [b'\n', ..] => (Token::Newline, indent + 1),
            [b'\r', b'\n', ..] => (Token::Newline, indent + 2),
            _ if indent > 0 => (Token::Indent, indent),
            [] | [0, ..] => (Token::End, 0),
            [b'=', ..] => (Token::Equals, 1),
            [b':', ..] => (Token::Colon, 1),
            [b'|', b'@', ..] => (Token::PipeAt, 2),
            [b'|', b'|', ..] => (Token::TwoPipes, 2),
            [b'|', ..] => (Token::Pipe, 1),
            _ => {
                let word = leading(rest, is_in_name);
                let token = match word {
                    b"" => Token::Invalid,
                    b"build" => Token::Build,
                    b"default" => Token::Default,
                    b"include" => Token::Include,
                    b"pool" => Token::Pool,
                    b"rule" => Token::Rule,
                    b"subninja" => Token::Subninja,
                    _ => Token::Identifier,
                };
                (token, word.len())
            }
        };
        self.last_token = self.position;
        self.position += length;
        if token != Token::Newline {
            self.skip_spaces();
        }
        token
    }

    pub fn unread(&mut self) {
        self.position = self.last_token;
    }

    /// Takes the next token only if it is this one.
    pub fn accept(&mut self, token: Token) -> bool {
        let is_next = self.token() == token;
        if !is_next {
            self.unread();
        }
        is_next
    }

    pub fn expect(&mut self, expected: Token) -> Result<(), Fault> {
        let token = self.token();
        if token == expected {
            return Ok(());
        }
        let hint = if expected == Token::Colon { " ($ also escapes ':')" } else { "" };
        Err(self.error(format!("expected {}, got {}{hint}", expected.name(), token.name())))
    }

    pub fn identifier(&mut self, expected: &str) -> Result<&'a [u8], Fault> {
        let word = leading(self.rest(), is_in_name);
        self.last_token = self.position;
        if word.is_empty() {
            return Err(self.error(format!("expected {expected}")));
        }
        self.position += word.len();
        self.skip_spaces();
        Ok(word)
    }

    /// Reads `name = value`. The value replaces what `pieces` held.
    pub fn assignment(&mut self, pieces: &mut Vec<Piece<'a>>) -> Result<&'a [u8], Fault> {
        let name = self.identifier("variable name")?;
        self.expect(Token::Equals)?;
        pieces.clear();
        self.pieces(&SPECIAL_IN_VALUE, pieces)?;
        self.position += if self.rest().starts_with(b"\r") { 2 } else { 1 };
        Ok(name)
    }

    /// Adds a path to `pieces`, and says if there was one.
    pub fn path(&mut self, pieces: &mut Vec<Piece<'a>>) -> Result<bool, Fault> {
        let count = pieces.len();
        self.pieces(&SPECIAL_IN_PATH, pieces)?;
        self.skip_spaces();
        Ok(pieces.len() > count)
    }

    /// Stops before the byte that ends the path or value.
    fn pieces(&mut self, special: &[bool; 256], pieces: &mut Vec<Piece<'a>>) -> Result<(), Fault> {
        loop {
            let plain = leading(self.rest(), |byte| !special[byte as usize]);
            if !plain.is_empty() {
                pieces.push(Piece::Text(plain));
            }
            self.position += plain.len();
            self.last_token = self.position;
            match self.rest() {
                [] | [0, ..] => return Err(self.error("unexpected EOF")),
                [b'$', rest @ ..] => {
                    let (piece, length) = escape(rest)
                        .ok_or_else(|| self.error("bad $-escape (literal $ must be written as $$)"))?;
                    pieces.extend(piece);
                    self.position += 1 + length;
                }
                [b'\r', rest @ ..] if !rest.starts_with(b"\n") => return Err(self.unexpected(Token::Invalid)),
                _ => return Ok(()),
            }
        }
    }
}

/// What the text after a `$` stands for, and how much of it belongs to the escape.
fn escape(text: &[u8]) -> Option<(Option<Piece<'_>>, usize)> {
    match text {
        [b'$' | b' ' | b':', ..] => Some((Some(Piece::Text(&text[..1])), 1)),
        [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..] => {
            Some((None, text.len() - rest.len() + spaces(rest)))
        }
        [b'{', rest @ ..] => {
            let name = leading(rest, is_in_name);
            let is_closed = !name.is_empty() && rest.get(name.len()) == Some(&b'}');
            is_closed.then_some((Some(Piece::Variable(name)), name.len() + 2))
        }
        _ => {
            let name = leading(text, |byte| byte != b'.' && is_in_name(byte));
            (!name.is_empty()).then_some((Some(Piece::Variable(name)), name.len()))
        }
    }
}

/// Reads a number as C's `atoi` does: what follows it is ignored, and no digits are 0.
pub fn integer(text: &[u8]) -> i32 {
    let text = &text[leading(text, |byte| matches!(byte, b' ' | b'\t'..=b'\r')).len()..];
    let (sign, digits) = match text {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0i64, |sum, digit| sum.saturating_mul(10).saturating_add(sign * i64::from(digit - b'0')))
        as i32
}

/// The major and minor numbers.
pub fn version(text: &[u8]) -> (i32, i32) {
    (integer(text), text.split_once_str(".").map_or(0, |(_, minor)| integer(minor)))
}

/// The error is the message for a file that cannot be read.
pub fn read(file: &[u8]) -> Result<Vec<u8>, BString> {
    std::fs::read(as_path(file)).map_err(|error| bytes!("loading '", file, "': ", reason(&error)))
}
