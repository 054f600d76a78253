//! Ends long work on files early, as when the user presses Ctrl-C while a large file is being hashed.
//!
//! Each thread says once how it learns that its work is no longer wanted. Every loop over a file's content
//! calls `check` between two chunks, so work that fits in one chunk is always finished.

use std::cell::RefCell;
use std::io::{self, Read, Write};

/// How much `copy` copies between two checks.
const COPY_SIZE: u64 = 1 << 20;

type Condition = Box<dyn Fn() -> bool>;

thread_local! {
    static CONDITION: RefCell<Option<Condition>> = const { RefCell::new(None) };
}

/// While it lives, this thread's work is cancelled whenever the condition holds.
#[must_use]
pub struct Scope(Option<Condition>);

pub fn when(condition: impl Fn() -> bool + 'static) -> Scope {
    Scope(CONDITION.replace(Some(Box::new(condition))))
}

impl Drop for Scope {
    fn drop(&mut self) {
        CONDITION.set(self.0.take());
    }
}

pub fn is_requested() -> bool {
    CONDITION.with_borrow(|condition| condition.as_ref().is_some_and(|holds| holds()))
}

pub fn check() -> io::Result<()> {
    // Not `ErrorKind::Interrupted`, on which the standard library tries again.
    if is_requested() { Err(io::Error::other("interrupted")) } else { Ok(()) }
}

/// As `io::copy`.
pub fn copy(reader: &mut impl Read, writer: &mut impl Write) -> io::Result<u64> {
    let mut total = 0;
    loop {
        let size = io::copy(&mut reader.take(COPY_SIZE), writer)?;
        total += size;
        if size < COPY_SIZE {
            return Ok(total);
        }
        check()?;
    }
}
