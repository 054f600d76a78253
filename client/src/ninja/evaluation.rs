//! Reads a manifest and its dyndep files, and notes what the graph then depends on.

use std::env;

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::origin::Finding;
use lmake_proto::path::{as_bytes, as_path};
use lmake_proto::script::Scripting;
use lmake_proto::{Name, frame};
use serde::{Deserialize, Serialize};

use super::arguments::Arguments;
use super::fault::Fault;
use super::flow::{Translation, translate};
use super::manifest::{Manifest, NodeId};
use crate::inputs::{Inputs, Query};
use crate::project::Project;

const DEFAULT_CACHE_SIZE: u64 = 10 << 30;

/// What a build needs of the manifest when the server has the graph already.
#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    pub builddir: BString,
    pub warnings: Vec<BString>,
}

pub struct Evaluation {
    pub manifest: Manifest,
    pub translation: Translation,
    pub summary: Summary,
}

/// The name under which the server keeps the graph.
pub fn graph_key(arguments: &Arguments, project: &Project) -> Checksum {
    let modes = [arguments.phony_cycle_is_error, project.other_owner().is_some()].map(u8::from);
    Checksum::of_bytes(&[b"ninja", as_bytes(&project.root), &arguments.file, &modes].join(&0))
}

fn variable(name: &str, inputs: &Inputs) -> Option<BString> {
    inputs.note_variable(name.into());
    env::var_os(name).filter(|value| !value.is_empty()).map(|value| value.into_encoded_bytes().into())
}

/// Bytes, or a number that ends in K, M, G or T.
fn parse_size(text: &str) -> Option<u64> {
    let unit = ["K", "M", "G", "T"].iter().position(|unit| text.ends_with(unit));
    let number: u64 = text[..text.len() - usize::from(unit.is_some())].parse().ok()?;
    number.checked_mul(1 << unit.map_or(0, |unit| 10 * (unit + 1))).filter(|&size| size > 0)
}

/// Whether the user asks for a batch system.
pub fn has_backend() -> bool {
    env::var_os("LMAKE_BACKEND").is_some_and(|name| !name.is_empty() && name != "local")
}

fn add_services(scripting: &mut Scripting, inputs: &Inputs) -> Result<(), Fault> {
    let size = variable("LMAKE_CACHE_SIZE", inputs).map(|text| {
        let fault = || Fault::error(format!("LMAKE_CACHE_SIZE is '{text}'; give a size such as 500M or 20G"));
        parse_size(&text.to_string()).ok_or_else(fault)
    });
    let size = size.transpose()?.unwrap_or(DEFAULT_CACHE_SIZE);
    scripting.cache = variable("LMAKE_CACHE", inputs).map(|directory| (directory, size));
    scripting.backend = match variable("LMAKE_BACKEND", inputs).filter(|_| has_backend()) {
        Some(name) if name != "slurm" && name != "sge" => {
            return Err(Fault::error(format!("LMAKE_BACKEND is '{name}'; give 'slurm', 'sge' or 'local'")));
        }
        name => name.map(|name| name.to_string()),
    };
    Ok(())
}

/// Gives each dyndep file with the content that was loaded, or `UNKNOWN`. One that is not known to be `current` may
/// be a leftover that no longer fits the manifest, so its errors do not count.
fn load_dyndep_files(
    manifest: &mut Manifest,
    inputs: &Inputs,
    is_current: impl Fn(&[u8]) -> bool,
    trusts_others: bool,
) -> Result<Vec<(NodeId, Checksum)>, Fault> {
    let mut files: Vec<_> = manifest.edges.iter().filter_map(|edge| edge.dyndep).collect();
    files.sort_unstable();
    files.dedup();
    let load = |file: NodeId| {
        let (name, unloaded) = (manifest.name(file).clone(), (file, Checksum::UNKNOWN));
        let Finding::Content(content) = inputs.note(as_path(&name), Query::BuiltContent) else {
            return Ok(unloaded);
        };
        match is_current(&name) {
            true => manifest.load_dyndep(file).map(|()| (file, content)),
            false if trusts_others && manifest.load_dyndep(file).is_ok() => Ok((file, content)),
            false => Ok(unloaded),
        }
    };
    files.into_iter().map(load).collect()
}

/// `current` names the dyndep files that this build has brought up to date.
pub fn evaluate(
    arguments: &Arguments,
    project: &Project,
    inputs: &Inputs,
    current: &[Name],
) -> Result<Evaluation, Fault> {
    let read = |trusts_others| {
        let mut manifest =
            Manifest::load(&arguments.file, arguments.phony_cycle_is_error, &|path| inputs.note_file(path))?;
        let is_current = |name: &[u8]| current.contains(&project.real_name(name));
        let files = load_dyndep_files(&mut manifest, inputs, is_current, trusts_others)?;
        let translation = translate(&manifest, project, &arguments.file, &files);
        Ok::<_, Fault>((!files.is_empty(), translation, manifest))
    };
    let (has_dyndep_files, mut translation, manifest) = match read(true)? {
        // The cycle may come from a leftover.
        (true, Translation { has_cycle: true, .. }, _) => read(false)?,
        first => first,
    };
    translation.flow.scripting.iter_mut().try_for_each(|scripting| add_services(scripting, inputs))?;
    // Once the sources are mended, the dyndep files must be made again before they are believed.
    if has_dyndep_files && translation.has_cycle {
        inputs.mark_volatile();
    }
    let summary = Summary { builddir: manifest.variable("builddir"), warnings: manifest.warnings.clone() };
    translation.flow.origin = inputs.origin(project, graph_key(arguments, project)).and_then(|mut origin| {
        frame::encode(&summary, &mut origin.summary).ok()?;
        Some(origin)
    });
    Ok(Evaluation { manifest, translation, summary })
}

#[cfg(test)]
mod tests {
    #[test]
    fn sizes_have_units() {
        let cases = [
            ("512", Some(512)),
            ("2K", Some(2048)),
            ("3G", Some(3 << 30)),
            ("0", None),
            ("G", None),
            ("1é", None),
        ];
        for (text, size) in cases {
            assert_eq!(super::parse_size(text), size, "{text}");
        }
    }
}
