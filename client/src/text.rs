//! What the front ends' readers of text files share.

/// Some editors put one at the start of a UTF-8 file.
pub fn without_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}
