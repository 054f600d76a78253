//! Puts files that are embedded in our binaries on disk, where only their owner can write.

use std::fs::{DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::{User, geteuid};
use xxhash_rust::xxh3::Xxh3;

use crate::path::as_bytes;
use crate::removal::OwnPath;

/// Returns a directory that holds `files`, whose name is `label` and their checksum.
pub fn unpack(label: &str, files: &[(&str, &[u8])]) -> io::Result<PathBuf> {
    let mut hasher = Xxh3::new();
    for (name, content) in files {
        hasher.update(name.as_bytes());
        hasher.update(content);
    }
    let folder = format!("{label}-{:016x}", hasher.digest());
    let mut refusals = Vec::new();
    for home in homes() {
        match claim(&home).and_then(|()| fill(&OwnPath::trusted(home.join(&folder)), files)) {
            Ok(()) => return Ok(home.join(folder)),
            Err(error) => refusals.push(format!("{}: {error}", home.display())),
        }
    }
    Err(io::Error::other(format!(
        "cannot unpack lmake's {label} files ({}); set XDG_CACHE_HOME to a directory of your own",
        refusals.join("; ")
    )))
}

/// The first of lmake's places in the user's cache that can be used.
pub fn cache_directory() -> io::Result<PathBuf> {
    homes()
        .find(|home| claim(home).is_ok() && nix::unistd::access(home, nix::unistd::AccessFlags::W_OK).is_ok())
        .ok_or_else(|| {
            io::Error::other("there is no cache directory to write in; set XDG_CACHE_HOME to one of your own")
        })
}

/// `$HOME` is passed over, as inside a job it names a repository.
fn homes() -> impl Iterator<Item = PathBuf> {
    let configured = std::env::var_os("XDG_CACHE_HOME").map(|cache| PathBuf::from(cache).join("lmake"));
    let usual = std::iter::once_with(|| Some(User::from_uid(geteuid()).ok()??.dir.join(".cache/lmake")));
    let last_resort = PathBuf::from(format!("/tmp/lmake-{}", geteuid()));
    // `LD_PRELOAD` and `PYTHONPATH` cannot quote their separators.
    let is_usable =
        |home: &PathBuf| home.is_absolute() && !as_bytes(home).iter().any(|byte| b" :".contains(byte));
    configured.into_iter().chain(usual.flatten()).chain([last_resort]).filter(is_usable)
}

fn claim(home: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(home)?;
    let metadata = home.symlink_metadata()?;
    if !metadata.is_dir() || metadata.uid() != geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other("others can write there"));
    }
    Ok(())
}

/// Checks each file, so that a cleaner that removed some of them does no harm.
fn fill(directory: &OwnPath, files: &[(&str, &[u8])]) -> io::Result<()> {
    for (name, content) in files {
        let path = directory.join(name);
        if path.metadata().is_ok_and(|metadata| metadata.len() == content.len() as u64) {
            continue;
        }
        DirBuilder::new().recursive(true).mode(0o755).create(path.parent().unwrap_or(directory))?;
        let draft = path.with_suffix(nix::unistd::gettid());
        let mut file = draft.create()?;
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.write_all(content)?;
        draft.rename(&path)?;
    }
    Ok(())
}
