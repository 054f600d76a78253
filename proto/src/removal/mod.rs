//! The only code that removes or overwrites a file; `clippy.toml` forbids the raw calls elsewhere.
//!
//! Each call needs proof that nothing of the user's is lost: a `Made` for what a job wrote, an `OwnPath` for
//! lmake's own state, the first bytes of a report that lmake wrote before. Without proof, there is the
//! quarantine.

#![expect(clippy::disallowed_methods, reason = "this module is what the others must call")]

mod own;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use self::own::OwnPath;
use crate::cancel;
use crate::checksum::Checksum;
use crate::stamp::{Kind, Stamp, Status};

/// A file as a job left it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Made {
    pub stamp: Stamp,
    pub content: Checksum,
}

impl Made {
    /// A hard link that comes or goes changes ctime alone, and then the content must tell.
    pub fn is_at(self, path: &Path) -> bool {
        Status::of(path).filter(Status::is_file).is_some_and(|status| {
            status.stamp == self.stamp
                || status.stamp.equals_apart_from_ctime(self.stamp)
                    && self.content != Checksum::UNKNOWN
                    && Checksum::of_kind(path, status.kind).ok() == Some(self.content)
        })
    }

    /// Whether the file was that one, and so is gone.
    pub fn remove(self, path: &Path) -> io::Result<bool> {
        if self.is_at(path) { fs::remove_file(path).map(|()| true) } else { Ok(false) }
    }
}

/// Fails unless it is empty.
pub fn remove_empty_directory(path: &Path) -> io::Result<()> {
    fs::remove_dir(path)
}

fn holds_file(path: &Path) -> bool {
    match Status::of(path) {
        Some(Status { kind: Kind::Directory, .. }) => fs::read_dir(path)
            .map_or(true, |mut entries| entries.any(|entry| entry.map_or(true, |it| holds_file(&it.path())))),
        found => found.is_some(),
    }
}

/// Fails rather than lose a file that has just appeared.
fn remove_empty_tree(directory: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_empty_tree(&entry.path())?;
        }
    }
    fs::remove_dir(directory)
}

/// Removes the directories below this one that hold no file.
pub fn prune_below(directory: &Path) {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    for inner in entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())) {
        prune_below(&inner.path());
        let _ = fs::remove_dir(inner.path());
    }
}

/// Why removing a file loses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Proof {
    None,
    Made(Made),
    /// It has another hard link.
    OtherName,
}

/// Where files go that are in the way, and may be the user's. Nothing but the user empties it.
pub struct Quarantine(pub PathBuf);

impl Quarantine {
    /// For flows, which keep nothing in the project. A file goes in under its absolute name.
    pub fn of_user() -> io::Result<Self> {
        Ok(Self(crate::unpack::cache_directory()?.join("quarantine")))
    }

    /// Leaves nothing at `path`. Without proof, the file is kept under `name`, and its place is returned.
    pub fn clear(&self, path: &Path, name: &Path, proof: Proof) -> io::Result<Option<PathBuf>> {
        let Some(status) = Status::of(path) else { return Ok(None) };
        match proof {
            Proof::Made(made) if made.remove(path)? => Ok(None),
            // The proof may be good, with no time left to tell.
            Proof::Made(_) if let Err(error) = cancel::check() => Err(error),
            Proof::OtherName if status.has_other_names => fs::remove_file(path).map(|()| None),
            _ if !holds_file(path) => remove_empty_tree(path).map(|()| None),
            _ => self.take(path, name.strip_prefix("/").unwrap_or(name), status.kind).map(Some),
        }
    }

    /// Under the same name, or in a folder `~N` if that is taken by something else.
    fn take(&self, path: &Path, name: &Path, kind: Kind) -> io::Result<PathBuf> {
        let content =
            |path: &Path| Checksum::of_file(path).ok().filter(|&content| content != Checksum::ABSENT);
        let is_no_directory = |path: &Path| Status::of(path).is_some_and(|it| it.kind != Kind::Directory);
        let folders = (1_u64..).map(|round| self.0.join(format!("~{round}")));
        for place in [self.0.clone()].into_iter().chain(folders).map(|folder| folder.join(name)) {
            if place.ancestors().skip(1).take_while(|above| *above != self.0).any(is_no_directory) {
                continue;
            }
            match Status::of(&place) {
                None => move_file(path, &place, kind)?,
                Some(_) if content(&place).is_some_and(|kept| Some(kept) == content(path)) => {
                    fs::remove_file(path)?
                }
                Some(_) => {
                    cancel::check()?;
                    continue;
                }
            }
            return Ok(place);
        }
        Err(ErrorKind::AlreadyExists.into())
    }
}

fn move_file(from: &Path, to: &Path, kind: Kind) -> io::Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    match (fs::rename(from, to), kind) {
        (Err(error), Kind::Regular) if error.kind() == ErrorKind::CrossesDevices => drop(fs::copy(from, to)?),
        (Err(error), Kind::Link) if error.kind() == ErrorKind::CrossesDevices => {
            symlink(fs::read_link(from)?, to)?
        }
        (renamed, _) => return renamed,
    }
    fs::remove_file(from)
}

/// For a job's standard output. A file that is still there is one that the user has let the job overwrite.
pub fn create_target(path: &Path) -> io::Result<File> {
    File::create(path)
}

/// Creates a report under a name that the user gave. A file there must be empty, or start with `opening` as
/// each such report does; any other is refused with `ErrorKind::AlreadyExists`.
pub fn create_report(path: &Path, opening: &str) -> io::Result<File> {
    // These name a stream, whatever file the shell has opened for it.
    let is_stream =
        ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|it| path.starts_with(it));
    if !is_stream && path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
        let mut start = Vec::new();
        File::open(path)?.take(opening.len() as u64).read_to_end(&mut start)?;
        if start != opening.as_bytes() {
            let cause = "it holds something else; give another name, or remove that file";
            return Err(io::Error::new(ErrorKind::AlreadyExists, cause));
        }
    }
    File::create(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_proved_goes_and_the_rest_is_kept_once() {
        let folder = tempfile::tempdir().unwrap();
        let (file, quarantine) = (folder.path().join("file"), Quarantine(folder.path().join("kept")));
        let write = |text| {
            fs::write(&file, text).unwrap();
            Made { stamp: Status::of(&file).unwrap().stamp, content: Checksum::of_file(&file).unwrap() }
        };
        let clear = |proof| quarantine.clear(&file, "file".as_ref(), proof).unwrap();

        let made = write("built");
        fs::hard_link(&file, folder.path().join("link")).unwrap();
        assert_eq!(clear(Proof::Made(made)), None);
        for (text, proof, place) in [
            ("edited", Proof::Made(made), "kept/file"),
            ("edited", Proof::None, "kept/file"),
            ("alone", Proof::OtherName, "kept/~1/file"),
        ] {
            write(text);
            assert_eq!(clear(proof), Some(folder.path().join(place)));
            assert_eq!(fs::read_to_string(folder.path().join(place)).unwrap(), text);
            assert!(!file.exists());
        }
    }
}
