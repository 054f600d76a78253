//! What a file holds, in 64 bits: xxh3, seeded by the file's kind and execute permission.

use std::fmt;
use std::fs::{self, OpenOptions};
use std::hash::Hasher;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::OFlag;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::cancel;
use crate::stamp::{Kind, Status};

const PLAIN_SEED: u64 = 0;
const EXECUTABLE_SEED: u64 = 1;
const LINK_SEED: u64 = 2;
const CHUNK_SIZE: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Checksum(pub u64);

impl Checksum {
    /// Not computed, or not to be trusted. Python's `lmake.no_crc`.
    pub const UNKNOWN: Self = Self(0);
    /// There is no such file. Python's `lmake.crc_no_file`.
    pub const ABSENT: Self = Self(u64::MAX);

    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(xxh3_64_with_seed(bytes, PLAIN_SEED))
    }

    pub fn of_link(text: &[u8]) -> Self {
        Self(xxh3_64_with_seed(text, LINK_SEED))
    }

    /// For a regular file with this mode.
    pub fn seed(mode: u32) -> u64 {
        if mode & 0o100 == 0 { PLAIN_SEED } else { EXECUTABLE_SEED }
    }

    /// The file itself, even if it is a symbolic link. Directories and special files count as absent.
    /// A hash that is cancelled is an error.
    pub fn of_file(path: &Path) -> io::Result<Self> {
        Status::of(path).map_or(Ok(Self::ABSENT), |status| Self::of_kind(path, status.kind))
    }

    /// As `of_file`, for a caller that has just called `stat`.
    pub fn of_kind(path: &Path, kind: Kind) -> io::Result<Self> {
        match kind {
            Kind::Link => Ok(Self::of_link(fs::read_link(path)?.as_os_str().as_bytes())),
            Kind::Regular => Self::of_regular_file(path),
            Kind::Directory | Kind::Special => Ok(Self::ABSENT),
        }
    }

    fn of_regular_file(path: &Path) -> io::Result<Self> {
        // It may have been swapped for a FIFO since `stat`, and opening that would block.
        let mut file = OpenOptions::new().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(Self::ABSENT);
        }
        let seed = Self::seed(metadata.mode());
        let mut chunk = vec![0; (metadata.size() + 1).clamp(512, CHUNK_SIZE) as usize];
        let mut size = file.read(&mut chunk)?;
        if size < chunk.len() && size as u64 == metadata.size() {
            return Ok(Self(xxh3_64_with_seed(&chunk[..size], seed)));
        }
        // This implementation gives the same values, and picks its vector instructions at run time.
        let mut hasher = XxHash3_64::with_seed(seed);
        while size > 0 {
            hasher.write(&chunk[..size]);
            cancel::check()?;
            size = file.read(&mut chunk)?;
        }
        Ok(Self(hasher.finish()))
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn kind_and_execute_permission_count() {
        let folder = tempfile::tempdir().unwrap();
        let (file, link) = (folder.path().join("file"), folder.path().join("link"));
        fs::write(&file, "file").unwrap();
        symlink("file", &link).unwrap();
        let plain = Checksum::of_file(&file).unwrap();
        assert_eq!(plain, Checksum::of_bytes(b"file"));
        assert_ne!(plain, Checksum::of_file(&link).unwrap());
        fs::set_permissions(&file, fs::Permissions::from_mode(0o755)).unwrap();
        assert_ne!(plain, Checksum::of_file(&file).unwrap());
        assert_eq!(Checksum::of_file(folder.path()).unwrap(), Checksum::ABSENT);
    }

    #[test]
    fn large_file_hashes_like_its_bytes() {
        let folder = tempfile::tempdir().unwrap();
        for size in [0, CHUNK_SIZE - 1, CHUNK_SIZE, 3 * CHUNK_SIZE + 5] {
            let bytes: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            fs::write(folder.path().join("file"), &bytes).unwrap();
            assert_eq!(Checksum::of_file(&folder.path().join("file")).unwrap(), Checksum::of_bytes(&bytes));
        }
    }
}
