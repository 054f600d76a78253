//! What a listing owes to other files than sources.
//!
//! In a clean build, a directory holds its sources and what the jobs below the reader made there. The first
//! are the content of the listing. The second are one more dependency on it, marked `BUILT_ENTRIES`. Each
//! untracked file that the job saw is a dependency too, so that the job runs again once it is gone.

use std::collections::BTreeSet;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::path;
use lmake_proto::stamp::Moment;

use super::Disk;
use crate::files::{entries, status};
use crate::graph::{Dep, DepMarks, FileId, Graph, JobId, LISTED, Tick, inner_directory, is_built_entries};
use crate::sealed::digest;

/// The files that jobs below a reader made in a directory that it lists, at any depth.
pub struct BuiltEntries {
    listing: FileId,
    pub files: Vec<FileId>,
}

impl BuiltEntries {
    /// `None` unless `listing` is one of a directory where jobs write.
    pub fn new<'a>(
        graph: &'a Graph,
        reader: JobId,
        deps: impl Iterator<Item = &'a Dep>,
        listing: FileId,
    ) -> Option<Self> {
        let directory = inner_directory(graph, listing)?;
        graph.writers(directory)?;
        Some(Self { listing, files: graph.built_below(directory, graph.makers_of(deps).collect(), reader) })
    }

    /// Of the names that they give the directory; `ABSENT` for none.
    pub fn digest(&self, graph: &Graph) -> Checksum {
        let directory = inner_directory(graph, self.listing).unwrap_or_default();
        let inner = self.files.iter().filter_map(|&file| path::below(directory, graph.files.name(file)));
        let names: BTreeSet<_> = inner.filter_map(|name| name.split(|&byte| byte == b'/').next()).collect();
        if names.is_empty() { Checksum::ABSENT } else { Checksum(digest(&names)) }
    }

    fn makers<'a>(&'a self, graph: &'a Graph) -> impl Iterator<Item = JobId> {
        self.files.iter().filter_map(|&file| Some(graph.files[file].record.made?.0))
    }

    /// Whether a reader with these `deps` saw them all and no other. `sequence` is that of its run; a record
    /// of the first release need not say what it saw, which is then what had been made by that time.
    pub fn were_seen<'a>(
        &self,
        graph: &Graph,
        mut deps: impl DoubleEndedIterator<Item = &'a Dep>,
        sequence: u64,
    ) -> bool {
        match deps.rfind(|dep| dep.file == self.listing && is_built_entries(graph, dep)) {
            Some(dep) => dep.content == self.digest(graph),
            None => self.makers(graph).all(|maker| graph.jobs[maker].record.run.sequence < sequence),
        }
    }
}

/// The listings among `deps` whose built entries count. A search passes over files that it did not ask for.
pub fn listings<'a>(graph: &Graph, deps: impl Iterator<Item = &'a Dep>) -> Vec<FileId> {
    let whole = deps.filter(|dep| !dep.marks.intersects(DepMarks::BUILT_ENTRIES | DepMarks::PROBED));
    whole.map(|dep| dep.file).filter(|&file| inner_directory(graph, file).is_some()).collect()
}

impl Disk {
    /// Where jobs are not run again for a target that was removed, only those on disk count.
    pub fn built_entries<'a>(
        &self,
        graph: &'a Graph,
        reader: JobId,
        deps: impl Iterator<Item = &'a Dep>,
        listing: FileId,
    ) -> Option<BuiltEntries> {
        let mut built = BuiltEntries::new(graph, reader, deps, listing)?;
        built.files.retain(|&file| self.lists_sources() || status(graph.files.name(file)).is_some());
        Some(built)
    }

    /// The first listing of the job's last run whose built entries differ now.
    pub fn changed_built_entries(&self, graph: &Graph, job: JobId) -> Option<FileId> {
        let record = &graph.jobs[job].record;
        listings(graph, record.hidden_deps()).into_iter().find(|&listing| {
            let built = self.built_entries(graph, job, record.deps.iter(), listing);
            built.is_some_and(|built| !built.were_seen(graph, record.deps.iter(), record.run.sequence))
        })
    }

    /// Completes the dependencies of a run that began at `started_at`.
    pub fn add_built_entries(&self, graph: &Graph, job: JobId, deps: &mut Vec<Dep>, started_at: Tick) {
        let graph = &graph;
        for listing in listings(graph, deps.iter()) {
            let Some(built) =
                self.built_entries(graph, job, deps.iter(), listing).filter(|it| !it.files.is_empty())
            else {
                continue;
            };
            let is_sound = built.makers(graph).all(|maker| graph.jobs[maker].ended_at < started_at)
                && built.files.iter().all(|&file| status(graph.files.name(file)).is_some());
            let content = if is_sound { built.digest(graph) } else { Checksum::UNKNOWN };
            deps.push(Dep {
                file: listing,
                content,
                flags: DepFlags::empty(),
                marks: DepMarks::BUILT_ENTRIES,
            });
        }
    }

    /// The same for untracked files. One that came after the build `began` may be another job's scratch.
    pub fn add_untracked_entries(&mut self, graph: &mut Graph, deps: &mut Vec<Dep>, began: Moment) {
        for listing in listings(graph, deps.iter()) {
            let directory = inner_directory(graph, listing).unwrap_or_default().to_vec();
            for name in entries(&directory).map(|(entry, _)| path::join(&directory, &entry)) {
                let known = graph.files.find(&name);
                let is_tracked = known.is_some_and(|file| {
                    let node = &graph.files[file];
                    node.is_protected()
                        || node.record.made.is_some()
                        || deps.iter().any(|dep| dep.file == file)
                });
                if !is_tracked && status(&name).is_some_and(|it| it.is_file() && it.changed <= began) {
                    let file = graph.files.intern(&name);
                    deps.push(Dep { file, content: LISTED, flags: DepFlags::empty(), marks: DepMarks::OWN });
                }
            }
        }
    }
}
