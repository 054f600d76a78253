//! Takes a hit through the steps of a run: the same claims, the same care for what stands in the way, and
//! the same record. It needs no runner and no resource.

use std::sync::Arc;

use lmake_proto::Name;
use lmake_proto::job::JobSpec;

use super::{CacheEvent, Caches, Lookup, in_background};
use crate::build::staleness::Pending;
use crate::build::walk::{Step, Walk};
use crate::build::{Build, Builds, Node, Phase};
use crate::cache::folders::empty_folders;
use crate::cache::{Body, Found, Miss, Restored, unpack};
use crate::exec::Run;
use crate::exec::scheduler::Demand;
use crate::graph::{Dep, JobId, Staleness};
use crate::plan::Cache;
use crate::record::Start;

/// For each cache. Each new run is checked against all the others, so they must stay few.
const MAX_RESTORING: usize = 64;

pub struct Restoration {
    pub job: JobId,
    cache: Cache,
    pub reason: Staleness,
    pub found: Arc<Found>,
    pub deps: Vec<Dep>,
    spec: JobSpec,
    empty_folders: Vec<Name>,
}

pub struct Unpacked {
    pub restoration: Restoration,
    pub quarantined: Vec<(Name, Name)>,
    pub result: Result<Restored, Miss>,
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
        let traffic = self.caches.traffic(&cache.dir);
        if traffic.restoring >= MAX_RESTORING {
            traffic.waiting.push_back((self.build.client.id, job));
            return Ok(Some(Step::Parked(Phase::Blocked)));
        }
        let targets = self.targets(job);
        let files = found.entry.files.iter().filter(|file| file.body != Body::Absent);
        let files: Vec<_> = files.map(|file| (self.graph.files.intern(&file.name), file.flags)).collect();
        let preparation = if let Some(explicit) = self.build.explicit.clone() {
            let prepared =
                self.prepare_script_hit(&explicit[explicit.indexes[&job]], reason, &found.entry)?;
            let Some(preparation) = prepared else { return Ok(None) };
            preparation
        } else {
            match self.prepare(job, &targets, &files)? {
                Ok(preparation) if preparation.kept.is_empty() => preparation,
                // A run would build on those that are kept.
                other => return Ok(other.err()),
            }
        };
        self.tell_script_start(job, reason);
        let empty_folders = empty_folders(&found.entry, &targets)
            .filter(|name| !self.planner.is_reserved(name))
            .map(Name::from)
            .collect();
        let mut start = Start::new(self.plan(job).clone(), targets, preparation);
        let (spec, grant) = (self.base_spec(job, &mut start), self.exec.pool.take(Demand::default(), None));
        self.begin_run(job, start, grant);
        self.caches.traffic(&cache.dir).restoring += 1;
        self.caches.unsent.push(Restoration {
            job,
            cache: cache.clone(),
            reason,
            found: found.clone(),
            deps,
            spec,
            empty_folders,
        });
        Ok(Some(Step::Parked(Phase::Running)))
    }
}

impl Caches {
    /// Call it once the store holds that these jobs are starting.
    pub fn start_restorations(&mut self) {
        for restoration in std::mem::take(&mut self.unsent) {
            let (job, events) = (restoration.job, self.events.clone());
            let task = in_background(&self.traffic(&restoration.cache.dir).readers, &events, move || {
                let mut quarantined = Vec::new();
                let Restoration { found, spec, empty_folders, .. } = &restoration;
                let result = unpack(found, spec, empty_folders, &mut quarantined);
                CacheEvent::Unpacked(Box::new(Unpacked { restoration, quarantined, result }))
            });
            self.restorations.insert(job, task);
        }
        if self.traffic.values().any(|it| !it.waiting.is_empty() && it.restoring < MAX_RESTORING) {
            self.events.send(CacheEvent::Room);
        }
    }

    /// The jobs that were yet to be restored, and now never will be.
    pub fn drop_unsent(&mut self) -> Vec<JobId> {
        let unsent = std::mem::take(&mut self.unsent);
        unsent.iter().for_each(|restoration| self.traffic(&restoration.cache.dir).restoring -= 1);
        unsent.iter().map(|restoration| restoration.job).collect()
    }

    pub(super) fn wake_waiting_hits(&mut self, builds: &mut Builds) {
        for traffic in self.traffic.values_mut() {
            let room = MAX_RESTORING.saturating_sub(traffic.restoring).min(traffic.waiting.len());
            for (client, job) in traffic.waiting.drain(..room) {
                builds.get_mut(&client).into_iter().for_each(|build| build.wake_if_blocked(job));
            }
        }
    }

    pub(super) fn end_restoration(&mut self, unpacked: Unpacked) -> Unpacked {
        self.traffic(&unpacked.restoration.cache.dir).restoring -= 1;
        self.restorations.remove(&unpacked.restoration.job);
        unpacked
    }
}

impl Build {
    /// The job is as stale as it was, though its old targets may be gone.
    pub fn withdraw_hit(
        &mut self,
        run: &Run,
        restoration: &Restoration,
        miss: &Miss,
        quarantined: &[(Name, Name)],
    ) {
        self.running -= 1;
        if let Miss::Fault(fault) = miss {
            self.warn_of_cache(&restoration.cache.name, fault);
        }
        for (name, place) in quarantined {
            self.client.notify(run.start.preparation.describe_quarantine(name, place));
        }
        if let Lookup::Listed(entries) = &mut self.attempts.entry(restoration.job).or_default().lookup {
            entries.retain(|found| found.path != restoration.found.path);
        }
        if !self.is_interrupted {
            self.wake(Node::Job(restoration.job));
        }
    }

    pub fn note_hit(&mut self, restoration: &Restoration) {
        let attempts = self.attempts.entry(restoration.job).or_default();
        attempts.lookup = Lookup::Unasked;
        attempts.count_reason(restoration.reason);
    }
}
