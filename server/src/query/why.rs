//! Answers `lshow --why`: follows the recorded reasons from a job's last run down to their cause.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::report::Answer;
use lmake_proto::stamp::Moment;

use super::Query;
use crate::files::status;
use crate::graph::{FileId, FileMarks, JobId, LISTED, SEEN_DIRECTORY, Staleness, State, listed_directory};

pub fn date(moment: Moment) -> String {
    let moment = jiff::Timestamp::from_nanosecond(moment.0.into()).unwrap_or_default();
    moment.to_zoned(jiff::tz::TimeZone::system()).strftime("%F %T %Z").to_string()
}

/// What a dry run has found of a job.
#[derive(Default)]
pub struct Finding {
    /// `None` if it is up to date.
    pub prediction: Option<Line>,
    /// The dry run had the graph that a build would have.
    pub is_sure: bool,
}

impl Query<'_> {
    /// The job whose record says what readers find in the file.
    fn answering_job(&self, file: FileId) -> Option<JobId> {
        let node = &self.graph.files[file];
        node.record
            .made
            .map(|(job, _)| job)
            .filter(|&job| !node.is_protected() && !self.graph.jobs[job].frozen)
    }

    /// For a dependency that no job changed: whether it differs from what the job read. `None` while it is being hashed.
    fn has_changed(&mut self, job: JobId, place: usize) -> Option<bool> {
        let record = &self.graph.jobs[job].record;
        let (dep, is_declared) = (*record.deps.iter().nth(place)?, place < record.static_count as usize);
        let content = match dep.content {
            LISTED => return Some(status(self.graph.files.name(dep.file)).is_none()),
            _ if is_declared && !self.disk.lists_sources() => {
                self.disk.input_content(self.graph, dep.file).ok()?
            }
            _ => self.disk.observe(self.graph, dep.file)?,
        };
        let is_directory = self.graph.files[dep.file].record.marks.contains(FileMarks::DIRECTORY);
        Some(content != dep.content && !(is_directory && dep.content == SEEN_DIRECTORY))
    }

    fn describe_up_to_date(&self, job: JobId, file: FileId, is_sure: bool) -> Line {
        let (name, on_disk) = (self.graph.files.name(file), self.graph.files[file].record.content);
        let left = self.graph.jobs[job].record.content(file);
        let finding = match left != on_disk && ![left, on_disk].contains(&Checksum::ABSENT) {
            true => Line::default().file(name).text(" was edited since, and stays until its job runs again"),
            false if is_sure => Line::new("up to date: no direct dep has changed, nor any below"),
            false => Line::new("no direct dep has changed"),
        };
        if is_sure { finding } else { finding.text("; its rule may have, so ask lmake -n ").argument(name) }
    }

    fn describe_run(&self, job: JobId) -> Line {
        let facts = &self.graph.jobs[job].record.run;
        let verb = if facts.is_hit() { "came from the cache" } else { "ran" };
        let when = if facts.is_hit() { String::new() } else { format!(" at {}", date(facts.started)) };
        let run = Line::default().file(&self.job_name(job).name).text(format!(" {verb}{when}: "));
        Line([run.0, self.graph.describe_staleness(facts.reason).0].concat())
    }

    /// For a dependency that made `reader` run, and that no job changed.
    fn describe_edit(&mut self, reader: JobId, file: FileId) -> Line {
        let place = self.graph.jobs[reader].record.deps.iter().position(|dep| dep.file == file);
        let has_changed = place.and_then(|place| self.has_changed(reader, place));
        let name = self.graph.files.name(file);
        if let Some(directory) = listed_directory(name) {
            return Line::new("a file came into ").file(directory).text(", or left it");
        }
        Line::default().file(name).text(match (has_changed, status(name)) {
            (Some(true), _) => " was changed, and has changed again since".to_owned(),
            (_, None) => " was removed".to_owned(),
            (Some(false), Some(status)) => {
                format!(" was changed, and last touched at {}", date(status.changed))
            }
            (None, Some(_)) => " was changed".to_owned(),
        })
    }

    pub fn why(&mut self, job: JobId, file: FileId, Finding { prediction, is_sure }: Finding) -> Answer {
        if self.graph.jobs[job].record.state == State::NeverRan {
            return Answer::Info(vec![("now".into(), Line::new("out of date: it has never run"))]);
        }
        let mut rows = vec![("last run", self.describe_run(job))];
        let mut reader = job;
        // Each step goes to an earlier run, so the chain ends.
        while let Staleness::DepChanged(dep) = self.graph.jobs[reader].record.run.reason {
            let record = &self.graph.jobs[reader].record;
            let read = record.deps.iter().find(|it| it.file == dep).map(|it| it.content);
            let is_as_made =
                read.is_none() || read == self.graph.files[dep].record.made.map(|(_, made)| made);
            let is_later = |maker: JobId| self.graph.jobs[maker].record.run.sequence >= record.run.sequence;
            match self.answering_job(dep).filter(|&maker| maker != reader) {
                Some(maker) if is_later(maker) => {
                    let lost = " has run again since, and only the reason for a job's last run is kept";
                    rows.push(("because", Line::default().file(&self.job_name(maker).name).text(lost)));
                    rows.push(("since", self.describe_run(maker)));
                    break;
                }
                // In an explicit flow, a target may be edited by hand and then read.
                Some(maker) if is_as_made || self.disk.lists_sources() => {
                    rows.push(("because", self.describe_run(maker)));
                    reader = maker;
                }
                _ => {
                    rows.push(("edit", self.describe_edit(reader, dep)));
                    break;
                }
            }
        }
        rows.push(("now", prediction.unwrap_or_else(|| self.describe_up_to_date(job, file, is_sure))));
        Answer::Info(rows.into_iter().map(|(label, value)| (label.to_owned(), value)).collect())
    }
}
