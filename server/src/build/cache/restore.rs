//! Takes a hit through the steps of a run: the same claims, the same care for what stands in the way, and
//! the same record. It needs no runner and no resource.

use std::sync::Arc;

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{Ending, JobResult, JobSpec, Seen};
use lmake_proto::request::Reply;
use lmake_proto::stamp::Moment;

use super::{CacheEvent, Lookup, in_background};
use crate::cache::{Body, Found, Miss, Restored, unpack};
use crate::engine::build::{Node, Phase};
use crate::engine::digest::{Digest, Input, Output, Role, Classified};
use crate::engine::walk::{Pending, Step, Walk};
use crate::engine::{Engine, Message};
use crate::graph::{Dep, FileMarks, JobId, RunFacts, Staleness, Target};
use crate::look::stand_in_content;
use crate::makefile::description::Cache;
use crate::rules::{JobTargets, job_stems};
use crate::scheduler::Demand;

/// For each cache. Each new run is checked against all the others, so they must stay few.
const MAX_RESTORING: usize = 64;

pub struct Restoration {
    job: JobId,
    cache_directory: String,
    reason: Staleness,
    found: Arc<Found>,
    deps: Vec<Dep>,
    spec: JobSpec,
    empty_folders: Vec<Name>,
}

pub struct Unpacked {
    restoration: Restoration,
    quarantined: Vec<(Name, Name)>,
    result: Result<Restored, Miss>,
}

impl Walk<'_> {
    /// `None` if the entry cannot be used after all.
    pub fn restore_hit(
        &mut self,
        job: JobId,
        cache: &Cache,
        reason: Staleness,
        found: &Arc<Found>,
        deps: Vec<Dep>,
    ) -> Result<Option<Step>, Pending> {
        let client = self.build.client.id;
        let traffic = self.engine.caches.traffic(&cache.dir);
        if traffic.restoring >= MAX_RESTORING {
            traffic.waiting.push_back((client, job));
            return Ok(Some(Step::Parked(Phase::Blocked)));
        }
        let rules = self.engine.rules.clone();
        let stems = job_stems(self.engine.graph.jobs.name(job));
        let targets = JobTargets::new(&rules.rules[self.engine.rule_index(job)], &stems);
        let mut claims = self.claims(job, &targets);
        for file in found.entry.files.iter().filter(|file| file.body != Body::Absent) {
            claims.add(self.engine.graph.files.intern(&file.name), file.flags);
        }
        if let Some(run) =
            self.engine.runs.values_mut().find(|run| run.preparation.claims.conflict_with(&claims))
        {
            run.blocked.push((client, job));
            return Ok(Some(Step::Parked(Phase::Blocked)));
        }
        let Some(mut preparation) = self.prepare(job, &targets, claims)? else {
            return Ok(Some(Step::Concluded));
        };
        if let Some(step) = self.wait_for_pruning(job, &preparation) {
            return Ok(Some(step));
        }
        // A run would build on these.
        if !preparation.kept.is_empty() {
            return Ok(None);
        }

        let spec = JobSpec {
            root: self.engine.installation.root.clone(),

            output_prefix: self.engine.local.output_prefix(job),
            umask: Some(self.build.umask),
            ..preparation.take_spec(&targets)
        };
        let empty_folders = self.engine.empty_folders(&found.entry, &targets);
        let grant = self.engine.pool.take(Demand::default(), None);
        self.begin_run(job, grant, preparation);
        self.engine.caches.traffic(&cache.dir).restoring += 1;
        self.engine.caches.unsent.push(Restoration {
            job,
            cache_directory: cache.dir.clone(),
            reason,
            found: found.clone(),
            deps,
            spec,
            empty_folders,
        });
        Ok(Some(Step::Parked(Phase::Running)))
    }
}

impl Engine {
    /// Call it once the store holds that these jobs are starting.
    pub fn start_restorations(&mut self) {
        for restoration in std::mem::take(&mut self.caches.unsent) {
            let (job, traffic) = (restoration.job, self.caches.traffic(&restoration.cache_directory));
            let task = in_background(&traffic.readers, &self.events, move || {
                let mut quarantined = Vec::new();
                let Restoration { found, spec, empty_folders, .. } = &restoration;
                let result = unpack(found, spec, empty_folders, &mut quarantined);
                CacheEvent::Unpacked(Box::new(Unpacked { restoration, quarantined, result }))
            });
            self.caches.restorations.insert(job, task);
        }
        if self.caches.traffic.values().any(|it| !it.waiting.is_empty() && it.restoring < MAX_RESTORING) {
            self.events.send(Message::Cache(CacheEvent::Room));
        }
    }

    /// The store could not be written.
    pub fn abandon_restorations(&mut self, why: &Line) {
        for Restoration { job, cache_directory, .. } in std::mem::take(&mut self.caches.unsent) {
            self.caches.traffic(&cache_directory).restoring -= 1;
            if let Some(run) = self.runs.get(&job) {
                self.graph.jobs.edit(job).state = run.previous_state.clone();
            }
            self.lose_run(job, Keyword::Killed, vec![why.clone()]);
        }
    }

    pub fn wake_waiting_hits(&mut self) {
        for traffic in self.caches.traffic.values_mut() {
            let room = MAX_RESTORING.saturating_sub(traffic.restoring).min(traffic.waiting.len());
            for (client, job) in traffic.waiting.drain(..room) {
                self.builds.get_mut(&client).into_iter().for_each(|build| build.wake_if_blocked(job));
            }
        }
    }

    pub fn unpacked(&mut self, Unpacked { restoration, quarantined, result }: Unpacked) {
        self.caches.traffic(&restoration.cache_directory).restoring -= 1;
        self.caches.restorations.remove(&restoration.job);
        let Some(run) = self.runs.get(&restoration.job) else { return };
        let claimed = run.preparation.claims.files().collect();
        self.suspect(claimed);
        self.catch_up();
        match result {
            Ok(restored) => self.record_hit(restoration, restored, quarantined),
            Err(miss) => self.withdraw_hit(&restoration, &miss, &quarantined),
        }
    }

    /// The job is as stale as it was, though its old targets may be gone.
    fn withdraw_hit(&mut self, restoration: &Restoration, miss: &Miss, quarantined: &[(Name, Name)]) {
        let job = restoration.job;
        let Some(run) = self.runs.remove(&job) else { return };
        self.graph.jobs.edit(job).state = run.previous_state.clone();
        let rules = self.rules.clone();
        let cache = &rules.rules[self.rule_index(job)].recipe.cache;
        for build in self.builds.values_mut().filter(|build| run.builds.contains(&build.client.id)) {
            build.running -= 1;
            if let (Some(cache), Miss::Fault(fault)) = (cache, miss) {
                build.warn_of_cache(&cache.name, fault);
            }
            for (name, place) in quarantined {
                let note = run.preparation.describe_quarantine(name, place);
                build.client.send(&Reply::Notice(note));
            }
            if let Lookup::Listed(entries) = &mut build.attempts.entry(job).or_default().lookup {
                entries.retain(|found| found.path != restoration.found.path);
            }
            if !build.is_interrupted {
                build.wake(Node::Job(job));
            }
        }
        self.unblock(&run);
    }

    fn record_hit(&mut self, restoration: Restoration, restored: Restored, quarantined: Vec<(Name, Name)>) {
        let Restoration { job, reason, found, deps, .. } = restoration;
        let entry = &found.entry;
        let input = |Dep { file, content, flags, marks }| Input {
            file,
            seen: Seen::Unknown,
            flags,
            marks,
            content: Some(content),
        };
        let inputs = deps.into_iter().map(input).collect();
        let mut classified = Classified { inputs, static_count: entry.static_deps.len(), ..Classified::default() };
        for (target, status) in entry.files.iter().zip(restored.statuses) {
            let (file, flags) = (self.graph.files.intern(&target.name), target.flags);
            let Some(status) = status else {
                classified.untouched.push(Target { file, content: Checksum::ABSENT, flags });
                continue;
            };
            let is_hashed = flags.contains(TargetFlags::CRC);
            let after = Some((status, if is_hashed { target.content } else { stand_in_content(status) }));
            self.disk.written(&mut self.graph, file, after);
            if !is_hashed {
                // Hashing it after all would make it look edited.
                self.graph.files.edit(file).marks.insert(FileMarks::SETTLED);
            }
            classified.outputs.push(Output { file, flags, after, role: Role::Target });
        }
        let result = JobResult {
            ending: Ending::Exited(0),
            accesses: Vec::new(),
            surroundings: Default::default(),
            compilations: Vec::new(),
            incomplete: None,
            method: entry.method,
            warning: None,
            quarantined,
            started: Moment::now(),
            duration: entry.duration,
            cpu_time: entry.cpu_time,
            peak_memory: entry.peak_memory,
            has_stdout: entry.stdout_size > 0,
            stderr: restored.stderr,
            retired: false,
        };
        self.set_compilations(job, &entry.compilations);
        self.sequence += 1;
        let facts = &mut self.graph.jobs.edit(job).run;
        (facts.sequence, facts.slot, facts.reason) = (self.sequence, RunFacts::CACHE_SLOT, reason);
        (facts.granted, facts.job_tokens) = (entry.granted.as_slice().into(), entry.job_tokens);
        facts.kept_tmp = false;
        let Some(run) = self.runs.get_mut(&job) else { return };
        run.digest = Some(Box::new(Digest { result, classified, awaited: Vec::new() }));
        let (builds, elapsed) = (run.builds.clone(), run.began.elapsed());
        self.time_run(job);
        self.try_to_finish(job);
        self.caches.storable.remove(&job);
        for build in self.builds.values_mut().filter(|build| builds.contains(&build.client.id)) {
            let attempts = build.attempts.entry(job).or_default();
            attempts.lookup = Lookup::Unasked;
            attempts.streak = (reason, if attempts.streak.0 == reason { attempts.streak.1 + 1 } else { 1 });
            attempts.unreported.iter_mut().for_each(|run| run.duration = elapsed);
        }
    }
}
