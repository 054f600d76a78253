//! The system calls that name a file. Their numbers come, by name, from the kernel's tables in `syscalls`.

use std::sync::LazyLock;

use crate::shared::call::Call::{self, Descriptor, Following, NotFollowing, WithFlags};
use crate::shared::call::Operation::*;
use crate::shared::call::{AT_FDCWD, Arguments, O_CREAT, O_TRUNC, O_WRONLY, Request};

#[cfg(target_arch = "x86_64")]
pub const NATIVE: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
pub const NATIVE: u32 = 0xc000_00b7;
pub const I386: u32 = 0x4000_0003;

const HERE: u64 = AT_FDCWD as u64;

pub enum Meaning {
    Access(Request),
    /// With the address of the program's arguments.
    Launch(Request, u64),
    /// `openat2`, whose flags are in memory.
    OpenHow,
    /// `fchdir`.
    ChangeDirectory,
    ChangeRoot,
    ChangeUser,
    /// Shows the first path at the second, or at a place that is not known yet.
    Bind(Request),
    /// The process may answer for system calls itself, which would hide them from `SECCOMP_RET_TRACE`.
    Listen,
    /// The named call reaches files in a way that we cannot follow.
    Escape(&'static str),
    Nothing,
}

type Decoder = fn(&Arguments) -> Meaning;

fn at(call: Call, arguments: &Arguments) -> Meaning {
    Meaning::Access(call.request(arguments))
}

/// For the older form of a call, which lacks the directory.
fn here(call: Call, &[first, second, third, fourth, fifth, _]: &Arguments) -> Meaning {
    at(call, &[HERE, first, second, third, fourth, fifth])
}

fn decoder(name: &str) -> Option<Decoder> {
    Some(match name {
        "open" => |given| here(Call::Open, given),
        "openat" => |given| at(Call::Open, given),
        "openat2" => |_| Meaning::OpenHow,
        "creat" => |given| here(Call::Open, &[given[0], O_WRONLY | O_CREAT | O_TRUNC, 0, 0, 0, 0]),
        "truncate" => |given| here(Following(if given[1] == 0 { Truncate } else { Update }), given),
        "truncate64" => {
            |given| here(Following(if given[1] | given[2] == 0 { Truncate } else { Update }), given)
        }
        "uselib" | "swapon" => |given| here(Following(Read), given),
        "acct" => |given| here(Following(Update), given),

        "stat" | "stat64" | "oldstat" | "access" | "statfs" | "statfs64" | "getxattr" | "listxattr" => {
            |given| here(Following(Inspect), given)
        }
        "lstat" | "lstat64" | "oldlstat" | "lgetxattr" | "llistxattr" => {
            |given| here(NotFollowing(Inspect), given)
        }
        "newfstatat" | "fstatat" | "fstatat64" | "faccessat2" => |given| at(WithFlags(Inspect, 3), given),
        "statx" | "getxattrat" | "listxattrat" => |given| at(WithFlags(Inspect, 2), given),
        "file_getattr" => |given| at(WithFlags(Inspect, 4), given),
        "faccessat" | "name_to_handle_at" => |given| at(Following(Inspect), given),
        "inotify_add_watch" => |given| at(Following(Inspect), &[HERE, given[1], 0, 0, 0, 0]),
        "readlink" => |given| here(NotFollowing(ReadLink), given),
        "readlinkat" => |given| at(NotFollowing(ReadLink), given),
        "getdents" | "getdents64" | "readdir" => |given| at(Descriptor(List), given),
        "chdir" => |given| here(Following(Enter), given),
        "fchdir" => |_| Meaning::ChangeDirectory,
        "execve" => {
            |given| Meaning::Launch(Following(Execute).request(&[HERE, given[0], 0, 0, 0, 0]), given[1])
        }
        "execveat" => |given| Meaning::Launch(WithFlags(Execute, 4).request(given), given[2]),

        "mkdir" | "mknod" => |given| here(NotFollowing(CreateNew), given),
        "mkdirat" | "mknodat" => |given| at(NotFollowing(CreateNew), given),
        "symlink" => |given| at(Call::Symlink, &[given[0], HERE, given[1], 0, 0, 0]),
        "symlinkat" => |given| at(Call::Symlink, given),
        "link" => |given| at(Call::Link, &[HERE, given[0], HERE, given[1], 0, 0]),
        "linkat" => |given| at(Call::Link, given),
        "unlink" | "rmdir" => |given| here(NotFollowing(Remove), given),
        "unlinkat" => |given| at(NotFollowing(Remove), given),
        "rename" => |given| at(Call::Rename, &[HERE, given[0], HERE, given[1], 0, 0]),
        "renameat" => |given| at(Call::Rename, &[given[0], given[1], given[2], given[3], 0, 0]),
        "renameat2" => |given| at(Call::Rename, given),
        "chmod" => |given| here(Following(SetMode), given),
        "fchmod" => |given| at(Descriptor(SetMode), given),
        "fchmodat" => |given| at(Following(SetMode), given),
        "fchmodat2" => |given| at(WithFlags(SetMode, 3), given),

        "utime" | "utimes" | "chown" | "chown32" | "setxattr" | "removexattr" => {
            |given| here(Following(Touch), given)
        }
        "lchown" | "lchown32" | "lsetxattr" | "lremovexattr" => |given| here(NotFollowing(Touch), given),
        "futimesat" => |given| at(Following(Touch), given),
        "utimensat" | "utimensat_time64" => |given| at(WithFlags(Touch, 3), given),
        "setxattrat" | "removexattrat" => |given| at(WithFlags(Touch, 2), given),
        "fchownat" | "file_setattr" => |given| at(WithFlags(Touch, 4), given),

        "chroot" | "setns" => |_| Meaning::ChangeRoot,
        "setuid" | "setreuid" | "setresuid" | "setfsuid" => |_| Meaning::ChangeUser,
        "mount" => |given| match given[3] & (libc::MS_BIND | libc::MS_MOVE | libc::MS_REMOUNT) {
            libc::MS_BIND | libc::MS_MOVE => {
                Meaning::Bind(Call::Rename.request(&[HERE, given[0], HERE, given[1], 0, 0]))
            }
            _ => Meaning::Nothing,
        },
        "open_tree" | "open_tree_attr" => |given| match WithFlags(Inspect, 2).request(given) {
            request if given[2] & u64::from(libc::OPEN_TREE_CLONE) != 0 => Meaning::Bind(request),
            request => Meaning::Access(request),
        },
        "seccomp" => |given| match given[1] & libc::SECCOMP_FILTER_FLAG_NEW_LISTENER {
            0 => Meaning::Nothing,
            _ => Meaning::Listen,
        },
        "pivot_root" => |_| Meaning::Escape("pivot_root"),
        "open_by_handle_at" => |_| Meaning::Escape("open_by_handle_at"),
        _ => return None,
    })
}

/// The system calls of one architecture.
pub struct Table {
    pub architecture: u32,
    /// By number, up to the last that the kernel had when this was built.
    decoders: Vec<Option<Decoder>>,
}

impl Table {
    fn new(architecture: u32, calls: impl Iterator<Item = (i32, &'static str)>) -> Self {
        let mut decoders = Vec::new();
        for (number, name) in calls {
            decoders.resize(decoders.len().max(number as usize + 1), None);
            decoders[number as usize] = decoder(name);
        }
        Self { architecture, decoders }
    }

    pub fn traced_numbers(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.decoders).filter_map(|(number, decoder)| decoder.map(|_| number))
    }

    pub fn first_unknown_number(&self) -> u32 {
        self.decoders.len() as u32
    }
}

pub static TABLES: LazyLock<Vec<Table>> = LazyLock::new(|| {
    vec![
        Table::new(NATIVE, syscalls::Sysno::iter().map(|call| (call.id(), call.name()))),
        #[cfg(target_arch = "x86_64")]
        Table::new(I386, syscalls::x86::Sysno::iter().map(|call| (call.id(), call.name()))),
    ]
});

pub fn meaning(architecture: u32, number: u64, arguments: &Arguments) -> Meaning {
    let Some(table) = TABLES.iter().find(|table| table.architecture == architecture) else {
        return Meaning::Escape("the system calls of another architecture");
    };
    table
        .decoders
        .get(number as usize)
        .copied()
        .flatten()
        .map_or(Meaning::Nothing, |decode| decode(arguments))
}
