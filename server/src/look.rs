//! Looks at files and directories, with no memory. Outside the repository, links are followed.

use std::fs;
use std::num::NonZero;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;

use lmake_proto::cancel;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{as_path, is_absolute};
use lmake_proto::stamp::{Kind, Moment, Stamp, Status};

use crate::graph::{FileId, FileMarks, FileRecord, Graph};
use crate::sealed::digest;

/// Fewer files than this are not worth starting threads for.
pub const BULK_SIZE: usize = 1000;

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
    let birth = || as_path(name).metadata().ok()?.created().ok()?.duration_since(std::time::UNIX_EPOCH).ok();
    let is_new = || birth().is_some_and(|birth| !Moment(birth.as_nanos() as _).is_settled(moment));
    status(name).is_some_and(|status| status.is_settled(moment) || (!status.is_file() && !is_new()))
}

/// The result of looking at a file.
pub struct Sight {
    pub status: Option<Status>,
    /// `None` if it is too large to hash on the spot, or its hash was cancelled.
    pub content: Option<Checksum>,
    pub settled: bool,
}

pub fn stamp(status: Option<Status>) -> Stamp {
    status.filter(Status::is_file).map_or_else(Stamp::default, |status| status.stamp)
}

pub fn is_directory(status: Option<Status>) -> bool {
    status.is_some_and(|status| status.kind == Kind::Directory)
}

pub fn is_as_recorded(status: Option<Status>, record: &FileRecord) -> bool {
    record.marks.contains(FileMarks::SETTLED)
        && record.stamp == stamp(status)
        && record.marks.contains(FileMarks::DIRECTORY) == is_directory(status)
}

/// Stands for a content that was not read: it changes whenever the file may have.
pub fn stand_in_content(status: Status) -> Checksum {
    Checksum(status.stamp.0)
}

pub fn look(name: &[u8], record: &FileRecord, size_limit: u64) -> Sight {
    let now = Moment::file_clock();
    let status = status(name);
    let Some(file) = status.filter(Status::is_file) else {
        return Sight { status, content: Some(Checksum::ABSENT), settled: true };
    };
    if is_as_recorded(status, record) {
        return Sight { status, content: Some(record.content), settled: true };
    }
    let content = (file.size <= size_limit).then(|| Checksum::of_kind(as_path(name), file.kind));
    let content = content.filter(|content| content.is_ok() || !cancel::is_requested());
    let settled = file.is_settled(now) && !matches!(content, Some(Err(_)));
    Sight { status, content: content.map(|content| content.unwrap_or(stand_in_content(file))), settled }
}

pub fn in_parallel<F: Sync, T: Send>(files: &[F], work: impl Fn(&F) -> T + Sync) -> Vec<T> {
    let run = |files: &[F]| files.iter().map(&work).collect::<Vec<_>>();
    if files.len() < BULK_SIZE {
        return run(files);
    }

    std::thread::scope(|scope| {
        let shares: Vec<_> = files
            .chunks(files.len().div_ceil(thread_count()))
            .map(|share| scope.spawn(|| run(share)))
            .collect();
        shares
            .into_iter()
            .flat_map(|share| share.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

fn thread_count() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get).min(16)
}

/// Files with their records, and their names with a NUL between them.
type Share = (Vec<(FileId, FileRecord)>, Vec<u8>);
type Sights = Vec<Vec<(FileId, Sight)>>;

/// A look at many files, which other threads get on with until this one joins them.
pub struct Survey {
    sender: mpsc::Sender<Share>,
    shares: Arc<Mutex<mpsc::Receiver<Share>>>,

    helpers: Vec<JoinHandle<Sights>>,
    size_limit: u64,
}

impl Survey {
    pub const SHARE_SIZE: usize = BULK_SIZE / 4;

    pub fn start(size_limit: u64) -> Self {
        let (sender, shares) = mpsc::channel();
        let shares = Arc::new(Mutex::new(shares));

        let spawn = |_| {
            let shares = shares.clone();
            std::thread::Builder::new().spawn(move || Self::work(&shares, size_limit)).ok()
        };
        Self { helpers: (1..thread_count()).filter_map(spawn).collect(), sender, shares, size_limit }
    }

    pub fn add(&self, graph: &Graph, files: &[FileId]) {
        let names: Vec<_> = files.iter().map(|&file| graph.files.name(file)).collect();
        let records = files.iter().map(|&file| (file, graph.files[file].record.clone())).collect();
        let _ = self.sender.send((records, names.join(&0)));
    }

    fn work(shares: &Mutex<mpsc::Receiver<Share>>, size_limit: u64) -> Sights {
        let look_at = |(files, names): Share| {
            let named = files.into_iter().zip(names.split(|&byte| byte == 0));
            named.map(|((file, record), name)| (file, look(name, &record, size_limit))).collect()
        };
        std::iter::from_fn(|| shares.lock().ok()?.recv().ok()).map(look_at).collect()
    }

    pub fn finish(self) -> impl Iterator<Item = (FileId, Sight)> {
        drop(self.sender);
        let own = Self::work(&self.shares, self.size_limit);
        let theirs = self.helpers.into_iter().filter_map(|helper| helper.join().ok());
        theirs.chain([own]).flatten().flatten()
    }
}
