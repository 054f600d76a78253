//! What a script's listing of a directory owes to built files. Most of them come and go with other jobs, and do not
//! count. Those of the jobs that the graph puts before the script are there each time, and do.

use std::collections::BTreeSet;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::flow::JobIndex;
use lmake_proto::path;
use rustc_hash::FxHashSet;

use crate::build::walk::Walk;
use crate::graph::{Dep, DepMarks, FileId, is_built_entries, listed_directory};
use crate::planner::explicit::ExplicitGraph;
use crate::sealed::digest;

impl Walk<'_> {
    /// The listings among its dependencies where jobs write, each with its directory.
    pub(super) fn project_listings(&self, explicit: &ExplicitGraph, index: JobIndex) -> Vec<(FileId, &[u8])> {
        let definition = &explicit[index];
        let deps = self.graph.jobs[definition.job].record.hidden_deps();
        let whole = deps.filter(|dep| !dep.marks.contains(DepMarks::BUILT_ENTRIES));
        let listings =
            whole.filter_map(|dep| Some((dep.file, listed_directory(self.graph.files.name(dep.file))?)));
        listings.filter(|(_, directory)| definition.plan.settings.is_in_project(directory)).collect()
    }

    /// For each listing, a dependency on the names that the jobs below this one give it. Those that only come
    /// first count `with_order`.
    pub(in crate::build) fn upstream_entries(
        &self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        listings: impl ExactSizeIterator<Item = FileId>,
        with_order: bool,
    ) -> Vec<Dep> {
        let (mut waiting, mut seen, mut names) = (vec![index], FxHashSet::default(), Vec::new());
        while let Some(next) = waiting.pop().filter(|_| listings.len() > 0) {
            let needs = if with_order { &explicit[next].needs } else { explicit[next].input_needs() };
            for &need in needs.iter().filter(|&&need| seen.insert(need)) {
                waiting.push(need);
                let targets = self.graph.jobs[explicit[need].job].record.targets.iter();
                names.extend(targets.map(|target| self.graph.files.name(target.file)));
            }
        }
        let dep = |file: FileId| {
            let directory = listed_directory(self.graph.files.name(file)).unwrap_or_default();
            let alike = names.iter().filter(|name| path::is_absolute(name) == path::is_absolute(directory));
            let inner = alike.filter_map(|name| path::below(directory, name));
            let entries: BTreeSet<_> =
                inner.filter_map(|name| name.split(|&byte| byte == b'/').next()).collect();
            Dep {
                file,
                content: Checksum(digest(&entries)),
                flags: DepFlags::empty(),
                marks: DepMarks::BUILT_ENTRIES,
            }
        };
        listings.map(dep).collect()
    }

    /// Those of the listings on its record.
    pub(in crate::build) fn built_entry_deps(
        &self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        with_order: bool,
    ) -> Vec<Dep> {
        let listings = self.project_listings(explicit, index).into_iter().map(|(file, _)| file);
        self.upstream_entries(explicit, index, listings, with_order)
    }

    /// The first listing whose built entries are not those on record.
    pub(in crate::build) fn changed_upstream_entries(
        &self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Option<FileId> {
        let recorded = self.graph.jobs[explicit[index].job].record.hidden_deps();
        let is_recorded =
            |now: &Dep| recorded.clone().any(|dep| dep == now && is_built_entries(self.graph, dep));
        self.built_entry_deps(explicit, index, false).iter().find(|now| !is_recorded(now)).map(|dep| dep.file)
    }
}
