//! What the kernel loads besides a program, and where a program's name is looked for.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_path, base_name};

use crate::shared::PATH_MAX;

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    Script {
        interpreter: BString,
    },
    Elf {
        loader: Option<BString>,
        /// What it is, if that keeps the shim from seeing its calls.
        unhookable: Option<&'static str>,
    },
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
        let loader =
            segments(PT_INTERP, PATH_MAX as u64).find_map(|name| Some(name[..name.find_byte(0)?].into()));
        // The loader, which can be run as a program, has no loader of its own.
        let unhookable = if loader.is_none() && !is_loader(path) {
            Some("statically linked")
        } else if !is_64_bit {
            Some("a 32-bit program")
        } else {
            segments(PT_NOTE, 16).any(|note| note.ends_with(b"Go\0\0")).then_some("a Go program")
        };
        Some(Self::Elf { loader, unhookable })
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
