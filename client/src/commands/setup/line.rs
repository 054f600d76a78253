//! Splits a command line that is still being typed. Nothing in it is expanded or run.

use bstr::BString;

/// The last word is the one at the cursor, and may be empty. With them comes the quote that it leaves open.
pub fn words(line: &[u8]) -> (Vec<BString>, Option<u8>) {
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
    (words, quote)
}

/// `text` as bash must have it on the line, after that open quote. Readline's own quoting lets a `$` through.
pub fn for_bash(text: &[u8], quote: Option<u8>) -> BString {
    let is_plain =
        |byte: u8| !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"_-+./:,@%=".contains(&byte);
    let escape = |&byte: &u8| match (byte, quote) {
        (b'\'', Some(b'\'')) => br"'\''".to_vec(),
        (b'!', Some(b'"')) => br#""\!""#.to_vec(),
        (b'"' | b'\\' | b'$' | b'`', Some(b'"')) => vec![b'\\', byte],
        _ if quote.is_some() || is_plain(byte) => vec![byte],
        _ if byte.is_ascii_control() => format!(r"$'\x{byte:02x}'").into(),
        _ => vec![b'\\', byte],
    };
    text.iter().flat_map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_taken_off_and_the_last_may_be_open() {
        assert_eq!(words(br#"a  'b "c' d\ e "f\"\g"#).0, ["a", "b \"c", "d e", "f\"\\g"]);
        assert_eq!(words(b"a '' ").0, ["a", "", ""]);
    }

    #[test]
    fn bash_reads_back_any_name_after_any_quote() {
        let name = "a $(b) `c` 'd\" \\ !e *\n~";
        for quote in ["", "'", "\""] {
            let script =
                format!("printf %s {quote}{}{quote}", for_bash(name.as_bytes(), quote.bytes().next()));
            let printed = std::process::Command::new("bash").args(["-c", &script]).output().unwrap().stdout;
            assert_eq!(BString::from(printed), name);
        }
    }
}
