//! Rule selection: which jobs can make a file, as far as the rules and the list of sources tell.
//!
//! The search runs on names, and only what turns out to be buildable enters the graph.

use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::path::{self, ADMIN_DIRECTORY};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Planner;
use crate::disk::Disk;
use crate::graph::{Candidate, FileId, FileState, Graph, Options, Resolution, Uphill, listed_directory};
use crate::makefile::evaluator::Subject;
use crate::plan::StaticDep;
use crate::rules::Rule;
use crate::rules::command::{Instance, fill};
use crate::rules::description::Template;
use crate::stack::with_stack;

/// How many rules may be tried in a row with none of them applying.
const MAX_FRUITLESS_TRIES: u32 = 50_000;
const MAX_NAME_LENGTH: usize = 4095;
const MAX_COMPONENT_LENGTH: usize = 255;
const SHOWN_CHAIN_LENGTH: usize = 5;

#[derive(Clone, Copy)]
pub enum Buildable {
    Yes(FileId),
    Maybe(FileId),
    No(Uphill),
}

pub enum Halt {
    /// For the evaluator.
    Waiting,
    Broken(Rc<Vec<Line>>),
}

impl From<Vec<Line>> for Halt {
    fn from(lines: Vec<Line>) -> Self {
        Self::Broken(Rc::new(lines))
    }
}

pub struct Search<'a> {
    pub planner: &'a mut Planner,
    pub graph: &'a mut Graph,
    disk: &'a Disk,
    /// The names being worked on, each with its depth.
    chain: FxHashMap<Name, usize>,
    rejected: FxHashMap<Name, Uphill>,
    /// The least depth at which a cycle was cut. Refusals below it hold only within that cycle.
    cut_at: usize,
    /// Files that were settled while a cycle above them was cut.
    provisional: Vec<FileId>,
    fruitless: u32,
}

impl Planner {
    /// Fills in the file's resolution. False while the evaluator is awaited.
    pub fn resolve(&mut self, graph: &mut Graph, disk: &Disk, file: FileId) -> bool {
        let node = &mut graph.files[file];
        if !matches!(node.resolution, Resolution::Unknown) {
            return true;
        }
        if node.is_protected() {
            node.resolution = Resolution::Source;
            return true;
        }
        let name = Name::from(graph.files.name(file));
        if path::is_absolute(&name) || listed_directory(&name).is_some() {
            graph.files[file].resolution = Resolution::Given;
            return true;
        }
        match Search::new(self, graph, disk).select(&name) {
            Ok(_) => true,
            Err(Halt::Waiting) => false,
            Err(Halt::Broken(lines)) => {
                graph.files[file].resolution = Resolution::Broken(lines);
                true
            }
        }
    }
}

impl<'a> Search<'a> {
    pub fn new(planner: &'a mut Planner, graph: &'a mut Graph, disk: &'a Disk) -> Self {
        Self {
            planner,
            graph,
            disk,
            chain: FxHashMap::default(),
            rejected: FxHashMap::default(),
            cut_at: usize::MAX,
            provisional: Vec::new(),
            fruitless: 0,
        }
    }

    /// Why no rule may make a file of this name.
    pub fn name_fault(&self, name: &[u8]) -> Option<&'static str> {
        if !path::is_canonical(name) {
            Some("it is not a file of the repository")
        } else if path::below(ADMIN_DIRECTORY.as_bytes(), name).is_some() {
            Some("that directory is lmake's own")
        } else if self.planner.config().path_max.is_some_and(|limit| name.len() > limit as usize) {
            Some("its name is longer than lmake.config.path_max")
        } else if name.len() > MAX_COMPONENT_LENGTH
            && (name.len() > MAX_NAME_LENGTH
                || name.split_str("/").any(|part| part.len() > MAX_COMPONENT_LENGTH))
        {
            Some("its name is too long for a file: do the rules lead to infinite recursion?")
        } else {
            None
        }
    }

    fn known(&mut self, file: FileId) -> Option<Result<Buildable, Halt>> {
        let node = &mut self.graph.files[file];
        Some(Ok(match &node.resolution {
            Resolution::Unknown if node.is_protected() => {
                node.resolution = Resolution::Source;
                Buildable::Yes(file)
            }
            Resolution::Unknown => return None,
            Resolution::Source | Resolution::Job(_) => Buildable::Yes(file),
            Resolution::Given | Resolution::Unbuildable => Buildable::No(Uphill::Clear),
            Resolution::Open(options) if options.candidates.is_empty() => Buildable::No(options.uphill),
            Resolution::Open(options) => {
                let is_sure =
                    options.candidates.iter().any(|candidate| candidate.promised && !candidate.conditional);
                if is_sure && options.uphill == Uphill::Clear {
                    Buildable::Yes(file)
                } else {
                    Buildable::Maybe(file)
                }
            }
            Resolution::Broken(lines) => return Some(Err(Halt::Broken(lines.clone()))),
        }))
    }

    /// As `select`, on behalf of another file, whose rule must be chosen again if the answer changes.
    fn consult(&mut self, name: &[u8]) -> Result<Buildable, Halt> {
        let buildable = self.select(name);
        match buildable {
            Ok(Buildable::Yes(file) | Buildable::Maybe(file)) => {
                self.graph.files[file].state.insert(FileState::CONSULTED);
            }
            _ => self.planner.consulted.extend([Checksum::of_bytes(name)]),
        }
        buildable
    }

    pub fn select(&mut self, name: &[u8]) -> Result<Buildable, Halt> {
        let file = self.graph.files.find(name);
        if let Some(known) = file.and_then(|file| self.known(file)) {
            return known;
        }
        if let Some(&uphill) = self.rejected.get(name.as_bstr()) {
            return Ok(Buildable::No(uphill));
        }
        if let Some(&depth) = self.chain.get(name.as_bstr()) {
            self.cut_at = self.cut_at.min(depth);
            return Ok(Buildable::No(Uphill::Clear));
        }
        let (outer_cut, outer_provisional) =
            (std::mem::replace(&mut self.cut_at, usize::MAX), self.provisional.len());
        let (uphill, candidates) = match self.name_fault(name) {
            Some(_) => (Uphill::Clear, SmallVec::new()),
            None => with_stack(|| self.options(name))?,
        };
        // The search for a directory above it may have come back to this name, and settled it.
        let file = file.or_else(|| self.graph.files.find(name));
        let is_final = self.cut_at >= self.chain.len();
        self.cut_at = if is_final { outer_cut } else { self.cut_at.min(outer_cut) };
        if let Some(known) = file.and_then(|file| self.known(file)) {
            return known;
        }
        if candidates.is_empty() && (file.is_none() || !is_final) {
            if is_final {
                self.rejected.insert(name.into(), uphill);
            }
            return Ok(Buildable::No(uphill));
        }
        let file = file.unwrap_or_else(|| self.graph.files.intern(name));
        if !is_final {
            self.provisional.push(file);
        } else if let circle @ [_, ..] = &self.provisional.split_off(outer_provisional)[..]
            && candidates.len() > 1
        {
            // It can be made without them, so they could be made from it too: no choice is the right one.
            let mut lines =
                vec![Line::new("cycle detected: each of these can be made from another, or in another way")];
            let circle = [&[file], circle].concat();
            lines.extend(circle.iter().map(|&file| Line::new("  ").file(self.graph.files.name(file))));
            let lines = Rc::new(lines);
            circle
                .into_iter()
                .for_each(|file| self.graph.files[file].resolution = Resolution::Broken(lines.clone()));
            return Err(Halt::Broken(lines));
        }
        self.settle(file, uphill, candidates);
        self.known(file).unwrap_or(Ok(Buildable::No(uphill)))
    }

    fn settle(&mut self, file: FileId, uphill: Uphill, candidates: SmallVec<[Candidate; 1]>) {
        let Self { graph, disk, planner, .. } = self;
        for candidate in &candidates {
            graph.jobs[candidate.job].offered.push(file);
            for dep in planner.static_deps(candidate.job).iter().filter(|_| candidate.conditional) {
                graph.add_follower(dep.file, file);
            }
        }
        if let Uphill::Maybe(directory) | Uphill::Sure(directory) = uphill {
            graph.add_follower(directory, file);
        }
        let holds_sources = disk.holds_sources(graph.files.name(file));
        let node = &mut graph.files[file];
        node.state.set(FileState::HOLDS_SOURCES, holds_sources);
        node.resolution = match (uphill, candidates.as_slice()) {
            (Uphill::Clear, []) => Resolution::Unbuildable,
            (Uphill::Clear, [Candidate { job, promised: true, conditional: false, .. }]) => {
                Resolution::Job(*job)
            }
            _ => Resolution::Open(Box::new(Options { uphill, candidates, chosen: None })),
        };
    }

    pub fn uphill(&mut self, name: &[u8]) -> Result<Uphill, Halt> {
        let directory = path::parent(name);
        if directory.is_empty() {
            return Ok(Uphill::Clear);
        }
        Ok(match self.consult(directory)? {
            Buildable::Yes(directory) => Uphill::Sure(directory),
            Buildable::Maybe(directory) => Uphill::Maybe(directory),
            Buildable::No(uphill) => uphill,
        })
    }

    fn options(&mut self, name: &[u8]) -> Result<(Uphill, SmallVec<[Candidate; 1]>), Halt> {
        let uphill = self.uphill(name)?;
        let mut candidates = SmallVec::<[Candidate; 1]>::new();
        if matches!(uphill, Uphill::Sure(_)) {
            return Ok((uphill, candidates));
        }
        let (rules, provisional) = (self.planner.rules.clone(), self.provisional.len());
        for index in rules.index.find(name) {
            let rule = &rules.rules[index as usize];
            let ends_search =
                |found: &Candidate| found.promised && !found.conditional && found.group < rule.group;
            if candidates.iter().any(ends_search) && self.provisional.len() == provisional {
                break;
            }
            let Some((stems, flags)) = rule.select(name)? else { continue };
            if rule.is_anti {
                break;
            }
            self.descend(name)?;
            let candidate = self.apply(rule, &stems, flags)?;
            self.chain.remove(name.as_bstr());
            candidates.extend(candidate);
        }
        Ok((uphill, candidates))
    }

    fn descend(&mut self, name: &[u8]) -> Result<(), Halt> {
        let limit = self.planner.config().max_dep_depth;
        self.fruitless += 1;
        let cause = if self.chain.len() >= limit as usize {
            format!(
                "they go deeper than lmake.config.max_dep_depth ({limit}); raise it if this chain is meant"
            )
        } else if self.fruitless > MAX_FRUITLESS_TRIES.max(limit) {
            format!(
                "{} of them were tried, and none applied; narrow their stems, or add an AntiRule",
                self.fruitless - 1
            )
        } else {
            self.chain.insert(name.into(), self.chain.len());
            return Ok(());
        };
        let mut start: Vec<_> = self.chain.iter().filter(|&(_, &depth)| depth < SHOWN_CHAIN_LENGTH).collect();
        start.sort_by_key(|&(_, depth)| depth);
        let mut lines = vec![Line::new(format!("infinite recursion in the rules: {cause}"))];
        lines.extend(start.into_iter().map(|(name, _)| Line::new("  ").file(name)));
        lines.push(Line::new("  ..."));
        Err(lines.into())
    }

    /// Each static dependency of a job, after its index in the rule.
    pub fn dep_names(
        &mut self,
        rule: &Rule,
        stems: &[BString],
        key: &[u8],
    ) -> Result<Vec<(u32, Name)>, Halt> {
        let templates = || rule.recipe.deps.iter().map(|dep| &dep.name);
        let expressions: Vec<_> = templates().filter_map(Template::expression).collect();
        let mut computed = Vec::new().into_iter();
        if !expressions.is_empty() {
            let values = || Instance::new(rule, stems, Vec::new()).values();
            let answer = self.planner.evaluator.evaluate(
                Subject::Deps(key.to_vec()),
                rule,
                expressions,
                self.chain.len(),
                values,
            );
            computed = answer.ok_or(Halt::Waiting)?.map_err(Halt::Broken)?.into_iter();
        }
        let values =
            templates().map(|template| fill(template, stems).or_else(|| computed.next()).unwrap_or_default());
        Ok((0..)
            .zip(values)
            .filter(|(_, value)| !value.is_empty())
            .map(|(index, value)| {
                (
                    index,
                    if self.planner.unspelt(&value).is_some() && path::is_absolute(&value) {
                        value
                    } else {
                        rule.dep_name(value)
                    },
                )
            })
            .collect())
    }

    fn apply(
        &mut self,
        rule: &Rule,
        stems: &[BString],
        flags: TargetFlags,
    ) -> Result<Option<Candidate>, Halt> {
        let key = rule.job_key(stems);
        let names = self.dep_names(rule, stems, &key)?;
        let mut deps = SmallVec::with_capacity(names.len());
        let mut conditional = false;
        for (index, name) in names {
            let flags = rule.dep_flags(index);
            let file = if let Some(source) = self.planner.unspelt(&name) {
                // Only the disk tells whether there is such a file.
                conditional = true;
                self.graph.files.intern(&self.disk.name_from_root(&source))
            } else if flags.contains(DepFlags::REQUIRED) {
                match self.consult(&name)? {
                    Buildable::Yes(file) => file,
                    Buildable::Maybe(file) => {
                        conditional = true;
                        file
                    }
                    // The source above it may be a link to a directory.
                    Buildable::No(Uphill::Sure(above)) if self.graph.files[above].is_protected() => {
                        conditional = true;
                        self.graph.files.intern(&name)
                    }
                    Buildable::No(_) => return Ok(None),
                }
            } else if path::is_canonical(&name) {
                self.graph.files.intern(&name)
            } else {
                continue;
            };
            deps.push(StaticDep { file, flags, index, is_discovered: false, absence: Default::default() });
        }
        self.fruitless = 0;
        let job = self.graph.jobs.intern(&key);
        self.planner.set_plan(job, rule.plan(deps));
        let promised = !flags.contains(TargetFlags::STAR) || flags.contains(TargetFlags::PHONY);
        Ok(Some(Candidate { job, group: rule.group, promised, conditional }))
    }
}
