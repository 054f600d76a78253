//! The reverse edges, from a file to the jobs that read it, and the clean marks that changes end along them.

use lmake_proto::checksum::Checksum;
use rustc_hash::FxHashSet;

use super::{
    Dep, Deps, FileId, Graph, Id, IdSet, JobId, Resolution, Segment, SegmentId, Viewpoint, segments,
};

/// A job or a segment, in the room of one id.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Reader(u32);

impl Reader {
    const SEGMENT: u32 = 1 << 31;

    fn of_job(job: JobId) -> Self {
        Self(job.index() as u32)
    }

    fn of_segment(segment: SegmentId) -> Self {
        Self(segment.index() as u32 | Self::SEGMENT)
    }

    fn segment(self) -> Option<SegmentId> {
        (self.0 >= Self::SEGMENT).then(|| SegmentId::from_index((self.0 - Self::SEGMENT) as usize))
    }

    fn job(self) -> Option<JobId> {
        (self.0 < Self::SEGMENT).then(|| JobId::from_index(self.0 as usize))
    }
}

impl Graph {
    fn link_segment(&mut self, segment: &Segment) {
        if !std::mem::replace(&mut self.segments.links[segment.id.index()].is_linked, true) {
            segment
                .deps
                .iter()
                .for_each(|dep| self.files[dep.file].readers.push(Reader::of_segment(segment.id)));
        }
    }

    fn join_segments(&mut self, job: JobId) {
        for place in 0..self.jobs[job].record.deps.segments().len() {
            let segment = self.jobs[job].record.deps.segments()[place].clone();
            self.link_segment(&segment);
            self.segments.links[segment.id.index()].readers.insert(job);
        }
    }

    pub fn mark_clean(&mut self, job: JobId) {
        let node = &mut self.jobs[job];
        node.clean = true;
        if !std::mem::replace(&mut node.linked, true) {
            for dep in node.record.deps.own() {
                self.files[dep.file].readers.push(Reader::of_job(job));
            }
            self.join_segments(job);
        }
    }

    /// Each file of the segment holds what it says, whichever job asks.
    pub fn mark_matched(&mut self, segment: &Segment, viewpoint: Viewpoint) {
        self.link_segment(segment);
        self.segments.links[segment.id.index()].matched = Some(viewpoint);
    }

    pub fn is_matched(&self, segment: &Segment, viewpoint: Viewpoint) -> bool {
        self.segments.links[segment.id.index()].matched == Some(viewpoint)
    }

    /// The segments that have this file must be compared again.
    pub fn forget_matches(&mut self, file: FileId) {
        for segment in self.files[file].readers.iter().filter_map(|reader| reader.segment()) {
            self.segments.links[segment.index()].matched = None;
        }
    }

    /// A change to `file`, which is none of the job's dependencies, is to end its being clean too.
    pub fn keep_reader(&mut self, file: FileId, job: JobId) {
        if !self.files[file].readers.contains(&Reader::of_job(job)) {
            self.files[file].readers.push(Reader::of_job(job));
        }
    }

    /// The first `static_count` of them are static.
    pub fn set_deps(&mut self, job: JobId, deps: &[Dep], static_count: usize) {
        let hidden = deps.get(static_count..).unwrap_or_default();
        let shared: Box<[_]> = segments::cut(hidden).map(|deps| self.segments.intern(deps)).collect();
        let mut new = Deps::new(if shared.is_empty() { deps } else { &deps[..static_count] }.into());
        new.set_segments(shared);
        let record = self.jobs.edit(job);
        record.static_count = static_count as u32;
        let old = std::mem::replace(&mut record.deps, new);
        let edge = |dep: &Dep| {
            let file = &self.files[dep.file];
            (file.is_built() || file.record.made.is_some()).then_some((
                dep.file,
                dep.marks,
                dep.content == Checksum::ABSENT,
            ))
        };
        self.edges_version += u64::from(!old.iter().filter_map(edge).eq(deps.iter().filter_map(edge)));
        if self.jobs[job].linked {
            self.relink(job, &old);
        }
    }

    fn relink(&mut self, job: JobId, old: &Deps) {
        for segment in old.segments() {
            self.segments.links[segment.id.index()].readers.remove(&job);
        }
        self.join_segments(job);
        let (old, new) = (old.own(), self.jobs[job].record.deps.own());
        if old.iter().map(|dep| dep.file).eq(new.iter().map(|dep| dep.file)) {
            return;
        }
        // A header may have 100,000 readers, so only the edges that differ are touched.
        let files = |deps: &[Dep]| deps.iter().map(|dep| dep.file).collect::<FxHashSet<_>>();
        let (before, after) = (files(old), files(new));
        for &file in before.difference(&after) {
            let readers = &mut self.files[file].readers;
            if let Some(index) = readers.iter().position(|&reader| reader == Reader::of_job(job)) {
                readers.swap_remove(index);
            }
        }
        for &file in after.difference(&before) {
            self.files[file].readers.push(Reader::of_job(job));
        }
    }

    /// Drops the segments that no record has. Their ids will be used again.
    pub fn sweep_segments(&mut self) {
        let mut seen = IdSet::default();
        let unused = self.segments.sweep();
        for dep in unused.iter().flat_map(|segment| &segment.deps).filter(|dep| seen.insert(dep.file)) {
            let readers = &mut self.files[dep.file].readers;
            readers.retain(|reader| reader.segment().is_none_or(|id| self.segments.get(id).is_some()));
        }
    }

    pub fn invalidate_job(&mut self, job: JobId) {
        if std::mem::take(&mut self.jobs[job].clean) {
            self.clean_version += 1;
            self.invalidate(self.jobs[job].offered.to_vec());
        }
    }

    /// Nothing that depends on these files is clean any more.
    pub fn invalidate(&mut self, mut files: Vec<FileId>) {
        let (mut followed, mut reached) = (FxHashSet::default(), FxHashSet::default());
        while let Some(file) = files.pop() {
            let node = &mut self.files[file];
            if let Resolution::Open(options) = &mut node.resolution {
                options.chosen = None;
            }
            let mut reach = |job: JobId| {
                if std::mem::take(&mut self.jobs[job].clean) {
                    self.clean_version += 1;
                    files.extend(&self.jobs[job].offered);
                }
            };
            for reader in &node.readers {
                reader.job().into_iter().for_each(&mut reach);
                if let Some(segment) = reader.segment().filter(|&segment| reached.insert(segment)) {
                    let links = &mut self.segments.links[segment.index()];
                    links.matched = None;
                    links.readers.iter().copied().for_each(&mut reach);
                }
            }
            if let Some(followers) = self.followers.get(&file)
                && followed.insert(file)
            {
                files.extend(followers);
            }
        }
    }

    fn readers(&self, file: FileId) -> impl Iterator<Item = JobId> {
        self.files[file].readers.iter().flat_map(|reader| {
            let segment = reader.segment().into_iter();
            let sharers = segment.flat_map(|segment| &self.segments.links[segment.index()].readers);
            sharers.copied().chain(reader.job())
        })
    }

    /// Whether some job in `jobs` depends on `file`, however indirectly. `seen` carries what is known not to
    /// from one call to the next.
    pub fn is_read_by(&self, file: FileId, jobs: &IdSet<JobId>, seen: &mut IdSet<JobId>) -> bool {
        let mut files = vec![file];
        while let Some(file) = files.pop() {
            for reader in self.readers(file) {
                if jobs.contains(reader) {
                    seen.clear();
                    return true;
                }
                if seen.insert(reader) {
                    files.extend(&self.jobs[reader].offered);
                }
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FILE_COUNT: usize = 700;

    fn graph() -> Graph {
        let mut graph = Graph::default();
        (0..FILE_COUNT).for_each(|number| _ = graph.files.intern(&number.to_le_bytes()));
        (0..4u8).for_each(|number| _ = graph.jobs.intern(&[number]));
        graph
    }

    fn deps(files: impl Iterator<Item = usize>, content: u64) -> Vec<Dep> {
        let (content, (flags, marks)) = (Checksum(content), Default::default());
        files
            .map(|index| Dep { file: FileId::from_index(index % FILE_COUNT), content, flags, marks })
            .collect()
    }

    proptest! {
        #[test]
        fn change_reaches_the_readers_of_its_file_and_no_others(
            steps in prop::collection::vec((0..4usize, 0..60usize, prop_oneof![0..40usize, 0..600usize], 0..3usize, 0..2u64, 0..100usize), 1..30),
        ) {
            let (mut graph, mut lists, viewpoint) = (graph(), vec![Vec::new(); 4], Viewpoint::unique());
            for (job, start, length, static_count, content, changed) in steps {
                lists[job] = deps(start..start + length, content);
                graph.set_deps(JobId::from_index(job), &lists[job], static_count.min(length));
                if changed % 3 == 0 {
                    graph.sweep_segments();
                }
                let segments: Vec<_> = graph.segments.all().cloned().collect();
                segments.iter().for_each(|segment| graph.mark_matched(segment, viewpoint));
                graph.jobs.ids().for_each(|job| graph.mark_clean(job));
                let changed = FileId::from_index(changed);
                graph.invalidate(vec![changed]);
                let is_spared = |deps: &[Dep]| deps.iter().all(|dep| dep.file != changed);
                for (job, list) in graph.jobs.ids().zip(&lists) {
                    prop_assert_eq!(&graph.jobs[job].record.deps.to_vec(), list);
                    prop_assert_eq!(graph.jobs[job].is_clean(), is_spared(list));
                    prop_assert_eq!(graph.readers(changed).all(|reader| reader != job), is_spared(list));
                }
                for segment in &segments {
                    prop_assert_eq!(graph.is_matched(segment, viewpoint), is_spared(&segment.deps));
                }
            }
        }
    }

    #[test]
    fn lists_that_differ_in_one_place_share_the_rest() {
        let mut graph = graph();
        let held = |graph: &Graph| graph.segments.all().map(|segment| segment.deps.len()).sum::<usize>();
        graph.set_deps(JobId::from_index(0), &deps(0..600, 7), 0);
        graph.set_deps(JobId::from_index(1), &deps((0..300).chain([650]).chain(300..600), 7), 0);
        assert!((601..750).contains(&held(&graph)), "{}", held(&graph));
        graph.set_deps(JobId::from_index(1), &deps(0..20, 7), 0);
        graph.sweep_segments();
        assert_eq!(held(&graph), 600);
    }
}
