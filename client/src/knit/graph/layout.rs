//! Turns the chosen rules into jobs, each after those that it needs, and reports cycles.

use bstr::{BString, ByteSlice};
use lmake_proto::flow::JobIndex;
use lmake_proto::path::as_path;

use super::choice::{Choice, Mention};
use super::names::{NameId, tidy};
use super::{Graph, Job, with_stack};
use crate::inputs::Query;
use crate::knit::Fault;
use crate::knit::language::{Specials, parse_rules};

/// How far the walk has come with a choice.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Progress {
    #[default]
    Unseen,
    Entered,
    Done,
}

impl Graph<'_> {
    pub(super) fn lay_out(&mut self, mention: Mention) -> Result<(), Fault> {
        let choice = self.chooser.choose(mention).map_err(|missing| self.chooser.explain(missing))?;
        let Some(choice) = choice else { return Ok(()) };
        match *self.progress(choice) {
            Progress::Done => return Ok(()),
            Progress::Entered => return Err(self.describe_cycle(choice)),
            Progress::Unseen => *self.progress(choice) = Progress::Entered,
        }
        let outcome = with_stack(|| self.add_job(choice, mention));
        *self.progress(choice) = if outcome.is_ok() { Progress::Done } else { Progress::Unseen };
        outcome
    }

    fn progress(&mut self, choice: usize) -> &mut Progress {
        self.progress.resize(self.chooser.choices.len(), Progress::Unseen);
        &mut self.progress[choice]
    }

    fn add_job(&mut self, index: usize, mention: Mention) -> Result<(), Fault> {
        let mut prerequisites = self.chooser.choices[index].prerequisites.clone();
        prerequisites.iter().try_for_each(|&prerequisite| self.lay_out(prerequisite))?;
        let depfile = mention.depfile.or(self.chooser.choices[index].depfile);
        if let Some(depfile) = depfile {
            let declared: rustc_hash::FxHashSet<_> = prerequisites.iter().map(|it| it.name).collect();
            for name in self.read_depfile(index, depfile) {
                let mention = Mention { is_discovered: true, ..Mention::plain(name) };
                // The file tells of the last run, so what is now impossible in it must not stop the next.
                if !declared.contains(&name) && self.lay_out(mention).is_ok() {
                    prerequisites.push(mention);
                }
            }
        }

        let (choice, names) = (&self.chooser.choices[index], &self.chooser.names);
        let directory = choice.placed.map_or(&b""[..], |placed| placed.directory);
        let targets = self.targets(choice);
        let commands = match choice.placed {
            Some(placed) if !placed.rule.recipe.is_empty() => {
                let groups = choice.matched.as_ref().map(|matched| matched.groups()).unwrap_or_default();
                let depfile = depfile.map(|depfile| names.seen_from(directory, names.path(depfile)));
                let specials = Specials {
                    inputs: &choice.inputs,
                    outputs: &targets,
                    stem: choice.matched.as_ref().and_then(|matched| matched.stem()),
                    groups: &groups,
                    depfile: depfile.as_deref(),
                };
                self.interpreter.expand_recipe(&placed.rule.recipe, &specials)?
            }
            _ => Vec::new(),
        };
        let path = |name: NameId| BString::from(&names.path(name)[..]);
        let paths = match targets.len() == choice.owned.len() {
            true => choice.owned.iter().copied().map(path).collect(),
            false => targets.iter().filter_map(|target| names.find(directory, target)).map(path).collect(),
        };

        self.job_indices.resize(names.count(), None);
        for target in &choice.owned {
            self.job_indices[target.index()] = Some(self.jobs.len() as JobIndex);
        }
        let (depfile, flags) = (depfile.map(path), choice.flags | mention.flags);
        let choice = &mut self.chooser.choices[index];
        self.jobs.push(Job {
            directory: directory.into(),
            targets,
            paths,
            depfile,
            flags,
            commands,
            owned: std::mem::take(&mut choice.owned),
            inputs: std::mem::take(&mut choice.inputs),
            prerequisites,
        });
        Ok(())
    }

    /// As named in the buildset.
    fn targets(&self, choice: &Choice) -> Vec<BString> {
        let names = &self.chooser.names;
        match (&choice.matched, choice.placed) {
            (Some(matched), _) => vec![matched.name.clone()],
            (None, Some(placed)) if !placed.rule.recipe.is_empty() => {
                placed.rule.targets.iter().map(|target| tidy(target).into_owned().into()).collect()
            }
            (None, placed) => {
                let directory = placed.map_or(&b""[..], |placed| placed.directory);
                let seen = |&name| names.seen_from(directory, names.path(name)).into_owned().into();
                choice.owned.iter().map(seen).collect()
            }
        }
    }

    /// The prerequisites that it gives to the targets of a choice.
    fn read_depfile(&mut self, choice: usize, depfile: NameId) -> Vec<NameId> {
        let (choice, names) = (&self.chooser.choices[choice], &mut self.chooser.names);
        let directory = choice.placed.map_or(&b""[..], |placed| placed.directory);
        let path = as_path(names.path(depfile));
        self.interpreter.inputs().note(as_path(&names.absolute(names.path(depfile))), Query::BuiltContent);
        // Reading anything else, such as a FIFO, could block.
        let text = if path.is_file() { std::fs::read(path).unwrap_or_default() } else { Vec::new() };
        let mut found = Vec::new();
        for rule in parse_rules(&text, "").unwrap_or_default() {
            let mut targets = rule.targets.iter().filter_map(|target| names.find(directory, target));
            if targets.any(|target| choice.owned.contains(&target)) {
                found.extend(rule.prerequisites.iter().map(|it| names.add(directory, &it.name)));
            }
        }
        found
    }

    fn describe_cycle(&self, choice: usize) -> Fault {
        let (choice, names) = (&self.chooser.choices[choice], &self.chooser.names);
        let directory = choice.placed.map_or(&b""[..], |placed| placed.directory);
        let prerequisites =
            choice.prerequisites.iter().map(|it| names.seen_from(directory, names.path(it.name)));
        let (targets, prerequisites) =
            (bstr::join(" ", self.targets(choice)), bstr::join(" ", prerequisites));
        format!("cycle detected at rule {}: {}", targets.as_bstr(), prerequisites.as_bstr())
    }
}
