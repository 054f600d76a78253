//! Tells the directories that the rules put targets in.

use lmake_proto::flags::TargetFlags;
use lmake_proto::path;

use super::Rule;
use super::index::Index;
use super::pattern::Pattern;

const HEADER_SUFFIXES: [&str; 9] = [".h", ".hh", ".hpp", ".hxx", ".inc", ".inl", ".def", ".mod", ".cuh"];

/// The parts of target patterns that come before a slash.
#[derive(Default)]
pub struct Directories {
    patterns: Vec<Pattern>,
    index: Index,
    /// For each pattern that may give a header anywhere below the text that it starts with, that text.
    header_prefixes: Vec<Vec<u8>>,
}

impl Directories {
    pub fn add(&mut self, rule: &Rule) {
        for target in rule.targets.iter().filter(|target| target.flags.contains(TargetFlags::MATCH)) {
            let Pattern { prefix, suffix, .. } = &*target.pattern;
            for directory in target.pattern.directories() {
                self.index.add(&directory, self.patterns.len() as u32);
                self.patterns.push(directory);
            }
            let is_header = HEADER_SUFFIXES.iter().any(|end| suffix.ends_with(end.as_bytes()));
            if !target.pattern.is_literal() && (is_header || (suffix.is_empty() && prefix.contains(&b'/'))) {
                self.header_prefixes.push(prefix.to_vec());
            }
        }
    }

    /// Whether a target may go below `name`. A stem could stand for any name that a job tries, so the last
    /// component must be spelt out, unless the job `is_including` headers from there.
    pub fn contains(&self, name: &[u8], is_including: bool) -> bool {
        let is_named = |&index: &u32| {
            let pattern = &self.patterns[index as usize];
            (is_including || pattern.is_literal() || pattern.suffix.contains(&b'/'))
                && matches!(pattern.matches(name, 0), Ok(Some(_)))
        };
        let may_hold_headers = || self.header_prefixes.iter().any(|prefix| name.starts_with(prefix));
        (self.index.find(name).iter().any(is_named) || (is_including && may_hold_headers()))
            && path::is_canonical(name)
    }
}
