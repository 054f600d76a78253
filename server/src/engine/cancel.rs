//! Stops the hashing and the copying that only interrupted requests were waiting for.

use lmake_proto::checksum::Checksum;
use lmake_proto::job::Ending;
use rustc_hash::FxHashSet;

use super::build::Node;
use super::digest::Digest;
use super::{ClientId, Engine};
use crate::graph::{FileMarks, JobId};
use crate::look::stand_in_content;

impl Engine {
    pub(super) fn is_run_wanted(&self, job: JobId) -> bool {
        let is_going = |id| self.builds.get(id).is_some_and(|build| !build.is_interrupted);
        self.runs.get(&job).is_some_and(|run| run.builds.iter().any(is_going))
    }

    /// Call it once the client's build is marked as interrupted.
    pub(super) fn cancel_work_of(&mut self, client: ClientId) {
        self.cancel_cache_work(client);
        let ended = self.runs.iter().filter(|(_, run)| run.digest.is_some()).map(|(&job, _)| job);
        for job in ended.collect::<Vec<_>>() {
            self.try_to_finish(job);
        }
        let digests = self.runs.values().filter_map(|run| run.digest.as_ref());
        let awaited: FxHashSet<_> = digests.flat_map(|digest| &digest.awaited).collect();
        // Whoever else turns out to need one of the others asks for it again.
        self.disk.hasher.cancel_unless(|file| {
            awaited.contains(&file)
                || !self.watches.is_empty()
                || self.builds.values().any(|build| build.visits.contains_key(&Node::Hash(file)))
        });
    }

    /// Call it when no request is being served.
    pub(super) fn cancel_idle_hashes(&self) {
        self.disk.hasher.cancel_unless(|_| !self.watches.is_empty());
    }

    /// Makes a killed run of one whose files will not all be hashed. Its targets then go by their stamps, like
    /// those with `-Crc`, which lets the next run remove them unread.
    pub(super) fn abandon_digest(&mut self, digest: &mut Digest) {
        digest.result.ending = Ending::Killed;
        for output in &mut digest.sorted.outputs {
            if let Some((status, content @ Checksum::UNKNOWN)) = &mut output.after
                && !self.graph.files[output.file].is_protected()
                && self.graph.files[output.file].record.content == Checksum::UNKNOWN
            {
                self.disk.hasher.cancel(output.file);
                *content = stand_in_content(*status);
                self.disk.written(&mut self.graph, output.file, output.after);
                self.graph.files.edit(output.file).marks.insert(FileMarks::SETTLED);
            }
        }
    }
}
