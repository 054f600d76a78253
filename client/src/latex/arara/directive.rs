//! Finds and parses the directives of a file.

use bstr::BString;

use super::Fault;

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
    /// The condition's text is only checked when its turn comes.
    pub conditional: Option<(When, BString)>,
    /// `FILE:LINE`.
    pub origin: String,
}

/// `tex`, `dtx`, `ltx`, `drv` and `ins`.
pub fn default_file_types() -> Vec<FileType> {
    todo!()
}

/// `file` is what messages call the text. A preamble, and a project's `directives` joined by line breaks, are
/// texts of their own.
pub fn parse(_text: &[u8], _file: &str, _pattern: &str, _whole_file: bool) -> Result<Vec<Directive>, Fault> {
    todo!()
}
