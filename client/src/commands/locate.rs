//! Finds the repository or the explicit flow that a command is about.

use std::ffi::OsString;
use std::path::Path;

use lmake_proto::path::MAKEFILE;
use lmake_proto::report::Question;
use lmake_proto::request::{Action, Reply};

use super::front_end::{self, FrontEnd};
use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::location::{Location, current_directory};
use crate::project::Project;
use crate::{ninja, session};

pub struct Found {
    pub location: Location,
    /// What builds it, if that is neither Lmakefile.py nor a command of its own.
    pub front_end: Option<&'static FrontEnd>,
}

impl Found {
    fn new(project: Project, front_end: Option<&'static FrontEnd>, current: &Path) -> Self {
        Self { location: Location::new(project.root, Some(project.state), current), front_end }
    }
}

/// By the nearest Lmakefile.py or, if there is none, by the nearest other build file.
pub fn nearest() -> Result<Found> {
    let current = current_directory()?;
    if let Some(root) = current.ancestors().find(|folder| folder.join(MAKEFILE).is_file()) {
        return Ok(Found { location: Location::new(root.to_owned(), None, &current), front_end: None });
    }
    let (front_end, project) = front_end::find(&current).ok_or_else(|| {
        Error::usage(format!("no {MAKEFILE} in {} or any directory above it", printable_path(&current))).hint(
            format!(
                "cd into a repository, or write an {MAKEFILE}, a Knitfile, an llmk.toml or a build.ninja"
            ),
        )
    })?;
    Ok(Found::new(project, Some(front_end), &current))
}

/// What `nearest` gives, then the explicit flows that were built from `folder` upwards, short of its root.
pub fn all(folder: Option<&Path>) -> Result<Vec<Found>> {
    let (nearest, current) = (nearest(), current_directory()?);
    let folder =
        folder.and_then(|folder| current.join(folder).canonicalize().ok()).unwrap_or(current.clone());
    let location = nearest.as_ref().ok().map(|nearest| &nearest.location);
    let is_within = |folder: &&Path| location.is_none_or(|location| folder.starts_with(&location.root));
    let is_other = |project: &Project| location.is_none_or(|it| it.state.as_ref() != Some(&project.state));
    let built_by_ninja =
        ninja::find_project(&folder).filter(|it| it.state.is_dir() && is_within(&it.root.as_path()));
    let known = folder.ancestors().take_while(is_within).flat_map(Project::known);
    let known = built_by_ninja.into_iter().chain(known).filter(is_other);
    let mut all: Vec<_> = known.map(|project| Found::new(project, None, &current)).collect();
    match nearest {
        Ok(nearest) => all.insert(0, nearest),
        Err(error) if all.is_empty() => return Err(error),
        Err(_) => {}
    }
    Ok(all)
}

/// Where several flows share a folder, the first that has a job for the first of `files`.
pub fn of_files(files: &[OsString]) -> Result<Found> {
    let mut all = all(files.first().and_then(|file| Path::new(file).parent()))?;
    let has_job = |Found { location, .. }: &Found| {
        let Ok(files) = location.names(&files[..1]) else { return false };
        session::replies(location, Action::Show { question: Question::Targets, files })
            .any(|reply| matches!(reply, Reply::Report(_)))
    };
    let place = (all.len() > 1 && !files.is_empty()).then(|| all.iter().position(has_job)).flatten();
    Ok(all.swap_remove(place.unwrap_or(0)))
}
