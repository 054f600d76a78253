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

    fn pieces<'a>(&'a self, mut text: &'a [u8]) -> impl Iterator<Item = Piece<'a>> {
        std::iter::from_fn(move || {
            let (piece, length) = match self.value(text) {
                Some(name) => (Piece::Name(name), 2),
                None => (Piece::Text(*text.first()?), 1),
            };
            text = &text[length..];
            Some(piece)
        })
    }

    pub fn name(&self, template: &[u8]) -> BString {
        let mut whole = BString::default();
        self.pieces(template).for_each(|piece| match piece {
            Piece::Text(byte) => whole.push(byte),
            Piece::Name(name) => whole.push_str(name),
        });
        whole
    }

    pub fn command_line(&self, command: &[u8], options: &[BString], arguments: &[BString]) -> BString {
        let options = options.iter().filter(|option| !option.is_empty());
        let options = options.map(|option| [b" ", &option[..]].concat());
        let arguments = arguments.iter().map(|argument| [b" \"", &argument[..], b"\""].concat());
        let mut line = ShellLine::default();
        command.iter().for_each(|&byte| line.push_text(byte));
        for word in options.chain(arguments) {
            self.pieces(&word).for_each(|piece| match piece {
                Piece::Text(byte) => line.push_text(byte),
                Piece::Name(name) => line.push_name(name),
            });
        }
        line.text
    }
}

enum Piece<'a> {
    Text(u8),
    Name(&'a [u8]),
}

#[derive(Default)]
struct ShellLine {
    text: BString,
    /// The quotes, backquotes and brackets that are open, outermost first.
    marks: Vec<u8>,
    /// A last `\` or `$`, which acts on what follows.
    pending: Option<u8>,
}

impl ShellLine {
    fn push_text(&mut self, byte: u8) {
        self.text.push(byte);
        let pending = self.pending.take();
        match (self.marks.last(), byte) {
            _ if pending == Some(b'\\') => {}
            (Some(b'\''), b'\'') | (Some(b'"'), b'"') | (Some(b'`'), b'`') | (Some(b'('), b')') => {
                self.marks.pop();
            }
            (Some(b'\''), _) | (Some(b'"'), b'\'') => {}
            (Some(b'"'), b'(') if pending.is_none() => {}
            (_, b'\'' | b'"' | b'`' | b'(') => self.marks.push(byte),
            (_, b'\\' | b'$') => self.pending = Some(byte),
            _ => {}
        }
    }

    /// Quotes `name` as its place needs, and no more.
    fn push_name(&mut self, name: &[u8]) {
        let pending = self.pending.take();
        let is_plain =
            |byte: &u8| !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"_-+./:,@%=".contains(byte);
        if name.iter().all(is_plain) {
            return self.text.push_str(name);
        }
        match pending {
            Some(b'\\') if self.marks.last() == Some(&b'"') => self.text.push(b'\\'),
            Some(b'\\') => drop(self.text.pop()),
            Some(_) => self.text.push_str("\"\""),
            None => {}
        }
        let quoted = match self.marks.last() {
            Some(b'"') => with_backslashes(name, b"\\\"$`"),
            Some(b'\'') => name.replace("'", r"'\''").into(),
            _ => shell_quote(name),
        };
        // Backquotes take away one level of backslashes before their text is read.
        self.text.push_str(if self.marks.contains(&b'`') {
            with_backslashes(&quoted, b"\\$`")
        } else {
            quoted
        });
    }
}

fn with_backslashes(text: &[u8], special: &[u8]) -> BString {
    text.iter().flat_map(|&byte| special.contains(&byte).then_some(b'\\').into_iter().chain([byte])).collect()
}
