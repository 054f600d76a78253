//! The files of one call, from the command line or from projects, and the directives of each.

use std::ops::Range;
use std::path::{Path, PathBuf};

use bstr::BString;
use lmake_proto::flow::JobIndex;
use lmake_proto::path::{as_bytes, as_path, normalize};

use super::Fault;
use super::directive::{self, Directive, FileType};
use super::project::{File, Project};
use super::settings::{Conduct, Settings};
use crate::escape::printable_path;
use crate::inputs::Inputs;

pub struct Source {
    /// Absolute.
    pub file: PathBuf,
    /// Where its programs start. Absolute.
    pub directory: PathBuf,
    pattern: String,
    reads_whole_file: bool,
    /// From a project, in place of the file's own.
    given: Option<Given>,
    pub needs: Vec<JobIndex>,
}

#[derive(Debug)]
struct Given {
    lines: BString,
    pattern: String,
}

/// Its directory has no link, where it exists. The last component stays as it is.
pub fn resolve(path: &Path) -> PathBuf {
    let real = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    real().unwrap_or_else(|| as_path(&normalize(as_bytes(path))).to_owned())
}

pub fn resolve_directory(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| resolve(path))
}

fn type_of<'a>(file: &Path, types: &'a [FileType]) -> Option<&'a FileType> {
    types.iter().find(|known| as_bytes(file).ends_with(format!(".{}", known.extension).as_bytes()))
}

impl Source {
    pub fn find(name: &Path, settings: &Settings, inputs: &Inputs) -> Result<Self, Fault> {
        let (types, exact) = (&settings.file_types, settings.working_directory.join(name));
        let guesses = types.iter().filter(|_| !settings.conduct.is_safe);
        let guesses = guesses.map(|known| (exact.with_added_extension(&known.extension), known));
        let mut candidates =
            type_of(&exact, types).map(|known| (exact.clone(), known)).into_iter().chain(guesses);
        let Some((file, file_type)) = candidates.find(|(file, _)| inputs.is_file(file)) else {
            let name = printable_path(name);
            let extensions: Vec<_> = types.iter().map(|known| known.extension.as_str()).collect();
            let extensions = extensions.join(", ");
            return Err(if exact.is_file() {
                format!(
                    "\"{name}\" is of no known type ({extensions}). Add its own to \"filetypes\" in the configuration."
                )
            } else if settings.conduct.is_safe {
                format!("Could not find the file \"{name}\". A safe run needs its name with the extension.")
            } else {
                format!(
                    "Could not find the file \"{name}\", as it is or with one of these extensions: {extensions}."
                )
            });
        };
        Ok(Self {
            file: resolve(&file),
            directory: settings.working_directory.clone(),
            pattern: file_type.pattern.clone(),
            reads_whole_file: settings.conduct.reads_whole_file,
            given: None,
            needs: Vec::new(),
        })
    }

    fn of_project(file: &File, directory: &Path, needs: Vec<JobIndex>, settings: &Settings) -> Self {
        let own = file.file_type.as_ref();
        let pattern = |known: Option<&FileType>| known.map(|known| known.pattern.clone()).unwrap_or_default();
        let given = |lines| Given { lines: bstr::join("\n", lines).into(), pattern: pattern(own) };
        Self {
            file: resolve(&directory.join(&file.name)),
            directory: directory.to_owned(),
            pattern: pattern(own.or_else(|| type_of(&file.name, &settings.file_types))),
            reads_whole_file: settings.conduct.reads_whole_file || own.is_none(),
            given: file.directives.as_ref().map(given),
            needs,
        }
    }

    /// In the order that they run one at a time.
    pub fn of_projects(projects: &[Project], settings: &Settings) -> Vec<Self> {
        let mut sources = Vec::new();
        let mut ranges: Vec<Range<JobIndex>> = Vec::new();
        for project in projects {
            let directory = match &project.working_directory {
                Some(directory) => resolve_directory(&settings.conduct.start_directory.join(directory)),
                None => settings.working_directory.clone(),
            };
            let first = sources.len() as JobIndex;
            let mut needs: Vec<_> =
                project.dependencies.iter().flat_map(|&other| ranges[other].clone()).collect();
            // Each priority needs the one above it, and through that all the rest.
            for peers in project.files.chunk_by(|left, right| left.priority == right.priority) {
                let start = sources.len() as JobIndex;
                sources.extend(
                    peers.iter().map(|file| Self::of_project(file, &directory, needs.clone(), settings)),
                );
                needs = (start..sources.len() as JobIndex).collect();
            }
            ranges.push(first..sources.len() as JobIndex);
        }
        sources
    }

    /// What messages call it.
    pub fn shown(&self) -> String {
        printable_path(self.file.strip_prefix(&self.directory).unwrap_or(&self.file)).to_string()
    }

    /// With the file's own text, all that decides what runs.
    pub fn fingerprint(&self, conduct: &Conduct) -> String {
        format!("{:?}", (&self.directory, &self.pattern, self.reads_whole_file, &self.given, conduct))
    }

    /// `text` is what the file holds. Those of the preamble come first.
    pub fn directives(&self, text: &[u8], conduct: &Conduct) -> Result<Vec<Directive>, Fault> {
        let shown = self.shown();
        let own = match &self.given {
            Some(Given { lines, pattern }) => {
                directive::parse(lines, &format!("the project's directives for {shown}"), pattern, true)?
            }
            None => directive::parse(text, &shown, &self.pattern, self.reads_whole_file)?,
        };
        let mut directives = match &conduct.preamble {
            Some(preamble) if preamble.is_for_all || own.is_empty() => directive::parse(
                preamble.text.as_bytes(),
                &format!("preamble {}", preamble.name),
                &self.pattern,
                true,
            )?,
            _ => Vec::new(),
        };
        directives.extend(own);
        if directives.is_empty() {
            return Err(format!(
                "No directives were found for \"{shown}\". Put one such as \"% arara: pdflatex\" in its header, \
                 or look past the header with --whole-file."
            ));
        }
        Ok(directives)
    }
}
