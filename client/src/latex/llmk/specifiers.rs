//! Replaces `%S`, `%T`, `%B`, `%b` and `%o`: in a file's name, or in shell text, where a name stays a name.

use bstr::{BString, ByteSlice, ByteVec};
use lmake_proto::path::shell_quote;

#[derive(Clone)]
pub struct Specifiers {
    source: BString,
    target: BString,
    stem: BString,
    output_directory: BString,
    base: BString,
}

impl Specifiers {
    pub fn new(source: &[u8], output_directory: Option<&BString>) -> Self {
        let name = source.rsplit_str("/").next().unwrap_or(source);
        let stem = BString::from(name.rsplit_once_str(".").map_or(name, |(stem, _)| stem));
        Self {
            source: source.into(),
            target: source.into(),
            base: output_directory.map_or(stem.clone(), |folder| bstr::join("/", [folder, &stem]).into()),
            output_directory: output_directory.cloned().unwrap_or_else(|| ".".into()),
            stem,
        }
    }

    pub fn with_target(&self, target: &[u8]) -> Self {
        Self { target: target.into(), ..self.clone() }
    }

    /// Of the specifier that `text` starts with.
    fn value(&self, text: &[u8]) -> Option<&BString> {
        match text.get(..2)? {
            b"%S" => Some(&self.source),
            b"%T" => Some(&self.target),
            b"%B" => Some(&self.base),
            b"%b" => Some(&self.stem),
            b"%o" => Some(&self.output_directory),
            _ => None,
        }
    }

    fn replace(&self, mut text: &[u8], line: &mut BString, insert: impl Fn(&mut BString, &[u8])) {
        while let [byte, rest @ ..] = text {
            match self.value(text) {
                Some(value) => {
                    insert(line, value);
                    text = &rest[1..];
                }
                None => {
                    line.push(*byte);
                    text = rest;
                }
            }
        }
    }

    pub fn name(&self, template: &[u8]) -> BString {
        let mut name = BString::default();
        self.replace(template, &mut name, |name, value| name.push_str(value));
        name
    }

    pub fn command_line(&self, command: &[u8], options: &[BString], arguments: &[BString]) -> BString {
        let mut line = BString::from(command);
        for option in options.iter().filter(|option| !option.is_empty()) {
            self.replace(&[b" ", &option[..]].concat(), &mut line, append_name);
        }
        for argument in arguments {
            self.replace(&[b" \"", &argument[..], b"\""].concat(), &mut line, append_name);
        }
        line
    }
}

/// What a shell would still have open at the end of `line`: quotes, backquotes and brackets, outermost first,
/// then a last `\` or `$` that would act on what follows.
fn open_marks(line: &[u8]) -> Vec<u8> {
    let mut marks = Vec::new();
    for &byte in line {
        let pending = marks.pop_if(|mark| matches!(mark, b'\\' | b'$'));
        match (marks.last(), byte) {
            _ if pending == Some(b'\\') => {}
            (Some(b'\''), b'\'') | (Some(b'"'), b'"') | (Some(b'`'), b'`') | (Some(b'('), b')') => {
                marks.pop();
            }
            (Some(b'\''), _) | (Some(b'"'), b'\'') => {}
            (Some(b'"'), b'(') if pending.is_none() => {}
            (_, b'\'' | b'"' | b'`' | b'(' | b'\\' | b'$') => marks.push(byte),
            _ => {}
        }
    }
    marks
}

fn with_backslashes(text: &[u8], special: &[u8]) -> BString {
    text.iter().flat_map(|&byte| special.contains(&byte).then_some(b'\\').into_iter().chain([byte])).collect()
}

/// Quotes `name` as its place needs, and no more.
fn append_name(line: &mut BString, name: &[u8]) {
    if name
        .iter()
        .all(|byte| !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"_-+./:,@%=".contains(byte))
    {
        return line.push_str(name);
    }
    let mut marks = open_marks(line);
    match marks.pop_if(|mark| matches!(mark, b'\\' | b'$')) {
        Some(b'\\') if marks.last() == Some(&b'"') => line.push(b'\\'),
        Some(b'\\') => drop(line.pop()),
        Some(_) => line.push_str("\"\""),
        None => {}
    }
    let quoted = match marks.last() {
        Some(b'"') => with_backslashes(name, b"\\\"$`"),
        Some(b'\'') => name.replace("'", r"'\''").into(),
        _ => shell_quote(name),
    };
    // Backquotes take away one level of backslashes before their text is read.
    line.push_str(if marks.contains(&b'`') { with_backslashes(&quoted, b"\\$`") } else { quoted });
}
