//! A file that several processes append to, and that any of them may replace, each under a lock.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use lmake_proto::path::as_path;
use lmake_proto::removal::OwnPath;

pub struct LogFile {
    path: OwnPath,
    /// With its device and inode.
    open: Option<(File, (u64, u64))>,
}

/// The file that is at the path now. No other lmake-ninja writes or replaces it while this lives.
pub struct Locked<'a> {
    path: &'a OwnPath,
    pub file: &'a File,
    pub size: u64,
    /// Whether the last lock was on another file, or there was none.
    pub is_new: bool,
}

impl LogFile {
    /// Opens nothing yet. An empty `builddir` is the current directory.
    pub fn new(builddir: &[u8], name: &str) -> Self {
        // The names that start with `.ninja_` are the build tool's.
        Self { path: OwnPath::trusted(as_path(builddir).join(name)), open: None }
    }

    pub fn path(&self) -> &OwnPath {
        &self.path
    }

    /// Makes the file and its directory, if need be.
    pub fn lock(&mut self) -> io::Result<Locked<'_>> {
        let mut is_new = false;
        loop {
            let (file, identity) = match self.open.take() {
                Some(open) => open,
                None => {
                    is_new = true;
                    self.open()?
                }
            };
            // On a file system without locks, we are still as safe as ninja.
            while file.lock().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {}
            match fs::metadata(&self.path) {
                Ok(status) if (status.dev(), status.ino()) == identity => {
                    let (file, _) = self.open.insert((file, identity));
                    return Ok(Locked { path: &self.path, file, size: status.len(), is_new });
                }
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
    }

    pub fn lock_existing(&mut self) -> io::Result<Option<Locked<'_>>> {
        if self.path.try_exists()? { self.lock().map(Some) } else { Ok(None) }
    }

    fn open(&self) -> io::Result<(File, (u64, u64))> {
        let open = || File::options().read(true).append(true).create(true).open(&self.path);
        let file = open().or_else(|error| match self.path.parent() {
            Some(parent) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(parent).and_then(|()| open())
            }
            _ => Err(error),
        })?;
        let status = file.metadata()?;
        Ok((file, (status.dev(), status.ino())))
    }
}

impl Locked<'_> {
    pub fn read(&self, offset: u64, max_length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.size.saturating_sub(offset).min(max_length) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.size += bytes.len() as u64;
        Ok(())
    }

    pub fn cut(&mut self, size: u64) -> io::Result<()> {
        self.size = size;
        self.file.set_len(size)
    }

    pub fn replace(self, bytes: &[u8]) -> io::Result<()> {
        let draft = self.path.with_suffix("recompact");
        draft.write(bytes)?;
        draft.rename(self.path)
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

/// The first bytes of a log. One that cannot be read has none.
pub fn head(log: &LogFile, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    let length = File::open(&log.path).and_then(|file| file.read_at(&mut bytes, 0)).unwrap_or(0);
    bytes.truncate(length);
    bytes
}

/// In nanoseconds, as both logs hold it. It is 0 for a file that is missing, and for no other.
pub fn mtime(name: &[u8]) -> i64 {
    fs::metadata(as_path(name)).map_or(0, |status| {
        let mtime = status.mtime().saturating_mul(1_000_000_000).saturating_add(status.mtime_nsec());
        if mtime == 0 { 1 } else { mtime }
    })
}
