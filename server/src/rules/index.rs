//! Finds the few rules that may match a name, in a time that does not grow with the number of rules.

use bstr::BString;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::pattern::Pattern;

#[derive(Default)]
struct Affixes {
    rules: FxHashMap<BString, Vec<u32>>,
    lengths: Vec<usize>,
}

impl Affixes {
    fn add(&mut self, affix: &BString, rule: u32) {
        self.rules.entry(affix.clone()).or_default().push(rule);
        if !self.lengths.contains(&affix.len()) {
            self.lengths.push(affix.len());
        }
    }

    fn find<'a>(&'a self, cut: impl Fn(usize) -> Option<&'a [u8]> + 'a) -> impl Iterator<Item = &'a u32> {
        self.lengths.iter().filter_map(move |&length| self.rules.get(cut(length)?)).flatten()
    }
}

#[derive(Default)]
pub struct Index {
    literals: FxHashMap<BString, Vec<u32>>,
    prefixes: Affixes,
    suffixes: Affixes,
}

impl Index {
    pub fn add(&mut self, pattern: &Pattern, rule: u32) {
        if pattern.is_literal() {
            return self.literals.entry(pattern.prefix.clone()).or_default().push(rule);
        }
        // Whichever end is shared with fewer rules tells more.
        let crowd = |affixes: &Affixes, affix: &BString| match affix.is_empty() {
            true => usize::MAX,
            false => affixes.rules.get(affix).map_or(0, Vec::len),
        };
        if crowd(&self.prefixes, &pattern.prefix) < crowd(&self.suffixes, &pattern.suffix) {
            self.prefixes.add(&pattern.prefix, rule);
        } else {
            self.suffixes.add(&pattern.suffix, rule);
        }
    }

    /// In increasing order.
    pub fn find(&self, name: &[u8]) -> SmallVec<[u32; 4]> {
        let literal = self.literals.get(name).into_iter().flatten();
        let by_prefix = self.prefixes.find(|length| name.get(..length));
        let by_suffix = self.suffixes.find(|length| name.get(name.len().checked_sub(length)?..));
        let mut rules: SmallVec<_> = literal.chain(by_prefix).chain(by_suffix).copied().collect();
        rules.sort_unstable();
        rules.dedup();
        rules
    }
}
