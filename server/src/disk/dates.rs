//! What stands for the content of an input that counts by its date.

use std::os::unix::fs::MetadataExt;

use lmake_proto::checksum::Checksum;
use lmake_proto::stamp::Status;

use super::Disk;
use super::contents::Awaited;
use crate::files::{directory_path, status};
use crate::graph::{FileId, FileMarks, FileState, Graph};
use crate::sealed::digest;

impl Disk {
    /// It changes with the file's date, and whenever a declared target is written, even with an old date.
    /// Links are followed.
    pub fn date_digest(&mut self, graph: &mut Graph, file: FileId) -> Awaited<Checksum> {
        let content = self.observe(graph, file).ok_or(file)?;
        let node = &graph.files[file];
        let stamp = if node.record.marks.intersects(FileMarks::LINK | FileMarks::DIRECTORY) {
            match directory_path(graph.files.name(file)).metadata() {
                Ok(found) if found.is_dir() => {
                    return Ok(Checksum(digest(&(found.mtime(), found.mtime_nsec()))));
                }
                Ok(found) => Status::from(&found).stamp,
                Err(_) => return Ok(Checksum::ABSENT),
            }
        } else if content == Checksum::ABSENT {
            // A device or a FIFO has no date that tells anything.
            return Ok(status(graph.files.name(file)).map_or(content, |_| Checksum::of_bytes(b"special")));
        } else {
            node.record.stamp
        };
        let is_target = node.state.contains(FileState::DECLARED);
        Ok(Checksum(digest(&if is_target { stamp.0 } else { stamp.apart_from_ctime().into() })))
    }
}
