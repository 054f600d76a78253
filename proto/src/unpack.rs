//! Puts files that are embedded in our binaries on disk, where only their owner can write.

use std::fs::{DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::sys::statvfs::{FsFlags, statvfs};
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
    let has_library = files.iter().any(|(name, _)| name.ends_with(".so"));
    let mut refusals = Vec::new();
    for home in homes() {
        let claimed = claim(&home).and_then(|()| if has_library { check_executable(&home) } else { Ok(()) });
        match claimed.and_then(|()| fill(&OwnPath::trusted(home.join(&folder)), files)) {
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
    // A home that is absent is not ours to make.
    let home = || Some(User::from_uid(geteuid()).ok()??.dir).filter(|home| home.is_dir());
    let usual = std::iter::once_with(move || Some(home()?.join(".cache/lmake")));
    let shared = ["/tmp", "/var/tmp", "/dev/shm"].into_iter().filter(|top| Path::new(top).is_dir());
    let last_resorts = shared.map(|top| PathBuf::from(format!("{top}/lmake-{}", geteuid())));
    // `LD_PRELOAD` and `PYTHONPATH` cannot quote their separators.
    let is_usable =
        |home: &PathBuf| home.is_absolute() && !as_bytes(home).iter().any(|byte| b" :".contains(byte));
    configured.into_iter().chain(usual.flatten()).chain(last_resorts).filter(is_usable)
}

fn claim(home: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(home)?;
    let metadata = home.symlink_metadata()?;
    if !metadata.is_dir() || metadata.uid() != geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other("others can write there"));
    }
    Ok(())
}

/// The loader cannot map a library from there, and would only complain.
fn check_executable(home: &Path) -> io::Result<()> {
    match statvfs(home)?.flags().contains(FsFlags::ST_NOEXEC) {
        true => Err(io::Error::other("it is mounted noexec")),
        false => Ok(()),
    }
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
