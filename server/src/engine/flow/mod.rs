//! Builds from an explicit job graph. The graph belongs to its request, so requests with different graphs
//! can run side by side; they share the records, the view of the disk and the running jobs.
//!
//! There is no list of sources here: jobs write anywhere, and a file is whatever stands on disk.

mod inputs;
mod judge;
mod order;
mod record;
mod rehearsal;
mod search;
mod show;
mod walk;

use std::rc::Rc;

use bstr::ByteSlice;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Line};
use lmake_proto::flow::{Flow, JobFlags, Policy, Rank};
use lmake_proto::path;
use lmake_proto::request::{BuildOptions, Exit};
use nix::unistd::Pid;
use rustc_hash::FxHashMap;

use super::build::{Build, Node};
use super::{Client, Engine};
use crate::graph::{FileId, FileState, Graph, IdSet, JobId};
use crate::look::BULK_SIZE;
use crate::runners::parent_of;
use crate::sealed::digest;
pub use inputs::Misses;
pub use record::Turn;
pub use walk::Course;

/// Stands where a rule's number does in the key of a job.
const KEY_PREFIX: [u8; 4] = [0xff; 4];

/// A job as one request defines it.
pub struct Definition {
    job: JobId,
    targets: Vec<FileId>,
    /// The last target counts as missing only if the last run made it.
    has_optional_target: bool,
    needs: Vec<Rank>,
    /// Each with whether it is discovered.
    inputs: Vec<(FileId, bool)>,
    command: Option<Checksum>,
    flags: JobFlags,
}

impl Definition {
    /// Whether the file is a declared target, or below one.
    fn covers(&self, graph: &Graph, file: FileId) -> bool {
        let name = graph.files.name(file);
        self.targets.iter().any(|&target| path::below(graph.files.name(target), name).is_some())
    }
}

pub struct FlowGraph {
    definitions: Vec<Definition>,
    goals: Vec<Rank>,
    policy: Policy,
    is_forecast: bool,
    ranks: FxHashMap<JobId, Rank>,
    /// Of the declared targets.
    makers: FxHashMap<FileId, Rank>,
}

impl FlowGraph {
    /// Whether the job only gathers its prerequisites.
    pub fn has_nothing_to_run(&self, job: JobId) -> bool {
        self.ranks.get(&job).is_some_and(|&rank| self[rank].command.is_none())
    }

    pub fn prerequisites(&self, job: JobId) -> impl Iterator<Item = JobId> {
        self.ranks.get(&job).into_iter().flat_map(|&rank| &self[rank].needs).map(|&need| self[need].job)
    }

    /// The digest that a run of `command` leaves on record. An untraced run leaves one of its own, as its
    /// record lacks what it read.
    fn digest_on_record(&self, command: Checksum) -> Checksum {
        if self.policy.is_untraced { Checksum(digest(&("untraced", command))) } else { command }
    }
}

impl std::ops::Index<Rank> for FlowGraph {
    type Output = Definition;

    fn index(&self, rank: Rank) -> &Definition {
        &self.definitions[rank as usize]
    }
}

/// `None` for the key of a rule's job.
pub fn label(key: &[u8]) -> Option<JobName> {
    let mut parts = key.strip_prefix(&KEY_PREFIX)?.split_str("\0");
    Some(JobName { rule: parts.next()?.to_str_lossy().into(), name: parts.next()?.into() })
}

fn is_well_formed(flow: &Flow) -> bool {
    flow.goals.iter().all(|&goal| (goal as usize) < flow.jobs.len())
        && flow.jobs.iter().zip(0..).all(|(job, rank)| job.needs.iter().all(|&need| need < rank))
}

impl Engine {
    /// Whether the client was started by a job of another client, which waits for it.
    fn is_nested(&self, client: &Client) -> bool {
        let is_client =
            |process: Pid| self.builds.values().any(|build| build.client.process == Some(process));
        std::iter::successors(client.process, |&process| parent_of(process)).skip(1).any(is_client)
    }

    fn define(&mut self, flow: Flow, is_nested: bool, is_forecast: bool) -> FlowGraph {
        let count = flow.jobs.len();
        let mut graph = FlowGraph {
            definitions: Vec::with_capacity(count),
            goals: flow.goals,
            policy: flow.policy,
            is_forecast,
            ranks: FxHashMap::with_capacity_and_hasher(count, Default::default()),
            makers: FxHashMap::with_capacity_and_hasher(count, Default::default()),
        };
        let mut key = Vec::new();
        for (given, rank) in flow.jobs.into_iter().zip(0..) {
            key.clear();
            for part in [&KEY_PREFIX[..], given.label.rule.as_bytes(), b"\0", &given.label.name] {
                key.extend_from_slice(part);
            }
            let mut job = self.graph.jobs.intern(&key);
            // A running job may be waiting for this very request, which so gets a job of its own.
            while (is_nested && self.turns.contains_key(&job)) || graph.ranks.contains_key(&job) {
                key.push(0);
                job = self.graph.jobs.intern(&key);
            }
            graph.ranks.insert(job, rank);
            self.store.requested.insert(job);
            let files = &mut self.graph.files;
            let targets: Vec<_> =
                given.targets.iter().chain(&given.optional_target).map(|name| files.intern(name)).collect();
            let inputs = given.inputs.iter().map(|input| (files.intern(&input.name), input.is_discovered));
            let inputs = inputs.collect();
            for &file in targets.iter().filter(|_| given.command.is_some()) {
                graph.makers.insert(file, rank);
            }
            let (needs, command, flags) = (given.needs, given.command, given.flags);
            graph.definitions.push(Definition {
                job,
                targets,
                has_optional_target: given.optional_target.is_some(),
                needs,
                inputs,
                command,
                flags,
            });
        }
        self.declare(&graph);
        graph
    }

    /// What a job is to make is no source, for as long as its graph is the one at hand.
    fn declare(&mut self, flow: &FlowGraph) {
        let is_alone = self.builds.is_empty();
        let mut toggled: Vec<_> =
            self.declared.extract_if(.., |file| is_alone && !flow.makers.contains_key(file)).collect();
        let known = toggled.len();
        toggled.extend(
            flow.makers.keys().filter(|&&file| !self.graph.files[file].state.contains(FileState::DECLARED)),
        );
        self.declared.extend(&toggled[known..]);
        for file in toggled {
            self.graph.files[file].state.toggle(FileState::DECLARED);
            if !self.graph.files[file].record.marks.contains(crate::graph::FileMarks::BUILT) {
                self.suspect_listing(file);
            }
        }
    }

    /// Many files are best looked at on all cores.
    fn survey_flow(&mut self, flow: &FlowGraph) {
        let (mut seen, mut files) = (IdSet::default(), Vec::new());
        for definition in &flow.definitions {
            let recorded = self.graph.jobs[definition.job].record.deps.iter().map(|dep| dep.file);
            let all = recorded.chain(definition.targets.iter().copied());
            files.extend(all.filter(|&file| {
                !self.graph.files[file].state.intersects(FileState::CHECKED | FileState::HASHING)
                    && seen.insert(file)
            }));
        }
        if files.len() >= BULK_SIZE {
            let survey = self.disk.start_survey(&self.graph, &files);
            self.disk.finish_survey(&mut self.graph, survey);
        }
    }

    /// The jobs that the goals need, by the graph alone.
    pub(super) fn needed_jobs(&mut self, flow: &Flow) -> Vec<JobId> {
        if !is_well_formed(flow) {
            return Vec::new();
        }
        let flow = self.define(flow.clone(), false, true);
        let mut is_needed = vec![false; flow.definitions.len()];
        flow.goals.iter().for_each(|&goal| is_needed[goal as usize] = true);
        let mut jobs = Vec::new();
        for (rank, definition) in flow.definitions.iter().enumerate().rev() {
            if is_needed[rank] {
                definition.needs.iter().for_each(|&need| is_needed[need as usize] = true);
                jobs.push(definition.job);
            }
        }
        jobs
    }

    pub(super) fn start_flow(
        &mut self,
        client: Client,
        flow: Flow,
        options: BuildOptions,
        is_forecast: bool,
    ) {
        if !is_well_formed(&flow) {
            let cause = Line::new("the front end sent a malformed graph; please report this");
            return client.refuse(vec![cause], Exit::Failure);
        }
        let is_nested = !self.turns.is_empty() && self.is_nested(&client);
        let flow = self.define(flow, is_nested, is_forecast);
        self.survey_flow(&flow);
        let mut build = Build::new(client, options, Vec::new(), 0, self.disk.tick);
        build.flow = Some(Rc::new(flow));
        build.wake(Node::Flow);
        self.builds.insert(build.client.id, Box::new(build));
    }
}
