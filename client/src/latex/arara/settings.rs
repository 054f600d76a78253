//! What the command line and the configuration come to. The command line wins.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::BString;

use super::configuration::Configuration;
use super::directive::FileType;
use super::{Arguments, Fault};
use crate::inputs::Inputs;

const DEFAULT_LOOPS: u32 = 10;

pub struct Settings {
    pub working_directory: PathBuf,
    pub file_types: Vec<FileType>,
    pub is_verbose: bool,
    pub log_file: Option<PathBuf>,
    /// One for each setting that asks for what we do not have.
    pub notices: Vec<String>,
    pub jobs: u32,
    pub conduct: Conduct,
}

/// The settings that can change what runs: a file is stale when one of them changes.
#[derive(Debug)]
pub struct Conduct {
    pub start_directory: PathBuf,
    pub max_loops: u32,
    pub timeout: Option<Duration>,
    pub reads_whole_file: bool,
    pub is_safe: bool,
    pub preamble: Option<Preamble>,
    pub properties: BTreeMap<BString, BString>,
    pub rule_directories: Vec<PathBuf>,
    /// The name of the record of `changed`.
    pub database: String,
}

#[derive(Debug)]
pub struct Preamble {
    pub name: String,
    pub text: String,
    /// If not, only files with no directives get it.
    pub is_for_all: bool,
}

fn file_name(given: Option<&str>, extension: &str) -> String {
    let name = given.unwrap_or("arara");
    format!("{}{extension}", name.strip_suffix(extension).unwrap_or(name))
}

fn preamble(name: &String, configuration: &Configuration) -> Result<Preamble, Fault> {
    let Some(text) = configuration.preambles.get(name) else {
        let known: Vec<_> = configuration.preambles.keys().map(String::as_str).collect();
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        return Err(format!(
            "There is no preamble \"{name}\". Under \"preambles\", the configuration has: {known}."
        ));
    };
    let is_for_all = configuration.prepend_preamble_if_directives_given.unwrap_or(true);
    Ok(Preamble { name: name.clone(), text: text.clone(), is_for_all })
}

fn notices(arguments: &Arguments, configuration: &Configuration) -> Vec<String> {
    let language = arguments.language.as_ref().or(configuration.language.as_ref());
    let language = language
        .filter(|code| !code.eq_ignore_ascii_case("en"))
        .map(|code| format!("There are no messages in \"{code}\", so they are in English."));
    let look = configuration.look_and_feel.as_ref().filter(|look| *look != "none");
    let look = look.map(|look| format!("lmake-arara opens no dialogs, so \"laf: {look}\" has no effect."));
    language.into_iter().chain(look).collect()
}

impl Settings {
    pub fn new(
        arguments: &Arguments,
        start: &Path,
        directory: &Path,
        is_project: bool,
        inputs: &Inputs,
    ) -> Result<Self, Fault> {
        let configuration = Configuration::find(directory, inputs)?;
        // A project says in full what runs.
        let default_preamble = configuration.default_preamble.as_ref().filter(|_| !is_project);
        let preamble_name = arguments.preamble.as_ref().or(default_preamble);
        let conduct = Conduct {
            start_directory: start.to_owned(),
            max_loops: arguments.max_loops.or(configuration.loops.map(u32::from)).unwrap_or(DEFAULT_LOOPS),
            timeout: arguments.timeout.map(Duration::from_millis),
            reads_whole_file: arguments.whole_file || configuration.header == Some(false),
            is_safe: arguments.safe_run,
            preamble: preamble_name.map(|name| preamble(name, &configuration)).transpose()?,
            properties: arguments.call_property.iter().cloned().collect(),
            rule_directories: configuration.rule_directories(start, directory),
            database: file_name(configuration.dbname.as_deref(), ".yaml"),
        };
        let is_logged = arguments.log || configuration.logging == Some(true);
        Ok(Self {
            working_directory: directory.to_owned(),
            file_types: configuration.file_types(),
            is_verbose: arguments.verbose || !arguments.silent && configuration.verbose == Some(true),
            log_file: is_logged.then(|| directory.join(file_name(configuration.logname.as_deref(), ".log"))),
            notices: notices(arguments, &configuration),
            jobs: arguments.jobs,
            conduct,
        })
    }
}
