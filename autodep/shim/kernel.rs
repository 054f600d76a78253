//! System call numbers and errors, as the shim has no `libc` crate.

pub const fn number(x86_64: u64, aarch64: u64) -> u64 {
    if cfg!(target_arch = "aarch64") { aarch64 } else { x86_64 }
}

pub const CHDIR: u64 = number(80, 49);
pub const CLOSE: u64 = number(3, 57);
pub const CONNECT: u64 = number(42, 203);
pub const FACCESSAT: u64 = number(269, 48);
pub const FACCESSAT2: u64 = 439;
pub const FCHMODAT: u64 = number(268, 53);
pub const FSTAT: u64 = number(5, 80);
pub const FSTATAT: u64 = number(262, 79);
pub const FUTEX: u64 = number(202, 98);
pub const GETCWD: u64 = number(79, 17);
pub const GETDENTS: u64 = number(217, 61);
pub const LINKAT: u64 = number(265, 37);
pub const MKDIRAT: u64 = number(258, 34);
pub const MPROTECT: u64 = number(10, 226);
pub const OPENAT: u64 = number(257, 56);
pub const OPENAT2: u64 = 437;
pub const READ: u64 = number(0, 63);
pub const READLINKAT: u64 = number(267, 78);
pub const RENAMEAT: u64 = number(264, 38);
pub const RENAMEAT2: u64 = number(316, 276);
pub const SENDMSG: u64 = number(46, 211);
pub const SHMAT: u64 = number(30, 196);
pub const SHMDT: u64 = number(67, 197);
pub const SOCKET: u64 = number(41, 198);
pub const STATX: u64 = number(332, 291);
pub const SYMLINKAT: u64 = number(266, 36);
pub const UNLINKAT: u64 = number(263, 35);

// As system calls return them.
pub const EPERM: i64 = -1;
pub const ENOENT: i64 = -2;
pub const EINTR: i64 = -4;
pub const EACCES: i64 = -13;
pub const EFAULT: i64 = -14;
pub const ENOTDIR: i64 = -20;
pub const EINVAL: i64 = -22;
pub const ENAMETOOLONG: i64 = -36;
pub const ENOSYS: i64 = -38;
pub const ELOOP: i64 = -40;

/// Room for a `struct stat`.
#[derive(Default)]
#[repr(C)]
pub struct Stat([u64; 18]);

impl Stat {
    pub fn inode(&self) -> u64 {
        self.0[1]
    }
}
