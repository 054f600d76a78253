//! A place in the text of a directive or of an expression.

use bstr::{BString, ByteSlice, ByteVec};

use super::Fault;
use super::pattern::decode;

pub struct Cursor<'a> {
    pub rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    /// The next byte that is not white space.
    pub fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    /// Passes white space, and `sign` if that is next.
    pub fn eat(&mut self, sign: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(sign.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    pub fn require(&mut self, sign: &str) -> Result<(), Fault> {
        if self.eat(sign) { Ok(()) } else { Err(self.expected(&format!("`{sign}`"))) }
    }

    pub fn next_byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    pub fn take(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(count.min(self.rest.len()));
        self.rest = rest;
        taken
    }

    /// Letters, digits and underscores; empty if something else is next.
    pub fn word(&mut self) -> String {
        self.peek();
        let size = self.rest.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
        decode(self.take(size))
    }

    /// Appends the character whose code is the next `digits` hexadecimal digits.
    pub fn character_code(&mut self, digits: usize, text: &mut BString) -> Result<(), Fault> {
        let code = self.rest.get(..digits).and_then(|code| u32::from_str_radix(code.to_str().ok()?, 16).ok());
        let wanted = || self.expected(&format!("the {digits} hexadecimal digits of a character"));
        text.push_char(code.and_then(char::from_u32).ok_or_else(wanted)?);
        self.take(digits);
        Ok(())
    }

    pub fn expected(&self, what: &str) -> Fault {
        match self.rest.trim_ascii() {
            [] => format!("expected {what} at the end"),
            rest => format!("expected {what} before `{}`", decode(rest)),
        }
    }
}

/// The message for a backslash that escapes nothing.
pub fn bad_escape(byte: u8) -> Fault {
    format!(r"`\{0}` is not an escape in a string; for a backslash, write `\\{0}`", char::from(byte))
}
