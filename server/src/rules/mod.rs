//! The rules of Lmakefile.py, in the order that they are tried.

pub mod command;
pub mod description;
mod directories;
mod index;
pub mod installation;
pub mod pattern;

pub mod source_directories;
pub mod targets;

use std::rc::Rc;
use std::time::Duration;

use bstr::{BString, ByteSlice};
use description::{Config, Description, Recipe, RuleDescription, Stem, Template, VariableTag};
use index::Index;
use installation::Installation;
use lmake_proto::event::{JobName, Line};
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::Tracing;
use lmake_proto::{Name, path};
use pattern::{Pattern, Piece, expand, pieces};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use source_directories::SourceDirectory;
use targets::{JobTargets, TargetPattern};

use crate::plan::{Plan, Settings, StaticDep};
use crate::sealed::digest;
use crate::text::to_bytes;

pub const STDIN_KEY: &str = "<stdin>";

pub struct Rule {
    pub name: String,
    pub origin: String,
    /// The rank of its priority, from the highest.
    pub group: u32,
    /// Starts the key of each of its jobs.
    key: u32,
    pub stems: Rc<[Stem]>,
    pub static_count: usize,
    job_name: Vec<Piece>,
    pub targets: Vec<TargetPattern>,
    pub is_anti: bool,
    /// Empty for an anti-rule.
    pub recipe: Recipe,
    pub cwd: Name,
    pub tracing: Tracing,
    pub settings: Rc<Settings>,
    /// A job that last ran with another digest runs again.
    pub command_digest: u64,

    /// Of all that rule selection looks at.
    selection_digest: u64,
}

impl Rule {
    fn new(
        index: usize,
        description: &RuleDescription,
        config: &Config,
        source_directories: &[SourceDirectory],
        installation: &Installation,
    ) -> Self {
        let stems: Rc<[Stem]> = description.stems.as_slice().into();
        let recipe = description.recipe.clone().unwrap_or_default();
        let tracing = Tracing {
            method: recipe.autodep,
            link_support: config.link_support,
            track_outside: config.track_outside,
            track_listings: recipe.track_listings,
            ignore_stat: recipe.ignore_stat,
            auto_mkdir: recipe.auto_mkdir,
        };
        let variables = |tag| {
            let tagged = recipe.environment.iter().filter(|variable| variable.tag == tag);
            let mut pairs: Vec<_> =
                tagged.map(|variable| (&variable.name, installation.anonymize(&variable.value))).collect();
            pairs.sort();
            pairs
        };
        let without_cosmetics = |flags| flags & !(TargetFlags::ESSENTIAL | TargetFlags::WARNING).bits();
        let targets: Vec<_> = (description.targets.iter())
            .map(|target| (&target.key, &target.pattern, without_cosmetics(target.flags)))
            .collect();
        // Only the star stems reach a command as regular expressions.
        let stem_names: Vec<_> =
            stems.iter().map(|stem| (&stem.name, stem.star.then_some(&stem.python_regex))).collect();
        let dep_keys: Vec<_> = recipe.deps.iter().map(|dep| &dep.key).collect();
        let command_digest = digest(&(
            (&recipe.script, &recipe.interpreter, &recipe.variables, variables(VariableTag::Cmd)),
            (&installation.root, &recipe.cwd, &recipe.chroot, recipe.homeless, recipe.allow_stderr),
            (stem_names, targets, dep_keys, tracing),
        ));
        let is_computed = recipe.resources.iter().any(|(_, amount)| matches!(amount, Template::Python(_)));
        let resources_digest = digest(&(
            (&recipe.resources, is_computed.then_some(&recipe.evaluator)),
            (variables(VariableTag::Resources), recipe.timeout),
        ));
        let is_computed = recipe.deps.iter().any(|dep| dep.name.expression().is_some());
        let selection_digest = digest(&(
            (&description.name, description.priority, description.recipe.is_some(), &description.stems),
            (&description.targets, &recipe.deps, &recipe.cwd, is_computed.then_some(&recipe.evaluator)),
            (config.path_max, config.max_dep_depth, source_directories),
        ));
        let targets = description.targets.iter().map(|target| TargetPattern {
            key: target.key.as_str().into(),
            pattern: Rc::new(Pattern::new(pieces(&target.pattern), stems.clone())),
            flags: TargetFlags::from_bits_truncate(target.flags),
        });
        let tokens = command::fill(&recipe.job_tokens, &[]).and_then(|text| text.to_str().ok()?.parse().ok());
        let settings = Settings {
            rule: Some(index),
            force: recipe.force,
            resources_digest,
            method: recipe.autodep,
            timeout: Duration::try_from_secs_f64(recipe.timeout).ok().filter(|timeout| !timeout.is_zero()),
            start_delay: Duration::try_from_secs_f64(recipe.start_delay).ok(),
            allow_stderr: recipe.allow_stderr,
            stderr_lines: recipe.stderr_len,
            keep_tmp: recipe.keep_tmp,
            jobserver: recipe.jobserver,
            tokens: (tokens, recipe.n_tokens),
            backend: recipe.backend.clone(),
            cache: recipe.cache.clone(),
            ..Settings::default()
        };
        // What a job reads in a source directory is on record only if it was one when the job ran.
        let command_digest = if source_directories.is_empty() {
            command_digest
        } else {
            digest(&(command_digest, source_directories))
        };
        Self {
            name: description.name.clone(),
            origin: description.origin.clone(),
            group: 0,
            key: 0,
            static_count: stems.iter().filter(|stem| !stem.star).count(),
            job_name: pieces(&description.job_name),
            targets: targets.collect(),
            stems,
            is_anti: description.recipe.is_none(),
            cwd: to_bytes(&recipe.cwd),
            settings: Rc::new(settings),
            recipe,
            tracing,
            command_digest,
            selection_digest,
        }
    }

    pub fn fault(&self, attribute: &str, text: &str) -> Vec<Line> {
        let headline = format!("rule {} ({}), attribute {attribute}", self.name, self.origin);
        vec![Line::new(headline), Line::new(format!("  {text}"))]
    }

    fn pattern_fault(&self, target: &TargetPattern, error: &str) -> Vec<Line> {
        self.fault(
            "targets",
            &format!("{}: {error}; simplify the regular expressions of its stems", target.key),
        )
    }

    /// The static stems and the target's flags, if `name` selects this rule.
    pub fn select(&self, name: &[u8]) -> Result<Option<(Vec<BString>, TargetFlags)>, Vec<Line>> {
        let mut may_be_hidden = false;
        for target in &self.targets {
            if !self.is_anti && !target.flags.contains(TargetFlags::MATCH) {
                may_be_hidden = true;
                continue;
            }
            let stems = target.pattern.matches(name, self.static_count);
            let Some(stems) = stems.map_err(|error| self.pattern_fault(target, &error))? else { continue };
            let is_hidden = may_be_hidden
                && (self.targets_of(&stems).find(name))
                    .is_some_and(|first| !first.flags.contains(TargetFlags::MATCH));
            if !is_hidden {
                return Ok(Some((stems, target.flags)));
            }
        }
        Ok(None)
    }

    pub fn targets_of(&self, stems: &[BString]) -> JobTargets {
        JobTargets::with_stems(&self.targets, stems, self.cwd.clone())
    }

    /// The rule's digest, unless the job leaves some of its `deps` empty: then it matters which.
    pub fn plan(&self, deps: SmallVec<[StaticDep; 2]>) -> Plan {
        let command = match deps.len() == self.recipe.deps.len() {
            true => self.command_digest,
            false => digest(&(self.command_digest, deps.iter().map(|dep| dep.index).collect::<Vec<_>>())),
        };
        Plan { settings: self.settings.clone(), deps, script: None, command }
    }

    pub fn job_key(&self, stems: &[BString]) -> Vec<u8> {
        let mut key = self.key.to_le_bytes().to_vec();
        for stem in stems {
            key.extend_from_slice(stem);
            key.push(0);
        }
        key
    }

    pub fn job_name(&self, stems: &[BString]) -> JobName {
        JobName { rule: self.name.clone(), name: expand(&self.job_name, stems) }
    }

    pub fn dep_flags(&self, index: u32) -> DepFlags {
        DepFlags::from_bits_truncate(self.recipe.deps[index as usize].flags)
    }

    /// The name from the root of what a `deps` entry gives. It may lead out of the repository.
    pub fn dep_name(&self, value: BString) -> Name {
        let name = match value.strip_prefix(b"/") {
            Some(rest) => rest.into(),
            None if self.cwd.is_empty() => value,
            None => path::join(&self.cwd, &value),
        };
        if path::is_canonical(&name) { name } else { path::normalize(&name) }
    }
}

pub fn job_stems(key: &[u8]) -> Vec<BString> {
    let stems = key.get(size_of::<u32>()..).unwrap_or_default();
    stems.split_inclusive(|&byte| byte == 0).map(|stem| stem[..stem.len() - 1].into()).collect()
}

#[derive(Default)]
pub struct RuleSet {
    pub rules: Vec<Rule>,
    pub index: Index,
    pub directories: directories::Directories,
    pub source_directories: Vec<SourceDirectory>,
    by_key: FxHashMap<u32, u32>,
}

impl RuleSet {
    pub fn new(description: &Description, installation: &Installation) -> Self {
        let mut sorted: Vec<_> = description.rules.iter().collect();
        sorted.sort_by(|left, right| {
            (right.priority + 0.0)
                .total_cmp(&(left.priority + 0.0))
                .then(left.recipe.is_some().cmp(&right.recipe.is_some()))
        });
        let source_directories =
            source_directories::locate(&installation.root, &description.source_directories);
        let mut set = Self { source_directories, ..Self::default() };
        let groups = sorted.chunk_by(|left, right| {
            left.priority == right.priority && left.recipe.is_some() == right.recipe.is_some()
        });
        for (group, members) in groups.enumerate() {
            for member in members {
                let rule = Rule {
                    group: group as u32,
                    ..Rule::new(
                        set.rules.len(),
                        member,
                        &description.config,
                        &set.source_directories,
                        installation,
                    )
                };
                for target in &rule.targets {
                    if rule.is_anti || target.flags.contains(TargetFlags::MATCH) {
                        set.index.add(&target.pattern, set.rules.len() as u32);
                    }
                }
                if !rule.is_anti {
                    set.directories.add(&rule);
                }
                set.rules.push(rule);
            }
        }
        set
    }

    /// Whether every file has the same candidates, with the same static dependencies, in both.
    pub fn selects_like(&self, other: &Self) -> bool {
        let digest = |rule: &Rule| rule.selection_digest;
        self.rules.iter().map(digest).eq(other.rules.iter().map(digest))
    }

    pub fn validate(&self) -> Result<(), Vec<Line>> {
        for rule in &self.rules {
            for target in &rule.targets {
                target.pattern.validate().map_err(|error| rule.pattern_fault(target, &error))?;
            }
        }
        Ok(())
    }

    /// Gives each rule the key that it had before, by its name or, if it was renamed, by its command.
    pub fn assign_keys(&mut self, known: &mut Vec<(String, u64)>) {
        let by_name: FxHashMap<_, _> = known.iter().map(|(name, _)| name.clone()).zip(0..).collect();
        let mut abandoned: FxHashMap<u64, u32> = known.iter().map(|(_, command)| *command).zip(0..).collect();
        let kept: rustc_hash::FxHashSet<u32> =
            self.rules.iter().filter_map(|rule| by_name.get(&rule.name).copied()).collect();
        abandoned.retain(|_, key| !kept.contains(key));
        for (rule, index) in self.rules.iter_mut().zip(0..) {
            let entry = (rule.name.clone(), rule.command_digest);
            let key = by_name.get(&rule.name).copied().or_else(|| abandoned.remove(&rule.command_digest));
            rule.key = key.unwrap_or(known.len() as u32);
            match key {
                Some(key) => known[key as usize] = entry,
                None => known.push(entry),
            }
            self.by_key.insert(rule.key, index);
        }
    }

    pub fn index_of_job(&self, key: &[u8]) -> Option<usize> {
        self.by_key.get(&u32::from_le_bytes(*key.first_chunk()?)).map(|&index| index as usize)
    }

    /// The rule and the stems of a stored job, if that rule still exists.
    pub fn of_job(&self, key: &[u8]) -> Option<(&Rule, Vec<BString>)> {
        let rule = &self.rules[self.index_of_job(key)?];
        Some((rule, job_stems(key))).filter(|(rule, stems)| !rule.is_anti && stems.len() == rule.static_count)
    }
}

#[cfg(test)]
mod tests {
    use super::description::{PatternPiece, TargetDescription};
    use super::*;

    /// `%` in a pattern stands for the rule's one stem. A pattern that starts with `-` does not select its rule.
    fn rule(name: &str, priority: f64, patterns: &[&str]) -> RuleDescription {
        let target = |pattern: &&str| {
            let (before, after) = pattern.trim_start_matches('-').split_once('%').unwrap();
            let text = |text: &str| PatternPiece::Text(text.into());
            let flags = if pattern.starts_with('-') { TargetFlags::WRITE } else { TargetFlags::MATCH };
            let pattern = vec![text(before), PatternPiece::Stem(0), text(after)];
            TargetDescription { key: String::new(), pattern, flags: flags.bits() }
        };
        RuleDescription {
            name: name.into(),
            priority,
            stems: vec![Stem { regex: ".+".into(), ..Stem::default() }],
            targets: patterns.iter().map(target).collect(),
            recipe: (name != "anti").then(Recipe::default),
            ..RuleDescription::default()
        }
    }

    #[test]
    fn rules_are_tried_by_priority_and_an_anti_rule_first_among_equals() {
        let rules = vec![
            rule("compile", 0.0, &["%.o"]),
            rule("assemble", 0.0, &["%.o"]),
            rule("anti", 0.0, &["vendor/%"]),
            rule("special", 1.0, &["%_fast.o"]),
            rule("report", -1.0, &["-%.tmp.txt", "%.txt"]),
        ];
        let set = RuleSet::new(&Description { rules, ..Description::default() }, &Installation::default());
        for (name, expected) in [
            ("a.o", "2 compile a, 2 assemble a"),
            ("a_fast.o", "0 special a, 2 compile a_fast, 2 assemble a_fast"),
            ("vendor/a.o", "1 anti a.o, 2 compile vendor/a, 2 assemble vendor/a"),
            ("a.txt", "3 report a"),
            ("a.tmp.txt", "3 report a.tmp"),
            (".o", ""),
            ("a.c", ""),
        ] {
            let describe = |index: u32| {
                let rule = &set.rules[index as usize];
                let (stems, _) = rule.select(name.as_bytes()).unwrap()?;
                Some(format!("{} {} {}", rule.group, rule.name, stems[0]))
            };
            let found: Vec<_> = set.index.find(name.as_bytes()).into_iter().filter_map(describe).collect();
            assert_eq!(found.join(", "), expected, "{name}");
        }
    }
}
