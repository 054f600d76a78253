//! What front ends share: they describe a graph of jobs, and perform those whose turn the server gives.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::BString;
use lmake_proto::flow::{Flow, Forecast, Outcome, Rank, Record};
use lmake_proto::job::{Ending, Method, TrackOutside};
use lmake_proto::request::{BuildOptions, Exit};
use lmake_proto::{Environment, Name};

use crate::console::Console;
use crate::error::Result;

pub struct Project {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    pub state: PathBuf,
}

/// How one command of the user is carried out.
#[derive(Default)]
pub struct Session {
    pub options: BuildOptions,
    /// With it, lmake's console tells the story and gathers what jobs print, and the front end is silent.
    pub console: Option<Console>,
}

pub enum Answer<T> {
    Given(T),
    /// Only under `Policy::may_grow`. Add the jobs that make these, and ask again; if there is none to add,
    /// ask without `may_grow`.
    Lacking(Vec<Name>),
}

pub trait Performer: Sync {
    /// Comes before any turn.
    fn expect(&self, _forecast: &Forecast) {}
    /// The job looked stale, but turns out not to be.
    fn skip(&self, _rank: Rank) {}
    /// Each running job has a thread.
    fn perform(&self, rank: Rank, turn: &mut Turn) -> Outcome;
}

impl Project {
    /// Its state is in the user's cache directory, apart for each `kind`.
    pub fn new(_root: &Path, _kind: &str) -> Result<Self> {
        todo!()
    }

    pub fn with_state(_root: &Path, _state: &Path) -> Result<Self> {
        todo!()
    }

    /// The name of a path that is given from the root: it is absolute if it leads outside.
    pub fn name(&self, _path: &[u8]) -> Name {
        todo!()
    }

    pub fn forecast(&self, _flow: Flow) -> Result<Answer<Forecast>> {
        todo!()
    }

    pub fn build(
        &self,
        _flow: Flow,
        _session: &mut Session,
        _performer: &impl Performer,
    ) -> Result<Answer<Exit>> {
        todo!()
    }

    pub fn records(&self) -> Result<Vec<Record>> {
        todo!()
    }
}

#[derive(Default)]
pub struct Program {
    /// The program, looked for in `PATH` if it has no slash, and its first arguments.
    pub arguments: Vec<BString>,
    /// Comes after `-c`.
    pub script: Option<BString>,
    /// Where it starts: from the root, or absolute.
    pub directory: Name,
    /// Added to the caller's.
    pub environment: Environment,
    /// Its output is returned and not shown, and it has no input.
    pub is_captured: bool,
    pub timeout: Option<Duration>,
    pub method: Method,
    pub track_outside: TrackOutside,
}

pub struct Ran {
    pub ending: Ending,
    /// Empty unless it was captured.
    pub stdout: BString,
    pub stderr: BString,
}

/// The right to run one job. What is done through it goes on the job's record.
pub struct Turn {}

impl Turn {
    /// After Ctrl-C, it ends as `Ending::Killed`, and starts nothing.
    pub fn run(&mut self, _program: Program) -> Ran {
        todo!()
    }

    /// With its parents. Those that it makes are kept in `Record::directories`.
    pub fn make_directory(&mut self, _name: &[u8]) -> std::io::Result<()> {
        todo!()
    }

    /// Call it before the front end looks at a file to decide what the job runs.
    pub fn depend(&mut self, _name: &[u8]) {
        todo!()
    }

    /// Call it after the front end has written or removed a file for the job.
    pub fn wrote(&mut self, _name: &[u8]) {
        todo!()
    }
}
