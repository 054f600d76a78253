//! Finds the entry, if there is one, whose dependencies all hold here what they held for it.

use std::io;
use std::sync::Arc;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::neighbourhood::{Neighbourhood, counterpart};
use lmake_proto::path::{self};

use super::{CacheEvent, Lookup, in_background};
use crate::build::staleness::Pending;
use crate::build::walk::{Step, Walk};
use crate::build::{Build, Node, Phase};
use crate::cache::surroundings::is_condition;
use crate::cache::{Body, Directory, Entry, EntryFile, Found, Miss};
use crate::disk::listings::listings;
use crate::files::status;
use crate::graph::{Dep, DepMarks, JobId, Resolution, Staleness};
use crate::plan::{Cache, StaticDep};

/// A job that keeps going stale is left to run, as runs are counted and have a limit.
const MAX_RUNS_BEFORE_LOOKUP: u32 = 8;

impl Build {
    pub(super) fn take_entries(
        &mut self,
        job: JobId,
        cache: &str,
        found: Vec<Found>,
        fault: Option<io::Error>,
    ) {
        fault.inspect(|fault| self.warn_of_cache(cache, fault));
        if let Some(attempts) = self.attempts.get_mut(&job).filter(|job| matches!(job.lookup, Lookup::Asked))
        {
            attempts.lookup = Lookup::Listed(found.into_iter().rev().map(Arc::new).collect());
            self.wake_if_blocked(job);
        }
    }
}

impl Walk<'_> {
    /// `None` if the job must run.
    pub fn try_cache(&mut self, job: JobId, reason: Staleness) -> Result<Option<Step>, Pending> {
        let settings = self.plan(job).settings.clone();
        let Some(cache) = settings.cache.as_ref().filter(|_| !settings.force) else { return Ok(None) };
        loop {
            let attempts = self.build.attempts.entry(job).or_default();
            // In a cycle, it may be an entry's dependency that leads back to the job.
            if matches!(reason, Staleness::Forgotten | Staleness::ErrorForgotten)
                || attempts.skip_doubtful
                || attempts.runs > MAX_RUNS_BEFORE_LOOKUP
            {
                attempts.lookup = Lookup::Bypassed;
            }
            let found = match &attempts.lookup {
                Lookup::Bypassed => return Ok(None),
                Lookup::Missed(runs) if *runs == attempts.runs => return Ok(None),
                Lookup::Asked => return Ok(Some(Step::Parked(Phase::Blocked))),
                Lookup::Unasked | Lookup::Missed(_) => {
                    self.ask(job, cache)?;
                    continue;
                }
                Lookup::Listed(entries) => entries.last().cloned(),
            };
            let Some(found) = found else {
                attempts.lookup = Lookup::Missed(attempts.runs);
                return Ok(None);
            };
            if let Some(deps) = self.matching_deps(job, &found.entry)? {
                match self.check_targets(job, &found)? {
                    Ok(()) if self.build.options.dry_run => {
                        self.build.dry_run.hits.insert(job);
                        return Ok(None);
                    }
                    Ok(()) if let Some(step) = self.restore_hit(job, cache, reason, &found, deps)? => {
                        return Ok(Some(step));
                    }
                    Err(Miss::Fault(fault)) => self.build.warn_of_cache(&cache.name, &fault),
                    Ok(()) | Err(Miss::Quiet) => {}
                }
            }
            self.rule_out_entry(job);
        }
    }

    fn rule_out_entry(&mut self, job: JobId) {
        if let Lookup::Listed(entries) = &mut self.build.attempts.entry(job).or_default().lookup {
            entries.pop();
        }
    }

    fn ask(&mut self, job: JobId, cache: &Cache) -> Result<(), Pending> {
        let mut contents = Vec::new();
        if let Some(explicit) = self.build.explicit.clone() {
            let definition = &explicit[explicit.indexes[&job]];
            contents =
                definition.plan.dep_files().map(|file| self.input_content(file)).collect::<Result<_, _>>()?;
            // The run that was stored has found them. If they cannot be made, the run here says why.
            let _ = self.make_directories(definition);
        }
        self.build.attempts.entry(job).or_default().lookup = Lookup::Asked;
        let (directory, key) = (Directory::new(cache), self.cache_key(job, &contents));
        let (client, place, events, name) =
            (self.build.client.id, self.place(job), self.caches.events.clone(), cache.name.clone());
        in_background(&self.caches.traffic(&cache.dir).readers, &events, move || {
            let (mut found, fault) = directory.list(key, &place.around.root);
            found.retain(|found| place.meets_conditions(&found.entry));
            CacheEvent::Listed { client, job, cache: name, found, fault }
        });
        Ok(())
    }

    fn holds_as_read(&mut self, job: JobId, dep: Dep, is_static: bool) -> Result<bool, Pending> {
        match self.plan(job).policy().reads_disk {
            true => self.is_on_disk_as_read(job, dep, is_static),
            false => self.is_as_read(dep, is_static),
        }
    }

    /// The entry's dependencies, if all are sound and hold the same. One is built only when all before it
    /// match, since the job would then read it too.
    fn matching_deps(&mut self, job: JobId, entry: &Entry) -> Result<Option<Vec<Dep>>, Pending> {
        let planned = self.plan(job).deps.clone();
        if planned.len() != entry.static_deps.len() {
            return Ok(None);
        }
        let mut deps = Vec::with_capacity(planned.len() + entry.hidden_deps.len());
        for (&StaticDep { file, flags, .. }, &(content, marks)) in planned.iter().zip(&entry.static_deps) {
            let dep = Dep { file, content, flags, marks };
            if !self.holds_as_read(job, dep, true)? {
                return Ok(None);
            }
            deps.push(dep);
        }
        let (mut is_pending, mut is_doubtful) = (false, false);
        for hidden in entry.hidden_deps.iter().filter(|dep| !is_condition(&dep.name)) {
            let of_script = self.checkout(job).and_then(|(checkout, _)| checkout.local_name(&hidden.name));
            let Some(name) = of_script.or_else(|| self.planner.local_name(&hidden.name)) else {
                return Ok(None);
            };
            if !hidden.marks.contains(DepMarks::PARALLEL) {
                is_doubtful = is_pending;
            }
            // Nothing is built outside the repository, and large programs are best hashed side by side.
            if is_doubtful && !path::is_absolute(&name) {
                continue;
            }
            let file = self.graph.files.intern(&name);
            let dep = Dep { file, content: hidden.content, flags: hidden.flags, marks: hidden.marks };
            match self.holds_as_read(job, dep, false) {
                Ok(true) => deps.push(dep),
                Ok(false) if is_pending => break,
                Ok(false) => return Ok(None),
                Err(Pending) => is_pending = true,
            }
        }
        if is_pending {
            return Err(Pending);
        }
        let graph = &self.graph;
        let mut built = listings(graph, deps.iter())
            .into_iter()
            .filter_map(|it| self.disk.built_entries(self.graph, job, deps.iter(), it));
        if !self.plan(job).policy().has_scratch && !built.all(|built| built.were_seen(graph, deps.iter(), 0))
        {
            return Ok(None);
        }
        Ok(self.add_counterparts(job, entry, &mut deps)?.then_some(deps))
    }

    /// Whether the tracked files around this checkout hold what those around the entry's did.
    fn add_counterparts(&mut self, job: JobId, entry: &Entry, deps: &mut Vec<Dep>) -> Result<bool, Pending> {
        let there = Neighbourhood { root: entry.root.clone(), ..self.neighbourhood(job) };
        let unnamed = Neighbourhood { root: entry.root.clone(), named: Vec::new() };
        for hidden in &entry.hidden_deps {
            if !path::is_absolute(&hidden.name) || unnamed.branch(&hidden.name).is_none() {
                continue;
            }
            let name = counterpart(&hidden.name, &entry.root, &self.planner.installation.root);
            // Where the rule names the file's place, a counterpart counts only if there is one.
            if name == hidden.name || (there.branch(&hidden.name).is_none() && status(&name).is_none()) {
                continue;
            }
            let file = self.graph.files.intern(&name);
            let dep = Dep { file, content: hidden.content, flags: hidden.flags, marks: DepMarks::empty() };
            if !self.holds_as_read(job, dep, false)? {
                return Ok(false);
            }
            if deps.iter().all(|known| known.file != file) {
                deps.push(dep);
            }
        }
        Ok(true)
    }

    /// Whether the job could have left exactly these files here.
    fn check_targets(&mut self, job: JobId, found: &Found) -> Result<Result<(), Miss>, Pending> {
        // A script has only those that it declares, which `prepare_script_hit` checks.
        if self.plan(job).script.is_some() {
            return Ok(Ok(()));
        }
        let targets = self.planner.targets(self.graph, job);
        let fault =
            |text: String| Ok(Err(io::Error::other(format!("{} {text}", found.path.display())).into()));
        let files = &found.entry.files;
        for EntryFile { name, flags, body, .. } in files {
            let may_write = flags.contains(TargetFlags::WRITE);
            let is_sound = if *body == Body::Absent { flags.contains(TargetFlags::PHONY) } else { may_write };
            let is_declared =
                targets.find(name).is_some_and(|target| target.flags.contains(TargetFlags::WRITE));
            if !is_sound || self.planner.is_reserved(name) {
                return fault(format!("holds {name}, which its rule may not write"));
            }
            let file = self.graph.files.intern(name);
            if self.graph.files[file].is_protected() {
                return Ok(Err(Miss::Quiet));
            }
            // Only the entry says that `ltarget` allowed it, so it must be a name that nothing else has a use for.
            if !is_declared && *body != Body::Absent {
                if !self.planner.resolve(self.graph, self.disk, file) {
                    return Err(self.wait_for(Node::Python));
                }
                let is_absent = self.observe(file)? == Checksum::ABSENT;
                let node = &self.graph.files[file];
                let is_ours = node.record.made.is_some_and(|(maker, _)| maker == job);
                if !matches!(node.resolution, Resolution::Unbuildable) || !(is_absent || is_ours) {
                    return Ok(Err(Miss::Quiet));
                }
            }
        }
        let is_promised =
            |flags: TargetFlags| flags.contains(TargetFlags::MATCH) && !flags.contains(TargetFlags::STAR);
        let mut promised = targets.named().filter(|(target, _)| is_promised(target.flags));
        match promised.find(|(_, name)| files.iter().all(|file| file.name != **name)) {
            Some(_) => Ok(Err(Miss::Quiet)),
            None => Ok(Ok(())),
        }
    }
}
