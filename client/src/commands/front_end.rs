//! The build files other than Lmakefile.py that plain `lmake` understands.

use std::ffi::OsString;
use std::path::Path;

use lmake_proto::Name;
use lmake_proto::request::Exit;

use crate::error::Result;
use crate::inputs::Inputs;
use crate::knit;
use crate::latex::llmk;
use crate::ninja;
use crate::project::Project;
use crate::session::Session;

pub struct FrontEnd {
    find_project: fn(&Path) -> Option<Project>,
    pub build: fn(&[OsString], &mut Session) -> Result<Exit>,
    /// Given the root, and named from there.
    pub targets: fn(&Path) -> Option<Vec<Name>>,
    /// The names on record that these stand for, where some may only group others.
    pub members: fn(&Project, &[Name]) -> Option<Vec<Name>>,
}

/// In one folder, the last wins.
static FRONT_ENDS: [FrontEnd; 3] = [
    FrontEnd {
        find_project: ninja::find_project,
        build: ninja::build_for_lmake,
        targets: ninja::targets,
        members: |_, _| None,
    },
    FrontEnd {
        find_project: llmk::find_project,
        build: llmk::build_for_lmake,
        targets: llmk::targets,
        members: |_, _| None,
    },
    FrontEnd {
        find_project: knit::find_project,
        build: knit::build_for_lmake,
        targets: knit::targets,
        members: knit::members,
    },
];

/// The one whose file is nearest, from `directory` upwards.
pub fn find(directory: &Path) -> Option<(&'static FrontEnd, Project)> {
    let found =
        FRONT_ENDS.iter().filter_map(|front_end| Some((front_end, (front_end.find_project)(directory)?)));
    found.max_by_key(|(_, project)| project.root.as_os_str().len())
}

/// For a watch whose build file has gone.
pub fn note_build_files(inputs: &Inputs) {
    let current = std::env::current_dir().unwrap_or_default();
    for name in
        [lmake_proto::path::MAKEFILE, "Knitfile", "knitfile", ".knit.toml", "llmk.toml", "build.ninja"]
    {
        current.ancestors().for_each(|folder| inputs.note_file(&folder.join(name)));
    }
}
