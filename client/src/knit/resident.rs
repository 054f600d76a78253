//! Builds from the graph that the server has kept, which spares the evaluation of an unchanged Knitfile.

use std::env;
use std::mem::ManuallyDrop;

use bstr::BString;
use lmake_proto::frame;
use lmake_proto::request::Exit;

use super::echo::Echo;
use super::graph::Job;
use super::knitfile::Knitfile;
use super::recipes::{Recipes, Tally};
use super::settings::Settings;
use crate::error::{Error, Result};
use crate::flow::Resident;
use crate::project::Project;
use crate::session::Session;

/// `None` if the Knitfile must be evaluated. That also reports whatever went wrong here.
pub fn find(knitfile: &Knitfile, settings: &Settings, session: &mut Session) -> Option<(Project, Resident)> {
    let is_plain_build = settings.tool.is_empty() && !settings.dry_run && !settings.debug;
    let options = &mut session.options;
    if !is_plain_build || options.dry_run || options.clean || session.subscription.is_some() {
        return None;
    }
    options.max_jobs = Some(settings.max_jobs().ok()?);
    let project = knitfile.project(settings).ok().filter(|project| project.state.is_dir())?;
    // Where an evaluation would leave it.
    env::set_current_dir(&knitfile.root).ok()?;
    let resident = project.resident(knitfile.graph_key(settings)?, session)?;
    Some((project, resident))
}

/// Also gives the goals, as one line.
pub fn build(
    (project, resident): (Project, Resident),
    settings: &Settings,
    session: &mut Session,
    echo: Echo,
) -> Result<(Exit, Tally, BString)> {
    let jobs = resident.details.as_ref().map(|details| frame::decode::<Vec<Job>>(details)).transpose();
    let jobs = jobs.map_err(|error| {
        Error::failure(format!("cannot understand the server's graph: {error}"))
            .hint("run `lmake-knit -n` to replace it")
    })?;
    // The process is about to end.
    let jobs = ManuallyDrop::new(jobs.unwrap_or_default());
    let (recipes, goals) = (Recipes::new(&jobs, &project, settings, &echo), resident.summary.clone());
    let exit = project.build_resident(resident, session, &recipes)?;
    Ok((exit, recipes.tally(), goals))
}
