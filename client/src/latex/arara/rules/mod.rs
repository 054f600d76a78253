//! Rules turn a directive into commands. No shell ever reads one.

mod files;
mod table;
mod words;

use std::path::PathBuf;

use bstr::BString;
use lmake_proto::path::{as_bytes, as_path, localize};

use self::table::RULES;
pub use self::words::boolean;
use self::words::{Parameters, Word, parameters_of, stem};
use super::Fault;
use super::condition::World;
use super::directive::Value;
use crate::escape::printable_path;

/// A program and its arguments.
pub type Command = Vec<BString>;

pub struct Rule {
    /// As in a directive.
    name: &'static str,
    pub title: &'static str,
    pub task: &'static str,
    action: Action,
}

enum Action {
    Run(&'static [Word]),
    /// As `Run`, but the parameter `clean` makes it remove files.
    Glossaries(&'static [Word]),
    Clean,
    Copy,
    Move,
    Halt,
}

fn target(parameters: Parameters<'_>) -> Result<&[u8], Fault> {
    let target = parameters.scalar("target")?.filter(|target| !target.is_empty());
    target.ok_or_else(|| "The parameter \"target\" is required.".into())
}

impl Rule {
    /// A rule of the user's in `directories` would override ours, so ours may not stand in for it.
    pub fn find(name: &str, directories: &[PathBuf], world: &mut dyn World) -> Result<&'static Self, Fault> {
        let names = [format!("{name}.yaml"), format!("arara-rule-{name}.yaml")];
        let mut files =
            directories.iter().flat_map(|directory| names.iter().map(|name| directory.join(name)));
        let cause = match (files.find(|file| world.exists(file)), RULES.iter().find(|rule| rule.name == name))
        {
            (None, Some(rule)) => return Ok(rule),
            (None, None) => format!("There is no rule \"{name}\" in lmake-arara."),
            (Some(file), _) => format!(
                "The rule \"{name}\" is your own, in {}, and lmake-arara cannot run YAML rules.",
                printable_path(&file)
            ),
        };
        let known: Vec<_> = RULES.iter().map(|rule| rule.name).collect();
        Err(format!("{cause} Its rules are: {}.", known.join(", ")))
    }

    pub fn halts(&self) -> bool {
        matches!(self.action, Action::Halt)
    }

    /// Refuses unknown parameters and bad values, whether or not the directive is to run.
    pub fn check(&self, given: &[(String, Value)]) -> Result<(), Fault> {
        let mut known = match self.action {
            Action::Run(words) | Action::Glossaries(words) => parameters_of(words),
            Action::Clean => vec!["extensions"],
            Action::Copy | Action::Move => vec!["target"],
            Action::Halt => Vec::new(),
        };
        if let Some((name, _)) = given.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            known.push("files");
            known.sort_unstable();
            known.dedup();
            let (rule, known) = (self.name, known.join(", "));
            return Err(format!("The rule \"{rule}\" has no parameter \"{name}\". It takes: {known}."));
        }
        let parameters = Parameters(given);
        match self.action {
            Action::Run(words) | Action::Glossaries(words) => parameters.command(words, b"").map(drop),
            Action::Clean => parameters.list("extensions").map(drop),
            Action::Copy | Action::Move => target(parameters).map(drop),
            Action::Halt => Ok(()),
        }
    }

    /// For an item of `files`, or else for the main file.
    pub fn commands(
        &self,
        given: &[(String, Value)],
        item: Option<&[u8]>,
        world: &mut dyn World,
    ) -> Result<Vec<Command>, Fault> {
        let parameters = Parameters(given);
        let start = world.start_directory().to_owned();
        let path = item.map_or_else(|| world.main_file().to_owned(), |item| start.join(as_path(item)));
        let file = match item {
            Some(_) => as_bytes(path.file_name().unwrap_or_default().as_ref()).into(),
            // arara gives the bare name even of a file in another folder, which TeX then does not find.
            None => localize(&as_bytes(&path)[1..], &as_bytes(world.working_directory())[1..]),
        };
        let destination = || target(parameters).map(|target| start.join(as_path(target)));
        match self.action {
            Action::Glossaries(_) if let Some(extent) = parameters.scalar("clean")? => {
                files::remove(files::of_glossaries(&file, extent == b"all", world), world)
            }
            Action::Run(words) | Action::Glossaries(words) => Ok(vec![parameters.command(words, &file)?]),
            Action::Clean => match parameters.list("extensions")? {
                Some(extensions) => {
                    let name = |extension: &BString| stem(&file, &[b".", &extension[..]].concat());
                    files::remove(extensions.iter().map(name), world)
                }
                None => files::remove([as_bytes(&path).into()], world),
            },
            Action::Copy => Ok(vec![files::copy(&path, &destination()?, world)?]),
            Action::Move => Ok(vec![files::rename(&path, &destination()?, world)?]),
            Action::Halt => Ok(Vec::new()),
        }
    }
}
