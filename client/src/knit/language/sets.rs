//! Rules, rulesets and buildsets as Lua values.
//!
//! A set refers to its parts, so `all = all + more` in a loop copies nothing. Rules stay text until the Knitfile
//! returns them: a malformed one that it leaves out is no error.

use std::cell::RefCell;
use std::rc::Rc;

use bstr::BString;
use mlua::{Error, Result, UserData, Value};
use rustc_hash::FxHashMap;

use super::parse::{Dialect, parse};
use super::values::{KeyOrder, deeper};
use crate::knit::Fault;
use crate::knit::rule::Buildset;

pub struct RuleText {
    pub text: BString,
    pub file: String,
    pub line: usize,
    pub dialect: Dialect,
}

pub enum Node {
    Rule(RuleText),
    Sequence(Vec<Set>),
    Buildset { directory: BString, contents: Set },
}

/// An index into `Sets`.
#[derive(Clone, Copy)]
pub struct Set(usize);

impl UserData for Set {}

impl Set {
    pub fn of(value: &Value) -> Option<Self> {
        value.as_userdata()?.borrow::<Self>().ok().map(|set| *set)
    }
}

#[derive(Default)]
pub struct Sets(RefCell<Vec<Node>>);

impl Sets {
    pub fn add(&self, node: Node) -> Set {
        let mut nodes = self.0.borrow_mut();
        nodes.push(node);
        Set(nodes.len() - 1)
    }

    /// One set for a set, a nil, or nested tables of those.
    pub fn flatten(&self, value: &Value, order: &KeyOrder, depth: usize) -> Result<Set> {
        let items = match value {
            _ if let Some(set) = Set::of(value) => return Ok(set),
            Value::Nil => Vec::new(),
            Value::Table(table) => {
                order.entries(table, |_, item| self.flatten(&item, order, deeper(depth)?))?
            }
            _ => {
                let (shown, kind) = (value.to_string()?, value.type_name().replace("integer", "number"));
                return Err(Error::runtime(format!("invalid buildset item: {shown} of type {kind}")));
            }
        };
        Ok(self.add(Node::Sequence(items)))
    }

    /// `left + right`, which is a buildset if `left` is.
    pub fn sum(&self, left: Set, right: Set) -> Set {
        let Some((directory, contents)) = self.buildset(left) else {
            return self.add(Node::Sequence(vec![left, right]));
        };
        let contents = self.add(Node::Sequence(vec![contents, right]));
        self.add(Node::Buildset { directory, contents })
    }

    /// Its directory and its contents, if `set` is a buildset.
    pub fn buildset(&self, set: Set) -> Option<(BString, Set)> {
        match &self.0.borrow()[set.0] {
            Node::Buildset { directory, contents } => Some((directory.clone(), *contents)),
            _ => None,
        }
    }

    /// The single rules and the buildsets that `set` is made of.
    pub fn members(&self, set: Set) -> Vec<Set> {
        let nodes = self.0.borrow();
        let (mut members, mut waiting) = (Vec::new(), vec![set]);
        while let Some(set) = waiting.pop() {
            match &nodes[set.0] {
                Node::Sequence(items) => waiting.extend(items.iter().rev()),
                _ => members.push(set),
            }
        }
        members
    }

    pub fn describe(&self, set: Set) -> BString {
        let nodes = self.0.borrow();
        let lines = self.members(set).into_iter().map(|member| match &nodes[member.0] {
            Node::Rule(rule) => [b"$ ", rule.text.trim_ascii()].concat(),
            Node::Buildset { directory, .. } if !directory.is_empty() => {
                format!("buildset of {directory}").into()
            }
            _ => b"buildset of .".to_vec(),
        });
        bstr::join("\n", lines).into()
    }

    /// Parses the rules of `top`, by directory. A buildset's own come before those of the buildsets in it.
    pub fn collect(&self, top: Set) -> std::result::Result<Vec<Buildset>, Fault> {
        let nodes = self.0.borrow();
        let (mut buildsets, mut places) = (Vec::new(), FxHashMap::default());
        let mut waiting = vec![top];
        while let Some(set) = waiting.pop() {
            let Node::Buildset { directory, contents } = &nodes[set.0] else { continue };
            let place = *places.entry(directory).or_insert_with(|| {
                buildsets.push(Buildset { directory: directory.clone(), rules: Vec::new() });
                buildsets.len() - 1
            });
            let members = self.members(*contents);
            for member in &members {
                if let Node::Rule(RuleText { text, file, line, dialect }) = &nodes[member.0] {
                    buildsets[place]
                        .rules
                        .extend(parse(text, file, *line, *dialect)?.into_iter().map(Rc::new));
                }
            }
            waiting.extend(members.into_iter().rev());
        }
        Ok(buildsets)
    }
}
