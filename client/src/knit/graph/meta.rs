//! Matches names against `%` and regex rules, the nearest buildset first.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{is_absolute, parent};
use regex::bytes::Regex;
use rustc_hash::FxHashMap;

use super::go_regex;
use super::names::{Names, tidy};
use crate::knit::Fault;
use crate::knit::rule::{Flags, Rule};

/// A rule with the directory of its buildset.
#[derive(Clone, Copy)]
pub struct Placed<'a> {
    pub rule: &'a Rule,
    pub directory: &'a [u8],
}

pub fn is_meta(rule: &Rule) -> bool {
    rule.attributes.flags.contains(Flags::REGEX) || rule.targets.iter().any(|target| target.contains(&b'%'))
}

enum Pattern {
    /// A target without `%`, beside one that has it.
    Exact(BString),
    Percent {
        prefix: BString,
        suffix: BString,
    },
    Regex(Rc<Regex>),
}

impl Pattern {
    fn new(target: &[u8], rule: &Rule) -> Result<Self, Fault> {
        if rule.attributes.flags.contains(Flags::REGEX) {
            return go_regex::compile_whole(&target.to_str_lossy())
                .map(|regex| Self::Regex(regex.into()))
                .map_err(|error| {
                    format!("{}: invalid regular expression '{}': {error}", rule.origin, target.as_bstr())
                });
        }
        let target = tidy(target);
        Ok(match target.split_once_str("%") {
            Some((prefix, suffix)) => Self::Percent { prefix: prefix.into(), suffix: suffix.into() },
            None => Self::Exact(target.as_bstr().into()),
        })
    }

    /// What any path that matches ends with, from whatever directory it is seen.
    fn ending(&self) -> &[u8] {
        match self {
            Self::Exact(text) | Self::Percent { suffix: text, .. } => {
                text.rsplit_str("/").next().unwrap_or_default()
            }
            Self::Regex(_) => b"",
        }
    }

    fn capture(&self, name: &[u8]) -> Option<Capture> {
        match self {
            Self::Exact(text) => (text == name).then_some(Capture::Stem(0, 0)),
            Self::Percent { prefix, suffix } => {
                let stem = name.strip_prefix(prefix.as_slice())?.strip_suffix(suffix.as_slice())?;
                Some(Capture::Stem(prefix.len(), prefix.len() + stem.len()))
            }
            Self::Regex(regex) => regex.is_match(name).then(|| Capture::Groups(regex.clone())),
        }
    }
}

enum Capture {
    Stem(usize, usize),
    Groups(Rc<Regex>),
}

pub struct Match {
    /// From the rule's directory.
    pub name: BString,
    capture: Capture,
}

impl Match {
    pub fn stem(&self) -> Option<&[u8]> {
        match self.capture {
            Capture::Stem(start, end) => Some(&self.name[start..end]),
            Capture::Groups(_) => None,
        }
    }

    /// The whole name, then the groups of a regex.
    pub fn groups(&self) -> Vec<BString> {
        let Capture::Groups(regex) = &self.capture else { return Vec::new() };
        let Some(groups) = regex.captures(&self.name) else { return Vec::new() };
        groups.iter().map(|group| group.map(|group| group.as_bytes().into()).unwrap_or_default()).collect()
    }

    /// Replaces each `%`, or each `$1`.
    pub fn fill(&self, template: &[u8]) -> BString {
        let mut filled = Vec::with_capacity(template.len() + self.name.len());
        match &self.capture {
            &Capture::Stem(start, end) => {
                for &byte in template {
                    match byte {
                        b'%' => filled.extend_from_slice(&self.name[start..end]),
                        _ => filled.push(byte),
                    }
                }
            }
            Capture::Groups(regex) => {
                if let Some(groups) = regex.captures(&self.name) {
                    groups.expand(template, &mut filled);
                }
            }
        }
        filled.into()
    }
}

struct Meta<'a> {
    placed: Placed<'a>,
    patterns: Vec<Pattern>,
}

/// A meta rule is known by its place in the order of definition.
#[derive(Default)]
pub struct MetaRules<'a> {
    rules: Vec<Meta<'a>>,
    /// Those of all patterns, each once: most sources are turned away by these alone.
    endings: Vec<BString>,
    /// For each directory, the rules that have a recipe, in the order to try them on its files.
    orders: FxHashMap<BString, Rc<[usize]>>,
    without_recipe: Vec<usize>,
}

impl<'a> MetaRules<'a> {
    pub fn add(&mut self, placed: Placed<'a>) -> Result<(), Fault> {
        let patterns = placed.rule.targets.iter().map(|target| Pattern::new(target, placed.rule));
        let patterns: Vec<_> = patterns.collect::<Result<_, _>>()?;
        for pattern in &patterns {
            if let Err(place) = self.endings.binary_search_by(|known| known[..].cmp(pattern.ending())) {
                self.endings.insert(place, pattern.ending().into());
            }
        }
        if placed.rule.recipe.is_empty() {
            self.without_recipe.push(self.rules.len());
        }
        self.rules.push(Meta { placed, patterns });
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.rules.len()
    }

    pub fn placed(&self, index: usize) -> Placed<'a> {
        self.rules[index].placed
    }

    pub fn may_match(&self, path: &[u8]) -> bool {
        self.endings.iter().any(|ending| path.ends_with(ending))
    }

    pub fn without_recipe(&self) -> &[usize] {
        &self.without_recipe
    }

    /// The one that sees the shortest name comes first, and among equals the last defined.
    pub fn with_recipe(&mut self, names: &Names, path: &[u8]) -> Rc<[usize]> {
        if let Some(order) = self.orders.get(parent(path).as_bstr()) {
            return order.clone();
        }
        let mut order: Vec<_> =
            (0..self.count()).filter(|&index| !self.placed(index).rule.recipe.is_empty()).collect();
        order.sort_by_cached_key(|&index| {
            (names.seen_from(self.placed(index).directory, path).len(), Reverse(index))
        });
        self.orders.entry(parent(path).into()).or_insert(order.into()).clone()
    }

    pub fn matches(&self, index: usize, names: &Names, path: &[u8]) -> Option<Match> {
        let Meta { placed, patterns } = &self.rules[index];
        patterns.iter().zip(&placed.rule.targets).find_map(|(pattern, written)| {
            if !path.ends_with(pattern.ending()) {
                return None;
            }
            let name = match is_absolute(written) {
                true => Cow::Owned(names.absolute(path).into()),
                false => names.seen_from(placed.directory, path),
            };
            let capture = pattern.capture(&name)?;
            Some(Match { name: name.into_owned().into(), capture })
        })
    }
}
