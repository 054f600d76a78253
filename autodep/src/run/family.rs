//! The processes that descend from the runner. As it is a subreaper, none can slip out from under it.

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use bstr::ByteSlice;
use nix::unistd::{Pid, getpid, getsid};
use rustc_hash::FxHashMap;

thread_local! {
    static RESIDENTS: RefCell<Residents> = RefCell::default();
}

#[derive(Default)]
struct Residents {
    /// Those that have not been waited for, so that their ids are still theirs.
    processes: Vec<Pid>,
    /// The kernel's list of children, for each of our threads.
    lists: Vec<fs::File>,
}

/// A child that belongs to no job, and that the functions here pass over. It is killed when this is dropped.
pub struct Resident(Pid);

impl Resident {
    pub fn new(process: Pid) -> Option<Self> {
        let lists = open_lists()?;
        read_lists(&lists)?.contains(&process).then_some(())?;
        RESIDENTS.with_borrow_mut(|residents| {
            residents.processes.push(process);
            residents.lists = lists;
        });
        Some(Self(process))
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        if is_resident(self.0) {
            signal(self.0, libc::SIGKILL);
            let _ = nix::sys::wait::waitpid(self.0, None);
            forget(self.0);
        }
    }
}

fn is_resident(process: Pid) -> bool {
    RESIDENTS.with_borrow(|residents| residents.processes.contains(&process))
}

fn forget(process: Pid) {
    RESIDENTS.with_borrow_mut(|residents| residents.processes.retain(|&other| other != process));
}

fn open_lists() -> Option<Vec<fs::File>> {
    let threads = fs::read_dir("/proc/self/task").ok()?;
    threads.map(|thread| fs::File::open(thread.ok()?.path().join("children")).ok()).collect()
}

/// The first few, without the residents. Only our own waiting shortens a list.
fn read_lists(lists: &[fs::File]) -> Option<Vec<Pid>> {
    let (mut text, mut found) = ([0; 256], Vec::new());
    for list in lists {
        let size = list.read_at(&mut text, 0).ok()?;
        let numbers = text[..size].split_str(" ").filter_map(|number| number.to_str().ok()?.parse().ok());
        found.extend(numbers.map(Pid::from_raw).filter(|&process| !is_resident(process)));
    }
    Some(found)
}

/// Alive, or not yet waited for. `None` if the kernel does not tell.
pub fn children() -> Option<Vec<Pid>> {
    read_lists(&open_lists()?)
}

fn has_only_residents() -> bool {
    RESIDENTS.with_borrow(|residents| {
        !residents.processes.is_empty()
            && read_lists(&residents.lists).is_some_and(|others| others.is_empty())
    })
}

pub struct Relative {
    pub process: Pid,
    /// One that has left the session means to outlive the job.
    pub is_in_session: bool,
}

struct Line {
    parent: Pid,
    session: Pid,
    is_dead: bool,
}

fn read_line(process: Pid) -> Option<Line> {
    let line = fs::read(format!("/proc/{process}/stat")).ok()?;
    // The name, which comes before, may hold anything.
    let fields: Vec<&str> = line[line.rfind_byte(b')')? + 1..].to_str().ok()?.split_whitespace().collect();
    let identifier = |index: usize| fields.get(index)?.parse().ok().map(Pid::from_raw);
    // A process whose first thread has ended looks like a zombie, whatever its other threads do.
    let is_dead = matches!(*fields.first()?, "Z" | "X") && matches!(*fields.get(17)?, "0" | "1");
    Some(Line { parent: identifier(1)?, session: identifier(3)?, is_dead })
}

/// Those that are alive, parents first.
pub fn descendants() -> Vec<Relative> {
    let mut children: FxHashMap<Pid, Vec<(Pid, Line)>> = FxHashMap::default();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let process = entry.file_name().to_str().and_then(|name| name.parse().ok()).map(Pid::from_raw);
        if let Some((process, line)) = process.and_then(|process| Some((process, read_line(process)?))) {
            children.entry(line.parent).or_default().push((process, line));
        }
    }
    let (session, mut pending, mut found) = (getsid(None).ok(), vec![getpid()], Vec::new());
    while let Some(parent) = pending.pop() {
        for (process, line) in children.remove(&parent).unwrap_or_default() {
            pending.push(process);
            if !line.is_dead && !is_resident(process) {
                found.push(Relative { process, is_in_session: Some(line.session) == session });
            }
        }
    }
    found
}

/// Whether one of them has this pipe as its stdout or its stderr.
pub fn has_writer(pipe: &fs::File) -> bool {
    let identity = |found: std::io::Result<fs::Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
    let own = identity(pipe.metadata());
    let writes = |process: Pid| {
        [1, 2].iter().any(|stream| identity(fs::metadata(format!("/proc/{process}/fd/{stream}"))) == own)
    };
    own.is_some() && descendants().iter().any(|relative| writes(relative.process))
}

/// Takes a number, as a rule may name a real-time signal.
pub fn signal(process: Pid, signal: i32) {
    // SAFETY: the call takes no pointer. It fails if the process has ended, or is not ours to signal.
    unsafe { libc::kill(process.as_raw(), signal) };
}

pub enum Waited {
    Changed { thread: Pid, status: i32, usage: libc::rusage },
    Nothing,
    NoChildren,
}

pub fn wait() -> Waited {
    let mut status = 0;
    // SAFETY: `rusage` is plain data, and both pointers are to live values.
    let (thread, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        (libc::wait4(-1, &raw mut status, libc::WNOHANG | libc::__WALL, &raw mut usage), usage)
    };
    match thread {
        0 if has_only_residents() => Waited::NoChildren,
        0 => Waited::Nothing,
        ..0 => Waited::NoChildren,
        _ => {
            forget(Pid::from_raw(thread));
            Waited::Changed { thread: Pid::from_raw(thread), status, usage }
        }
    }
}
