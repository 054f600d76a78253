//! Decides whether a job of a flow is stale, from its record and the disk as it is now.

use std::time::{Duration, SystemTime};

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::flow::{JobFlags, Rank};
use lmake_proto::path::is_absolute;
use rustc_hash::FxHashMap;

use super::inputs::Awaited;
use super::order::{Order, is_mere_probe};
use super::{Definition, FlowGraph};
use crate::engine::Engine;
use crate::graph::{Dep, DepMarks, FileId, FileMarks, Graph, JobId, Staleness, State};

/// Returns from the function with the reason, if there is one.
macro_rules! first {
    ($reason:expr) => {
        if let Some(reason) = $reason {
            return Ok(Some(reason));
        }
    };
}

pub struct Judge<'a> {
    pub engine: &'a mut Engine,
    pub flow: &'a FlowGraph,
    pub order: &'a Order,
    /// The contents of directories, which hold until a job runs.
    pub directories: &'a mut FxHashMap<FileId, Checksum>,
    pub search_path: &'a mut super::search::SearchPath,
}

impl Judge<'_> {
    pub fn staleness(&mut self, rank: Rank) -> Awaited<Option<Staleness>> {
        let definition = &self.flow[rank];
        first!(definition.flags.contains(JobFlags::ALWAYS).then_some(Staleness::Forced));
        first!(self.missing_target(rank)?.map(Staleness::TargetMissing));
        let Some(command) = definition.command else { return Ok(None) };
        first!(self.changed_input(rank)?.map(Staleness::DepChanged));
        let record = &self.engine.graph.jobs[definition.job].record;
        first!(match record.state {
            State::NeverRan => Some(Staleness::NeverRan),
            State::Started | State::Killed => Some(Staleness::Interrupted),
            State::Cleaned => Some(Staleness::Cleaned),
            State::Forgotten => Some(Staleness::Forgotten),
            _ if record.command != command.0 && record.command != self.flow.digest_on_record(command).0 => {
                Some(Staleness::CommandChanged)
            }
            State::Void => Some(Staleness::Void),
            State::Failed(_) => Some(Staleness::ErrorForgotten),
            State::Succeeded => None,
        });
        first!(self.changed_trace(rank, |_, _| true)?.map(Staleness::DepChanged));
        first!(self.engine.changed_built_entries(definition.job).map(Staleness::DepChanged));
        if self.flow.policy.guards_writes { self.changed_write(rank) } else { Ok(None) }
    }

    pub fn missing_target(&mut self, rank: Rank) -> Awaited<Option<FileId>> {
        let Definition { job, targets, has_optional_target, .. } = &self.flow[rank];
        let record = &self.engine.graph.jobs[*job].record;
        let was_not_made =
            |&file: &FileId| record.target(file).is_some_and(|it| it.content == Checksum::ABSENT);
        let is_last_spared = *has_optional_target && targets.last().is_some_and(was_not_made);
        for &file in &targets[..targets.len() - usize::from(is_last_spared)] {
            first!((!self.engine.exists(file)?).then_some(file));
        }
        self.missing_below_target(rank)
    }

    /// A directory is whole only with all that its job left in it, but for what a job of this flow removed.
    fn missing_below_target(&mut self, rank: Rank) -> Awaited<Option<FileId>> {
        let (definition, graph) = (&self.flow[rank], &self.engine.graph);
        let left = graph.jobs[definition.job].record.targets.iter();
        let left = left.filter(|it| it.content != Checksum::ABSENT && !it.flags.contains(TargetFlags::MATCH));
        let below: Vec<_> = left.map(|it| it.file).filter(|&file| definition.covers(graph, file)).collect();
        for file in below {
            let is_absent = self.engine.observe(file).ok_or(file)? == Checksum::ABSENT;
            let is_missing = is_absent
                && self.last_writer_here(file, Checksum::ABSENT).is_none()
                && !self.engine.exists(file)?;
            first!(is_missing.then_some(file));
        }
        Ok(None)
    }

    pub fn input_content(&mut self, file: FileId) -> Awaited<Checksum> {
        if let Some(&content) = self.directories.get(&file) {
            return Ok(content);
        }
        let content = self.engine.input_content(file)?;
        if self.engine.graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
            self.directories.insert(file, content);
        }
        Ok(content)
    }

    fn last_start(&self, job: JobId) -> SystemTime {
        let started = self.engine.graph.jobs[job].record.run.started;
        SystemTime::UNIX_EPOCH + Duration::from_nanos(started.0.try_into().unwrap_or(0))
    }

    fn newer_input(&self, definition: &Definition) -> Option<FileId> {
        let oldest = definition.targets.iter().filter_map(|&file| self.engine.date(file)).min();
        let reference = oldest.unwrap_or_else(|| self.last_start(definition.job));
        let mut files = definition.inputs.iter().map(|&(file, _)| file);
        files.find(|&file| self.engine.date(file).is_some_and(|date| date > reference))
    }

    /// Whether a discovered input that is not on record is surely as the last run found it.
    fn can_adopt(&self, job: JobId, file: FileId, content: Checksum) -> bool {
        let record = &self.engine.graph.jobs[job].record;
        let node = &self.engine.graph.files[file];
        let is_own = node.record.made == Some((job, content));
        let is_old = !node.record.marks.intersects(FileMarks::LINK | FileMarks::DIRECTORY)
            && content != Checksum::ABSENT
            && node.ctime.is_settled(record.run.started);
        record.state == State::Succeeded && (is_own || is_old)
    }

    /// Puts discovered inputs on record, after the declared ones.
    fn adopt(&mut self, job: JobId, inputs: &[Dep]) {
        let graph = &mut self.engine.graph;
        let record = &graph.jobs[job].record;
        let (declared, traced) = record.deps.split_at(record.static_count as usize);
        graph.set_deps(job, [declared, inputs, traced].concat().into());
        graph.jobs.edit(job).static_count += inputs.len() as u32;
    }

    pub fn changed_input(&mut self, rank: Rank) -> Awaited<Option<FileId>> {
        let definition = &self.flow[rank];
        if self.flow.policy.compares_dates {
            return Ok(self.newer_input(definition));
        }
        // Only for inputs that have moved since the last run. Each with whether it was declared then.
        let mut by_file: Option<FxHashMap<FileId, (Checksum, bool)>> = None;
        let mut adopted = Vec::new();
        for (place, &(file, is_discovered)) in definition.inputs.iter().enumerate() {
            let content = self.input_content(file)?;
            let record = &self.engine.graph.jobs[definition.job].record;
            let recorded = match record.deps[..record.static_count as usize].get(place) {
                Some(dep) if dep.file == file => Some(dep.content),
                _ => {
                    let all = || {
                        let deps = record.deps.iter().enumerate().rev();
                        deps.map(|(place, dep)| {
                            (dep.file, (dep.content, place < record.static_count as usize))
                        })
                        .collect()
                    };
                    let found = by_file.get_or_insert_with(all).get(&file);
                    found.and_then(|&(content, was_declared)| {
                        (is_discovered || was_declared).then_some(content)
                    })
                }
            };
            let is_same = match recorded {
                Some(recorded) => recorded == content,
                None if is_discovered && self.can_adopt(definition.job, file, content) => {
                    adopted.push(Dep { file, content, flags: DepFlags::all(), marks: DepMarks::empty() });
                    true
                }
                None => false,
            };
            first!((!is_same).then_some(file));
        }
        if !adopted.is_empty() {
            self.adopt(definition.job, &adopted);
        }
        Ok(None)
    }

    /// The job that left the file as it is.
    fn last_writer(&self, file: FileId, content: Checksum) -> Option<JobId> {
        self.engine.graph.files[file].record.made.filter(|&(_, made)| made == content).map(|(job, _)| job)
    }

    /// The same, if it is a job of this flow.
    fn last_writer_here(&self, file: FileId, content: Checksum) -> Option<Rank> {
        self.flow.ranks.get(&self.last_writer(file, content)?).copied()
    }

    /// Whether a later job removed the file, so that a full build would not leave it either.
    fn is_cleared_away(&self, rank: Rank, file: FileId, content: Checksum) -> bool {
        content == Checksum::ABSENT
            && self
                .last_writer_here(file, content)
                .is_some_and(|remover| self.order.comes_before(rank, remover))
    }

    /// Whether running the job again for this change could go on for ever, or undo the work of others.
    fn is_excused(&self, rank: Rank, dep: &Dep, content: Checksum) -> bool {
        if self.flow.policy.guards_writes {
            return self.is_cleared_away(rank, dep.file, content);
        }
        let (graph, is_updated) = (&self.engine.graph, dep.marks.contains(DepMarks::OWN));
        // What jobs keep for themselves from one run to the next may go.
        if is_updated && content == Checksum::ABSENT && graph.files[dep.file].is_built() {
            return true;
        }
        self.last_writer(dep.file, content).is_some_and(|writer| {
            let updates_too = || {
                let record = &graph.jobs[writer].record;
                record.hidden_deps().iter().any(|it| it.file == dep.file && it.marks.contains(DepMarks::OWN))
                    || record
                        .target(dep.file)
                        .is_some_and(|target| !target.flags.contains(TargetFlags::MATCH))
                        && !graph
                            .makers_of(&graph.jobs[self.flow[rank].job].record.deps)
                            .any(|maker| maker == writer)
            };
            is_mere_probe(dep)
                || is_updated && updates_too()
                || self.flow.ranks.get(&writer).is_some_and(|&writer| self.order.is_circular(rank, writer))
        })
    }

    /// With dates, `touch` counts. A date in the future would count for ever.
    fn is_touched(&self, job: JobId, file: FileId) -> bool {
        let node = &self.engine.graph.files[file];
        let started = self.engine.graph.jobs[job].record.run.started;
        node.record.content != Checksum::ABSENT
            && node.record.made.is_none()
            && !node.ctime.is_settled(started)
            && !is_absolute(self.engine.graph.files.name(file))
            && self
                .engine
                .date(file)
                .is_some_and(|date| date > self.last_start(job) && date <= SystemTime::now())
    }

    /// The first file that `counts`, among those that the job read and that differ now.
    pub fn changed_trace(
        &mut self,
        rank: Rank,
        counts: impl Fn(&Graph, &Dep) -> bool,
    ) -> Awaited<Option<FileId>> {
        let job = self.flow[rank].job;
        let (mut place, mut misses) = (0, None);
        while let Some(&dep) = self.engine.graph.jobs[job].record.hidden_deps().get(place) {
            let content = self.engine.traced_content(job, &dep, &mut misses)?;
            let differs = content != dep.content && !self.is_excused(rank, &dep, content)
                || self.flow.policy.compares_dates && self.is_touched(job, dep.file);
            let graph = &self.engine.graph;
            let is_program = dep.marks.contains(DepMarks::IN_PATH);
            let differs = differs || is_program && !self.search_path.has_same_outcome(graph, &dep);
            first!((differs && counts(graph, &dep)).then_some(dep.file));
            place += 1;
        }
        Ok(None)
    }

    /// Jobs of one flow may share a file, so it is enough that one of them left it so.
    fn changed_write(&mut self, rank: Rank) -> Awaited<Option<Staleness>> {
        for target in self.engine.graph.jobs[self.flow[rank].job].record.targets.clone() {
            let content = self.engine.observe(target.file).ok_or(target.file)?;
            let is_shared = || match content {
                Checksum::ABSENT => self.is_cleared_away(rank, target.file, content),
                _ => self.last_writer_here(target.file, content).is_some(),
            };
            if target.flags.contains(TargetFlags::WRITE) && content != target.content && !is_shared() {
                let reason = if content == Checksum::ABSENT {
                    Staleness::TargetMissing
                } else {
                    Staleness::TargetOverwritten
                };
                return Ok(Some(reason(target.file)));
            }
        }
        Ok(None)
    }
}
