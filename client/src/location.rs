//! Where the user stands: the repository, the directory in it, and what their arguments name.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lmake_proto::Name;
use lmake_proto::job::JOB_VARIABLE;
use lmake_proto::path::{ADMIN_DIRECTORY, MAKEFILE, as_bytes, below, normalize};
use lmake_proto::report::Question;
use lmake_proto::request::{Action, Reply};

use crate::console::printable_path;
use crate::error::{Error, Result};
use crate::flow::Project;
use crate::front_end::{self, FrontEnd};
use crate::session;

pub struct Location {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    /// Where an explicit flow keeps its state. Without it, the root has an Lmakefile.py.
    pub state: Option<PathBuf>,
    /// What builds it, if that is neither Lmakefile.py nor a command of its own.
    pub front_end: Option<&'static FrontEnd>,
    /// The current directory, from the root.
    pub directory: Name,
    current: PathBuf,
}

fn current_directory() -> Result<PathBuf> {
    env::current_dir().map_err(|error| {
        Error::usage(format!("cannot tell the current directory: {error}"))
            .hint("if it was deleted or replaced, cd to it again")
    })
}

impl Location {
    fn new(root: PathBuf, state: Option<PathBuf>, current: &Path) -> Self {
        let directory = below(as_bytes(&root), as_bytes(current)).unwrap_or_default().into();
        Self { root, state, front_end: None, directory, current: current.to_owned() }
    }

    /// By the nearest Lmakefile.py or, if there is none, by the nearest other build file.
    pub fn find() -> Result<Self> {
        let current = current_directory()?;
        if let Some(root) = current.ancestors().find(|folder| folder.join(MAKEFILE).is_file()) {
            return Ok(Self::new(root.to_owned(), None, &current));
        }
        let (front_end, project) = front_end::find(&current).ok_or_else(|| {
            Error::usage(format!("no {MAKEFILE} in {} or any directory above it", printable_path(&current)))
                .hint(format!("cd into a repository, or write an {MAKEFILE}, a Knitfile or an llmk.toml"))
        })?;
        Ok(Self { front_end: Some(front_end), ..Self::new(project.root, Some(project.state), &current) })
    }

    /// What `find` gives, then the explicit flows that were built from `folder` upwards, short of its root.
    pub fn all(folder: Option<&Path>) -> Result<Vec<Self>> {
        let (found, current) = (Self::find(), current_directory()?);
        let folder =
            folder.and_then(|folder| current.join(folder).canonicalize().ok()).unwrap_or(current.clone());
        let is_within = |folder: &&Path| found.as_ref().map_or(true, |found| folder.starts_with(&found.root));
        let known = folder.ancestors().take_while(is_within).flat_map(Project::known);
        let is_other = |project: &Project| {
            !found.as_ref().is_ok_and(|found| found.state.as_ref() == Some(&project.state))
        };
        let mut all: Vec<_> = known
            .filter(is_other)
            .map(|project| Self::new(project.root, Some(project.state), &current))
            .collect();
        match found {
            Ok(found) => all.insert(0, found),
            Err(error) if all.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(all)
    }

    /// Where several flows share a folder, the first that has a job for the first of `files`.
    pub fn of_files(files: &[OsString]) -> Result<Self> {
        let mut all = Self::all(files.first().and_then(|file| Path::new(file).parent()))?;
        let has_job = |location: &Self| {
            let Ok(files) = location.names(&files[..1]) else { return false };
            session::replies(location, Action::Show { question: Question::Targets, files })
                .any(|reply| matches!(reply, Reply::Report(_)))
        };
        let place = (all.len() > 1 && !files.is_empty()).then(|| all.iter().position(has_job)).flatten();
        Ok(all.swap_remove(place.unwrap_or(0)))
    }

    pub fn project(&self) -> Option<Project> {
        self.state.clone().map(|state| Project { root: self.root.clone(), state })
    }

    pub fn admin_directory(&self) -> PathBuf {
        self.state.clone().unwrap_or_else(|| self.root.join(ADMIN_DIRECTORY))
    }

    /// Whether this process is part of a job of this very repository.
    pub fn is_inside_job(&self) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|status| (status.dev(), status.ino()));
        self.state.is_none()
            && env::var_os(JOB_VARIABLE).is_some()
            && env::var_os("ROOT_DIR").is_some_and(|root| identity(root.as_ref()) == identity(&self.root))
    }

    pub fn names(&self, arguments: &[OsString]) -> Result<Vec<Name>> {
        arguments.iter().map(|argument| self.name(argument.as_ref())).collect()
    }

    fn name(&self, argument: &Path) -> Result<Name> {
        if argument.as_os_str().is_empty() {
            return Err(Error::usage("an argument is empty").hint("give the name of a file"));
        }
        let path = self.current.join(argument);
        match self.inside(&path).or_else(|| self.through_links(&path)) {
            Some(name) if name.is_empty() => {
                Err(Error::usage(format!("{} is the root of the repository", printable_path(argument)))
                    .hint("give the name of a file in it"))
            }
            Some(name) => Ok(name),
            None => Err(Error::usage(format!("{} is outside the repository", printable_path(argument)))
                .hint(format!("give the name of a file under {}", printable_path(&self.root)))),
        }
    }

    fn inside(&self, path: &Path) -> Option<Name> {
        below(as_bytes(&self.root), &normalize(as_bytes(path))).map(Name::from)
    }

    /// Follows links only until the repository is reached: in it, a link is a file like any other.
    fn through_links(&self, path: &Path) -> Option<Name> {
        let prefixes: Vec<&Path> = path.ancestors().collect();
        prefixes.into_iter().rev().find_map(|prefix| {
            let physical = prefix.canonicalize().ok().filter(|physical| physical.starts_with(&self.root))?;
            self.inside(&physical.join(path.strip_prefix(prefix).ok()?))
        })
    }
}
