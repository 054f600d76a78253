//! Tells why a file is not buildable: which rules matched, what each lacked, and what may have been meant.

use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::near::nearest;
use lmake_proto::path::as_path;
use lmake_proto::stamp::{Kind, Status};
use lmake_proto::{Name, path};

use super::Planner;
use super::select::{Buildable, Halt, Search};
use crate::disk::Disk;
use crate::graph::{FileId, Graph, Maker, Resolution, Uphill};
use crate::rules::pattern::{Pattern, pieces};
use crate::rules::targets::STDOUT_KEY;

const MAX_LINES: usize = 24;
const MAX_DEPTH: usize = 4;
const MAX_SUGGESTED_FILES: usize = 3;

struct Explanation<'a> {
    search: Search<'a>,
    lines: Vec<Line>,
    chain: Vec<Name>,
    /// Listed at the first need.
    targets: Option<Vec<Name>>,
}

impl Explanation<'_> {
    fn say(&mut self, extra_indent: usize, line: Line) {
        let indent = Line::new("  ".repeat(2 * self.chain.len() + extra_indent - 2));
        match self.lines.len() {
            ..MAX_LINES => self.lines.push(Line([indent.0, line.0].concat())),
            MAX_LINES => self.lines.push(Line::new("...")),
            _ => {}
        }
    }

    fn is_lacking(&mut self, name: &[u8]) -> Result<bool, Halt> {
        Ok(match self.search.select(name)? {
            Buildable::No(_) => true,
            Buildable::Yes(_) => false,
            Buildable::Maybe(file) => matches!(&self.search.graph.files[file].resolution,
                Resolution::Open(options) if matches!(options.chosen, Some(Maker::Nobody | Maker::Below(_)))),
        })
    }

    fn rules(&mut self, name: &[u8]) -> Result<(), Halt> {
        let rules = self.search.planner.rules.clone();
        for index in rules.index.find(name) {
            let rule = &rules.rules[index as usize];
            let Some((stems, _)) = rule.select(name)? else { continue };
            if rule.is_anti {
                self.say(1, Line::new(format!("the anti-rule {} forbids it", rule.name)));
                break;
            }
            let mut lacking = None;
            for (index, dep) in self.search.dep_names(rule, &stems, &rule.job_key(&stems))? {
                if rule.dep_flags(index).contains(DepFlags::REQUIRED) && self.is_lacking(&dep)? {
                    lacking = Some(dep);
                    break;
                }
            }
            match lacking {
                Some(dep) => {
                    self.say(
                        1,
                        Line::new(format!("rule {} would make it, but needs ", rule.name)).file(&dep),
                    );
                    self.file(dep)?;
                }
                None => self
                    .say(1, Line::new(format!("rule {} matches it, but its job did not make it", rule.name))),
            }
        }
        Ok(())
    }

    fn classes_without_command(&mut self, name: &[u8]) {
        let description = self.search.planner.description.clone();
        for class in &description.unfinished {
            let Some(target) = class.targets.iter().find(|target| {
                let pattern = Pattern::new(pieces(&target.pattern), class.stems.as_slice().into());
                TargetFlags::from_bits_truncate(target.flags).contains(TargetFlags::MATCH)
                    && matches!(pattern.matches(name, 0), Ok(Some(_)))
            }) else {
                continue;
            };
            let fact = format!("class {} ({}) matches it, but has no cmd", class.name, class.origin);
            self.say(1, Line::new(fact + ", so it is only a base for rules"));
            let command = match target.key.as_str() {
                STDOUT_KEY => "true".into(),
                key => format!("touch ${key}"),
            };
            let hint = format!("consider : give it a cmd; cmd = '{command}' will do to gather its deps");
            self.say(1, Line::new(hint));
        }
    }

    /// What is known to be buildable in `directory`, in order.
    fn targets_in(&mut self, directory: &[u8]) -> Vec<Name> {
        let targets =
            self.targets.get_or_insert_with(|| self.search.planner.known_targets(self.search.graph));
        let is_inside = |name: &&Name| path::below(directory, name).is_some_and(|rest| !rest.is_empty());
        let mut inside: Vec<_> = targets.iter().filter(is_inside).cloned().collect();
        inside.sort_unstable();
        inside.dedup();
        inside
    }

    fn directory(&mut self, name: &[u8]) {
        self.say(1, Line::new("it is a directory, and lmake builds only files"));
        let targets = self.targets_in(name);
        if self.chain.len() > 1 {
            return self.say(1, Line::new("consider : in deps, name the files that the job needs from it"));
        }
        if !targets.is_empty() {
            let shown = targets.iter().take(MAX_SUGGESTED_FILES);
            let line = shown.fold(Line::new("consider : lmake"), |line, name| line.text(" ").argument(name));
            self.say(1, line.text(if targets.len() > MAX_SUGGESTED_FILES { " ..." } else { "" }));
        }
        self.say(1, Line::new("consider : to build many files under one name, a rule that has them as deps"));
    }

    fn file(&mut self, name: Name) -> Result<(), Halt> {
        let cycle = self.chain.iter().position(|earlier| *earlier == name);
        self.chain.push(name.clone());
        if let Some(start) = cycle {
            let steps = self.chain[start..self.chain.len() - 1].iter();
            let line = steps.fold(Line::new("cycle detected: "), |line, step| line.file(step).text(" -> "));
            self.say(0, line.file(&name));
        } else if self.chain.len() > MAX_DEPTH && self.is_growing() {
            self.say(
                0,
                Line::new("and so on: the rules lead to infinite recursion, until the name is too long"),
            );
        } else if self.lines.len() <= MAX_LINES {
            self.say(0, Line::new("no rule match ").file(&name));
            self.causes(&name)?;
        }
        self.chain.pop();
        Ok(())
    }

    fn is_growing(&self) -> bool {
        self.chain.windows(2).all(|pair| pair[0].len() < pair[1].len()) && self.chain.len() > 2 * MAX_DEPTH
    }

    fn near_name(&mut self, name: &[u8]) -> Option<Name> {
        let Search { planner, graph, .. } = &self.search;
        let files = &graph.files;
        let sources = files.ids().filter(|&file| files[file].is_protected()).map(|file| files.name(file));
        let targets = self.targets.get_or_insert_with(|| planner.known_targets(graph));
        // A lacking dependency that is near the name it was derived from tells nothing.
        let targets = targets.iter().filter(|it| !self.chain.contains(it)).map(|it| it.as_slice());
        let near = match self.chain.len() {
            // Who asks for `main.o` means `obj/main.o`, rather than `main.c`.
            1 => nearest(name, targets).or_else(|| nearest(name, sources)),
            _ => nearest(name, sources.chain(targets)),
        };
        near.map(Name::from)
    }

    fn suggest(&mut self, name: &[u8]) {
        let is_asked = self.chain.len() == 1;
        match self.near_name(name).map(|near| Line::new("did you mean ").file(&near).text(" ?")) {
            // The way out is not cut off with the rest.
            Some(line) if is_asked => self.lines.push(Line([Line::new("  ").0, line.0].concat())),
            Some(line) => self.say(1, line),
            None => {}
        }
    }

    fn causes(&mut self, name: &[u8]) -> Result<(), Halt> {
        if let Some(fault) = self.search.name_fault(name) {
            self.say(1, Line::new(fault));
        } else if let Uphill::Sure(directory) = self.search.uphill(name)? {
            let directory = Name::from(self.search.graph.files.name(directory));
            self.say(
                1,
                Line::default()
                    .file(&directory)
                    .text(" is a source or a target, so it cannot be a directory"),
            );
        } else {
            let line_count = self.lines.len();
            self.rules(name)?;
            self.classes_without_command(name);
            let is_an_end = self.chain.len() == 1 || self.lines.len() == line_count;
            let kind = Status::of(as_path(name)).map(|status| status.kind);
            match kind {
                Some(Kind::Directory) => self.directory(name),
                None if self.lines.len() == line_count && !self.targets_in(name).is_empty() => {
                    self.directory(name);
                    return Ok(());
                }
                Some(_) => {
                    self.say(1, Line::new("the file exists, but it is not a source"));
                    let hint = self.search.planner.dangling_hint(self.search.graph, name);
                    self.say(1, hint);
                }
                None if self.chain.len() > 1 && as_path(&[b"/", name].concat()).is_file() => {
                    self.say(
                        1,
                        Line::new(
                            "in deps, a leading / is the root of the repository; files outside need no entry",
                        ),
                    );
                }
                None if self.chain.len() == 1 && self.lines.len() == 1 => {
                    self.say(
                        1,
                        Line::new("it is not a source, and it matches no target of the rules in LMAKE/rules"),
                    );
                }
                None => {}
            }
            if kind.is_none() && is_an_end {
                self.suggest(name);
            }
        }
        Ok(())
    }
}

impl Planner {
    pub fn explain_unbuildable(&mut self, graph: &mut Graph, disk: &Disk, file: FileId) -> Vec<Line> {
        let name = Name::from(graph.files.name(file));
        let mut explanation = Explanation {
            search: Search::new(self, graph, disk),
            lines: Vec::new(),
            chain: Vec::new(),
            targets: None,
        };
        if let Err(Halt::Broken(lines)) = explanation.file(name) {
            explanation.lines.extend(lines.iter().cloned());
        }
        explanation.lines
    }

    /// The way out, for a file that exists but is neither a source nor buildable.
    pub fn dangling_hint(&self, graph: &Graph, name: &[u8]) -> Line {
        let record = graph.files.find(name).map(|file| &graph.files[file].record);
        if record.is_some_and(|record| record.made.is_some_and(|(_, made)| made == record.content)) {
            Line::new("a job left it there, but no rule makes it now; consider : rm ").argument(name)
        } else if let Some(hint) = crate::hints::base_class(name) {
            Line::new(hint)
        } else if graph.files.find(b"Manifest").is_some() || as_path(b"Manifest").exists() {
            Line::new("consider : git add ").argument(name).text(", and list it in Manifest")
        } else {
            Line::new("consider : git add ").argument(name)
        }
    }
}
