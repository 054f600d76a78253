//! The graph that a build.ninja describes: files, the edges that make them, and their variables.

mod diagnosis;
mod dyndep;
mod lexer;
mod parser;
mod targets;
#[cfg(test)]
mod tests;
mod variables;

use std::ops::Range;

use bstr::BString;
use lmake_proto::Name;
use rustc_hash::FxHashMap;

pub use self::lexer::integer;
pub use self::targets::nearest;
pub use self::variables::push_quoted;
use self::variables::{Rule, ScopeId, Variables};

/// The version of ninja whose language we read.
pub const VERSION: &str = "1.13.0";

pub type NodeId = u32;
pub type EdgeId = u32;
pub type RuleId = u32;

const PHONY: RuleId = 0;

#[derive(Clone)]
pub struct Manifest {
    pub nodes: Vec<Node>,
    /// In the order of the file.
    pub edges: Vec<Edge>,
    /// The first is `console`.
    pub pools: Vec<Pool>,
    pub defaults: Vec<NodeId>,
    /// Whole lines for stderr, each with its newline.
    pub warnings: Vec<BString>,
    ids: FxHashMap<Box<[u8]>, NodeId>,
    rules: Vec<Rule>,
    variables: Variables,
}

#[derive(Clone)]
pub struct Pool {
    pub name: BString,
    /// 0 is no limit.
    pub depth: u32,
}

#[derive(Clone)]
pub struct Node {
    /// Canonical in ninja's way: it may start with `../`.
    pub name: Name,
    pub maker: Option<EdgeId>,
    /// The edges that have it as an input of any kind, once for each mention.
    pub users: Vec<EdgeId>,
    /// The manifest itself does not name it, so it is no error if it is missing.
    pub is_from_dyndep: bool,
    /// It is a dyndep file that has yet to be loaded.
    pub is_dyndep_pending: bool,
}

/// The kinds of an edge's files, in the order of a `build` line.
#[derive(Clone, Copy)]
enum Role {
    ExplicitOutput,
    ImplicitOutput,
    ExplicitInput,
    ImplicitInput,
    OrderOnly,
    Validation,
}

#[derive(Clone)]
pub struct Edge {
    pub pool: Option<u32>,
    pub dyndep: Option<NodeId>,
    /// Rules of different files may have the same name, but not the same id.
    pub rule: RuleId,
    /// Sorted by role.
    files: Vec<NodeId>,
    /// Where each role starts in `files`, and where the last ends.
    bounds: [u32; 7],
    scope: ScopeId,
    /// Its own variables, as a part of those of all edges.
    bindings: Range<u32>,
    has_restat_from_dyndep: bool,
}

impl Edge {
    fn files(&self, first: Role, last: Role) -> &[NodeId] {
        &self.files[self.bounds[first as usize] as usize..self.bounds[last as usize + 1] as usize]
    }

    fn add(&mut self, role: Role, nodes: &[NodeId]) {
        let end = self.bounds[role as usize + 1] as usize;
        self.files.splice(end..end, nodes.iter().copied());
        self.bounds[role as usize + 1..].iter_mut().for_each(|bound| *bound += nodes.len() as u32);
    }

    /// There is at least one.
    pub fn outputs(&self) -> &[NodeId] {
        self.files(Role::ExplicitOutput, Role::ImplicitOutput)
    }

    pub fn explicit_outputs(&self) -> &[NodeId] {
        self.files(Role::ExplicitOutput, Role::ExplicitOutput)
    }

    /// The explicit ones, then the implicit ones.
    pub fn inputs(&self) -> &[NodeId] {
        self.files(Role::ExplicitInput, Role::ImplicitInput)
    }

    pub fn explicit_inputs(&self) -> &[NodeId] {
        self.files(Role::ExplicitInput, Role::ExplicitInput)
    }

    pub fn order_only(&self) -> &[NodeId] {
        self.files(Role::OrderOnly, Role::OrderOnly)
    }

    /// The inputs, then the order-only ones.
    pub fn all_inputs(&self) -> &[NodeId] {
        self.files(Role::ExplicitInput, Role::OrderOnly)
    }

    pub fn validations(&self) -> &[NodeId] {
        self.files(Role::Validation, Role::Validation)
    }

    pub fn is_phony(&self) -> bool {
        self.rule == PHONY
    }

    /// Old versions of CMake wrote edges of this shape that have themselves as an input.
    fn may_name_itself(&self) -> bool {
        self.is_phony()
            && self.outputs().len() == 1
            && self.explicit_outputs().len() == 1
            && self.inputs().len() == self.explicit_inputs().len()
    }
}

impl Manifest {
    fn new() -> Self {
        Self {
            nodes: Vec::new(),
            edges: Vec::new(),
            pools: vec![Pool { name: "console".into(), depth: 1 }],
            defaults: Vec::new(),
            warnings: Vec::new(),
            ids: FxHashMap::default(),
            rules: vec![Rule::new(b"phony")],
            variables: Variables::new(),
        }
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node as usize]
    }

    pub fn edge(&self, edge: EdgeId) -> &Edge {
        &self.edges[edge as usize]
    }

    pub fn name(&self, node: NodeId) -> &Name {
        &self.node(node).name
    }

    /// `name` must be canonical.
    pub fn find(&self, name: &[u8]) -> Option<NodeId> {
        self.ids.get(name).copied()
    }

    pub fn maker(&self, name: &[u8]) -> Option<EdgeId> {
        self.node(self.find(name)?).maker
    }

    pub fn find_or_add(&mut self, name: &[u8]) -> NodeId {
        self.find(name).unwrap_or_else(|| {
            let id = self.nodes.len() as NodeId;
            self.ids.insert(name.into(), id);
            self.nodes.push(Node {
                name: name.into(),
                maker: None,
                users: Vec::new(),
                is_from_dyndep: false,
                is_dyndep_pending: false,
            });
            id
        })
    }

    pub fn rule_name(&self, edge: EdgeId) -> &[u8] {
        &self.rules[self.edge(edge).rule as usize].name
    }
}
