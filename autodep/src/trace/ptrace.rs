//! The `ptrace` method. The runner's own loop is the tracer: each stop comes as a `SIGCHLD`.

use libc::{c_uint, ptrace_syscall_info};
use nix::errno::Errno;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, pause};

use super::filter::Filter;
use super::trap::{Observer, Reaction, Trap, read_memory};

pub struct Tracer {
    /// Stop at every system call, rather than where our filter says.
    steps: bool,
}

/// What a runner may do to its children here.
#[derive(Clone, Copy)]
pub struct Powers {
    pub read_memory: nix::Result<()>,
    pub trace: nix::Result<()>,
}

impl Powers {
    pub fn probe() -> Self {
        static SAMPLE: u8 = 1;
        // SAFETY: the child only waits to be killed.
        match unsafe { fork() } {
            Ok(ForkResult::Child) => loop {
                let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
                pause();
            },
            Ok(ForkResult::Parent { child }) => {
                let read_memory = read_memory(child, &raw const SAMPLE as u64, &mut [0]);
                let trace = read_memory.and_then(|()| ptrace::seize(child, Options::empty()));
                let _ = kill(child, Signal::SIGKILL).and_then(|()| waitpid(child, None));
                Self { read_memory, trace }
            }
            Err(error) => Self { read_memory: Err(error), trace: Err(error) },
        }
    }
}

impl Tracer {
    /// The tracer, and the filter for the job to install.
    pub fn new() -> (Self, Filter) {
        // A filter that we have inherited may have a listener, which would get the calls in our place.
        // SAFETY: this request takes no pointer.
        let steps = unsafe { libc::prctl(libc::PR_GET_SECCOMP) } != 0;
        (
            Self { steps },
            Filter::new(if steps { libc::SECCOMP_RET_ALLOW } else { libc::SECCOMP_RET_TRACE }, None, &[]),
        )
    }

    pub fn needs_filter(&self) -> bool {
        !self.steps
    }

    pub fn seize(&self, process: Pid) -> nix::Result<()> {
        let options = Options::PTRACE_O_TRACEFORK
            | Options::PTRACE_O_TRACEVFORK
            | Options::PTRACE_O_TRACECLONE
            | Options::PTRACE_O_TRACEEXEC
            | Options::PTRACE_O_TRACESECCOMP
            | Options::PTRACE_O_TRACESYSGOOD
            | Options::PTRACE_O_EXITKILL;
        ptrace::seize(process, options)
    }

    /// Deals with a thread that `wait` has found stopped with `status`. With no `observer`, the job is over.
    pub fn resume(&mut self, thread: Pid, status: i32, observer: Option<&mut Observer>) {
        const SYSTEM_CALL: i32 = libc::SIGTRAP | 0x80;
        let mut delivered = 0;
        match (libc::WSTOPSIG(status), status >> 16) {
            (SYSTEM_CALL, _) | (_, libc::PTRACE_EVENT_SECCOMP) => {
                if let Some(observer) = observer {
                    self.observe(thread, observer);
                }
            }
            (libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU, libc::PTRACE_EVENT_STOP) => {
                return restart(libc::PTRACE_LISTEN, thread, 0);
            }
            (signal, 0) => delivered = signal,
            _ => {}
        }
        restart(if self.steps { libc::PTRACE_SYSCALL } else { libc::PTRACE_CONT }, thread, delivered);
    }

    fn observe(&mut self, thread: Pid, observer: &mut Observer) {
        match stopped_call(thread) {
            Ok(Some(trap)) => self.steps |= observer.observe(&trap) == Reaction::DistrustFilter,
            Ok(None) | Err(Errno::ESRCH) => {}
            Err(error) => observer.recorder.give_up(format!(
                "ptrace cannot read system calls here ({error}), as it needs Linux 5.3; use autodep = 'ld_preload'"
            )),
        }
    }
}

/// Whether `Tracer` can work, as far as the kernel's age goes.
pub fn is_recent_kernel() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split('.').map(|part| part.parse::<u32>().ok());
    numbers.next().flatten().zip(numbers.next().flatten()).is_none_or(|version| version >= (5, 3))
}

fn restart(request: c_uint, thread: Pid, signal: i32) {
    // SAFETY: these requests take no pointer. They fail only if the thread has been killed.
    unsafe { libc::ptrace(request, thread.as_raw(), 0_usize, signal as usize) };
}

/// `None` if the thread is on its way out of a call.
fn stopped_call(thread: Pid) -> nix::Result<Option<Trap>> {
    // SAFETY: the structure is plain data, the kernel is told its size, and `op` says which part it has filled.
    unsafe {
        let mut call: ptrace_syscall_info = std::mem::zeroed();
        let size = size_of_val(&call);
        Errno::result(libc::ptrace(libc::PTRACE_GET_SYSCALL_INFO, thread.as_raw(), size, &raw mut call))?;
        let (number, arguments) = match call.op {
            libc::PTRACE_SYSCALL_INFO_ENTRY => (call.u.entry.nr, call.u.entry.args),
            libc::PTRACE_SYSCALL_INFO_SECCOMP => (call.u.seccomp.nr, call.u.seccomp.args),
            _ => return Ok(None),
        };
        Ok(Some(Trap { thread, architecture: call.arch, number, arguments }))
    }
}
