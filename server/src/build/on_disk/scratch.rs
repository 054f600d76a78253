//! Which changes by other jobs are no reason to run, where undeclared files are scratch. A job is spared only what
//! the graph itself would spare it, or what it could never settle on.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::{JobFlags, JobIndex};
use rustc_hash::FxHashSet;

use super::OnDisk;
use crate::build::staleness::{Pending, Present};
use crate::graph::{Dep, DepMarks, FileId, Staleness};
use crate::planner::order::is_only_looked_at;

/// How the graph leads from a job down to another.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    ByInputs,
    ByOrder,
    /// Only through a `RESTAT` job that has left its targets alone.
    Cut,
    None,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Excuse {
    None,
    /// Until the file changes again.
    Lasting,
    /// Until some other file does.
    ForNow,
}

impl OnDisk<'_, '_> {
    fn leads_to(
        &self,
        start: JobIndex,
        goal: JobIndex,
        follows_order: bool,
        is_cut: impl Fn(JobIndex) -> bool,
    ) -> bool {
        let (mut waiting, mut seen) = (vec![start], FxHashSet::default());
        while let Some(index) = waiting.pop() {
            let definition = &self.explicit[index];
            let needs = if follows_order { &definition.needs } else { definition.input_needs() };
            if needs.contains(&goal) {
                return true;
            }
            // Needs all lead to lower indexes.
            waiting.extend(needs.iter().filter(|&&need| need > goal && seen.insert(need) && !is_cut(need)));
        }
        false
    }

    fn reach(&self, goal: JobIndex) -> Reach {
        let (inputs, started) = (self.explicit[self.index].input_needs(), self.record().run.started);
        let is_cut = |index: JobIndex| {
            let definition = &self.explicit[index];
            let is_old = |file: &FileId| self.walk.graph.files[*file].ctime <= started;
            // The job's own inputs have been found unchanged by now.
            definition.flags.contains(JobFlags::RESTAT)
                && (inputs.contains(&index) || definition.promised().iter().all(is_old))
        };
        match () {
            () if !self.leads_to(self.index, goal, true, |_| false) => Reach::None,
            () if self.leads_to(self.index, goal, false, is_cut) => Reach::ByInputs,
            () if self.leads_to(self.index, goal, true, is_cut) => Reach::ByOrder,
            () => Reach::Cut,
        }
    }

    /// For a traced dependency that now holds another `content`.
    pub(super) fn excuse_among_scratch(&self, dep: &Dep, content: Checksum) -> Excuse {
        let (graph, is_named) = (&*self.walk.graph, dep.marks.contains(DepMarks::NAMED));
        let (node, lasting_if) =
            (&graph.files[dep.file], |holds| if holds { Excuse::Lasting } else { Excuse::None });
        let writer = node.record.made.and_then(|(job, _)| self.explicit.indexes.get(&job).copied());
        let flags = |writer: JobIndex| {
            graph.jobs[self.explicit[writer].job].record.target(dep.file).map(|it| it.flags)
        };
        let maker = self.explicit.makers.get(&dep.file).copied();
        if let Some(maker) = maker.or(writer.filter(|&writer| self.explicit[writer].covers(graph, dep.file)))
        {
            return match self.reach(maker) {
                Reach::Cut if !is_named => Excuse::ForNow,
                // That it has appeared is news, unless it is made from this job's work.
                Reach::None if is_only_looked_at(dep) => lasting_if(
                    dep.content != Checksum::ABSENT || self.leads_to(maker, self.index, true, |_| false),
                ),
                Reach::None if self.walk.build.passes.order.is_circular(self.index, maker) => Excuse::ForNow,
                _ => Excuse::None,
            };
        }
        let Some(writer) =
            writer.filter(|&writer| !is_named && !self.explicit[writer].plan.settings.is_generator)
        else {
            return Excuse::None;
        };
        let is_updated = flags(writer).is_some_and(|flags| flags.contains(TargetFlags::INCREMENTAL));
        match self.last_writer(dep.file, content) {
            // Jobs take turns at updating it.
            Some(_) if is_updated && dep.marks.contains(DepMarks::OWN) => Excuse::Lasting,
            Some(_) if !node.is_built() => Excuse::None,
            Some(_) => match self.reach(writer) {
                Reach::ByInputs => Excuse::None,
                Reach::ByOrder => lasting_if(is_updated),
                Reach::Cut => Excuse::ForNow,
                Reach::None => Excuse::Lasting,
            },
            // Scratch may be cleared away, but an edit to that of another job is like any other.
            None => lasting_if(
                node.is_built() && (content == Checksum::ABSENT || dep.marks.contains(DepMarks::OWN)),
            ),
        }
    }

    /// A declared target may be altered only by another job of this graph, as `strip` does in place.
    pub(super) fn altered_target(&mut self) -> Result<Option<Staleness>, Pending> {
        for &file in self.explicit[self.index].promised() {
            let content = self.walk.observe(file)?;
            let is_other_job = |writer: JobIndex| {
                let written = self.walk.graph.jobs[self.explicit[writer].job].record.target(file);
                written.is_none_or(|target| !target.flags.contains(TargetFlags::MATCH))
            };
            if self.record().target(file).is_none_or(|left| left.content != content)
                && !self.last_writer_here(file, content).is_some_and(is_other_job)
            {
                return Ok(Some(Staleness::TargetOverwritten(file)));
            }
        }
        Ok(None)
    }
}
