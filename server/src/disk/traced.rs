//! What a traced dependency of an explicit job holds, as far as that job could tell.

use bstr::ByteSlice;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::as_path;
use lmake_proto::{Name, path};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Disk;
use super::contents::Awaited;
use crate::files::listing_digest;
use crate::graph::{
    Dep, DepMarks, FileId, FileMarks, Graph, JobId, SEEN_DIRECTORY, is_built_entries, listed_directory,
};

/// A job's dependencies on absent files, by directory. TeX may search a thousand directories.
pub type Misses = FxHashMap<Name, Vec<Dep>>;

impl Disk {
    /// What a traced dependency of `job` holds now, as far as the job can tell. `misses` is filled when
    /// needed, and serves for all the job's dependencies.
    pub fn traced_content(
        &mut self,
        graph: &mut Graph,
        job: JobId,
        dep: &Dep,
        misses: &mut Option<Misses>,
    ) -> Awaited<Checksum> {
        let content = self.observe(graph, dep.file).ok_or(dep.file)?;
        let node = &graph.files[dep.file];
        let is_directory = node.record.marks.contains(FileMarks::DIRECTORY);
        Ok(match content {
            // Jobs make and remove such a directory all the time.
            Checksum::ABSENT if node.is_built() && dep.content == SEEN_DIRECTORY => dep.content,
            Checksum::ABSENT
                if is_directory && (!node.is_built() || dep.marks.contains(DepMarks::SEARCHED)) =>
            {
                SEEN_DIRECTORY
            }
            _ if is_built_entries(graph, dep) => dep.content,
            _ => self
                .searched_content(graph, dep, graph.jobs[job].record.hidden_deps(), misses)
                .unwrap_or(content),
        })
    }

    /// `search_digest`, if `dep` is a listing in which the job with these `deps` missed a name.
    pub fn searched_content<'d>(
        &self,
        graph: &Graph,
        dep: &Dep,
        deps: impl Iterator<Item = &'d Dep>,
        misses: &mut Option<Misses>,
    ) -> Option<Checksum> {
        self.search_digest(graph, dep.file, self.misses_in(graph, dep, deps, misses)?.iter())
    }

    /// The names that the job with these `deps` missed in a listing that it only searched, if it missed any.
    pub fn misses_in<'a, 'd>(
        &self,
        graph: &Graph,
        dep: &Dep,
        deps: impl Iterator<Item = &'d Dep>,
        misses: &'a mut Option<Misses>,
    ) -> Option<&'a [Dep]> {
        if !dep.marks.contains(DepMarks::PROBED) {
            return None;
        }
        let directory = listed_directory(graph.files.name(dep.file))?;
        let misses = misses.get_or_insert_with(|| {
            let mut misses = Misses::default();
            for dep in deps.filter(|dep| dep.content == Checksum::ABSENT) {
                let directory = path::parent(graph.files.name(dep.file));
                match misses.get_mut(directory.as_bstr()) {
                    Some(others) => others.push(*dep),
                    None => drop(misses.insert(directory.into(), vec![*dep])),
                }
            }
            misses
        });
        misses.get(directory.as_bstr()).map(Vec::as_slice)
    }

    pub fn search_digest<'d>(
        &self,
        graph: &Graph,
        listing: FileId,
        deps: impl Iterator<Item = &'d Dep>,
    ) -> Option<Checksum> {
        let directory = listed_directory(graph.files.name(listing))?;
        Some(listing_digest(directory, self.search_filter(graph, directory, deps)))
    }

    /// The entries that a search can learn from: the directories, and the names that differ only by their case
    /// from one that the job missed. Where it missed none, it listed for another end, and all count.
    pub fn search_filter<'d>(
        &self,
        graph: &Graph,
        directory: &[u8],
        deps: impl Iterator<Item = &'d Dep>,
    ) -> impl Fn(&[u8]) -> bool {
        let missed = deps.filter(|dep| dep.content == Checksum::ABSENT);
        let missed = missed.map(|dep| graph.files.name(dep.file));
        let missed: FxHashSet<_> =
            missed.filter(|name| path::parent(name) == directory).map(<[u8]>::to_ascii_lowercase).collect();
        move |entry| {
            let name = path::join(directory, entry);
            let is_searched = || !entry.starts_with(b".") && as_path(&name).is_dir();
            self.counts_in_listing(graph, &name)
                && (missed.is_empty() || missed.contains(&name.to_ascii_lowercase()) || is_searched())
        }
    }
}
