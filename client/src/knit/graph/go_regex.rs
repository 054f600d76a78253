//! Compiles a regular expression that is written for Go, where that differs from the `regex` crate.

use regex::bytes::{Regex, RegexBuilder};

pub fn compile(pattern: &str) -> Result<Regex, regex::Error> {
    RegexBuilder::new(&translate(pattern)).octal(true).build()
}

/// It must match from the first byte to the last.
pub fn compile_whole(pattern: &str) -> Result<Regex, regex::Error> {
    // Alone first, so that an error shows only what the user wrote.
    compile(pattern)?;
    RegexBuilder::new(&format!(r"\A(?:{})\z", translate(pattern))).octal(true).build()
}

fn translate(pattern: &str) -> String {
    let (mut translated, mut rest, mut is_in_class) = (String::new(), pattern, false);
    while let Some(letter) = take(&mut rest) {
        match letter {
            '\\' => translate_escape(&mut rest, &mut translated),
            '[' if !is_in_class => {
                is_in_class = true;
                let opening =
                    ["^]", "^", "]"].into_iter().find(|it| rest.starts_with(it)).unwrap_or_default();
                translated.extend(["[", opening]);
                rest = &rest[opening.len()..];
            }
            '[' if let Some(end) = rest.find(":]").filter(|_| rest.starts_with(':')) => {
                translated.extend(["[", &rest[..end + 2]]);
                rest = &rest[end + 2..];
            }
            // Go has neither nested classes nor operations on them.
            '[' | '&' | '~' if is_in_class => translated.extend(['\\', letter]),
            '{' if !is_in_class && !starts_with_count(rest) => translated.push_str(r"\{"),
            _ => {
                is_in_class &= letter != ']';
                translated.push(letter);
            }
        }
    }
    translated
}

fn translate_escape(rest: &mut &str, translated: &mut String) {
    match take(rest) {
        Some('d') => translated.push_str("[0-9]"),
        Some('D') => translated.push_str("[^0-9]"),
        Some('w') => translated.push_str("[0-9A-Za-z_]"),
        Some('W') => translated.push_str("[^0-9A-Za-z_]"),
        Some('s') => translated.push_str(r"[\t\n\f\r ]"),
        Some('S') => translated.push_str(r"[^\t\n\f\r ]"),
        Some('b') => translated.push_str(r"(?-u:\b)"),
        Some('B') => translated.push_str(r"(?-u:\B)"),
        Some(sign @ ('<' | '>')) => translated.push(sign),
        Some('Q') => {
            let (literal, after) = rest.split_once(r"\E").unwrap_or((rest, ""));
            translated.push_str(&regex::escape(literal));
            *rest = after;
        }
        Some(kind @ ('p' | 'P' | 'x')) if rest.starts_with('{') => {
            translated.extend(['\\', kind, '{']);
            *rest = &rest[1..];
        }
        other => translated.extend(std::iter::once('\\').chain(other)),
    }
}

fn take(rest: &mut &str) -> Option<char> {
    let letter = rest.chars().next()?;
    *rest = &rest[letter.len_utf8()..];
    Some(letter)
}

/// Whether the text after a `{` makes it a repetition. Otherwise Go takes it for a plain brace.
fn starts_with_count(text: &str) -> bool {
    let is_count = |count: &str| count.bytes().all(|byte| byte.is_ascii_digit() || byte == b',');
    text.starts_with(|letter: char| letter.is_ascii_digit())
        && text.split_once('}').is_some_and(|it| is_count(it.0))
}
