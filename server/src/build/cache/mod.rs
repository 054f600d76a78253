//! Serves stale jobs from a shared cache, and stores the results of those that ran.
//!
//! Other threads do all the reading and writing, and a job that waits for them is `Phase::Blocked`.

mod lookup;
pub mod restore;
mod scripts;
mod store;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::neighbourhood::{Neighbourhood, Surroundings};
use lmake_proto::path::as_bytes;
use restore::{Restoration, Unpacked};
use rustc_hash::FxHashMap;

use super::walk::Walk;
use super::{Build, Builds, Node};
use crate::cache::Found;
use crate::cache::surroundings::Place;
use crate::client::ClientId;
use crate::events::EventSender;
use crate::graph::JobId;
use crate::plan::JobKey;
use crate::workers::{Task, Workers};

/// More than the cores, as they mostly wait for a file server.
const READING_THREADS: usize = 8;
const WRITING_THREADS: usize = 4;

/// How far a build has got with the cache, for one job.
#[derive(Default)]
pub enum Lookup {
    #[default]
    Unasked,
    Asked,
    /// The entries that are yet to be ruled out, the most likely last.
    Listed(Vec<Arc<Found>>),
    /// Nothing served after this many runs. One more run may change that.
    Missed(u32),
    /// The user wants it to run.
    Bypassed,
}

pub enum CacheEvent {
    Listed {
        client: ClientId,
        job: JobId,
        cache: String,
        found: Vec<Found>,
        fault: Option<io::Error>,
    },
    Unpacked(Box<Unpacked>),
    /// More restorations may start.
    Room,
    Stored {
        client: ClientId,
        ticket: u64,
        cache: String,
        fault: Option<io::Error>,
    },
}

/// The work on one cache. No limit is shared, so that a slow cache delays only the jobs that use it.
struct Traffic {
    readers: Workers,
    writers: Workers,
    restoring: usize,
    /// Jobs that have a hit, and wait for fewer to be restoring.
    waiting: VecDeque<(ClientId, JobId)>,
    /// Set when a wait for the lock was in vain, so that the stores behind it do not each wait again.
    is_stuck: Arc<AtomicBool>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            readers: Workers::new(READING_THREADS),
            writers: Workers::new(WRITING_THREADS),
            restoring: 0,
            waiting: VecDeque::new(),
            is_stuck: Arc::default(),
        }
    }
}

pub struct Caches {
    events: EventSender<CacheEvent>,
    /// By the cache's directory.
    traffic: FxHashMap<String, Traffic>,
    /// They start once the store holds that their jobs did.
    unsent: Vec<Restoration>,
    restorations: FxHashMap<JobId, Task>,
    /// Jobs whose last run may be stored, if its dependencies turn out to be up to date.
    storable: FxHashMap<JobId, Surroundings>,
    /// By ticket.
    stores: FxHashMap<u64, (ClientId, Task)>,
    tickets: u64,
}

impl Caches {
    pub fn new(events: EventSender<CacheEvent>) -> Self {
        let (traffic, unsent, restorations, storable, stores, tickets) = Default::default();
        Self { events, traffic, unsent, restorations, storable, stores, tickets }
    }

    /// Cancels what this interrupted client was storing, and the restorations that no other build wants.
    pub fn cancel(&self, client: ClientId, is_wanted: impl Fn(JobId) -> bool) {
        let stores = self.stores.values().filter(|(owner, _)| *owner == client);
        stores.for_each(|(_, task)| task.cancel());
        self.restorations.iter().filter(|&(&job, _)| !is_wanted(job)).for_each(|(_, task)| task.cancel());
    }

    /// Gives back the one event that is not for the builds alone.
    pub fn hear(&mut self, builds: &mut Builds, event: CacheEvent) -> Option<Unpacked> {
        match event {
            CacheEvent::Listed { client, job, cache, found, fault } => {
                builds.get_mut(&client)?.take_entries(job, &cache, found, fault)
            }
            CacheEvent::Unpacked(unpacked) => return Some(self.end_restoration(*unpacked)),
            CacheEvent::Room => self.wake_waiting_hits(builds),
            CacheEvent::Stored { client, ticket, cache, fault } => {
                self.stores.remove(&ticket);
                let build = builds.get_mut(&client)?;
                fault.inspect(|fault| build.warn_of_cache(&cache, fault));
                build.conclude(Node::Storing(ticket));
            }
        }
        None
    }

    fn traffic(&mut self, directory: &str) -> &mut Traffic {
        self.traffic.entry(directory.to_owned()).or_default()
    }
}

fn in_background(
    workers: &Workers,
    events: &EventSender<CacheEvent>,
    work: impl FnOnce() -> CacheEvent + Send + 'static,
) -> Task {
    let events = events.clone();
    workers.spawn(move || events.send(work()))
}

impl Build {
    /// Once for each cache.
    fn warn_of_cache(&mut self, cache: &str, fault: &io::Error) {
        tracing::warn!(cache, %fault);
        if self.troubled_caches.insert(cache.to_owned()) {
            self.client.notify(Line::new(format!("warning: cache {cache}: {fault}")));
        }
    }
}

impl Walk<'_> {
    pub fn neighbourhood(&self, job: JobId) -> Neighbourhood {
        match self.checkout(job) {
            Some((checkout, script)) => checkout.neighbourhood(script),
            None => self.planner.neighbourhood(job, &self.logs.remote.0),
        }
    }

    /// For a script, `contents` gives those of its declared inputs.
    fn cache_key(&self, job: JobId, contents: &[Checksum]) -> JobKey {
        let definition = self.build.explicit.as_ref().and_then(|explicit| explicit.definition(job));
        let of_script = definition.and_then(|it| self.script_key(it, contents.iter().copied()));
        of_script.unwrap_or_else(|| self.planner.cache_key(self.graph, job))
    }

    fn place(&self, job: JobId) -> Place {
        let checkout = self.checkout(job).map(|(checkout, _)| checkout);
        Place {
            around: self.neighbourhood(job),
            source_directories: checkout.iter().flat_map(|it| it.source_directories()).cloned().collect(),
            programs: as_bytes(&self.planner.installation.programs).into(),
            search_path: checkout
                .map_or_else(|| self.planner.search_directories(job), |it| it.search_directories()),
            umask: self.build.umask,
            own_paths: self.planner.own_paths().cloned().collect(),
        }
    }
}
