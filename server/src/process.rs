//! Starts runners, and finds out about other processes.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::OnceLock;
use std::{fs, io};

use bstr::ByteSlice;
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::{Child, Command};

use crate::socket::{self, Reader, Writer};

/// The limit on descriptors that the server was started with. Jobs keep it, as `select` fails on high numbers.
static INHERITED_LIMIT: OnceLock<libc::rlimit> = OnceLock::new();

/// Each runner takes two descriptors, and the usual soft limit is 1,024.
pub fn raise_descriptor_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft < hard
        && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok()
    {
        INHERITED_LIMIT.get_or_init(|| libc::rlimit { rlim_cur: soft, rlim_max: hard });
    }
}

/// Starts a runner, and returns the socket to it.
pub fn spawn_runner(program: &Path) -> io::Result<(Child, (Reader, Writer))> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = Command::new(program).current_dir("/").stdin(Stdio::from(OwnedFd::from(theirs))).spawn();
    let child = child.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot start {}: {error}", program.display()))
    })?;
    if let Some((process, limit)) = child.id().zip(INHERITED_LIMIT.get()) {
        // SAFETY: the call only reads `limit`.
        unsafe { libc::prlimit(process as i32, libc::RLIMIT_NOFILE, limit, std::ptr::null_mut()) };
    }
    Ok((child, socket::split(ours)?))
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
