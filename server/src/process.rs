//! Starts runners, and finds out about other processes.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Stdio;
use std::{fs, io};

use bstr::ByteSlice;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::net::UnixStream;
use tokio::process::{Child, Command};

/// Starts a runner, and returns the socket to it.
pub fn spawn_runner(program: &Path) -> io::Result<(Child, UnixStream)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    let child = Command::new(program).current_dir("/").stdin(Stdio::from(OwnedFd::from(theirs))).spawn();
    let child = child.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot start {}: {error}", program.display()))
    })?;
    ours.set_nonblocking(true)?;
    Ok((child, UnixStream::from_std(ours)?))
}

/// The state letter, the parent and the session of a process.
pub fn describe(process: Pid) -> Option<(u8, Pid, Pid)> {
    let status = fs::read(format!("/proc/{process}/stat")).ok()?;
    let mut fields = status.rsplit_once_str(") ")?.1.fields_with(|character| character == ' ');
    let state = *fields.next()?.first()?;
    let mut process = |skipped| Some(Pid::from_raw(fields.nth(skipped)?.to_str().ok()?.parse().ok()?));
    Some((state, process(0)?, process(1)?))
}

pub fn parent_of(process: Pid) -> Option<Pid> {
    describe(process).map(|(_, parent, _)| parent)
}

/// A runner leads a session, so what it leaves when it dies is found by that.
pub fn kill_session(leader: Pid) {
    // A process may fork between the look and the signal.
    for _ in 0..100 {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let processes =
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw);
        let is_member = |process: &Pid| {
            describe(*process).is_some_and(|(state, _, session)| state != b'Z' && session == leader)
        };
        if processes.filter(is_member).filter(|&process| kill(process, Signal::SIGKILL).is_ok()).count() == 0
        {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}
