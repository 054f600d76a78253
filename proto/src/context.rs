//! What a process hands down to its children, apart from its environment and its umask.
//!
//! Jobs are children of the server, and must run as if the client had started them. The server can give a runner the
//! client's `Allowance`, if that is no more than its own. The rest it must have in common with the client.

use std::os::unix::fs::MetadataExt;
use std::{fs, io, ptr};

use nix::errno::Errno;
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, getegid, getgroups};
use serde::{Deserialize, Serialize};

use crate::capacity::Capacity;

const LIMIT_COUNT: u32 = 16;
const IOPRIO_WHO_PROCESS: libc::c_int = 1;

/// What decides which files and processes there are, with its name for the user.
const VIEW: [(&str, &str); 6] = [
    ("/proc/self/ns/user", "user namespace"),
    ("/proc/self/ns/mnt", "mount namespace"),
    ("/", "root directory"),
    ("/proc/self/ns/pid", "process namespace"),
    ("/proc/self/ns/uts", "host name namespace"),
    ("/proc/self/ns/ipc", "IPC namespace"),
];

/// The part that one process can set in another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowance {
    niceness: i32,
    io_priority: i64,
    /// Soft and hard, by resource.
    limits: Vec<(u64, u64)>,
    /// Empty if it is not known.
    processors: Vec<u16>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Context {
    /// A device and an inode for each of `VIEW`.
    view: [Option<(u64, u64)>; VIEW.len()],
    /// The primary one comes first.
    groups: Vec<u32>,
    scheduling_policy: i32,
    personality: i32,
    /// A seccomp filter or `no_new_privs` is on it for good.
    is_confined: bool,
    pub allowance: Allowance,
    pub capacity: Capacity,
}

impl Allowance {
    pub fn current() -> Self {
        let limit = |resource| {
            let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
            // SAFETY: the call only fills `limit`.
            unsafe { libc::getrlimit(resource as _, &raw mut limit) };
            (limit.rlim_cur, limit.rlim_max)
        };
        let set = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        Self {
            // SAFETY: the call takes no pointer.
            niceness: unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) },
            // SAFETY: the same.
            io_priority: unsafe { libc::syscall(libc::SYS_ioprio_get, IOPRIO_WHO_PROCESS, 0) },
            limits: (0..LIMIT_COUNT).map(limit).collect(),
            processors: (0..CpuSet::count() as u16).filter(|&it| set.is_set(it.into()) == Ok(true)).collect(),
        }
    }

    /// For a child of ours that has one thread, and has started nothing yet.
    pub fn give_to(&self, process: Pid) -> io::Result<()> {
        let (id, own) = (process.as_raw(), Self::current());
        for (resource, (&(rlim_cur, rlim_max), old)) in (0..).zip(self.limits.iter().zip(own.limits)) {
            if (rlim_cur, rlim_max) != old {
                let limit = libc::rlimit { rlim_cur, rlim_max };
                // SAFETY: the call only reads `limit`.
                Errno::result(unsafe { libc::prlimit(id, resource, &raw const limit, ptr::null_mut()) })?;
            }
        }
        if self.niceness != own.niceness {
            // SAFETY: the call takes no pointer.
            Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, id as _, self.niceness) })?;
        }
        if self.io_priority != own.io_priority && self.io_priority >= 0 {
            // SAFETY: the same.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, id, self.io_priority)
            })?;
        }
        if self.processors != own.processors && !self.processors.is_empty() {
            let mut set = CpuSet::new();
            self.processors.iter().try_for_each(|&processor| set.set(processor.into()))?;
            sched_setaffinity(process, &set)?;
        }
        Ok(())
    }
}

impl Context {
    pub fn current() -> Self {
        let allowance = Allowance::current();
        let processors = match allowance.processors.len() {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            count => count,
        };
        let mut groups: Vec<_> = getgroups().unwrap_or_default().into_iter().map(u32::from).collect();
        groups.retain(|&group| group != getegid().as_raw());
        groups.insert(0, getegid().as_raw());
        // SAFETY: none of these takes a pointer, or changes anything.
        let (scheduling_policy, personality, is_confined) = unsafe {
            let is_confined = libc::prctl(libc::PR_GET_SECCOMP) > 0
                || libc::prctl(libc::PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) > 0;
            (libc::sched_getscheduler(0), libc::personality(0xffff_ffff), is_confined)
        };
        Self {
            view: VIEW.map(|(path, _)| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()))),
            groups,
            scheduling_policy,
            personality,
            is_confined,
            capacity: Capacity::current(processors as u64),
            allowance,
        }
    }

    /// Why a server with this context cannot even tell `client` what is up to date. It ends "this command has ...".
    pub fn other_view(&self, client: &Self) -> Option<String> {
        let place = self.view.iter().zip(client.view).position(|(own, theirs)| *own != theirs)?;
        Some(format!("another {}", VIEW[place].1))
    }

    /// The same for running the client's jobs.
    pub fn cannot_run_jobs_of(&self, client: &Self) -> Option<String> {
        let (own, theirs) = (&self.allowance, &client.allowance);
        let differences = [
            (self.groups != client.groups, "other groups"),
            (self.capacity.limiting_groups != client.capacity.limiting_groups, "another control group"),
            (self.scheduling_policy != client.scheduling_policy, "another scheduling policy"),
            (self.personality != client.personality, "another personality (setarch)"),
            (self.is_confined && !client.is_confined, "no seccomp filter, while the server has one"),
            (theirs.niceness < own.niceness, "a higher priority"),
            (
                own.limits.iter().zip(&theirs.limits).any(|(own, theirs)| theirs.1 > own.1),
                "higher limits (ulimit)",
            ),
            // A cpuset may keep the server's children from those.
            (theirs.processors.iter().any(|it| own.processors.binary_search(it).is_err()), "more processors"),
        ];
        let difference = differences.into_iter().find(|(holds, _)| *holds);
        self.other_view(client).or(difference.map(|(_, text)| text.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn server_serves_a_client_that_has_less_and_no_other() {
        let allowance =
            Allowance { niceness: 5, io_priority: 0, limits: vec![(10, 20)], processors: vec![0, 1] };
        let server = Context { allowance, is_confined: false, ..Context::current() };
        type Case = (fn(&mut Context), Option<&'static str>);
        let cases: [Case; 12] = [
            (|_| {}, None),
            (|it| it.allowance.niceness = 19, None),
            (|it| it.allowance.niceness = 0, Some("a higher priority")),
            (|it| it.allowance.limits[0] = (15, 15), None),
            (|it| it.allowance.limits[0] = (5, 21), Some("higher limits (ulimit)")),
            (|it| it.allowance.processors = vec![1], None),
            (|it| it.allowance.processors = vec![2], Some("more processors")),
            (|it| it.is_confined = true, None),
            (|it| it.groups.push(77), Some("other groups")),
            (|it| it.capacity.memory = 1, None),
            (|it| it.capacity.limiting_groups.push("a".into()), Some("another control group")),
            (|it| it.view[1] = Some((0, 0)), Some("another mount namespace")),
        ];
        for (change, expected) in cases {
            let mut client = server.clone();
            change(&mut client);
            assert_eq!(server.cannot_run_jobs_of(&client).as_deref(), expected);
        }
    }
}
