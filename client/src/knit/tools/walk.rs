//! Goes through the graph depth first from `:build`, prerequisites left to right.

use std::io;

use lmake_proto::path::ancestors;
use rustc_hash::FxHashSet;

use crate::knit::graph::{Graph, Job, NameId};

pub struct Step {
    pub parent: Option<NameId>,
    pub name: NameId,
    pub depth: usize,
    pub is_first_visit: bool,
}

/// `visit` says whether to go on to the prerequisites.
pub fn walk(graph: &Graph, mut visit: impl FnMut(Step) -> io::Result<bool>) -> io::Result<()> {
    let mut is_seen = vec![false; graph.names().count()];
    let mut pending = vec![(None, NameId::BUILD, 0)];
    while let Some((parent, name, depth)) = pending.pop() {
        let is_first_visit = !std::mem::replace(&mut is_seen[name.index()], true);
        if visit(Step { parent, name, depth, is_first_visit })?
            && let Some(job) = graph.job(name)
        {
            pending.extend(job.prerequisites.iter().rev().map(|it| (Some(name), it.name, depth + 1)));
        }
    }
    Ok(())
}

/// Each job once.
pub fn parents_first<'g>(graph: &'g Graph) -> Vec<&'g Job> {
    let mut is_seen = vec![false; graph.jobs().len()];
    let (mut jobs, mut pending) = (Vec::new(), vec![NameId::BUILD]);
    while let Some(name) = pending.pop() {
        if let Some(index) = graph.job_index(name)
            && !std::mem::replace(&mut is_seen[index as usize], true)
        {
            let job = &graph.jobs()[index as usize];
            jobs.push(job);
            pending.extend(job.prerequisites.iter().rev().map(|it| it.name));
        }
    }
    jobs
}

/// The same, without `:build` and `:all`.
pub fn written_rules<'g>(graph: &'g Graph) -> Vec<&'g Job> {
    let mut jobs = parents_first(graph);
    jobs.retain(|job| !job.owned[0].is_special());
    jobs
}

/// The files that no recipe makes, with the directories above them.
pub fn sources_and_their_directories<'g>(graph: &'g Graph) -> FxHashSet<&'g [u8]> {
    let mentions = graph.jobs().iter().flat_map(|job| &job.prerequisites);
    let sources = mentions.filter(|it| graph.job(it.name).is_none());
    sources.flat_map(|it| ancestors(graph.path(it.name))).collect()
}
