//! Gives the files of one call to the engine, and runs those that it finds stale.

use std::fs::File;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bstr::ByteVec;
use lmake_proto::flow::{Flow, JobIndex, Outcome};
use lmake_proto::path::as_bytes;
use lmake_proto::request::Exit;
use rustc_hash::FxHashMap;

use super::Failure;
use super::report::Report;
use super::run::Run;
use super::settings::Settings;
use super::source::Source;
use crate::flow::{Answer, ClientRun, JobHandler};
use crate::latex::{self, Document};
use crate::project::Project;
use crate::session::Session;

pub const TOOL: &str = "arara";

struct Build<'a> {
    project: Project,
    sources: &'a [Source],
    settings: &'a Settings,
    log: Option<&'a File>,
    tally: Mutex<Tally>,
}

struct Tally {
    /// For each file, whether the output has spoken of it.
    is_told: Vec<bool>,
    failure: Option<Failure>,
}

pub fn build(
    root: &Path,
    sources: &[Source],
    settings: &Settings,
    log: Option<&File>,
    is_forced: bool,
    session: &mut Session,
) -> Result<(), Failure> {
    let project = Project::new(root, TOOL).map_err(|error| error.to_string())?;
    let tally = Mutex::new(Tally { is_told: vec![false; sources.len()], failure: None });
    let build = Build { project, sources, settings, log, tally };
    session.options.max_jobs = Some(settings.jobs);
    let answer = build.project.build(build.flow(is_forced), session, &build);
    let failure = build.tally().failure.take();
    match (answer.map_err(|error| error.to_string())?, failure) {
        (Answer::Given(Exit::Interrupted), _) => Err(Failure::Interrupted),
        (_, Some(failure)) => Err(failure),
        (Answer::Given(Exit::Success), None) => {
            build.tell_up_to_date(sources.len());
            Ok(())
        }
        _ => Err(Failure::Fault("The build could not be put on record. Run the command again.".into())),
    }
}

impl Build<'_> {
    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_serial(&self) -> bool {
        self.settings.jobs == 1
    }

    fn flow(&self, is_forced: bool) -> Flow {
        let fingerprints: Vec<_> =
            self.sources.iter().map(|source| source.fingerprint(&self.settings.conduct)).collect();
        let mut jobs_of_file: FxHashMap<&Path, Vec<JobIndex>> = FxHashMap::default();
        latex::flow((0..).zip(self.sources).zip(&fingerprints).map(|((index, source), fingerprint)| {
            let mut name = self.project.name(as_bytes(&source.file));
            let earlier = jobs_of_file.entry(&source.file).or_default();
            if !earlier.is_empty() {
                name.push_str(format!(" ({})", earlier.len() + 1));
            }
            // One at a time, a file is judged only after the one before it, whose output it may read.
            let needs = match self.is_serial() {
                true => JobIndex::checked_sub(index, 1).into_iter().collect(),
                false => source.needs.iter().chain(earlier.last()).copied().collect(),
            };
            earlier.push(index);
            Document { tool: TOOL, name, settings: fingerprint.as_bytes(), needs, is_forced }
        }))
    }

    /// Of the first `count` files, those that have not run.
    fn tell_up_to_date(&self, count: usize) {
        let mut report = Report::new(self.log, true);
        for (source, is_told) in self.sources.iter().zip(&mut self.tally().is_told).take(count) {
            if !std::mem::replace(is_told, true) {
                let name = self.project.name(as_bytes(&source.file));
                report.line(format!("\"{}\" is up to date.", crate::escape::printable(&name)).as_bytes());
            }
        }
    }
}

impl JobHandler for Build<'_> {
    fn run(&self, index: JobIndex, client_run: &mut ClientRun) -> Outcome {
        let place = index as usize;
        if self.is_serial() {
            self.tell_up_to_date(place);
        }
        self.tally().is_told[place] = true;
        let report = Report::new(self.log, !self.is_serial());
        let run = Run::new(&self.sources[place], self.settings, report, Some((&self.project, client_run)));
        run.finish().unwrap_or_else(|failure| {
            let outcome = Outcome::Failed(failure.cause().into());
            self.tally().failure.get_or_insert(failure);
            outcome
        })
    }
}
