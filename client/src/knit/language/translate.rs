//! Turns a Knitfile into plain Lua, in which everything stays on its line.

use bstr::ByteSlice;

use crate::text::without_byte_order_mark;

/// Built-ins that look at their caller, for its locals or its line. A tail call would drop its frame.
const NEED_THEIR_CALLER: [&[u8]; 9] =
    [b"f", b"expand", b"eval", b"rule", b"rulefile", b"include", b"r", b"b", b"pcall"];

pub struct Translation {
    pub lua: Vec<u8>,
    /// The table keys that the text assigns to, in order.
    pub keys: Vec<Vec<u8>>,
}

/// Without a byte order mark, and with Unix line ends.
pub fn clean(text: &[u8]) -> Vec<u8> {
    without_byte_order_mark(text).replace("\r\n", "\n")
}

pub fn indentation(line: &[u8]) -> usize {
    line.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count()
}

pub fn name_length(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count()
}

pub fn translate(source: &[u8]) -> Translation {
    let source = clean(source);
    let mut translator = Translator { source: &source, ..Translator::default() };
    if source.starts_with(b"#") {
        translator.position = translator.line().len();
    }
    while translator.position < source.len() {
        translator.token();
    }
    Translation { lua: translator.lua, keys: translator.keys }
}

#[derive(Default)]
struct Translator<'a> {
    source: &'a [u8],
    position: usize,
    lua: Vec<u8>,
    keys: Vec<Vec<u8>>,
    /// The last token, comments aside.
    previous: &'a [u8],
    open_brackets: Vec<u8>,
    /// For each `_pass(` that is still open, how many brackets were open before it.
    passes: Vec<usize>,
}

impl<'a> Translator<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.source[self.position..]
    }

    /// What is left of the line, without its end.
    fn line(&self) -> &'a [u8] {
        let rest = self.rest();
        &rest[..rest.find_byte(b'\n').unwrap_or(rest.len())]
    }

    fn copy(&mut self, length: usize) {
        self.lua.extend_from_slice(&self.rest()[..length]);
        self.position += length;
    }

    fn token(&mut self) {
        let (start, rest) = (self.position, self.rest());
        match rest {
            [byte, ..] if byte.is_ascii_whitespace() => return self.copy(1),
            [b'-', b'-', comment @ ..] => {
                return self.copy(long_string_length(comment).map_or(self.line().len(), |length| length + 2));
            }
            [b'$', ..] => self.rules(),
            [b':', b'=', ..] => self.raw_string(),
            [b'"' | b'\'', ..] => self.short_string(),
            [b'[', ..] if let Some(length) = long_string_length(rest) => {
                self.copy(length);
                self.end_arguments();
            }
            [bracket @ (b'(' | b'{' | b'['), ..] => {
                self.open_brackets.push(*bracket);
                self.copy(1);
            }
            [b')' | b'}' | b']', ..] => {
                self.open_brackets.pop();
                self.copy(1);
                self.end_arguments();
            }
            _ if name_length(rest) > 0 => self.name(),
            _ => self.copy(1),
        }
        self.previous = &self.source[start..self.position];
    }

    fn name(&mut self) {
        let (name, after) = self.rest().split_at(name_length(self.rest()));
        let after = after.trim_ascii_start();
        let is_called = matches!(after, [b'(' | b'{' | b'"' | b'\'', ..] | [b'[', b'[' | b'=', ..]);
        if self.previous == b"return" && is_called && NEED_THEIR_CALLER.contains(&name) {
            self.lua.extend_from_slice(b"_pass(");
            self.passes.push(self.open_brackets.len());
        }
        if is_assignment(after) && (self.previous == b"." || self.open_brackets.last() == Some(&b'{')) {
            self.keys.push(name.to_vec());
        }
        self.copy(name.len());
    }

    fn end_arguments(&mut self) {
        if self.passes.pop_if(|depth| *depth == self.open_brackets.len()).is_some() {
            self.lua.push(b')');
        }
    }

    fn short_string(&mut self) {
        let (start, quote) = (self.position, self.rest()[0]);
        self.copy(1);
        loop {
            match self.rest() {
                [] | [b'\n', ..] => return,
                [b'\\', b'z', after @ ..] => self.copy(2 + after.len() - after.trim_ascii_start().len()),
                [b'\\', next, ..] if next.is_ascii_digit() || b"abfnrtvxu\\\"'\n".contains(next) => {
                    self.copy(2)
                }
                // Lua 5.1 drops a backslash that means nothing, where LuaJIT would refuse it.
                [b'\\', ..] => self.position += 1,
                [byte, ..] if *byte == quote => break,
                _ => self.copy(1),
            }
        }
        let text = &self.source[start + 1..self.position];
        self.copy(1);
        if self.rest().strip_prefix(b"]").is_some_and(|after| is_assignment(after.trim_ascii_start())) {
            self.keys.push(text.to_vec());
        }
        self.end_arguments();
    }

    fn raw_string(&mut self) {
        let line = self.line();
        self.lua.extend_from_slice(b"= _format(");
        self.quote(line[2..].trim_ascii());
        self.lua.extend_from_slice(b");");
        self.position += line.len();
    }

    /// Hands `_rule` a text in which only the first line of each rule starts at the margin, with its `$`.
    fn rules(&mut self) {
        let before = &self.source[..self.position];
        let mut column = before[before.rfind_byte(b'\n').map_or(0, |end| end + 1)..].chars().count();
        let mut text = self.line().to_vec();
        self.position += text.len();
        let mut line_ends = 0;
        for line in self.rest().split_str("\n").skip(1) {
            let depth = indentation(line);
            let kept = match line.get(depth) {
                _ if line.trim_ascii().is_empty() => &[],
                _ if depth > column => line,
                Some(b'$') => {
                    column = depth;
                    &line[depth..]
                }
                _ => break,
            };
            text.push(b'\n');
            text.extend_from_slice(kept);
            self.position += 1 + line.len();
            line_ends += 1;
        }
        // An operand is never a tail call.
        self.lua.extend_from_slice(if self.previous == b"return" { b" nil or _rule(" } else { b" _rule(" });
        self.quote(&text);
        self.lua.extend_from_slice(b");");
        self.lua.extend(std::iter::repeat_n(b'\n', line_ends));
    }

    fn quote(&mut self, text: &[u8]) {
        self.lua.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' => self.lua.extend([b'\\', byte]),
                b'\n' => self.lua.extend_from_slice(b"\\n"),
                b'\r' => self.lua.extend_from_slice(b"\\r"),
                _ => self.lua.push(byte),
            }
        }
        self.lua.push(b'"');
    }
}

fn is_assignment(text: &[u8]) -> bool {
    text.starts_with(b":=") || text.starts_with(b"=") && !text.starts_with(b"==")
}

/// If `text` opens a long string. One that is never closed takes all the text, and Lua reports it.
fn long_string_length(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|byte| **byte == b'=').count();
    let body = text[1 + level..].strip_prefix(b"[")?;
    let closing = [b"]", &text[1..1 + level], b"]"].concat();
    Some(body.find(&closing).map_or(text.len(), |end| end + 2 * closing.len()))
}
