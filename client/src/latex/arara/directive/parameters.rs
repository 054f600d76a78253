//! The parameters of a directive: a YAML flow map of scalars and lists of scalars.
//!
//! No YAML library reads it, since arara also takes `{shell:yes}` and `[*.tex]`, and the map ends in the
//! middle of a line.

use bstr::BString;

use super::Value;
use crate::latex::arara::Fault;
use crate::latex::arara::cursor::{Cursor, bad_escape};
use crate::latex::arara::pattern::decode;

/// Of two parameters with one name, the last counts.
pub fn parse(cursor: &mut Cursor) -> Result<Vec<(String, Value)>, Fault> {
    let mut parameters: Vec<(String, Value)> = Vec::new();
    cursor.require("{")?;
    items(cursor, "}", |cursor| {
        let name = decode(&scalar(cursor, b":", "the name of a parameter")?);
        cursor.require(":")?;
        let value = value(cursor, &name)?;
        parameters.retain(|(earlier, _)| *earlier != name);
        parameters.push((name, value));
        Ok(())
    })?;
    Ok(parameters)
}

/// Reads items up to `end`. A comma may follow the last.
fn items(
    cursor: &mut Cursor,
    end: &str,
    mut item: impl FnMut(&mut Cursor) -> Result<(), Fault>,
) -> Result<(), Fault> {
    while !cursor.eat(end) {
        item(cursor)?;
        if !cursor.eat(",") && !cursor.rest.starts_with(end.as_bytes()) {
            return Err(cursor.expected(&format!("`,` or `{end}`")));
        }
    }
    Ok(())
}

fn value(cursor: &mut Cursor, name: &str) -> Result<Value, Fault> {
    let wanted = format!("a plain or quoted value for `{name}`");
    if !cursor.eat("[") {
        return scalar(cursor, b"", &wanted).map(Value::Scalar);
    }
    let mut list = Vec::new();
    items(cursor, "]", |cursor| scalar(cursor, b"", &wanted).map(|item| list.push(item)))?;
    Ok(Value::List(list))
}

/// `stops` also end it, if it has no quotes.
fn scalar(cursor: &mut Cursor, stops: &[u8], wanted: &str) -> Result<BString, Fault> {
    if let Some(quote @ (b'\'' | b'"')) = cursor.peek() {
        cursor.next_byte();
        return quoted(cursor, quote);
    }
    let text = cursor.rest;
    let ends_at = |&place: &usize| match text[place..] {
        [b',' | b'[' | b']' | b'{' | b'}', ..] | [b':', b' ' | b'\t', ..] | [b' ' | b'\t', b'#', ..] => true,
        _ => stops.contains(&text[place]),
    };
    match (0..text.len()).find(ends_at).unwrap_or(text.len()) {
        0 => Err(cursor.expected(wanted)),
        size if text[size - 1..].starts_with(b"@{") => {
            Err("a value with `@{...}` needs quotes around it".into())
        }
        size => Ok(cursor.take(size).trim_ascii().into()),
    }
}

fn quoted(cursor: &mut Cursor, quote: u8) -> Result<BString, Fault> {
    let mut text = BString::default();
    let unclosed = || format!("a closing {} is missing", char::from(quote));
    loop {
        match cursor.next_byte().ok_or_else(unclosed)? {
            b'\'' if quote == b'\'' && cursor.rest.starts_with(b"'") => text.extend(cursor.next_byte()),
            byte if byte == quote => return Ok(text),
            b'\\' if quote == b'"' => match cursor.next_byte().ok_or_else(unclosed)? {
                byte @ (b'\\' | b'"' | b'/' | b' ' | b'\t') => text.push(byte),
                b'x' => cursor.character_code(2, &mut text)?,
                b'u' => cursor.character_code(4, &mut text)?,
                b'U' => cursor.character_code(8, &mut text)?,
                letter => text.extend(escaped(letter).ok_or_else(|| bad_escape(letter))?.bytes()),
            },
            byte => text.push(byte),
        }
    }
}

fn escaped(letter: u8) -> Option<&'static str> {
    Some(match letter {
        b'a' => "\x07",
        b'b' => "\x08",
        b't' => "\t",
        b'n' => "\n",
        b'v' => "\x0B",
        b'f' => "\x0C",
        b'r' => "\r",
        b'e' => "\x1B",
        b'N' => "\u{85}",
        b'_' => "\u{A0}",
        b'L' => "\u{2028}",
        b'P' => "\u{2029}",
        _ => return None,
    })
}
