//! Where the user stands: the repository, the directory in it, and what their arguments name.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lmake_proto::Name;
use lmake_proto::job::JOB_VARIABLE;
use lmake_proto::path::{ADMIN_DIRECTORY, MAKEFILE, as_bytes, below, normalize};

use crate::console::printable_path;
use crate::error::{Error, Result};
use crate::flow::Project;
use crate::knit;

pub struct Location {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    /// Where an explicit flow keeps its state. Without it, the root has an Lmakefile.py.
    pub state: Option<PathBuf>,
    /// The current directory, from the root.
    pub directory: Name,
    current: PathBuf,
}

impl Location {
    pub fn find() -> Result<Self> {
        let current = env::current_dir().map_err(|error| {
            Error::usage(format!("cannot tell the current directory: {error}"))
                .hint("if it was deleted or replaced, cd to it again")
        })?;
        let repository = current.ancestors().find(|folder| folder.join(MAKEFILE).is_file());
        let project = || knit::find_project(&current).map(|project| (project.root, Some(project.state)));
        let (root, state) =
            repository.map(|root| (root.to_owned(), None)).or_else(project).ok_or_else(|| {
                Error::usage(format!(
                    "no {MAKEFILE} in {} or any directory above it",
                    printable_path(&current)
                ))
                .hint(format!(
                    "cd into a repository, or write an {MAKEFILE} or a Knitfile at the top of your project"
                ))
            })?;
        let directory = below(as_bytes(&root), as_bytes(&current)).unwrap_or_default().into();
        Ok(Self { root, state, directory, current })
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
