//! Scopes and rules, and the value that a variable has for an edge.

use std::ops::Range;

use bstr::{BString, ByteSlice};
use rustc_hash::FxHashMap;

use super::lexer::Piece;
use super::{Edge, EdgeId, Manifest, NodeId, PHONY, RuleId};
use crate::ninja::fault::{Fault, bytes};

pub type ScopeId = u32;
/// A variable's name.
type Symbol = u32;

pub const TOP: ScopeId = 0;
/// A few lines that each double a variable would otherwise take all memory.
const MAX_LENGTH: usize = 1 << 28;
pub const TOO_LONG: &str = "variable expands to more than 256 MiB";

/// The variables that a rule may set. Their symbols are their places here.
const OF_RULES: [&str; 11] = [
    "command",
    "rspfile",
    "rspfile_content",
    "depfile",
    "deps",
    "description",
    "dyndep",
    "generator",
    "msvc_deps_prefix",
    "pool",
    "restat",
];
const COMMAND: usize = 0;
const RSPFILE: usize = 1;
const RSPFILE_CONTENT: usize = 2;
const IN: Symbol = OF_RULES.len() as Symbol;
const IN_NEWLINE: Symbol = IN + 1;
const OUT: Symbol = IN + 2;

#[derive(Clone)]
enum Part {
    Text(BString),
    Variable(Symbol),
}

#[derive(Clone)]
pub struct Rule {
    pub name: BString,
    templates: [Option<Vec<Part>>; OF_RULES.len()],
}

impl Rule {
    pub fn new(name: &[u8]) -> Self {
        Self { name: name.into(), templates: Default::default() }
    }

    /// Says if a rule may have this variable.
    pub fn set(&mut self, name: &[u8], pieces: &[Piece], variables: &mut Variables) -> bool {
        let Some(template) = self.templates.get_mut(variables.symbol(name) as usize) else { return false };
        let part = |piece: &Piece| match *piece {
            Piece::Text(text) => Part::Text(text.into()),
            Piece::Variable(name) => Part::Variable(variables.symbol(name)),
        };
        *template = Some(pieces.iter().map(part).collect());
        true
    }

    /// From here on the rule has a response file, if only an empty one: in ninja, that hides the scope's.
    pub fn finish(&mut self) -> Result<(), &'static str> {
        let mut lacks = |index: usize| self.templates[index].get_or_insert_default().is_empty();
        if lacks(RSPFILE) != lacks(RSPFILE_CONTENT) {
            return Err("rspfile and rspfile_content need to be both specified");
        }
        if lacks(COMMAND) { Err("expected 'command =' line") } else { Ok(()) }
    }
}

/// What a file and those that it includes define.
#[derive(Clone, Default)]
struct Scope {
    parent: Option<ScopeId>,
    values: FxHashMap<Symbol, BString>,
    rules: FxHashMap<BString, RuleId>,
}

#[derive(Clone)]
pub struct Variables {
    symbols: FxHashMap<Box<[u8]>, Symbol>,
    scopes: Vec<Scope>,
    /// The variables of all edges, with the places of their values in `text`. Those of one edge are sorted.
    bindings: Vec<(Symbol, Range<usize>)>,
    text: Vec<u8>,
}

impl Variables {
    pub fn new() -> Self {
        let names = OF_RULES.into_iter().chain(["in", "in_newline", "out"]);
        let symbols = names.map(|name| name.as_bytes().into()).zip(0..).collect();
        let top = Scope { rules: [("phony".into(), PHONY)].into_iter().collect(), ..Scope::default() };
        Self { symbols, scopes: vec![top], bindings: Vec::new(), text: Vec::new() }
    }

    fn symbol(&mut self, name: &[u8]) -> Symbol {
        self.symbols.get(name).copied().unwrap_or_else(|| {
            let symbol = self.symbols.len() as Symbol;
            self.symbols.insert(name.into(), symbol);
            symbol
        })
    }

    pub fn add_scope(&mut self, parent: ScopeId) -> ScopeId {
        self.scopes.push(Scope { parent: Some(parent), ..Scope::default() });
        self.scopes.len() as ScopeId - 1
    }

    /// From the innermost.
    fn scopes(&self, scope: ScopeId) -> impl Iterator<Item = &Scope> {
        let get = |scope: ScopeId| &self.scopes[scope as usize];
        std::iter::successors(Some(get(scope)), move |scope| scope.parent.map(get))
    }

    pub fn set(&mut self, scope: ScopeId, name: &[u8], value: &[u8]) {
        let symbol = self.symbol(name);
        self.scopes[scope as usize].values.insert(symbol, value.into());
    }

    /// Says if the name is new in this scope.
    pub fn add_rule(&mut self, scope: ScopeId, name: &[u8], rule: RuleId) -> bool {
        self.scopes[scope as usize].rules.insert(name.into(), rule).is_none()
    }

    pub fn rule(&self, scope: ScopeId, name: &[u8]) -> Option<RuleId> {
        self.scopes(scope).find_map(|scope| scope.rules.get(name.as_bstr()).copied())
    }

    pub fn binding_count(&self) -> u32 {
        self.bindings.len() as u32
    }

    pub fn bind(&mut self, name: &[u8], value: &[u8]) {
        let symbol = self.symbol(name);
        self.bindings.push((symbol, self.text.len()..self.text.len() + value.len()));
        self.text.extend_from_slice(value);
    }

    /// Makes the bindings since `start` those of one edge.
    pub fn finish_bindings(&mut self, start: u32) -> Range<u32> {
        self.bindings[start as usize..].sort_by_key(|(symbol, _)| *symbol);
        start..self.binding_count()
    }

    fn bound(&self, bindings: &Range<u32>, symbol: Symbol) -> Option<&[u8]> {
        let bindings = &self.bindings[bindings.start as usize..bindings.end as usize];
        let (last, place) = bindings[..bindings.partition_point(|(other, _)| *other <= symbol)].last()?;
        (*last == symbol).then(|| &self.text[place.clone()])
    }

    fn inherited(&self, scope: ScopeId, symbol: Symbol) -> &[u8] {
        self.scopes(scope).find_map(|scope| scope.values.get(&symbol)).map_or(&[], |value| value)
    }

    /// The result is in `buffer` unless it is a part of the file. There is none if it is too long.
    pub fn expand<'a>(
        &self,
        pieces: &[Piece<'a>],
        scope: ScopeId,
        bindings: &Range<u32>,
        buffer: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        if let [Piece::Text(text)] = pieces {
            return Some(text);
        }
        buffer.clear();
        for piece in pieces {
            buffer.extend_from_slice(match *piece {
                Piece::Text(text) => text,
                Piece::Variable(name) => self.symbols.get(name).map_or(&[], |&symbol| {
                    self.bound(bindings, symbol).unwrap_or_else(|| self.inherited(scope, symbol))
                }),
            });
            if buffer.len() > MAX_LENGTH {
                return None;
            }
        }
        Some(buffer)
    }
}

/// Quotes a file name as ninja does in `$in` and `$out`.
pub fn push_quoted(text: &mut Vec<u8>, name: &[u8]) {
    let is_safe = |byte: &u8| byte.is_ascii_alphanumeric() | matches!(byte, b'_' | b'+' | b'-' | b'.' | b'/');
    if name.iter().fold(true, |are_safe, byte| are_safe & is_safe(byte)) {
        text.extend_from_slice(name);
    } else {
        text.extend_from_slice(&bytes!("'", name.replace("'", r"'\''"), "'"));
    }
}

/// One variable of one edge, while it is being expanded.
struct Expansion<'a> {
    manifest: &'a Manifest,
    edge: &'a Edge,
    quotes: bool,
    /// The rule's variables that are being expanded, but for the first.
    open: Vec<Symbol>,
    /// Empty variables take time too.
    steps: usize,
    text: Vec<u8>,
}

impl Expansion<'_> {
    fn push_names(&mut self, nodes: &[NodeId], separator: u8) {
        for (index, &node) in nodes.iter().enumerate() {
            if index > 0 {
                self.text.push(separator);
            }
            let name = self.manifest.name(node);
            if self.quotes { push_quoted(&mut self.text, name) } else { self.text.extend_from_slice(name) }
        }
    }

    fn push(&mut self, symbol: Symbol) -> Result<(), Fault> {
        self.steps += 1;
        if self.steps + self.text.len() > MAX_LENGTH {
            return Err(Fault::fatal(TOO_LONG));
        }
        match symbol {
            IN => self.push_names(self.edge.explicit_inputs(), b' '),
            IN_NEWLINE => self.push_names(self.edge.explicit_inputs(), b'\n'),
            OUT => self.push_names(self.edge.explicit_outputs(), b' '),
            _ => return self.push_variable(symbol),
        }
        Ok(())
    }

    fn push_variable(&mut self, symbol: Symbol) -> Result<(), Fault> {
        let (Manifest { variables, rules, .. }, edge) = (self.manifest, self.edge);
        // In ninja, an edge with no variables of its own has those of its file instead, ahead of the rule's.
        let own = match edge.bindings.is_empty() {
            true => variables.scopes[edge.scope as usize].values.get(&symbol).map(|value| value.as_slice()),
            false => variables.bound(&edge.bindings, symbol),
        };
        let (None, Some(Some(template))) = (own, rules[edge.rule as usize].templates.get(symbol as usize))
        else {
            self.text.extend_from_slice(own.unwrap_or_else(|| variables.inherited(edge.scope, symbol)));
            return Ok(());
        };
        if let Some(start) = self.open.iter().position(|&open| open == symbol) {
            let cycle = self.open[start..].iter().chain([&symbol]).map(|&open| OF_RULES[open as usize]);
            return Err(Fault::fatal(bytes!("cycle in rule variables: ", bstr::join(" -> ", cycle))));
        }
        if self.steps > 1 {
            self.open.push(symbol);
        }
        for part in template {
            match part {
                Part::Text(text) => self.text.extend_from_slice(text),
                Part::Variable(symbol) => self.push(*symbol)?,
            }
        }
        self.open.pop();
        Ok(())
    }
}

impl Manifest {
    pub(super) fn expand(&self, edge: &Edge, key: &str, quotes: bool) -> Result<BString, Fault> {
        let mut expansion =
            Expansion { manifest: self, edge, quotes, open: Vec::new(), steps: 0, text: Vec::new() };
        if let Some(&symbol) = self.variables.symbols.get(key.as_bytes()) {
            expansion.push(symbol)?;
        }
        Ok(expansion.text.into())
    }

    /// `$in` and `$out` are quoted for the shell.
    pub fn binding(&self, edge: EdgeId, key: &str) -> Result<BString, Fault> {
        self.expand(self.edge(edge), key, true)
    }

    /// `$in` and `$out` are not quoted.
    pub fn path_binding(&self, edge: EdgeId, key: &str) -> Result<BString, Fault> {
        self.expand(self.edge(edge), key, false)
    }

    pub fn flag(&self, edge: EdgeId, key: &str) -> bool {
        (key == "restat" && self.edge(edge).has_restat_from_dyndep)
            || self.binding(edge, key).is_ok_and(|value| !value.is_empty())
    }

    /// Its last value in the first file.
    pub fn variable(&self, name: &str) -> BString {
        let symbol = self.variables.symbols.get(name.as_bytes());
        symbol.map(|&symbol| self.variables.inherited(TOP, symbol).into()).unwrap_or_default()
    }

    /// The rules of the first file, sorted, each with its description if it has one, not expanded.
    pub fn top_rules(&self) -> Vec<(&BString, Option<BString>)> {
        let names: FxHashMap<_, _> =
            self.variables.symbols.iter().map(|(name, symbol)| (symbol, name)).collect();
        let spell = |part: &Part| match part {
            Part::Text(text) => text.clone(),
            Part::Variable(symbol) => bytes!("${", names[symbol], "}"),
        };
        let description = self.variables.symbols[b"description".as_slice()] as usize;
        let describe = |(name, &rule): (_, &RuleId)| {
            let template = self.rules[rule as usize].templates[description].as_ref();
            (name, template.map(|parts| bstr::concat(parts.iter().map(spell)).into()))
        };
        let mut rules: Vec<_> = self.variables.scopes[TOP as usize].rules.iter().map(describe).collect();
        rules.sort();
        rules
    }
}
