//! Gets the disk ready for a run, and puts on record what the run did. Nothing else writes a job's
//! dependencies or its targets.
//!
//! Wherever it took place, a run ends as a `JobResult`. `Recorder::take_in` classifies its accesses, and
//! `Recorder::commit` makes them the job's record once the files that they name have been hashed.

pub mod amend;
pub mod classify;
pub mod commit;
mod compilations;
mod deps;
mod outcome;
pub mod prepare;
mod scripts;
pub mod steps;

use std::rc::Rc;
use std::time::Duration;

use classify::Classified;
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::job::{DepState, JobResult, Seen};
use lmake_proto::removal::Made;
use lmake_proto::script::Finished;
use lmake_proto::stamp::Moment;
use prepare::Preparation;
use rustc_hash::FxHashMap;

use crate::disk::Disk;
use crate::disk::search_path::SearchPath;
use crate::graph::{FileId, Graph, State, Tick};
use crate::plan::Plan;
use crate::rules::targets::JobTargets;
use crate::store::Logs;

/// What is known of a run as it starts.
pub struct Start {
    pub plan: Plan,
    pub targets: JobTargets,
    pub preparation: Preparation,
    /// What each static dependency was.
    pub static_deps: Vec<(Seen, Checksum)>,
    /// For a script: the `Disk::date_digest` of each.
    pub dates: Vec<Checksum>,
    /// For a script: see `ScriptOptions`.
    pub ignored_directories: Rc<[Name]>,
    pub keeps_depfile: bool,
    /// It is to be removed after the run.
    pub response_file: Option<Made>,
    /// What `ldepend --verbose` has been told since.
    pub answers: FxHashMap<FileId, DepState>,
    /// The `PATH` that the job takes from its request, if it does.
    pub search_path: Option<Rc<SearchPath>>,
    pub source_ok: bool,
    /// The job's last run left no record of what it wrote.
    pub follows_lost_run: bool,
    pub previous_state: State,
    pub tick: Tick,
    /// By the file clock.
    pub moment: Moment,
    pub is_remote: bool,
    /// By how much the clock of the job's files may be off.
    pub margin: Duration,
}

impl Start {
    pub fn new(plan: Plan, targets: JobTargets, preparation: Preparation) -> Self {
        Self {
            plan,
            targets,
            preparation,
            static_deps: Vec::new(),
            dates: Vec::new(),
            ignored_directories: Rc::default(),
            keeps_depfile: false,
            response_file: None,
            answers: FxHashMap::default(),
            search_path: None,
            source_ok: false,
            follows_lost_run: false,
            previous_state: State::NeverRan,
            tick: 0,
            moment: Moment::default(),
            is_remote: false,
            margin: Duration::ZERO,
        }
    }
}

/// A run's result, while files that it names are being hashed.
pub struct Ended {
    /// Without its accesses.
    pub result: JobResult,
    pub classified: Classified,
    pub awaited: Vec<FileId>,
    /// For a script.
    pub finished: Option<Box<Finished>>,
}

/// The starts of the oldest work that is under way. Files that came later may be the scratch of another job.
#[derive(Clone, Copy)]
pub struct Oldest {
    pub build: Moment,
    pub run: Moment,
}

pub struct Recorder<'a> {
    pub graph: &'a mut Graph,
    pub disk: &'a mut Disk,
    pub logs: &'a mut Logs,
}
