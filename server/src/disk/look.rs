//! Compares files with their records, on all cores where there are many.

use std::num::NonZero;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;

use lmake_proto::cancel;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{as_path, is_absolute};
use lmake_proto::stamp::{Kind, Moment, Status};

use crate::files::{directory_path, is_directory, stamp, stand_in_content, status};
use crate::graph::{FileId, FileMarks, FileRecord, Graph};

/// Fewer files than this are not worth starting threads for.
pub const BULK_SIZE: usize = 1000;

/// The result of looking at a file.
pub struct Observation {
    pub status: Option<Status>,
    /// `None` if it is too large to hash on the spot, or its hash was cancelled.
    pub content: Option<Checksum>,
    pub settled: bool,
    /// It is a link outside the root. Those are followed, and where one leads is not watched.
    pub is_outer_link: bool,
}

impl Observation {
    /// For what is known with no look at the file.
    pub fn known(status: Option<Status>, content: Checksum, settled: bool) -> Self {
        Self { status, content: Some(content), settled, is_outer_link: false }
    }
}

pub fn is_as_recorded(status: Option<Status>, record: &FileRecord) -> bool {
    record.marks.contains(FileMarks::SETTLED)
        && record.stamp == stamp(status)
        && record.marks.contains(FileMarks::DIRECTORY) == is_directory(status)
}

pub fn look(name: &[u8], record: &FileRecord, size_limit: u64) -> Observation {
    let now = Moment::file_clock();
    let own = Status::of(directory_path(name));
    let is_outer_link = is_absolute(name) && own.is_some_and(|own| own.kind == Kind::Link);
    let status = if is_outer_link { status(name) } else { own };
    let Some(file) = status.filter(Status::is_file) else {
        return Observation { status, content: Some(Checksum::ABSENT), settled: true, is_outer_link };
    };
    if is_as_recorded(status, record) {
        return Observation { status, content: Some(record.content), settled: true, is_outer_link };
    }
    let content = (file.size <= size_limit).then(|| Checksum::of_kind(as_path(name), file.kind));
    let content = content.filter(|content| content.is_ok() || !cancel::is_requested());
    // A write since the `stat` would pair the old stamp with the new content, and a reader of the old with that too.
    let is_steady =
        || crate::files::status(name).is_some_and(|after| after.stamp.equals_apart_from_ctime(file.stamp));
    let content = content.map(|content| content.ok().filter(|_| is_steady()));
    let settled = file.is_settled(now) && content != Some(None);
    Observation {
        status,
        content: content.map(|content| content.unwrap_or(stand_in_content(file))),
        settled,
        is_outer_link,
    }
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
type Observations = Vec<Vec<(FileId, Observation)>>;

/// A look at many files, which other threads get on with until this one joins them.
pub struct Prefetch {
    sender: mpsc::Sender<Share>,
    shares: Arc<Mutex<mpsc::Receiver<Share>>>,

    helpers: Vec<JoinHandle<Observations>>,
    size_limit: u64,
}

impl Prefetch {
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

    fn work(shares: &Mutex<mpsc::Receiver<Share>>, size_limit: u64) -> Observations {
        let look_at = |(files, names): Share| {
            let named = files.into_iter().zip(names.split(|&byte| byte == 0));
            named.map(|((file, record), name)| (file, look(name, &record, size_limit))).collect()
        };
        std::iter::from_fn(|| shares.lock().ok()?.recv().ok()).map(look_at).collect()
    }

    pub fn finish(self) -> impl Iterator<Item = (FileId, Observation)> {
        drop(self.sender);
        let own = Self::work(&self.shares, self.size_limit);
        let theirs = self.helpers.into_iter().filter_map(|helper| helper.join().ok());
        theirs.chain([own]).flatten().flatten()
    }
}
