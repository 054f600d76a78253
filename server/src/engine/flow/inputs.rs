//! What a declared input holds: links are followed, and a directory counts with all that is below it.

use std::fs;
use std::time::SystemTime;

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{self, as_bytes, as_path};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::engine::Engine;
use crate::engine::build::Build;
use crate::engine::disk::{listed_directory, listing_name};
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{Dep, DepMarks, FileId, FileMarks, JobId};
use crate::look::{directory_path, entries, listing_digest};
use crate::sealed::digest;

/// `Err` names a file that is being hashed.
pub type Awaited<T> = Result<T, FileId>;

/// A job's dependencies on absent files, by directory. TeX may search a thousand directories.
pub type Misses = FxHashMap<Name, Vec<Dep>>;

impl Engine {
    pub(in crate::engine) fn name_from_root(&self, absolute: &[u8]) -> Name {
        path::below(&self.installation.root, absolute).unwrap_or(absolute).into()
    }

    /// Whether it is part of the server's own state, which the user may have put in the project.
    pub(super) fn is_state(&self, name: &[u8]) -> bool {
        self.state_name.as_ref().is_some_and(|state| path::below(state, name).is_some())
    }

    /// Sorted. Links to directories are not followed, as they may loop.
    pub(in crate::engine) fn files_below(&self, directory: &[u8]) -> Vec<Name> {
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
    fn through_link(&mut self, file: FileId) -> Awaited<(FileId, Checksum)> {
        let content = self.observe(file).ok_or(file)?;
        if !self.graph.files[file].record.marks.contains(FileMarks::LINK) {
            return Ok((file, content));
        }
        let Ok(physical) = fs::canonicalize(as_path(self.graph.files.name(file))) else {
            return Ok((file, content));
        };
        let end = self.graph.files.intern(&self.name_from_root(as_bytes(&physical)));
        Ok((end, self.observe(end).ok_or(end)?))
    }

    pub(super) fn input_content(&mut self, file: FileId) -> Awaited<Checksum> {
        let (file, content) = self.through_link(file)?;
        if !self.graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
            return Ok(content);
        }
        let names = self.files_below(self.graph.files.name(file));
        // Each is looked at before any is waited for, so that they are hashed side by side.
        let content = |name: &Name| {
            let file = self.graph.files.intern(name);
            self.through_link(file).map(|(_, content)| content)
        };
        let contents: Vec<_> = names.iter().map(content).collect();
        let contents: Vec<_> = contents.into_iter().collect::<Awaited<_>>()?;
        Ok(Checksum(digest(&(names, contents))))
    }

    /// The jobs that a flow needed, and all the files and listings that stand behind their declared inputs.
    pub(in crate::engine) fn consulted_by_flow(&mut self, build: &Build) -> (Vec<JobId>, Vec<FileId>) {
        let Some(flow) = &build.flow else { return Default::default() };
        let needed = || build.course.order.sequence.iter().map(|&rank| &flow[rank]);
        let mut waiting: Vec<_> = needed().flat_map(|each| &each.inputs).map(|&(file, _)| file).collect();
        let mut files = FxHashSet::default();
        while let Some(file) = waiting.pop() {
            if !files.insert(file) {
                continue;
            }
            let end = self.through_link(file).map_or_else(|end| end, |(end, _)| end);
            files.insert(end);
            if self.graph.files[end].record.marks.contains(FileMarks::DIRECTORY) {
                let name = Name::from(self.graph.files.name(end));
                let directory = if name == "." { b"" } else { name.as_slice() };
                files.insert(self.graph.files.intern(&listing_name(directory)));
                for (entry, kind) in entries(directory) {
                    let name = path::join(directory, &entry);
                    let leads_away = kind.is_some_and(|(is_link, _)| is_link) && as_path(&name).is_dir();
                    if !self.is_state(&name) && !leads_away {
                        waiting.push(self.graph.files.intern(&name));
                    }
                }
            }
        }
        // A file of the user's that a job rewrites is on record as a target alone.
        let written = needed().flat_map(|each| &self.graph.jobs[each.job].record.targets);
        let is_users = |file: &FileId| {
            !self.graph.files[*file].is_built() && !path::is_absolute(self.graph.files.name(*file))
        };
        files.extend(written.map(|target| target.file).filter(is_users));
        (needed().map(|each| each.job).collect(), files.into_iter().collect())
    }

    /// What a traced dependency of `job` holds now, as far as the job can tell. `misses` is filled when
    /// needed, and serves for all the job's dependencies.
    pub(super) fn traced_content(
        &mut self,
        job: JobId,
        dep: &Dep,
        misses: &mut Option<Misses>,
    ) -> Awaited<Checksum> {
        let content = self.observe(dep.file).ok_or(dep.file)?;
        let node = &self.graph.files[dep.file];
        let is_directory = node.record.marks.contains(FileMarks::DIRECTORY);
        Ok(match content {
            // Jobs make and remove such a directory all the time.
            Checksum::ABSENT if node.is_built() && dep.content == SEEN_DIRECTORY => dep.content,
            Checksum::ABSENT
                if is_directory && (!node.is_built() || dep.marks.contains(DepMarks::SEARCHED)) =>
            {
                SEEN_DIRECTORY
            }
            _ if crate::engine::listings::is_built_entries(&self.graph, dep) => dep.content,
            _ => self
                .searched_content(dep, self.graph.jobs[job].record.hidden_deps(), misses)
                .unwrap_or(content),
        })
    }

    /// `search_digest`, if `dep` is a listing in which the job with these `deps` missed a name.
    pub(super) fn searched_content(
        &self,
        dep: &Dep,
        deps: &[Dep],
        misses: &mut Option<Misses>,
    ) -> Option<Checksum> {
        self.search_digest(dep.file, self.misses_in(dep, deps, misses)?)
    }

    /// The names that the job with these `deps` missed in a listing that it only searched, if it missed any.
    pub(super) fn misses_in<'a>(
        &self,
        dep: &Dep,
        deps: &[Dep],
        misses: &'a mut Option<Misses>,
    ) -> Option<&'a [Dep]> {
        if !dep.marks.contains(DepMarks::PROBED) {
            return None;
        }
        let directory = listed_directory(self.graph.files.name(dep.file))?;
        let misses = misses.get_or_insert_with(|| {
            let mut misses = Misses::default();
            for dep in deps.iter().filter(|dep| dep.content == Checksum::ABSENT) {
                let directory = path::parent(self.graph.files.name(dep.file));
                match misses.get_mut(directory.as_bstr()) {
                    Some(others) => others.push(*dep),
                    None => drop(misses.insert(directory.into(), vec![*dep])),
                }
            }
            misses
        });
        misses.get(directory.as_bstr()).map(Vec::as_slice)
    }

    pub(in crate::engine) fn search_digest(&self, listing: FileId, deps: &[Dep]) -> Option<Checksum> {
        let directory = listed_directory(self.graph.files.name(listing))?;
        Some(listing_digest(directory, self.search_filter(directory, deps)))
    }

    /// The entries that a search can learn from: the directories, and the names that differ only by their case
    /// from one that the job missed. Where it missed none, it listed for another end, and all count.
    pub(super) fn search_filter(&self, directory: &[u8], deps: &[Dep]) -> impl Fn(&[u8]) -> bool {
        let missed = deps.iter().filter(|dep| dep.content == Checksum::ABSENT);
        let missed = missed.map(|dep| self.graph.files.name(dep.file));
        let missed: FxHashSet<_> =
            missed.filter(|name| path::parent(name) == directory).map(<[u8]>::to_ascii_lowercase).collect();
        move |entry| {
            let name = path::join(directory, entry);
            let is_searched = || !entry.starts_with(b".") && as_path(&name).is_dir();
            self.disk.counts_in_listing(&self.graph, &name)
                && (missed.is_empty() || missed.contains(&name.to_ascii_lowercase()) || is_searched())
        }
    }

    pub(super) fn exists(&mut self, file: FileId) -> Awaited<bool> {
        let content = self.observe(file).ok_or(file)?;
        let is_plain =
            content != Checksum::ABSENT && !self.graph.files[file].record.marks.contains(FileMarks::LINK);
        Ok(is_plain || directory_path(self.graph.files.name(file)).exists())
    }

    /// A directory has the date of the newest file below it.
    pub(super) fn date(&self, file: FileId) -> Option<SystemTime> {
        let name = self.graph.files.name(file);
        let metadata = directory_path(name).metadata().ok()?;
        let below = if metadata.is_dir() { self.files_below(name) } else { Vec::new() };
        let dates = below.iter().filter_map(|name| as_path(name).metadata().ok()?.modified().ok());
        dates.max().or(metadata.modified().ok())
    }
}
