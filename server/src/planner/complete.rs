//! The names of targets, for a shell to complete and for a guess at what was meant.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::flags::TargetFlags;

use super::Planner;
use crate::graph::{FileId, Graph, Resolution};
use crate::rules::Rule;
use crate::rules::description::Template;
use crate::rules::pattern::{Pattern, Piece, pieces};

fn offered(rule: &Rule, stems: &[Name]) -> Vec<Name> {
    let targets = rule.targets_of(stems);
    let offered = targets.named().filter(|(target, _)| target.flags.contains(TargetFlags::MATCH));
    offered.map(|(_, name)| name.clone()).collect()
}

/// The first dependency whose name gives every stem of a job.
fn telling_dep(rule: &Rule) -> Option<Pattern> {
    rule.recipe.deps.iter().find_map(|dep| {
        let Template::Pieces(template) = &dep.name else { return None };
        let mut pieces = pieces(template);
        let has = |stem| pieces.iter().any(|piece| matches!(piece, Piece::Stem(index) if *index == stem));
        (rule.static_count > 0 && (0..rule.static_count).all(has)).then_some(())?;
        match pieces.first_mut() {
            Some(Piece::Text(text)) if text.starts_with(b"/") => drop(text.remove(0)),
            _ if rule.cwd.is_empty() => {}
            _ => pieces.insert(0, Piece::Text([&rule.cwd[..], b"/"].concat().into())),
        }
        Some(Pattern::new(pieces, rule.stems.clone()))
    })
}

impl Planner {
    /// What rules name outright, what jobs have made or are chosen to make, and what rules make straight from a
    /// source. A name may come twice.
    pub fn known_targets(&self, graph: &Graph) -> Vec<Name> {
        let (files, rules) = (&graph.files, self.rules.rules.iter().filter(|rule| !rule.is_anti));
        let is_offered = |&file: &FileId| {
            matches!(files[file].resolution, Resolution::Job(_))
                || files[file].record.made.is_some_and(|(job, _)| {
                    let target = graph.jobs[job].record.target(file);
                    target.is_some_and(|it| it.flags.contains(TargetFlags::MATCH))
                        && self.is_current(graph, job)
                })
        };
        let mut names: Vec<Name> = rules.clone().flat_map(|rule| offered(rule, &[])).collect();
        names.extend(files.ids().filter(is_offered).map(|file| files.name(file).into()));
        let sources: Vec<_> = files.ids().filter(|&file| files[file].is_source()).collect();
        for rule in rules {
            let Some(pattern) = telling_dep(rule) else { continue };
            for &source in &sources {
                if let Ok(Some(stems)) = pattern.matches(files.name(source), rule.static_count) {
                    names.extend(offered(rule, &stems));
                }
            }
        }
        names
    }

    /// Each is cut after the first slash past `prefix`.
    pub fn target_names(&self, graph: &Graph, prefix: &[u8]) -> Vec<Name> {
        let cut = |name: &Name| {
            let rest = name.strip_prefix(prefix)?;
            Some(name[..rest.find_byte(b'/').map_or(name.len(), |slash| prefix.len() + slash + 1)].into())
        };
        self.known_targets(graph).iter().filter_map(cut).collect::<BTreeSet<Name>>().into_iter().collect()
    }
}
