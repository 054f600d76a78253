//! Tells the client what becomes of its scripts.

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Line, Span};
use lmake_proto::flow::JobIndex;
use lmake_proto::path;
use lmake_proto::request::Reply;
use lmake_proto::script::{Finished, Reason, Started, Update};

use super::Stage;
use crate::build::walk::Walk;
use crate::build::{Build, FileFault, JobFault, Unreported};
use crate::graph::{DepMarks, FileId, FileMarks, JobId, Staleness, State};
use crate::planner::explicit::ExplicitGraph;

fn plain_text(lines: &[Line]) -> BString {
    fn bytes(span: &Span) -> &[u8] {
        match span {
            Span::Text(text) => text.as_bytes(),
            Span::File(name) | Span::Argument(name) => name,
        }
    }
    lines.iter().flat_map(|line| line.0.iter().map(bytes).chain([&b"\n"[..]])).collect()
}

impl Build {
    pub(super) fn update(&self, update: Update) {
        self.client.send(&Reply::Update(update));
    }

    fn announce(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        reason: Reason,
        previous_millis: Option<u32>,
    ) {
        let Some(script) = &explicit[index].plan.script else { return };
        let is_expected = self.passes.standing(index).looks_stale;
        let (text, details) = (script.text.clone(), script.details.clone());
        self.scripts.announced.insert(index);
        self.update(Update::Started(Box::new(Started {
            index,
            text,
            details,
            reason,
            is_expected,
            previous_millis,
        })));
    }

    /// A run that another build began has had no start.
    fn finish(&mut self, explicit: &ExplicitGraph, finished: Finished) {
        if !self.scripts.announced.contains(&finished.index) {
            self.announce(explicit, finished.index, Reason::Unfinished, None);
        }
        self.scripts.announced.remove(&finished.index);
        self.passes.standing_mut(finished.index).looks_stale = false;
        self.update(Update::Finished(Box::new(finished)));
    }

    /// Counts a failure, and tells of one that no run has reported.
    pub fn note_script_failure(&mut self, job: JobId, fault: &JobFault) {
        let Some(explicit) = self.explicit.clone().filter(|_| self.has_scripts()) else { return };
        let index = explicit.indexes[&job];
        match fault {
            JobFault::Own => {}
            JobFault::Refused(lines) if !lines.is_empty() => self
                .finish(&explicit, Finished { index, code: 1, output: plain_text(lines), named: Vec::new() }),
            // That failure has not been counted, and now it matters.
            JobFault::Dep(_, FileFault::Job(cause))
                if !self.passes.order.is_required(explicit.indexes[cause])
                    && self.scripts.outdated.is_empty() => {}
            _ => return,
        }
        // A job that only a trace asked for may no longer matter.
        self.scripts.failures += u32::from(self.passes.order.is_required(index));
        if self.options.scripts.max_failures.is_some_and(|limit| self.scripts.failures >= limit) {
            self.passes.halted_by.get_or_insert(job);
        }
    }
}

impl Walk<'_> {
    fn previous_millis(&self, job: JobId) -> Option<u32> {
        self.graph.jobs[job].record.good_duration.map(|seconds| (seconds * 1000.0) as u32)
    }

    pub(super) fn tell_expected(&mut self, explicit: &ExplicitGraph, work: &[JobIndex]) {
        let (mut count, mut known, mut millis) = (0, 0, 0);
        for &index in work {
            if explicit[index].has_command && self.build.passes.standing(index).looks_stale {
                let previous = self.previous_millis(explicit[index].job);
                (count, known) = (count + 1, known + u32::from(previous.is_some()));
                millis += u64::from(previous.unwrap_or(0));
            }
        }
        self.build.scripts.has_work = true;
        let is_first_goal = matches!(self.build.scripts.stage, Stage::FirstGoal(..));
        self.build.update(Update::Expected { count, known, millis, is_first_goal });
    }

    /// Call it before the record shows that the job has started.
    pub(in crate::build) fn script_reason(
        &self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        staleness: Staleness,
    ) -> Reason {
        let (record, files) = (&self.graph.jobs[explicit[index].job].record, &self.graph.files);
        let is_generator = explicit[index].plan.settings.is_generator;
        match staleness {
            Staleness::TargetMissing(file) => Reason::TargetMissing(files.name(file).into()),
            Staleness::TargetOverwritten(file) => Reason::TargetAltered(files.name(file).into()),
            Staleness::CommandChanged | Staleness::StaticDepsChanged => Reason::CommandChanged,
            _ if record.state == State::NeverRan && !is_generator => Reason::NotOnRecord,
            Staleness::DepChanged(file) => {
                let (name, found) = (files.name(file).into(), &files[file].record);
                let place = record
                    .deps
                    .iter()
                    .map(|dep| (dep.file, dep.marks))
                    .enumerate()
                    .find(|(_, (it, _))| *it == file);
                let is_dated = |(place, (_, marks)): (usize, (FileId, DepMarks))| {
                    marks.contains(DepMarks::PROBED)
                        && (place < record.static_count as usize || marks.contains(DepMarks::NAMED))
                };
                match found.content == Checksum::ABSENT && !found.marks.contains(FileMarks::DIRECTORY) {
                    true => Reason::InputMissing(name),
                    false if is_generator || place.is_none_or(is_dated) => Reason::InputRedated(name),
                    false => Reason::InputChanged(name),
                }
            }
            _ => Reason::Unfinished,
        }
    }

    pub(super) fn tell_started(&mut self, explicit: &ExplicitGraph, index: JobIndex, reason: Reason) {
        self.build.announce(explicit, index, reason, self.previous_millis(explicit[index].job));
    }

    /// It does nothing for a job that is no script.
    pub(in crate::build) fn tell_script_start(&mut self, job: JobId, staleness: Staleness) {
        if let Some(explicit) = self.build.explicit.clone().filter(|_| self.build.has_scripts()) {
            let index = explicit.indexes[&job];
            self.tell_started(&explicit, index, self.script_reason(&explicit, index, staleness));
        }
    }

    /// What the depfile of a cached run named, as commands would spell it here.
    fn restored_names(&self, explicit: &ExplicitGraph, job: JobId) -> Vec<BString> {
        let spell = |name: &[u8]| {
            let mut directories = explicit.scripting.iter().flat_map(|it| &it.source_directories);
            let spelt =
                directories.find_map(|(top, spelling)| Some(path::join(spelling, path::below(top, name)?)));
            spelt.unwrap_or_else(|| name.into())
        };
        let named = self.graph.jobs[job].record.deps.iter().filter(|dep| dep.marks.contains(DepMarks::NAMED));
        named.map(|dep| spell(self.graph.files.name(dep.file))).collect()
    }

    /// With no `run`, the job was up to date after all. It does nothing for a job that is no script.
    pub(in crate::build) fn tell_script_end(&mut self, job: JobId, run: Option<&mut Unreported>) {
        let Some(explicit) = self.build.explicit.clone().filter(|_| self.build.has_scripts()) else { return };
        let index = explicit.indexes[&job];
        if let Some(finished) = run.and_then(|run| run.finished.take()) {
            let is_hit = self.graph.jobs[job].record.run.is_hit();
            let named = if is_hit { self.restored_names(&explicit, job) } else { finished.named };
            self.build.finish(&explicit, Finished { index, named, ..*finished });
        } else if std::mem::take(&mut self.build.passes.standing_mut(index).looks_stale) {
            self.build.update(Update::Skipped { previous_millis: self.previous_millis(job) });
        }
    }
}
