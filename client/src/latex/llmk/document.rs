//! Finds the sources, and works out for each what would run and what would be removed.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::path::as_path;

use super::comments;
use super::configuration::{Configuration, Program};
use super::messages::{Fault, Messages};
use super::specifiers::Specifiers;
use super::toml::Text;
use crate::escape::printable;
use crate::inputs::Inputs;
use crate::text::without_byte_order_mark;

pub const PROJECT_FILE: &str = "llmk.toml";

/// Names are as the user wrote them, from the current directory.
pub struct Document {
    pub source: Name,
    /// What `%B` stands for.
    pub base: Name,
    pub output_directory: Option<Name>,
    /// For each name in the sequence: that program, then the chain of its postprocesses.
    pub chains: Vec<Vec<Step>>,
    pub max_repeat: i64,
    pub clean_files: Vec<Name>,
    pub clobber_files: Vec<Name>,
}

/// A program, with its specifiers replaced.
#[derive(Debug)]
pub struct Step {
    pub name: BString,
    /// `None` if it has no command.
    pub line: Option<BString>,
    pub target: Name,
    pub is_target_generated: bool,
    pub aux_file: Option<Name>,
    pub aux_empty_size: u64,
}

pub struct Workflow {
    /// Every source that is named, whether or not it is among the documents.
    pub sources: Vec<Name>,
    pub documents: Vec<Document>,
    /// With the source after the last document. As in llmk, those before it are still handled.
    pub fault: Option<Fault>,
}

impl Workflow {
    /// With no files, that of `llmk.toml`.
    pub fn read(files: &[OsString], messages: &Messages, inputs: &Inputs) -> Result<Self, Fault> {
        let shared = files.is_empty().then(|| project_configuration(messages, inputs)).transpose()?;
        let sources: Vec<_> = match &shared {
            Some(shared) => {
                shared.source.as_ref().ok_or_else(no_source)?.iter().map(|name| find(name, inputs)).collect()
            }
            None => files.iter().map(|file| find(file.as_bytes(), inputs)).collect(),
        };
        let mut documents = Vec::new();
        let read = sources.iter().try_for_each(|source| {
            if !as_path(source).is_file() {
                return Err(Fault::general(format!("Source file \"{}\" does not exist", printable(source))));
            }
            let configuration = match &shared {
                Some(shared) => shared,
                None => &comments::configuration(source, &content(source)?, messages)?,
            };
            documents.push(Document::new(source, configuration, messages)?);
            Ok(())
        });
        Ok(Self { sources, documents, fault: read.err() })
    }
}

fn no_source() -> Fault {
    Fault::general("No source detected")
}

fn content(file: &[u8]) -> Result<BString, Fault> {
    let bytes = fs::read(as_path(file))
        .map_err(|error| Fault::general(format!("Cannot read \"{}\": {error}", printable(file))))?;
    // TeX also ends a line at a lone carriage return.
    Ok(without_byte_order_mark(&bytes).replace("\r\n", "\n").replace("\r", "\n").into())
}

fn project_configuration(messages: &Messages, inputs: &Inputs) -> Result<Configuration, Fault> {
    let file = PROJECT_FILE.as_bytes();
    if !inputs.is_file(as_path(file)) {
        return Err(Fault::general(format!("No target specified and no {PROJECT_FILE} found")));
    }
    Configuration::defaults()?.updated(&Text { file, first_line: 1, bytes: content(file)? }, messages)
}

/// The file that `given` means, or `given` if there is none.
fn find(given: &[u8], inputs: &Inputs) -> Name {
    // Programs would take it for an option.
    let name = if given.starts_with(b"-") { [b"./", given].concat() } else { given.to_vec() };
    // A file in Latin-1 may name one whose name is in UTF-8.
    let recoded = name.to_str().is_err().then(|| name.iter().copied().map(char::from).collect::<String>());
    let spellings = [Some(name), recoded.map(String::into_bytes)].into_iter().flatten();
    let mut candidates = spellings.flat_map(|name| {
        let completed = as_path(&name).extension().is_none().then(|| [&name[..], b".tex"].concat());
        [Some(name), completed].into_iter().flatten()
    });
    candidates.find(|name| inputs.is_file(as_path(name))).map_or_else(|| given.into(), Name::from)
}

impl Document {
    fn new(source: &[u8], configuration: &Configuration, messages: &Messages) -> Result<Self, Fault> {
        messages.debug("config", format_args!("For \"{}\": {configuration:#?}", printable(source)));
        let specifiers = Specifiers::new(source, configuration.output_directory.as_ref());
        let names = |templates: &[BString]| templates.iter().map(|name| specifiers.name(name)).collect();
        let chains = configuration.sequence.iter().map(|name| chain(name, configuration, &specifiers));
        let document = Self {
            source: source.into(),
            base: specifiers.name(b"%B"),
            output_directory: configuration.output_directory.clone(),
            chains: chains.collect::<Result<_, _>>()?,
            max_repeat: configuration.max_repeat,
            clean_files: names(&[&configuration.clean_files[..], &configuration.extra_clean_files].concat()),
            clobber_files: names(&configuration.clobber_files),
        };
        document.steps().for_each(|step| messages.debug("programs", format_args!("{step:?}")));
        Ok(document)
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.chains.iter().flatten()
    }

    /// The files that it may make, the likeliest first.
    pub fn products(&self) -> impl Iterator<Item = Name> {
        let usual = [".pdf", ".dvi", ".ps"].map(|extension| [&self.base[..], extension.as_bytes()].concat());
        let listed = self.clobber_files.iter().chain(&self.clean_files);
        let watched = self.steps().flat_map(Step::generated_files);
        usual.into_iter().map(Name::from).chain(listed.chain(watched).cloned())
    }
}

/// No program is a postprocess twice in one chain, so that a cycle ends.
fn chain(
    first: &BString,
    configuration: &Configuration,
    specifiers: &Specifiers,
) -> Result<Vec<Step>, Fault> {
    let (mut steps, mut next) = (Vec::<Step>::new(), Some(first));
    while let Some(name) = next.filter(|&name| steps.iter().skip(1).all(|step| step.name != *name)) {
        let unknown =
            || Fault::general(format!("Unknown program \"{}\" is in the sequence", printable(name)));
        let program = configuration.programs.get(name).ok_or_else(unknown)?;
        steps.push(Step::new(name, program, specifiers));
        next = program.postprocess.as_ref();
    }
    Ok(steps)
}

impl Step {
    fn new(name: &BString, program: &Program, specifiers: &Specifiers) -> Self {
        let target = specifiers.name(program.target.as_ref().map_or(b"%S", |target| target.as_slice()));
        let specifiers = specifiers.with_target(&target);
        let arguments = program.args.clone().unwrap_or_else(|| vec!["%T".into()]);
        let line = || specifiers.command_line(&program.command, &program.opts, &arguments);
        Self {
            name: name.clone(),
            line: (!program.command.is_empty()).then(line),
            target,
            is_target_generated: program.generated_target,
            aux_file: program.aux_file.as_ref().map(|file| specifiers.name(file)),
            aux_empty_size: program.aux_empty_size.try_into().unwrap_or(0),
        }
    }

    /// Those that count only if the build has written them.
    pub fn generated_files(&self) -> impl Iterator<Item = &Name> {
        self.is_target_generated.then_some(&self.target).into_iter().chain(&self.aux_file)
    }

    /// Its command line, or else a warning.
    pub fn line_or_warn(&self, messages: &Messages) -> Option<&BString> {
        if self.line.is_none() {
            let name = printable(&self.name);
            messages.warning(format!("The \"command\" key is not set for program \"{name}\"; skipping"));
        }
        self.line.as_ref()
    }
}
