//! Splits a command line that is still being typed. Nothing in it is expanded or run.

use bstr::BString;

/// The last word is the one at the cursor, and may be empty or have an open quote.
pub fn words(line: &[u8]) -> Vec<BString> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<BString>, None);
    let mut bytes = line.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let text = match (byte, quote) {
            (_, Some(open)) if byte == open => quote.take().and(None),
            (b'\'' | b'"', None) => quote.replace(byte),
            (b'\\', None) => bytes.next(),
            (b'\\', Some(b'"')) => bytes.next_if(|next| b"\"\\$`".contains(next)).or(Some(byte)),
            (b' ' | b'\t' | b'\n', None) => {
                words.extend(word.take());
                continue;
            }
            _ => Some(byte),
        };
        word.get_or_insert_default().extend(text);
    }
    words.push(word.unwrap_or_default());
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_taken_off_and_the_last_may_be_open() {
        assert_eq!(words(br#"a  'b "c' d\ e "f\"\g"#), ["a", "b \"c", "d e", "f\"\\g"]);
        assert_eq!(words(b"a '' "), ["a", "", ""]);
    }
}
