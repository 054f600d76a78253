//! Which jobs have written in a directory.

use lmake_proto::checksum::Checksum;
use lmake_proto::path;
use rustc_hash::FxHashMap;

use super::{Dep, DepMarks, FileId, Graph, IdSet, JobId};

#[derive(Clone, Copy, PartialEq)]
pub enum Writers {
    One(JobId),
    Many,
}

fn add_writer(writers: &mut FxHashMap<Vec<u8>, Writers>, mut name: &[u8], job: JobId) {
    while !name.is_empty() && !path::is_absolute(name) {
        name = path::parent(name);
        match writers.get_mut(name) {
            // So it is for the directories above.
            Some(known) if [Writers::One(job), Writers::Many].contains(known) => return,
            Some(known) => *known = Writers::Many,
            None => _ = writers.insert(name.into(), Writers::One(job)),
        }
    }
}

impl Graph {
    pub fn set_made(&mut self, file: FileId, job: JobId, content: Checksum) {
        let old = self.files.edit(file).made.replace((job, content));
        let is_same =
            |(maker, left)| maker == job && (left == Checksum::ABSENT) == (content == Checksum::ABSENT);
        self.edges_version += u64::from(!old.is_some_and(is_same));
        if let Some(writers) = self.writers.get_mut() {
            add_writer(writers, self.files.name(file), job);
        }
    }

    /// Of the files below it, at any depth. A job may count though its files are gone.
    pub fn writers(&self, directory: &[u8]) -> Option<Writers> {
        let all = || {
            let mut writers = FxHashMap::default();
            for file in self.files.ids() {
                if let Some((job, _)) = self.files[file].record.made {
                    add_writer(&mut writers, self.files.name(file), job);
                }
            }
            writers
        };
        self.writers.get_or_init(all).get(directory).copied()
    }

    /// The jobs that last wrote these dependencies.
    pub fn makers_of<'a>(&'a self, deps: impl Iterator<Item = &'a Dep>) -> impl Iterator<Item = JobId> {
        let is_miss = |dep: &Dep| dep.content == Checksum::ABSENT && dep.marks.contains(DepMarks::PROBED);
        let asked = deps.filter(move |dep| !dep.marks.contains(DepMarks::OWN) && !is_miss(dep));
        asked.filter_map(|dep| Some(self.files[dep.file].record.made?.0))
    }

    /// Whether `reader` depends on `job` by the records, however indirectly. `unrelated` carries the jobs that are
    /// known not to from one call to the next.
    pub fn depends_on(&self, reader: JobId, job: JobId, unrelated: &mut IdSet<JobId>) -> bool {
        let mut jobs = vec![reader];
        while let Some(next) = jobs.pop() {
            if next == job {
                unrelated.clear();
                return true;
            }
            if unrelated.insert(next) {
                jobs.extend(self.makers_of(self.jobs[next].record.deps.iter()));
            }
        }
        false
    }

    /// The files below `directory` that these jobs made, or those that they depend on. It stops at `reader`.
    pub fn built_below(&self, directory: &[u8], mut jobs: Vec<JobId>, reader: JobId) -> Vec<FileId> {
        let (mut files, mut seen) = (Vec::new(), IdSet::default());
        seen.insert(reader);
        jobs.retain(|&job| seen.insert(job));
        while let Some(job) = jobs.pop() {
            let record = &self.jobs[job].record;
            let is_there = |&file: &FileId| {
                let name = self.files.name(file);
                self.files[file]
                    .record
                    .made
                    .is_some_and(|(maker, left)| maker == job && left != Checksum::ABSENT)
                    && if directory.is_empty() {
                        !path::is_absolute(name)
                    } else {
                        path::below(directory, name).is_some()
                    }
            };
            files.extend(record.targets.iter().map(|target| target.file).filter(is_there));
            jobs.extend(self.makers_of(record.deps.iter()).filter(|&maker| seen.insert(maker)));
        }
        files
    }
}
