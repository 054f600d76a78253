//! Makes an entry of what a job left in the checkout.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use lmake_proto::cancel;
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::path::{as_bytes, as_path};
use lmake_proto::stamp::{Kind, Status};
use memchr::memmem::Finder;
use nix::fcntl::OFlag;
use tempfile::SpooledTempFile;
use xxhash_rust::xxh3::Xxh3;

use super::entry::COMPRESSION_LEVEL;
use super::surroundings::{SOURCE_DIRECTORY, condition};
use super::{Body, Directory, Entry, EntryFile, Miss};
use crate::files::stand_in_content;
use crate::plan::JobKey;

/// A larger payload waits in a file for its room in the cache.
const IN_MEMORY_SIZE: usize = 4 << 20;
const CHUNK_SIZE: usize = 128 << 10;

/// Where a result stands.
pub struct Origin {
    pub stdout: Option<PathBuf>,
    pub stderr: Option<PathBuf>,
    /// A directory for a temporary file.
    pub scratch: PathBuf,
}

struct Payload {
    bytes: SpooledTempFile,
    scratch: PathBuf,
    hasher: Xxh3,
    size: u64,
}

impl Write for Payload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.write_all(bytes).map_err(|error| {
            io::Error::other(format!("cannot write a temporary file in {}: {error}", self.scratch.display()))
        })?;
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.bytes.flush()
    }
}

struct Packer<'a> {
    directory: &'a Directory,
    encoder: zstd::Encoder<'static, Payload>,
    /// The checkout's path, and those of its neighbours.
    own_paths: Vec<Finder<'a>>,
    holds_root: bool,
    /// Each with whether it has been found.
    source_directories: Vec<(Finder<'a>, bool)>,
}

fn too_large(directory: &Directory) -> Miss {
    io::Error::other(format!("a result is too large for its size of {} bytes", directory.size)).into()
}

fn open(path: &Path) -> Result<File, Miss> {
    let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
    OpenOptions::new().read(true).custom_flags(flags.bits()).open(path).map_err(|_| Miss::Quiet)
}

impl Packer<'_> {
    fn search(&mut self, bytes: &[u8]) {
        self.holds_root = self.holds_root || self.own_paths.iter().any(|path| path.find(bytes).is_some());
        for (path, is_found) in self.source_directories.iter_mut().filter(|(_, is_found)| !is_found) {
            *is_found = path.find(bytes).is_some();
        }
    }

    /// Returns the size of what it copied. `watch` sees every byte of that.
    fn copy(&mut self, mut file: &File, mut watch: impl FnMut(&[u8])) -> Result<u64, Miss> {
        // A path may lie across two chunks, so the end of each stays in front of the next.
        let paths = self.own_paths.iter().chain(self.source_directories.iter().map(|(path, _)| path));
        let overlap = paths.map(|path| path.needle().len()).max().unwrap_or(0);
        let mut buffer = vec![0; overlap + CHUNK_SIZE];
        let mut total = 0;
        loop {
            let size = file.read(&mut buffer[overlap..])?;
            if size == 0 {
                return Ok(total);
            }
            if total > 0 {
                cancel::check()?;
            }
            let chunk = &buffer[overlap..overlap + size];
            watch(chunk);
            self.encoder.write_all(chunk)?;
            if !self.directory.can_hold(self.encoder.get_ref().size) {
                return Err(too_large(self.directory));
            }
            self.search(&buffer[..overlap + size]);
            buffer.copy_within(size..size + overlap, 0);
            total += size as u64;
        }
    }

    fn output(&mut self, path: Option<&Path>) -> Result<u64, Miss> {
        path.map_or(Ok(0), |path| self.copy(&open(path)?, |_| {}))
    }

    /// Fills in the body, from a file that must still hold `content`.
    fn target(&mut self, target: &mut EntryFile) -> Result<(), Miss> {
        let path = as_path(&target.name);
        let before = Status::of(path).filter(Status::is_file).ok_or(Miss::Quiet)?;
        let copied = if before.kind == Kind::Link {
            let text = BString::from(as_bytes(&fs::read_link(path).map_err(|_| Miss::Quiet)?));
            self.search(&text);
            let content = Checksum::of_link(&text);
            target.body = Body::Link(text);
            content
        } else {
            let file = open(path)?;
            let mode = file.metadata()?.mode() & 0o7777;
            // Setuid and its like are never restored, and the file would be wrong without them.
            if mode > 0o777 {
                return Err(Miss::Quiet);
            }
            let mut hasher = Xxh3::with_seed(Checksum::seed(mode));
            target.body = Body::Regular { mode, size: self.copy(&file, |chunk| hasher.update(chunk))? };
            Checksum(hasher.digest())
        };
        let is_as_left = match target.flags.contains(TargetFlags::CRC) {
            true => copied == target.content,
            false => stand_in_content(before) == target.content && Status::of(path) == Some(before),
        };
        target.content = copied;
        if is_as_left { Ok(()) } else { Err(Miss::Quiet) }
    }
}

/// Completes `entry` with the bodies of its files, and stores it. If it holds one of `own_paths`, it serves
/// its own checkout alone; if one of `source_directories`, those that have the same.
pub fn pack(
    directory: &Directory,
    key: JobKey,
    mut entry: Entry,
    origin: &Origin,
    own_paths: &[BString],
    source_directories: &[BString],
) -> Result<(), Miss> {
    directory.top()?;
    let bytes = tempfile::spooled_tempfile_in(IN_MEMORY_SIZE, &origin.scratch);
    let encoder = zstd::Encoder::new(
        Payload { bytes, scratch: origin.scratch.clone(), hasher: Xxh3::new(), size: 0 },
        COMPRESSION_LEVEL,
    )?;
    let is_in = |name: &BString| name.contains_str(&entry.root);
    let holds_root = entry.holds_root
        || entry.hidden_deps.iter().any(|dep| is_in(&dep.name))
        || entry.files.iter().any(|file| is_in(&file.name));
    let own_paths = own_paths.iter().map(Finder::new).collect();
    let source_directories = source_directories.iter().map(|path| (Finder::new(path), false)).collect();
    let mut packer = Packer { directory, encoder, own_paths, holds_root, source_directories };
    entry.stdout_size = packer.output(origin.stdout.as_deref())?;
    entry.stderr_size = packer.output(origin.stderr.as_deref())?;
    for file in entry.files.iter_mut().filter(|file| file.content != Checksum::ABSENT) {
        packer.target(file)?;
    }
    entry.holds_root = packer.holds_root;
    for ((path, _), number) in
        packer.source_directories.iter().zip(0..).filter(|((_, is_found), _)| *is_found)
    {
        entry.hidden_deps.push(condition(SOURCE_DIRECTORY, path.needle(), Checksum(number)));
    }
    let mut payload = packer.encoder.finish()?;
    entry.payload = payload.hasher.digest();
    let head = entry.encode()?;
    let size = head.len() as u64 + payload.size;
    if !directory.can_hold(size) {
        return Err(too_large(directory));
    }
    payload.bytes.rewind()?;
    directory.add(key, head.as_slice().chain(payload.bytes), size)
}
