//! The directories that hold the store, what jobs print, and their temporary files.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use lmake_proto::path::{as_bytes, as_path, normalize};
use lmake_proto::removal::OwnPath;

use super::Store;
use crate::files::entries;
use crate::graph::{Id, JobId, RunFacts};
use crate::text::to_bytes;

/// What goes in `lmake.local_admin_dir`.
const LOCAL_NAMES: &str = "db db.new db.damaged db.damaged-journal jobs compilations compilations.new graph";
/// What else is written in `LMAKE`.
const OTHER_NAMES: &str = "config rules sources makefiles version outputs last_output trace batches";
pub const LOGS_FOLDER: &str = "jobs";
pub const KEPT_TMP_FOLDER: &str = "kept_tmp";
pub const LOCK_FILE: &str = "server.lock";

fn local_names(directory: &Path) -> Vec<PathBuf> {
    // A store is as good as a marker.
    LOCAL_NAMES.split(' ').filter(|_| !Store::is_at(&directory.join("db"))).map(Into::into).collect()
}

/// Others may use the same `tmp`, for names that are not ours.
fn temporary_names(directory: &Path, folders: &[&str]) -> Vec<PathBuf> {
    let is_ours = |name: &[u8]| {
        let number = name.strip_prefix(b"remote-").unwrap_or(name).split(|&byte| byte == b'.').next();
        number.is_some_and(|number| !number.is_empty() && number.iter().all(u8::is_ascii_digit))
    };
    let names = |folder: &'_ &str| {
        let (found, folder) = (entries(as_bytes(&directory.join(folder))), PathBuf::from(folder));
        found.filter(|(name, _)| is_ours(name)).map(move |(name, _)| folder.join(as_path(&name)))
    };
    folders.iter().flat_map(names).collect()
}

/// `LMAKE`, or where explicit flows keep their state.
pub fn claim_home(directory: &Path) -> io::Result<OwnPath> {
    OwnPath::claim(directory, LOCK_FILE, || {
        let mut names = local_names(directory);
        if !names.is_empty() {
            names.extend(OTHER_NAMES.split(' ').map(Into::into));
            names.extend(temporary_names(directory, &["tmp", KEPT_TMP_FOLDER]));
        }
        names
    })
}

fn absolute(root: &[u8], directory: &str) -> PathBuf {
    as_path(&normalize(as_bytes(&as_path(root).join(as_path(&to_bytes(directory)))))).into()
}

fn claim(
    directory: &Path,
    role: &str,
    names: impl FnOnce() -> Vec<PathBuf>,
) -> Result<OwnPath, (ErrorKind, String)> {
    let is_home = directory.join(LOCK_FILE).exists() && directory.join("server.pid").exists();
    let marker = if is_home { LOCK_FILE.into() } else { format!(".lmake-{role}") };
    OwnPath::claim(directory, &marker, names).map_err(|error| {
        let (shown, setting) = (directory.display(), format!("lmake.{role}_admin_dir"));
        (error.kind(), format!("cannot use {shown}: {error}. Set {setting} to a directory of lmake's own"))
    })
}

/// `lmake.local_admin_dir`, as an absolute path.
pub struct LocalDirectory(pub OwnPath);

impl LocalDirectory {
    pub fn claim(root: &[u8], setting: &str) -> Result<Self, String> {
        let directory = absolute(root, setting);
        claim(&directory, "local", || local_names(&directory)).map(Self).map_err(|(_, cause)| cause)
    }

    /// With a suffix, it names each of the job's logs.
    pub fn output_prefix(&self, job: JobId) -> OwnPath {
        self.0.join(format!("{LOGS_FOLDER}/{}/{}", job.index() / 1000, job.index()))
    }
}

/// `lmake.remote_admin_dir`, as an absolute path.
#[derive(Default)]
pub struct RemoteDirectory(pub OwnPath);

impl RemoteDirectory {
    /// With `has_kept_tmp`, the store says that jobs have left their temporary directories.
    pub fn claim(root: &[u8], setting: &str, has_kept_tmp: impl FnOnce() -> bool) -> Result<Self, String> {
        let directory = absolute(root, setting);
        let names =
            || temporary_names(&directory, if has_kept_tmp() { &["tmp"] } else { &["tmp", KEPT_TMP_FOLDER] });
        match claim(&directory, "remote", names) {
            Err((ErrorKind::AlreadyExists, cause)) => Err(cause),
            // No name of ours is taken, and it may be that only the nodes of a cluster can make it.
            claimed => Ok(Self(claimed.unwrap_or_else(|_| OwnPath::trusted(directory)))),
        }
    }

    pub fn tmp(&self, job: JobId, facts: &RunFacts) -> OwnPath {
        self.0.join(if facts.kept_tmp {
            format!("{KEPT_TMP_FOLDER}/{}", job.index())
        } else {
            format!("tmp/{}", facts.slot)
        })
    }
}
