//! Runs programs, and asks the kernel what they cost.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::libc;
use nix::time::clock_getcpuclockid;
use nix::unistd::{Pid, SysconfVar, sysconf};

use crate::Result;
use crate::rounds::Sample;

const MEMORY_PERIOD: Duration = Duration::from_millis(100);

/// Fails if the command does.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?} failed ({})\n{said}", output.status).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Gives the number of commands that succeeded.
pub fn run_all(count: usize, parallelism: usize, command: impl Fn(usize) -> Command + Sync) -> usize {
    let next = AtomicUsize::new(0);
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let statuses = taken.take_while(|&index| index < count).flat_map(|index| command(index).status());
        statuses.filter(ExitStatus::success).count()
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..parallelism).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join()).sum()
    })
}

pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(Sample, T)> {
    let (busy_before, started) = (busy_time()?, Instant::now());
    let outcome = work()?;
    let value = started.elapsed().as_secs_f64();
    Ok((Sample { value, processor: Some(busy_time()? - busy_before) }, outcome))
}

/// Of the whole machine, since a server and its jobs are no children of the client.
fn busy_time() -> Result<f64> {
    let text = fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = text.split_whitespace().skip(1).map_while(|word| word.parse().ok()).collect();
    let [user, nice, system, _idle, _waiting, interrupts, soft_interrupts, ..] = ticks[..] else {
        return Err("cannot understand /proc/stat".into());
    };
    let each_second = sysconf(SysconfVar::CLK_TCK)?.ok_or("the clock has no rate")?;
    Ok((user + nice + system + interrupts + soft_interrupts) / each_second as f64)
}

/// In seconds: of all its threads, past and present, and of no child.
pub fn own_time(pid: u32) -> Result<f64> {
    Ok(Duration::from(clock_getcpuclockid(Pid::from_raw(pid as i32))?.now()?).as_secs_f64())
}

/// The processes of this program.
pub fn running(program: &str) -> Result<impl Iterator<Item = u32>> {
    let pids = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(pids.filter(move |pid| {
        fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|path| path.ends_with(program))
    }))
}

pub fn works_below(pid: u32, folder: &Path) -> bool {
    fs::read_link(format!("/proc/{pid}/cwd")).is_ok_and(|path| path.starts_with(folder))
}

pub fn ancestors(pid: u32) -> impl Iterator<Item = u32> {
    let parent = |&pid: &u32| number_in(pid, "status", "PPid:")?.try_into().ok();
    std::iter::successors(parent(&pid), parent)
}

pub fn peak_memory(pid: u32) -> Option<u64> {
    Some(number_in(pid, "status", "VmHWM:")? << 10)
}

/// A page that several processes share is divided among them.
pub fn proportional_memory(pid: u32) -> Option<u64> {
    Some(number_in(pid, "smaps_rollup", "Pss:")? << 10)
}

fn number_in(pid: u32, file: &str, label: &str) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}

/// The kernel's figure for memory is exact, but covers children too.
pub fn wait_alone(child: &Child) -> io::Result<(ExitStatus, u64)> {
    let mut status = 0;
    // SAFETY: zero is a valid `rusage`, and both pointers outlive the call.
    let (waited, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        (libc::wait4(child.id() as libc::pid_t, &mut status, 0, &mut usage), usage)
    };
    if waited < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((ExitStatus::from_raw(status), (usage.ru_maxrss as u64) << 10))
}

/// For a tool whose children, such as compilers, may be larger than itself.
pub fn wait_and_sample(mut child: Child) -> io::Result<(ExitStatus, u64)> {
    let pid = child.id();
    let (running, ended) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let mut peak = 0;
        while ended.recv_timeout(MEMORY_PERIOD) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(peak_memory(pid).unwrap_or(0));
        }
        peak
    });
    let status = child.wait()?;
    drop(running);
    Ok((status, sampler.join().unwrap_or(0)))
}
