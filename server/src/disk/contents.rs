//! What a declared input holds: links are followed, and a directory counts with all that is below it.

use std::fs;
use std::time::SystemTime;

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, as_bytes, as_path};

use super::Disk;
use crate::files::{directory_path, entries};
use crate::graph::{FileId, FileMarks, Graph};
use crate::sealed::digest;

/// `Err` names a file that is being hashed.
pub type Awaited<T> = Result<T, FileId>;

impl Disk {
    pub fn name_from_root(&self, absolute: &[u8]) -> Name {
        path::below(&self.scope.root, absolute).unwrap_or(absolute).into()
    }

    /// Whether it is part of the server's own state, which the user may have put in the project.
    pub fn is_state(&self, name: &[u8]) -> bool {
        self.scope.state.as_ref().is_some_and(|state| path::below(state, name).is_some())
    }

    /// Whether one of `ignored_names` is on the way to it, once that has left the way to the root.
    pub fn is_ignored(&self, name: &[u8]) -> bool {
        let matches = |part: &[u8], ignored: &[u8]| match ignored.strip_suffix(b"*") {
            Some(start) => part.starts_with(start),
            None => part == ignored,
        };
        let is_named = |part: &[u8]| self.ignored_names.iter().any(|ignored| matches(part, ignored));
        let is_it =
            |step: &[u8]| is_named(path::base_name(step)) && path::below(step, &self.scope.root).is_none();
        // A job has thousands of names, and hardly any has a part that starts as one of these does.
        let may_start = |pair: &[u8]| {
            pair[0] == b'/'
                && self.ignored_names.iter().any(|ignored| ignored == "*" || ignored.starts_with(&pair[1..]))
        };
        (!path::is_absolute(name) || name.windows(2).any(may_start)) && path::ancestors(name).any(is_it)
    }

    /// Sorted. Links to directories are not followed, as they may loop.
    pub fn files_below(&self, directory: &[u8]) -> Vec<Name> {
        let directory = if directory == b"." { b"" } else { directory };
        let (mut files, mut directories) = (Vec::new(), vec![Name::from(directory)]);
        while let Some(directory) = directories.pop() {
            for (entry, kind) in entries(&directory) {
                let name = path::join(&directory, &entry);
                match kind {
                    _ if self.is_state(&name) => {}
                    Some((_, true)) => directories.push(name),
                    _ => files.push(name),
                }
            }
        }
        files.sort_unstable();
        files
    }

    /// The file that `file` leads to, and its content.
    pub fn through_link(&mut self, graph: &mut Graph, file: FileId) -> Awaited<(FileId, Checksum)> {
        let content = self.observe(graph, file).ok_or(file)?;
        if !graph.files[file].record.marks.contains(FileMarks::LINK) {
            return Ok((file, content));
        }
        let Ok(physical) = fs::canonicalize(as_path(graph.files.name(file))) else {
            return Ok((file, content));
        };
        let end = graph.files.intern(&self.name_from_root(as_bytes(&physical)));
        Ok((end, self.observe(graph, end).ok_or(end)?))
    }

    pub fn input_content(&mut self, graph: &mut Graph, file: FileId) -> Awaited<Checksum> {
        let (file, content) = self.through_link(graph, file)?;
        if !graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
            return Ok(content);
        }
        let names = self.files_below(graph.files.name(file));
        // Each is looked at before any is waited for, so that they are hashed side by side.
        let content = |name: &Name| {
            let file = graph.files.intern(name);
            self.through_link(graph, file).map(|(_, content)| content)
        };
        let contents: Vec<_> = names.iter().map(content).collect();
        let contents: Vec<_> = contents.into_iter().collect::<Awaited<_>>()?;
        Ok(Checksum(digest(&(names, contents))))
    }

    pub fn exists(&mut self, graph: &mut Graph, file: FileId) -> Awaited<bool> {
        let content = self.observe(graph, file).ok_or(file)?;
        let is_plain =
            content != Checksum::ABSENT && !graph.files[file].record.marks.contains(FileMarks::LINK);
        Ok(is_plain || directory_path(graph.files.name(file)).exists())
    }

    /// A directory has the date of the newest file below it.
    pub fn date(&self, graph: &Graph, file: FileId) -> Option<SystemTime> {
        let name = graph.files.name(file);
        let metadata = directory_path(name).metadata().ok()?;
        let below = if metadata.is_dir() { self.files_below(name) } else { Vec::new() };
        let dates = below.iter().filter_map(|name| as_path(name).metadata().ok()?.modified().ok());
        dates.max().or(metadata.modified().ok())
    }
}
