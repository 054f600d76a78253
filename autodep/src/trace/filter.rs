//! The seccomp filter: it stops the system calls of the table, unless the shim has marked them.

use libc::{
    BPF_ABS, BPF_ALU, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_MISC, BPF_RET, BPF_W, BPF_X, BPF_XOR,
};
use libc::{BPF_AND, BPF_SUB, SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, sock_filter, sock_fprog};

use super::literal::{Literal, PAGE_MASK};
use super::table::{NATIVE, TABLES};
use crate::shared::system::marked;

const BPF_TAX: u32 = 0;

// Offsets in `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const ADDRESS_LOW: u32 = 8;

const MARK_LOW: u32 = 56;
const MARK_HIGH: u32 = 60;

/// The low half of one.
fn argument(index: usize) -> u32 {
    16 + 8 * index as u32
}

pub struct Filter(Vec<sock_filter>);

fn statement(code: u32, operand: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k: operand }
}

fn load(offset: u32) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

fn give(action: u32) -> sock_filter {
    statement(BPF_RET | BPF_K, action)
}

/// The distances count the instructions that are skipped.
fn jump(test: u32, operand: u32, if_true: usize, if_false: usize) -> sock_filter {
    let distance = |count| u8::try_from(count).expect("a table has fewer than 200 traced calls");
    sock_filter {
        jt: distance(if_true),
        jf: distance(if_false),
        ..statement(BPF_JMP | test | BPF_K, operand)
    }
}

/// Goes on to what follows unless it allows the call.
fn allow_literals(literals: &[Literal]) -> Vec<sock_filter> {
    let test = |Literal { shape, offset, distance }: &Literal| {
        [
            load(NUMBER),
            jump(BPF_JEQ, shape.number as u32, 0, 10),
            load(argument(shape.flags.0)),
            jump(BPF_JEQ, shape.flags.1 as u32, 0, 8),
            load(ADDRESS_LOW),
            statement(BPF_MISC | BPF_TAX, 0),
            statement(BPF_ALU | BPF_AND | BPF_K, PAGE_MASK),
            jump(BPF_JEQ, *offset, 0, 4),
            load(argument(shape.path)),
            statement(BPF_ALU | BPF_SUB | BPF_X, 0),
            jump(BPF_JEQ, *distance, 0, 1),
            give(SECCOMP_RET_ALLOW),
        ]
    };
    literals.iter().flat_map(test).collect()
}

impl Filter {
    /// `action` is what becomes of a traced call. With no `cookie`, no call counts as marked.
    pub fn new(action: u32, cookie: Option<u64>, literals: &[Literal]) -> Self {
        let allow_marked = match cookie {
            None => Vec::new(),
            Some(cookie) => vec![
                load(MARK_HIGH),
                jump(BPF_JEQ, (cookie >> 32) as u32, 0, 6),
                load(ADDRESS_LOW),
                statement(BPF_MISC | BPF_TAX, 0),
                load(MARK_LOW),
                statement(BPF_ALU | BPF_XOR | BPF_X, 0),
                jump(BPF_JEQ, cookie as u32, 0, 1),
                give(SECCOMP_RET_ALLOW),
            ],
        };
        // Other calls are allowed from their number alone, so the kernel remembers that and skips the filter.
        let mut program = vec![load(ARCHITECTURE)];
        for table in TABLES.iter() {
            // A ring opens files with no system call, and one that is newer than our table might do anything.
            // Programs have a fallback for kernels that lack either.
            let mut section = vec![
                load(NUMBER),
                jump(BPF_JGE, table.first_unknown_number(), 1, 0),
                jump(BPF_JEQ, libc::SYS_io_uring_setup as u32, 0, 1),
                give(SECCOMP_RET_ERRNO | libc::ENOSYS as u32),
            ];
            let count = table.traced_numbers().count();
            section.extend(
                table
                    .traced_numbers()
                    .enumerate()
                    .map(|(index, number)| jump(BPF_JEQ, number, count - index, 0)),
            );
            section.push(give(SECCOMP_RET_ALLOW));
            section.extend(&allow_marked);
            if table.architecture == NATIVE {
                section.extend(allow_literals(literals));
            }
            section.push(give(action));
            program.push(jump(BPF_JEQ, table.architecture, 0, section.len()));
            program.extend(section);
        }
        program.push(give(action));
        Self(program)
    }

    /// Puts it on the calling thread, for good, and returns what `seccomp` does.
    /// It touches neither the heap nor `errno`, so a child that shares our memory may call it.
    pub fn install(&self, flags: u64) -> i64 {
        let program = sock_fprog { len: self.0.len() as u16, filter: self.0.as_ptr().cast_mut() };
        // Older kernels would otherwise slow the job down with defences meant for sandboxes.
        let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        let arguments = [libc::SECCOMP_SET_MODE_FILTER.into(), flags, &raw const program as u64, 0, 0];
        // SAFETY: the kernel only reads the program, which is alive.
        unsafe {
            // Root needs no `no_new_privs`, and its jobs keep their setuid programs.
            let result = marked(0, libc::SYS_seccomp as u64, arguments);
            if result != -i64::from(libc::EACCES) {
                return result;
            }
            marked(0, libc::SYS_prctl as u64, [libc::PR_SET_NO_NEW_PRIVS as u64, 1, 0, 0, 0]);
            marked(0, libc::SYS_seccomp as u64, arguments)
        }
    }
}

#[cfg(test)]
mod tests {
    use libc::SECCOMP_RET_USER_NOTIF as STOP;

    use super::*;
    use crate::trace::table::{Meaning, meaning};

    const COOKIE: u64 = 0x4123_4567_89ab_cdef;
    const ADDRESS: u64 = 0x7f00_1234_5678;

    /// As the kernel would, so that this also works where there is no seccomp, as under qemu.
    fn verdict(architecture: u32, number: i64, mark: u64) -> u32 {
        let Filter(program) = Filter::new(STOP, Some(COOKIE), &[]);
        let data = [u64::from(architecture) << 32 | number as u64, ADDRESS, 0, 0, 0, 0, 0, mark]
            .map(u64::to_ne_bytes);
        let (mut place, mut value, mut index) = (0, 0, 0);
        loop {
            let sock_filter { code, jt, jf, k } = program[place];
            place += 1;
            match u32::from(code) {
                code if code == BPF_LD | BPF_W | BPF_ABS => {
                    value = u32::from_ne_bytes(*data.as_flattened()[k as usize..].first_chunk().unwrap());
                }
                code if code == BPF_JMP | BPF_JEQ => place += usize::from(if value == k { jt } else { jf }),
                code if code == BPF_JMP | BPF_JGE => place += usize::from(if value >= k { jt } else { jf }),
                code if code == BPF_MISC | BPF_TAX => index = value,
                code if code == BPF_ALU | BPF_XOR | BPF_X => value ^= index,
                BPF_RET => return k,
                code => panic!("unknown instruction {code:#x}"),
            }
        }
    }

    /// The numbers are the C library's, and so a second opinion on the table's.
    #[test]
    fn filter_stops_the_calls_of_this_processor_that_name_a_file() {
        use libc::*;
        let naming = [
            SYS_openat,
            SYS_openat2,
            SYS_newfstatat,
            SYS_statx,
            SYS_faccessat,
            SYS_faccessat2,
            SYS_readlinkat,
            SYS_getdents64,
            SYS_chdir,
            SYS_fchdir,
            SYS_execve,
            SYS_execveat,
            SYS_mkdirat,
            SYS_mknodat,
            SYS_symlinkat,
            SYS_linkat,
            SYS_unlinkat,
            SYS_renameat2,
            SYS_fchmodat,
            SYS_fchownat,
            SYS_utimensat,
            SYS_truncate,
            SYS_statfs,
            SYS_getxattr,
            SYS_chroot,
        ];
        for number in naming {
            assert_eq!(verdict(NATIVE, number, 0), STOP, "{number}");
            assert_eq!(verdict(NATIVE, number, COOKIE), STOP, "{number}");
            assert_eq!(
                verdict(NATIVE, number, COOKIE ^ ADDRESS & 0xffff_ffff),
                SECCOMP_RET_ALLOW,
                "{number}"
            );
            assert!(!matches!(meaning(NATIVE, number as u64, &[0; 6]), Meaning::Nothing), "{number}");
        }
        for number in [SYS_read, SYS_write, SYS_mmap, SYS_clone, SYS_fstat] {
            assert_eq!(verdict(NATIVE, number, 0), SECCOMP_RET_ALLOW, "{number}");
        }
        for number in [SYS_io_uring_setup, 9999] {
            assert_eq!(verdict(NATIVE, number, 0), SECCOMP_RET_ERRNO | ENOSYS as u32, "{number}");
        }
        // 32-bit ARM has no table.
        assert_eq!(verdict(0x4000_0028, SYS_read, 0), STOP);
    }

    #[test]
    fn constants_of_the_shim_are_those_of_this_processor() {
        use crate::shared::call::*;
        let ours = [O_WRONLY, O_CREAT, O_TRUNC, O_CLOEXEC, O_DIRECTORY, O_NOFOLLOW, O_PATH];
        let theirs = {
            use libc::*;
            [O_WRONLY, O_CREAT, O_TRUNC, O_CLOEXEC, O_DIRECTORY, O_NOFOLLOW, O_PATH]
        };
        assert_eq!(ours, theirs.map(|flag| flag as u64));
    }
}
