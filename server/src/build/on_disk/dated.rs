//! Inputs that count by their date, as the job did not open them; and generators, for which dates have the last word.

use std::time::SystemTime;

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Absence;
use rustc_hash::FxHashSet;

use super::OnDisk;
use crate::build::staleness::{Found, Pending, Present};
use crate::files::directory_path;
use crate::graph::{Dep, DepMarks, EXCUSED, FileId, Staleness, State};
use crate::plan::StaticDep;

impl OnDisk<'_, '_> {
    pub(super) fn date_digest(&mut self, file: FileId) -> Result<Checksum, Pending> {
        let date = self.walk.disk.date_digest(self.walk.graph, file);
        self.walk.await_hash(date)
    }

    /// `dep` has the content `UNKNOWN` unless the record has this input in the same place.
    pub(super) fn dated_input(&mut self, dep: &Dep, planned: &StaticDep) -> Result<Found, Pending> {
        let (file, date) = (dep.file, self.date_digest(dep.file)?);
        let recorded =
            if dep.content == Checksum::UNKNOWN { self.recorded(file) } else { Some((*dep, true)) };
        let is_same = match recorded {
            _ if date == Checksum::ABSENT && planned.absence != Absence::Tolerated => false,
            Some((old, true)) if old.marks.contains(DepMarks::PROBED) => old.content == date,
            Some((old, true)) => old.content == self.walk.input_content(file)?,
            // It was opened before it was declared, and is judged among the traced files.
            Some((old, false)) if !old.marks.contains(DepMarks::PROBED) => true,
            _ if self.can_adopt(file, date) => {
                self.adopted.push(Dep { content: date, marks: DepMarks::PROBED, ..*dep });
                true
            }
            _ => false,
        };
        Ok(Found::sound(if is_same { EXCUSED } else { Checksum::UNKNOWN }, self.is_plain(file)))
    }

    /// Whether the job opened an input that is no longer declared. Its record has that file among the declared
    /// ones alone, so only a new run makes it a traced one.
    pub(super) fn has_dropped_input(&self) -> bool {
        let (record, plan) = (self.record(), &self.explicit[self.index].plan);
        let declared = record.static_deps();
        if plan.dep_files().eq(declared.iter().map(|dep| dep.file)) {
            return false;
        }
        let planned: FxHashSet<_> = plan.dep_files().collect();
        declared.iter().any(|dep| !dep.marks.contains(DepMarks::PROBED) && !planned.contains(&dep.file))
    }

    /// Whether the targets of a generator come from its last run here, and not from a run by hand.
    pub(super) fn is_as_generated(&mut self) -> Result<bool, Pending> {
        let record = self.record();
        let is_dated_target = |dep: &&Dep| dep.marks.contains(DepMarks::OWN | DepMarks::NAMED);
        let targets: Vec<_> = record.hidden_deps().filter(is_dated_target).copied().collect();
        let mut is_same = !targets.is_empty()
            && !matches!(record.state, State::NeverRan | State::Started | State::Killed)
            && self.explicit[self.index].plan.has_command(record.command);
        for target in targets {
            is_same &= self.date_digest(target.file)? == target.content;
        }
        Ok(is_same)
    }

    pub(super) fn staleness_by_dates(&self) -> Option<Staleness> {
        let definition = &self.explicit[self.index];
        let date = |file: FileId| -> Option<SystemTime> {
            directory_path(self.walk.graph.files.name(file)).metadata().ok()?.modified().ok()
        };
        let (oldest, target) = definition.promised().iter().map(|&file| (date(file), file)).min()?;
        if oldest.is_none() {
            return Some(Staleness::TargetMissing(target));
        }
        let is_newer = |dep: &&StaticDep| match date(dep.file) {
            None => dep.absence != Absence::Tolerated,
            date => date > oldest,
        };
        definition.plan.deps.iter().find(is_newer).map(|dep| Staleness::DepChanged(dep.file))
    }
}
