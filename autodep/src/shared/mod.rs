//! What the runner and the shim both compile. It uses nothing but `core`, and never panics.

#![allow(dead_code, reason = "each side uses its own half")]

pub mod call;
pub mod journal;
pub mod system;

/// Its value is `MODE:JOURNAL:SERIAL:SOCKET`: a letter, two decimal numbers and an abstract socket's name.
pub const JOB_VARIABLE: &str = "LMAKE_AUTODEP_ENV";
/// The kernel reports whatever the shim does not.
pub const MODE_WITH_NET: u8 = b'n';
pub const MODE_ALONE: u8 = b'a';

/// A message on the runner's socket is one of these tags, a little-endian `u32` length, and a body.
/// The shim's body is the job's serial, a `Request` as words with lengths for pointers, and the paths.
pub const SHIM_TAG: [u8; 4] = *b"LMKs";
pub const COMMAND_TAG: [u8; 4] = *b"LMKc";

/// In place of the directory of a `faccessat`, it makes the runner read the journal before the call returns.
/// The fourth argument, unless null, points to one more `Request`, as words.
pub const DOORBELL: i32 = -0x4c4d4b;

/// The descriptor of a warm interpreter's socket.
pub const WARM_CHANNEL: i32 = 3;
/// How many come on it for each job: the job's first four, of which the last holds its script, then its directory.
pub const WARM_DESCRIPTORS: usize = 5;

pub const PATH_MAX: usize = 4096;
