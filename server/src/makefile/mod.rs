//! Has Python read Lmakefile.py and list the sources, and remembers the result until an input changes.
//!
//! The default sources are a second step with inputs of its own, so `git add` does not import the rules, and an
//! edit to the rules does not list the sources.

pub mod evaluator;

mod python;
mod sources;

use std::rc::Rc;
use std::{fs, io, mem};

use bstr::BString;
use lmake_proto::event::Line;
use lmake_proto::path::{as_bytes, is_absolute};
use lmake_proto::removal::OwnPath;
use lmake_proto::{Environment, Name};
use python::Python;
use serde::{Deserialize, Serialize};

use crate::disk::inputs::{Contents, Files, Inputs};
use crate::rules::RuleSet;
use crate::rules::description::Description;
use crate::rules::installation::Installation;
use crate::sealed::{Durability, digest, replace_file, seal, unseal};
use crate::sparse::Omitted;
use crate::text::to_bytes;

const CACHE_FILE: &str = "makefile.cache";

#[derive(Clone, Serialize, Deserialize)]
pub struct Makefile {
    /// Without its sources and texts.
    pub description: Rc<Description>,
    pub sources_digest: u64,
    /// There after a reading, until the graph takes it.
    #[serde(skip)]
    pub sources: Option<Vec<Name>>,
    rules_inputs: Inputs,
    /// `None` if Lmakefile.py gives the sources.
    sources_inputs: Option<Inputs>,
}

/// From where a reading must start.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Rules,
    Sources,
}

pub struct Reading {
    /// What Python printed.
    pub output: BString,
    pub warning: Option<String>,
    /// What the result comes from, even if that is an error.
    pub read: Files,
    pub result: Result<Makefile, Vec<Line>>,
}

fn cache_key(installation: &Installation) -> u64 {
    let directories = [&installation.programs, &installation.python_path].map(|path| as_bytes(path));
    digest(&(installation.build, &installation.root, directories))
}

fn write_lines<'a>(path: &str, names: impl Iterator<Item = &'a Name>) -> io::Result<()> {
    let text = names.flat_map(|name| [name.as_slice(), b"\n"]).collect::<Vec<_>>().concat();
    replace_file(&OwnPath::admin(path), &text, Durability::Cache)
}

fn cannot_write(error: io::Error) -> Vec<Line> {
    vec![
        Line::new(format!("cannot write in LMAKE: {error}")),
        Line::new("  check the free space and the permissions"),
    ]
}

impl Makefile {
    pub fn cached(installation: &Installation) -> Option<Self> {
        let bytes = fs::read(OwnPath::admin(CACHE_FILE)).ok()?;
        let (key, rest) = bytes.split_first_chunk()?;
        (u64::from_le_bytes(*key) == cache_key(installation)).then(|| unseal(rest).ok())?
    }

    fn save(&self, installation: &Installation) -> io::Result<()> {
        let inputs = [Some(&self.rules_inputs), self.sources_inputs.as_ref()];
        let mut read: Vec<_> =
            inputs.into_iter().flatten().flat_map(|inputs| inputs.files.existing()).collect();
        read.sort_by_key(|name| (is_absolute(name), *name));
        read.dedup();
        write_lines("makefiles", read.into_iter())?;
        self.sources.iter().try_for_each(|sources| write_lines("sources", sources.iter()))?;
        let bytes = [&cache_key(installation).to_le_bytes()[..], &seal(self)?].concat();
        replace_file(&OwnPath::admin(CACHE_FILE), &bytes, Durability::Cache)
    }

    pub fn without_sources(&self) -> Self {
        Self {
            description: self.description.clone(),
            sources_digest: self.sources_digest,
            sources: None,
            rules_inputs: self.rules_inputs.clone(),
            sources_inputs: self.sources_inputs.clone(),
        }
    }

    /// The step that gives the sources.
    pub fn sources_step(&self) -> Step {
        if self.sources_inputs.is_some() { Step::Sources } else { Step::Rules }
    }

    pub fn stale_step(&mut self, environment: &Environment) -> Option<Step> {
        if !self.rules_inputs.are_current(environment) {
            return Some(Step::Rules);
        }
        self.sources_inputs
            .as_mut()
            .is_some_and(|inputs| !inputs.are_current(environment))
            .then_some(Step::Sources)
    }

    async fn read_rules(python: &mut Python<'_>, old: Option<Self>) -> Result<Self, Vec<Line>> {
        let before = old.as_ref().map(|old| old.rules_inputs.files.doubtful_contents()).unwrap_or_default();
        let (mut description, rules_inputs) = python.read::<Description>("python3", "rules", &before).await?;
        RuleSet::new(&description, python.installation).validate()?;
        for (path, text) in [("config", &mut description.config_text), ("rules", &mut description.rules_text)]
        {
            replace_file(&OwnPath::admin(path), &to_bytes(&mem::take(text)), Durability::Cache)
                .map_err(cannot_write)?;
        }
        let sources = description.sources.take().map(source_names);
        // They are listed with the sources, which come next.
        description.source_directories =
            old.as_ref().map(|old| old.description.source_directories.clone()).unwrap_or_default();
        let description = match &old {
            Some(old) if *old.description == description => old.description.clone(),
            _ => Rc::new(description),
        };
        // Only now, as Lmakefile.py may have changed them.
        if let Some(mut old) = old.filter(|_| sources.is_none())
            && let Some(inputs) = &mut old.sources_inputs
            && inputs.are_current(python.environment)
        {
            python.read.extend(&inputs.files);
            return Ok(Self { description, rules_inputs, ..old });
        }
        Ok(Self { description, sources_digest: 0, sources, rules_inputs, sources_inputs: None })
    }

    async fn read_from(python: &mut Python<'_>, old: Option<Self>, step: Step) -> Result<Self, Vec<Line>> {
        let mut makefile = match (old, step) {
            (Some(old), Step::Sources) => {
                python.read.extend(&old.rules_inputs.files);
                Self { sources: None, sources_inputs: None, ..old }
            }
            (old, _) => Self::read_rules(python, old).await?,
        };
        if makefile.sources.is_none() && makefile.sources_inputs.is_none() {
            let (names, inputs) = match sources::list(python).await {
                Some(listed) => listed,
                None => {
                    let (texts, inputs) =
                        python.read(&makefile.description.python, "sources", &Contents::default()).await?;
                    (source_names(texts), inputs)
                }
            };
            (makefile.sources, makefile.sources_inputs) = (Some(names), Some(inputs));
        }
        if let Some(names) = &mut makefile.sources {
            names.sort_unstable();
            names.dedup();
            Omitted::new(names, &python.skipped).save().map_err(cannot_write)?;
            let directories: Vec<_> = names.iter().filter(|name| name.ends_with(b"/")).cloned().collect();
            if directories != makefile.description.source_directories {
                Rc::make_mut(&mut makefile.description).source_directories = directories;
            }
            makefile.sources_digest = digest(&makefile.sources);
        }
        makefile.save(python.installation).map_err(cannot_write)?;
        Ok(makefile)
    }

    pub async fn read(
        installation: &Installation,
        environment: &Environment,
        old: Option<Self>,
        step: Step,
    ) -> Reading {
        tracing::info!(?step, "reading");
        let mut python = Python::new(installation, environment);
        let result = Self::read_from(&mut python, old, step).await;
        Reading { output: python.output, warning: python.warning, read: python.read, result }
    }
}

fn source_names(sources: Vec<String>) -> Vec<Name> {
    sources.iter().map(|name| to_bytes(name)).collect()
}
