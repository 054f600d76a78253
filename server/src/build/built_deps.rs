//! How things stand for a job whose dependencies are built as they are asked for, as under rules.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;

use super::FileFault;
use super::staleness::{Found, Need, Pending, Present};
use super::walk::Walk;
use crate::disk::listings::{BuiltEntries, listings};
use crate::graph::{
    Dep, DepMarks, EXCUSED, FileId, FileMarks, JobId, JobRecord, LISTED, PREDICTED, Resolution,
    SEEN_DIRECTORY, Segment, Staleness, is_built_entries,
};
use crate::plan::StaticDep;

pub struct BuiltDeps<'w, 'a> {
    walk: &'w mut Walk<'a>,
    job: JobId,
    has_listings: bool,
}

impl<'w, 'a> BuiltDeps<'w, 'a> {
    pub fn new(walk: &'w mut Walk<'a>, job: JobId) -> Self {
        Self { walk, job, has_listings: false }
    }
}

impl Present for BuiltDeps<'_, '_> {
    fn record(&self) -> &JobRecord {
        &self.walk.graph.jobs[self.job].record
    }

    fn dep(&mut self, dep: &Dep, planned: Option<&StaticDep>, need: Need) -> Result<Found, Pending> {
        let depth = u32::from(planned.is_none());
        self.walk.frame.depth += depth;
        let found = self.walk.dep(dep, planned.is_some(), need);
        self.walk.frame.depth -= depth;
        let files = &self.walk.graph.files;
        self.has_listings |=
            matches!(files[dep.file].resolution, Resolution::Given) && files.name(dep.file).ends_with(b"/");
        found
    }

    fn is_alike_for_all(&self, dep: &Dep) -> bool {
        let files = &self.walk.graph.files;
        let is_unbuilt = match files[dep.file].resolution {
            Resolution::Source | Resolution::Unbuildable => true,
            Resolution::Given => !files.name(dep.file).ends_with(b"/"),
            _ => false,
        };
        // A directory that is not there is made for a job that is to run.
        let is_as_on_disk = match dep.content {
            SEEN_DIRECTORY => files[dep.file].record.marks.contains(FileMarks::DIRECTORY),
            content => content == files[dep.file].record.content,
        };
        is_unbuilt && is_as_on_disk && !dep.marks.contains(DepMarks::OWN)
    }

    fn is_matched(&self, segment: &Segment) -> bool {
        self.walk.graph.is_matched(segment, self.walk.build.viewpoint)
    }

    fn mark_matched(&mut self, segment: &Segment) {
        self.walk.graph.mark_matched(segment, self.walk.build.viewpoint);
    }

    fn changed_listing(&mut self, need: Need) -> Result<Option<FileId>, Pending> {
        if !self.has_listings {
            return Ok(None);
        }
        let Self { walk, job, .. } = self;
        let changed = walk.disk.changed_built_entries(walk.graph, *job);
        let deps = || walk.graph.jobs[*job].record.deps.iter();
        let listings = if need == Need::OnDisk { listings(walk.graph, deps()) } else { Vec::new() };
        let built = listings.into_iter().filter_map(|it| BuiltEntries::new(walk.graph, *job, deps(), it));
        let mut outcome = Ok(changed);
        for file in built.flat_map(|built| built.files).collect::<Vec<_>>() {
            let maker = walk.graph.files[file].record.made.map(|(maker, _)| maker);
            if let Some(maker) = maker.filter(|&maker| walk.planner.planned(maker).is_some()) {
                outcome = walk.bring_back(file, maker).and(outcome);
            }
        }
        outcome
    }

    /// A removed intermediate stays removed.
    fn missing_target(&mut self) -> Result<Option<FileId>, Pending> {
        Ok(None)
    }

    fn changed_target(&mut self) -> Result<Option<Staleness>, Pending> {
        let Some(file) = self.walk.build.attempts.get(&self.job).and_then(|attempts| attempts.restore) else {
            return Ok(None);
        };
        Ok(match self.walk.observe(file)? {
            content if content == self.record().content(file) => None,
            Checksum::ABSENT => Some(Staleness::TargetMissing(file)),
            _ => Some(Staleness::TargetOverwritten(file)),
        })
    }

    fn pass_barrier(&mut self, place: usize) {
        self.walk.build.dry_run.pass_barrier(self.job, place);
    }
}

impl Walk<'_> {
    fn dep(&mut self, dep: &Dep, is_static: bool, need: Need) -> Result<Found, Pending> {
        let found = self.find_dep(dep, is_static, need);
        if found.is_err() && self.frame.job_waits > 0 {
            self.frame.awaited_dep.get_or_insert(dep.file);
        }
        found
    }

    fn find_dep(&mut self, dep: &Dep, is_static: bool, need: Need) -> Result<Found, Pending> {
        let found = match dep.content {
            _ if is_static => self.static_dep(dep.file, need),
            _ if is_built_entries(self.graph, dep) => return Ok(Found::sound(EXCUSED, true)),
            LISTED => self.listed_file(dep.file),
            _ if dep.marks.contains(DepMarks::OWN) => self.own_file(dep.file),
            _ => self.file(dep.file, need),
        }?;
        let found = self.or_other_directory(dep, found, need)?;
        let Some(FileFault::Job(job)) = found.fault.as_ref().filter(|_| !dep.flags.contains(DepFlags::ERROR))
        else {
            return Ok(found);
        };
        Ok(match self.content_despite_error(dep.file, *job, need)? {
            Checksum::ABSENT if found.content == SEEN_DIRECTORY => found,
            content => Found { content, ..found },
        })
    }

    /// Whether a job that read this would be up to date, as far as it goes.
    pub fn is_as_read(&mut self, dep: Dep, is_static: bool) -> Result<bool, Pending> {
        let found = self.dep(&dep, is_static, Need::Content)?;
        let may_match = found.content == PREDICTED && dep.content != Checksum::UNKNOWN;
        Ok(found.fault_for(dep.flags).is_none() && (may_match || found.matches(&dep)))
    }
}
