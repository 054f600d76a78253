//! Decides whether a file may have changed since we hashed it, without reading it.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const SECOND: i64 = 1_000_000_000;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub i64);

impl Moment {
    fn new(seconds: i64, nanoseconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND).saturating_add(nanoseconds))
    }

    fn of_clock(clock: ClockId) -> Self {
        clock_gettime(clock).map_or(Self(0), |time| Self::new(time.tv_sec(), time.tv_nsec()))
    }

    pub fn now() -> Self {
        Self::of_clock(ClockId::CLOCK_REALTIME)
    }

    /// The clock that dates files, which lags by up to a tick. No later change gets an earlier date.
    pub fn file_clock() -> Self {
        Self::of_clock(ClockId::CLOCK_REALTIME_COARSE)
    }

    fn is_before(self, moment: Self) -> bool {
        // A date with no fraction comes from a file system that counts in one or two seconds.
        let rounding = if self.0 % SECOND == 0 { 2 * SECOND } else { 0 };
        self.0.saturating_add(rounding) < moment.0
    }

    /// Whether a file with this ctime has surely not changed since `moment`, a reading of the file clock.
    /// A date far ahead comes from a wrong clock: a change would have replaced it.
    pub fn is_settled(self, moment: Self) -> bool {
        self.is_before(moment) || self.minus(Duration::from_secs(60)) > Self::now()
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_nanos().try_into().unwrap_or(i64::MAX)))
    }
}

/// A digest of inode, size, mode, mtime and ctime. Equal stamps mean equal content, once settled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp(pub u64);

impl Stamp {
    /// The upper half leaves ctime out.
    fn new(fields: [u64; 4], changed: Moment) -> Self {
        let rest = xxh3_64(fields.map(u64::to_le_bytes).as_flattened());
        Self(rest & !0xffff_ffff | xxh3_64_with_seed(&changed.0.to_le_bytes(), rest) >> 32)
    }

    /// Making or removing a hard link changes ctime alone. So does a sly edit: compare the content too.
    pub fn equals_apart_from_ctime(self, other: Self) -> bool {
        self.apart_from_ctime() == other.apart_from_ctime()
    }

    pub fn apart_from_ctime(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Regular,
    Link,
    Directory,
    /// A FIFO, a socket or a device, which must never be opened.
    Special,
}

/// What `stat` says about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub kind: Kind,
    pub stamp: Stamp,
    /// Users can set mtime back; they cannot set this.
    pub changed: Moment,
    pub size: u64,
    pub has_other_names: bool,
}

impl Status {
    /// The file itself, even if it is a symbolic link. `None` if nothing can be reached by that name.
    pub fn of(path: &Path) -> Option<Self> {
        Self::from_result(path.symlink_metadata())
    }

    /// The file that `path` leads to.
    pub fn following_links(path: &Path) -> Option<Self> {
        Self::from_result(path.metadata())
    }

    fn from_result(metadata: io::Result<Metadata>) -> Option<Self> {
        metadata.ok().as_ref().map(Self::from)
    }

    /// Whether it has a content: directories and special files have none.
    pub fn is_file(&self) -> bool {
        matches!(self.kind, Kind::Regular | Kind::Link)
    }

    /// Whether the last change surely came before `moment`, a reading of the file clock.
    /// If so, a stamp taken after `moment` is settled: any later change will alter it.
    pub fn changed_before(&self, moment: Moment) -> bool {
        self.changed.is_before(moment)
    }

    pub fn is_settled(&self, moment: Moment) -> bool {
        self.changed.is_settled(moment)
    }
}

impl From<&Metadata> for Status {
    fn from(metadata: &Metadata) -> Self {
        let kind = match metadata.file_type() {
            kind if kind.is_file() => Kind::Regular,
            kind if kind.is_symlink() => Kind::Link,
            kind if kind.is_dir() => Kind::Directory,
            _ => Kind::Special,
        };
        let modified = Moment::new(metadata.mtime(), metadata.mtime_nsec());
        let changed = Moment::new(metadata.ctime(), metadata.ctime_nsec());
        let fields = [metadata.ino(), metadata.size(), metadata.mode().into(), modified.0 as u64];
        Self {
            kind,
            stamp: Stamp::new(fields, changed),
            changed,
            size: metadata.size(),
            has_other_names: kind != Kind::Directory && metadata.nlink() > 1,
        }
    }
}
