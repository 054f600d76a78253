//! Serves stale jobs from a shared cache, and stores the results of those that ran.
//!
//! Other threads do all the reading and writing, and a job that waits for them is `Phase::Blocked`.

mod folders;
mod key;
mod lookup;
mod restore;
mod store;
mod surroundings;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use lmake_proto::event::Line;
use lmake_proto::neighbourhood::Surroundings;
use lmake_proto::request::Reply;
use rustc_hash::FxHashMap;

use super::build::{Build, Node, Phase};
use super::{ClientId, Engine, Message, Post};
use crate::cache::Found;
use crate::graph::JobId;
use crate::workers::{Task, Workers};
use restore::{Restoration, Unpacked};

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
    Listed(ClientId, JobId, Vec<Found>, Option<io::Error>),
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

#[derive(Default)]
pub struct Caches {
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
    fn traffic(&mut self, directory: &str) -> &mut Traffic {
        self.traffic.entry(directory.to_owned()).or_default()
    }
}

fn in_background(workers: &Workers, events: &Post, work: impl FnOnce() -> CacheEvent + Send + 'static) -> Task {
    let events = events.clone();
    workers.spawn(move || events.send(Message::Cache(work())))
}

impl Build {
    /// Once for each cache.
    fn warn_of_cache(&mut self, cache: &str, fault: &io::Error) {
        tracing::warn!(cache, %fault);
        if self.troubled_caches.insert(cache.to_owned()) {
            self.client.send(&Reply::Notice(Line::new(format!("warning: cache {cache}: {fault}"))));
        }
    }

    fn wake_if_blocked(&mut self, job: JobId) {
        if self.phase(Node::Job(job)) == Some(Phase::Blocked) {
            self.wake(Node::Job(job));
        }
    }
}

impl Engine {
    /// Cancels what this interrupted client was storing, and the restorations that no other build wants.
    pub fn cancel_cache_work(&self, client: ClientId) {
        let stores = self.caches.stores.values().filter(|(owner, _)| *owner == client);
        stores.for_each(|(_, task)| task.cancel());
        let restorations = self.caches.restorations.iter().filter(|&(&job, _)| !self.is_run_wanted(job));
        restorations.for_each(|(_, task)| task.cancel());
    }

    pub fn hear_cache(&mut self, event: CacheEvent) {
        match event {
            CacheEvent::Listed(client, job, found, fault) => self.listed(client, job, found, fault),
            CacheEvent::Unpacked(unpacked) => self.unpacked(*unpacked),
            CacheEvent::Room => self.wake_waiting_hits(),
            CacheEvent::Stored { client, ticket, cache, fault } => {
                self.caches.stores.remove(&ticket);
                if let Some(build) = self.builds.get_mut(&client) {
                    fault.inspect(|fault| build.warn_of_cache(&cache, fault));
                    build.conclude(Node::Storing(ticket));
                }
            }
        }
    }
}
