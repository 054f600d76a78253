//! Paths in lmake's own state, where it may remove and overwrite as it likes.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use serde::{Deserialize, Serialize};

use super::holds_file;
use crate::path::{ADMIN_DIRECTORY, as_bytes, as_path};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnPath(BString);

impl OwnPath {
    /// Makes `directory` lmake's, and leaves the file `marker` there to say so. The first time, it is refused
    /// if there is a file at or below one of the names that lmake will use in it.
    pub fn claim<Names: IntoIterator<Item: AsRef<Path>>>(
        directory: &Path,
        marker: &str,
        names: impl FnOnce() -> Names,
    ) -> io::Result<Self> {
        if !directory.join(marker).exists() {
            if let Some(taken) =
                names().into_iter().map(|name| directory.join(name)).find(|it| holds_file(it))
            {
                let cause = format!("lmake would overwrite {}, which it did not make", taken.display());
                return Err(io::Error::new(ErrorKind::AlreadyExists, cause));
            }
            fs::create_dir_all(directory)?;
            File::options().create(true).append(true).open(directory.join(marker))?;
        }
        Ok(Self::trusted(directory))
    }

    /// In `LMAKE`, for the server, which has claimed that as it started.
    pub fn admin(name: &str) -> Self {
        Self::trusted(ADMIN_DIRECTORY).join(name)
    }

    /// The caller must know it for lmake's in another way, and say how.
    pub fn trusted(path: impl AsRef<Path>) -> Self {
        Self(as_bytes(path.as_ref()).into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn join(&self, name: impl AsRef<Path>) -> Self {
        Self::trusted(self.deref().join(name))
    }

    /// `a/b` and `log` give `a/b.log`.
    pub fn with_suffix(&self, suffix: impl fmt::Display) -> Self {
        Self([self.as_bytes(), format!(".{suffix}").as_bytes()].concat().into())
    }

    /// Makes its directory too, if need be.
    pub fn create(&self) -> io::Result<File> {
        File::create(self).or_else(|error| match self.parent() {
            Some(directory) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(directory).and_then(|()| File::create(self))
            }
            _ => Err(error),
        })
    }

    pub fn write(&self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        io::Write::write_all(&mut self.create()?, bytes.as_ref())
    }

    pub fn rename(&self, to: &Self) -> io::Result<()> {
        fs::rename(self, to)
    }

    /// A file, or a whole tree.
    pub fn remove(&self) -> io::Result<()> {
        if self.symlink_metadata()?.is_dir() { self.remove_tree() } else { fs::remove_file(self) }
    }

    fn remove_tree(&self) -> io::Result<()> {
        fs::remove_dir_all(self).or_else(|_| self.remove_content().and_then(|()| fs::remove_dir(self)))
    }

    /// Also removes what a job has made read-only, as Go does with its modules.
    pub fn remove_content(&self) -> io::Result<()> {
        if self.metadata()?.permissions().mode() & 0o700 != 0o700 {
            fs::set_permissions(self, Permissions::from_mode(0o700))?;
        }
        fs::read_dir(self)?.try_for_each(|entry| self.join(entry?.file_name()).remove())
    }
}

impl Deref for OwnPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        as_path(&self.0)
    }
}

impl AsRef<Path> for OwnPath {
    fn as_ref(&self) -> &Path {
        self
    }
}

impl From<OwnPath> for PathBuf {
    fn from(path: OwnPath) -> Self {
        path.to_path_buf()
    }
}

impl fmt::Display for OwnPath {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
