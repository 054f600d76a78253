//! Ninja's one-line messages. A stream that is closed loses them, and nothing else happens.

use std::io::{self, Write};

pub fn to_stdout(text: impl AsRef<[u8]>) {
    let mut stdout = io::stdout().lock();
    let _ = stdout.write_all(text.as_ref()).and_then(|()| stdout.flush());
}

pub fn to_stderr(text: impl AsRef<[u8]>) {
    let _ = io::stderr().write_all(text.as_ref());
}

pub fn info(text: impl AsRef<[u8]>) {
    to_stdout([b"ninja: ", text.as_ref(), b"\n"].concat());
}

pub fn warning(text: impl AsRef<[u8]>) {
    to_stderr([b"ninja: warning: ", text.as_ref(), b"\n"].concat());
}

pub fn error(text: impl AsRef<[u8]>) {
    to_stderr([b"ninja: error: ", text.as_ref(), b"\n"].concat());
}

pub fn fatal(text: impl AsRef<[u8]>) {
    to_stderr([b"ninja: fatal: ", text.as_ref(), b"\n"].concat());
}
