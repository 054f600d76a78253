//! What a name such as `all` stands for. A rule with no recipe never runs, so only the Knitfile knows.

use std::io;
use std::os::fd::AsFd;

use lmake_proto::Name;
use nix::unistd::dup2_stdout;
use rustc_hash::FxHashSet;

use super::graph::{Graph, NameId};
use super::{Arguments, Configuration, Knitfile, Settings, evaluate};
use crate::inputs::Inputs;
use crate::project::Project;

/// The targets of the nearest recipes at or below `names`, and below the virtual rules that those need.
fn read_members(project: &Project, names: &[Name]) -> Option<Vec<Name>> {
    let inputs = Inputs::default();
    let settings = Settings::new(Arguments::default(), Configuration::read(&project.root, &inputs).ok()?);
    let knitfile = Knitfile { directory: Name::default(), ..Knitfile::find(&project.root, &settings)? };
    let (interpreter, buildsets) = evaluate(&knitfile, &settings, &inputs).ok()?;
    let buildsets = buildsets?;
    let graph = Graph::new(&interpreter, &buildsets, &knitfile, names, false).ok()?;
    let (mut pending, mut seen, mut members) = (vec![NameId::BUILD], FxHashSet::default(), Vec::new());
    while let Some(name) = pending.pop() {
        let Some(job) = graph.job(name).filter(|_| seen.insert(name)) else { continue };
        let prerequisites = job.prerequisites.iter().rev().map(|it| it.name);
        if job.commands.is_empty() {
            pending.extend(prerequisites);
        } else {
            members.push(project.name(graph.path(if graph.is_virtual(name) { job.owned[0] } else { name })));
            pending.extend(prerequisites.filter(|&it| graph.is_virtual(it)));
        }
    }
    Some(members)
}

/// Names are from the root. What the Knitfile prints goes to stderr, as stdout is for the caller's answer.
pub fn members(project: &Project, names: &[Name]) -> Option<Vec<Name>> {
    let stdout = io::stdout().as_fd().try_clone_to_owned().ok()?;
    dup2_stdout(io::stderr()).ok()?;
    let members = read_members(project, names);
    dup2_stdout(stdout).ok()?;
    members
}
