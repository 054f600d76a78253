//! Walks down from the asked targets. A node that has to wait is examined again, from its start, once
//! all that it waited for is concluded.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Line};

use super::cache::Caches;
use super::staleness::{Need, Pending};
use super::{Build, Builds, FileFault, Node, Phase, Round};
use crate::disk::Disk;
use crate::disk::contents::Awaited;
use crate::exec::Executor;
use crate::graph::{FileId, Graph, IdSet, JobId};
use crate::plan::Plan;
use crate::planner::Planner;
use crate::stack::with_stack;
use crate::store::Logs;

pub enum Step {
    Concluded,
    Parked(Phase),
}

pub struct Frame {
    node: Node,
    round: Round,
    waits: u32,
    /// How many of the waits are for jobs, and not for a hash or for Python.
    pub job_waits: u32,
    /// The first dependency that waits for a job.
    pub awaited_dep: Option<FileId>,
    /// See `Visit::depth`.
    pub depth: u32,
}

pub struct Walk<'a> {
    pub graph: &'a mut Graph,
    pub disk: &'a mut Disk,
    pub planner: &'a mut Planner,
    pub logs: &'a mut Logs,
    pub exec: &'a mut Executor,
    pub caches: &'a mut Caches,
    pub build: &'a mut Build,
    /// The other builds.
    pub others: &'a mut Builds,
    pub frame: Frame,
    pub stack: Stack,
}

/// What is being examined.
#[derive(Default)]
pub struct Stack {
    jobs: IdSet<JobId>,
    pub files: IdSet<FileId>,
}

impl Default for Frame {
    fn default() -> Self {
        Self { node: Node::Python, round: 0, waits: 0, job_waits: 0, awaited_dep: None, depth: 0 }
    }
}

impl Walk<'_> {
    pub fn job_name(&self, job: JobId) -> JobName {
        self.planner.job_name(self.graph, job)
    }

    /// `None` for a job that this build has no way to reach.
    pub fn planned(&self, job: JobId) -> Option<&Plan> {
        match &self.build.explicit {
            Some(explicit) => explicit.definition(job).map(|definition| &definition.plan),
            None => self.planner.planned(job),
        }
    }

    pub fn plan(&self, job: JobId) -> &Plan {
        self.planned(job).expect("a job that a build examines has a plan")
    }

    pub fn rule_lines(&self, jobs: &[JobId]) -> Vec<Line> {
        jobs.iter().filter_map(|&job| self.planner.rule_line(self.graph, job)).collect()
    }

    pub fn await_hash<T>(&mut self, answer: Awaited<T>) -> Result<T, Pending> {
        answer.map_err(|file| self.wait_for(Node::Hash(file)))
    }

    pub fn examine_ready(&mut self) {
        while let Some(node) = self.build.ready.pop_front() {
            if self.build.phase(node) == Some(Phase::Woken) {
                self.enter(node);
            }
        }
    }

    pub fn enter(&mut self, node: Node) {
        self.in_frame(node, |walk| match node {
            Node::Root(index) => walk.examine_root(index as usize),
            Node::File(file) => {
                walk.stack.files.insert(file);
                let step = walk.examine_options(file);
                walk.stack.files.remove(file);
                step
            }
            Node::Goals => walk.examine_goals(),
            Node::Question(job) => walk.answer_question(job),
            Node::Job(job) => {
                walk.stack.jobs.insert(job);
                let step = walk.examine_job(job);
                walk.stack.jobs.remove(job);
                step
            }
            Node::Hash(_) | Node::Python | Node::Storing(_) => Ok(Step::Concluded),
        });
    }

    pub fn in_frame(&mut self, node: Node, examine: impl FnOnce(&mut Self) -> Result<Step, Pending>) {
        self.build.rounds += 1;
        let depth = self.build.visits.get(&node).map_or(self.frame.depth, |visit| visit.depth);
        let frame =
            Frame { node, round: self.build.rounds, waits: 0, job_waits: 0, awaited_dep: None, depth };
        let outer = std::mem::replace(&mut self.frame, frame);
        let step = with_stack(|| examine(self));
        let frame = std::mem::replace(&mut self.frame, outer);
        let phase = match step {
            Ok(Step::Concluded) => return self.build.conclude(node),
            Ok(Step::Parked(phase)) => phase,
            Err(Pending) => Phase::Waiting,
        };
        let visit = self.build.visits.entry(node).or_default();
        (visit.phase, visit.round, visit.pending, visit.depth) = (phase, frame.round, frame.waits, depth);
    }

    pub fn wait_for(&mut self, node: Node) -> Pending {
        self.build.visits.entry(node).or_default().waiters.push((self.frame.node, self.frame.round));
        self.frame.waits += 1;
        self.frame.job_waits += u32::from(matches!(node, Node::Job(_) | Node::File(_)));
        Pending
    }

    pub fn observe(&mut self, file: FileId) -> Result<Checksum, Pending> {
        self.disk.observe(self.graph, file).ok_or_else(|| self.wait_for(Node::Hash(file)))
    }

    fn examine_root(&mut self, index: usize) -> Result<Step, Pending> {
        let file = self.build.targets[index];
        let fault = match self.file(file, Need::OnDisk)?.fault {
            Some(FileFault::Dangling) => Some(FileFault::Unbuildable),
            fault => fault,
        };
        if let Some(fault) = &fault {
            self.report_file_fault(file, fault, None);
        }
        if self.graph.files[file].is_source()
            && let Some(hint) = self.planner.former_target_hint(self.graph, file)
            && self.build.reported.insert(file)
        {
            self.build.client.notify(hint);
        }
        self.build.root_faults[index] = fault;
        Ok(Step::Concluded)
    }

    fn job_outcome(&self, job: JobId) -> Option<bool> {
        if self.build.concluded.contains(job) {
            Some(true)
        } else {
            self.build.failed.get(&job).map(|_| false)
        }
    }

    /// Whether the job is up to date, rather than in error.
    pub fn job(&mut self, job: JobId) -> Result<bool, Pending> {
        if let Some(outcome) = self.job_outcome(job) {
            return Ok(outcome);
        }
        if !self.stack.jobs.contains(job) && !self.build.visits.contains_key(&Node::Job(job)) {
            let must_look = self.build.options.archive
                || self.build.attempts.get(&job).is_some_and(|attempts| attempts.restore.is_some());
            // The mark of an explicit job says nothing of those that it needs.
            if self.graph.jobs[job].is_clean() && !must_look && self.build.explicit.is_none() {
                self.build.concluded.insert(job);
                return Ok(true);
            }
            self.enter(Node::Job(job));
        }
        self.job_outcome(job).ok_or_else(|| self.wait_for(Node::Job(job)))
    }
}
