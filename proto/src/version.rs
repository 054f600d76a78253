//! Which version of a file a host sees. On a network file system, two hosts may disagree for a while.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use bstr::BString;
use nix::sys::statfs::statfs;
use nix::{NixPath, libc};
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::checksum::Checksum;
use crate::path::{as_path, is_absolute};
use crate::stamp::{Kind, Status};

/// Reading a larger file once more, on both hosts, would cost more than most jobs do.
const MAX_HASHED_SIZE: u64 = 256 << 20;

/// File systems where every change goes through this kernel: ext2 to ext4, btrfs, XFS, tmpfs, ramfs,
/// overlayfs, F2FS, ZFS and bcachefs. Any other may be shared with another machine.
const LOCAL_FILE_SYSTEMS: [u32; 9] = [
    0xef53,
    0x9123_683e,
    0x5846_5342,
    0x0102_1994,
    0x8584_58f6,
    0x794c_7630,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
];

pub fn is_local(path: &Path) -> bool {
    statfs(path).is_ok_and(|system| LOCAL_FILE_SYSTEMS.contains(&(system.filesystem_type().0 as u32)))
}

/// The kernel asks FUSE again about a name that is to be made. No directory can be linked to, so none is.
fn look_up_again(path: &Path) {
    let _ = fs::hard_link("/", path);
}

/// A file, or with `is_listing` the names in a directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Subject {
    pub name: Name,
    pub is_listing: bool,
}

/// It holds nothing that differs from one mount to another, such as an inode's number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Version {
    /// Nothing, or a special file.
    Absent,
    Directory,
    Content(Checksum),
    /// A file that is large, or cannot be read.
    Dated {
        size: u64,
        modified: (i64, i64),
    },
    /// Sorted.
    Entries(Vec<BString>),
    /// It changed as we looked.
    Unsteady,
}

impl Subject {
    pub fn file(name: Name) -> Self {
        Self { name, is_listing: false }
    }

    /// As for an `Access`, a link is followed only outside the repository.
    fn metadata(&self, path: &Path) -> Option<fs::Metadata> {
        if is_absolute(&self.name) { path.metadata() } else { path.symlink_metadata() }.ok()
    }

    pub fn status(&self, root: &Path) -> Option<Status> {
        self.metadata(&root.join(as_path(&self.name))).as_ref().map(Status::from)
    }

    pub fn version(&self, root: &Path) -> Version {
        let path = root.join(as_path(&self.name));
        if self.is_listing {
            let entries = fs::read_dir(path).into_iter().flatten().flatten();
            let mut names: Vec<BString> = entries.map(|entry| entry.file_name().into_vec().into()).collect();
            names.sort_unstable();
            return Version::Entries(names);
        }
        let Some(metadata) = self.metadata(&path) else { return Version::Absent };
        let dated =
            Version::Dated { size: metadata.size(), modified: (metadata.mtime(), metadata.mtime_nsec()) };
        match Status::from(&metadata).kind {
            Kind::Directory => Version::Directory,
            Kind::Special => Version::Absent,
            _ if metadata.size() > MAX_HASHED_SIZE => dated,
            kind => Checksum::of_kind(&path, kind).map_or(dated, Version::Content),
        }
    }

    /// Has this host ask the file server for the file's attributes. It is a hint, as is `drop_caches`.
    pub fn revalidate(&self, root: &Path) {
        let path = root.join(as_path(&self.name));
        let result = path.with_nix_path(|path| {
            // The size of a `statx`.
            let mut answer = [0_u64; 32];
            let (flags, fields) =
                (libc::AT_STATX_FORCE_SYNC | libc::AT_SYMLINK_NOFOLLOW, libc::STATX_BASIC_STATS);
            // SAFETY: the path is terminated, and `answer` has room for all that the call writes.
            unsafe {
                libc::syscall(libc::SYS_statx, libc::AT_FDCWD, path.as_ptr(), flags, fields, &raw mut answer)
            }
        });
        // The name of a file that is gone may stay cached, and would keep a job from creating it.
        if result != Ok(0) {
            look_up_again(&path);
        }
    }

    /// Has this host forget what it knows of the file's name, attributes and content.
    pub fn drop_caches(&self, root: &Path) {
        let path = root.join(as_path(&self.name));
        let mut steps: Vec<_> = path.ancestors().take_while(|step| !root.starts_with(step)).collect();
        steps.reverse();
        for (step, parent) in steps.into_iter().filter_map(|step| Some((step, step.parent()?))) {
            // NFS checks the names in a directory when that is opened.
            let _ = fs::read_dir(parent);
            look_up_again(step);
        }
        self.revalidate(root);
        if self.status(root).is_some_and(|status| matches!(status.kind, Kind::Regular | Kind::Directory))
            && let Ok(file) = fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path)
        {
            // SAFETY: the call takes no pointer.
            unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        }
    }
}
