//! The local backend: runner processes, each of which serves job after job.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use lmake_proto::context::Allowance;
use lmake_proto::job::{FromRunner, ToRunner};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rustc_hash::FxHashMap;
use tokio::io::BufReader;
use tokio::sync::mpsc::UnboundedSender;

use crate::backend::{RunnerEvent, Slot};
use crate::channel::{Outbox, receive};
use crate::events::EventSender;
use crate::process::{describe, kill_session, spawn_runner};

struct Runner {
    outbox: Outbox,
    process: Pid,
    allowance: Rc<Allowance>,
}

pub struct Runners {
    program: PathBuf,
    events: EventSender<RunnerEvent>,
    /// By slot.
    runners: Vec<Option<Runner>>,
    /// The way to each remote job.
    remote: FxHashMap<Slot, UnboundedSender<ToRunner>>,
    /// Local slots, then remote ones: mixing them would start a runner here for each.
    free: [Vec<Slot>; 2],
}

impl Runners {
    pub fn new(program: PathBuf, events: EventSender<RunnerEvent>) -> Self {
        Self { program, events, runners: Vec::new(), remote: FxHashMap::default(), free: Default::default() }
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

    fn start(&self, slot: Slot, allowance: &Rc<Allowance>) -> io::Result<Runner> {
        let (mut child, (reader, writer)) = spawn_runner(&self.program, Some(allowance))?;
        let process = Pid::from_raw(child.id().ok_or(io::ErrorKind::NotFound)? as i32);

        let events = self.events.clone();
        tokio::task::spawn_local(async move {
            let mut reader = BufReader::new(reader);
            let mut is_retired = false;
            while !is_retired && let Ok(message) = receive::<FromRunner>(&mut reader).await {
                is_retired = matches!(&message, FromRunner::Ended(result) if result.retired);
                events.send(RunnerEvent::FromRunner(slot, message));
            }
            if !is_retired {
                // Until it is reaped, no other process can take its id.
                let _ = child.start_kill();
                let _ = tokio::task::spawn_blocking(move || kill_session(process)).await;
                events.send(RunnerEvent::RunnerLost(slot, process));
            }
            let _ = child.wait().await;
        });
        Ok(Runner { outbox: Outbox::new(writer), process, allowance: allowance.clone() })
    }

    /// Starts a runner if the slot has none with this allowance.
    pub fn run(&mut self, slot: Slot, allowance: &Rc<Allowance>, message: &ToRunner) -> io::Result<()> {
        let runner = match self.runners[slot as usize].take().filter(|runner| runner.allowance == *allowance)
        {
            Some(runner) => runner,
            None => self.start(slot, allowance)?,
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
