//! Hands a job the two ends of a pipe of tokens, in the one form that every make and cargo understands.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use bstr::ByteSlice;
use lmake_proto::job::Jobserver;
use nix::fcntl::{FcntlArg, fcntl};

pub const VARIABLE: &str = "MAKEFLAGS";
/// Scripts use the lowest ones for their own redirections.
const FIRST_DESCRIPTOR: i32 = 50;

/// They stay open across `exec`, so they must be dropped before the next job.
pub struct TokenPipe([OwnedFd; 2]);

fn inheritable(end: impl AsFd) -> io::Result<OwnedFd> {
    let copy = fcntl(end, FcntlArg::F_DUPFD(FIRST_DESCRIPTOR))?;
    // SAFETY: the descriptor is new, and nobody else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

impl TokenPipe {
    pub fn open(jobserver: &Jobserver) -> Result<Self, String> {
        let ends = || match jobserver {
            Jobserver::Shared { pipe } => {
                Ok([inheritable(File::open(pipe)?)?, inheritable(File::options().write(true).open(pipe)?)?])
            }
            Jobserver::Own { tokens } => {
                let (reader, mut writer) = io::pipe()?;
                writer.write_all(&b"+".repeat(*tokens as usize))?;
                Ok([inheritable(reader)?, inheritable(writer)?])
            }
        };
        ends().map(Self).map_err(|error: io::Error| {
            format!("cannot open the jobserver's pipe ({error}); raise ulimit -n, or set jobserver = False")
        })
    }

    /// Ours go after the user's options, whose first word may lack its dash, and before their variables.
    pub fn flags(&self, given: &[u8]) -> Vec<u8> {
        let [reader, writer] = self.0.each_ref().map(AsRawFd::as_raw_fd);
        let end = if given.starts_with(b"-- ") { 0 } else { given.find(" -- ").unwrap_or(given.len()) };
        let ours = format!(" -j --jobserver-auth={reader},{writer} ");
        [&given[..end], ours.as_bytes(), &given[end..]].concat().trim_ascii_start().to_vec()
    }
}
