//! `-d explain`: ninja's words for ninja's reasons, and the same shape for ours.

use std::os::unix::fs::MetadataExt;

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::path::as_path;
use lmake_proto::script::Reason;
use rustc_hash::{FxHashMap, FxHashSet};

use super::flow::Names;
use super::manifest::{Manifest, NodeId};
use crate::project::Project;

pub struct Explainer {
    /// The manifest's names for the files that the engine knows by others.
    spellings: FxHashMap<Name, Name>,
    source_directories: Vec<(Name, Name)>,
    manifest: Manifest,
}

fn date(name: &[u8]) -> i64 {
    as_path(name)
        .metadata()
        .map_or(0, |found| found.mtime().saturating_mul(1_000_000_000) + found.mtime_nsec())
}

impl Explainer {
    pub fn new(manifest: &Manifest, project: &Project) -> Self {
        let names = Names::new(manifest, project);
        let pairs = (0..).zip(&manifest.nodes).map(|(id, node)| (names.of(id), &node.name));
        let others = pairs.filter(|(ours, _)| lmake_proto::path::is_absolute(ours));
        let spellings = others.map(|(ours, theirs)| (ours.clone(), theirs.clone())).collect();
        Self {
            spellings,
            source_directories: names.source_directories(manifest, project),
            manifest: manifest.clone(),
        }
    }

    pub fn spell(&self, name: &Name) -> Name {
        let known = self.spellings.get(name).cloned();
        known.or_else(|| Names::spell(&self.source_directories, name)).unwrap_or_else(|| name.clone())
    }

    /// Whether it is made by one of the edges whose first outputs are `started`, be it through phony edges.
    fn is_dirty(&self, node: NodeId, started: &FxHashSet<Name>) -> bool {
        let (mut waiting, mut seen) = (vec![node], FxHashSet::default());
        while let Some(node) = waiting.pop() {
            let Some(edge) = self.manifest.node(node).maker.map(|id| self.manifest.edge(id)) else {
                continue;
            };
            let is_bare = edge.is_phony() && edge.all_inputs().is_empty();
            if started.contains(self.manifest.name(edge.outputs()[0]))
                || is_bare && date(self.manifest.name(node)) == 0
            {
                return true;
            }
            waiting.extend(edge.inputs().iter().filter(|&&input| edge.is_phony() && seen.insert(input)));
        }
        false
    }

    /// Call it before the job has written `output`, its first. Ninja gives an edge's own reason only if no input is
    /// dirty, and if it has the `deps` that it should.
    pub fn lines(
        &self,
        reason: &Reason,
        output: &Name,
        lacks_deps: bool,
        started: &FxHashSet<Name>,
    ) -> Vec<BString> {
        let edge = self.manifest.find(output).and_then(|node| self.manifest.node(node).maker);
        let inputs = edge.iter().flat_map(|&edge| self.manifest.edge(edge).inputs());
        let dirty = inputs.filter(|&&input| self.is_dirty(input, started));
        let mut lines = Vec::from_iter(lacks_deps.then(|| format!("deps for '{output}' are missing").into()));
        lines.extend(dirty.map(|&input| format!("{} is dirty", self.manifest.name(input)).into()));
        if lines.is_empty() { vec![self.own_line(reason, output)] } else { lines }
    }

    fn own_line(&self, reason: &Reason, output: &Name) -> BString {
        let spell = |name| self.spell(name);
        match reason {
            Reason::NotOnRecord => format!("command line not found in log for {output}"),
            Reason::Unfinished => format!("last run of {output} did not succeed"),
            Reason::CommandChanged => format!("command line changed for {output}"),
            Reason::TargetMissing(name) => format!("output {} doesn't exist", spell(name)),
            Reason::TargetAltered(name) => format!("output {} was altered since it was built", spell(name)),
            Reason::InputMissing(name) => format!("{} is dirty", spell(name)),
            Reason::InputChanged(name) | Reason::InputRedated(name)
                if date(name) > date(output) && !name.ends_with(b"/") =>
            {
                format!(
                    "output {output} older than most recent input {} ({} vs {})",
                    spell(name),
                    date(output),
                    date(name)
                )
            }
            Reason::InputChanged(name) => format!("input {} of {output} has changed", spell(name)),
            Reason::InputRedated(name) => format!("input {} of {output} has a new date", spell(name)),
            Reason::Upstream(name) => format!("{} is dirty", spell(name)),
        }
        .into()
    }
}
