//! Owns the graph, and serves requests on it. It never waits: whatever takes time sends a `Message`.

mod build;
mod cache;
mod cancel;
mod clean;
mod commands;
mod compdb;
mod complete;
mod cycle;
mod digest;
mod disk;
mod drawing;
mod drive;
mod examine;
mod explain;
mod finish;
mod flow;
mod hints;
mod jobserver;
mod launch;
mod listings;
mod message;
mod names;
mod origin;
mod prepare;
mod query;
mod dry_run;
mod reload;
mod remote;
mod select;
mod show;
mod summary;
mod timeline;
mod walk;
mod watch;
mod why;

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use lmake_proto::checksum::Checksum;
use lmake_proto::job::JobSpec;
use lmake_proto::path::{as_bytes, as_path, below};
use lmake_proto::removal::OwnPath;
use lmake_proto::request::Action;
use lmake_proto::{Environment, Name};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::admin::{LocalDirectory, RemoteDirectory};
use crate::backend::Backends;
use crate::compilations::Compilations;
use crate::frozen::Frozen;
use crate::graph::{FileId, FileState, Graph, IdSet, JobId, Tick};
use crate::makefile::Installation;
use crate::makefile::description::{Config, Description};
use crate::makefile::evaluator::Evaluator;
use crate::rules::RuleSet;
use crate::runners::{Runners, Slot};
use crate::scheduler::Pool;
use crate::store::{JobFiles, Opened, Store};

use build::Build;
use disk::Disk;
use launch::Run;
pub use message::{Client, ClientId, Message, Post};
pub use watch::Difference;

/// For a job of a rule that has never run.
const FIRST_ESTIMATE: f32 = 1.0;


pub struct Engine {
    installation: Rc<Installation>,
    events: Post,
    description: Rc<Description>,
    rules: Rc<RuleSet>,
    evaluator: Evaluator,
    /// By rule: a moving average of its jobs' durations, in seconds.
    durations: Vec<Option<f32>>,

    graph: Graph,
    store: Store,
    local: LocalDirectory,
    remote: RemoteDirectory,
    compilations: Compilations,
    disk: Disk,
    frozen: Frozen,
    sources_changed_at: Tick,
    /// Digests of the names that are not in the graph, but that the choice of some rule depended on.
    consulted: FxHashSet<Checksum>,

    /// The build that is being walked is out of this map.
    builds: BTreeMap<ClientId, Box<Build>>,
    /// Other requests, that wait for Python or for a hash.
    deferred: Vec<(Client, Action)>,

    caches: cache::Caches,
    pool: Pool,
    loans: jobserver::Jobservers,
    watches: watch::Watches,
    runners: Runners,
    backends: Backends,
    runs: FxHashMap<JobId, Run>,
    slot_jobs: FxHashMap<Slot, JobId>,
    /// Jobs that go to their runner once the store holds that they are starting.
    unsent: Vec<(JobId, Slot, Box<JobSpec>)>,
    /// The running jobs of explicit flows.
    turns: FxHashMap<JobId, flow::Turn>,
    /// Where explicit flows keep their state, if that is in the project.
    state_name: Option<Name>,
    /// The targets of the explicit graphs at hand.
    declared: Vec<FileId>,
    sequence: u64,
    last_heartbeat: Instant,
    /// Those that the user has had.
    warnings: FxHashSet<String>,
}

impl Engine {
    /// With it comes a line for the user, if the store was damaged.
    pub fn open(
        installation: Rc<Installation>,
        description: Rc<Description>,
        environment: &Environment,
        events: Post,
    ) -> Result<(Self, Option<String>), String> {
        let frozen = if installation.state.is_some() { Frozen::default() } else { Frozen::load()? };
        let (root, config) = (&installation.root, &description.config);
        let local = LocalDirectory::claim(root, &config.local_admin_dir)?;
        let directory = OwnPath::trusted(local.0.strip_prefix(as_path(root)).unwrap_or(&local.0));
        let Opened { store, mut graph, notice } =
            Store::open(&directory.join("db")).map_err(|error| error.to_string())?;
        let has_kept_tmp = || graph.jobs.ids().any(|job| graph.jobs[job].record.run.kept_tmp);
        let remote = RemoteDirectory::claim(root, &config.remote_admin_dir, has_kept_tmp)?;
        let mut engine = Self {
            evaluator: Evaluator::new(installation.clone(), &description, environment.clone(), events.clone()),
            runners: Runners::new(installation.runner(), events.clone()),
            backends: Backends::new(installation.runner(), events.clone(), installation.state.is_none()),
            disk: Disk::new(description.config.watch, events.clone(), &mut graph),
            sequence: graph.jobs.ids().map(|job| graph.jobs[job].record.run.sequence).max().unwrap_or(0),
            installation,
            events,
            description,
            rules: Rc::default(),
            durations: Vec::new(),
            graph,
            store,
            compilations: Compilations::new(directory.join("compilations")),
            local,
            remote,
            frozen,
            sources_changed_at: 0,
            consulted: FxHashSet::default(),
            builds: BTreeMap::new(),
            deferred: Vec::new(),
            caches: cache::Caches::default(),
            pool: Pool::default(),
            loans: jobserver::Jobservers::default(),
            watches: watch::Watches::default(),
            runs: FxHashMap::default(),
            slot_jobs: FxHashMap::default(),
            unsent: Vec::new(),
            turns: FxHashMap::default(),
            state_name: None,
            declared: Vec::new(),
            last_heartbeat: Instant::now(),
            warnings: FxHashSet::default(),
        };
        if let Some(state) = &engine.installation.state {
            engine.disk.lists_sources() = false;
            engine.state_name = below(&engine.installation.root, as_bytes(state)).map(Name::from);
        }
        engine.adopt_rules(RuleSet::new(&engine.description, &engine.installation));
        Ok((engine, notice))
    }

    pub fn close(mut self) -> io::Result<()> {
        let is_idle = !self.is_busy();
        let rules = self.installation.state.is_none().then_some(&*self.rules);
        let files =
            JobFiles { local: &self.local, remote: &self.remote, compilations: &mut self.compilations };
        let closed = match is_idle {
            true => self.store.collect_and_close(&mut self.graph, rules, files),
            false => self.store.close(&mut self.graph),
        };
        // Freeing a million nodes one by one would only delay the exit.
        std::mem::forget(self.graph);
        closed
    }

    pub fn config(&self) -> &Config {
        &self.description.config
    }

    pub fn is_busy(&self) -> bool {
        !self.builds.is_empty() || !self.runs.is_empty() || !self.deferred.is_empty()
    }

    fn average_in(&mut self, rule: usize, seconds: f32) {
        self.durations[rule] =
            Some(self.durations[rule].map_or(seconds, |average| average + (seconds - average) / 8.0));
    }

    fn learn_duration(&mut self, job: JobId, duration: Duration) {
        self.graph.jobs.edit(job).good_duration = Some(duration.as_secs_f32());
        self.average_in(self.rule_index(job), duration.as_secs_f32());
    }

    fn estimate(&self, job: JobId) -> Duration {
        let node = &self.graph.jobs[job];
        let seconds = node.record.good_duration.or_else(|| self.durations[node.plan.as_ref()?.rule as usize]);
        Duration::try_from_secs_f32(seconds.unwrap_or(FIRST_ESTIMATE)).unwrap_or_default()
    }

    fn observe(&mut self, file: FileId) -> Option<Checksum> {
        self.disk.observe(&mut self.graph, file)
    }

    /// These files may have changed: they will be looked at again, and nothing above them is clean.
    fn suspect(&mut self, mut files: Vec<FileId>) {
        files.retain(|&file| {
            let state = &mut self.graph.files[file].state;
            let was_checked = state.contains(FileState::CHECKED);
            state.remove(FileState::CHECKED);
            was_checked
        });
        self.tell_watches(&files);
        // A build that stopped at a clean job has used all the sources below it.
        for build in self.builds.values_mut() {
            let mut seen = IdSet::default();
            for &file in files.iter().filter(|&&file| self.graph.files[file].is_protected()) {
                if *build.first_use(file) == 0 && self.graph.is_read_by(file, &build.concluded, &mut seen) {
                    build.use_source(file, self.disk.tick);
                }
            }
        }
        self.graph.invalidate(files);
    }

    pub fn catch_up(&mut self) {
        let files = self.disk.events(&mut self.graph);
        self.suspect(files);
    }

    /// Looks at the files of which inotify would say nothing.
    pub fn poll(&mut self) {
        let changed = self.disk.poll_unwatched(&self.graph);
        self.suspect(changed);
    }
}
