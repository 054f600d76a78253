//! File names are bytes, but JSON and regular expressions want text. Each byte that is not UTF-8 stands
//! as one private character, as it stands as one surrogate in Python.

use std::borrow::Cow;

use bstr::BString;

const ESCAPE_BASE: u32 = 0x10_ff00;
/// How the UTF-8 of every escape starts.
const ESCAPE_LEAD: u8 = 0xf4;

pub fn escaped_byte(character: char) -> Option<u8> {
    u32::from(character).checked_sub(ESCAPE_BASE).map(|byte| byte as u8).filter(|byte| !byte.is_ascii())
}

pub fn to_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !bytes.contains(&ESCAPE_LEAD)
    {
        return text.into();
    }
    let escape = |&byte: &u8| char::from_u32(ESCAPE_BASE + u32::from(byte));
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match escaped_byte(character) {
                Some(_) => text.extend(character.to_string().as_bytes().iter().filter_map(escape)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(escape));
    }
    text.into()
}

pub fn to_bytes(text: &str) -> BString {
    if !text.as_bytes().contains(&ESCAPE_LEAD) {
        return text.into();
    }
    let mut bytes = BString::default();
    for character in text.chars() {
        match escaped_byte(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_name_comes_back(before: Vec<u8>, middle in "[a\u{10ff7f}-\u{10ff82}]{0,3}", after: Vec<u8>) {
            let name = [before, middle.into_bytes(), after].concat();
            prop_assert_eq!(to_bytes(&to_text(&name)), name);
        }
    }
}
