//! The user's frozen marks. They stand apart from the store, so that they outlive its damage.
//!
//! `LMAKE/frozen` is JSON: a format number, file names, and jobs as a rule's name with its static stems.

use std::collections::BTreeSet;
use std::io;

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::event::{JobName, Line};
use lmake_proto::removal::OwnPath;
use lmake_proto::request::{Freeze, FrozenKind, Reply};
use serde::{Deserialize, Serialize};

use super::Planner;
use crate::disk::Disk;
use crate::graph::{FileId, FileMarks, FileState, Graph, JobId};
use crate::sealed::{Durability, replace_file};
use crate::text::{to_bytes, to_text};

const PATH: &str = "LMAKE/frozen";
const FORMAT: u32 = 1;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FrozenJob {
    pub rule: String,
    pub stems: Vec<String>,
    /// For when the rule is gone.
    pub name: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Frozen {
    format: u32,
    pub files: BTreeSet<String>,
    pub jobs: BTreeSet<FrozenJob>,
}

impl Default for Frozen {
    fn default() -> Self {
        Self { format: FORMAT, files: BTreeSet::new(), jobs: BTreeSet::new() }
    }
}

impl Frozen {
    /// Building as if nothing were frozen could overwrite the user's files, so damage is an error.
    pub fn load() -> Result<Self, String> {
        let loaded = match std::fs::read(PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice::<Self>(&bytes)?)),
        };
        match loaded {
            Ok(frozen) if frozen.format > FORMAT => {
                Err(format!("{PATH} comes from a newer lmake. Use that one"))
            }
            Ok(frozen) => Ok(frozen),
            Err(error) => {
                Err(format!("cannot read {PATH}: {error}. Mend it, or remove it to thaw everything"))
            }
        }
    }

    pub fn save(&self) -> io::Result<()> {
        replace_file(&OwnPath::admin("frozen"), &serde_json::to_vec_pretty(self)?, Durability::UserData)
    }
}
impl Planner {
    pub fn list_frozen(&self, only: Option<FrozenKind>) -> Reply {
        let jobs = self.frozen.jobs.iter().filter(|_| only != Some(FrozenKind::File));
        let files = self.frozen.files.iter().filter(|_| only != Some(FrozenKind::Job));
        Reply::Frozen {
            jobs: jobs.map(|job| JobName { rule: job.rule.clone(), name: to_bytes(&job.name) }).collect(),
            files: files.map(|name| to_bytes(name)).collect(),
        }
    }

    fn frozen_job(&self, graph: &Graph, job: JobId) -> Option<FrozenJob> {
        let (rule, stems) = self.rules.of_job(graph.jobs.name(job))?;
        let name = to_text(&rule.job_name(&stems).name).into_owned();
        Some(FrozenJob {
            rule: rule.name.clone(),
            stems: stems.iter().map(|stem| to_text(stem).into()).collect(),
            name,
        })
    }

    /// The user knows what a file holds when they freeze it, so that is no news.
    fn take_as_known(&mut self, graph: &mut Graph, disk: &mut Disk, file: FileId) {
        if disk.observe(graph, file).is_some() {
            graph.files.edit(file).marks.insert(FileMarks::ANNOUNCED);
        }
    }

    fn freeze(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        frozen: &mut Frozen,
        file: FileId,
        only: Option<FrozenKind>,
    ) -> Result<(), Vec<Line>> {
        let name = Name::from(graph.files.name(file));
        let job = self.job_of(graph, file).filter(|_| only != Some(FrozenKind::File));
        match job.and_then(|job| Some((job, self.frozen_job(graph, job)?))) {
            Some((job, mark)) => {
                frozen.jobs.insert(mark);
                let targets = graph.jobs[job].record.targets.clone();
                targets.iter().for_each(|target| self.take_as_known(graph, disk, target.file));
            }
            None if only == Some(FrozenKind::Job) => return Err(self.no_job(graph, disk, file)),
            None if graph.files[file].is_source() => {
                return Err(vec![
                    Line::default().file(&name).text(" is a source already, so there is nothing to freeze"),
                ]);
            }
            None if !lmake_proto::path::is_canonical(&name) => return Err(self.no_job(graph, disk, file)),
            None => drop(frozen.files.insert(to_text(&name).into())),
        }
        self.take_as_known(graph, disk, file);
        Ok(())
    }

    fn thaw(
        &self,
        graph: &Graph,
        frozen: &mut Frozen,
        file: FileId,
        only: Option<FrozenKind>,
    ) -> Result<(), Vec<Line>> {
        let name = to_text(graph.files.name(file));
        let job_count = frozen.jobs.len();
        if only != Some(FrozenKind::File) {
            let maker = self.job_of(graph, file).and_then(|job| self.frozen_job(graph, job));
            frozen.jobs.retain(|job| Some(job) != maker.as_ref() && job.name != name);
        }
        if (only != Some(FrozenKind::Job) && frozen.files.remove(&*name)) || frozen.jobs.len() < job_count {
            return Ok(());
        }
        Err(vec![
            Line::default().file(graph.files.name(file)).text(" is not frozen"),
            Line::new("  consider : lfreeze --list"),
        ])
    }

    /// All or nothing.
    pub fn change_frozen(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        change: &Freeze,
        only: Option<FrozenKind>,
        files: &[FileId],
    ) -> Result<(), Vec<Line>> {
        let mut frozen = self.frozen.clone();
        match change {
            Freeze::Add(_) => {
                files.iter().try_for_each(|&file| self.freeze(graph, disk, &mut frozen, file, only))?
            }
            Freeze::Delete(_) => {
                files.iter().try_for_each(|&file| self.thaw(graph, &mut frozen, file, only))?
            }
            Freeze::DeleteAll => {
                frozen.jobs.retain(|_| only == Some(FrozenKind::File));
                frozen.files.retain(|_| only == Some(FrozenKind::Job));
            }
            Freeze::List => {}
        }
        frozen.save().map_err(|error| vec![Line::new(format!("cannot write LMAKE/frozen: {error}"))])?;
        self.mark_frozen(graph, false);
        self.frozen = frozen;
        self.mark_frozen(graph, true);
        self.forget_resolutions(graph);
        Ok(())
    }

    pub fn mark_frozen(&mut self, graph: &mut Graph, is_frozen: bool) {
        for name in &self.frozen.files {
            let file = graph.files.intern(&to_bytes(name));
            graph.files[file].state.set(FileState::FROZEN, is_frozen);
        }
        for mark in &self.frozen.jobs {
            let stems: Vec<BString> = mark.stems.iter().map(|stem| to_bytes(stem)).collect();
            if let Some(rule) = self.rules.rules.iter().find(|rule| rule.name == mark.rule) {
                let job = graph.jobs.intern(&rule.job_key(&stems));
                graph.jobs[job].frozen = is_frozen;
            }
        }
    }
}
