//! Where the user stands: the repository, the directory in it, and what their arguments name.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lmake_proto::Name;
use lmake_proto::job::JOB_VARIABLE;
use lmake_proto::path::{ADMIN_DIRECTORY, as_bytes, below, normalize};

use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::project::Project;

pub struct Location {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    /// Where an explicit flow keeps its state. Without it, the root has an Lmakefile.py.
    pub state: Option<PathBuf>,
    /// The current directory, from the root.
    pub directory: Name,
    current: PathBuf,
}

pub fn current_directory() -> Result<PathBuf> {
    env::current_dir().map_err(|error| {
        Error::usage(format!("cannot tell the current directory: {error}"))
            .hint("if it was deleted or replaced, cd to it again")
    })
}

impl Location {
    pub fn new(root: PathBuf, state: Option<PathBuf>, current: &Path) -> Self {
        let directory = below(as_bytes(&root), as_bytes(current)).unwrap_or_default().into();
        Self { root, state, directory, current: current.to_owned() }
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
            // The sources of a flow may be anywhere.
            None if self.state.is_some() => Ok(normalize(as_bytes(&path))),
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
