//! Turns bytes into the text of a JSON string.

use std::borrow::Cow;
use std::fmt::Write;

use bstr::ByteSlice;

/// Whether what follows a backslash would make it read as one of our escapes.
fn completes_escape(rest: &[u8]) -> bool {
    matches!(rest, [b'x', b'8' | b'9' | b'a'..=b'f', b'0'..=b'9' | b'a'..=b'f', ..] | [b'x', b'5', b'c', ..])
}

/// UTF-8 stays as it is, and any other byte becomes `\xNN`. So that two names never give the same text, a
/// backslash that would read as such an escape becomes `\x5c`.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !bytes.contains_str(r"\x")
    {
        return text.into();
    }
    let mut text = String::new();
    for chunk in <[u8]>::utf8_chunks(bytes) {
        for (index, character) in chunk.valid().char_indices() {
            text.push(character);
            if character == '\\' && completes_escape(&chunk.valid().as_bytes()[index + 1..]) {
                text.push_str("x5c");
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_stray_bytes_and_their_lookalikes_change() {
        assert_eq!(text("\"é\"\n\\ \\x41".as_bytes()), "\"é\"\n\\ \\x41");
        assert_eq!(text(b"caf\xe9"), r"caf\xe9");
        assert_eq!(text(br"caf\xe9"), r"caf\x5cxe9");
    }
}
