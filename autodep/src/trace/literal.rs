//! Spares the net the calls whose path is a constant of the C library, and tells the runner nothing new.
//!
//! A filter cannot read a path. But a constant is at a fixed distance from the instruction that makes the call,
//! wherever the library is loaded. So the runner learns these distances, and a new filter lets them through.

use libc::seccomp_data;
use nix::unistd::Pid;

use super::table::NATIVE;
use super::trap::read_memory;
use crate::record::{LIBRARY_CACHE, PRELOAD_LIST, is_loader};

/// Looking costs a read of `/proc`, and finding costs a new filter.
const MAX_TRIES: usize = 24;
const MAX_FOUND: usize = 8;
/// The two are in one library, or the distance would change from one process to the next.
const MAX_DISTANCE: u64 = 16 << 20;
pub const PAGE_MASK: u32 = 0xfff;

#[derive(PartialEq, Eq)]
pub struct Shape {
    pub number: i64,
    /// Which argument is the path.
    pub path: usize,
    /// Which one holds the flags, and their value.
    pub flags: (usize, i32),
    text: &'static [u8],
}

static SHAPES: [Shape; 3] = [
    // glibc 2.33 to 2.38 make `fstat` this way. The flag does not make the kernel ignore a path that is not empty.
    Shape { number: libc::SYS_newfstatat, path: 1, flags: (3, libc::AT_EMPTY_PATH), text: b"" },
    // The loader's own files, which the runner records for each program that has one.
    Shape { number: libc::SYS_openat, path: 1, flags: (2, libc::O_CLOEXEC), text: LIBRARY_CACHE },
    #[cfg(target_arch = "x86_64")]
    Shape { number: libc::SYS_access, path: 0, flags: (1, libc::R_OK), text: PRELOAD_LIST },
    #[cfg(not(target_arch = "x86_64"))]
    Shape { number: libc::SYS_faccessat, path: 1, flags: (2, libc::R_OK), text: PRELOAD_LIST },
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Literal {
    pub shape: &'static Shape,
    /// Of the instruction, in its page.
    pub offset: u32,
    /// From the instruction to the string.
    pub distance: u32,
}

#[derive(Clone, Default)]
pub struct Literals {
    pub found: Vec<Literal>,
    tried: Vec<Literal>,
}

impl Literals {
    /// Learns from a call that `thread` is stopped in.
    pub fn study(&mut self, thread: Pid, call: &seccomp_data) {
        let fits = |shape: &&Shape| {
            i64::from(call.nr) == shape.number && call.args[shape.flags.0] as i32 == shape.flags.1
        };
        let Some(shape) = SHAPES.iter().find(fits).filter(|_| call.arch == NATIVE) else { return };
        let (instruction, path) = (call.instruction_pointer, call.args[shape.path]);
        let (offset, distance) = (instruction as u32 & PAGE_MASK, path.wrapping_sub(instruction) as u32);
        let literal = Literal { shape, offset, distance };
        // The loader opens libraries by the same call.
        let is_known = !shape.text.is_empty() && self.found.iter().any(|found| found.shape == shape);
        if path.abs_diff(instruction) < MAX_DISTANCE
            && !is_known
            && self.tried.len() < MAX_TRIES
            && self.found.len() < MAX_FOUND
            && !self.tried.contains(&literal)
        {
            self.tried.push(literal);
            let mut text = vec![1; shape.text.len() + 1];
            if read_memory(thread, path, &mut text).is_ok()
                && text.strip_suffix(b"\0") == Some(shape.text)
                && holder(thread, path, instruction)
                    .is_some_and(|file| shape.text.is_empty() || is_loader(file.as_bytes()))
            {
                self.found.push(literal);
            }
        }
    }
}

/// The file that holds `instruction`, if `address` is in a read-only part of it.
fn holder(thread: Pid, address: u64, instruction: u64) -> Option<String> {
    let maps = std::fs::read_to_string(format!("/proc/{thread}/maps")).unwrap_or_default();
    let mapping = |address| {
        maps.lines().find_map(|line| {
            let [range, permissions, _, device, inode, .., file] = line.split(' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let (start, end) = range.split_once('-')?;
            let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
            (range.contains(&address) && !permissions.contains('w') && inode != "0")
                .then_some((device, inode, file))
        })
    };
    mapping(address).filter(|&file| Some(file) == mapping(instruction)).map(|(.., file)| file.into())
}
