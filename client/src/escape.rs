//! Makes any bytes safe to show: nothing in a name or in a job's output may steer the terminal.

use std::borrow::Cow;
use std::fmt::Write;
use std::path::Path;

use bstr::ByteSlice;
use lmake_proto::path::{as_bytes, shell_quote};

const ESCAPE: u8 = 0x1b;
const BELL: u8 = 0x07;
pub const RESET: &str = "\x1b[0m";

/// Control characters, line separators, and marks that change the direction of writing.
fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_hexadecimal(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

pub fn printable(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(is_unprintable)
    {
        return text.into();
    }
    let mut text = String::new();
    for chunk in <[u8]>::utf8_chunks(bytes) {
        for character in chunk.valid().chars() {
            match character {
                '\n' => text.push_str("\\n"),
                '\r' => text.push_str("\\r"),
                '\t' => text.push_str("\\t"),
                _ if is_unprintable(character) => {
                    push_hexadecimal(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        push_hexadecimal(&mut text, chunk.invalid());
    }
    text.into()
}

pub fn printable_path(path: &Path) -> Cow<'_, str> {
    printable(as_bytes(path))
}

/// A file name that can be both shown and pasted into a shell.
pub fn pastable(name: &[u8]) -> String {
    let name = if name.starts_with(b"-") { [b"./", name].concat() } else { name.to_vec() };
    match printable(&name) {
        Cow::Borrowed(_) => shell_quote(&name).to_string(),
        Cow::Owned(_) => format!("$'{}'", printable(&name.replace(r"\", r"\\").replace("'", r"\'"))),
    }
}

/// Appends a line that a job printed. Of its escape sequences, only colours can stay.
pub fn push_output(page: &mut Vec<u8>, mut line: &[u8], keep_colors: bool) {
    let mut is_colored = false;
    loop {
        let (text, rest) = line.split_at(line.find_byteset([ESCAPE, b'\t']).unwrap_or(line.len()));
        page.extend_from_slice(printable(text).as_bytes());
        if rest.is_empty() {
            break;
        }
        let length = sequence_length(rest);
        let (sequence, rest) = rest.split_at(length.unwrap_or(1));
        match sequence {
            b"\t" => page.push(b'\t'),
            [ESCAPE, b'[', b'0'..=b';' | b'm', ..] if keep_colors && sequence.ends_with(b"m") => {
                page.extend_from_slice(sequence);
                is_colored = true;
            }
            _ if length.is_some() => {}
            _ => page.extend_from_slice(printable(sequence).as_bytes()),
        }
        line = rest;
    }
    if is_colored {
        page.extend_from_slice(RESET.as_bytes());
    }
}

/// The length of the control sequence or operating system command that `bytes` starts with.
fn sequence_length(bytes: &[u8]) -> Option<usize> {
    match bytes {
        [ESCAPE, b'[', rest @ ..] => {
            let end = rest.iter().position(|byte| !(b' '..b'@').contains(byte))?;
            (b'@'..=b'~').contains(&rest[end]).then_some(end + 3)
        }
        [ESCAPE, b']', rest @ ..] => {
            let end = rest.find_byteset([BELL, ESCAPE])?;
            match rest[end..] {
                [BELL, ..] => Some(end + 3),
                [ESCAPE, b'\\', ..] => Some(end + 4),
                _ => None,
            }
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(line: &[u8], keep_colors: bool) -> String {
        let mut page = Vec::new();
        push_output(&mut page, line, keep_colors);
        String::from_utf8(page).unwrap()
    }

    #[test]
    fn names_keep_their_letters_and_lose_their_controls() {
        assert_eq!(printable("naïve 日本".as_bytes()), "naïve 日本");
        assert_eq!(printable(b"a\nb\x1b[2J\xe9\xc2\x9b"), r"a\nb\x1b[2J\xe9\xc2\x9b");
    }

    #[test]
    fn pasted_names_are_one_word_and_no_option() {
        assert_eq!(pastable(b"src/a.c"), "src/a.c");
        assert_eq!(pastable(b"-a b"), "'./-a b'");
        assert_eq!(pastable(b"it's\n\\"), r"$'it\'s\n\\'");
    }

    #[test]
    fn job_output_can_colour_a_terminal_and_do_nothing_else_to_it() {
        let line = b"\x1b[31m\x1b[Kred\x1b[m\t\x1b]0;title\x07\x1b[2Jend\x1b";
        assert_eq!(shown(line, true), "\x1b[31mred\x1b[m\tend\\x1b\x1b[0m");
        assert_eq!(shown(line, false), "red\tend\\x1b");
    }
}
