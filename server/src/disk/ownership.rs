//! Tells the files that are all of jobs' making from those that hold something of the user's.

use lmake_proto::checksum::Checksum;
use lmake_proto::removal::Made;
use lmake_proto::stamp::Stamp;
use lmake_proto::{Name, path};

use super::Disk;
use crate::files::{is_directory, status};
use crate::graph::{FileId, FileMarks, FileRecord, Graph, SEEN_DIRECTORY};

/// Where version control keeps a history.
const HISTORIES: [&[u8]; 4] = [b".git", b".hg", b".jj", b".svn"];

/// Whether a file that a job found with this stamp was as some job had left it.
pub fn was_as_made(file: &FileRecord, stamp: Stamp) -> bool {
    file.made.is_some_and(|(_, made)| made == file.content) && stamp.equals_apart_from_ctime(file.stamp)
}

/// Whether it is known not to have been.
pub fn was_edited(file: &FileRecord, stamp: Stamp) -> bool {
    file.made.is_some_and(|(_, made)| made != file.content) && stamp.equals_apart_from_ctime(file.stamp)
}

impl Disk {
    /// The name that a file has once the links among its directories are followed.
    pub fn physical_name(&self, name: &[u8]) -> Name {
        let physical = path::physical(&path::as_path(&self.scope.root).join(path::as_path(name)));
        self.name_from_root(path::as_bytes(&physical))
    }

    /// Whether a link among its directories makes it another name of a source.
    pub fn is_source_behind_link(&self, graph: &Graph, file: FileId) -> bool {
        let files = &graph.files;
        // Whatever lies behind a link is polled.
        self.is_polled(file)
            && files.find(&self.physical_name(files.name(file))).is_some_and(|it| files[it].is_protected())
    }

    /// `None` unless the file, when it was last looked at, was all of jobs' making.
    pub fn proof(&self, graph: &Graph, file: FileId) -> Option<Made> {
        let node = &graph.files[file];
        let FileRecord { stamp, content, made, marks } = node.record;
        let is_mixed = !self.lists_sources() && marks.contains(FileMarks::DOUBTED);
        let is_as_made = content != Checksum::ABSENT && made.is_some_and(|(_, made)| made == content);
        (is_as_made && !is_mixed && !node.is_protected() && !self.is_source_behind_link(graph, file))
            .then_some(Made { stamp, content })
    }

    /// The known files at or below a target.
    pub fn files_at(&self, graph: &Graph, target: FileId) -> Vec<FileId> {
        let name = self.physical_name(graph.files.name(target));
        if !is_directory(status(&name)) {
            return vec![graph.files.find(&name).unwrap_or(target)];
        }
        self.files_below(&name).iter().filter_map(|name| graph.files.find(name)).collect()
    }

    /// Whether it is part of the history of the user's own checkout. A job that commits adds files there, which
    /// the rest cannot do without. A checkout that a job made is a product like any other.
    pub fn is_history(&self, graph: &Graph, name: &[u8]) -> bool {
        let is_users = |history: &[u8]| match path::parent(history) {
            [] => true,
            checkout if self.lists_sources() => self.holds_sources(checkout),
            _ => (graph.files.find(history))
                .is_none_or(|file| !graph.files[file].record.marks.contains(FileMarks::BUILT)),
        };
        let is_named_so =
            |name: &[u8]| name.rsplit(|&byte| byte == b'/').next().is_some_and(|it| HISTORIES.contains(&it));
        path::ancestors(name).any(|name| is_named_so(name) && is_users(name))
    }
}
impl Disk {
    pub fn is_product(&self, graph: &Graph, file: FileId) -> bool {
        let node = &graph.files[file];
        match self.lists_sources() {
            true => node.record.made.is_some() && !node.is_protected(),
            false => node.is_built(),
        }
    }

    /// The recorded content, where it is all one whether a job has made its file or not.
    pub fn outward_content(&self, graph: &Graph, file: FileId) -> Checksum {
        let record = &graph.files[file].record;
        let is_directory = record.marks.contains(FileMarks::DIRECTORY) && !self.lists_sources();
        match self.is_product(graph, file) {
            true if record.made.is_none_or(|(_, left)| left == record.content) => Checksum::ABSENT,
            false if is_directory => SEEN_DIRECTORY,
            _ => record.content,
        }
    }
}
