//! Under `--json`, keeps the real stdout for JSON objects alone.
//!
//! A Knitfile's Lua, and the programs that it starts, write where they please. So both standard streams are
//! led into a pipe, and what comes out of it leaves as `output` objects.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::thread;

use bstr::ByteSlice;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{dup2_stderr, dup2_stdout};

use super::{objects, terminal};

static STREAM: OnceLock<Stream> = OnceLock::new();

struct Stream {
    stdout: OwnedFd,
    pipe: File,
    /// What came from the pipe, short of a whole line. Its lock also keeps objects in one piece.
    unsent: Mutex<Vec<u8>>,
}

impl Stream {
    /// With no `objects`, the last line from the pipe may wait for its end.
    fn send(&self, objects: Option<&[u8]>) -> io::Result<()> {
        let mut unsent = self.unsent.lock().unwrap_or_else(PoisonError::into_inner);
        // It ends with an error once the pipe is empty.
        let _ = (&self.pipe).read_to_end(&mut unsent);
        let whole_lines = unsent.rfind_byte(b'\n').map_or(0, |end| end + 1);
        let size = if objects.is_some() { unsent.len() } else { whole_lines };
        let printed: Vec<_> = unsent.drain(..size).collect();
        if !printed.is_empty() {
            terminal::write_all(&self.stdout, &objects::output(&printed))?;
        }
        terminal::write_all(&self.stdout, objects.unwrap_or_default())
    }

    fn relay(&self) {
        let mut pipe = [PollFd::new(self.pipe.as_fd(), PollFlags::POLLIN)];
        while poll(&mut pipe, PollTimeout::NONE).is_err() || pipe[0].all() == Some(true) {
            // With no reader left, the pipe must still be emptied.
            let _ = self.send(None);
        }
    }
}

/// It lasts as long as the process.
pub fn open() -> io::Result<()> {
    let (reader, writer) = io::pipe()?;
    fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let stdout = io::stdout().as_fd().try_clone_to_owned()?;
    let stream = STREAM.get_or_init(|| Stream {
        stdout,
        pipe: OwnedFd::from(reader).into(),
        unsent: Mutex::default(),
    });
    // Signals are for the threads that expect them.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let relay = thread::Builder::new().spawn(|| stream.relay());
    mask.thread_set_mask()?;
    relay?;
    Ok(dup2_stdout(&writer).and_then(|()| dup2_stderr(&writer))?)
}

pub fn is_open() -> bool {
    STREAM.get().is_some()
}

/// All that was printed so far goes first.
pub fn send(objects: &[u8]) -> io::Result<()> {
    STREAM.get().map_or(Ok(()), |stream| stream.send(Some(objects)))
}
