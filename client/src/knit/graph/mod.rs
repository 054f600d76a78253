//! Chooses a rule for each name that the targets need, and expands the recipes.

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::flow::{Flow, Forecast};

use super::Fault;
use super::language::Interpreter;
use super::rule::{Buildset, Flags};
use super::settings::Settings;
use crate::flow::Project;

/// A rule as it applies to some targets.
pub struct Job {
    /// From the root, or absolute; may start with `..`.
    pub directory: BString,
    /// As named in its buildset.
    pub targets: Vec<BString>,
    /// The same, from the root.
    pub paths: Vec<BString>,
    /// From the root.
    pub depfile: Option<BString>,
    pub flags: Flags,
    pub commands: Vec<BString>,
}

pub struct Graph<'a> {
    _interpreter: &'a Interpreter,
}

impl<'a> Graph<'a> {
    /// `targets` are as the user typed them in `directory`, which is given from the root. With none, it takes
    /// the default one.
    pub fn new(
        _interpreter: &'a Interpreter,
        _buildsets: &'a [Buildset],
        _directory: &[u8],
        _targets: &[BString],
    ) -> Result<Self, Fault> {
        todo!()
    }

    /// The requested targets, from the root.
    pub fn goals(&self) -> &[BString] {
        todo!()
    }

    /// By their rank in the flow. A source has no job.
    pub fn jobs(&self) -> &[Job] {
        todo!()
    }

    /// Adds the rules that make these files, where that can be done, without making them goals. Returns
    /// whether it added any.
    pub fn grow(&mut self, _project: &Project, _names: &[Name]) -> bool {
        todo!()
    }

    /// With `-B`, `-u`, `--hash` and `--keep-going` taken into account.
    pub fn flow(&self, _project: &Project, _settings: &Settings, _may_grow: bool) -> Flow {
        todo!()
    }

    /// Grows as far as the server wishes.
    pub fn forecast(&mut self, _project: &Project, _settings: &Settings) -> crate::error::Result<Forecast> {
        todo!()
    }
}
