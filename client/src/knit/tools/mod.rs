//! The sub-tools of `-t`, which describe a build in place of running it.

use std::io::Write;

use super::Fault;
use super::graph::Graph;
use super::settings::Settings;
use crate::flow::Project;

/// `knitfile` is its path from where the user stands.
pub fn run(
    _graph: &mut Graph,
    _project: &Project,
    _settings: &Settings,
    _knitfile: &str,
    _output: &mut dyn Write,
) -> Result<(), Fault> {
    todo!()
}
