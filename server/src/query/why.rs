//! Answers `lshow --why`: follows the recorded reasons from a job's last run down to their cause.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::report::Answer;
use lmake_proto::request::BuildOptions;
use lmake_proto::stamp::Moment;

use super::Engine;
use super::disk::listed_directory;
use super::examine::own_staleness;
use super::flow::Misses;
use crate::graph::LISTED;
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{FileId, FileMarks, JobId, Staleness, State};
use crate::look::status;

pub fn date(moment: Moment) -> String {
    let moment = jiff::Timestamp::from_nanosecond(moment.0.into()).unwrap_or_default();
    moment.to_zoned(jiff::tz::TimeZone::system()).strftime("%F %T %Z").to_string()
}

impl Engine {
    /// The job whose record says what readers find in the file.
    fn answering_job(&self, file: FileId) -> Option<JobId> {
        let node = &self.graph.files[file];
        node.record
            .made
            .map(|(job, _)| job)
            .filter(|&job| !node.is_protected() && !self.graph.jobs[job].frozen)
    }

    /// Whether the dependency at this place differs from what the job read. `None` while it is being hashed.
    fn has_changed(&mut self, job: JobId, place: usize, misses: &mut Option<Misses>) -> Option<bool> {
        let dep = self.graph.jobs[job].record.deps[place];
        if super::listings::is_built_entries(&self.graph, &dep) {
            return Some(false);
        }
        if dep.content == LISTED {
            return Some(status(self.graph.files.name(dep.file)).is_none());
        }
        let content = match self.answering_job(dep.file) {
            _ if !self.disk.lists_sources() => self.flow_dep_content(job, place, misses).ok()?,
            Some(maker) => self.graph.jobs[maker].record.content(dep.file),
            None => self.observe(dep.file)?,
        };
        let is_directory = self.graph.files[dep.file].record.marks.contains(FileMarks::DIRECTORY);
        let is_same = content == dep.content || (is_directory && dep.content == SEEN_DIRECTORY);
        Some(!is_same || dep.content == Checksum::UNKNOWN)
    }

    /// False while files that `why` looks at are being hashed.
    pub fn can_tell_why(&mut self, file: FileId) -> bool {
        let Some(job) = self.job_of(file) else { return true };
        let (places, mut misses) = (0..self.graph.jobs[job].record.deps.len(), None);
        let awaited = places.filter(|&place| self.has_changed(job, place, &mut misses).is_none()).count();
        self.observe(file).is_some() && awaited == 0
    }

    /// As far as the job's own record and its direct dependencies tell.
    fn present_staleness(&mut self, job: JobId, file: FileId) -> Option<Staleness> {
        let record = &self.graph.jobs[job].record;
        let own = match (self.planned_rule(job), &record.state) {
            (Some(rule), _) => {
                own_staleness(record, rule, self.command_digest(job), &BuildOptions::default(), false)
            }
            (None, State::Started | State::Killed) => Some(Staleness::Interrupted),
            (None, State::Forgotten) => Some(Staleness::Forgotten),
            (None, State::Cleaned) => Some(Staleness::Cleaned),
            (None, _) => None,
        };
        if let Some(reason) = own.or((record.state == State::Void).then_some(Staleness::Void)) {
            return Some(reason);
        }
        let (left, count, mut misses) = (record.content(file), record.deps.len(), None);
        if let Some(place) = (0..count).find(|&place| self.has_changed(job, place, &mut misses) == Some(true))
        {
            return Some(Staleness::DepChanged(self.graph.jobs[job].record.deps[place].file));
        }
        if let Some(listing) = self.changed_built_entries(job) {
            return Some(Staleness::DepChanged(listing));
        }
        match self.observe(file)? {
            content if content == left || left == Checksum::ABSENT => None,
            Checksum::ABSENT => Some(Staleness::TargetMissing(file)),
            _ => Some(Staleness::TargetOverwritten(file)),
        }
    }

    fn describe_present(&mut self, job: JobId, file: FileId) -> Line {
        match self.present_staleness(job, file) {
            _ if self.is_running(job) => Line::new("running"),
            _ if self.graph.jobs[job].frozen => Line::new("frozen"),
            // Whether that calls for a run is up to the flow, which is not at hand.
            Some(Staleness::TargetOverwritten(_)) if !self.disk.lists_sources() => {
                let name = self.graph.files.name(file);
                Line::default()
                    .file(name)
                    .text(" was edited since; to see if it stays: lmake -n ")
                    .argument(name)
            }
            Some(reason) => Line([Line::new("out of date: ").0, self.describe_staleness(reason).0].concat()),
            None if matches!(self.graph.jobs[job].record.state, State::Failed(_)) => Line::new("in error"),
            None => Line::new("no direct dep has changed; to look further down: lmake -n ")
                .argument(self.graph.files.name(file)),
        }
    }

    fn describe_run(&self, job: JobId) -> Line {
        let facts = &self.graph.jobs[job].record.run;
        let verb = if facts.is_hit() { "came from the cache" } else { "ran" };
        let when = if facts.is_hit() { String::new() } else { format!(" at {}", date(facts.started)) };
        let run = Line::default().file(&self.job_name(job).name).text(format!(" {verb}{when}: "));
        Line([run.0, self.describe_staleness(facts.reason).0].concat())
    }

    /// For a dependency that made `reader` run, and that no job changed.
    fn describe_edit(&mut self, reader: JobId, file: FileId) -> Line {
        let place = self.graph.jobs[reader].record.deps.iter().position(|dep| dep.file == file);
        let has_changed = place.and_then(|place| self.has_changed(reader, place, &mut None));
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

    pub fn why(&mut self, job: JobId, file: FileId) -> Answer {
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
        rows.push(("now", self.describe_present(job, file)));
        Answer::Info(rows.into_iter().map(|(label, value)| (label.to_owned(), value)).collect())
    }
}
