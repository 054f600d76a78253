//! Says which job makes a file, and what that job's plan is: from the rules, or from an explicit graph.

pub mod answers;
pub mod cache_key;
mod complete;
mod explain;
pub mod explicit;
mod frozen;
pub mod order;
mod reload;
mod resident;
pub mod script_key;
mod select;

use std::rc::Rc;
use std::time::Duration;

use frozen::Frozen;
use lmake_proto::checksum::Checksum;
use lmake_proto::path::{as_bytes, below};
use lmake_proto::{Environment, Name};
use resident::Resident;
pub use resident::SavedGraph;
use rustc_hash::FxHashSet;

use crate::disk::{Scope, Sources};
use crate::events::EventSender;
use crate::graph::{Graph, Id, JobId};
use crate::makefile::evaluator::Evaluator;
use crate::plan::{Plan, StaticDep};
use crate::rules::description::{Config, Description};
use crate::rules::installation::Installation;
use crate::rules::{Rule, RuleSet};

/// For a job of a rule that has never run.
const FIRST_ESTIMATE: f32 = 1.0;

pub struct Planner {
    pub installation: Rc<Installation>,
    description: Rc<Description>,
    rules: Rc<RuleSet>,
    pub evaluator: Evaluator,
    evaluations: EventSender<()>,
    /// By job, for those that selection has met under the current rules.
    plans: Vec<Option<Plan>>,
    /// By rule: a moving average of its jobs' durations, in seconds.
    durations: Vec<Option<f32>>,
    /// Digests of the names that are not in the graph, but that the choice of some rule depended on.
    consulted: FxHashSet<Checksum>,
    frozen: Frozen,
    resident: Resident,
}

impl Planner {
    pub fn new(
        installation: Rc<Installation>,
        description: Rc<Description>,
        environment: &Environment,
        evaluations: EventSender<()>,
        graph: &mut Graph,
    ) -> Result<Self, String> {
        let mut planner = Self {
            evaluator: Evaluator::new(
                installation.clone(),
                &description,
                environment.clone(),
                evaluations.clone(),
            ),
            frozen: if installation.state.is_some() { Frozen::default() } else { Frozen::load()? },
            installation,
            description,
            rules: Rc::default(),
            evaluations,
            plans: Vec::new(),
            durations: Vec::new(),
            consulted: FxHashSet::default(),
            resident: Resident::default(),
        };
        planner.adopt_rules(graph, RuleSet::new(&planner.description, &planner.installation));
        Ok(planner)
    }

    pub fn config(&self) -> &Config {
        &self.description.config
    }

    /// Without them, jobs come from explicit graphs.
    fn has_makefile(&self) -> bool {
        self.installation.state.is_none()
    }

    fn source_directories(&self) -> Vec<Name> {
        self.rules.source_directories.iter().map(|directory| directory.absolute.clone()).collect()
    }

    pub fn scope(&self) -> Scope {
        let Installation { root, state, .. } = &*self.installation;
        Scope {
            root: root.clone(),
            sources: if self.has_makefile() { Sources::Listed } else { Sources::Unbuilt },
            source_directories: self.source_directories(),
            state: state.as_ref().and_then(|state| below(root, as_bytes(state))).map(Name::from),
            watch: self.config().watch,
        }
    }

    /// Tells by its key whether a job's rule still exists.
    pub fn has_rule(&self) -> Option<impl Fn(&[u8]) -> bool> {
        self.has_makefile().then_some(|key: &[u8]| self.rules.index_of_job(key).is_some())
    }

    pub fn planned(&self, job: JobId) -> Option<&Plan> {
        self.plans.get(job.index())?.as_ref()
    }

    fn set_plan(&mut self, job: JobId, plan: Plan) {
        if job.index() >= self.plans.len() {
            self.plans.resize(job.index() + 1, None);
        }
        self.plans[job.index()] = Some(plan);
    }

    /// Only for a job that selection has met.
    pub fn plan(&self, job: JobId) -> &Plan {
        self.planned(job).expect("a job has a plan from its selection until the rules change")
    }

    pub fn static_deps(&self, job: JobId) -> &[StaticDep] {
        self.planned(job).map_or(&[], |plan| &plan.deps)
    }

    fn rule(&self, job: JobId) -> &Rule {
        &self.rules.rules[self.plan(job).settings.rule.unwrap_or_default()]
    }

    pub fn learn_duration(&mut self, rule: usize, seconds: f32) {
        self.durations[rule] =
            Some(self.durations[rule].map_or(seconds, |average| average + (seconds - average) / 8.0));
    }

    pub fn estimate(&self, graph: &Graph, job: JobId) -> Duration {
        let seconds = graph.jobs[job]
            .record
            .good_duration
            .or_else(|| self.durations[self.planned(job)?.settings.rule?]);
        Duration::try_from_secs_f32(seconds.unwrap_or(FIRST_ESTIMATE)).unwrap_or_default()
    }
}
