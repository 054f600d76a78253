//! What the traces add to a flow's order: a job comes after those that make what it read.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::{JobFlags, JobIndex};
use petgraph::graph::DiGraph;
use rustc_hash::FxHashSet;

use super::FlowGraph;
use crate::graph::{Dep, DepMarks, FileId, Graph, State};

#[derive(Default)]
pub struct Order {
    /// By rank: the jobs that come first because of what it read.
    traced: Vec<Vec<JobIndex>>,
    /// By rank. Jobs with the same number depend on each other. Empty if none do.
    circles: Vec<u32>,
    /// By rank: the goals need it, whatever the traces say.
    is_required: Vec<bool>,
    /// The needed jobs, each after all that it waits for.
    pub sequence: Vec<JobIndex>,
}

/// `rm -f` and `test -e` ask for no file.
pub fn is_mere_probe(dep: &Dep) -> bool {
    dep.marks.contains(DepMarks::PROBED) && dep.content == Checksum::ABSENT
}

impl FlowGraph {
    /// The hidden dependencies that may bring other jobs in. A job that always runs and makes no file, such
    /// as `clean` or `test`, stays where the user put it.
    fn orderly_deps<'a>(&self, graph: &'a Graph, rank: JobIndex) -> impl Iterator<Item = &'a Dep> + use<'a> {
        let definition = &self[rank];
        let is_action = definition.flags.contains(JobFlags::ALWAYS) && definition.targets.is_empty();
        let deps = if is_action || definition.command.is_none() {
            &[]
        } else {
            graph.jobs[definition.job].record.hidden_deps()
        };
        deps.iter().filter(|dep| !is_mere_probe(dep))
    }

    fn writer(&self, graph: &Graph, file: FileId) -> Option<JobIndex> {
        if let Some(&maker) = self.makers.get(&file) {
            return Some(maker);
        }
        let (job, _) = graph.files[file].record.made.filter(|&(_, content)| content != Checksum::ABSENT)?;
        self.ranks.get(&job).copied()
    }

    /// The jobs that wrote what this one read, and that a job has since removed. It cannot run without them.
    pub(super) fn suppliers(&self, graph: &Graph, rank: JobIndex) -> Vec<JobIndex> {
        let record = &graph.jobs[self[rank].job].record;
        // A run that failed for the lack of a file has only looked for it.
        let is_wanted = |dep: &&Dep| !is_mere_probe(dep) || record.state != State::Succeeded;
        let is_removed =
            |&file: &FileId| graph.files[file].record.made.is_some_and(|(_, left)| left == Checksum::ABSENT);
        let wanted = record.hidden_deps().iter().filter(is_wanted).map(|dep| dep.file);
        let removed: Vec<_> = wanted.filter(is_removed).collect();
        let wrote_one = |&other: &JobIndex| {
            removed.iter().any(|&file| graph.jobs[self[other].job].record.target(file).is_some())
        };
        (0..self.definitions.len() as JobIndex).filter(wrote_one).collect()
    }

    /// Files that needed jobs read, and that are declared targets of jobs that this flow does not have.
    pub(super) fn lacking(&self, graph: &Graph, order: &Order) -> FxHashSet<FileId> {
        let is_lacking = |dep: &&Dep| {
            graph.files[dep.file].record.made.is_some_and(|(job, _)| {
                let target = graph.jobs[job].record.target(dep.file);
                target.is_some_and(|target| target.flags.contains(TargetFlags::MATCH))
                    && !dep.marks.contains(DepMarks::PROBED)
                    && !self.makers.contains_key(&dep.file)
            })
        };
        let deps = order.sequence.iter().flat_map(|&rank| self.orderly_deps(graph, rank));
        deps.filter(is_lacking).map(|dep| dep.file).collect()
    }
}

fn circles(flow: &FlowGraph, traced: impl Iterator<Item = (JobIndex, JobIndex)>) -> Vec<u32> {
    let declared = (0..).zip(&flow.definitions);
    let declared =
        declared.flat_map(|(rank, definition)| definition.needs.iter().map(move |&need| (rank, need)));
    let mut numbers = vec![u32::MAX; flow.definitions.len()];
    let components = petgraph::algo::kosaraju_scc(&DiGraph::<(), ()>::from_edges(declared.chain(traced)));
    for (number, members) in (0..).zip(components) {
        members.iter().for_each(|member| numbers[member.index()] = number);
    }
    numbers
}

impl Order {
    pub fn new(flow: &FlowGraph, graph: &Graph) -> Self {
        let count = flow.definitions.len();
        let mut edges = Vec::new();
        for rank in 0..count as JobIndex {
            for dep in flow.orderly_deps(graph, rank) {
                // Jobs that take turns at updating a file have no order.
                let is_shared = dep.marks.contains(DepMarks::OWN) && !flow.makers.contains_key(&dep.file);
                let writer = flow.writer(graph, dep.file).filter(|&writer| writer != rank && !is_shared);
                edges.extend(writer.map(|writer| (rank, writer, dep.file)));
            }
        }
        let mut order =
            Self { traced: vec![Vec::new(); count], is_required: vec![false; count], ..Self::default() };
        // Declared needs all lead to lower ranks.
        if edges.iter().any(|(reader, writer, _)| reader < writer) {
            order.circles = circles(flow, edges.iter().map(|&(reader, writer, _)| (reader, writer)));
        }
        for (reader, writer, file) in edges {
            // A job that only rewrites a user's file, as a formatter does, is not its maker.
            if !order.is_circular(reader, writer) && graph.files[file].is_built() {
                order.traced[reader as usize].push(writer);
            }
        }
        flow.goals.iter().for_each(|&goal| order.is_required[goal as usize] = true);
        for (rank, definition) in flow.definitions.iter().enumerate().rev() {
            if order.is_required[rank] {
                definition.needs.iter().for_each(|&need| order.is_required[need as usize] = true);
            }
        }
        order.sequence = order.depth_first(flow);
        order
    }

    fn depth_first(&self, flow: &FlowGraph) -> Vec<JobIndex> {
        let (mut sequence, mut is_seen) = (Vec::new(), vec![false; flow.definitions.len()]);
        let mut stack = vec![(None, 0)];
        while let Some((parent, place)) = stack.pop() {
            let Some(next) = self.prerequisite(flow, parent, place) else {
                sequence.extend(parent);
                continue;
            };
            stack.push((parent, place + 1));
            if !std::mem::replace(&mut is_seen[next as usize], true) {
                stack.push((Some(next), 0));
            }
        }
        sequence
    }

    /// One of what a job waits for, declared then traced; with no job, one of the goals.
    pub fn prerequisite(&self, flow: &FlowGraph, of: Option<JobIndex>, place: usize) -> Option<JobIndex> {
        let Some(rank) = of else { return flow.goals.get(place).copied() };
        let needs = &flow[rank].needs;
        needs.get(place).or_else(|| self.traced[rank as usize].get(place - needs.len())).copied()
    }

    pub fn is_circular(&self, one: JobIndex, other: JobIndex) -> bool {
        one == other
            || (self.circles.get(one as usize))
                .is_some_and(|&circle| circle != u32::MAX && circle == self.circles[other as usize])
    }

    /// One at a time, whether `one` runs before `other`.
    pub fn comes_before(&self, one: JobIndex, other: JobIndex) -> bool {
        one != other && self.sequence.iter().find(|&&rank| rank == one || rank == other) == Some(&one)
    }

    pub fn is_required(&self, rank: JobIndex) -> bool {
        self.is_required[rank as usize]
    }
}
