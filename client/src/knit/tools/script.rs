//! Rewrites a recipe's command for a place where it has no shell of its own, or only one line.

use bstr::{BString, ByteSlice};
use lmake_proto::path::shell_quote;

/// After one of these, the shell is not as it was.
const LASTING_WORDS: [&str; 21] = [
    ".", "alias", "cd", "command", "eval", "exec", "exit", "export", "getopts", "popd", "pushd", "read",
    "readonly", "return", "set", "shift", "source", "trap", "ulimit", "umask", "unset",
];

/// The program that runs commands.
#[derive(Clone, Copy)]
pub struct Shell<'a>(pub &'a [u8]);

impl Shell<'_> {
    fn is_default(self) -> bool {
        matches!(self.0, b"" | b"sh" | b"/bin/sh")
    }

    fn call(self, word: &[u8]) -> BString {
        let program = if self.0.is_empty() { "sh".into() } else { shell_quote(self.0) };
        [&program, &b" -c "[..], word].concat().into()
    }

    /// For an `sh` that runs nothing else. It may go on after a backslash, but has no other line break.
    pub fn alone(self, command: &[u8]) -> BString {
        let is_continued =
            |line: &[u8]| line.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
        let mut lines = command.rsplit_str("\n");
        if lines.next().is_some_and(is_continued) || !lines.all(is_continued) {
            self.encoded(command)
        } else if self.is_default() && !matches!(command.trim_ascii_start().first(), Some(b'@' | b'-' | b'+'))
        {
            command.into()
        } else {
            self.call(&shell_quote(command))
        }
    }

    /// For an `sh` that runs other commands before and after it, and may stop at a failure.
    pub fn among_others(self, command: &[u8]) -> BString {
        if self.is_default() && is_plain(command) { command.into() } else { self.call(&shell_quote(command)) }
    }

    /// The same command without a line break.
    pub fn on_one_line(self, command: &[u8], shares_shell: bool) -> BString {
        let joined = command.replace("\\\n", "");
        // In single quotes, in a comment or after another backslash, a backslash continues nothing.
        let is_delicate = command.find_byteset("'#").is_some() || command.contains_str("\\\\\n");
        if joined.contains(&b'\n') || is_delicate && command.contains(&b'\n') {
            self.encoded(command)
        } else if shares_shell {
            self.among_others(&joined)
        } else {
            self.alone(&joined)
        }
    }

    fn encoded(self, command: &[u8]) -> BString {
        let escaped = shell_quote(&command.replace("\\", "\\\\").replace("\n", "\\n"));
        self.call(&[b"\"$(printf %b ", &escaped[..], b")\""].concat())
    }
}

/// Whether it is one pipeline, which leaves the shell as it was and ends where its text ends.
fn is_plain(command: &[u8]) -> bool {
    let text = command.replace("\\\n", "").replace(">&", ">");
    let Some(first) = text.fields_with(|letter| letter.is_ascii_whitespace()).next() else { return false };
    text.find_byteset(";&#\n").is_none()
        && !["||", "<<", "()", ":="].iter().any(|sign| text.contains_str(sign))
        && !text.ends_with(b"\\")
        && first.find_byteset("=$!({'\"\\").is_none()
        && !LASTING_WORDS.iter().any(|word| word.as_bytes() == first)
}
