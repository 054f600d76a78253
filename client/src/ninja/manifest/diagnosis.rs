//! Finds what keeps a build from starting: a cycle, or a source that is missing.

use std::collections::VecDeque;
use std::io::ErrorKind;

use lmake_proto::path::as_path;

use super::{Edge, Manifest, NodeId};
use crate::ninja::fault::{Fault, bytes, reason};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    New,
    Open,
    /// It may have nothing to do, and then ninja does not mind a missing order-only input.
    Ready,
    /// It, or an edge below it, has to run because a file is missing.
    Waiting,
    /// It is waiting, and has been searched for missing sources.
    Searched,
}

type Exists<'a> = &'a dyn Fn(&[u8]) -> Result<bool, Fault>;

struct Scan<'a> {
    manifest: &'a Manifest,
    exists: Exists<'a>,
    /// By edge.
    states: Vec<State>,
    /// By node, once it is known: it is missing, or made from a file that is.
    is_dirty: Vec<Option<bool>>,
}

fn exists(name: &[u8]) -> Result<bool, Fault> {
    match std::fs::metadata(as_path(name)) {
        Ok(_) => Ok(true),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(false),
        Err(error) => Err(Fault::error(bytes!("stat(", name, "): ", reason(&error)))),
    }
}

impl Manifest {
    /// The first error that ninja reports for these goals before it runs anything.
    pub fn diagnose(&self, goals: &[NodeId]) -> Option<Fault> {
        self.diagnose_with(goals, &exists).err()
    }

    /// Does not look at the disk.
    pub fn check_for_cycles(&self, goals: &[NodeId]) -> Result<(), Fault> {
        let mut scan = Scan::new(self, &|_| Ok(true));
        goals.iter().try_for_each(|&goal| scan.visit(goal, &mut VecDeque::new()))
    }

    pub(super) fn diagnose_with(&self, goals: &[NodeId], exists: Exists) -> Result<(), Fault> {
        let mut scan = Scan::new(self, exists);
        for &goal in goals {
            let (mut queue, mut wanted) = (VecDeque::from([goal]), Vec::new());
            while let Some(node) = queue.pop_front() {
                scan.visit(node, &mut queue)?;
                if node == goal || self.node(node).maker.is_some() {
                    wanted.push(node);
                }
            }
            wanted.into_iter().try_for_each(|node| scan.find_missing(node))?;
        }
        Ok(())
    }
}

impl<'a> Scan<'a> {
    fn new(manifest: &'a Manifest, exists: Exists<'a>) -> Self {
        let (states, is_dirty) = (vec![State::New; manifest.edges.len()], vec![None; manifest.nodes.len()]);
        Self { manifest, exists, states, is_dirty }
    }

    fn visit(&mut self, start: NodeId, validations: &mut VecDeque<NodeId>) -> Result<(), Fault> {
        let manifest = self.manifest;
        let (mut stack, mut next) = (Vec::new(), Some(start));
        loop {
            if let Some(node) = next {
                match manifest.node(node).maker.map(|id| (id as usize, self.states[id as usize])) {
                    None if self.is_dirty[node as usize].is_none() => {
                        self.is_dirty[node as usize] = Some(!(self.exists)(manifest.name(node))?);
                    }
                    Some((_, State::Open)) => {
                        return Err(self.cycle(node, stack.iter().map(|&(node, _, _)| node)));
                    }
                    Some((id, State::New)) => {
                        self.states[id] = State::Open;
                        let edge = &manifest.edges[id];
                        validations.extend(edge.validations());
                        stack.push((node, id, edge.dyndep.iter().chain(edge.all_inputs())));
                    }
                    _ => {}
                }
            }
            let Some((_, id, inputs)) = stack.last_mut() else { return Ok(()) };
            next = inputs.next().copied();
            if next.is_none() {
                self.states[*id] = self.judge(&manifest.edges[*id])?;
                stack.pop();
            }
        }
    }

    fn judge(&mut self, edge: &Edge) -> Result<State, Fault> {
        let manifest = self.manifest;
        let is_bare_phony = edge.is_phony() && edge.all_inputs().is_empty();
        let mut is_dirty = edge.inputs().iter().any(|&input| self.is_dirty[input as usize] == Some(true));
        if is_bare_phony || !edge.is_phony() {
            for &output in edge.outputs() {
                is_dirty = is_dirty || !(self.exists)(manifest.name(output))?;
            }
        }
        edge.outputs().iter().for_each(|&output| self.is_dirty[output as usize] = Some(is_dirty));
        let mut makers = edge.all_inputs().iter().filter_map(|&input| manifest.node(input).maker);
        let waits = makers.any(|maker| self.states[maker as usize] != State::Ready);
        Ok(if waits || (is_dirty && !is_bare_phony) { State::Waiting } else { State::Ready })
    }

    fn cycle(&self, node: NodeId, path: impl Iterator<Item = NodeId>) -> Fault {
        let manifest = self.manifest;
        let maker = manifest.node(node).maker;
        let between: Vec<_> = path.skip_while(|&other| manifest.node(other).maker != maker).skip(1).collect();
        let is_phony_cycle =
            between.is_empty() && maker.is_some_and(|id| manifest.edge(id).may_name_itself());
        let names = [node].into_iter().chain(between).chain([node]).map(|node| manifest.name(node));
        let suffix = if is_phony_cycle { " [-w phonycycle=err]" } else { "" };
        Fault::error(bytes!("dependency cycle: ", bstr::join(" -> ", names), suffix))
    }

    fn find_missing(&mut self, start: NodeId) -> Result<(), Fault> {
        let manifest = self.manifest;
        let mut stack = vec![(start, None)];
        while let Some((id, user)) = stack.pop() {
            let node = manifest.node(id);
            match node.maker {
                None if self.is_dirty[id as usize] == Some(true) && !node.is_from_dyndep => {
                    let user = user.map(|user| bytes!(", needed by '", manifest.name(user), "',"));
                    let problem = " missing and no known rule to make it";
                    return Err(Fault::error(bytes!("'", node.name, "'", user.unwrap_or_default(), problem)));
                }
                Some(maker) if self.states[maker as usize] == State::Waiting => {
                    self.states[maker as usize] = State::Searched;
                    stack.extend(
                        manifest.edge(maker).all_inputs().iter().rev().map(|&input| (input, Some(id))),
                    );
                }
                _ => {}
            }
        }
        Ok(())
    }
}
