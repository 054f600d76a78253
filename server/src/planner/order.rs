//! What the traces add to a flow's order: a job comes after those that make what it read.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::{JobFlags, JobIndex};
use petgraph::graph::DiGraph;
use rustc_hash::FxHashSet;

use super::explicit::ExplicitGraph;
use crate::graph::{Dep, DepMarks, FileId, Graph, State};

#[derive(Default)]
pub struct Order {
    /// By index: the jobs that come first because of what it read.
    traced: Vec<Vec<JobIndex>>,
    /// By index. Jobs with the same number depend on each other. Empty if none do.
    circles: Vec<u32>,
    /// By index: the goals need it, whatever the traces say.
    is_required: Vec<bool>,
    /// The needed jobs, each after all that it waits for.
    pub sequence: Vec<JobIndex>,
    /// Files that needed jobs read, and that are declared targets of jobs that the graph does not have.
    pub lacking: FxHashSet<FileId>,
}

/// `rm -f` and `test -e` ask for no file.
pub fn is_mere_probe(dep: &Dep) -> bool {
    dep.marks.contains(DepMarks::PROBED) && dep.content == Checksum::ABSENT
}

impl ExplicitGraph {
    /// The hidden dependencies that may bring other jobs in. A job that always runs and makes no file, such
    /// as `clean` or `test`, stays where the user put it.
    fn orderly_deps<'a>(&self, graph: &'a Graph, index: JobIndex) -> impl Iterator<Item = &'a Dep> + use<'a> {
        let definition = &self[index];
        let is_action = definition.flags.contains(JobFlags::ALWAYS) && definition.targets.is_empty();
        let deps = if is_action || !definition.has_command {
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
        self.indexes.get(&job).copied()
    }

    /// The jobs that wrote what this one read, and that a job has since removed. It cannot run without them.
    pub fn suppliers(&self, graph: &Graph, index: JobIndex) -> Vec<JobIndex> {
        let record = &graph.jobs[self[index].job].record;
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

    fn lacking(&self, graph: &Graph, order: &Order) -> FxHashSet<FileId> {
        let is_lacking = |dep: &&Dep| {
            graph.files[dep.file].record.made.is_some_and(|(job, _)| {
                let target = graph.jobs[job].record.target(dep.file);
                target.is_some_and(|target| target.flags.contains(TargetFlags::MATCH))
                    && !dep.marks.contains(DepMarks::PROBED)
                    && !self.makers.contains_key(&dep.file)
            })
        };
        let deps = order.sequence.iter().flat_map(|&index| self.orderly_deps(graph, index));
        deps.filter(is_lacking).map(|dep| dep.file).collect()
    }
}

fn circles(explicit: &ExplicitGraph, traced: impl Iterator<Item = (JobIndex, JobIndex)>) -> Vec<u32> {
    let declared = (0..).zip(&explicit.definitions);
    let declared =
        declared.flat_map(|(index, definition)| definition.needs.iter().map(move |&need| (index, need)));
    let mut numbers = vec![u32::MAX; explicit.definitions.len()];
    let components = petgraph::algo::kosaraju_scc(&DiGraph::<(), ()>::from_edges(declared.chain(traced)));
    for (number, members) in (0..).zip(components) {
        members.iter().for_each(|member| numbers[member.index()] = number);
    }
    numbers
}

impl Order {
    pub fn new(explicit: &ExplicitGraph, graph: &Graph) -> Self {
        let count = explicit.definitions.len();
        let mut edges = Vec::new();
        for index in 0..count as JobIndex {
            for dep in explicit.orderly_deps(graph, index) {
                // Jobs that take turns at updating a file have no order.
                let is_shared = dep.marks.contains(DepMarks::OWN) && !explicit.makers.contains_key(&dep.file);
                let writer = explicit.writer(graph, dep.file).filter(|&writer| writer != index && !is_shared);
                edges.extend(writer.map(|writer| (index, writer, dep.file)));
            }
        }
        let mut order =
            Self { traced: vec![Vec::new(); count], is_required: vec![false; count], ..Self::default() };
        // Declared needs all lead to lower indexes.
        if edges.iter().any(|(reader, writer, _)| reader < writer) {
            order.circles = circles(explicit, edges.iter().map(|&(reader, writer, _)| (reader, writer)));
        }
        for (reader, writer, file) in edges {
            // A job that only rewrites a user's file, as a formatter does, is not its maker.
            if !order.is_circular(reader, writer)
                && (graph.files[file].is_built() || explicit.makers.contains_key(&file))
            {
                order.traced[reader as usize].push(writer);
            }
        }
        explicit.goals.iter().for_each(|&goal| order.is_required[goal as usize] = true);
        for (index, definition) in explicit.definitions.iter().enumerate().rev() {
            if order.is_required[index] {
                definition.needs.iter().for_each(|&need| order.is_required[need as usize] = true);
            }
        }
        order.sequence = order.depth_first(explicit);
        if explicit.may_grow {
            order.lacking = explicit.lacking(graph, &order);
        }
        order
    }

    fn depth_first(&self, explicit: &ExplicitGraph) -> Vec<JobIndex> {
        let (mut sequence, mut is_seen) = (Vec::new(), vec![false; explicit.definitions.len()]);
        let mut stack = vec![(None, 0)];
        while let Some((parent, place)) = stack.pop() {
            let Some(next) = self.prerequisite(explicit, parent, place) else {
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
    pub fn prerequisite(
        &self,
        explicit: &ExplicitGraph,
        of: Option<JobIndex>,
        place: usize,
    ) -> Option<JobIndex> {
        let Some(index) = of else { return explicit.goals.get(place).copied() };
        let needs = &explicit[index].needs;
        needs.get(place).or_else(|| self.traced[index as usize].get(place - needs.len())).copied()
    }

    pub fn is_circular(&self, one: JobIndex, other: JobIndex) -> bool {
        one == other
            || (self.circles.get(one as usize))
                .is_some_and(|&circle| circle != u32::MAX && circle == self.circles[other as usize])
    }

    /// One at a time, whether `one` runs before `other`.
    pub fn comes_before(&self, one: JobIndex, other: JobIndex) -> bool {
        one != other && self.sequence.iter().find(|&&index| index == one || index == other) == Some(&one)
    }

    pub fn is_required(&self, index: JobIndex) -> bool {
        self.is_required[index as usize]
    }
}
