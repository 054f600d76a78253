//! Holds the parts, and routes requests and events among them. It never waits: whatever takes time sends a `Message`.

mod clean;
mod commands;
mod drive;
mod message;
mod remote;
mod requests;
mod runs;
mod watch;

use std::io;
use std::rc::Rc;

use lmake_proto::path::as_path;
use lmake_proto::removal::OwnPath;
use lmake_proto::request::Action;
use lmake_proto::{Environment, Name};
pub use message::Message;
use rustc_hash::FxHashSet;
pub use watch::Difference;

use crate::build::cache::Caches;
use crate::build::walk::Walk;
use crate::build::{Build, Builds};
use crate::client::Client;
use crate::disk::Disk;
use crate::events::EventSender;
use crate::exec::Executor;
use crate::graph::Graph;
use crate::planner::{Planner, SavedGraph};
use crate::query::Query;
use crate::rules::description::{Config, Description};
use crate::rules::installation::Installation;
use crate::store::admin::{LocalDirectory, RemoteDirectory};
use crate::store::compilations::Compilations;
use crate::store::{Logs, Opened, Store};

pub struct Engine {
    graph: Graph,
    store: Store,
    logs: Logs,
    disk: Disk,
    planner: Planner,
    exec: Executor,
    caches: Caches,
    /// The build that is being walked is out of this map.
    builds: Builds,
    /// Other requests, that wait for Python or for a hash.
    deferred: Vec<(Client, Action)>,
    watches: watch::Watches,
    /// Those that the user has had.
    warnings: FxHashSet<String>,
    events: EventSender<Message>,
}

impl Engine {
    /// With it comes a line for the user, if the store was damaged.
    pub fn open(
        installation: Rc<Installation>,
        description: Rc<Description>,
        environment: &Environment,
        events: EventSender<Message>,
    ) -> Result<(Self, Option<String>), String> {
        let (root, config) = (&installation.root, &description.config);
        let local = LocalDirectory::claim(root, &config.local_admin_dir)?;
        let directory = OwnPath::trusted(local.0.strip_prefix(as_path(root)).unwrap_or(&local.0));
        let saved = SavedGraph::read(&local.0, installation.build).filter(|_| installation.state.is_some());
        let Opened { store, mut graph, notice } =
            Store::open(&directory.join("db")).map_err(|error| error.to_string())?;
        let has_kept_tmp = || graph.jobs.ids().any(|job| graph.jobs[job].record.run.kept_tmp);
        let remote = RemoteDirectory::claim(root, &config.remote_admin_dir, has_kept_tmp)?;
        let exec = Executor::new(&installation, config, &graph, events.wrapping(Message::Runner));
        let mut planner = Planner::new(
            installation,
            description,
            environment,
            events.wrapping(|()| Message::Evaluated),
            &mut graph,
        )?;
        saved.into_iter().for_each(|saved| planner.expect_graph(saved));
        let disk = Disk::new(planner.scope(), events.wrapping(Message::Hashed), &mut graph);
        let logs = Logs { local, remote, compilations: Compilations::new(directory.join("compilations")) };
        let (caches, (builds, deferred, watches, warnings)) =
            (Caches::new(events.wrapping(Message::Cache)), Default::default());
        Ok((
            Self {
                graph,
                store,
                logs,
                disk,
                planner,
                exec,
                caches,
                builds,
                deferred,
                watches,
                warnings,
                events,
            },
            notice,
        ))
    }

    pub fn close(mut self) -> io::Result<()> {
        let closed = match self.is_busy() {
            false => self.store.collect_and_close(&mut self.graph, self.planner.has_rule(), &mut self.logs),
            true => self.store.close(&mut self.graph),
        };
        // Freeing a million nodes one by one would only delay the exit.
        std::mem::forget(self.graph);
        closed
    }

    pub fn config(&self) -> &Config {
        self.planner.config()
    }

    pub fn is_busy(&self) -> bool {
        !self.builds.is_empty() || !self.exec.runs.is_empty() || !self.deferred.is_empty()
    }

    pub fn has_rules(&mut self, description: &Rc<Description>, environment: &Environment) -> bool {
        self.planner.has_rules(description, environment)
    }

    /// It must not be busy.
    pub fn set_rules(&mut self, description: Rc<Description>, environment: &Environment) {
        self.exec.configure(&description.config);
        self.planner.set_rules(&mut self.graph, description, environment);
        if self.planner.scope() != self.disk.scope {
            self.planner.forget_resolutions(&mut self.graph);
            self.disk =
                Disk::new(self.planner.scope(), self.events.wrapping(Message::Hashed), &mut self.graph);
            self.graph.jobs.ids().for_each(|job| self.graph.jobs[job].ended_at = 0);
        }
    }

    pub fn sources_digest(&self) -> u64 {
        self.graph.globals.sources_digest
    }

    pub fn set_sources(&mut self, names: &[Name], digest: u64) {
        self.planner.set_sources(&mut self.graph, &mut self.disk, names, digest);
    }

    /// `build` must be out of `builds`.
    fn walk<'a>(&'a mut self, build: &'a mut Build) -> Walk<'a> {
        let Self { graph, disk, planner, logs, exec, caches, builds: others, .. } = self;
        Walk {
            graph,
            disk,
            planner,
            logs,
            exec,
            caches,
            build,
            others,
            frame: Default::default(),
            stack: Default::default(),
        }
    }

    fn query(&mut self) -> Query<'_> {
        let Self { graph, disk, planner, logs, exec, .. } = self;
        Query { graph, disk, planner, logs, exec }
    }

    /// Tells the builds and the watches of the files that have been marked as dirty.
    fn pass_on_changes(&mut self) {
        if !self.disk.dirty.is_empty() {
            let changes = std::mem::take(&mut self.disk.dirty);
            self.watches.hear_changes(&self.builds, &changes);
            self.builds.values_mut().for_each(|build| build.hear_changes(&self.graph, &changes));
        }
    }

    /// Takes in what inotify has said.
    pub fn catch_up(&mut self) {
        self.disk.catch_up(&mut self.graph);
        self.pass_on_changes();
    }

    /// Looks at the files of which inotify would say nothing.
    pub fn poll(&mut self) {
        self.disk.poll_unwatched(&mut self.graph);
        self.pass_on_changes();
    }
}
