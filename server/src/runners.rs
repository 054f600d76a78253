//! The local backend: runner processes, each of which serves job after job.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::job::{FromRunner, ToRunner};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rustc_hash::FxHashMap;
use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::process::{Child, Command};
use tokio::sync::mpsc::UnboundedSender;

use crate::channel::{Outbox, receive};
use crate::engine::{Message, Post};

/// Starts a runner, and returns the socket to it.
pub fn spawn(program: &Path) -> io::Result<(Child, UnixStream)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    let child = Command::new(program).current_dir("/").stdin(Stdio::from(OwnedFd::from(theirs))).spawn();
    let child = child.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot start {}: {error}", program.display()))
    })?;
    ours.set_nonblocking(true)?;
    Ok((child, UnixStream::from_std(ours)?))
}

/// The state letter, the parent and the session of a process.
fn describe(process: Pid) -> Option<(u8, Pid, Pid)> {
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
fn kill_session(leader: Pid) {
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

/// Unique among running jobs: the job's `SMALL_ID`.
pub type Slot = u32;

struct Runner {
    outbox: Outbox,
    process: Pid,
}

pub struct Runners {
    program: PathBuf,
    post: Post,
    /// By slot.
    runners: Vec<Option<Runner>>,
    /// The way to each remote job.
    remote: FxHashMap<Slot, UnboundedSender<ToRunner>>,
    /// Local slots, then remote ones: mixing them would start a runner here for each.
    free: [Vec<Slot>; 2],
}

impl Runners {
    pub fn new(program: PathBuf, post: Post) -> Self {
        Self { program, post, runners: Vec::new(), remote: FxHashMap::default(), free: Default::default() }
    }

    pub fn reserve(&mut self, is_remote: bool) -> Slot {
        self.free[usize::from(is_remote)].pop().unwrap_or_else(|| {
            self.runners.push(None);
            self.runners.len() as Slot - 1
        })
    }

    pub fn release(&mut self, slot: Slot, is_remote: bool) {
        self.remote.remove(&slot);
        self.free[usize::from(is_remote)].push(slot);
    }

    pub fn attach(&mut self, slot: Slot, orders: UnboundedSender<ToRunner>) {
        self.remote.insert(slot, orders);
    }

    fn start(&self, slot: Slot) -> io::Result<Runner> {
        let (mut child, stream) = spawn(&self.program)?;
        let process = Pid::from_raw(child.id().ok_or(io::ErrorKind::NotFound)? as i32);
        let (reader, writer) = stream.into_split();
        let post = self.post.clone();
        tokio::task::spawn_local(async move {
            let mut reader = BufReader::new(reader);
            let mut is_retired = false;
            while !is_retired && let Ok(message) = receive::<FromRunner>(&mut reader).await {
                is_retired = matches!(&message, FromRunner::Ended(result) if result.retired);
                post.send(Message::FromRunner(slot, message));
            }
            if !is_retired {
                // Until it is reaped, no other process can take its id.
                let _ = child.start_kill();
                let _ = tokio::task::spawn_blocking(move || kill_session(process)).await;
                post.send(Message::RunnerLost(slot, process));
            }
            let _ = child.wait().await;
        });
        Ok(Runner { outbox: Outbox::new(writer), process })
    }

    /// Starts the slot's runner if it has none.
    pub fn run(&mut self, slot: Slot, message: &ToRunner) -> io::Result<()> {
        let runner = match self.runners[slot as usize].take() {
            Some(runner) => runner,
            None => self.start(slot)?,
        };
        self.runners[slot as usize].insert(runner).outbox.try_send(message)
    }

    pub fn send(&self, slot: Slot, message: &ToRunner) {
        if let Some(runner) = &self.runners[slot as usize] {
            runner.outbox.send(message);
        } else if let Some(orders) = self.remote.get(&slot) {
            // It fails once the job's last message is on its way.
            let _ = orders.send(message.clone());
        }
    }

    pub fn retire(&mut self, slot: Slot) {
        self.runners[slot as usize] = None;
    }

    /// Whether `process` was still that slot's runner.
    pub fn forget(&mut self, slot: Slot, process: Pid) -> bool {
        let runner = self.runners.get_mut(slot as usize);
        runner.and_then(|runner| runner.take_if(|runner| runner.process == process)).is_some()
    }

    /// A runner that died is seen at once. One that was stopped would hold its job for ever.
    pub fn kill_stopped(&self) {
        for runner in self.runners.iter().flatten() {
            if describe(runner.process).is_some_and(|(state, ..)| state == b'T') {
                let _ = kill(runner.process, Signal::SIGKILL);
            }
        }
    }
}
