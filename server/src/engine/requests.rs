//! Takes a request in, and makes a build of it if it is one.

use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{ConsoleSettings, Keyword, Line};
use lmake_proto::flow::{Flow, JobIndex};
use lmake_proto::job::ToRunner;
use lmake_proto::report::Question;
use lmake_proto::request::{Action, BuildOptions, Exit, Reply, Request};
use lmake_proto::script::Goals;
use lmake_proto::{Environment, Name};
use nix::unistd::Pid;
use rustc_hash::FxHashSet;

use super::Engine;
use super::runs::is_wanted;
use crate::build::passes::{Passes, Purpose};
use crate::build::scripts::Scripts;
use crate::build::{Build, Node};
use crate::client::{Client, ClientId};
use crate::planner::explicit::ExplicitGraph;
use crate::process::parent_of;
use crate::query::Finding;

/// A graph, and the goals of a request.
type Followed = (Rc<ExplicitGraph>, Vec<JobIndex>);

impl Engine {
    pub fn start(&mut self, client: Client, Request { action, environment, umask, context, .. }: Request) {
        let environment = Rc::new(environment);
        self.exec.cancel_leftovers(&environment);
        let rule_width = self.planner.rule_width().try_into().unwrap_or(u16::MAX);
        client.send(&Reply::Settings(ConsoleSettings { rule_width, ..self.config().console.clone() }));
        self.catch_up();
        self.poll();
        let build = match action {
            Action::Build { targets, options } if !options.clean => {
                Some(self.new_build(client, &targets, options))
            }
            Action::Flow { flow, options } if !options.clean => {
                self.flow_build(client, flow, options, Purpose::Build, &environment)
            }
            Action::Forecast(flow) => {
                self.flow_build(client, flow, BuildOptions::default(), Purpose::Forecast, &environment)
            }
            Action::Resident { key, options } => self.resident_build(client, key, options, &environment),
            Action::Show { question: Question::Why, files } => {
                Some(self.why_build(client, &files, &environment))
            }
            command => return self.serve_command(client, command),
        };
        let Some(mut build) = build else { return };
        (build.environment, build.umask, build.allowance) = (environment, umask, context.allowance.into());
        let Self { graph, disk, planner, .. } = self;
        let files = build.likely_files(graph);
        disk.prefetch(graph, files, |graph, disk| {
            build.targets.iter().for_each(|&file| _ = planner.resolve(graph, disk, file))
        });
        self.pass_on_changes();
        self.builds.insert(build.client.id, Box::new(build));
    }

    fn new_build(&mut self, client: Client, targets: &[Name], options: BuildOptions) -> Build {
        let targets = targets.iter().map(|name| self.graph.files.intern(name)).collect();
        Build::new(client, options, targets, self.graph.files.len(), self.disk.tick)
    }

    /// Whether the client was started by a job, which waits for it.
    pub fn is_nested(&self, client: &Client) -> bool {
        let runs_jobs = |process: Pid| {
            process == Pid::this() || self.builds.values().any(|build| build.client.process == Some(process))
        };
        !self.exec.runs.is_empty()
            && std::iter::successors(client.process, |&process| parent_of(process)).skip(1).any(runs_jobs)
    }

    /// `None` if the client has been refused.
    pub(super) fn admit_graph(&mut self, client: &Client, flow: Flow, goals: &Goals) -> Option<Followed> {
        let (is_nested, is_guest) = (self.is_nested(client), !self.builds.is_empty());
        let is_taken = |job| is_nested && self.exec.runs.contains_key(&job);
        let explicit =
            self.planner.admit_graph(&mut self.graph, &mut self.disk, &self.logs, flow, is_guest, is_taken);
        let found = explicit.and_then(|explicit| Some((explicit.find_goals(&self.graph, goals)?, explicit)));
        if found.is_none() {
            client.refuse(
                vec![Line::new("the front end sent a malformed graph; please report this")],
                Exit::Failure,
            );
        }
        found.map(|(goals, explicit)| (explicit, goals))
    }

    fn explicit_build(
        &mut self,
        client: Client,
        (explicit, goals): Followed,
        options: BuildOptions,
        purpose: Purpose,
        environment: &Environment,
    ) -> Build {
        let is_guest = !self.builds.is_empty() || client.is_muted;
        let search_path =
            self.planner.begin_explicit_build(&mut self.graph, &mut self.disk, environment, is_guest);
        if !explicit.is_requested.replace(true) {
            explicit
                .definitions
                .iter()
                .for_each(|definition| _ = self.store.requested.insert(definition.job));
        }
        let is_nested = self.is_nested(&client);
        let mut build = Build::new(client, options, Vec::new(), 0, self.disk.tick);

        build.follow(explicit, Passes::new(goals, purpose, is_guest, search_path));
        build.scripts = Scripts::new(&build.options.scripts, self.exec.last_sequence() + 1, is_nested);
        build
    }

    fn flow_build(
        &mut self,
        client: Client,
        flow: Flow,
        options: BuildOptions,
        purpose: Purpose,
        environment: &Environment,
    ) -> Option<Build> {
        let followed = self.admit_graph(&client, flow, &options.scripts.goals)?;
        Some(self.explicit_build(client, followed, options, purpose, environment))
    }

    pub(super) fn resident_graph(&mut self) -> Option<Rc<ExplicitGraph>> {
        if self.builds.is_empty() {
            self.planner.load_graph(&mut self.graph, &mut self.disk);
        }
        self.planner.resident_graph()
    }

    fn resident_build(
        &mut self,
        client: Client,
        key: Checksum,
        options: BuildOptions,
        environment: &Environment,
    ) -> Option<Build> {
        let explicit = self.resident_graph().filter(|_| {
            self.planner.resident_origin().is_some_and(|origin| origin.key == key)
                && !self.is_nested(&client)
                && self.planner.is_resident_current(&mut self.graph, &mut self.disk, environment)
                    == Some(true)
        });
        let followed =
            explicit.and_then(|it| Some((it.clone(), it.find_goals(&self.graph, &options.scripts.goals)?)));
        if followed.is_none() {
            client.send(&Reply::NoGraph);
            client.send(&Reply::Exit(Exit::Success));
        }
        Some(self.explicit_build(client, followed?, options, Purpose::Resident, environment))
    }

    /// `lshow --why` tells what a dry run finds, so that the two cannot disagree.
    fn why_build(&mut self, client: Client, names: &[Name], environment: &Environment) -> Build {
        let (client, options) =
            (Client { is_muted: true, ..client }, BuildOptions { dry_run: true, ..BuildOptions::default() });
        let files: Vec<_> = names.iter().map(|name| self.graph.files.intern(name)).collect();
        let mut build = if self.disk.lists_sources() {
            self.new_build(client, names, options)
        } else {
            let jobs: Vec<_> =
                files.iter().filter_map(|&file| self.planner.job_of(&self.graph, file)).collect();
            let resident = self.resident_graph();
            let with_goals = |resident: &Rc<ExplicitGraph>| {
                let goals = jobs.iter().map(|job| resident.indexes.get(job).copied());
                Some((resident.clone(), goals.collect::<Option<_>>()?))
            };
            let followed = resident.as_ref().and_then(with_goals).unwrap_or_else(|| {
                let policy = resident.map(|it| it.policy).unwrap_or_default();
                let explicit = Rc::new(ExplicitGraph::from_records(&self.graph, &jobs, policy));
                (explicit.clone(), explicit.goals.clone())
            });
            self.explicit_build(client, followed, options, Purpose::Forecast, environment)
        };
        build.questioned = files;
        build
    }

    /// Call it when the dry run of `why_build` has ended.
    pub(super) fn tell_why(&mut self, build: &mut Build) -> Exit {
        let client = Client { is_muted: false, ..build.client.clone() };
        // The server cannot evaluate a front end's file, so it goes by the graph that it was last sent.
        let is_sure = build.explicit.as_ref().is_none_or(|explicit| !explicit.is_from_records)
            && self.planner.is_resident_current(&mut self.graph, &mut self.disk, &build.environment)
                != Some(false);
        let mut errors = Vec::new();
        for file in std::mem::take(&mut build.questioned) {
            let prediction = self
                .planner
                .job_of(&self.graph, file)
                .and_then(|job| self.walk(build).describe_prediction(job));
            match self.query().show(Question::Why, file, Finding { prediction, is_sure }) {
                Ok(report) => client.send(&Reply::Report(report)),
                Err(lines) => errors.push(lines),
            }
        }
        client.tell_errors(errors)
    }

    pub fn interrupt(&mut self, id: ClientId) {
        self.deferred.retain(|(client, _)| client.id != id);
        // No report will come of these.
        for job in
            self.exec.jobs(|run| run.in_client.is_some() && run.ended.is_none() && run.builds.contains(&id))
        {
            self.lose_run(job, Keyword::Killed, &[]);
        }
        let Some(build) = self.builds.get_mut(&id).filter(|build| !build.is_interrupted) else { return };
        build.is_interrupted = true;
        (build.visits, build.ready, build.fresh, build.queue, build.is_early) = Default::default();
        let mut questions = Vec::new();
        for (&job, run) in self.exec.runs.iter_mut().filter(|(_, run)| run.builds.contains(&id)) {
            questions.extend(run.question.take().map(|question| (job, question)));
            // The last build to want a job stays until the job is dead.
            if run.builds.len() > 1 {
                if run.slot.is_some() {
                    build.time_run(&self.graph, job, run);
                }
                run.builds.retain(|other| *other != id);
                build.running -= 1;
            }
        }
        for run in self.exec.runs.values_mut() {
            if let Some(slot) = run.slot.filter(|_| !is_wanted(&self.builds, run) && !run.is_killed) {
                run.is_killed = true;
                self.exec.runners.send(slot, &ToRunner::Kill);
            }
        }
        questions.into_iter().for_each(|(job, question)| self.pose(job, question));
        self.cancel_work_of(id);
    }

    /// Stops the hashing and the copying that only interrupted requests were waiting for.
    fn cancel_work_of(&mut self, client: ClientId) {
        self.caches
            .cancel(client, |job| self.exec.runs.get(&job).is_some_and(|run| is_wanted(&self.builds, run)));
        self.finish_runs();
        let awaited: FxHashSet<_> =
            self.exec.runs.values().flat_map(|run| &run.ended).flat_map(|ended| &ended.awaited).collect();
        // Whoever else turns out to need one of the others asks for it again.
        self.disk.hasher.cancel_unless(|file| {
            awaited.contains(&file)
                || !self.watches.is_empty()
                || self.builds.values().any(|build| build.visits.contains_key(&Node::Hash(file)))
        });
    }

    pub fn interrupt_all(&mut self, why: &[Line]) {
        self.deferred.drain(..).for_each(|(client, _)| client.refuse(why.to_vec(), Exit::Failure));
        for id in self.builds.keys().copied().collect::<Vec<_>>() {
            if let Some(build) = self.builds.get_mut(&id).filter(|build| !build.is_interrupted) {
                build.client.outbox.send(&Reply::Error(why.to_vec()));
                build.is_aborted = true;
            }
            self.interrupt(id);
        }
    }
}
