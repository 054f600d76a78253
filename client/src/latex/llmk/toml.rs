//! llmk's dialect of TOML, read from bytes.
//!
//! A strict parser would refuse files that llmk takes: a table may be opened twice, a bare key may hold any
//! character, a number may start with a zero, and the text need not be UTF-8.

use bstr::{BString, ByteSlice, ByteVec};

use super::messages::{Cause, Fault};
use crate::escape::printable;

/// Of arrays and of tables. No key needs more than three levels.
const MAX_DEPTH: usize = 32;

pub type Table = Vec<Entry>;

#[derive(Debug)]
pub struct Entry {
    pub key: BString,
    pub value: Value,
    /// Where the key is, in the text.
    pub offset: usize,
}

#[derive(Debug)]
pub enum Value {
    String(BString),
    Integer(i64),
    Boolean(bool),
    /// No key takes one.
    Float,
    Array(Vec<Value>),
    Table(Table),
}

/// TOML text, whose lines end in `\n`, and where it comes from.
pub struct Text<'a> {
    pub file: &'a [u8],
    pub first_line: usize,
    pub bytes: BString,
}

impl Text<'_> {
    pub fn fault(&self, cause: Cause, offset: usize, headline: String) -> Fault {
        let index = self.bytes[..offset.min(self.bytes.trim_ascii_end().len())].find_iter("\n").count();
        let line = self.bytes.lines().nth(index).unwrap_or_default().trim_ascii();
        let place = format!("--> {}:{}: {}", printable(self.file), self.first_line + index, printable(line));
        Fault { cause, lines: vec![headline, place] }
    }

    pub fn parse(&self) -> Result<Table, Fault> {
        let mut parser = Parser { bytes: &self.bytes, offset: 0 };
        let table = parser.document();
        table.map_err(|reason| self.fault(Cause::Syntax, parser.offset, format!("[Parse Error] {reason}")))
    }
}

type Parsed<T> = Result<T, String>;

struct Parser<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.offset).copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let is_there = self.peek() == Some(byte);
        self.offset += usize::from(is_there);
        is_there
    }

    fn take_until(&mut self, stops: &str) -> &'a [u8] {
        let rest = &self.bytes[self.offset..];
        let length = rest.find_byteset(stops).unwrap_or(rest.len());
        self.offset += length;
        &rest[..length]
    }

    /// Spaces and a comment.
    fn skip_in_line(&mut self) {
        while self.eat(b' ') || self.eat(b'\t') {}
        if self.eat(b'#') {
            self.take_until("\n");
        }
    }

    fn skip_lines(&mut self) {
        self.skip_in_line();
        while self.eat(b'\n') {
            self.skip_in_line();
        }
    }

    fn document(&mut self) -> Parsed<Table> {
        if self.bytes.starts_with(b"\xff\xfe") || self.bytes.starts_with(b"\xfe\xff") {
            return Err("The file is in UTF-16; save it as UTF-8".into());
        }
        let (mut root, mut header) = (Table::new(), Vec::new());
        loop {
            self.skip_lines();
            let offset = self.offset;
            if self.peek().is_none() {
                return Ok(root);
            } else if self.eat(b'[') {
                if self.eat(b'[') {
                    return Err("Arrays of tables are not supported".into());
                }
                header = self.keys(b']')?;
                open(&mut root, &header, offset)?;
            } else {
                let mut path = [header.clone(), self.keys(b'=')?].concat();
                let key = path.pop().unwrap_or_default();
                let table = open(&mut root, &path, offset)?;
                if table.iter().any(|entry| entry.key == key) {
                    return Err(redefined(&key));
                }
                self.skip_in_line();
                table.push(Entry { key, value: self.value(0)?, offset });
            }
            self.skip_in_line();
            if self.peek().is_some() && !self.eat(b'\n') {
                return Err("Invalid primitive".into());
            }
        }
    }

    /// A dotted key, and the `end` after it.
    fn keys(&mut self, end: u8) -> Parsed<Vec<BString>> {
        let mut keys = Vec::new();
        while keys.len() < MAX_DEPTH {
            self.skip_in_line();
            keys.push(match self.peek() {
                Some(quote @ (b'"' | b'\'')) => self.string(quote)?,
                _ => match self.take_until(".=]#\n").trim_ascii() {
                    [] => return Err("Empty key name".into()),
                    key => key.into(),
                },
            });
            self.skip_in_line();
            if self.eat(end) {
                return Ok(keys);
            } else if !self.eat(b'.') {
                return Err(format!("Expected \"{}\" after the key", char::from(end)));
            }
        }
        Err("Tables are nested too deeply".into())
    }

    fn value(&mut self, depth: usize) -> Parsed<Value> {
        match self.peek() {
            Some(quote @ (b'"' | b'\'')) if self.bytes[self.offset..].starts_with(&[quote; 3]) => {
                Err("Multi-line strings are not supported".into())
            }
            Some(quote @ (b'"' | b'\'')) => self.string(quote).map(Value::String),
            Some(b'[') if depth == MAX_DEPTH => Err("Arrays are nested too deeply".into()),
            Some(b'[') => self.array(depth),
            Some(b'{') => Err("Inline tables are not supported; write a [table] header".into()),
            _ => match self.take_until(" \t\n#,]") {
                b"true" => Ok(Value::Boolean(true)),
                b"false" => Ok(Value::Boolean(false)),
                word @ [b'0'..=b'9' | b'+' | b'-', ..] => {
                    let digits = word.to_str_lossy().replace('_', "");
                    let float = |_| digits.parse::<f64>().map(|_| Value::Float);
                    digits.parse().map(Value::Integer).or_else(float).map_err(|_| "Invalid number".into())
                }
                _ => Err("Invalid primitive".into()),
            },
        }
    }

    /// The commas are optional.
    fn array(&mut self, depth: usize) -> Parsed<Value> {
        let (start, mut items) = (self.offset, Vec::new());
        self.offset += 1;
        loop {
            self.skip_lines();
            if self.eat(b']') {
                return Ok(Value::Array(items));
            } else if self.peek().is_none() {
                self.offset = start;
                return Err("The array is never closed".into());
            }
            items.push(self.value(depth + 1)?);
            self.skip_lines();
            self.eat(b',');
        }
    }

    fn string(&mut self, quote: u8) -> Parsed<BString> {
        let mut string = BString::default();
        self.offset += 1;
        loop {
            string.push_str(self.take_until(if quote == b'"' { "\"\\\n" } else { "'\n" }));
            if self.eat(quote) {
                return Ok(string);
            } else if !self.eat(b'\\') {
                return Err("Single-line string cannot contain line break".into());
            }
            string.push_char(self.escape().ok_or("Invalid escape")?);
        }
    }

    fn escape(&mut self) -> Option<char> {
        let (character, length) = match self.peek()? {
            b'b' => ('\x08', 1),
            b't' => ('\t', 1),
            b'n' => ('\n', 1),
            b'f' => ('\x0c', 1),
            b'r' => ('\r', 1),
            byte @ (b'"' | b'\\') => (byte.into(), 1),
            letter @ (b'u' | b'U') => {
                let length = if letter == b'u' { 5 } else { 9 };
                let digits = self.bytes.get(self.offset + 1..self.offset + length)?.to_str().ok()?;
                (char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, length)
            }
            _ => return None,
        };
        self.offset += length;
        Some(character)
    }
}

fn redefined(key: &[u8]) -> String {
    format!("Cannot redefine key \"{}\"", printable(key))
}

/// The table at `path`, which is made if need be.
fn open<'a>(mut table: &'a mut Table, path: &[BString], offset: usize) -> Parsed<&'a mut Table> {
    for key in path {
        let index = table.iter().position(|entry| entry.key == *key).unwrap_or_else(|| {
            table.push(Entry { key: key.clone(), value: Value::Table(Table::new()), offset });
            table.len() - 1
        });
        let Value::Table(inner) = &mut table[index].value else { return Err(redefined(key)) };
        table = inner;
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_text_is_read_or_refused_with_its_place(text in r#"(a=|[\[\]"'\\.,#=au1é \n\r]){0,24}"#) {
            if let Err(fault) = (Text { file: b"f", first_line: 1, bytes: text.into() }).parse() {
                prop_assert!(fault.lines[1].starts_with("--> f:"));
            }
        }
    }
}
