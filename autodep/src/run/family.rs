//! The processes that descend from the runner. As it is a subreaper, none can slip out from under it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use nix::unistd::{Pid, getpid, getsid};
use rustc_hash::FxHashMap;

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
            if !line.is_dead {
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
        0 => Waited::Nothing,
        ..0 => Waited::NoChildren,
        _ => Waited::Changed { thread: Pid::from_raw(thread), status, usage },
    }
}
