//! A dry run: the walk notes the jobs that it would queue, and goes on as if they had run.

use std::collections::hash_map::Entry;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use rustc_hash::{FxHashMap, FxHashSet};

use super::JobFault;
use super::staleness::Pending;
use super::walk::{Step, Walk};
use crate::files::status;
use crate::graph::{Candidate, DepMarks, FileId, IdSet, JobId, Maker, Staleness};
use crate::stack::with_stack;

#[derive(Clone, Copy)]
pub enum Cause {
    Stale(Staleness),
    /// This dependency would be made again, and may come out changed.
    Dep(FileId),
    /// A job that may run would need this removed target.
    Wanted(FileId),
    /// For another build.
    Running,
}

#[derive(Clone, Copy)]
pub struct Prediction {
    pub cause: Cause,
    /// A job that only brings back a target is expected to make the same again.
    pub may_change: bool,
}

/// It stays empty in a real build.
#[derive(Default)]
pub struct DryRun {
    predictions: FxHashMap<JobId, Prediction>,
    /// As they were met.
    jobs: Vec<JobId>,
    /// Files that are buildable only if some job makes a star target that it has not made before.
    guessed: FxHashSet<FileId>,
    /// For a job, the place of the critical barrier at which a real build would run it before looking further.
    barriers: FxHashMap<JobId, usize>,
    /// Stale jobs for which a cache has an entry that matches, as far as is known.
    pub hits: IdSet<JobId>,
    /// For `lshow --why`: what was said of each job, and whether it is surely stale.
    told: FxHashMap<JobId, (bool, Line)>,
}

impl DryRun {
    pub fn may_change(&self, job: JobId) -> bool {
        self.predictions.get(&job).is_some_and(|prediction| prediction.may_change)
    }

    /// Whether a missing target would add nothing to what is known of the job.
    pub fn is_settled(&self, job: JobId) -> bool {
        self.predictions.get(&job).is_some_and(|it| matches!(it.cause, Cause::Stale(_) | Cause::Running))
    }

    pub fn is_guessed(&self, file: FileId) -> bool {
        self.guessed.contains(&file)
    }

    pub fn guess(&mut self, file: FileId, job: JobId) -> Maker {
        self.guessed.insert(file);
        Maker::Job(job)
    }

    pub fn pass_barrier(&mut self, job: JobId, index: usize) {
        self.barriers.entry(job).and_modify(|first| *first = index.min(*first)).or_insert(index);
    }
}

impl Walk<'_> {
    pub fn predict(&mut self, job: JobId, prediction: Prediction) -> Step {
        let dry_run = &mut self.build.dry_run;
        if dry_run.predictions.insert(job, prediction).is_none() {
            dry_run.jobs.push(job);
        }
        self.build.concluded.insert(job);
        Step::Concluded
    }

    /// Makes the checks that stand between a stale job and its start.
    pub fn predict_run(
        &mut self,
        job: JobId,
        reason: Staleness,
        predicted_dep: Option<FileId>,
    ) -> Result<Step, Pending> {
        // A hit takes no resource.
        if !self.build.dry_run.hits.contains(job)
            && let Err(lines) = self.demand(job, reason)?
        {
            self.fail(job, JobFault::Refused(lines));
            return Ok(Step::Concluded);
        }
        let targets = self.planner.targets(self.graph, job);
        if let Err(step) = self.prepare(job, &targets, &[])? {
            return Ok(step);
        }
        let only_restores = matches!(reason, Staleness::TargetMissing(_) | Staleness::TargetOverwritten(_));
        let may_change = !only_restores || predicted_dep.is_some();
        Ok(self.predict(job, Prediction { cause: Cause::Stale(reason), may_change }))
    }

    pub fn rests_on_guess(&self, candidate: &Candidate) -> bool {
        let mut deps = self.planner.static_deps(candidate.job).iter();
        candidate.conditional && deps.any(|dep| self.build.dry_run.is_guessed(dep.file))
    }
    fn maker_in(&self, file: FileId) -> Option<JobId> {
        match self.build.makers.get(&file) {
            Some(Maker::Job(job)) => Some(*job),
            _ => self
                .planner
                .job_of(self.graph, file)
                .filter(|&job| self.build.concluded.contains(job) || self.build.failed.contains_key(&job)),
        }
    }

    /// The job's static dependencies, and its recorded ones before the place `end`, that jobs make.
    fn made_deps(&self, job: JobId, end: usize) -> Vec<(FileId, JobId)> {
        let node = &self.graph.jobs[job];
        let planned = self.planner.static_deps(job).iter().map(|dep| dep.file);
        let hidden = node.record.deps.iter().take(end).skip(node.record.static_count as usize);
        let hidden = hidden.filter(|dep| !dep.marks.contains(DepMarks::OWN)).map(|dep| dep.file);
        planned.chain(hidden).filter_map(|file| Some((file, self.maker_in(file)?))).collect()
    }

    /// The jobs that the build reaches by the dependencies of each job that come before its `end`.
    fn reached(&self, end: impl Fn(JobId) -> usize) -> IdSet<JobId> {
        let mut reached = IdSet::default();
        let mut jobs: Vec<_> = self.build.targets.iter().filter_map(|&file| self.maker_in(file)).collect();
        while let Some(job) = jobs.pop() {
            if reached.insert(job) {
                jobs.extend(self.made_deps(job, end(job)).into_iter().map(|(_, maker)| maker));
            }
        }
        reached
    }

    /// The jobs that the build reaches only past a critical barrier, so that it may turn out not to need them.
    fn behind_barriers(&self) -> IdSet<JobId> {
        let barriers = &self.build.dry_run.barriers;
        if barriers.is_empty() {
            return IdSet::default();
        }
        let before = self.reached(|job| barriers.get(&job).copied().unwrap_or(usize::MAX));
        self.reached(|_| usize::MAX).without(&before)
    }

    /// Puts the job in `order`, after those that it needs.
    fn line_up(&mut self, job: JobId, seen: &mut IdSet<JobId>, order: &mut Vec<JobId>) {
        if self.build.failed.contains_key(&job) || !seen.insert(job) {
            return;
        }
        for (file, maker) in self.made_deps(job, usize::MAX) {
            let node = &self.graph.jobs[maker];
            let is_removed = || {
                !node.frozen
                    && node.record.content(file) != Checksum::ABSENT
                    && status(self.graph.files.name(file)).is_none()
            };
            if let Entry::Vacant(entry) = self.build.dry_run.predictions.entry(maker) {
                if !is_removed() {
                    continue;
                }
                entry.insert(Prediction { cause: Cause::Wanted(file), may_change: false });
            }
            with_stack(|| self.line_up(maker, seen, order));
        }
        order.push(job);
    }

    pub fn tell_predictions(&mut self) {
        let (mut seen, mut order) = (IdSet::default(), Vec::new());
        for job in std::mem::take(&mut self.build.dry_run.jobs) {
            self.line_up(job, &mut seen, &mut order);
        }
        let behind = self.behind_barriers();
        for job in order {
            let cause = self.build.dry_run.predictions[&job].cause;
            let mut notes = vec![match cause {
                Cause::Stale(reason) => self.graph.describe_staleness(reason),
                Cause::Dep(file) => self.graph.describe_predicted_dep(file),
                Cause::Wanted(file) => self
                    .graph
                    .describe_staleness(Staleness::TargetMissing(file))
                    .text(", which a job that may run needs"),
                Cause::Running => Line::new("it is running now, for another build"),
            }];
            notes.extend(
                behind.contains(job).then(|| Line::new("if it is still needed after a critical barrier")),
            );
            let has_cache = self.planned(job).is_some_and(|plan| plan.settings.cache.is_some());
            let is_stale = matches!(cause, Cause::Stale(_));
            let may_hit = if is_stale { self.build.dry_run.hits.contains(job) } else { has_cache };
            notes.extend(may_hit.then(|| Line::new("the cache may have its result")));
            let is_sure = is_stale && !may_hit && !behind.contains(job);
            let keyword = if is_sure { Keyword::WillRun } else { Keyword::MayRun };
            self.foretell(job, keyword, is_stale, notes);
        }
    }

    pub fn foretell(&mut self, job: JobId, keyword: Keyword, is_stale: bool, notes: Vec<Line>) {
        if self.build.client.is_muted {
            self.build.dry_run.told.extend(notes.first().map(|note| (job, (is_stale, note.clone()))));
        }
        self.build.count(keyword);
        self.build.say(keyword, self.job_name(job), notes);
    }

    /// What this dry run has found of a job; `None` if it is up to date.
    pub fn describe_prediction(&self, job: JobId) -> Option<Line> {
        let join = |start: &str, rest: &Line| Line([Line::new(start).0, rest.0.clone()].concat());
        Some(
            match (self.build.dry_run.told.get(&job), self.build.failed.get(&job).map(|failed| &failed.fault))
            {
                _ if self.exec.runs.contains_key(&job) => Line::new("running"),
                _ if self.graph.jobs[job].frozen => Line::new("frozen"),
                (Some((true, note)), _) => join("out of date: ", note),
                (Some((false, note)), _) => join("may be out of date: ", note),
                (_, Some(JobFault::Own)) => Line::new("in error"),
                (_, Some(JobFault::Dep(file, _))) => {
                    Line::new("in error, because of ").file(self.graph.files.name(*file))
                }
                (_, Some(JobFault::Refused(lines))) => join("out of date, and cannot run: ", lines.first()?),
                (None, None) => return None,
            },
        )
    }
}
