//! The shim's files, and the variables that make the loader take them.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_bytes;
use lmake_proto::unpack::unpack;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{AccessFlags, access};

#[derive(Clone, Copy)]
pub struct Library {
    /// The variable that names it to the loader.
    pub variable: &'static str,
    name: &'static str,
    content: &'static [u8],
}

pub static PRELOAD: Library = Library {
    variable: "LD_PRELOAD",
    name: "lmake-preload.so",
    content: include_bytes!(concat!(env!("OUT_DIR"), "/preload.so")),
};

pub static AUDIT: Library = Library {
    variable: "LD_AUDIT",
    name: "lmake-audit.so",
    content: include_bytes!(concat!(env!("OUT_DIR"), "/audit.so")),
};

impl Library {
    /// Its path. `directory` remembers where it was unpacked, for as long as no cleaner removes it.
    pub fn unpack(&self, directory: &mut Option<PathBuf>) -> io::Result<BString> {
        let known = directory.as_ref().map(|directory| directory.join(self.name));
        let path = match known.filter(|path| access(path, AccessFlags::R_OK).is_ok()) {
            Some(path) => path,
            None => {
                let files = [PRELOAD, AUDIT].map(|library| (library.name, library.content));
                directory.insert(unpack("shim", &files)?).join(self.name)
            }
        };
        Ok(as_bytes(&path).into())
    }

    /// The variable's value: the job's own libraries, without the shim of an outer lmake, and then `ours`.
    /// Coming last, the shim sees the paths that other wrappers really pass on.
    pub fn list(&self, inherited: &[u8], ours: Option<&[u8]>) -> BString {
        let is_foreign = |library: &&[u8]| !library.is_empty() && !library.ends_with_str(self.name);
        let libraries = inherited.split(|&byte| byte == b':' || byte == b' ' && self.name == PRELOAD.name);
        bstr::join(":", libraries.filter(is_foreign).chain(ours)).into()
    }
}

/// A file for a loader that cannot use the shim's path: the shim itself, or a 32-bit library with nothing in it.
pub fn stand_in(is_32_bit: bool) -> io::Result<OwnedFd> {
    let file = File::from(memfd_create(c"lmake-shim", MFdFlags::MFD_CLOEXEC)?);
    let empty = EMPTY_32_BIT_LIBRARY.iter().flat_map(|row| row.iter().flat_map(|word| word.to_le_bytes()));
    file.write_all_at(&if is_32_bit { empty.collect() } else { PRELOAD.content.to_vec() }, 0)?;
    Ok(file.into())
}

const EMPTY_32_BIT_LIBRARY: [&[u32]; 7] = [
    // The ELF header: a shared object for i386, with 3 segments described from byte 52.
    &[0x464c_457f, 0x01_0101, 0, 0, 3 << 16 | 3, 1, 0, 52, 0, 0, 32 << 16 | 52, 3, 0],
    // All 212 bytes are loaded, the dynamic section is at 148, and the stack need not be executable.
    &[1, 0, 0, 0, 212, 212, 6, 0x1000],
    &[2, 148, 148, 148, 32, 32, 6, 4],
    &[0x6474_e551, 0, 0, 0, 0, 0, 6, 16],
    // The dynamic section: the hash table is at 180, and the symbols and strings at 196.
    &[4, 180, 5, 196, 6, 196, 0, 0],
    // A hash table with one empty bucket, and the null symbol.
    &[1, 1, 0, 0],
    &[0, 0, 0, 0],
];
