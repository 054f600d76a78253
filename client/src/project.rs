//! A folder that a front end builds in, and where its state is kept.
//!
//! In the user's cache directory, `flows/KEY/KIND` holds the state, beside a link `root` to the folder.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, as_bytes, as_path};
use lmake_proto::removal::OwnPath;
use lmake_proto::unpack::cache_directory;

use crate::error::{Error, Result};
use crate::escape::printable_path;

const ROOT_LINK: &str = "root";

#[derive(Clone)]
pub struct Project {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    pub state: PathBuf,
}

/// A folder that is deleted and made again is another project, though it may get the same inode.
fn key(root: &Path) -> io::Result<String> {
    let metadata = root.metadata()?;
    let identity = format!("{root:?} {} {:?}", metadata.ino(), metadata.created().ok());
    Ok(Checksum::of_bytes(identity.as_bytes()).to_string())
}

/// Removes the state of the projects that are gone.
fn prune(flows: &Path) {
    for entry in fs::read_dir(flows).into_iter().flatten().flatten() {
        let Ok(root) = fs::read_link(entry.path().join(ROOT_LINK)) else { continue };
        if key(&root)
            .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |key| entry.file_name() != *key)
        {
            // It is in lmake's folder of the cache, and has our link.
            let _ = OwnPath::trusted(entry.path()).remove();
        }
    }
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::failure(format!("cannot use {}: {error}", printable_path(path)))
}

impl Project {
    /// Its state is in the user's cache directory, apart for each `kind`.
    pub fn new(root: &Path, kind: &str) -> Result<Self> {
        let root = root.canonicalize().map_err(|error| unusable(root, &error))?;
        let flows = cache_directory().map_err(|error| Error::failure(error.to_string()))?.join("flows");
        let state = flows.join(key(&root).map_err(|error| unusable(&root, &error))?).join(kind);
        Ok(Self { root, state })
    }

    pub fn with_state(root: &Path, state: &Path) -> Result<Self> {
        let root = root.canonicalize().map_err(|error| unusable(root, &error))?;
        let state = as_path(&path::normalize(as_bytes(&root.join(state)))).to_owned();
        Ok(Self { root, state })
    }

    /// Those that have been built in `root`, with their state in the user's cache directory.
    pub fn known(root: &Path) -> Vec<Self> {
        let Ok(Self { root, state }) = Self::new(root, "") else { return Vec::new() };
        let entries = fs::read_dir(state).into_iter().flatten().flatten();
        let states = entries.filter(|entry| entry.file_name() != ROOT_LINK);
        states.map(|entry| Self { root: root.clone(), state: entry.path() }).collect()
    }

    /// The user and the group that own the state, if we are root and they are not. The server is then theirs, so
    /// that `sudo` leaves no state that they cannot use.
    pub fn other_owner(&self) -> Option<(u32, u32)> {
        nix::unistd::geteuid().is_root().then_some(())?;
        self.state.metadata().ok().map(|found| (found.uid(), found.gid())).filter(|&(user, _)| user != 0)
    }

    /// Only once a server has accepted a request, as it claims the directory first.
    pub fn own_state(&self) -> OwnPath {
        OwnPath::trusted(&self.state)
    }

    /// Makes the state's directory, the first time.
    pub fn create_state(&self) -> Result<()> {
        if self.state.is_dir() {
            return Ok(());
        }
        // It will hold what jobs print.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.state);
        made.map_err(|error| unusable(&self.state, &error).hint("the build's state is kept there"))?;
        if let Ok(Self { state: home, .. }) = Self::new(&self.root, "")
            && self.state.starts_with(&home)
            && symlink(&self.root, home.join(ROOT_LINK)).is_ok()
        {
            home.parent().into_iter().for_each(prune);
        }
        Ok(())
    }

    /// As `name`, for a path that may reach the root through a link.
    pub fn real_name(&self, given: &[u8]) -> Name {
        let name = self.name(given);
        let real = path::is_absolute(&name).then(|| path::physical(as_path(&name)));
        real.and_then(|real| path::below(as_bytes(&self.root), as_bytes(&real)).map(Name::from))
            .unwrap_or(name)
    }

    /// The name of a path that is given from the root: it is absolute if it leads outside.
    pub fn name(&self, given: &[u8]) -> Name {
        if path::is_canonical(given) {
            return given.into();
        }
        let absolute = path::normalize(as_bytes(&self.root.join(as_path(given))));
        match path::below(as_bytes(&self.root), &absolute) {
            Some([]) => ".".into(),
            Some(name) => name.into(),
            None => absolute,
        }
    }
}
