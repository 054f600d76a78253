//! Starts a server that keeps nothing of the client that happened to start it.

use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, io};

use lmake_proto::daemon::{SERVER_PROGRAM, program_directory};
use nix::libc;
use nix::sys::signal::SigSet;
use nix::unistd::{SysconfVar, setsid, sysconf};

use crate::error::{Error, Result};
use crate::escape::printable_path;

/// Each request brings its own environment, so the server needs only these.
const KEPT_VARIABLES: [&str; 5] = ["PATH", "XDG_CACHE_HOME", "TMPDIR", "RUST_BACKTRACE", "LMAKE_LOG"];
const FIRST_OTHER_DESCRIPTOR: libc::c_int = 3;

/// One of lmake's programs, from the folder that this one comes from.
pub fn sibling(program: &str) -> Result<PathBuf> {
    let folder = program_directory().map_err(|error| {
        Error::failure(format!("cannot tell where lmake is installed: {error}")).hint("is /proc mounted?")
    })?;
    Ok(folder.join(program))
}

pub fn cannot_run(program: &Path, error: &io::Error) -> Error {
    Error::failure(format!("cannot run {}: {error}", printable_path(program)))
        .hint("lmake's programs must all be in one folder, as `cargo install` leaves them")
}

pub fn start_server(
    root: &Path,
    state: Option<&Path>,
    listener: UnixListener,
    owner: Option<(u32, u32)>,
) -> Result<Child> {
    let program = sibling(SERVER_PROGRAM)?;
    let mut command = Command::new(&program);
    command.arg(root).args(state).current_dir("/").env_clear();
    command.envs(KEPT_VARIABLES.iter().filter_map(|name| Some((name, env::var_os(name)?))));
    command.stdin(OwnedFd::from(listener)).stdout(Stdio::null()).stderr(Stdio::null());
    if let Some((user, group)) = owner {
        command.uid(user).gid(group).env_remove("XDG_CACHE_HOME");
    }
    let last_signal = libc::SIGRTMAX();
    let descriptor_limit = sysconf(SysconfVar::OPEN_MAX).ok().flatten().unwrap_or(1024).min(1 << 20) as RawFd;
    // SAFETY: `detach` makes only async-signal-safe calls, as it must: under `--json` there is another thread.
    unsafe { command.pre_exec(move || detach(last_signal, descriptor_limit)) };
    command.spawn().map_err(|error| cannot_run(&program, &error))
}

fn detach(last_signal: libc::c_int, descriptor_limit: RawFd) -> io::Result<()> {
    setsid()?;
    for signal in 1..=last_signal {
        // SAFETY: the default action runs none of our code. Signals that cannot be set are refused.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    SigSet::empty().thread_set_mask()?;
    close_others_on_exec(descriptor_limit);
    Ok(())
}

/// Closing them at once would also close the pipe on which `spawn` learns that `exec` failed.
fn close_others_on_exec(limit: RawFd) {
    // SAFETY: the call takes no pointer and closes nothing yet.
    let refused = unsafe {
        libc::syscall(libc::SYS_close_range, FIRST_OTHER_DESCRIPTOR, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0
    };
    if refused {
        for descriptor in FIRST_OTHER_DESCRIPTOR..limit {
            // SAFETY: as above; a descriptor that is not open is refused.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
}
