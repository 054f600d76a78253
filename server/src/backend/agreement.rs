//! Makes sure that a remote job and the server see the same files, whatever a network file system has cached.
//!
//! Before the job, the node waits until it sees the known inputs as we do. After it, we compare the versions of all
//! that it read with ours, and wait until we see all that it wrote. The functions that read files block.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::job::{Access, JobResult, Seen};
use lmake_proto::path::{self, as_path};
use lmake_proto::stamp::{Moment, Stamp, Status};
use lmake_proto::version::{Subject, Version};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::files::was_there;

fn root() -> &'static Path {
    Path::new(".")
}

/// Between two looks at files that differ. The last is repeated.
pub fn pauses() -> impl Iterator<Item = Duration> {
    [0, 10, 30, 100, 300].into_iter().chain(std::iter::repeat(1000)).map(Duration::from_millis)
}

/// The server's own view. Jobs share most of their inputs, so each is hashed once.
#[derive(Clone, Default)]
pub struct OwnView {
    known: Arc<Mutex<FxHashMap<Name, (Stamp, Version)>>>,
}

/// A file on which a node and the server disagree, with the stamp that it had here when we first compared.
pub type Dispute = (Subject, Option<Option<Stamp>>);

impl OwnView {
    fn look(&self, subject: &Subject) -> (Option<Status>, Version) {
        let now = Moment::file_clock();
        let status = subject.status(root());
        let Some(file) = status.filter(|status| status.is_file() && !subject.is_listing) else {
            return (status, subject.version(root()));
        };
        let known = self.known.lock().ok().and_then(|known| known.get(&subject.name).cloned());
        if let Some((_, version)) = known.filter(|(stamp, _)| *stamp == file.stamp) {
            return (status, version);
        }
        let version = subject.version(root());
        if subject.status(root()) != status {
            return (status, Version::Unsteady);
        }
        if let Some(mut known) = self.known.lock().ok().filter(|_| file.is_settled(now)) {
            known.insert(subject.name.clone(), (file.stamp, version.clone()));
        }
        (status, version)
    }

    /// Our own caches may be the stale ones, so they are dropped before we disagree.
    fn compare(&self, subject: &Subject, theirs: &Version, since: Moment) -> (Option<Status>, bool) {
        let attempt = || {
            let (status, ours) = self.look(subject);
            let is_same = match (&ours, theirs) {
                (Version::Entries(ours), Version::Entries(theirs)) => {
                    // Other jobs add files all the time.
                    let is_missed = |entry: &Name| {
                        theirs.binary_search(entry).is_err()
                            && was_there(&path::join(&subject.name, entry), since)
                    };
                    !ours.iter().any(is_missed)
                        && theirs.iter().all(|entry| ours.binary_search(entry).is_ok())
                }
                _ => ours == *theirs && ours != Version::Unsteady,
            };
            (status, is_same)
        };
        Some(attempt()).filter(|(_, is_same)| *is_same).unwrap_or_else(|| {
            subject.drop_caches(root());
            self.known.lock().into_iter().for_each(|mut known| drop(known.remove(&subject.name)));
            attempt()
        })
    }

    /// Those that the node does not yet see as we do. A file that keeps changing here is left to the engine, which
    /// runs a job again if its input changed after it was sent.
    pub fn still_disputed(&self, disputes: Vec<Dispute>, theirs: &[Version], since: Moment) -> Vec<Dispute> {
        let judge = |((subject, before), theirs): (Dispute, &Version)| {
            let (status, is_same) = self.compare(&subject, theirs, since);
            let stamp = status.filter(Status::is_file).map(|status| status.stamp);
            (!is_same && before.is_none_or(|before| before == stamp)).then_some((subject, Some(stamp)))
        };
        disputes.into_iter().zip(theirs).filter_map(judge).collect()
    }

    /// Gives each input that the node saw as we do our own stamp, so that the engine takes it like a local job's.
    /// Returns those of which the node had an old version.
    pub fn check_inputs(&self, result: &mut JobResult, agreed: &[Subject], started: Moment) -> Vec<Subject> {
        let agreed: FxHashSet<_> = agreed.iter().collect();
        let mut accesses: FxHashMap<Name, &mut Access> =
            result.accesses.iter_mut().map(|access| (access.name.clone(), access)).collect();
        let mut stale = Vec::new();
        for (subject, theirs) in std::mem::take(&mut result.versions) {
            let Some(access) = accesses.get_mut(&subject.name).filter(|it| it.written.is_none()) else {
                continue;
            };
            let (status, is_same) = self.compare(&subject, &theirs, started);
            if let (Seen::File(_), false) = (access.seen, subject.is_listing) {
                access.seen = if is_same { status.into() } else { Seen::Unknown };
            }
            // The engine knows what to do about a file that came or changed during the job.
            let is_new = !subject.is_listing
                && status.is_some_and(|status| match status.is_file() {
                    true => !status.is_settled(started),
                    false => !was_there(&subject.name, started),
                });
            if !is_same && !is_new && !agreed.contains(&subject) {
                stale.push(subject);
            }
        }
        stale.sort_unstable();
        stale
    }

    /// Whether we see the file as the job left it. `is_declared` if it is a static target, which no other job may write.
    pub fn has_arrived(access: &Access, is_declared: bool, started: Moment) -> bool {
        let (subject, after) = (Subject::file(access.name.clone()), access.written.and_then(|it| it.after));
        let is_there = || match (after, subject.status(root()).filter(Status::is_file)) {
            (None, ours) => ours.is_none_or(|ours| !is_declared && !ours.is_settled(started)),
            (Some(_), None) => false,
            (Some((theirs, Checksum::UNKNOWN)), Some(ours)) => ours.size == theirs.size,
            (Some((theirs, content)), Some(ours)) => {
                let is_overtaken = !is_declared && ours.changed > theirs.changed && ours.size >= theirs.size;
                is_overtaken
                    || Checksum::of_kind(as_path(&access.name), ours.kind).is_ok_and(|it| it == content)
            }
        };
        subject.revalidate(root());
        is_there() || {
            subject.drop_caches(root());
            // Scratch, which the runner does not hash, may be gone or rewritten already.
            (!is_declared && matches!(after, Some((_, Checksum::UNKNOWN)))) || is_there()
        }
    }
}
