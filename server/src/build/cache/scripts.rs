//! What the cache asks of a job, answered for a script. Its dependencies are whatever stands on disk.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::Clear;
use lmake_proto::path;
use lmake_proto::removal::Proof;
use lmake_proto::script::Script;

use crate::build::staleness::Pending;
use crate::build::walk::Walk;
use crate::cache::{Body, Entry};
use crate::graph::{Dep, DepMarks, FileMarks, JobId, SEEN_DIRECTORY, Staleness, is_built_entries};
use crate::plan::JobKey;
use crate::planner::explicit::{DECLARED, Definition};
use crate::planner::script_key::Checkout;
use crate::record::prepare::Preparation;

impl Walk<'_> {
    /// `None` unless the job is a script.
    pub(super) fn checkout(&self, job: JobId) -> Option<(Checkout<'_>, &Script)> {
        let (plan, root) = (self.plan(job), &self.planner.installation.root);
        let checkout = Checkout {
            root,
            scripting: plan.settings.scripting.as_ref()?,
            environment: &self.build.environment,
        };
        Some((checkout, plan.script.as_ref()?))
    }

    /// `contents` are those of its declared inputs.
    pub(super) fn script_key(
        &self,
        definition: &Definition,
        contents: impl Iterator<Item = Checksum>,
    ) -> Option<JobKey> {
        let (checkout, script) = self.checkout(definition.job)?;
        let targets: Vec<_> = definition.targets.iter().map(|&file| self.graph.files.name(file)).collect();
        let inputs: Vec<_> =
            definition.plan.dep_files().map(|file| self.graph.files.name(file)).zip(contents).collect();
        Some(checkout.key(script, &targets, &inputs))
    }

    pub(super) fn is_on_disk_as_read(
        &mut self,
        job: JobId,
        dep: Dep,
        is_static: bool,
    ) -> Result<bool, Pending> {
        if is_static {
            return Ok(self.input_content(dep.file)? == dep.content);
        }
        if let Some(explicit) = self.build.explicit.as_ref().filter(|_| is_built_entries(self.graph, &dep)) {
            return Ok(self.upstream_entries(explicit, explicit.indexes[&job], [dep.file].into_iter(), true)
                == [dep]);
        }
        let content = self.disk.traced_content(self.graph, job, &dep, &mut None);
        let is_miss = dep.content == Checksum::ABSENT;
        Ok(self.await_hash(content)? == dep.content
            && (!dep.marks.contains(DepMarks::IN_PATH)
                || self.build.passes.search_path.has_same_outcome(self.graph, dep.file, is_miss)))
    }

    /// The job's dependencies as an entry has them, with contents in place of dates. `None` if one is in doubt.
    pub(super) fn undated_deps(&mut self, job: JobId) -> Option<Vec<Dep>> {
        let record = &self.graph.jobs[job].record;
        let (mut deps, static_count) = (record.deps.to_vec(), record.static_count as usize);
        for (place, dep) in deps.iter_mut().enumerate() {
            if dep.marks.contains(DepMarks::PROBED)
                && (place < static_count || dep.marks.contains(DepMarks::NAMED))
            {
                (self.disk.date_digest(self.graph, dep.file) == Ok(dep.content)).then_some(())?;
                let (file, content) = self.disk.through_link(self.graph, dep.file).ok()?;
                // Its date stands for all that is in it.
                (!self.graph.files[file].record.marks.contains(FileMarks::DIRECTORY)).then_some(())?;
                dep.content = content;
            }
            (dep.content != Checksum::UNKNOWN).then_some(())?;
        }
        // Another folder may have another manifest, so all that comes first counts.
        let explicit = self.build.explicit.as_ref()?;
        deps.retain(|dep| !is_built_entries(self.graph, dep));
        deps.extend(self.built_entry_deps(explicit, explicit.indexes[&job], true));
        let (checkout, _) = self.checkout(job)?;
        let tops = || checkout.source_directories().map(|it| it.as_slice()).chain([checkout.root]);
        // Every checkout has directories above it.
        let is_above =
            |dep: &Dep| tops().any(|top| path::below(self.graph.files.name(dep.file), top).is_some());
        deps.retain(|dep| dep.content != SEEN_DIRECTORY || !is_above(dep));
        Some(deps)
    }

    /// Clears the way for a hit. `None` if the script is to run after all.
    pub(super) fn prepare_script_hit(
        &mut self,
        definition: &Definition,
        reason: Staleness,
        entry: &Entry,
    ) -> Result<Option<Preparation>, Pending> {
        let mut is_news = false;
        for &file in &definition.targets {
            let content = self.observe(file)?;
            let stored = entry.files.iter().find(|stored| stored.name == self.graph.files.name(file));
            match stored.filter(|stored| stored.body != Body::Absent && stored.flags == DECLARED) {
                Some(stored) => is_news |= stored.content != content,
                None => return Ok(None),
            }
        }
        // A new date asks for a run, and this result would not show that there was one.
        let record = &self.graph.jobs[definition.job].record;
        let is_dated = |dep: &Dep| Some(dep.file) == reason.file() && dep.marks.contains(DepMarks::PROBED);
        if entry.files.len() != definition.targets.len()
            || !is_news && record.deps.iter().any(is_dated)
            || self.save_altered_targets(definition)?.is_err()
        {
            return Ok(None);
        }
        let mut preparation = Preparation::default();
        for &file in &definition.targets {
            preparation.claims.add(file, TargetFlags::empty());
            if self.observe(file)? != Checksum::ABSENT {
                let Some(made) = self.disk.proof(self.graph, file) else { return Ok(None) };
                preparation
                    .clear
                    .push(Clear { name: self.graph.files.name(file).into(), proof: Proof::Made(made) });
            }
        }
        Ok(Some(preparation))
    }
}
