//! Works out what each dependency held when the job read it.

use lmake_proto::checksum::Checksum;
use lmake_proto::job::Seen;
use lmake_proto::path;
use lmake_proto::stamp::Moment;

use super::classify::{Classified, Input};
use super::{Ended, Oldest, Recorder, Start};
use crate::files::{entries, was_there};
use crate::graph::{Dep, DepMarks, IdSet, JobId, SEEN_DIRECTORY, Tick, listed_directory};

impl Recorder<'_> {
    /// What the job read, or `UNKNOWN` if the file may have changed under it.
    fn content_read(&self, input: &Input, tick: Tick, started: Moment) -> Checksum {
        let (name, node) = (self.graph.files.name(input.file), &self.graph.files[input.file]);
        let is_unchanged = node.changed_at < tick;
        let is_sound = match (input.content, listed_directory(name), input.seen) {
            (Some(content), ..) => return content,
            _ if input.is_rewritten => true,
            (_, Some(directory), _) => {
                is_unchanged
                    || (self.disk.sources_changed_at < tick
                        && self.disk.is_listing_steady(self.graph, directory, started))
            }
            (.., Seen::Directory) if self.disk.holds_sources(name) => return SEEN_DIRECTORY,
            (.., Seen::Directory | Seen::Absent) => return Checksum::ABSENT,
            (.., Seen::Unknown) => false,
            (.., Seen::File(stamp)) if is_unchanged => stamp.equals_apart_from_ctime(node.record.stamp),
            (.., Seen::File(stamp)) => stamp == node.record.stamp && node.ctime.is_settled(started),
        };
        if is_sound { node.record.content } else { Checksum::UNKNOWN }
    }

    /// A listing that was only searched holds what a search can learn from it, whatever else came during the run.
    fn narrow_searches(&self, deps: &mut [Dep], started: impl Fn(usize) -> Moment) {
        let mut misses = None;
        for place in 0..deps.len() {
            let dep = deps[place];
            let Some(missed) = self.disk.misses_in(self.graph, &dep, deps.iter(), &mut misses) else {
                continue;
            };
            let directory = listed_directory(self.graph.files.name(dep.file)).unwrap_or_default();
            let counts = self.disk.search_filter(self.graph, directory, missed.iter());
            let is_old =
                |entry: &[u8]| !counts(entry) || was_there(&path::join(directory, entry), started(place));
            if dep.content != Checksum::UNKNOWN || entries(directory).all(|(entry, _)| is_old(&entry)) {
                deps[place].content =
                    self.disk.search_digest(self.graph, dep.file, missed.iter()).unwrap_or(Checksum::UNKNOWN);
            }
        }
    }

    /// Takes the dates that the run may have changed, or that were not known as it began.
    fn add_dates(&mut self, job: JobId, classified: &Classified, deps: &mut [Dep]) {
        let is_hit = self.graph.jobs[job].record.run.is_hit();
        for (place, (dep, input)) in deps.iter_mut().zip(&classified.inputs).enumerate() {
            let is_due = match place < classified.static_count {
                true => input.is_rewritten || is_hit,
                false => dep.marks.contains(DepMarks::NAMED),
            };
            if is_due && dep.marks.contains(DepMarks::PROBED) && dep.content != Checksum::UNKNOWN {
                dep.content = self.disk.date_digest(self.graph, dep.file).unwrap_or(Checksum::UNKNOWN);
            }
        }
    }

    /// A listing that changed during the run is taken without what came then: the scratch of jobs does not count.
    fn steady_listings(&self, deps: &mut [Dep], began: Moment) {
        for dep in deps {
            if let Some(directory) = listed_directory(self.graph.files.name(dep.file)) {
                dep.content = self.disk.listing_before(self.graph, directory, began);
            }
        }
    }

    pub(super) fn deps(&mut self, job: JobId, start: &Start, ended: &Ended, oldest: Oldest) -> Vec<Dep> {
        let Classified { inputs, static_count, .. } = &ended.classified;
        let started = |input: &Input| input.started.unwrap_or(ended.result.started).minus(start.margin);
        let dep = |input: &Input| {
            let content = self.content_read(input, start.tick, started(input));
            let mut dep = Dep { file: input.file, flags: input.flags, content, marks: input.marks };
            if let Some(answer) = start.answers.get(&input.file) {
                dep.marks |= DepMarks::ASKED;
                dep.marks.set(DepMarks::WAS_IN_ERROR, answer.ok != Some(true));
                if answer.ok.is_none() || answer.checksum != content {
                    dep.content = Checksum::UNKNOWN;
                }
            }
            dep
        };
        let mut deps: Vec<_> = inputs.iter().map(dep).collect();
        let policy = start.plan.policy();
        if policy.dates_unopened_inputs {
            self.add_dates(job, &ended.classified, &mut deps);
        }
        // An entry of a cache has all that follows already.
        if self.graph.jobs[job].record.run.is_hit() {
            return deps;
        }
        if policy.has_scratch {
            self.steady_listings(&mut deps, oldest.run);
        } else if policy.reads_disk {
            self.narrow_searches(&mut deps[*static_count..], |place| started(&inputs[static_count + place]));
        } else {
            // javac looks at each entry of its class path. A clean build would not have those that come after the job.
            let (mut inputs, mut unrelated) = (inputs.iter(), IdSet::default());
            deps.retain(|dep| {
                let maker = self.graph.files[dep.file]
                    .record
                    .made
                    .filter(|_| !self.graph.files[dep.file].is_protected());
                let maker = inputs.next().filter(|input| input.is_listed_entry).and(maker);
                !maker.is_some_and(|(maker, _)| self.graph.depends_on(maker, job, &mut unrelated))
            });
            self.disk.add_untracked_entries(self.graph, &mut deps, oldest.build);
        }
        if let Some(search_path) = &start.search_path {
            search_path.mark_searches(self.graph, &mut deps[*static_count..]);
        }
        if !policy.has_scratch {
            self.disk.add_built_entries(self.graph, job, &mut deps, start.tick);
        }
        deps
    }
}
