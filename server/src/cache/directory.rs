//! Where entries stand, and how they come and go with no daemon.
//!
//! - `JOB/REPO` is an entry. Both names are digests, in 16 hexadecimal digits. Its date is its last use.
//! - `JOB/REPO.NUMBER` is a draft. It has its final size from the start, and is renamed when it is whole.
//! - `usage` holds the room that they all take, sealed. Whoever adds or renames a file locks it first.
//!
//! Readers take no lock. `usage` grows before the files do, so a kill can only leave it too high. When it
//! says that the cache is full, a scan finds the truth and makes room for more than one entry.
//! Files with other names are never touched.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use lmake_proto::cancel;
use lmake_proto::path::as_path;
use lmake_proto::removal::{OwnPath, remove_empty_directory};
use nix::fcntl::OFlag;
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;
use nix::unistd::AccessFlags;

use super::entry::damage;
use super::{Entry, Miss};
use crate::plan::{Cache, JobKey};
use crate::sealed::{digest, seal, unseal};
use crate::text::to_bytes;

const USAGE_FILE: &str = "usage";
const BLOCK_SIZE: u64 = 4096;
/// A scan frees up to one part in this many of the cache, beyond what is needed.
const SLACK_PARTS: u64 = 10;
/// A draft that nobody has written to for so long was left by a kill.
const DRAFT_LIFE: Duration = Duration::from_secs(600);
const LOCK_PATIENCE: Duration = Duration::from_secs(20);

pub struct Found {
    pub path: PathBuf,
    pub entry: Entry,
}

pub struct Directory {
    path: PathBuf,
    repo: u64,
    pub size: u64,
}

/// Whole blocks, and one more for its folder.
fn room_for(size: u64) -> u64 {
    size.div_ceil(BLOCK_SIZE).saturating_add(1).saturating_mul(BLOCK_SIZE)
}

fn is_digest(name: &[u8]) -> bool {
    name.len() == 16 && name.iter().all(u8::is_ascii_hexdigit)
}

fn has_digest_name(item: &fs::DirEntry) -> bool {
    is_digest(item.file_name().as_encoded_bytes())
}

/// For an entry or a draft: its name, a digest in a folder named by another, is the proof.
fn own(path: &Path) -> OwnPath {
    OwnPath::trusted(path)
}

/// Never through a link, and never waiting for the other end of a FIFO.
fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    options.read(true).custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits()).open(path)
}

fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle)
}

/// Names the entry in the error. A damaged one is removed, so that it troubles nobody else.
pub(super) fn blame(path: &Path, error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::InvalidData {
        return io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()));
    }
    let _ = own(path).remove();
    damage(format!("{} is damaged: {error}", path.display()))
}

impl Found {
    /// At its payload, unless it was replaced or removed since the lookup.
    pub(super) fn open(&self) -> Result<File, Miss> {
        let reopen = || {
            let mut file = open(&self.path, &mut OpenOptions::new())?;
            let entry = Entry::decode(&mut file, self.entry.command)?;
            Ok((entry.as_ref() == Some(&self.entry)).then_some(file))
        };
        let file = match reopen() {
            Err(error) if !is_gone(&error) => return Err(blame(&self.path, error).into()),
            file => file.ok().flatten().ok_or(Miss::Quiet)?,
        };
        // Unlike any given date, the present may be set by all who may write the file.
        let _ = futimens(&file, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW);
        Ok(file)
    }
}

impl Directory {
    pub fn new(cache: &Cache) -> Self {
        Self { path: as_path(&to_bytes(&cache.dir)).into(), repo: digest(&cache.repo), size: cache.size }
    }

    fn folder(&self, key: JobKey) -> PathBuf {
        self.path.join(format!("{:016x}", key.job))
    }

    /// It is never made here: it may be a share that is not mounted.
    pub(super) fn top(&self) -> io::Result<fs::Metadata> {
        let path = self.path.display();
        match self.path.metadata() {
            Ok(top) if top.is_dir() => Ok(top),
            Ok(_) => Err(io::Error::other(format!("{path} is not a directory"))),
            Err(error) if is_gone(&error) => {
                Err(io::Error::other(format!("{path} is missing; mkdir makes it")))
            }
            Err(error) => Err(io::Error::other(format!("cannot reach {path}: {error}"))),
        }
    }

    /// Whether entries can be read and added.
    pub fn check(&self) -> io::Result<()> {
        self.top()?;
        nix::unistd::access(&self.path, AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK)
            .map_err(|error| io::Error::other(format!("cannot write in {}: {error}", self.path.display())))
    }

    /// The entries that may serve the checkout at `root`, latest used first, and what went wrong, if anything.
    pub fn list(&self, key: JobKey, root: &[u8]) -> (Vec<Found>, Option<io::Error>) {
        let folder = self.folder(key);
        let items = match fs::read_dir(&folder) {
            Ok(items) => items,
            Err(error) => {
                let fault = self.top().err().or_else(|| (!is_gone(&error)).then(|| blame(&folder, error)));
                return (Vec::new(), fault);
            }
        };
        let (mut found, mut fault) = (Vec::new(), None);
        for path in items.flatten().filter(has_digest_name).map(|item| item.path()) {
            let read = open(&path, &mut OpenOptions::new()).and_then(|mut file| {
                Ok((file.metadata()?.modified()?, Entry::decode(&mut file, key.command)?))
            });
            match read {
                Ok((used, Some(entry))) if !entry.holds_root || entry.root == root => {
                    found.push((used, Found { path, entry }));
                }
                Err(error) if !is_gone(&error) => fault = Some(blame(&path, error)),
                _ => {}
            }
        }
        found.sort_by_key(|(used, _)| std::cmp::Reverse(*used));
        (found.into_iter().map(|(_, found)| found).collect(), fault)
    }

    /// Puts the `size` bytes of `entry` in place of this repository's entry for the job.
    pub(super) fn add(&self, key: JobKey, mut entry: impl Read, size: u64) -> Result<(), Miss> {
        let top = self.top()?;
        let place = self.folder(key).join(format!("{:016x}", self.repo));
        let draft = place.with_extension(format!("{:016x}", RandomState::new().hash_one(Instant::now())));
        let written = self.reserve(&top, &place, &draft, size).and_then(|mut file| {
            cancel::copy(&mut entry, &mut file)?;
            file.flush()?;
            // On NFS, closing is what shows the content to other hosts.
            drop(file);
            // A scan could miss a file that is being renamed.
            let _usage = self.lock(&top)?;
            match own(&draft).rename(&own(&place)) {
                // It was pushed out already.
                Err(error) if is_gone(&error) => Ok(()),
                renamed => renamed,
            }
        });
        written.map_err(|error| {
            let _ = own(&draft).remove();
            io::Error::new(error.kind(), format!("cannot write in {}: {error}", self.path.display())).into()
        })
    }

    /// Whether an entry of this size could ever be stored.
    pub(super) fn can_hold(&self, size: u64) -> bool {
        room_for(size).saturating_add(room_for(1)) <= self.size
    }

    fn reserve(&self, top: &fs::Metadata, place: &Path, draft: &Path, size: u64) -> io::Result<File> {
        let usage = self.lock(top)?;
        let mut bytes = Vec::new();
        (&usage).take(BLOCK_SIZE).read_to_end(&mut bytes)?;
        let mut used = unseal::<[u8; 8]>(&bytes).ok().map(u64::from_le_bytes);
        if used.is_none() && !bytes.is_empty() {
            // It is damaged, or someone's own file of that name.
            (&usage).read_to_end(&mut bytes)?;
            own(&self.path.join(USAGE_FILE)).with_suffix(format!("{:016x}", digest(&bytes))).write(&bytes)?;
        }
        if let Ok(old) = place.symlink_metadata()
            && own(place).remove().is_ok()
        {
            used = used.and_then(|used| used.checked_sub(room_for(old.size())));
        }
        let allowed = self.size.saturating_sub(room_for(size));
        let used = used.filter(|&used| used <= allowed).map_or_else(|| self.evict(allowed), Ok)?;
        let sealed = seal(&(used + room_for(size)).to_le_bytes())?;
        usage.write_all_at(&sealed, 0)?;
        if bytes.len() > sealed.len() {
            usage.set_len(sealed.len() as u64)?;
        }
        let folder = place.parent().unwrap_or(place);
        match fs::create_dir(folder) {
            Ok(()) => share(&File::open(folder)?, top, 0o2777),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
        let file = open(draft, OpenOptions::new().write(true).create_new(true))?;
        share(&file, top, 0o666);
        file.set_len(size)?;
        Ok(file)
    }

    /// The kernel frees the lock when the file is closed, even by a kill.
    fn lock(&self, top: &fs::Metadata) -> io::Result<File> {
        let open = |create| open(&self.path.join(USAGE_FILE), OpenOptions::new().write(true).create(create));
        // In a sticky directory, `fs.protected_regular` refuses `O_CREAT` on the file of another user.
        let file = open(false).or_else(|error| if is_gone(&error) { open(true) } else { Err(error) })?;
        if file.metadata()?.size() == 0 {
            share(&file, top, 0o666);
        }
        let began = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if began.elapsed() > LOCK_PATIENCE => {
                    let cause = format!("another process keeps the file {USAGE_FILE} locked");
                    return Err(io::Error::new(ErrorKind::TimedOut, cause));
                }
                Err(TryLockError::WouldBlock) => {
                    cancel::check()?;
                    std::thread::sleep(Duration::from_micros(200) + began.elapsed() / 16);
                }
            }
        }
    }

    /// Each entry and draft, with its last use and the room that it takes.
    fn scan(&self) -> io::Result<Vec<(SystemTime, u64, PathBuf)>> {
        let mut files = Vec::new();
        for folder in fs::read_dir(&self.path)? {
            let folder = folder?;
            if !has_digest_name(&folder) || !folder.file_type()?.is_dir() {
                continue;
            }
            let count = files.len();
            for item in fs::read_dir(folder.path()).into_iter().flatten().flatten() {
                let name = item.file_name();
                let is_ours = name.as_encoded_bytes().split(|&byte| byte == b'.').all(is_digest);
                let Some(status) = item.metadata().ok().filter(|status| is_ours && !status.is_dir()) else {
                    continue;
                };
                let used = status.modified()?;
                let is_abandoned =
                    !has_digest_name(&item) && used.elapsed().is_ok_and(|age| age > DRAFT_LIFE);
                let used = if is_abandoned { SystemTime::UNIX_EPOCH } else { used };
                files.push((used, room_for(status.size()), item.path()));
            }
            if files.len() == count {
                let _ = remove_empty_directory(&folder.path());
            }
        }
        Ok(files)
    }

    /// Removes the least recently used until the rest takes `allowed` at most. Returns what it takes.
    fn evict(&self, allowed: u64) -> io::Result<u64> {
        let mut files = self.scan()?;
        files.sort_unstable();
        let mut used = files.iter().fold(room_for(1), |used, (_, room, _)| used.saturating_add(*room));
        let floor = allowed.saturating_sub(self.size / SLACK_PARTS);
        for (_, room, path) in files {
            if used <= allowed && used.saturating_sub(room) < floor {
                break;
            }
            if own(&path).remove().err().is_none_or(|error| is_gone(&error)) {
                used = used.saturating_sub(room);
                let _ = remove_empty_directory(path.parent().unwrap_or(&path));
            }
        }
        if used > allowed {
            return Err(io::Error::other("it is full of entries that this user may not remove"));
        }
        Ok(used)
    }
}

/// Whatever the umask, all who may use the top directory may use this. Only the owner can see to that.
fn share(file: &File, top: &fs::Metadata, bits: u32) {
    let _ = fchown(file, None, Some(top.gid()));
    let _ = file.set_permissions(Permissions::from_mode(top.mode() & bits));
}
