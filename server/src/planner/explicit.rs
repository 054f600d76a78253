//! A graph of jobs that a front end has worked out itself, as from a Knitfile.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bstr::ByteSlice;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::JobName;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::flow::{Absence, Flow, FlowJob, JobFlags, JobIndex};
use lmake_proto::script::{Amendment, Goals, Scripting};
use lmake_proto::{Name, path};
use rustc_hash::FxHashMap;

use super::order::KnownOrders;
use crate::graph::{FileId, FileMarks, Graph, JobId, State};
use crate::plan::{Cache, Plan, Policy, RemoteBackend, Settings, StaticDep};
use crate::rules::targets::JobTargets;
use crate::text::to_text;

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
    /// See `FlowJob::order_only`.
    pub order_only: u32,
    /// Without one, the job only gathers its prerequisites.
    pub has_command: bool,
    pub flags: JobFlags,
}

#[derive(Default)]
pub struct ExplicitGraph {
    pub definitions: Vec<Definition>,
    /// Those of a request that names none.
    pub goals: Vec<JobIndex>,
    pub policy: Policy,
    /// See `lmake_proto::flow::Policy::may_grow`.
    pub may_grow: bool,
    pub is_from_records: bool,
    pub indexes: FxHashMap<JobId, JobIndex>,
    /// Of the declared targets.
    pub makers: FxHashMap<FileId, JobIndex>,
    pub scripting: Option<Rc<Scripting>>,
    pub validations: FxHashMap<JobIndex, Vec<JobIndex>>,
    /// The file that is part of a job's definition, and what it held.
    pub amendments: FxHashMap<JobIndex, (FileId, Checksum)>,
    /// Whether the store has been told that these jobs are wanted.
    pub is_requested: Cell<bool>,
    pub(super) orders: RefCell<KnownOrders>,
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

    /// Those that must be there after a run.
    pub fn promised(&self) -> &[FileId] {
        &self.targets[..self.targets.len() - usize::from(self.has_optional_target)]
    }

    /// The needs whose being stale may make it stale.
    pub fn input_needs(&self) -> &[JobIndex] {
        &self.needs[..self.needs.len() - self.order_only as usize]
    }

    /// Whether it is run for its effect, as `clean` and `test` are. What it reads then brings no other job in.
    pub fn is_action(&self, graph: &Graph) -> bool {
        if self.plan.script.is_none() {
            return self.flags.contains(JobFlags::ALWAYS) && self.targets.is_empty();
        }
        let is_left = |&file: &FileId| {
            graph.jobs[self.job].record.content(file) != Checksum::ABSENT
                || graph.files[file].record.marks.contains(FileMarks::DIRECTORY)
        };
        self.flags.contains(JobFlags::GENERATOR) || !self.promised().iter().any(is_left)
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

fn settings(policy: Policy, flags: JobFlags, scripting: Option<&Rc<Scripting>>) -> Rc<Settings> {
    let (is_generator, force) = (flags.contains(JobFlags::GENERATOR), flags.contains(JobFlags::ALWAYS));
    let runs_in_client = scripting.is_none() || flags.intersects(JobFlags::CONSOLE | JobFlags::IN_CLIENT);
    let served = scripting.filter(|_| !runs_in_client);
    let cache = served.filter(|_| !is_generator).and_then(|it| it.cache.as_ref()).map(|(directory, size)| {
        let dir = to_text(directory).into_owned();
        Cache { name: dir.clone(), dir, repo: String::new(), size: *size }
    });
    Rc::new(Settings {
        policy: Policy { runs_in_client, ..policy },
        force,
        is_generator,
        allow_stderr: true,
        tokens: (Some(1.0), 1.0),
        backend: served.and_then(|it| it.backend.as_deref()).map(RemoteBackend::with_defaults),
        cache,
        scripting: scripting.cloned(),
        ..Settings::default()
    })
}

fn is_well_formed(flow: &Flow) -> bool {
    let exists = |index: &JobIndex| (*index as usize) < flow.jobs.len();
    let pool_count = flow.scripting.as_ref().map(|scripting| scripting.pools.len());
    let is_sound = |(job, index): (&FlowJob, JobIndex)| {
        job.needs.iter().all(|&need| need < index)
            && job.order_only as usize <= job.needs.len()
            && job.script.is_some() == (job.command.is_some() && pool_count.is_some())
            && job.script.iter().flat_map(|script| script.pool).all(|pool| Some(pool as usize) < pool_count)
    };
    let named = flow.scripting.iter().flat_map(|scripting| {
        let validations = scripting.validations.iter().flat_map(|(job, validation)| [job, validation]);
        validations.chain(&scripting.first_goal).chain(scripting.amendments.iter().flat_map(|it| &it.jobs))
    });
    flow.goals.iter().chain(named).all(exists) && flow.jobs.iter().zip(0..).all(is_sound)
}

fn write_key(key: &mut Vec<u8>, rule: &str, name: &[u8]) {
    key.clear();
    [&KEY_PREFIX[..], rule.as_bytes(), b"\0", name].iter().for_each(|part| key.extend_from_slice(part));
}

impl ExplicitGraph {
    fn empty(policy: Policy) -> Self {
        Self { policy: Policy { reads_disk: true, writes_freely: true, ..policy }, ..Self::default() }
    }

    /// `None` if it is malformed. A job that `is_taken` gets another key: it is running, and may be waiting for
    /// this very request.
    pub fn new(graph: &mut Graph, flow: Flow, is_taken: impl Fn(JobId) -> bool) -> Option<Self> {
        is_well_formed(&flow).then_some(())?;
        let given = flow.policy;
        let policy = Policy {
            compares_dates: given.compares_dates,
            stops_at_failure: !given.keeps_going,
            guards_writes: given.guards_writes,
            is_untraced: given.is_untraced,
            dates_unopened_inputs: given.dates_unopened_inputs,
            has_scratch: given.has_scratch,
            guards_targets: given.guards_targets,
            ..Policy::default()
        };
        let mut explicit = Self { goals: flow.goals, may_grow: given.may_grow, ..Self::empty(policy) };
        explicit.definitions.reserve(flow.jobs.len());
        explicit.indexes.reserve(flow.jobs.len());
        explicit.makers.reserve(flow.jobs.len());
        if let Some(scripting) = flow.scripting {
            explicit.adopt(graph, scripting);
        }
        let (mut shared, mut key) = (FxHashMap::default(), Vec::new());
        for given in flow.jobs {
            write_key(&mut key, &given.label.rule, &given.label.name);
            let mut job = graph.jobs.intern(&key);
            while is_taken(job) || explicit.indexes.contains_key(&job) {
                key.push(0);
                job = graph.jobs.intern(&key);
            }
            let targets = given.targets.iter().chain(&given.optional_target);
            let targets = targets.map(|name| graph.files.intern(name)).collect();
            let deps = given.inputs.iter().map(|input| StaticDep {
                is_discovered: input.is_discovered,
                absence: input.absence,
                ..input_dep(graph.files.intern(&input.name))
            });
            let new_settings = || settings(explicit.policy, given.flags, explicit.scripting.as_ref());
            let plan = Plan {
                settings: shared.entry(given.flags.bits()).or_insert_with(new_settings).clone(),
                deps: deps.collect(),
                script: given.script.map(Rc::from),
                command: policy.digest_on_record(given.command.unwrap_or_default().0),
            };
            explicit.push(Definition {
                job,
                plan,
                targets,
                has_optional_target: given.optional_target.is_some(),
                needs: given.needs,
                order_only: given.order_only,
                has_command: given.command.is_some(),
                flags: given.flags,
            });
        }
        Some(explicit)
    }

    fn adopt(&mut self, graph: &mut Graph, mut scripting: Scripting) {
        for (job, validation) in scripting.validations.drain(..) {
            self.validations.entry(job).or_default().push(validation);
        }
        for Amendment { file, content, jobs } in scripting.amendments.drain(..) {
            let file = graph.files.intern(&file);
            self.amendments.extend(jobs.into_iter().map(|job| (job, (file, content))));
        }
        self.scripting = Some(Rc::new(scripting));
    }

    /// `None` if it lacks one of them.
    pub fn find_goals(&self, graph: &Graph, goals: &Goals) -> Option<Vec<JobIndex>> {
        let find = |name: &Name| {
            let group = || {
                let mut key = Vec::new();
                write_key(&mut key, "", name);
                self.indexes.get(&graph.jobs.find(&key)?)
            };
            graph.files.find(name).and_then(|file| self.makers.get(&file)).or_else(group).copied()
        };
        match goals {
            Goals::Default => Some(self.goals.clone()),
            Goals::Named(names) => names.iter().map(find).collect(),
            Goals::Jobs(jobs) => {
                jobs.iter().all(|&job| (job as usize) < self.definitions.len()).then(|| jobs.clone())
            }
        }
    }

    /// These jobs as they last ran, for when the graph that they came from is no longer at hand.
    pub fn from_records(graph: &Graph, jobs: &[JobId], policy: Policy) -> Self {
        let mut explicit = Self { is_from_records: true, ..Self::empty(policy) };
        for &job in jobs {
            let record = &graph.jobs[job].record;
            let deps = record.deps.iter().take(record.static_count as usize).map(|dep| input_dep(dep.file));
            let plan = Plan {
                settings: settings(explicit.policy, JobFlags::empty(), None),
                script: None,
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
                order_only: 0,
                has_command: true,
                flags: JobFlags::empty(),
            });
        }
        explicit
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

    /// The jobs that these goals need, by the graph alone.
    pub fn needed_jobs(&self, graph: &Graph, goals: &[JobIndex]) -> Vec<JobId> {
        let order = self.order(graph, goals);
        let required = order.sequence.iter().filter(|&&index| order.is_required(index));
        required.map(|&index| self[index].job).collect()
    }
}

fn input_dep(file: FileId) -> StaticDep {
    StaticDep { file, flags: DepFlags::all(), index: 0, is_discovered: false, absence: Absence::Tolerated }
}
