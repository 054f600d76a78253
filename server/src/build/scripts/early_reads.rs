//! Finds out whether a script that has just run read a built file that the graph does not put before it. That
//! file is then built, and if it comes out changed the script runs again, with nothing said of its first run.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::flow::{JobFlags, JobIndex};
use lmake_proto::path;
use rustc_hash::FxHashSet;

use super::silent_fault;
use crate::build::staleness::{Judgement, Pending};
use crate::build::walk::Walk;
use crate::build::{FileFault, JobFault};
use crate::files::{status, was_born_after};
use crate::graph::{Dep, DepMarks, FileId, FileState, JobId, Staleness, State, Tick};
use crate::planner::explicit::ExplicitGraph;
use crate::planner::order::is_only_looked_at;
use crate::record::amend;

impl Walk<'_> {
    /// Whether `maker` cannot be concluded before `reader` is.
    fn waits_for(&self, explicit: &ExplicitGraph, maker: JobIndex, reader: JobIndex) -> bool {
        let (mut waiting, mut seen) = (vec![maker], FxHashSet::default());
        while let Some(index) = waiting.pop() {
            if index == reader {
                return true;
            }
            if !self.build.concluded.contains(explicit[index].job) && seen.insert(index) {
                waiting.extend(self.prerequisites(explicit, Some(index)));
                waiting.extend(self.build.scripts.awaited.get(&index).into_iter().flatten());
            }
        }
        false
    }

    /// The built files that it read, and that were not known to be up to date as it `began`.
    fn unordered_reads(
        &self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        began: Tick,
    ) -> Vec<(Dep, JobIndex)> {
        let (definition, record) = (&explicit[index], &self.graph.jobs[explicit[index].job].record);
        let has_failed = matches!(record.state, State::Failed(_));
        let stays = match has_failed {
            // The user has seen a failure on the terminal already.
            true => definition.flags.intersects(JobFlags::CONSOLE | JobFlags::GENERATOR),
            false => definition.is_action(self.graph),
        };
        if stays || self.build.passes.halted_by.is_some() {
            return Vec::new();
        }
        let is_wanted = |dep: &&Dep| {
            self.graph.files[dep.file].state.contains(FileState::DECLARED)
                && (!is_only_looked_at(dep) || has_failed && dep.content == Checksum::ABSENT)
        };
        let was_ready = |maker: JobIndex| {
            let job = explicit[maker].job;
            maker == index || self.build.concluded.contains(job) && self.graph.jobs[job].ended_at < began
        };
        let made = record.hidden_deps().filter(is_wanted);
        let made = made.filter_map(|dep| Some((*dep, *explicit.makers.get(&dep.file)?)));
        let unlisted = if has_failed { self.unlisted_files(explicit, index) } else { Vec::new() };
        made.chain(unlisted).filter(|&(_, maker)| !was_ready(maker)).collect()
    }

    /// The needed targets that a listing may have shown it to be absent, as Python's does for an `import`.
    fn unlisted_files(&self, explicit: &ExplicitGraph, index: JobIndex) -> Vec<(Dep, JobIndex)> {
        let listings = self.project_listings(explicit, index);
        let is_in_listing =
            |file: FileId| listings.iter().any(|&(_, it)| it == path::parent(self.graph.files.name(file)));
        let order = &self.build.passes.order;
        let needed = order.sequence.iter().filter(|&&maker| !listings.is_empty() && order.is_required(maker));
        let targets =
            needed.flat_map(|&maker| explicit[maker].targets.iter().map(move |&file| (file, maker)));
        let missed =
            |file| Dep { file, content: Checksum::ABSENT, flags: DepFlags::TRACED, marks: DepMarks::PROBED };
        let is_new = |file| {
            was_born_after(self.graph.files.name(file), self.build.asked_at)
                || status(self.graph.files.name(file)).is_none()
        };
        targets
            .filter(|&(file, _)| is_in_listing(file) && is_new(file))
            .map(|(file, maker)| (missed(file), maker))
            .collect()
    }

    fn early_read(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        began: Tick,
    ) -> Result<Option<FileId>, Pending> {
        let mut reads = self.unordered_reads(explicit, index, began);
        reads.retain(|&(_, maker)| !self.waits_for(explicit, maker, index));
        if reads.is_empty() {
            return Ok(None);
        }
        self.build.scripts.awaited.insert(index, reads.iter().map(|&(_, maker)| maker).collect());
        // Each is asked for before any is waited for.
        let outcomes: Vec<_> = reads.iter().map(|&(_, maker)| self.job(explicit[maker].job)).collect();
        let outcomes = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        for ((dep, maker), is_made) in reads.into_iter().zip(outcomes) {
            let is_late = is_made && self.graph.jobs[explicit[maker].job].ended_at > began;
            if is_late && self.observe(dep.file)? != dep.content {
                return Ok(Some(dep.file));
            }
        }
        Ok(None)
    }

    /// Whether the job has failed, and not just for lack of a definition that no goal needs.
    fn has_failed(&self, explicit: &ExplicitGraph, mut job: JobId) -> bool {
        while let Some(failed) = self.build.failed.get(&job) {
            match failed.fault {
                JobFault::Dep(_, FileFault::Job(cause)) => job = cause,
                _ => return !explicit[explicit.indexes[&job]].flags.contains(JobFlags::BROKEN),
            }
        }
        false
    }

    /// A job is not up to date if what it read could not be brought up to date.
    pub(super) fn failed_read(&mut self, explicit: &ExplicitGraph, makers: &[JobIndex]) -> Option<Judgement> {
        let maker =
            makers.iter().map(|&maker| explicit[maker].job).find(|&job| self.has_failed(explicit, job))?;
        Some(Judgement::Faulty(JobFault::Dep(self.label_file(maker), FileFault::Job(maker))))
    }

    /// Nothing is said of its run, and the next request starts it again.
    fn postpone(&mut self, job: JobId) -> Judgement {
        self.build.attempts.remove(&job);
        self.graph.jobs.edit(job).state = State::Killed;
        silent_fault()
    }

    /// A run that began before this build did may have missed an edit that the user expects it to take in.
    fn missed_edit(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Result<Option<Staleness>, Pending> {
        let record = &self.graph.jobs[explicit[index].job].record;
        match record.run.sequence < self.build.scripts.first_sequence {
            true if !explicit[index].plan.has_command(record.command) => Ok(Some(Staleness::CommandChanged)),
            true => self.changed_dep(explicit, index, &|_, _| true),
            false => Ok(None),
        }
    }

    pub(super) fn verify_run(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        began: Tick,
    ) -> Result<Judgement, Pending> {
        let (job, missed) = (explicit[index].job, self.missed_edit(explicit, index)?);
        let reason = match missed {
            None => self.early_read(explicit, index, began)?.map(Staleness::DepChanged),
            missed => missed,
        };
        let makers = self.build.scripts.awaited.remove(&index).unwrap_or_default();
        let judgement = match reason {
            Some(reason) => {
                self.build.passes.standing_mut(index).is_due = true;
                Judgement::Stale(reason, None)
            }
            None if matches!(self.graph.jobs[job].record.state, State::Failed(_)) => {
                // A maker may only be waiting for its amendment.
                match !self.build.scripts.outdated.is_empty() && self.failed_read(explicit, &makers).is_some()
                {
                    true => self.postpone(job),
                    false => Judgement::Faulty(JobFault::Own),
                }
            }
            None if let Some(fault) = self.failed_read(explicit, &makers) => fault,
            None => {
                let entries = self.built_entry_deps(explicit, index, false);
                amend::set_built_entries(self.graph, explicit[index].job, &entries);
                // This makes it clean, so that neither the next pass nor the next request need look at it.
                self.staleness_on_disk(explicit, index)?;
                Judgement::UpToDate { stable: false }
            }
        };
        self.build.scripts.unverified.remove(&index);
        Ok(judgement)
    }
}
