//! One warm interpreter: a child of the runner that belongs to no job, and forks when it is sent descriptors.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use lmake_proto::job::{JOB_VARIABLE, JobSpec, SEQUENCE_VARIABLE};
use nix::fcntl::{OFlag, open};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, recv, sendmsg};
use nix::sys::stat::Mode;
use nix::unistd::Pid;

use crate::record::StartUp;
use crate::run::family::{self, Resident};
use crate::run::prepare::in_root;
use crate::run::supervise::wait_for;
use crate::shared::WARM_DESCRIPTORS;

/// It answers at once, unless someone has stopped it.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Interpreter {
    pub start_up: StartUp,
    channel: OwnedFd,
    _process: Resident,
}

fn receive_process(channel: &OwnedFd) -> Option<Pid> {
    let deadline = Instant::now() + PATIENCE;
    let left = || deadline.checked_duration_since(Instant::now());
    while wait_for([Some(channel.as_fd())], [].into_iter(), Some(left()?)) != [true] {}
    let mut bytes = [0; 4];
    recv(channel.as_raw_fd(), &mut bytes, MsgFlags::MSG_DONTWAIT).ok()?;
    Some(i32::from_ne_bytes(bytes)).filter(|&process| process > 0).map(Pid::from_raw)
}

impl Interpreter {
    pub(super) fn greet(channel: OwnedFd, start_up: StartUp) -> Option<Self> {
        let process = Resident::new(receive_process(&channel)?)?;
        Some(Self { start_up, channel, _process: process })
    }

    /// Gives the job's first process, and the interpreter if that can serve again.
    pub fn fork(
        self,
        spec: &JobSpec,
        job_variable: &[u8],
        streams: [RawFd; 3],
    ) -> (Option<Pid>, Option<Self>) {
        if let Some(process) = self.ask(spec, job_variable, streams) {
            return (Some(process), Some(self));
        }
        drop(self);
        // It may have forked before it failed, and the job must not run twice.
        (family::children().and_then(|children| children.first().copied()), None)
    }

    fn ask(&self, spec: &JobSpec, job_variable: &[u8], [stdin, stdout, stderr]: [RawFd; 3]) -> Option<Pid> {
        let mut fields = vec![JOB_VARIABLE.as_bytes(), job_variable];
        let sequence = spec.environment.iter().filter(|(name, _)| name == SEQUENCE_VARIABLE);
        fields.extend(sequence.flat_map(|(name, value)| [name.as_slice(), value]));
        fields.push(spec.command.script.as_ref()?);
        let mut order = File::from(memfd_create(c"lmake-job", MFdFlags::MFD_CLOEXEC).ok()?);
        order.write_all(&fields.join(&0)).ok()?;
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let directory = open(&in_root(spec, &spec.command.directory), flags, Mode::empty()).ok()?;
        for output in [stdout, stderr] {
            // SAFETY: this sets flags. The last job may have made a pipe non-blocking.
            unsafe { libc::fcntl(output, libc::F_SETFL, 0) };
        }
        let descriptors: [RawFd; WARM_DESCRIPTORS] =
            [stdin, stdout, stderr, order.as_raw_fd(), directory.as_raw_fd()];
        let (rights, flags) =
            ([ControlMessage::ScmRights(&descriptors)], MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT);
        sendmsg::<()>(self.channel.as_raw_fd(), &[IoSlice::new(b"+")], &rights, flags, None).ok()?;
        receive_process(&self.channel)
    }
}
