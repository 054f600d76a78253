//! Starts runners, and finds out about other processes.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::OnceLock;
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::context::Allowance;
use lmake_proto::frame;
use lmake_proto::job::{FromRunner, JobResult, JobSpec, ToRunner};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::channel::receive;
use crate::socket::{self, Reader, Writer};

/// What the server was started with.
static INHERITED: OnceLock<Allowance> = OnceLock::new();

/// Each runner takes two descriptors, and the usual soft limit is 1,024. Jobs keep that, as `select` fails on high
/// numbers.
pub fn raise_descriptor_limit() {
    INHERITED.get_or_init(Allowance::current);
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Starts a runner, and returns the socket to it. By default, it gets the allowance that the server was started with.
pub fn spawn_runner(program: &Path, allowance: Option<&Allowance>) -> io::Result<(Child, (Reader, Writer))> {
    let (ours, theirs) = UnixStream::pair()?;
    let explain = |what: &str, error: io::Error| {
        io::Error::new(error.kind(), format!("cannot {what} {}: {error}", program.display()))
    };
    let child = Command::new(program).current_dir("/").stdin(Stdio::from(OwnedFd::from(theirs))).spawn();
    let child = child.map_err(|error| explain("start", error))?;
    if let Some((process, allowance)) = child.id().zip(allowance.or(INHERITED.get())) {
        (allowance.give_to(Pid::from_raw(process as i32)))
            .map_err(|error| explain("give this command's priority and limits to", error))?;
    }
    Ok((child, socket::split(ours)?))
}

/// Runs one job in a runner of its own, which starts up during `meanwhile`. Dropping the future kills the job.
pub async fn run_job(
    runner: &Path,
    spec: JobSpec,
    meanwhile: impl Future<Output = ()>,
) -> io::Result<JobResult> {
    let (_runner, (reader, writer)) = spawn_runner(runner, None)?;
    let mut stream = tokio::io::join(reader, writer);
    meanwhile.await;
    let mut message = Vec::new();
    frame::append(&ToRunner::Run(Box::new(spec)), &mut message)?;
    stream.write_all(&message).await?;
    match receive(&mut stream).await? {
        FromRunner::Ended(result) => Ok(*result),
        _ => Err(io::Error::other("it used a command that is only for jobs")),
    }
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
