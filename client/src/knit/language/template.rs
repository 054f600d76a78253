//! Finds the `$name`, `$(expression)` and `$$` in a text.

use bstr::ByteSlice;

use super::translate::name_length;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece<'a> {
    Text,
    /// `$$`.
    Dollar,
    Variable(&'a [u8]),
    Expression(&'a [u8]),
}

/// Each piece of `text`, with the way it is written.
pub fn pieces(mut text: &[u8]) -> impl Iterator<Item = (Piece<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let (piece, length) = match text {
            [] => return None,
            [b'$', ..] => reference(text),
            _ => (Piece::Text, text.find_byte(b'$').unwrap_or(text.len())),
        };
        Some((piece, text.split_off(..length)?))
    })
}

/// What the `$` at the start of `text` opens, and its length.
pub fn reference(text: &[u8]) -> (Piece<'_>, usize) {
    match text.get(1) {
        Some(b'$') => (Piece::Dollar, 2),
        Some(b'(') => match closing_parenthesis(text, true).or_else(|| closing_parenthesis(text, false)) {
            Some(end) => (Piece::Expression(&text[2..end]), end + 1),
            None => (Piece::Text, 1),
        },
        Some(b'a'..=b'z' | b'A'..=b'Z' | b'_') => {
            let end = 1 + name_length(&text[1..]);
            (Piece::Variable(&text[1..end]), end)
        }
        _ => (Piece::Text, 1),
    }
}

fn closing_parenthesis(text: &[u8], skip_strings: bool) -> Option<usize> {
    let (mut depth, mut quote) = (0, None);
    let mut bytes = text.iter().copied().enumerate();
    while let Some((index, byte)) = bytes.next() {
        match (quote, byte) {
            (Some(_), b'\n') => return None,
            (Some(_), b'\\') => drop(bytes.next()),
            (Some(open), _) if byte == open => quote = None,
            (None, b'"' | b'\'') if skip_strings => quote = Some(byte),
            (None, b'(') => depth += 1,
            (None, b')') if depth == 1 => return Some(index),
            (None, b')') => depth -= 1,
            _ => {}
        }
    }
    None
}
