//! Takes in new rules and new sources. Where they cannot change the choice of a rule, only the jobs that
//! they touch cease to be clean. Otherwise all rules are chosen again, which needs no look at the disk.

use std::mem;
use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Span;
use lmake_proto::{Environment, Name, path};

use super::Planner;
use crate::disk::Disk;
use crate::graph::{FileId, FileMarks, FileState, Graph, IdSet, Resolution, State, listing_name};
use crate::makefile::evaluator::Evaluator;
use crate::rules::RuleSet;
use crate::rules::description::Description;
use crate::rules::source_directories::locate;

impl Planner {
    pub fn forget_resolutions(&mut self, graph: &mut Graph) {
        graph.forget_resolutions();
        self.consulted.clear();
    }

    pub fn has_rules(&mut self, description: &Rc<Description>, environment: &Environment) -> bool {
        (Rc::ptr_eq(&self.description, description) || self.description == *description)
            && self.evaluator.is_current(environment)
            && self.rules.source_directories
                == locate(&self.installation.root, &description.source_directories)
    }

    /// It must not be busy.
    pub fn set_rules(&mut self, graph: &mut Graph, description: Rc<Description>, environment: &Environment) {
        let rules = RuleSet::new(&description, &self.installation);
        let (old, new) = (self.config(), &description.config);
        let keeps_resolutions = (old.watch, old.link_support) == (new.watch, new.link_support)
            && rules.selects_like(&self.rules)
            && self.evaluator.is_current(environment);
        let evaluator = Evaluator::new(
            self.installation.clone(),
            &description,
            environment.clone(),
            self.evaluations.clone(),
        );
        let old_evaluator = mem::replace(&mut self.evaluator, evaluator);
        if keeps_resolutions {
            self.evaluator.inherit(old_evaluator);
            for (job, plan) in graph.jobs.ids().zip(&mut self.plans) {
                let Some(plan) = plan else { continue };
                *plan = rules.rules[plan.settings.rule.unwrap_or_default()].plan(mem::take(&mut plan.deps));
                if plan.settings.force || plan.command != graph.jobs[job].record.command {
                    graph.invalidate_job(job);
                }
            }
        } else {
            self.forget_resolutions(graph);
            self.plans.clear();
        }
        self.description = description;
        self.mark_frozen(graph, false);
        self.adopt_rules(graph, rules);
    }

    pub fn adopt_rules(&mut self, graph: &mut Graph, mut rules: RuleSet) {
        rules.assign_keys(&mut graph.globals.rule_keys);
        self.durations = vec![None; rules.rules.len()];
        self.rules = Rc::new(rules);
        for job in graph.jobs.ids() {
            if let Some(seconds) = graph.jobs[job].record.good_duration
                && let Some(rule) = self.rules.index_of_job(graph.jobs.name(job))
            {
                self.learn_duration(rule, seconds);
            }
        }
        self.mark_frozen(graph, true);
    }

    /// Returns whether the choice of a rule for another file may change.
    fn toggle_source(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        file: FileId,
        touched: &mut Vec<FileId>,
    ) -> bool {
        let files = &mut graph.files;
        let record = files.edit(file);
        record.marks = (record.marks ^ FileMarks::SOURCE) - FileMarks::ANNOUNCED;
        // It is the user's now, and stays so if it leaves the list again.
        record.made = None;
        let name = Name::from(files.name(file));
        disk.count_source(&name, files[file].is_source());
        let had_maker =
            matches!(mem::take(&mut files[file].resolution), Resolution::Job(_) | Resolution::Open(_));
        touched.push(file);
        let mut entry = name.as_slice();
        while !entry.is_empty() {
            entry = path::parent(entry);
            if let Some(listing) = files.find(&listing_name(entry)) {
                files[listing].state.remove(FileState::CHECKED);
                touched.push(listing);
            }
            let holds_sources = disk.holds_sources(entry);
            if let Some(directory) = files.find(entry)
                && files[directory].state.contains(FileState::HOLDS_SOURCES) != holds_sources
            {
                files[directory].state.toggle(FileState::HOLDS_SOURCES);
                touched.push(directory);
            }
        }
        had_maker
            || files[file].state.contains(FileState::CONSULTED)
            || self.consulted.contains(&Checksum::of_bytes(&name))
    }

    /// An error that names a file may end when that file becomes a source, or ceases to be one.
    fn forget_errors_about(&mut self, graph: &mut Graph, files: &IdSet<FileId>) {
        for job in graph.jobs.ids() {
            let State::Failed(failure) = &graph.jobs[job].record.state else { continue };
            let is_about = |span: &Span| matches!(span, Span::File(name) if graph.files.find(name).is_some_and(|file| files.contains(file)));
            if failure.causes.iter().flat_map(|line| &line.0).any(is_about)
                && let State::Failed(failure) = &mut graph.jobs.edit(job).state
            {
                failure.transient = true;
            }
        }
    }

    pub fn set_sources(&mut self, graph: &mut Graph, disk: &mut Disk, names: &[Name], digest: u64) {
        let mut listed = IdSet::default();
        for name in names.iter().filter(|name| !name.ends_with(b"/")) {
            listed.insert(graph.files.intern(name));
        }
        let (mut touched, mut toggled, mut changes_choices) = (Vec::new(), IdSet::default(), false);
        for file in graph.files.ids() {
            if graph.files[file].is_source() != listed.contains(file) {
                toggled.insert(file);
                changes_choices |= self.toggle_source(graph, disk, file, &mut touched);
            }
        }
        self.forget_errors_about(graph, &toggled);
        graph.globals.sources_digest = digest;
        disk.sources_changed_at = disk.next_tick();
        if changes_choices { self.forget_resolutions(graph) } else { graph.invalidate(touched) }
    }
}
