//! How things stand for a job of an explicit graph: a file is whatever stands on disk.

mod dated;
mod scratch;

use std::time::{Duration, SystemTime};

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::JobIndex;
use lmake_proto::path::is_absolute;
use rustc_hash::FxHashMap;

use self::scratch::Excuse;
use super::staleness;

use super::staleness::{Found, Judgement, Need, Pending, Present, Terms};
use super::walk::Walk;
use crate::disk::traced::Misses;
use crate::graph::{
    Dep, DepMarks, EXCUSED, FileId, FileMarks, Graph, JobId, JobRecord, Segment, Staleness, State, Target,
};
use crate::plan::StaticDep;
use crate::planner::explicit::{Definition, ExplicitGraph};
use crate::planner::order::is_mere_probe;
use crate::record::amend;

struct OnDisk<'w, 'a> {
    walk: &'w mut Walk<'a>,
    explicit: &'w ExplicitGraph,
    index: JobIndex,
    job: JobId,
    /// Any other dependency is excused.
    counts: &'w dyn Fn(&Graph, &Dep) -> bool,
    /// What the record says of each file, and whether it was declared then. Only for inputs that have moved since.
    by_file: Option<FxHashMap<FileId, (Dep, bool)>>,
    /// With dates: an input counts if it is newer than this.
    reference: Option<SystemTime>,
    adopted: Vec<Dep>,
    misses: Option<Misses>,
    /// The answer rests on more than the files that the job is a reader of.
    is_unstable: bool,
}

impl OnDisk<'_, '_> {
    fn is_plain(&self, file: FileId) -> bool {
        !self.walk.graph.files[file].record.marks.intersects(FileMarks::LINK | FileMarks::DIRECTORY)
    }

    fn last_start(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.record().run.started.0.try_into().unwrap_or(0))
    }

    fn date(&self, file: FileId) -> Option<SystemTime> {
        self.walk.disk.date(self.walk.graph, file)
    }

    fn is_newer(&mut self, file: FileId) -> bool {
        let oldest = || self.explicit[self.index].targets.iter().filter_map(|&file| self.date(file)).min();
        self.reference = self.reference.or_else(oldest).or(Some(self.last_start()));
        self.date(file) > self.reference
    }

    /// With dates, `touch` counts. A date in the future would count for ever.
    fn is_touched(&self, file: FileId) -> bool {
        let node = &self.walk.graph.files[file];
        node.record.content != Checksum::ABSENT
            && node.record.made.is_none()
            && !node.ctime.is_settled(self.record().run.started)
            && !is_absolute(self.walk.graph.files.name(file))
            && self.date(file).is_some_and(|date| date > self.last_start() && date <= SystemTime::now())
    }

    /// Whether a discovered input that is not on record is surely as the last run found it.
    fn can_adopt(&self, file: FileId, content: Checksum) -> bool {
        let (record, node) = (self.record(), &self.walk.graph.files[file]);
        let is_old =
            self.is_plain(file) && content != Checksum::ABSENT && node.ctime.is_settled(record.run.started);
        record.state == State::Succeeded && (is_old || node.record.made == Some((self.job, content)))
    }

    /// With it, whether it was declared then.
    fn recorded(&mut self, file: FileId) -> Option<(Dep, bool)> {
        let record = &self.walk.graph.jobs[self.job].record;
        let all = || {
            let deps = record.deps.iter().rev().zip((0..record.deps.len()).rev());
            deps.map(|(dep, place)| (dep.file, (*dep, place < record.static_count as usize))).collect()
        };
        self.by_file.get_or_insert_with(all).get(&file).copied()
    }

    fn declared_input(&mut self, dep: &Dep, is_discovered: bool) -> Result<Found, Pending> {
        if self.explicit.policy.compares_dates {
            return Ok(Found::sound(
                if self.is_newer(dep.file) { Checksum::UNKNOWN } else { EXCUSED },
                false,
            ));
        }
        let content = self.walk.input_content(dep.file)?;

        let is_excused = dep.content == Checksum::UNKNOWN
            && match self.recorded(dep.file) {
                Some((recorded, was_declared)) if is_discovered || was_declared => {
                    recorded.content == content && content != Checksum::UNKNOWN
                }
                _ if is_discovered && self.can_adopt(dep.file, content) => {
                    self.adopted.push(Dep { content, ..*dep });
                    true
                }
                _ => false,
            };
        Ok(Found::sound(if is_excused { EXCUSED } else { content }, self.is_plain(dep.file)))
    }

    /// The job that left the file as it is.
    fn last_writer(&self, file: FileId, content: Checksum) -> Option<JobId> {
        self.walk.graph.files[file].record.made.filter(|&(_, made)| made == content).map(|(job, _)| job)
    }

    /// The same, if it is a job of this graph.
    fn last_writer_here(&self, file: FileId, content: Checksum) -> Option<JobIndex> {
        self.explicit.indexes.get(&self.last_writer(file, content)?).copied()
    }

    /// Whether a later job removed the file, so that a full build would not leave it either.
    fn is_cleared_away(&self, file: FileId, content: Checksum) -> bool {
        let is_later = |remover| self.walk.build.passes.order.comes_before(self.index, remover);
        content == Checksum::ABSENT && self.last_writer_here(file, content).is_some_and(is_later)
    }

    /// A directory is whole only with all that its job left in it, but for what a job of this graph removed.
    fn missing_below_target(&mut self) -> Result<Option<FileId>, Pending> {
        let left = self
            .record()
            .targets
            .iter()
            .filter(|it| it.content != Checksum::ABSENT && !it.flags.contains(TargetFlags::MATCH));
        let below: Vec<_> = left
            .map(|it| it.file)
            .filter(|&file| self.explicit[self.index].covers(self.walk.graph, file))
            .collect();
        for file in below {
            if !self.exists(file)? && self.last_writer_here(file, Checksum::ABSENT).is_none() {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }

    fn exists(&mut self, file: FileId) -> Result<bool, Pending> {
        let exists = self.walk.disk.exists(self.walk.graph, file);
        self.walk.await_hash(exists)
    }

    /// Whether running the job again for this change could go on for ever, or undo the work of others.
    fn is_excused(&self, dep: &Dep, content: Checksum) -> bool {
        if self.explicit.policy.guards_writes {
            return self.is_cleared_away(dep.file, content);
        }
        let (graph, is_updated) = (&*self.walk.graph, dep.marks.contains(DepMarks::OWN));
        // What jobs keep for themselves from one run to the next may go.
        if is_updated && content == Checksum::ABSENT && graph.files[dep.file].is_built() {
            return true;
        }
        self.last_writer(dep.file, content).is_some_and(|writer| {
            let updates_too = || {
                let record = &graph.jobs[writer].record;
                record.hidden_deps().any(|it| it.file == dep.file && it.marks.contains(DepMarks::OWN))
                    || record
                        .target(dep.file)
                        .is_some_and(|target| !target.flags.contains(TargetFlags::MATCH))
                        && !graph.makers_of(self.record().deps.iter()).any(|maker| maker == writer)
            };
            let is_circular =
                |&writer: &JobIndex| self.walk.build.passes.order.is_circular(self.index, writer);
            is_mere_probe(dep)
                || is_updated && updates_too()
                || self.explicit.indexes.get(&writer).is_some_and(is_circular)
        })
    }

    fn traced(&mut self, dep: &Dep) -> Result<Found, Pending> {
        let policy = self.explicit.policy;
        if policy.dates_unopened_inputs && dep.marks.contains(DepMarks::NAMED | DepMarks::PROBED) {
            return Ok(Found::sound(self.date_digest(dep.file)?, self.is_plain(dep.file)));
        }
        let content = self.walk.disk.traced_content(self.walk.graph, self.job, dep, &mut self.misses);
        let (content, graph) = (self.walk.await_hash(content)?, &*self.walk.graph);
        let has_same_program = || {
            self.walk.build.passes.search_path.has_same_outcome(
                graph,
                dep.file,
                dep.content == Checksum::ABSENT,
            )
        };
        let is_other_program = dep.marks.contains(DepMarks::IN_PATH) && !has_same_program();
        Ok(if is_other_program || (self.explicit.policy.compares_dates && self.is_touched(dep.file)) {
            Found::sound(Checksum::UNKNOWN, false)
        } else if content != dep.content && policy.has_scratch {
            match self.excuse_among_scratch(dep, content) {
                Excuse::None => Found::sound(content, false),
                excuse => Found::sound(EXCUSED, excuse == Excuse::Lasting),
            }
        } else if content != dep.content && self.is_excused(dep, content) {
            Found::sound(EXCUSED, false)
        } else {
            Found::sound(content, !graph.files.name(dep.file).ends_with(b"/"))
        })
    }
}

impl Present for OnDisk<'_, '_> {
    fn record(&self) -> &JobRecord {
        &self.walk.graph.jobs[self.job].record
    }

    fn dep(&mut self, dep: &Dep, planned: Option<&StaticDep>, _: Need) -> Result<Found, Pending> {
        match planned {
            _ if !(self.counts)(self.walk.graph, dep) => Ok(Found::sound(EXCUSED, false)),
            Some(planned) if self.explicit.policy.dates_unopened_inputs => self.dated_input(dep, planned),
            Some(planned) => self.declared_input(dep, planned.is_discovered),
            None => self.traced(dep),
        }
    }

    fn is_alike_for_all(&self, dep: &Dep) -> bool {
        let node = &self.walk.graph.files[dep.file];
        !self.explicit.policy.compares_dates
            && !dep.marks.contains(DepMarks::IN_PATH)
            && !node.is_built()
            && node.record.made.is_none()
    }

    fn is_matched(&self, segment: &Segment) -> bool {
        self.walk.graph.is_matched(segment, self.walk.build.viewpoint)
    }

    fn mark_matched(&mut self, segment: &Segment) {
        self.walk.graph.mark_matched(segment, self.walk.build.viewpoint);
    }

    fn changed_listing(&mut self, _: Need) -> Result<Option<FileId>, Pending> {
        Ok(match self.explicit.policy.has_scratch {
            true => self.walk.changed_upstream_entries(self.explicit, self.index),
            false => self.walk.disk.changed_built_entries(self.walk.graph, self.job),
        })
    }

    fn missing_target(&mut self) -> Result<Option<FileId>, Pending> {
        let Definition { targets, has_optional_target, .. } = &self.explicit[self.index];
        let was_not_made =
            |&file: &FileId| self.record().target(file).is_some_and(|it| it.content == Checksum::ABSENT);
        let is_last_spared = *has_optional_target && targets.last().is_some_and(was_not_made);
        for &file in &targets[..targets.len() - usize::from(is_last_spared)] {
            if !self.exists(file)? {
                return Ok(Some(file));
            }
            self.is_unstable |= !self.is_plain(file);
        }
        self.missing_below_target()
    }

    /// Jobs of one graph may share a file, so it is enough that one of them left it so.
    fn changed_target(&mut self) -> Result<Option<Staleness>, Pending> {
        if self.explicit.policy.guards_targets {
            return self.altered_target();
        }
        if !self.explicit.policy.guards_writes {
            return Ok(None);
        }
        for Target { file, content: left, flags } in self.record().targets.clone() {
            let content = self.walk.observe(file)?;
            if content == left || !flags.contains(TargetFlags::WRITE) {
                continue;
            }
            self.is_unstable = true;
            match content {
                Checksum::ABSENT if !self.is_cleared_away(file, content) => {
                    return Ok(Some(Staleness::TargetMissing(file)));
                }
                _ if self.last_writer_here(file, content).is_none() => {
                    return Ok(Some(Staleness::TargetOverwritten(file)));
                }
                _ => {}
            }
        }
        Ok(None)
    }
}

impl<'a> Walk<'a> {
    /// That of a directory holds until a job runs. Where dates count, a directory has none.
    pub fn input_content(&mut self, file: FileId) -> Result<Checksum, Pending> {
        if self.build.explicit.as_ref().is_some_and(|explicit| explicit.policy.dates_unopened_inputs) {
            let content = self.disk.through_link(self.graph, file);
            return Ok(self.await_hash(content)?.1);
        }
        if let Some(&content) = self.build.passes.directories.get(&file) {
            return Ok(content);
        }
        let content = self.disk.input_content(self.graph, file);
        let content = self.await_hash(content)?;
        if self.graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
            self.build.passes.directories.insert(file, content);
        }
        Ok(content)
    }

    fn on_disk<'w>(
        &'w mut self,
        explicit: &'w ExplicitGraph,
        index: JobIndex,
        counts: &'w dyn Fn(&Graph, &Dep) -> bool,
    ) -> OnDisk<'w, 'a> {
        let (job, is_unstable) = (explicit[index].job, explicit.policy.compares_dates);
        OnDisk {
            walk: self,
            explicit,
            index,
            job,
            counts,
            by_file: None,
            reference: None,
            adopted: Vec::new(),
            misses: None,
            is_unstable,
        }
    }

    /// Why the job must run if those that it needs change nothing. If it need not, it may become clean.
    pub fn staleness_on_disk(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
    ) -> Result<Option<Staleness>, Pending> {
        let Definition { job, plan, targets, has_command, .. } = &explicit[index];
        let (job, uses_marks) = (*job, !self.build.passes.is_guest);
        if uses_marks && self.graph.jobs[job].is_clean() {
            return Ok(None);
        }
        let mut present = self.on_disk(explicit, index, &|_, _| true);
        if !has_command {
            return staleness::plain_staleness(plan, &mut present);
        }
        if plan.settings.is_generator && !present.is_as_generated()? {
            return Ok(present.staleness_by_dates());
        }
        let stable =
            match staleness::judge(plan, Terms { forgets_errors: true, ..Terms::default() }, &mut present)? {
                Judgement::Stale(reason, _) => return Ok(Some(reason)),
                Judgement::UpToDate { stable } => stable && !present.is_unstable,
                Judgement::Faulty(_) | Judgement::Unsure(_) => false,
            };
        if explicit.policy.dates_unopened_inputs && present.has_dropped_input() {
            return Ok(Some(Staleness::StaticDepsChanged));
        }
        if let adopted @ [_, ..] = &std::mem::take(&mut present.adopted)[..] {
            amend::adopt_deps(self.graph, job, adopted);
        }
        if stable && uses_marks {
            self.graph.mark_clean(job);
            let guarded =
                self.graph.jobs[job].record.targets.iter().filter(|_| explicit.policy.guards_writes);
            let guarded: Vec<_> = guarded.map(|target| target.file).collect();
            targets.iter().chain(&guarded).for_each(|&file| self.graph.keep_reader(file, job));
        }
        Ok(None)
    }

    /// The same, where only a change to a dependency that `counts` is a reason.
    pub fn changed_dep(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        counts: &dyn Fn(&Graph, &Dep) -> bool,
    ) -> Result<Option<Staleness>, Pending> {
        let terms = Terms { only_deps: true, ..Terms::default() };
        let judgement =
            staleness::judge(&explicit[index].plan, terms, &mut self.on_disk(explicit, index, counts))?;
        Ok(if let Judgement::Stale(reason, _) = judgement { Some(reason) } else { None })
    }

    pub fn lacks_target(&mut self, explicit: &ExplicitGraph, index: JobIndex) -> Result<bool, Pending> {
        Ok(self.on_disk(explicit, index, &|_, _| true).missing_target()?.is_some())
    }
}
