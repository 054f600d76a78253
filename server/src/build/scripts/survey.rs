//! Finds the scripts that are stale or that wait for one that is, and how urgent each is.

use lmake_proto::flow::{Absence, JobFlags, JobIndex};
use lmake_proto::script::Update;
use rustc_hash::FxHashMap;

use super::Stage;
use crate::build::passes::Standing;
use crate::build::staleness::Pending;
use crate::build::walk::Walk;
use crate::exec::scheduler::Priority;
use crate::graph::{FileId, FileMarks, JobId, Staleness};
use crate::planner::explicit::ExplicitGraph;
use crate::planner::order::Order;

pub enum Finding {
    Work,
    Nothing,
    /// The client has had the request's last word.
    End,
}

enum Condition {
    UpToDate,
    Stale(Staleness),
    /// The walk must look at it, though nothing says that it will run.
    Unsure,
    /// With the source that it lacks.
    Unbuildable(Option<FileId>),
}

impl Walk<'_> {
    /// For a job that is not clean, or that has an amendment.
    fn condition(&mut self, explicit: &ExplicitGraph, index: JobIndex) -> Result<Condition, Pending> {
        let (definition, is_first_pass) = (&explicit[index], self.build.passes.pass == 1);
        let mut sources = definition.plan.deps.iter().filter(|dep| dep.absence == Absence::Fatal);
        // A file that is being hashed is there.
        let missing =
            sources.find(|dep| self.disk.exists(self.graph, dep.file) == Ok(false)).map(|dep| dep.file);
        if missing.is_some() || definition.flags.contains(JobFlags::BROKEN) {
            // A job that only an old trace asks for may no longer matter.
            let counts = is_first_pass && self.build.passes.order.is_required(index);
            return Ok(if counts { Condition::Unbuildable(missing) } else { Condition::UpToDate });
        }
        if !definition.has_command {
            let is_link = |file| self.graph.files[file].record.marks.contains(FileMarks::LINK);
            if !self.build.passes.is_guest && !definition.plan.dep_files().any(is_link) {
                self.graph.mark_clean(definition.job);
                definition.plan.dep_files().for_each(|file| self.graph.keep_reader(file, definition.job));
            }
            return Ok(Condition::UpToDate);
        }
        if self.build.passes.has_had_turn(index) && definition.is_action(self.graph) {
            return Ok(Condition::UpToDate);
        }
        let is_outdated = self.outdated_amendment(explicit, index)?.is_some();
        Ok(match self.script_staleness(explicit, index)? {
            Some(reason) => Condition::Stale(reason),
            None if is_outdated => Condition::Unsure,
            None => Condition::UpToDate,
        })
    }

    /// The longest path from each job to a goal. Where the order shows, as one at a time, it is counted in jobs,
    /// which gives the same order in every build.
    fn prioritize(
        &self,
        explicit: &ExplicitGraph,
        order: &Order,
        work: &[JobIndex],
        standings: &mut [Standing],
    ) {
        let counts_jobs = self.build.options.max_jobs == Some(1) || self.build.options.dry_run;
        for &index in work.iter().rev() {
            let own = match explicit[index].has_command {
                false => 0,
                true if counts_jobs => 1,
                true => self.planner.estimate(self.graph, explicit[index].job).as_millis() + 1,
            };
            let priority = &mut standings[index as usize].priority;
            *priority = priority.saturating_add(own.try_into().unwrap_or(Priority::MAX));
            let priority = *priority;
            for &need in explicit[index].needs.iter().chain(order.traced_needs(index)) {
                standings[need as usize].priority = standings[need as usize].priority.max(priority);
            }
        }
    }

    fn refuse(&self, job: JobId, missing: Option<FileId>) -> Finding {
        let missing = missing.map(|file| self.graph.files.name(file).into());
        self.build.update(Update::Unbuildable { label: self.job_name(job).name, missing });
        Finding::End
    }

    pub(super) fn survey(&mut self, explicit: &ExplicitGraph) -> Result<Finding, Pending> {
        let passes = &mut self.build.passes;
        let order = match self.build.scripts.stage {
            Stage::FirstGoal(index, _) => {
                passes.first_order.insert(explicit.order(self.graph, &[index])).clone()
            }
            _ => explicit.order(self.graph, &passes.goals),
        };
        let (uses_marks, version) = (!passes.is_guest, self.graph.clean_version);
        passes.order = order.clone();
        if uses_marks && order.clean_at.get() == Some(version) {
            return Ok(Finding::Nothing);
        }
        let mut standings = vec![Standing::default(); explicit.definitions.len() + 1];
        let (mut work, mut reasons, mut outcome, mut are_clean) =
            (Vec::new(), Vec::new(), Ok(()), uses_marks);
        let mut lacking = FxHashMap::default();
        for &index in &order.sequence {
            let definition = &explicit[index];
            let is_clean = |walk: &Self| walk.graph.jobs[definition.job].is_clean();
            let condition = match uses_marks && is_clean(self) && !explicit.amendments.contains_key(&index) {
                true => Ok(Condition::UpToDate),
                false => self.condition(explicit, index),
            };
            are_clean &= is_clean(self);
            let (mut looks_stale, mut waits) = match condition {
                Ok(Condition::UpToDate) => (false, false),
                Ok(Condition::Unsure) => (false, true),
                Ok(Condition::Stale(reason)) => {
                    reasons.extend(self.build.options.dry_run.then_some((index, reason)));
                    (true, true)
                }
                Ok(Condition::Unbuildable(missing)) if definition.flags.contains(JobFlags::ORDER_ONLY) => {
                    lacking.insert(index, missing);
                    (false, false)
                }
                Ok(Condition::Unbuildable(missing)) => return Ok(self.refuse(definition.job, missing)),
                // Each is looked at before any is waited for, so that files are hashed side by side.
                Err(pending) => {
                    outcome = Err(pending);
                    continue;
                }
            };
            if !work.is_empty() && !looks_stale {
                let (traced, of) = (order.traced_needs(index), |need: &JobIndex| &standings[*need as usize]);
                looks_stale = definition.input_needs().iter().chain(traced).any(|need| of(need).looks_stale);
                waits |= looks_stale || definition.needs.iter().chain(traced).any(|need| of(need).waits);
            }
            let mut needs = definition.needs.iter().take_while(|_| waits && !lacking.is_empty());
            if let Some(&missing) = needs.find_map(|need| lacking.get(need)) {
                return Ok(self.refuse(definition.job, missing));
            }
            let is_surveyed = self.build.passes.pass == 1 || self.build.passes.has_had_turn(index);
            standings[index as usize] = Standing { looks_stale, waits, is_surveyed, ..Standing::default() };
            work.extend(waits.then_some(index));
        }
        outcome?;
        if work.is_empty() {
            order.clean_at.set(are_clean.then_some(version));
            return Ok(Finding::Nothing);
        }
        self.prioritize(explicit, &order, &work, &mut standings);
        self.build.passes.set_standings(standings);
        self.tell_expected(explicit, &work);
        if self.build.options.dry_run {
            self.pretend(explicit, &work, reasons.into_iter().collect());
            if matches!(self.build.scripts.stage, Stage::FirstGoal(..)) {
                self.build.update(Update::FirstGoalRemade);
            }
            return Ok(Finding::End);
        }
        self.build.concluded.clear();
        for &index in order.sequence.iter().filter(|&&index| !self.build.passes.standing(index).waits) {
            self.build.concluded.insert(explicit[index].job);
        }
        Ok(Finding::Work)
    }
}
