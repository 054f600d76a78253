//! `-d explain`: ninja's words for ninja's reasons, and the same shape for ours.

use std::os::unix::fs::MetadataExt;

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::path::as_path;
use lmake_proto::script::Reason;
use rustc_hash::FxHashMap;

use super::flow::Names;
use super::manifest::Manifest;
use crate::project::Project;

pub struct Explainer {
    /// The manifest's names for the files that the engine knows by others.
    spellings: FxHashMap<Name, Name>,
    source_directories: Vec<(Name, Name)>,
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
        Self { spellings, source_directories: names.source_directories(manifest, project) }
    }

    pub fn spell(&self, name: &Name) -> Name {
        let known = self.spellings.get(name).cloned();
        known.or_else(|| Names::spell(&self.source_directories, name)).unwrap_or_else(|| name.clone())
    }

    /// Call it before the job has written `output`, its first.
    pub fn line(&self, reason: &Reason, output: &Name) -> BString {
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
