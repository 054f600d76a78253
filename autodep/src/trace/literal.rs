//! Spares the net the calls that only look like they name a file.
//!
//! glibc 2.33 to 2.38, loader included, make `fstat` as `fstatat(descriptor, "", AT_EMPTY_PATH)`, which is over
//! a third of all traps. A filter cannot read the path, and that flag does not make the kernel ignore one that
//! is not empty. But that `""` is a constant, at a fixed distance from the instruction that makes the call,
//! wherever the library is loaded. So the runner learns these distances, and a new filter lets them through.

use libc::seccomp_data;
use nix::unistd::Pid;

use super::table::NATIVE;
use super::trap::read_memory;

/// Looking costs a read of `/proc`, and finding costs a new filter.
const MAX_TRIES: usize = 16;
const MAX_FOUND: usize = 4;
/// The two are in one library, or the distance would change from one process to the next.
const MAX_DISTANCE: u64 = 16 << 20;
pub const PAGE_MASK: u32 = 0xfff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EmptyLiteral {
    /// Of the instruction, in its page.
    pub offset: u32,
    /// From the instruction to the string.
    pub distance: u32,
}

#[derive(Clone, Default)]
pub struct Literals {
    pub found: Vec<EmptyLiteral>,
    tried: Vec<EmptyLiteral>,
}

impl Literals {
    /// Learns from a call that `thread` is stopped in.
    pub fn study(&mut self, thread: Pid, call: &seccomp_data) {
        let (instruction, path) = (call.instruction_pointer, call.args[1]);
        let literal = EmptyLiteral {
            offset: instruction as u32 & PAGE_MASK,
            distance: path.wrapping_sub(instruction) as u32,
        };
        let is_candidate = call.arch == NATIVE
            && i64::from(call.nr) == libc::SYS_newfstatat
            && call.args[3] == libc::AT_EMPTY_PATH as u64
            && path.abs_diff(instruction) < MAX_DISTANCE;
        if is_candidate
            && self.tried.len() < MAX_TRIES
            && self.found.len() < MAX_FOUND
            && !self.tried.contains(&literal)
        {
            self.tried.push(literal);
            let mut first = [1];
            if read_memory(thread, path, &mut first).is_ok()
                && first == [0]
                && is_constant(thread, path, instruction)
            {
                self.found.push(literal);
            }
        }
    }
}

/// Whether `address` is in a read-only part of the file that holds `instruction`.
fn is_constant(thread: Pid, address: u64, instruction: u64) -> bool {
    let maps = std::fs::read_to_string(format!("/proc/{thread}/maps")).unwrap_or_default();
    let mapping = |address| {
        maps.lines().find_map(|line| {
            let [range, permissions, _, device, inode, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            let (start, end) = range.split_once('-')?;
            let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
            (range.contains(&address) && !permissions.contains('w') && inode != "0")
                .then_some((device, inode))
        })
    };
    mapping(address).is_some_and(|file| Some(file) == mapping(instruction))
}
