//! A build folder as a project of the engine.

use std::path::Path;
use std::{env, fs};

use lmake_proto::Name;
use lmake_proto::flow::Record;
use lmake_proto::job::JOB_VARIABLE;
use lmake_proto::path::{self, as_bytes, as_path};

use super::fault::Fault;
use super::flow::Names;
use super::manifest::{EdgeId, Manifest};
use crate::error::Error;
use crate::project::Project;

pub const STATE: &str = ".ninja_lmake";

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::error(error.to_string())
    }
}

pub fn project() -> Result<Project, Fault> {
    Ok(Project::with_state(Path::new("."), Path::new(STATE))?)
}

/// The nearest folder with a manifest or with our state, from `directory` upwards.
pub fn find_project(directory: &Path) -> Option<Project> {
    let is_it = |folder: &&Path| folder.join("build.ninja").is_file() || folder.join(STATE).is_dir();
    Project::with_state(directory.ancestors().find(is_it)?, Path::new(STATE)).ok()
}

/// Where compilers' caches keep their files.
pub fn cache_directories() -> Vec<Name> {
    let places = [
        ("CCACHE_DIR", ""),
        ("CCACHE_TEMPDIR", ""),
        ("SCCACHE_DIR", ""),
        ("HOME", ".ccache"),
        ("HOME", ".cache/ccache"),
        ("HOME", ".cache/sccache"),
        ("XDG_CACHE_HOME", "ccache"),
        ("XDG_CACHE_HOME", "sccache"),
        ("XDG_RUNTIME_DIR", "ccache-tmp"),
    ];
    let place = |(variable, below): (&str, &str)| {
        let top = env::var_os(variable).filter(|top| Path::new(top).is_absolute())?;
        Some(path::normalize(as_bytes(&Path::new(&top).join(below))))
    };
    places.into_iter().filter_map(place).collect()
}

fn records(project: &Project) -> Result<Vec<Record>, Fault> {
    Ok(if project.state.is_dir() { project.records()? } else { Vec::new() })
}

/// Whether a traced job has started this build.
pub fn is_inside_job() -> bool {
    env::var_os(JOB_VARIABLE).is_some()
}

/// For a build inside a job whose trace does not see our server. That job then depends on all that ours do.
pub fn look_at_files(project: &Project) -> Result<(), Fault> {
    let files = |record: Record| [record.sources, record.probed, record.targets];
    let mut names: Vec<_> = records(project)?.into_iter().flat_map(files).flatten().collect();
    names.sort_unstable();
    names.dedup();
    for name in names {
        if name.ends_with(b"/") {
            fs::read_dir(as_path(&name)).into_iter().flatten().for_each(drop);
        } else {
            drop(as_path(&name).metadata());
        }
    }
    Ok(())
}

/// For each edge that makes a file, the project's files that it has opened, spelled as in the manifest.
pub fn traced_inputs(manifest: &Manifest) -> Result<Vec<(EdgeId, Vec<Name>)>, Fault> {
    let project = project()?;
    let names = Names::new(manifest, &project);
    let (nodes, directories) = (names.nodes(), names.source_directories(manifest, &project));
    let known = |name: &Name| nodes.get(name).map(|&node| manifest.name(node).clone());
    let spell = |name: &Name| {
        let spelt = Names::spell(&directories, name).filter(|_| as_path(name).is_file())?;
        Some(known(name).unwrap_or(spelt))
    };
    let describe = |record: Record| {
        let edge = manifest.node(*nodes.get(&record.label.name)?).maker?;
        let counts = manifest.rule_name(edge) == record.label.rule.as_bytes()
            && !manifest.flag(edge, "generator")
            && record.targets.iter().any(|target| as_path(target).exists());
        let is_made = |name: &&Name| nodes.get(name).is_some_and(|&node| manifest.node(node).maker.is_some());
        let made = record.products.iter().filter(is_made).filter_map(known);
        counts.then(|| (edge, record.sources.iter().filter_map(spell).chain(made).collect()))
    };
    Ok(records(&project)?.into_iter().filter_map(describe).collect())
}
