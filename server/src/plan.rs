//! What the engine needs to know of a job, whatever defined it: a rule, a Knitfile or a document.

use std::rc::Rc;
use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::flow::Absence;
use lmake_proto::job::Method;
use lmake_proto::path;
use lmake_proto::script::{Script, Scripting};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::graph::FileId;
use crate::sealed::digest;

/// What differs from one kind of flow to another. The default is that of rules.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Policy {
    /// A built dep holds what is on disk, rather than what its job recorded. So judging a job builds nothing:
    /// the order of jobs comes from their graph, and a job is not judged again after its run.
    pub reads_disk: bool,
    /// A job may write any file, even one that it has read.
    pub writes_freely: bool,
    /// A job is stale unless every file that it wrote or removed is as it was left.
    pub guards_writes: bool,
    /// As in make: an input counts if it is newer than a target, and all that need a stale job run.
    pub compares_dates: bool,
    /// No job starts after one has failed.
    pub stops_at_failure: bool,
    /// The client runs the commands, as they need its terminal.
    pub runs_in_client: bool,
    pub is_untraced: bool,
    /// See `lmake_proto::flow::Policy` for these three.
    pub dates_unopened_inputs: bool,
    pub has_scratch: bool,
    pub guards_targets: bool,
}

/// What many jobs share.
#[derive(Clone, Default)]
pub struct Settings {
    pub policy: Policy,
    /// The place of its rule among the rules.
    pub rule: Option<usize>,
    /// It runs in every build.
    pub force: bool,
    /// A job that failed with another digest runs again.
    pub resources_digest: u64,
    pub method: Method,
    pub timeout: Option<Duration>,
    /// How long it must last to be announced; `None` for never.
    pub start_delay: Option<Duration>,
    pub allow_stderr: bool,
    pub stderr_lines: Option<u32>,
    pub keep_tmp: bool,
    pub jobserver: bool,
    /// `job_tokens`, if it is the same for all jobs, and `n_tokens`.
    pub tokens: (Option<f64>, f64),
    /// `None` for the local one.
    pub backend: Option<RemoteBackend>,
    pub cache: Option<Cache>,
    /// See `JobFlags::GENERATOR`.
    pub is_generator: bool,
    pub scripting: Option<Rc<Scripting>>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct StaticDep {
    pub file: FileId,
    pub flags: DepFlags,
    /// In the rule's `deps`.
    pub index: u32,
    /// The job's last run named it, as in a depfile, so it need not be on record.
    pub is_discovered: bool,
    pub absence: Absence,
}

#[derive(Clone)]
pub struct Plan {
    pub settings: Rc<Settings>,
    pub deps: SmallVec<[StaticDep; 2]>,
    pub script: Option<Rc<Script>>,
    /// A job that last ran with another digest runs again.
    pub command: u64,
}

impl Policy {
    /// The digest that a run of `command` leaves on record. An untraced run leaves one of its own, as its record
    /// lacks what it read.
    pub fn digest_on_record(self, command: u64) -> u64 {
        if self.is_untraced { digest(&("untraced", Checksum(command))) } else { command }
    }
}

impl Settings {
    /// Whether a file is in the root, or in a source directory of the scripts.
    pub fn is_in_project(&self, name: &[u8]) -> bool {
        let mut directories = self.scripting.iter().flat_map(|it| &it.source_directories);
        !path::is_absolute(name) || directories.any(|(directory, _)| path::below(directory, name).is_some())
    }
}

impl Plan {
    pub fn policy(&self) -> Policy {
        self.settings.policy
    }

    /// A traced run also serves a build that does not trace.
    pub fn has_command(&self, recorded: u64) -> bool {
        recorded == self.command || self.policy().digest_on_record(recorded) == self.command
    }

    pub fn dep_files(&self) -> impl Iterator<Item = FileId> {
        self.deps.iter().map(|dep| dep.file)
    }
}

/// An entry of `config.backends` other than `local`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemoteBackend {
    pub name: String,
    /// Where runners reach the server. By default, at its host's name.
    pub address: Option<String>,
    /// Seconds.
    pub margin: f64,
    /// How many jobs may be queued or running.
    pub max_jobs: u32,
    /// How many times a build submits a lost job again.
    pub retries: u32,
    /// How many of them may be queued, for each set of resources.
    pub max_waiting: u32,
    /// Seconds to wait for a node and the server to see the same files. With 0, nothing is compared.
    pub max_file_delay: f64,
    /// The resources that are amounts. The others are text.
    pub counted_resources: Vec<String>,
    /// Starts the names of its jobs.
    pub tag_prefix: String,
    /// Where its commands are, if not in `PATH`, and what is added to their environment.
    pub programs: Option<String>,
    pub variables: Vec<(String, String)>,
    /// The settings that only this batch system knows.
    pub options: Vec<(String, String)>,
}

impl RemoteBackend {
    /// For a flow that has no way to configure it.
    pub fn with_defaults(name: &str) -> Self {
        Self {
            name: name.into(),
            address: None,
            margin: 0.0,
            max_jobs: u32::MAX,
            retries: 3,
            max_waiting: u32::MAX,
            max_file_delay: 120.0,
            counted_resources: Vec::new(),
            tag_prefix: "lmake".into(),
            programs: None,
            variables: Vec::new(),
            options: Vec::new(),
        }
    }
}

/// An entry of `config.caches` with the tag `dir`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cache {
    pub name: String,
    /// Absolute, or from the root.
    pub dir: String,
    pub repo: String,
    /// In bytes.
    pub size: u64,
}

#[derive(Clone, Copy)]
pub struct JobKey {
    /// Which job it is, whatever its command.
    pub job: u64,
    pub command: u64,
}
