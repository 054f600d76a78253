//! Finds and parses the directives of a file.

mod parameters;

use bstr::{BString, ByteSlice, ByteVec};

use super::Fault;
use super::cursor::Cursor;
use super::pattern::{Pattern, decode};
use crate::text::without_byte_order_mark;

#[derive(Clone, Debug, PartialEq)]
pub struct FileType {
    pub extension: String,
    /// A Java regular expression. If empty, `arara: ` counts anywhere in the file.
    pub pattern: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Scalar(BString),
    List(Vec<BString>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    If,
    Unless,
    While,
    Until,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Directive {
    pub rule: String,
    /// In their order, without `files`.
    pub parameters: Vec<(String, Value)>,
    /// Empty if it has no such parameter.
    pub files: Vec<BString>,
    /// The condition's text is only checked when the directive is reached.
    pub conditional: Option<(When, BString)>,
    /// `FILE:LINE`.
    pub origin: String,
}

/// `tex`, `dtx`, `ltx`, `drv` and `ins`.
pub fn default_file_types() -> Vec<FileType> {
    let file_type = |extension: &str| FileType { extension: extension.into(), pattern: r"^\s*%\s*".into() };
    ["tex", "dtx", "ltx", "drv", "ins"].map(file_type).into()
}

/// `file` is what messages call the text. A preamble, and a project's `directives` joined by line breaks, are
/// texts of their own.
pub fn parse(text: &[u8], file: &str, pattern: &str, whole_file: bool) -> Result<Vec<Directive>, Fault> {
    let parse_one = |(line, text): (usize, BString)| {
        let origin = format!("{file}:{line}");
        directive(&text, &origin)
            .map_err(|fault| format!("{origin}: bad directive `{}`: {fault}", decode(&text)))
    };
    find(text, file, pattern, whole_file)?.into_iter().map(parse_one).collect()
}

/// Drops a UTF-8 byte-order mark, and refuses the encodings in which no directive could be found.
pub(super) fn without_mark<'a>(text: &'a [u8], file: &str) -> Result<&'a [u8], Fault> {
    if text.starts_with(b"\xFF\xFE")
        || text.starts_with(b"\xFE\xFF")
        || text.iter().take(2).any(|&byte| byte == 0)
    {
        return Err(format!("{file}:1: the file is in UTF-16 or UTF-32; save it as UTF-8"));
    }
    Ok(without_byte_order_mark(text))
}

/// The text of each directive, with its continuations, and the number of its first line.
fn find(text: &[u8], file: &str, pattern: &str, whole_file: bool) -> Result<Vec<(usize, BString)>, Fault> {
    let text = without_mark(text, file)?;
    let compile = |source: &str| {
        Pattern::new(source, text.len())
            .map_err(|fault| format!("{file}: bad pattern for its file type: {fault}"))
    };
    let (comment, marker) = (compile(pattern)?, compile(&format!(r"(?:{pattern})arara:\s"))?);
    let mut found: Vec<(usize, BString)> = Vec::new();
    let lines = text.lines().flat_map(|line| line.split(|&byte| byte == b'\r'));
    for (number, line) in (1..).zip(lines) {
        let placed = |fault: Fault| format!("{file}:{number}: {fault}");
        let start =
            if line.contains_str("arara:") { marker.end_of_match(line).map_err(placed)? } else { None };
        let Some(start) = start else {
            if whole_file
                || line.trim_ascii().is_empty()
                || comment.end_of_match(line).map_err(placed)?.is_some()
            {
                continue;
            }
            break;
        };
        let content = line[start..].trim_ascii();
        match (content.strip_prefix(b"-->"), found.last_mut()) {
            (None, _) => found.push((number, content.into())),
            (Some(more), Some((_, directive))) => {
                directive.push(b' ');
                directive.push_str(more.trim_ascii());
            }
            (Some(_), None) => {
                return Err(placed("`-->` continues a directive, but none comes before it".into()));
            }
        }
    }
    Ok(found)
}

fn directive(text: &[u8], origin: &str) -> Result<Directive, Fault> {
    let mut cursor = Cursor { rest: text };
    let rule = cursor.word();
    if rule.is_empty() {
        return Err(cursor.expected("the name of a rule"));
    }
    let mut parameters = if cursor.eat(":") { parameters::parse(&mut cursor)? } else { Vec::new() };
    if parameters.iter().any(|(name, _)| name == "reference") {
        return Err("the parameter `reference` is reserved; to name other files, use `files`".into());
    }
    let files = match parameters.extract_if(.., |(name, _)| name == "files").last() {
        None => Vec::new(),
        Some((_, Value::List(files))) if !files.is_empty() => files,
        Some(_) => return Err("`files` must be a list of at least one name, as in `files: [a.tex]`".into()),
    };
    Ok(Directive { rule, parameters, files, conditional: conditional(cursor)?, origin: origin.into() })
}

fn conditional(mut cursor: Cursor) -> Result<Option<(When, BString)>, Fault> {
    if cursor.peek().is_none() {
        return Ok(None);
    }
    let start = Cursor { rest: cursor.rest };
    let keyword = cursor.word();
    let when = match keyword.as_str() {
        "if" => When::If,
        "unless" => When::Unless,
        "while" => When::While,
        "until" => When::Until,
        _ => return Err(start.expected("`: { PARAMETERS }`, `if`, `unless`, `while` or `until`")),
    };
    match cursor.rest.trim_ascii() {
        condition if !condition.is_empty() && cursor.rest[0].is_ascii_whitespace() => {
            Ok(Some((when, condition.into())))
        }
        _ => Err(cursor.expected(&format!("a space and a condition after `{keyword}`"))),
    }
}
