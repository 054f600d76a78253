//! Shortens and strips text that may hold a terminal's escape sequences.

use bstr::ByteSlice;

const ESCAPE: u8 = 0x1b;

/// Drops each control sequence, and any other escape byte.
pub fn strip(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some((before, after)) = text.split_once_str(&[ESCAPE]) {
        plain.extend(before);
        text = match after {
            [b'[', rest @ ..] => rest.splitn(2, u8::is_ascii_alphabetic).nth(1).unwrap_or_default(),
            _ => after,
        };
    }
    plain.extend(text);
    plain
}

/// Puts dots in place of the middle, so that `width` bytes show. Colours take no room, and all are kept.
pub fn elide(text: Vec<u8>, width: usize) -> Vec<u8> {
    let shown = pieces(&text).filter(|piece| piece.len() == 1).count();
    if shown <= width {
        return text;
    }
    let dots = &b"..."[..width.min(3)];
    let left = (width - dots.len()) / 2;
    let gap = left..left + shown - (width - dots.len());
    let (mut short, mut column, mut dots) = (Vec::new(), 0, Some(dots));
    for piece in pieces(&text) {
        if column == gap.start {
            short.extend(dots.take().unwrap_or_default());
        }
        let is_colour = piece.len() > 1;
        if is_colour || !gap.contains(&column) {
            short.extend(piece);
        }
        column += usize::from(!is_colour);
    }
    short
}

/// Each is a whole colour sequence, or one byte.
fn pieces(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let mut length = 1;
        if let [ESCAPE, b'[', rest @ ..] = text
            && rest.len() >= 2
            && let Some(end) = rest.find_not_byteset("0123456789;")
            && rest[end] == b'm'
        {
            length = end + 3;
        }
        text.split_off(..length)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_middle_goes_and_its_colours_stay() {
        for (text, width, short) in [
            ("0123456789", 10, "0123456789"),
            ("0123456789", 8, "01...789"),
            ("0123456789", 2, ".."),
            ("\x1b[31m0123\x1b[0m", 4, "\x1b[31m0123\x1b[0m"),
            ("01\x1b[1m234\x1b[0;32m56789", 7, "01...\x1b[1m\x1b[0;32m89"),
        ] {
            assert_eq!(elide(text.into(), width).as_bstr(), short);
        }
    }

    #[test]
    fn sequences_are_stripped_even_if_cut_short() {
        for (text, plain) in [("a\x1b[1;31mb\x1b[Kc", "abc"), ("a\x1b(b\x1b", "a(b"), ("a\x1b[12", "a")] {
            assert_eq!(strip(text.as_bytes()).as_bstr(), plain);
        }
    }
}
