//! What a file holds for a job that asks, once its maker is up to date.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Keyword, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::LinkSupport;
use lmake_proto::path;
use lmake_proto::path::as_path;

use super::staleness::{Found, Need, Pending};
use super::walk::Walk;
use super::{FileFault, JobFault};
use crate::disk::INLINE_HASH_SIZE;
use crate::disk::virtual_environment::is_installed;
use crate::files::status;
use crate::graph::{
    BEHIND_LINK, Dep, DepMarks, FileId, FileMarks, FileState, JobId, LISTED, Maker, PREDICTED, SEEN_DIRECTORY,
};

impl Walk<'_> {
    pub fn static_dep(&mut self, named: FileId, need: Need) -> Result<Found, Pending> {
        let real = self.through_links(named)?;
        let found = self.file(real, need)?;
        // The run is recorded under the name that the rule gives, of which inotify says nothing.
        if real != named && need == Need::OnDisk {
            self.disk.poll(self.graph, [named].into_iter());
            self.observe(named)?;
        }
        Ok(found)
    }

    /// For an untracked file that a job only saw in a listing.
    pub fn listed_file(&mut self, file: FileId) -> Result<Found, Pending> {
        let status = status(self.graph.files.name(file));
        // A large one is not worth hashing, so each request looks for it.
        let stable = status.is_none_or(|it| it.size <= INLINE_HASH_SIZE)
            && self.disk.observe(self.graph, file).is_some();
        Ok(Found { content: if status.is_some() { LISTED } else { Checksum::ABSENT }, fault: None, stable })
    }

    /// For a job that looked whether a name is a directory. One that the rules put targets in always is, so
    /// that the answer does not depend on what has been built: it is made when a job needs it.
    pub fn or_other_directory(&mut self, dep: &Dep, found: Found, need: Need) -> Result<Found, Pending> {
        let has_looked = dep.content == SEEN_DIRECTORY || dep.marks.contains(DepMarks::PROBED);
        if !has_looked
            || found.content != Checksum::ABSENT
            || !matches!(found.fault, Some(FileFault::Unbuildable))
        {
            return Ok(found);
        }
        let (name, node) = (self.graph.files.name(dep.file), &self.graph.files[dep.file]);
        if !node.record.marks.contains(FileMarks::DIRECTORY) {
            let is_free = || {
                path::ancestors(name)
                    .all(|it| status(it).is_none_or(|it| it.kind == lmake_proto::stamp::Kind::Directory))
            };
            if !self.planner.is_target_directory(name, dep.marks.contains(DepMarks::SEARCHED)) || !is_free() {
                return Ok(found);
            }
            if need == Need::OnDisk && !self.build.options.dry_run {
                if lmake_autodep::make_directory(as_path(name), Some(self.build.umask)).is_err() {
                    return Ok(found);
                }
                self.disk.mark_dirty(self.graph, vec![dep.file]);
                self.observe(dep.file)?;
            }
        }
        Ok(Found { content: SEEN_DIRECTORY, ..found })
    }

    pub fn file(&mut self, file: FileId, need: Need) -> Result<Found, Pending> {
        let (maker, is_stable) = self.maker(file)?;
        let found = match maker {
            Maker::Source => return self.source(file),
            Maker::Given => Found { content: self.observe(file)?, fault: None, stable: true },
            Maker::Job(job) => self.target(file, job, need)?,
            Maker::Nobody => self.stray(file)?,
            Maker::Below(directory) => self.below(file, directory)?,
            Maker::Several(jobs) => self.faulty(file, FileFault::Several(jobs))?,
            Maker::Failed(job) => self.faulty(file, FileFault::Job(job))?,
            Maker::Broken(lines) => self.faulty(file, FileFault::Broken(lines))?,
        };
        Ok(Found {
            content: self.or_directory(file, found.content)?,
            stable: found.stable && is_stable,
            ..found
        })
    }

    /// For a file that the asking job could itself have made: it is taken as it stands.
    pub fn own_file(&mut self, file: FileId) -> Result<Found, Pending> {
        if self.graph.files[file].is_protected() {
            return self.source(file);
        }
        let holds_sources = self.disk.holds_sources(self.graph.files.name(file));
        self.graph.files[file].state.set(FileState::HOLDS_SOURCES, holds_sources);
        let found = self.stray(file)?;
        Ok(Found { content: self.or_directory(file, found.content)?, ..found })
    }

    fn or_directory(&mut self, file: FileId, content: Checksum) -> Result<Checksum, Pending> {
        if content == Checksum::ABSENT && self.graph.files[file].state.contains(FileState::HOLDS_SOURCES) {
            self.observe(file)?;
            if self.graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
                return Ok(SEEN_DIRECTORY);
            }
        }
        Ok(content)
    }

    fn faulty(&mut self, file: FileId, fault: FileFault) -> Result<Found, Pending> {
        Ok(Found { content: self.observe(file)?, fault: Some(fault), stable: false })
    }

    fn stray(&mut self, file: FileId) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let fault = match content {
            Checksum::ABSENT => Some(FileFault::Unbuildable),
            _ if is_installed(self.graph, self.graph.files.name(file)) => None,
            _ => Some(FileFault::Dangling),
        };
        Ok(Found { content, fault, stable: true })
    }

    fn below(&mut self, file: FileId, directory: FileId) -> Result<Found, Pending> {
        let above = self.file(directory, Need::OnDisk)?;
        if let Some(fault @ FileFault::Job(_)) = above.fault {
            return self.faulty(file, fault);
        }
        let mut found = self.stray(file)?;
        found.stable &= above.stable;
        if self.graph.files[directory].record.marks.contains(FileMarks::LINK) {
            found.fault = Some(FileFault::Unbuildable);
            if self.planner.config().link_support == LinkSupport::Full {
                found.content = BEHIND_LINK;
            }
        }
        Ok(found)
    }

    /// What there is to say of a file since the user was last told of it: `New`, `Steady` or nothing.
    fn take_announcement(&mut self, file: FileId) -> Option<Keyword> {
        let marks = self.graph.files[file].record.marks;
        let keyword = match marks.contains(FileMarks::ANNOUNCED) {
            false => Keyword::New,
            true => marks.contains(FileMarks::TOUCHED).then_some(Keyword::Steady)?,
        };
        if self.build.options.dry_run {
            return None;
        }
        self.graph.files.edit(file).marks = (marks | FileMarks::ANNOUNCED) - FileMarks::TOUCHED;
        Some(keyword)
    }

    pub fn source(&mut self, file: FileId) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let first_use = self.build.use_source(file, self.disk.tick);
        let node = &self.graph.files[file];
        if node.changed_at > first_use {
            return self.faulty(file, FileFault::Overwritten);
        }
        if node.state.contains(FileState::FROZEN) {
            return self.frozen(file, None);
        }
        if content == Checksum::ABSENT {
            // A directory that is listed as a source reads as any other directory without sources.
            return Ok(Found { content, fault: Some(FileFault::MissingSource), stable: true });
        }
        if let Some(keyword) = self.take_announcement(file) {
            let hint = self
                .planner
                .former_target_hint(self.graph, file)
                .filter(|_| self.build.reported.insert(file));
            self.build.say(keyword, self.graph.file_label(file), hint.into_iter().collect());
        }
        Ok(Found { content, fault: None, stable: true })
    }

    /// A frozen file, or a target of a frozen job, is whatever stands on disk.
    fn frozen(&mut self, file: FileId, job: Option<JobId>) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let is_phony = |job| {
            self.planner
                .targets(self.graph, job)
                .flags(self.graph.files.name(file))
                .is_some_and(|it| it.contains(TargetFlags::PHONY))
        };
        let is_missing = content == Checksum::ABSENT && !job.is_some_and(is_phony);
        if self.build.reported.insert(file) {
            let mut label = self.graph.file_label(file);
            label.rule = job.map_or(label.rule, |job| self.job_name(job).rule);
            let keyword = match self.take_announcement(file) {
                _ if is_missing => Some(Keyword::NoFileFrozen),
                Some(Keyword::New) => Some(Keyword::NewFrozen),
                _ => job.is_none().then_some(Keyword::Frozen),
            };
            if job.is_none() {
                self.build.summary.frozen.push(label.clone());
            }
            keyword.into_iter().for_each(|keyword| self.build.say(keyword, label.clone(), Vec::new()));
        }
        Ok(Found { content, fault: is_missing.then_some(FileFault::MissingFrozen), stable: false })
    }

    fn target(&mut self, file: FileId, job: JobId, need: Need) -> Result<Found, Pending> {
        if !self.job(job)? {
            return self.faulty(file, FileFault::Job(job));
        }
        let node = &self.graph.jobs[job];
        if node.frozen {
            return self.frozen(file, Some(job));
        }
        let (content, stable) = (node.record.content(file), node.is_clean());
        let must_be_there = need == Need::OnDisk && !self.build.dry_run.is_settled(job);
        if must_be_there && self.observe(file)? != content && !self.restore(file, job)? {
            return self.faulty(file, FileFault::Job(job));
        }
        if self.build.dry_run.may_change(job) {
            return Ok(Found { content: PREDICTED, fault: None, stable: false });
        }
        Ok(Found { content, fault: None, stable })
    }

    /// For a file that only has to be there.
    pub fn bring_back(&mut self, file: FileId, job: JobId) -> Result<(), Pending> {
        if self.job(job)? && status(self.graph.files.name(file)).is_none() {
            self.target(file, job, Need::OnDisk)?;
        }
        Ok(())
    }

    /// Has the job examined again, for a target that is not on disk as it left it.
    fn restore(&mut self, file: FileId, job: JobId) -> Result<bool, Pending> {
        self.build.concluded.remove(job);
        self.build.failed.remove(&job);
        self.build.attempts.entry(job).or_default().restore = Some(file);
        self.job(job)
    }

    /// For a reader that goes on despite an error: what a clean build would leave under this name.
    pub fn content_despite_error(
        &mut self,
        file: FileId,
        job: JobId,
        need: Need,
    ) -> Result<Checksum, Pending> {
        let on_disk = self.observe(file)?;
        let left = self.graph.jobs[job].record.content(file);
        match self.build.failed.get(&job).map(|failed| &failed.fault) {
            Some(JobFault::Own) if need == Need::OnDisk && on_disk != left => {
                self.restore(file, job).map(|_| on_disk)
            }
            Some(JobFault::Own) => Ok(left),
            // The job cannot run, so its old target must go.
            Some(JobFault::Dep(..)) if on_disk == left && left != Checksum::ABSENT => {
                if self.build.options.dry_run {
                    return Ok(Checksum::ABSENT);
                }
                if let Some(made) = self.disk.proof(self.graph, file) {
                    let _ = made.remove(as_path(self.graph.files.name(file)));
                }
                self.disk.mark_dirty(self.graph, vec![file]);
                self.observe(file)
            }
            _ => Ok(on_disk),
        }
    }

    /// Faults of the file itself get a line of their own, once.
    pub fn report_file_fault(&mut self, file: FileId, fault: &FileFault, reader: Option<&JobName>) {
        let name = self.graph.files.name(file);
        let (keyword, notes) = match fault {
            FileFault::Dangling => {
                let reader = Line::default().file(reader.map_or(b"a job", |reader| reader.name.as_slice()));
                let fact = reader.text(" read this file, but it is not a source and no rule builds it");
                (Keyword::Dangling, vec![fact, self.planner.dangling_hint(self.graph, name)])
            }
            FileFault::Overwritten => {
                (Keyword::Overwriting, vec![Line::new("it changed after this build first used it")])
            }
            FileFault::Several(jobs) => (Keyword::Multi, self.rule_lines(jobs)),
            _ => return,
        };
        if self.build.reported.insert(file) {
            self.build.say(keyword, self.graph.file_label(file), notes);
        }
    }
}
