//! An error that ends the program, in ninja's words.

use std::io::Write;

use bstr::BString;

const ERROR: &[u8] = b"ninja: error: ";

/// All that goes to stderr.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault(pub BString);

impl Fault {
    pub fn error(text: impl AsRef<[u8]>) -> Self {
        Self([ERROR, text.as_ref(), b"\n"].concat().into())
    }

    pub fn fatal(text: impl AsRef<[u8]>) -> Self {
        Self([b"ninja: fatal: ", text.as_ref(), b"\n"].concat().into())
    }

    /// What was given to `error`, for the messages that quote it.
    pub fn text(&self) -> &[u8] {
        let text = self.0.strip_prefix(ERROR).unwrap_or(&self.0);
        text.strip_suffix(b"\n").unwrap_or(text)
    }

    pub fn print(&self) {
        let _ = std::io::stderr().write_all(&self.0);
    }
}

/// The system's own words, without the number that Rust adds.
pub fn reason(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// Joins texts and file names, which `format!` would not leave as they are.
macro_rules! bytes {
    ($($part:expr),+ $(,)?) => { bstr::BString::from([$(AsRef::<[u8]>::as_ref(&$part)),+].concat()) };
}
pub(super) use bytes;
