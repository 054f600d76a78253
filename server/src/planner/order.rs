//! What the traces add to a flow's order: a job comes after those that make what it read.

use std::cell::Cell;
use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::flow::JobIndex;
use petgraph::graph::DiGraph;
use rustc_hash::{FxHashMap, FxHashSet};

use super::explicit::ExplicitGraph;
use crate::graph::{Dep, DepMarks, FileId, FileState, Graph, State};

/// What holds whatever the goals are.
#[derive(Default)]
struct Traced {
    /// By index: the jobs that come first because of what it read.
    edges: FxHashMap<JobIndex, Vec<JobIndex>>,
    /// By index. Jobs with the same number depend on each other. Empty if none do.
    circles: Vec<u32>,
}

#[derive(Default)]
pub struct Order {
    traced: Rc<Traced>,
    /// Those of the request, then the validations that they bring in.
    goals: Vec<JobIndex>,
    /// By index: the goals need it, whatever the traces say.
    is_required: Vec<bool>,
    /// The needed jobs, each after all that it waits for.
    pub sequence: Vec<JobIndex>,
    /// Files that needed jobs read, and that are declared targets of jobs that the graph does not have.
    pub lacking: FxHashSet<FileId>,
    /// The `Graph::clean_version` under which all of `sequence` was clean.
    pub clean_at: Cell<Option<u64>>,
}

/// A warm request finds its order here.
#[derive(Default)]
pub struct KnownOrders {
    /// With the `Graph::edges_version` that it is from.
    traced: Option<(u64, Rc<Traced>)>,
    /// By the goals of the request, the latest last.
    orders: Vec<(Vec<JobIndex>, Rc<Order>)>,
}

const KNOWN_ORDER_COUNT: usize = 4;

/// `rm -f` and `test -e` ask for no file.
pub fn is_mere_probe(dep: &Dep) -> bool {
    dep.marks.contains(DepMarks::PROBED) && dep.content == Checksum::ABSENT
}

/// As by `ls -l`. One that a depfile names is wanted all the same.
pub fn is_only_looked_at(dep: &Dep) -> bool {
    dep.marks & (DepMarks::PROBED | DepMarks::NAMED) == DepMarks::PROBED
}

impl ExplicitGraph {
    pub fn order(&self, graph: &Graph, goals: &[JobIndex]) -> Rc<Order> {
        let KnownOrders { traced, orders } = &mut *self.orders.borrow_mut();
        if traced.take_if(|(version, _)| *version != graph.edges_version).is_some() {
            orders.clear();
        }
        let (_, traced) =
            traced.get_or_insert_with(|| (graph.edges_version, Rc::new(Traced::new(self, graph))));
        if let Some((_, order)) = orders.iter().find(|(known, _)| known == goals) {
            return order.clone();
        }
        let order = Rc::new(Order::new(self, graph, traced.clone(), goals));
        orders.drain(..orders.len().saturating_sub(KNOWN_ORDER_COUNT - 1));
        orders.push((goals.to_vec(), order.clone()));
        order
    }

    /// Whether all the jobs that these goals need are known to be clean.
    pub fn is_clean(&self, graph: &Graph, goals: &[JobIndex]) -> bool {
        let orders = &self.orders.borrow().orders;
        orders
            .iter()
            .any(|(known, order)| known == goals && order.clean_at.get() == Some(graph.clean_version))
    }

    /// The hidden dependencies that may bring other jobs in.
    fn orderly_deps<'a>(&self, graph: &'a Graph, index: JobIndex) -> impl Iterator<Item = &'a Dep> + use<'a> {
        let (definition, has_scratch) = (&self[index], self.policy.has_scratch);
        let has_any = definition.has_command && !definition.is_action(graph);
        let deps = graph.jobs[definition.job].record.hidden_deps().take_while(move |_| has_any);
        deps.filter(move |dep| match has_scratch {
            true => graph.files[dep.file].state.contains(FileState::DECLARED) && !is_only_looked_at(dep),
            false => !is_mere_probe(dep),
        })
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
        let wanted = record.hidden_deps().filter(is_wanted).map(|dep| dep.file);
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

impl Traced {
    fn new(explicit: &ExplicitGraph, graph: &Graph) -> Self {
        let mut edges = Vec::new();
        for index in 0..explicit.definitions.len() as JobIndex {
            for dep in explicit.orderly_deps(graph, index) {
                // Jobs that take turns at updating a file have no order.
                let is_shared = dep.marks.contains(DepMarks::OWN) && !explicit.makers.contains_key(&dep.file);
                let writer = explicit.writer(graph, dep.file).filter(|&writer| writer != index && !is_shared);
                edges.extend(writer.map(|writer| (index, writer, dep.file)));
            }
        }
        let mut traced = Self::default();
        // Declared needs all lead to lower indexes.
        if edges.iter().any(|(reader, writer, _)| reader < writer) {
            traced.circles = circles(explicit, edges.iter().map(|&(reader, writer, _)| (reader, writer)));
        }
        for (reader, writer, file) in edges {
            // A job that only rewrites a user's file, as a formatter does, is not its maker.
            if !traced.is_circular(reader, writer)
                && (graph.files[file].is_built() || explicit.makers.contains_key(&file))
            {
                traced.edges.entry(reader).or_default().push(writer);
            }
        }
        traced
    }

    fn is_circular(&self, one: JobIndex, other: JobIndex) -> bool {
        one == other
            || (self.circles.get(one as usize))
                .is_some_and(|&circle| circle != u32::MAX && circle == self.circles[other as usize])
    }
}

impl Order {
    fn new(explicit: &ExplicitGraph, graph: &Graph, traced: Rc<Traced>, goals: &[JobIndex]) -> Self {
        let is_required = vec![false; explicit.definitions.len()];
        let mut order = Self { traced, goals: goals.to_vec(), is_required, ..Self::default() };
        let mut waiting = goals.to_vec();
        while let Some(index) = waiting.pop() {
            if !std::mem::replace(&mut order.is_required[index as usize], true) {
                let validations = explicit.validations.get(&index).map_or(&[][..], Vec::as_slice);
                order.goals.extend(validations);
                waiting.extend(explicit[index].needs.iter().chain(validations));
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
        let Some(index) = of else { return self.goals.get(place).copied() };
        let needs = &explicit[index].needs;
        needs.get(place).or_else(|| self.traced_needs(index).get(place - needs.len())).copied()
    }

    /// The jobs that come first because of what it read.
    pub fn traced_needs(&self, index: JobIndex) -> &[JobIndex] {
        self.traced.edges.get(&index).map_or(&[], Vec::as_slice)
    }

    pub fn is_circular(&self, one: JobIndex, other: JobIndex) -> bool {
        self.traced.is_circular(one, other)
    }

    /// One at a time, whether `one` runs before `other`.
    pub fn comes_before(&self, one: JobIndex, other: JobIndex) -> bool {
        one != other && self.sequence.iter().find(|&&index| index == one || index == other) == Some(&one)
    }

    pub fn is_required(&self, index: JobIndex) -> bool {
        self.is_required[index as usize]
    }
}
