//! The server's hold on its repository: the `LMAKE` directory, its lock, and whether they are still there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::removal::OwnPath;
use rustc_hash::FxHashSet;

use crate::store::admin::{LOCK_FILE, claim_home};

const PID_FILE: &str = "server.pid";
const TARGETS_PATH: &str = "LMAKE/targets";
/// How long the last server may take to let go.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

fn identity(metadata: io::Result<fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

fn write_if_different(path: &OwnPath, text: &str) -> io::Result<()> {
    if fs::read(path).is_ok_and(|old| old == text.as_bytes()) { Ok(()) } else { path.write(text) }
}

pub struct Home {
    root: PathBuf,
    /// `LMAKE`, or where explicit flows keep their state.
    directory: OwnPath,
    lock: File,
    /// The lines of `LMAKE/targets`.
    asked: Option<FxHashSet<Name>>,
}

impl Home {
    /// Makes `root` the current directory.
    pub fn claim(root: &Path, directory: &Path) -> io::Result<Self> {
        std::env::set_current_dir(root)?;
        let directory = claim_home(directory).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => io::Error::other(format!("{error}; move it away")),
            _ => error,
        })?;
        let (lock_path, pid_path) = (directory.join(LOCK_FILE), directory.join(PID_FILE));
        let lock = File::options().create(true).append(true).open(&lock_path)?;
        // The socket elects one server on this machine; the lock also holds across machines and containers.
        let began = Instant::now();
        while let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            if began.elapsed() > LOCK_PATIENCE {
                let pid = fs::read_to_string(&pid_path).unwrap_or_default();
                return Err(io::Error::other(format!(
                    "another server (process {}), on another machine or in a container, holds {}; run lmake --stop there",
                    pid.trim(),
                    lock_path.display()
                )));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        write_if_different(&directory.join(".gitignore"), "*\n")?;
        write_if_different(&directory.join("version"), concat!(env!("CARGO_PKG_VERSION"), "\n"))?;
        pid_path.write(format!("{}\n", std::process::id()))?;
        Ok(Self { root: std::env::current_dir()?, directory, lock, asked: None })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn directory(&self) -> &OwnPath {
        &self.directory
    }

    /// False once the repository has been moved or deleted, or `LMAKE` has.
    pub fn is_intact(&self) -> bool {
        identity(self.root.join(&self.directory).join(LOCK_FILE).metadata()) == identity(self.lock.metadata())
            && identity(self.root.symlink_metadata()) == identity(fs::metadata("."))
    }

    pub fn note_targets(&mut self, targets: &[Name]) -> io::Result<()> {
        let read = || fs::read(TARGETS_PATH).unwrap_or_default().lines().map(Name::from).collect();
        let asked = self.asked.get_or_insert_with(read);
        let lines = targets.iter().map(|name| Name::from(name.replace("\n", r"\n")));
        let text: Vec<u8> = lines
            .filter(|line| asked.insert(line.clone()))
            .flat_map(|line| [&line[..], b"\n"].concat())
            .collect();
        if text.is_empty() {
            Ok(())
        } else {
            File::options().create(true).append(true).open(TARGETS_PATH)?.write_all(&text)
        }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if identity(fs::metadata(self.directory.join(LOCK_FILE))) == identity(self.lock.metadata()) {
            let _ = self.directory.join(PID_FILE).remove();
        }
    }
}
