//! The runners of one request. They are the client's children, so that jobs inherit what no message could
//! carry: its controlling terminal, process group, umask and limits.

use std::fs;
use std::io::{self, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};

use std::process::{self, Child, Command, ExitStatus};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lmake_proto::checksum::Checksum;
use lmake_proto::daemon::{RUNNER_PROGRAM, program_directory};
use lmake_proto::frame;
use lmake_proto::job::{DepState, FromRunner, JobResult, JobSpec, ToRunner};
use lmake_proto::plain::Programs;
use lmake_proto::removal::OwnPath;

use nix::errno::Errno;
use nix::libc;

use crate::interrupt;
use crate::project::Project;

struct Runner {
    process: Child,
    socket: Arc<UnixStream>,
    /// Its own directory, in the state.
    scratch: OwnPath,
}

#[derive(Default)]
struct PoolState {
    idle: Vec<Runner>,
    busy: Vec<Arc<UnixStream>>,
    started: u32,
    is_stopped: bool,
}

pub struct RunnerPool<'a> {
    pub project: &'a Project,
    /// What jobs print goes to lmake's console.
    pub gathers_output: bool,
    pub programs: Programs,
    state: Mutex<PoolState>,
}

pub struct Done {
    pub result: Box<JobResult>,
    pub stdout: Vec<u8>,
}

impl Runner {
    fn start(scratch: OwnPath) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let descriptor = theirs.as_raw_fd();
        let mut command = Command::new(program_directory()?.join(RUNNER_PROGRAM));
        command.arg("--beside").arg(descriptor.to_string());
        // SAFETY: `fcntl` is async-signal-safe, and takes no pointer.
        unsafe {
            command.pre_exec(move || Ok(Errno::result(libc::fcntl(descriptor, libc::F_SETFD, 0)).map(drop)?))
        };
        Ok(Self { process: command.spawn()?, socket: Arc::new(ours), scratch })
    }

    /// A flow builds nothing for a job that is running, so its questions get the answers that let it go on.
    fn result(&self) -> io::Result<Box<JobResult>> {
        let mut reader = BufReader::new(&*self.socket);
        loop {
            let answer = match frame::receive(&mut reader)? {
                FromRunner::Ended(result) => return Ok(result),
                FromRunner::Output(_) | FromRunner::Versions(_) => continue,
                FromRunner::CheckDeps(_) => ToRunner::DepsChecked(true),
                FromRunner::AskDeps(names) => {
                    ToRunner::DepStates(vec![DepState { ok: None, checksum: Checksum::UNKNOWN }; names.len()])
                }
            };
            frame::send(&mut &*self.socket, &answer)?;
        }
    }

    /// Says why talking to it failed: `ErrorKind::Interrupted` if it was told to stop. Ctrl-C reaches the processes
    /// of a group one by one, so a runner may have left before we get ours.
    fn explain(&mut self, error: io::Error) -> io::Error {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, Interrupted, UnexpectedEof};
        // Between jobs it leaves in good order, and as it starts it has yet to catch the signal.
        let was_stopped = |status: ExitStatus| {
            status.success()
                || interrupt::SIGNALS.iter().any(|&signal| status.signal() == Some(signal as i32))
        };
        let has_left = matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof);
        if has_left && self.process.wait().is_ok_and(was_stopped) { Interrupted.into() } else { error }
    }

    /// One that has retired stays for as long as the processes that its job left.
    fn release(self, has_retired: bool) {
        let Self { mut process, socket, scratch } = self;
        drop(socket);
        if !has_retired {
            let _ = process.wait();
        }
        let _ = scratch.remove();
    }
}

impl<'a> RunnerPool<'a> {
    pub fn new(project: &'a Project, gathers_output: bool) -> Self {
        Self { project, gathers_output, programs: Programs::default(), state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, PoolState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_stopped(&self) -> bool {
        // A runner may have died of the same Ctrl-C already.
        interrupt::take_pending();
        interrupt::has_happened() || self.state().is_stopped
    }

    /// Under one lock, so that a `Kill` neither comes before its job nor cuts into its frame.
    fn assign(&self, mut spec: JobSpec) -> io::Result<Runner> {
        let mut state = self.state();
        if state.is_stopped {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let mut runner = match state.idle.pop() {
            Some(runner) => runner,
            None => {
                state.started += 1;
                // Root must not be the one to make the common folder in another user's state.
                let folder = if self.project.other_owner().is_some() { "tmp-" } else { "tmp/" };
                Runner::start(self.project.own_state().join(format!(
                    "{folder}{}-{}",
                    process::id(),
                    state.started
                )))?
            }
        };
        spec.tmp = runner.scratch.join("tmp");
        spec.output_prefix = runner.scratch.join("job");
        if let Err(error) = frame::send(&mut &*runner.socket, &ToRunner::Run(Box::new(spec))) {
            let error = runner.explain(error);
            runner.release(true);
            return Err(error);
        }
        state.busy.push(runner.socket.clone());
        Ok(runner)
    }

    /// It fails with `ErrorKind::Interrupted` if the request or the runner was told to stop.
    pub fn run(&self, spec: JobSpec) -> io::Result<Done> {
        let mut runner = self.assign(spec)?;
        let done = runner.result().map_err(|error| runner.explain(error)).map(|result| {
            let stdout =
                result.has_stdout.then(|| fs::read(runner.scratch.join("job.stdout")).ok()).flatten();
            Done { result, stdout: stdout.unwrap_or_default() }
        });
        let mut state = self.state();
        state.busy.retain(|socket| !Arc::ptr_eq(socket, &runner.socket));
        match &done {
            Ok(done) if !done.result.retired => state.idle.push(runner),
            _ => runner.release(true),
        }
        done
    }

    /// Kills the jobs that run, and starts no more.
    pub fn stop(&self) {
        let mut state = self.state();
        state.is_stopped = true;
        for socket in &state.busy {
            let _ = frame::send(&mut &**socket, &ToRunner::Kill);
        }
    }
}

impl Drop for RunnerPool<'_> {
    fn drop(&mut self) {
        let idle = std::mem::take(&mut self.state().idle);
        // So that they all leave at once.
        idle.iter().for_each(|runner| drop(runner.socket.shutdown(std::net::Shutdown::Both)));
        idle.into_iter().for_each(|runner| runner.release(false));
    }
}
