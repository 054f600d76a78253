//! What the kernel loads besides a program, and where a program's name is looked for.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use bstr::{BString, ByteSlice};
use lmake_proto::job::Method;
use lmake_proto::path::{as_path, base_name};

use crate::shared::PATH_MAX;

const QEMU_GUESTS: &str = "aarch64 alpha arm cris hexagon hppa i386 loong m68k microblaze mips nios2 or1k ppc riscv s390x sh4 sparc x86_64 xtensa";
/// The values of `e_machine` that this processor runs by itself.
const NATIVE_MACHINES: [u64; 2] = if cfg!(target_arch = "aarch64") { [183, 40] } else { [62, 3] };
const PT_INTERP: u64 = 3;
const PT_NOTE: u64 = 4;
/// The kernel reads no more of a `#!` line.
const FIRST_LINE_SIZE: usize = 256;

/// glibc's loader looks for the first in every program, and reads the second.
pub const PRELOAD_LIST: &[u8] = b"/etc/ld.so.preload";
pub const LIBRARY_CACHE: &[u8] = b"/etc/ld.so.cache";

pub fn is_loader(path: &[u8]) -> bool {
    base_name(path).starts_with(b"ld-")
}

/// What keeps the shim from seeing a program's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Emulated,
    Static,
    Not64Bit,
    Go,
    /// Its loader takes a preloaded library, and no auditor.
    Musl,
}

impl Obstacle {
    /// Whether the job must fail, if it is traced by `method` where its rule has `wanted`. A rule that asks for
    /// `ld_preload` has always been free to run static and Go programs.
    pub fn defeats(self, method: Method, wanted: Method) -> bool {
        match (method, self) {
            (Method::LdAudit, _) | (Method::LdPreload, Self::Emulated) => true,
            (Method::LdPreload, _) => wanted != method && self != Self::Musl,
            _ => false,
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Emulated => "qemu, or a program for another processor",
            Self::Static => "statically linked",
            Self::Not64Bit => "a 32-bit program",
            Self::Go => "a Go program",
            Self::Musl => "linked with musl",
        }
    }
}

/// qemu-user makes the calls of its guest without the C library.
fn is_emulator(path: &[u8]) -> bool {
    let guest = base_name(path).strip_prefix(b"qemu-");
    guest.is_some_and(|guest| QEMU_GUESTS.split(' ').any(|start| guest.starts_with(start.as_bytes())))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    Script { interpreter: BString },
    Elf { loader: Option<BString>, obstacle: Option<Obstacle> },
    Other,
}

impl Format {
    pub fn of(path: &[u8]) -> Self {
        Self::read(path).unwrap_or(Self::Other)
    }

    fn read(path: &[u8]) -> Option<Self> {
        let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(as_path(path)).ok()?;
        let read = |offset, size: usize| {
            let mut bytes = vec![0; size];
            let size = file.read_at(&mut bytes, offset).ok()?;
            bytes.truncate(size);
            Some(bytes)
        };
        let head = read(0, FIRST_LINE_SIZE)?;
        if let Some(line) = head.strip_prefix(b"#!") {
            let line = line.split(|byte| b"\n\0".contains(byte)).next()?;
            let interpreter = line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty())?;
            return Some(Self::Script { interpreter: interpreter.into() });
        }
        let is_64_bit = *head.strip_prefix(b"\x7fELF")?.first()? == 2;
        if !NATIVE_MACHINES.contains(&number(&head, 18, 2)?) {
            return Some(Self::Elf { loader: None, obstacle: Some(Obstacle::Emulated) });
        }
        // Where the fields are: in the file's header, then in a segment's.
        let (word, table_at, count_at) = if is_64_bit { (8, 32, 56) } else { (4, 28, 44) };
        let (entry_size, offset_at, size_at) = if is_64_bit { (56, 8, 32) } else { (32, 4, 16) };
        let table = read(number(&head, table_at, word)?, entry_size * number(&head, count_at, 2)? as usize)?;
        let segments = |kind, size| {
            let entries = table.chunks(entry_size).filter(move |entry| number(entry, 0, 4) == Some(kind));
            let content = move |entry| {
                read(number(entry, offset_at, word)?, number(entry, size_at, word)?.min(size) as usize)
            };
            entries.filter_map(content)
        };
        let loader: Option<BString> =
            segments(PT_INTERP, PATH_MAX as u64).find_map(|name| Some(name[..name.find_byte(0)?].into()));
        let obstacle = match &loader {
            _ if is_emulator(path) => Some(Obstacle::Emulated),
            // The loader, which can be run as a program, has no loader of its own.
            None if !is_loader(path) => Some(Obstacle::Static),
            _ if !is_64_bit => Some(Obstacle::Not64Bit),
            _ if segments(PT_NOTE, 16).any(|note| note.ends_with(b"Go\0\0")) => Some(Obstacle::Go),
            loader => {
                let name = base_name(loader.as_ref().map_or(path, |loader| loader));
                name.starts_with(b"ld-musl").then_some(Obstacle::Musl)
            }
        };
        Some(Self::Elf { loader, obstacle })
    }
}

fn number(bytes: &[u8], start: usize, size: usize) -> Option<u64> {
    Some(bytes.get(start..start + size)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// The paths that `execvp` tries for `name`, given the value of `PATH`.
pub fn candidates<'a>(name: &'a [u8], directories: &'a [u8]) -> impl Iterator<Item = BString> + 'a {
    let directories = if name.contains(&b'/') { &[] } else { directories };
    directories.split(|&byte| byte == b':').map(move |directory| lmake_proto::path::join(directory, name))
}
