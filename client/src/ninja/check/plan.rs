//! Orders the edges of a folder that has never been built, as ninja would.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bstr::BString;

use crate::ninja::fault::{Fault, bytes};
use crate::ninja::log_file::mtime;
use crate::ninja::manifest::{EdgeId, Manifest, NodeId};

/// The date of a file that is missing or yet to be made.
const DIRTY: i64 = i64::MAX;

#[derive(Clone, Default)]
struct State {
    is_started: bool,
    is_done: bool,
    /// It, or an edge below it, has to run.
    is_wanted: bool,
    /// Of its newest output, or of what a phony edge stands for.
    date: i64,
    /// How many of its inputs are yet to be made.
    awaited: u32,
    /// The most jobs on a path from it to a goal.
    depth: u32,
}

pub struct Plan {
    goals: Vec<NodeId>,
    /// By edge.
    states: Vec<State>,
    /// The deepest first, then in the order of the file. A phony edge costs nothing, and comes before all.
    ready: BinaryHeap<(u32, Reverse<EdgeId>)>,
    remaining_jobs: u32,
}

impl Plan {
    pub fn new(manifest: &mut Manifest, goals: Vec<NodeId>) -> Result<Self, Fault> {
        let states = vec![State::default(); manifest.edges.len()];
        let mut plan = Self { goals, states, ready: BinaryHeap::new(), remaining_jobs: 0 };
        plan.survey(manifest)?;
        Ok(plan)
    }

    /// Started ones included.
    pub fn remaining_jobs(&self) -> u32 {
        self.remaining_jobs
    }

    pub fn take_ready(&mut self) -> Option<EdgeId> {
        let (_, Reverse(id)) = self.ready.pop()?;
        self.states[id as usize].is_started = true;
        Some(id)
    }

    pub fn fail(&mut self) {
        self.remaining_jobs -= 1;
    }

    pub fn finish(&mut self, manifest: &mut Manifest, id: EdgeId) -> Result<(), Fault> {
        self.states[id as usize].is_done = true;
        self.remaining_jobs -= u32::from(self.is_job(manifest, id));
        let outputs = manifest.edge(id).outputs();
        if outputs.iter().any(|&output| manifest.node(output).is_dyndep_pending) {
            return self.survey(manifest);
        }
        for &user in outputs.iter().flat_map(|&output| &manifest.node(output).users) {
            let state = &mut self.states[user as usize];
            if state.awaited > 0 {
                state.awaited -= 1;
                self.queue_if_ready(manifest, user);
            }
        }
        Ok(())
    }

    /// Otherwise it only passes on the order.
    pub fn is_job(&self, manifest: &Manifest, id: EdgeId) -> bool {
        self.states[id as usize].date == DIRTY && !manifest.edge(id).is_phony()
    }

    /// For `-d explain`.
    pub fn reasons(&self, manifest: &Manifest, id: EdgeId) -> Vec<BString> {
        let edge = manifest.edge(id);
        let dirty = edge.inputs().iter().filter(|&&input| self.date(manifest, input) == DIRTY);
        let (output, depfile) = (manifest.name(edge.outputs()[0]), manifest.path_binding(id, "depfile"));
        let unknown_deps = match depfile.ok().filter(|name| !name.is_empty() && mtime(name) == 0) {
            _ if manifest.flag(id, "deps") => Some(bytes!("deps for '", output, "' are missing")),
            absent => absent.map(|name| bytes!("depfile '", name, "' is missing")),
        };
        let dirty = dirty.map(|&input| bytes!(manifest.name(input), " is dirty"));
        let reasons: Vec<_> = unknown_deps.into_iter().chain(dirty).collect();
        match mtime(output) {
            _ if !reasons.is_empty() => reasons,
            0 => vec![bytes!("output ", output, " doesn't exist")],
            _ => vec![bytes!("command line not found in log for ", output)],
        }
    }

    /// Finds what is left to do. A dyndep file that can be read may add to that.
    fn survey(&mut self, manifest: &mut Manifest) -> Result<(), Fault> {
        let order = loop {
            let order = self.needed(manifest);
            order.iter().for_each(|&id| self.judge(manifest, id));
            let files = order.iter().filter_map(|&id| manifest.edge(id).dyndep);
            let is_readable =
                |&file: &NodeId| manifest.node(file).is_dyndep_pending && !self.is_awaited(manifest, file);
            let readable: Vec<_> = files.filter(is_readable).collect();
            if readable.is_empty() {
                break order;
            }
            readable.into_iter().try_for_each(|file| manifest.load_dyndep(file))?;
        };
        manifest.diagnose(&self.goals).map_or(Ok(()), Err)?;
        self.ready.clear();
        for &id in order.iter().rev() {
            let depth = self.states[id as usize].depth + u32::from(!manifest.edge(id).is_phony());
            for maker in manifest.edge(id).all_inputs().iter().filter_map(|&input| manifest.node(input).maker)
            {
                let below = &mut self.states[maker as usize].depth;
                *below = depth.max(*below);
            }
            self.queue_if_ready(manifest, id);
        }
        Ok(())
    }

    /// Each edge comes after those that make its inputs, if there is no cycle.
    fn needed(&self, manifest: &Manifest) -> Vec<EdgeId> {
        let (mut order, mut is_seen) = (Vec::new(), vec![false; manifest.edges.len()]);
        let mut goals = self.goals.clone();
        while let Some(goal) = goals.pop() {
            let mut stack = Vec::from_iter(manifest.node(goal).maker.map(|id| (id, false)));
            while let Some((id, has_inputs_in_order)) = stack.pop() {
                if has_inputs_in_order {
                    order.push(id);
                } else if !std::mem::replace(&mut is_seen[id as usize], true) {
                    let edge = manifest.edge(id);
                    goals.extend(edge.validations());
                    stack.push((id, true));
                    let makers = edge.all_inputs().iter().filter_map(|&input| manifest.node(input).maker);
                    stack.extend(makers.map(|maker| (maker, false)));
                }
            }
        }
        order
    }

    /// With no log, only a generator can be up to date.
    fn judge(&mut self, manifest: &Manifest, id: EdgeId) {
        let (edge, was_job) = (manifest.edge(id), self.is_job(manifest, id));
        if self.states[id as usize].is_started {
            return;
        }
        let dates = || edge.outputs().iter().map(|&output| mtime(manifest.name(output)));
        let newest_input =
            || edge.inputs().iter().map(|&input| self.date(manifest, input)).max().unwrap_or(1);
        let date = if edge.is_phony() && !edge.all_inputs().is_empty() {
            newest_input()
        } else if (edge.is_phony() || manifest.flag(id, "generator")) && dates().min() >= Some(newest_input())
        {
            dates().max().unwrap_or(DIRTY)
        } else {
            DIRTY
        };
        let awaited =
            edge.all_inputs().iter().filter(|&&input| self.is_awaited(manifest, input)).count() as u32;
        let is_wanted = awaited > 0 || date == DIRTY;
        self.states[id as usize] = State { is_wanted, date, awaited, ..State::default() };
        self.remaining_jobs = self.remaining_jobs + u32::from(self.is_job(manifest, id)) - u32::from(was_job);
    }

    fn date(&self, manifest: &Manifest, node: NodeId) -> i64 {
        match manifest.node(node).maker {
            Some(maker) => self.states[maker as usize].date,
            None => Some(mtime(manifest.name(node))).filter(|&date| date != 0).unwrap_or(DIRTY),
        }
    }

    fn is_awaited(&self, manifest: &Manifest, node: NodeId) -> bool {
        let maker = manifest.node(node).maker.map(|maker| &self.states[maker as usize]);
        maker.is_some_and(|maker| maker.is_wanted && !maker.is_done)
    }

    fn queue_if_ready(&mut self, manifest: &Manifest, id: EdgeId) {
        let state = &self.states[id as usize];
        if state.is_wanted && !state.is_started && state.awaited == 0 {
            self.ready.push((if self.is_job(manifest, id) { state.depth } else { u32::MAX }, Reverse(id)));
        }
    }
}
