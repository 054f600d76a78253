//! The targets of one job: patterns for that of a rule, plain names for that of an explicit graph.

use std::collections::BTreeSet;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::Clear;
use lmake_proto::{Name, path};

use super::pattern::{Pattern, Piece};
use crate::text::to_text;

pub const STDOUT_KEY: &str = "<stdout>";

#[derive(Clone)]
pub struct TargetPattern {
    pub key: Rc<str>,
    pub pattern: Rc<Pattern>,
    pub flags: TargetFlags,
}

#[derive(Clone, Default)]
pub struct JobTargets {
    patterns: Vec<TargetPattern>,
    cwd: Name,
}

impl JobTargets {
    pub fn with_stems(patterns: &[TargetPattern], stems: &[BString], cwd: Name) -> Self {
        let own = |target: &TargetPattern| match target.pattern.with_stems(stems) {
            Some(pattern) => {
                TargetPattern { key: target.key.clone(), pattern: Rc::new(pattern), flags: target.flags }
            }
            None => target.clone(),
        };
        Self { patterns: patterns.iter().map(own).collect(), cwd }
    }

    pub fn literal<'a>(names: impl Iterator<Item = (&'a [u8], TargetFlags)>) -> Self {
        let literal = |(name, flags): (&[u8], _)| {
            let pattern = Rc::new(Pattern::new(vec![Piece::Text(name.into())], Rc::default()));
            TargetPattern { key: Rc::default(), pattern, flags }
        };
        Self { patterns: names.map(literal).collect(), cwd: Name::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &TargetPattern> {
        self.patterns.iter()
    }

    /// The first target that `name` matches.
    pub fn find(&self, name: &[u8]) -> Option<&TargetPattern> {
        self.iter().find(|target| matches!(target.pattern.matches(name, 0), Ok(Some(_))))
    }

    pub fn flags(&self, name: &[u8]) -> Option<TargetFlags> {
        self.find(name).map(|target| target.flags)
    }

    /// The targets whose whole name is known before the job runs.
    pub fn named(&self) -> impl Iterator<Item = (&TargetPattern, &Name)> {
        self.iter()
            .filter(|target| target.pattern.is_literal())
            .map(|target| (target, &target.pattern.prefix))
    }

    pub fn stdout(&self) -> Option<&Name> {
        self.named().find(|(target, _)| *target.key == *STDOUT_KEY).map(|(_, name)| name)
    }

    /// Directories of targets, as far as their names are known.
    pub fn directories(&self) -> Vec<Name> {
        let written = self.iter().filter(|target| target.flags.contains(TargetFlags::WRITE));
        let parents = written.map(|target| path::parent(&target.pattern.prefix)).chain([self.cwd.as_slice()]);
        let mut directories: Vec<Name> =
            parents.filter(|it| path::is_canonical(it)).map(Into::into).collect();
        directories.dedup();
        directories
    }

    /// Where the star targets start that each run makes anew.
    pub fn star_directories(&self) -> Vec<Name> {
        let stars =
            self.iter().filter(|target| target.flags.contains(TargetFlags::STAR) && is_remade(target.flags));
        stars.map(|target| path::parent(&target.pattern.prefix).into()).collect()
    }

    /// The directories above `cleared` that are the job's alone, as its targets match them too. Deepest first.
    pub fn own_directories(&self, cleared: &[Clear]) -> Vec<Name> {
        let mut directories = BTreeSet::new();
        for file in cleared {
            for directory in path::ancestors(&file.name).skip(1) {
                if directories.contains(directory) || !self.flags(directory).is_some_and(is_remade) {
                    break;
                }
                directories.insert(directory);
            }
        }
        directories.into_iter().rev().map(Name::from).collect()
    }

    /// As the command sees them.
    pub fn values(&self) -> Vec<(String, String)> {
        let cwd = &self.cwd;
        let value = |pattern: &Pattern| match pattern.is_literal() {
            true => to_text(&path::localize(&pattern.prefix, cwd)).into_owned(),
            false if !cwd.is_empty() && pattern.prefix.starts_with_str([cwd.as_slice(), b"/"].concat()) => {
                pattern.python_regex(cwd.len() + 1)
            }
            false => pattern.python_regex(0),
        };
        let named = self.iter().filter(|target| *target.key != *STDOUT_KEY);
        named.map(|target| (target.key.to_string(), value(&target.pattern))).collect()
    }
}

/// Whether each run starts without the file.
pub fn is_remade(flags: TargetFlags) -> bool {
    flags.contains(TargetFlags::WRITE) && !flags.contains(TargetFlags::INCREMENTAL)
}
