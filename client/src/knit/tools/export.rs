//! `commands`: the build as a script, a Makefile, a ninja file or a Knitfile. A simple rule comes out as it
//! was written; the others are wrapped so that they do what they do here.

use std::io::{self, Write};

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_path, parent, shell_quote};
use rustc_hash::FxHashSet;

use super::script::Shell;
use super::walk::{sources_and_their_directories, written_rules};
use super::write_line;
use crate::knit::graph::{Graph, Job, NameId};
use crate::knit::rule::Flags;
use crate::knit::settings::Settings;

/// Targets of our own making.
const GOALS: &str = "knit-goals";
const ALWAYS: &str = "knit-always";

pub struct Export<'g> {
    graph: &'g Graph<'g>,
    shell: Shell<'g>,
    /// These are there before the build.
    present: FxHashSet<&'g [u8]>,
}

impl<'g> Export<'g> {
    pub fn new(graph: &'g Graph<'g>, settings: &'g Settings) -> Self {
        Self { graph, shell: Shell(&settings.shell), present: sources_and_their_directories(graph) }
    }

    pub fn shell(&self, output: &mut dyn Write) -> io::Result<()> {
        for job in self.graph.jobs() {
            if let Some(command) = self.make_directories(job, job.paths.iter()) {
                write_line(output, &[&command])?;
            }
            for command in &job.commands {
                let command = [&self.shell.among_others(command), forgiveness(job)].concat();
                match enter(job) {
                    enter if enter.is_empty() => write_line(output, &[&command])?,
                    enter => write_line(output, &[b"(", &enter, &command, b")"])?,
                }
            }
        }
        Ok(())
    }

    pub fn make(&self, output: &mut dyn Write) -> io::Result<()> {
        let jobs = written_rules(self.graph);
        let as_target = |path: &[u8]| Ok(make_word(path)?.replace("%", "\\%"));
        let as_prerequisite = |path: &[u8]| Ok(make_word(path)?.replace("|", "\\|"));
        for job in &jobs {
            let separator: &[u8] = if job.owned.len() > 1 { b" &: " } else { b": " };
            let targets = self.words(&job.owned, as_target)?;
            write_line(output, &[&targets, separator, &self.words(&self.needs(job), as_prerequisite)?])?;
            if let Some(command) = self.make_directories(job, job.paths.iter()) {
                write_line(output, &[b"\t", &command.replace("$", "$$")])?;
            }
            let start: &[u8] = if job.flags.contains(Flags::NON_STOP) { b"\t-" } else { b"\t" };
            for command in &job.commands {
                let command = [enter(job), self.shell.alone(command).into()].concat();
                write_line(output, &[start, &command.replace("$", "$$").replace("\n", "\n\t")])?;
            }
        }
        let phony = jobs.iter().filter(|job| job.flags.intersects(Flags::VIRTUAL | Flags::ALWAYS));
        let phony: Vec<_> = phony.flat_map(|job| job.owned.iter().copied()).collect();
        if !phony.is_empty() {
            write_line(output, &[b".PHONY: ", &self.words(&phony, as_prerequisite)?])?;
        }
        // Left to itself, make builds only the first target that does not start with a dot.
        let goals = self.graph.job(NameId::BUILD).map(|job| self.needs(job)).unwrap_or_default();
        if goals.len() > 1 || goals.iter().any(|&goal| self.graph.path(goal).starts_with(b".")) {
            writeln!(output, ".DEFAULT_GOAL := {GOALS}\n.PHONY: {GOALS}")?;
            write_line(output, &[GOALS.as_bytes(), b": ", &self.words(&goals, as_prerequisite)?])?;
        }
        Ok(())
    }

    pub fn knit(&self, output: &mut dyn Write) -> io::Result<()> {
        writeln!(output, "return r{{")?;
        for job in written_rules(self.graph) {
            let (targets, needs) =
                (self.words(&job.owned, knit_word)?, self.words(&self.needs(job), knit_word)?);
            write_line(output, &[b"$ ", &targets, b": ", &needs])?;
            for command in &job.commands {
                let command = match job.flags.contains(Flags::NON_STOP) {
                    true => self.shell.on_one_line(command, true),
                    false => self.shell.alone(command),
                };
                let command = [&enter(job), &command[..], forgiveness(job)].concat();
                write_line(output, &[b"\t", &command.replace("$", "$$").replace("\n", "\n\t")])?;
            }
        }
        writeln!(output, "}}")
    }

    pub fn ninja(&self, output: &mut dyn Write) -> io::Result<()> {
        let mut taken = FxHashSet::from_iter(["phony".to_owned()]);
        let mut has_always = false;
        for job in written_rules(self.graph) {
            let path = self.graph.path(job.owned[0]);
            let (mut rule, mut needs) = ("phony".to_owned(), self.words(&self.needs(job), ninja_word)?);
            if !job.commands.is_empty() {
                rule = ninja_rule_name(path, &mut taken);
                writeln!(output, "rule {rule}")?;
                write_line(output, &[b"  command = ", &self.ninja_command(job).replace("$", "$$")])?;
                // A virtual rule runs because its target is missing, unless a file has the same name.
                let is_virtual = job.flags.contains(Flags::VIRTUAL);
                if if is_virtual { as_path(path).exists() } else { job.flags.contains(Flags::ALWAYS) } {
                    needs.extend(format!(" | {ALWAYS}").bytes());
                    has_always = true;
                }
            }
            let targets = self.words(&job.owned, ninja_word)?;
            write_line(output, &[b"build ", &targets, b": ", rule.as_bytes(), b" ", &needs])?;
        }
        if has_always {
            writeln!(output, "build {ALWAYS}: phony")?;
        }
        Ok(())
    }

    fn ninja_command(&self, job: &Job) -> Vec<u8> {
        let goes_on = job.flags.contains(Flags::NON_STOP);
        let shares_shell = goes_on || job.commands.len() > 1;
        let commands = job.commands.iter().map(|command| self.shell.on_one_line(command, shares_shell));
        let commands = bstr::join(if goes_on { "; " } else { " && " }, commands);
        // ninja makes the directories of the outputs that it knows.
        let is_owned = job.paths.len() == job.owned.len();
        let directories = self.make_directories(job, job.paths.iter().filter(|_| !is_owned));
        let directories = directories.map(|command| [&command[..], b"; "].concat()).unwrap_or_default();
        [&directories, &enter(job), &commands, forgiveness(job)].concat()
    }

    /// The command that makes the directories of these targets, and of the depfile.
    fn make_directories<'j>(
        &self,
        job: &'j Job,
        targets: impl Iterator<Item = &'j BString>,
    ) -> Option<Vec<u8>> {
        let files = targets.filter(|_| !job.flags.contains(Flags::VIRTUAL)).chain(&job.depfile);
        let mut directories: Vec<_> = files.map(|file| parent(file)).collect();
        directories.retain(|it| !it.is_empty() && !it.ends_with(b"..") && !self.present.contains(it));
        directories.sort();
        directories.dedup();
        let is_needed = !directories.is_empty() && !job.commands.is_empty();
        is_needed
            .then(|| [b"mkdir -p ".to_vec(), bstr::join(" ", directories.into_iter().map(operand))].concat())
    }

    /// The prerequisites, with those of `:all` in its place.
    fn needs(&self, job: &Job) -> Vec<NameId> {
        let mut needs = Vec::new();
        for name in job.prerequisites.iter().map(|it| it.name) {
            match self.graph.job(name) {
                Some(all) if name.is_special() => needs.extend(self.needs(all)),
                _ => needs.push(name),
            }
        }
        needs
    }

    fn words(&self, names: &[NameId], escape: impl Fn(&[u8]) -> io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
        let words: io::Result<Vec<_>> = names.iter().map(|&name| escape(self.graph.path(name))).collect();
        Ok(bstr::join(" ", words?))
    }
}

/// A path that no program takes for an option.
fn operand(path: &[u8]) -> BString {
    if path.starts_with(b"-") { shell_quote(&[b"./", path].concat()) } else { shell_quote(path) }
}

fn enter(job: &Job) -> Vec<u8> {
    if job.directory.is_empty() { Vec::new() } else { [b"cd ", &operand(&job.directory)[..], b"; "].concat() }
}

fn forgiveness(job: &Job) -> &'static [u8] {
    if job.flags.contains(Flags::NON_STOP) { b" || true" } else { b"" }
}

fn refuse_any(path: &[u8], bytes: &str, format: &str) -> io::Result<()> {
    let Some(place) = path.find_byteset(bytes) else { return Ok(()) };
    let (path, letter) = (path.as_bstr(), char::from(path[place]));
    let advice = "consider renaming it, or '-t commands shell'";
    Err(io::Error::other(format!("{format} cannot name '{path}', which holds {letter:?}\n  {advice}")))
}

fn make_word(path: &[u8]) -> io::Result<Vec<u8>> {
    refuse_any(path, "\n\t;", "make")?;
    let mut word = Vec::new();
    for &byte in path {
        match byte {
            b' ' | b'#' | b':' | b'*' | b'?' | b'[' => word.extend([b'\\', byte]),
            b'$' => word.extend(b"$$"),
            b'=' => word.extend(b"$(strip =)"),
            _ => word.push(byte),
        }
    }
    Ok(word)
}

fn ninja_word(path: &[u8]) -> io::Result<Vec<u8>> {
    refuse_any(path, "\n\r|", "ninja")?;
    Ok(path.replace("$", "$$").replace(" ", "$ ").replace(":", "$:"))
}

fn knit_word(path: &[u8]) -> io::Result<Vec<u8>> {
    refuse_any(path, "\n", "a Knitfile")?;
    if path.find_byteset(" \t:[]#>'\"").is_none() {
        return Ok(path.replace("$", "$$"));
    }
    Ok([b"'", &path.replace("'", "'\"'\"'").replace("$", "$$")[..], b"'"].concat())
}

fn ninja_rule_name(path: &[u8], taken: &mut FxHashSet<String>) -> String {
    let allow =
        |&byte: &u8| if byte.is_ascii_alphanumeric() || b".-".contains(&byte) { byte.into() } else { '_' };
    let mut name: String = path.iter().map(allow).collect();
    while !taken.insert(name.clone()) {
        name = format!("{name}_{}", taken.len());
    }
    name
}
