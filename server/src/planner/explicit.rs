//! A graph of jobs that a front end has worked out itself, as from a Knitfile.

use std::cell::RefCell;
use std::rc::Rc;

use bstr::ByteSlice;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::JobName;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::flow::{Flow, JobFlags, JobIndex};
use lmake_proto::path;
use rustc_hash::FxHashMap;

use super::order::Order;
use crate::graph::{FileId, Graph, JobId, State};
use crate::plan::{Plan, Policy, Settings, StaticDep};
use crate::rules::targets::JobTargets;

/// Stands where a rule's number does in the key of a job.
const KEY_PREFIX: [u8; 4] = [0xff; 4];

/// The flags of any file that a job writes.
pub const WRITTEN: TargetFlags = TargetFlags::WRITE
    .union(TargetFlags::CRC)
    .union(TargetFlags::DEP)
    .union(TargetFlags::STAT)
    .union(TargetFlags::ESSENTIAL);
pub const DECLARED: TargetFlags = WRITTEN.union(TargetFlags::MATCH);
/// The flags of a directory that the front end made for a job.
pub const MADE_DIRECTORY: TargetFlags = TargetFlags::empty();

#[derive(Clone)]
pub struct Definition {
    pub job: JobId,
    pub plan: Plan,
    pub targets: Vec<FileId>,
    /// The last target counts as missing only if the last run made it.
    pub has_optional_target: bool,
    pub needs: Vec<JobIndex>,
    /// Without one, the job only gathers its prerequisites.
    pub has_command: bool,
    pub flags: JobFlags,
}

#[derive(Default)]
pub struct ExplicitGraph {
    pub definitions: Vec<Definition>,
    pub goals: Vec<JobIndex>,
    pub policy: Policy,
    /// See `lmake_proto::flow::Policy::may_grow`.
    pub may_grow: bool,
    pub is_from_records: bool,
    pub indexes: FxHashMap<JobId, JobIndex>,
    /// Of the declared targets.
    pub makers: FxHashMap<FileId, JobIndex>,
    /// With the `Graph::edges_version` that it is from.
    order: RefCell<Option<(u64, Rc<Order>)>>,
}

impl std::ops::Index<JobIndex> for ExplicitGraph {
    type Output = Definition;

    fn index(&self, index: JobIndex) -> &Definition {
        &self.definitions[index as usize]
    }
}

/// `None` for the key of a rule's job.
pub fn label(key: &[u8]) -> Option<JobName> {
    let mut parts = key.strip_prefix(&KEY_PREFIX)?.split_str("\0");
    Some(JobName { rule: parts.next()?.to_str_lossy().into(), name: parts.next()?.into() })
}

/// Those that have run.
pub fn explicit_jobs(graph: &Graph) -> impl Iterator<Item = JobId> {
    let jobs = &graph.jobs;
    jobs.ids()
        .filter(|&job| jobs[job].record.state != State::NeverRan && jobs.name(job).starts_with(&KEY_PREFIX))
}

/// The last job to have declared the file; failing that, the last to write it, or to bear its name.
pub fn explicit_job_of(graph: &Graph, file: FileId) -> Option<JobId> {
    let closeness = |job: JobId| match graph.jobs[job].record.target(file) {
        Some(target) if target.flags != MADE_DIRECTORY => Some(1 + u8::from(target.flags == DECLARED)),
        _ => (label(graph.jobs.name(job))?.name == graph.files.name(file)).then_some(0),
    };
    let candidates = explicit_jobs(graph)
        .filter_map(|job| Some((closeness(job)?, graph.jobs[job].record.run.sequence, job)));
    candidates.max().map(|(.., job)| job)
}

impl Definition {
    /// Whether a job that is up to date under one is so under the other.
    pub fn equals(&self, other: &Self) -> bool {
        (self.plan.command, self.flags, self.has_optional_target, self.has_command)
            == (other.plan.command, other.flags, other.has_optional_target, other.has_command)
            && (&self.targets, &self.plan.deps) == (&other.targets, &other.plan.deps)
    }

    /// Whether the file is a declared target, or below one.
    pub fn covers(&self, graph: &Graph, file: FileId) -> bool {
        self.targets
            .iter()
            .any(|&target| path::below(graph.files.name(target), graph.files.name(file)).is_some())
    }

    pub fn job_targets(&self, graph: &Graph) -> JobTargets {
        JobTargets::literal(self.targets.iter().map(|&file| (graph.files.name(file), DECLARED)))
    }
}

fn settings(policy: Policy, force: bool) -> Rc<Settings> {
    Rc::new(Settings { policy, force, allow_stderr: true, tokens: (Some(1.0), 1.0), ..Settings::default() })
}

impl ExplicitGraph {
    fn empty(policy: Policy) -> Self {
        Self {
            policy: Policy { reads_disk: true, writes_freely: true, runs_in_client: true, ..policy },
            ..Self::default()
        }
    }

    /// `None` if it is malformed. A job that `is_taken` gets another key: it is running, and may be waiting for
    /// this very request.
    pub fn new(graph: &mut Graph, flow: &Flow, is_taken: impl Fn(JobId) -> bool) -> Option<Self> {
        let is_well_formed = flow.goals.iter().all(|&goal| (goal as usize) < flow.jobs.len())
            && flow.jobs.iter().zip(0..).all(|(job, index)| job.needs.iter().all(|&need| need < index));
        is_well_formed.then_some(())?;
        let lmake_proto::flow::Policy { compares_dates, keeps_going, guards_writes, may_grow, is_untraced } =
            flow.policy;
        let policy = Policy {
            compares_dates,
            stops_at_failure: !keeps_going,
            guards_writes,
            is_untraced,
            ..Policy::default()
        };
        let mut explicit = Self { goals: flow.goals.clone(), may_grow, ..Self::empty(policy) };
        explicit.indexes.reserve(flow.jobs.len());
        explicit.makers.reserve(flow.jobs.len());
        let (settings, mut key) = ([false, true].map(|force| settings(explicit.policy, force)), Vec::new());
        for given in &flow.jobs {
            key.clear();
            for part in [&KEY_PREFIX[..], given.label.rule.as_bytes(), b"\0", &given.label.name] {
                key.extend_from_slice(part);
            }
            let mut job = graph.jobs.intern(&key);
            while is_taken(job) || explicit.indexes.contains_key(&job) {
                key.push(0);
                job = graph.jobs.intern(&key);
            }
            let targets = given
                .targets
                .iter()
                .chain(&given.optional_target)
                .map(|name| graph.files.intern(name))
                .collect();
            let deps = given
                .inputs
                .iter()
                .map(|input| input_dep(graph.files.intern(&input.name), input.is_discovered));
            let plan = Plan {
                settings: settings[usize::from(given.flags.contains(JobFlags::ALWAYS))].clone(),
                deps: deps.collect(),
                command: policy.digest_on_record(given.command.unwrap_or_default().0),
            };
            let (has_optional_target, has_command) =
                (given.optional_target.is_some(), given.command.is_some());
            explicit.push(Definition {
                job,
                plan,
                targets,
                has_optional_target,
                needs: given.needs.clone(),
                has_command,
                flags: given.flags,
            });
        }
        Some(explicit)
    }

    /// These jobs as they last ran, for when the graph that they came from is no longer at hand.
    pub fn from_records(graph: &Graph, jobs: &[JobId], policy: Policy) -> Self {
        let mut explicit = Self { is_from_records: true, ..Self::empty(policy) };
        for &job in jobs {
            let record = &graph.jobs[job].record;
            let deps =
                record.deps.iter().take(record.static_count as usize).map(|dep| input_dep(dep.file, false));
            let plan = Plan {
                settings: settings(explicit.policy, false),
                deps: deps.collect(),
                command: record.command,
            };
            let made =
                record.targets.iter().filter(|it| it.flags == DECLARED && it.content != Checksum::ABSENT);
            let targets = made.map(|target| target.file).collect();
            explicit.goals.push(explicit.definitions.len() as JobIndex);
            explicit.push(Definition {
                job,
                plan,
                targets,
                has_optional_target: false,
                needs: Vec::new(),
                has_command: true,
                flags: JobFlags::empty(),
            });
        }
        explicit
    }

    /// `None` unless it has all these jobs.
    pub fn with_goals(&self, jobs: &[JobId]) -> Option<Self> {
        let goals = jobs.iter().map(|job| self.indexes.get(job).copied()).collect::<Option<_>>()?;
        let mut explicit = Self { goals, ..Self::empty(self.policy) };
        self.definitions.iter().for_each(|definition| explicit.push(definition.clone()));
        Some(explicit)
    }

    fn push(&mut self, definition: Definition) {
        let index = self.definitions.len() as JobIndex;
        self.indexes.insert(definition.job, index);
        self.makers
            .extend(definition.targets.iter().filter(|_| definition.has_command).map(|&file| (file, index)));
        self.definitions.push(definition);
    }

    pub fn definition(&self, job: JobId) -> Option<&Definition> {
        self.indexes.get(&job).map(|&index| &self[index])
    }

    pub fn order(&self, graph: &Graph) -> Rc<Order> {
        let mut known = self.order.borrow_mut();
        known.take_if(|(version, _)| *version != graph.edges_version);
        known.get_or_insert_with(|| (graph.edges_version, Rc::new(Order::new(self, graph)))).1.clone()
    }

    /// The jobs that the goals need, by the graph alone.
    pub fn needed_jobs(&self, graph: &Graph) -> Vec<JobId> {
        let order = self.order(graph);
        order
            .sequence
            .iter()
            .filter(|&&index| order.is_required(index))
            .map(|&index| self[index].job)
            .collect()
    }
}

fn input_dep(file: FileId, is_discovered: bool) -> StaticDep {
    StaticDep { file, flags: DepFlags::all(), index: 0, is_discovered }
}
