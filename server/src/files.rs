//! Looks at files and directories, with no memory. Outside the repository, links are followed.

use std::fs;
use std::path::Path;
use std::time::UNIX_EPOCH;

use lmake_proto::checksum::Checksum;
use lmake_proto::path::{as_path, is_absolute};
use lmake_proto::stamp::{Kind, Moment, Stamp, Status};

use crate::sealed::digest;

/// The root is the empty name.
pub fn directory_path(name: &[u8]) -> &Path {
    as_path(if name.is_empty() { b"." } else { name })
}

pub fn status(name: &[u8]) -> Option<Status> {
    if is_absolute(name) { Status::following_links(as_path(name)) } else { Status::of(directory_path(name)) }
}

/// Each name, and whether it is a symbolic link or a directory, which a listing tells too.
pub fn entries(directory: &[u8]) -> impl Iterator<Item = (Vec<u8>, Option<(bool, bool)>)> + use<> {
    let entries = fs::read_dir(directory_path(directory)).into_iter().flatten().flatten();
    let kind = |entry: &fs::DirEntry| entry.file_type().ok().map(|kind| (kind.is_symlink(), kind.is_dir()));
    entries.map(move |entry| (entry.file_name().into_encoded_bytes(), kind(&entry)))
}

/// A digest of the names in a directory that `counts`.
pub fn listing_digest(directory: &[u8], counts: impl Fn(&[u8]) -> bool) -> Checksum {
    let mut names: Vec<_> = entries(directory).filter(|(name, _)| counts(name)).collect();
    names.sort_unstable();
    Checksum(digest(&names))
}

/// Whether the name was surely in its directory at that moment.
pub fn was_there(name: &[u8], moment: Moment) -> bool {
    // A directory's other dates move with each file that a job makes in it.
    let birth = || as_path(name).metadata().ok()?.created().ok()?.duration_since(UNIX_EPOCH).ok();
    let is_new = || birth().is_some_and(|birth| !Moment(birth.as_nanos() as _).is_settled(moment));
    status(name).is_some_and(|status| status.is_settled(moment) || (!status.is_file() && !is_new()))
}

/// False where the file system keeps no such date.
pub fn was_born_after(name: &[u8], moment: Moment) -> bool {
    let birth = || as_path(name).symlink_metadata().ok()?.created().ok()?.duration_since(UNIX_EPOCH).ok();
    birth().is_some_and(|birth| !Moment(birth.as_nanos() as _).is_settled(moment))
}

pub fn stamp(status: Option<Status>) -> Stamp {
    status.filter(Status::is_file).map_or_else(Stamp::default, |status| status.stamp)
}

pub fn is_directory(status: Option<Status>) -> bool {
    status.is_some_and(|status| status.kind == Kind::Directory)
}

/// Stands for a content that was not read: it changes whenever the file may have.
pub fn stand_in_content(status: Status) -> Checksum {
    Checksum(status.stamp.0)
}
