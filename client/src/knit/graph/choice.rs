//! Finds the rule that makes a name, and on the way the rules of all its prerequisites.

mod diagnosis;

use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_path;

use super::meta::{Match, MetaRules, Placed, is_meta};
use super::names::{NameId, Names, tidy};
use super::with_stack;
use crate::inputs::Inputs;
use crate::knit::Fault;
use crate::knit::rule::{Buildset, Flags};

/// How often one meta rule may appear along a chain of prerequisites.
const MOST_USES: u8 = 5;
const LONGEST_NAME: usize = 4096;
/// Rules such as `%: %.a` and `%: %.b` propose exponentially many names. Each time that the search has met
/// too many dead ends, it takes the next of these as the number of times that a chain of missing files may
/// lengthen a name. After the last, it gives up.
const REACHES: [u32; 6] = [u32::MAX, 8, 5, 3, 2, 1];
const DEAD_ENDS: usize = 10_000;
const DEAD_ENDS_BY_NAME_AND_RULE: usize = 4;

/// A mention of a name, with the attributes that it adds to the rule that makes it.
#[derive(Clone, Copy)]
pub struct Mention {
    pub name: NameId,
    pub flags: Flags,
    pub depfile: Option<NameId>,
    /// A depfile gave it.
    pub is_discovered: bool,
}

impl Mention {
    pub fn plain(name: NameId) -> Self {
        Self { name, flags: Flags::empty(), depfile: None, is_discovered: false }
    }
}

/// How some names are made.
#[derive(Default)]
pub struct Choice<'a> {
    /// The rule that gives the recipe, or else the last that names the target.
    pub placed: Option<Placed<'a>>,
    pub matched: Option<Match>,
    /// The targets that no later rule has taken over.
    pub owned: Vec<NameId>,
    pub prerequisites: Vec<Mention>,
    /// For `$input`.
    pub inputs: Vec<BString>,
    pub flags: Flags,
    pub depfile: Option<NameId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    None,
    /// A meta rule was passed over because it leads back to a name that is being looked for.
    Loop,
    /// A meta rule was passed over because the chain was too long.
    Limit,
}

/// With a doubt, the name might be possible at the end of another chain.
#[derive(Clone, Copy)]
pub struct Missing {
    name: NameId,
    doubt: Doubt,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Unknown,
    /// With the `direct_steps` of the chain that led to it.
    Searching(u32),
    Source,
    Chosen(usize),
    /// With the generation, after which a doubt calls for a new search.
    Impossible(Missing, u32),
}

#[derive(Default)]
struct Entry {
    state: State,
    /// The last direct rule with a recipe, and those without one that follow it.
    recipe: Option<usize>,
    additions: Vec<usize>,
    exists: Option<bool>,
}

#[derive(Clone, Copy, Default)]
struct Chain {
    direct_steps: u32,
    /// How many meta rules have lengthened the name since the last direct rule.
    growth: u32,
}

pub struct Chooser<'a> {
    pub names: Names,
    pub choices: Vec<Choice<'a>>,
    inputs: &'a Inputs,
    entries: Vec<Entry>,
    direct: Vec<Placed<'a>>,
    direct_targets: Vec<NameId>,
    meta: MetaRules<'a>,
    /// For each meta rule, along the present chain.
    uses: Vec<u8>,
    /// Moves on when something is learnt that could lift a `Doubt::Loop`.
    generation: u32,
    found: usize,
    dead_ends: usize,
    /// The place in `REACHES`.
    cutoff_level: usize,
}

impl<'a> Chooser<'a> {
    pub fn new(root: BString, buildsets: &'a [Buildset], inputs: &'a Inputs) -> Result<Self, Fault> {
        let expected = 2 * buildsets.iter().map(|buildset| buildset.rules.len()).sum::<usize>();
        let mut chooser = Self {
            names: Names::new(root, expected),
            choices: Vec::new(),
            inputs,
            entries: Vec::with_capacity(expected),
            direct: Vec::new(),
            direct_targets: Vec::new(),
            meta: MetaRules::default(),
            uses: Vec::new(),
            generation: 0,
            found: 0,
            dead_ends: 0,
            cutoff_level: 0,
        };
        for Buildset { directory, rules } in buildsets {
            for rule in rules {
                let placed = Placed { rule, directory };
                if is_meta(rule) { chooser.meta.add(placed)? } else { chooser.add_direct(placed) }
            }
        }
        chooser.uses = vec![0; chooser.meta.count()];
        Ok(chooser)
    }

    fn add_direct(&mut self, placed: Placed<'a>) {
        let index = self.direct.len();
        self.direct.push(placed);
        for target in &placed.rule.targets {
            let name = self.names.add(placed.directory, target);
            if !self.has_direct_rule(name) {
                self.direct_targets.push(name);
            }
            let entry = self.entry(name);
            if placed.rule.recipe.is_empty() {
                entry.additions.push(index);
            } else {
                entry.recipe = Some(index);
                entry.additions.clear();
            }
        }
    }

    fn entry(&mut self, name: NameId) -> &mut Entry {
        if name.index() >= self.entries.len() {
            self.entries.resize_with(self.names.count(), Entry::default);
        }
        &mut self.entries[name.index()]
    }

    fn has_direct_rule(&mut self, name: NameId) -> bool {
        let entry = self.entry(name);
        entry.recipe.is_some() || !entry.additions.is_empty()
    }

    fn exists(&mut self, name: NameId) -> bool {
        let exists = self
            .entry(name)
            .exists
            .unwrap_or_else(|| self.inputs.exists(as_path(&self.names.absolute(self.names.path(name)))));
        *self.entry(name).exists.insert(exists)
    }

    /// In the order of their first rules.
    pub fn direct_targets(&self) -> &[NameId] {
        &self.direct_targets
    }

    /// Makes `:build` depend on these.
    pub fn set_goals(&mut self, goals: &[NameId]) {
        self.entry(NameId::BUILD).state = State::Chosen(self.choices.len());
        self.choices.push(special(NameId::BUILD, goals));
    }

    /// The place in `choices`, or `None` for a source.
    pub fn choose(&mut self, mention: Mention) -> Result<Option<usize>, Missing> {
        self.search(mention, Chain::default())?;
        if self.cutoff_level >= REACHES.len() {
            return Err(Missing { name: mention.name, doubt: Doubt::Limit });
        }
        Ok(match self.entry(mention.name).state {
            State::Chosen(choice) => Some(choice),
            _ => None,
        })
    }

    pub fn explain(&self, missing: Missing) -> Fault {
        let headline = format!("no rule to knit target '{}'", self.names.path(missing.name).as_bstr());
        if self.cutoff_level == 0 || missing.doubt != Doubt::Limit {
            return headline;
        }
        format!(
            "{headline}\n  the search was cut short, because meta rules keep matching their own \
             prerequisites\n  consider giving a prefix or a suffix to each target that is a bare '%'"
        )
    }

    fn search(&mut self, mention: Mention, chain: Chain) -> Result<(), Missing> {
        let (name, generation) = (mention.name, self.generation);
        match self.entry(name).state {
            State::Source | State::Chosen(_) => return Ok(()),
            // A direct rule is part of the loop, so it is a cycle to report, once the jobs are laid out.
            State::Searching(steps) if steps < chain.direct_steps => return Ok(()),
            State::Searching(_) => return Err(Missing { name, doubt: Doubt::Loop }),
            State::Impossible(missing, since)
                if (missing.doubt == Doubt::None || since == generation) && mention.flags.is_empty() =>
            {
                return Err(missing);
            }
            State::Unknown | State::Impossible(..) => {}
        }
        self.entry(name).state = State::Searching(chain.direct_steps);
        let outcome = with_stack(|| match self.entry(name).recipe {
            _ if name == NameId::ALL => self.choose_all(chain).map(Some),
            Some(rule) => self.choose_direct(rule, chain).map(Some),
            None => self.choose_otherwise(mention, chain),
        });
        self.settle(name, outcome)
    }

    fn settle(&mut self, name: NameId, outcome: Result<Option<Choice<'a>>, Missing>) -> Result<(), Missing> {
        match outcome {
            Ok(None) => self.entry(name).state = State::Source,
            // The search for another of the rule's targets got there first, by way of a cycle.
            Ok(Some(_)) if matches!(self.entry(name).state, State::Chosen(_)) => {}
            Ok(Some(choice)) => {
                for &target in &choice.owned {
                    self.entry(target).state = State::Chosen(self.choices.len());
                }
                self.choices.push(choice);
            }
            Err(missing) => {
                self.entry(name).state = State::Impossible(missing, self.generation);
                self.generation += u32::from(missing.doubt == Doubt::Limit);
                self.count_dead_end();
                return Err(missing);
            }
        }
        self.found += 1;
        self.generation += 1;
        Ok(())
    }

    fn count_dead_end(&mut self) {
        self.dead_ends += 1;
        if self.dead_ends > DEAD_ENDS + DEAD_ENDS_BY_NAME_AND_RULE * (self.found + 1) * self.meta.count() {
            self.dead_ends = 0;
            self.cutoff_level += 1;
        }
    }

    fn search_direct(&mut self, mentions: &[Mention], chain: Chain) -> Result<(), Missing> {
        let chain = Chain { direct_steps: chain.direct_steps + 1, growth: 0 };
        mentions.iter().try_for_each(|&mention| self.search(mention, chain))
    }

    fn choose_all(&mut self, chain: Chain) -> Result<Choice<'a>, Missing> {
        let choice = special(NameId::ALL, &self.direct_targets);
        self.search_direct(&choice.prerequisites, chain)?;
        Ok(choice)
    }

    fn choose_direct(&mut self, rule: usize, chain: Chain) -> Result<Choice<'a>, Missing> {
        let placed = self.direct[rule];
        let mut choice = self.apply(placed, None);
        let mut seen = rustc_hash::FxHashSet::default();
        for target in &placed.rule.targets {
            let name = self.names.add(placed.directory, target);
            if self.entry(name).recipe == Some(rule) && (placed.rule.targets.len() == 1 || seen.insert(name))
            {
                choice.owned.push(name);
            }
        }
        // One run makes all the targets, so it waits for what any of them needs, short of one another.
        for &target in &choice.owned {
            for addition in self.entry(target).additions.clone() {
                let added = self.apply(self.direct[addition], None).prerequisites.into_iter();
                choice.prerequisites.extend(added.filter(|it| it.name == target || !seen.contains(&it.name)));
            }
        }
        self.search_direct(&choice.prerequisites, chain)?;
        Ok(choice)
    }

    /// For a name to which no direct rule gives a recipe.
    fn choose_otherwise(&mut self, mention: Mention, chain: Chain) -> Result<Option<Choice<'a>>, Missing> {
        let name = mention.name;
        let mut choice = Choice::default();
        for addition in self.entry(name).additions.clone() {
            choice.add(self.apply(self.direct[addition], None));
        }
        self.search_direct(&choice.prerequisites, chain)?;

        let mut doubt = Doubt::None;
        let path = self.names.path(name).clone();
        if !(choice.flags | mention.flags).contains(Flags::NO_META) && self.meta.may_match(&path) {
            let order = self.meta.with_recipe(&self.names, &path);
            let winner = order.iter().find_map(|&rule| self.try_meta(rule, name, chain, &mut doubt));
            if let Some(mut winner) = winner {
                winner.prerequisites.splice(..0, choice.prerequisites);
                choice = winner;
            }
            for place in 0..self.meta.without_recipe().len() {
                let rule = self.meta.without_recipe()[place];
                if let Some(addition) = self.try_meta(rule, name, chain, &mut doubt) {
                    choice.add(addition);
                }
            }
        }

        // Only a job can bear an attribute, even for a source.
        if choice.placed.is_some()
            || mention.flags.contains(Flags::VIRTUAL)
            || mention.flags.contains(Flags::ALWAYS) && self.exists(name)
        {
            choice.owned = vec![name];
            Ok(Some(choice))
        } else if self.exists(name) {
            Ok(None)
        } else {
            Err(Missing { name, doubt })
        }
    }

    fn try_meta(&mut self, rule: usize, name: NameId, chain: Chain, doubt: &mut Doubt) -> Option<Choice<'a>> {
        let path = Rc::clone(self.names.path(name));
        let matched = self.meta.matches(rule, &self.names, &path)?;
        if self.uses[rule] >= MOST_USES || path.len() > LONGEST_NAME {
            *doubt = Doubt::Limit;
            return None;
        }
        let choice = self.apply(self.meta.placed(rule), Some(matched));
        self.uses[rule] += 1;
        let outcome = choice.prerequisites.iter().try_for_each(|&mention| {
            let cut = Missing { name, doubt: Doubt::Limit };
            let reach = *REACHES.get(self.cutoff_level).ok_or(cut)?;
            let growth = match self.names.path(mention.name).len() > path.len() {
                false => chain.growth,
                true if chain.growth < reach => chain.growth + 1,
                true if self.exists(name) || self.has_direct_rule(name) => 1,
                true => return Err(cut),
            };
            self.search(mention, Chain { growth, ..chain })
        });
        self.uses[rule] -= 1;
        outcome.map_err(|missing| *doubt = missing.doubt.max(*doubt)).ok().map(|()| choice)
    }

    /// What one rule says, with the blanks of a meta rule filled.
    fn apply(&mut self, placed: Placed<'a>, matched: Option<Match>) -> Choice<'a> {
        let Placed { rule, directory } = placed;
        let fill = |text: &BString| matched.as_ref().map_or_else(|| text.clone(), |it| it.fill(text));
        let mut prerequisites = Vec::with_capacity(rule.prerequisites.len());
        let mut inputs = Vec::with_capacity(rule.prerequisites.len());
        for prerequisite in &rule.prerequisites {
            let (mut written, attributes) = (fill(&prerequisite.name), &prerequisite.attributes);
            if let std::borrow::Cow::Owned(tidied) = tidy(&written) {
                written = tidied.into();
            }
            prerequisites.push(Mention {
                name: self.names.add(directory, &written),
                flags: attributes.flags - Flags::IMPLICIT,
                depfile: attributes.depfile.as_ref().map(|file| self.names.add(directory, &fill(file))),
                is_discovered: false,
            });
            if !attributes.flags.contains(Flags::IMPLICIT) {
                inputs.push(written);
            }
        }
        let depfile = rule.attributes.depfile.as_ref().map(|file| self.names.add(directory, &fill(file)));
        let flags = rule.attributes.flags;
        Choice { placed: Some(placed), matched, owned: Vec::new(), prerequisites, inputs, flags, depfile }
    }
}

impl<'a> Choice<'a> {
    /// Takes in a rule that has no recipe. Its attributes count only while there is none.
    fn add(&mut self, addition: Choice<'a>) {
        self.prerequisites.extend(addition.prerequisites);
        if self.placed.is_none_or(|placed| placed.rule.recipe.is_empty()) {
            self.placed = addition.placed;
            self.flags |= addition.flags;
            self.depfile = addition.depfile.or(self.depfile);
        }
    }
}

fn special<'a>(name: NameId, prerequisites: &[NameId]) -> Choice<'a> {
    Choice {
        owned: vec![name],
        prerequisites: prerequisites.iter().copied().map(Mention::plain).collect(),
        flags: Flags::VIRTUAL | Flags::ALWAYS,
        ..Choice::default()
    }
}
