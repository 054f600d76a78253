//! Takes in new rules and new sources. Where they cannot change the choice of a rule, only the jobs that
//! they touch cease to be clean. Otherwise all rules are chosen again, which needs no look at the disk.

use std::mem;
use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Span;
use lmake_proto::{Environment, Name, path};

use super::Engine;
use super::disk::{Disk, listing_name};
use super::names::command_digest;
use crate::graph::State;
use crate::graph::{FileId, FileMarks, FileState, IdSet, Resolution};
use crate::makefile::description::Description;
use crate::makefile::evaluator::Evaluator;
use crate::rules::RuleSet;
use crate::scheduler::Pool;

impl Engine {
    pub(super) fn forget_resolutions(&mut self) {
        self.graph.forget_resolutions();
        self.consulted.clear();
    }

    pub fn has_rules(&mut self, description: &Rc<Description>, environment: &Environment) -> bool {
        (Rc::ptr_eq(&self.description, description) || self.description == *description)
            && self.evaluator.is_current(environment)
    }

    /// It must not be busy.
    pub fn set_rules(&mut self, description: Rc<Description>, environment: &Environment) {
        let rules = RuleSet::new(&description, &self.installation);
        let is_same_watch = description.config.watch == self.config().watch;
        if !is_same_watch {
            self.disk = Disk::new(description.config.watch, self.post.clone(), &mut self.graph);
            self.sources_changed_at = 0;
            self.graph.jobs.ids().for_each(|job| self.graph.jobs[job].ended_at = 0);
        }
        let keeps_resolutions = is_same_watch
            && description.config.link_support == self.config().link_support
            && rules.selects_like(&self.rules)
            && self.evaluator.is_current(environment);
        let evaluator =
            Evaluator::new(self.installation.clone(), &description, environment.clone(), self.post.clone());
        let old_evaluator = mem::replace(&mut self.evaluator, evaluator);
        if keeps_resolutions {
            self.evaluator.inherit(old_evaluator);
            for job in self.graph.jobs.ids() {
                let node = &self.graph.jobs[job];
                let Some(plan) = &node.plan else { continue };
                let rule = &rules.rules[plan.rule as usize];
                if rule.recipe.force || command_digest(rule, plan) != node.record.command {
                    self.graph.invalidate_job(job);
                }
            }
        } else {
            self.forget_resolutions();
            self.graph.jobs.ids().for_each(|job| self.graph.jobs[job].plan = None);
        }
        self.description = description;
        self.mark_frozen(false);
        self.adopt_rules(rules);
    }

    pub(super) fn adopt_rules(&mut self, mut rules: RuleSet) {
        rules.assign_keys(&mut self.graph.globals.rule_keys);
        self.durations = vec![None; rules.rules.len()];
        self.rules = Rc::new(rules);
        for job in self.graph.jobs.ids() {
            if let Some(seconds) = self.graph.jobs[job].record.good_duration
                && let Some(rule) = self.rules.index_of_job(self.graph.jobs.name(job))
            {
                self.average_in(rule, seconds);
            }
        }
        self.pool = Pool::new(&self.config().local);
        self.mark_frozen(true);
    }

    pub fn sources_digest(&self) -> u64 {
        self.graph.globals.sources_digest
    }

    /// Returns whether the choice of a rule for another file may change.
    fn toggle_source(&mut self, file: FileId, touched: &mut Vec<FileId>) -> bool {
        let files = &mut self.graph.files;
        let record = files.edit(file);
        record.marks = (record.marks ^ FileMarks::SOURCE) - FileMarks::ANNOUNCED;
        // It is the user's now, and stays so if it leaves the list again.
        record.made = None;
        let name = Name::from(files.name(file));
        self.disk.count_source(&name, files[file].is_source());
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
            let holds_sources = self.disk.holds_sources(entry);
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
    fn forget_errors_about(&mut self, files: &IdSet<FileId>) {
        for job in self.graph.jobs.ids() {
            let State::Failed(failure) = &self.graph.jobs[job].record.state else { continue };
            let is_about = |span: &Span| matches!(span, Span::File(name) if self.graph.files.find(name).is_some_and(|file| files.contains(file)));
            if failure.causes.iter().flat_map(|line| &line.0).any(is_about)
                && let State::Failed(failure) = &mut self.graph.jobs.edit(job).state
            {
                failure.transient = true;
            }
        }
    }

    pub fn set_sources(&mut self, names: &[Name], digest: u64) {
        let mut listed = IdSet::default();
        for name in names {
            listed.insert(self.graph.files.intern(name));
        }
        let (mut touched, mut toggled, mut changes_choices) = (Vec::new(), IdSet::default(), false);
        for file in self.graph.files.ids() {
            if self.graph.files[file].is_source() != listed.contains(file) {
                toggled.insert(file);
                changes_choices |= self.toggle_source(file, &mut touched);
            }
        }
        self.forget_errors_about(&toggled);
        self.graph.globals.sources_digest = digest;
        self.sources_changed_at = self.disk.next_tick();
        if changes_choices { self.forget_resolutions() } else { self.graph.invalidate(touched) }
    }
}
