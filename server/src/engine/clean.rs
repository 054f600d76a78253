//! `lmake --clean`: removes the files that are as jobs made them, and the directories that this empties.

use std::collections::{BTreeMap, BTreeSet};

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Event, JobName, Keyword, Line, Summary};
use lmake_proto::path::{self, as_path};
use lmake_proto::removal::{Made, remove_empty_directory};
use lmake_proto::request::{Exit, Reply};

use super::Engine;
use crate::client::Client;
use crate::files::{entries, is_directory, stamp, status};
use crate::graph::{DepMarks, FileId, FileMarks, IdSet, JobId};
use crate::record::amend;

/// Files that jobs wrote, in the order of their names, each with a job that did.
type Written = BTreeMap<Name, (FileId, JobId)>;

/// Tells the client of each file, and keeps the counts.
struct Reporter<'a> {
    client: &'a Client,
    counts: BTreeMap<Keyword, u32>,
}

impl Reporter<'_> {
    fn say(&mut self, keyword: Keyword, job: JobName, notes: Vec<Line>) {
        *self.counts.entry(keyword).or_default() += 1;
        let event = Event { keyword, job, duration: None, host: None, notes, stderr: BString::default() };
        self.client.send(&Reply::Event(event));
    }

    fn finish(self, errors: Vec<Vec<Line>>) -> Exit {
        let failures = errors.concat();
        let exit = self.client.tell_errors(errors);
        let counts = self.counts.into_iter().collect();
        self.client.send(&Reply::Summary(Summary { counts, failures, ..Summary::default() }));
        exit
    }
}

impl Engine {
    /// These jobs, and all that they need. `None` while Python is awaited.
    fn jobs_to_clean(&mut self, mut jobs: Vec<JobId>) -> Option<IdSet<JobId>> {
        let (mut below, mut seen) = (IdSet::default(), IdSet::default());
        while let Some(job) = jobs.pop() {
            let node = &self.graph.jobs[job];
            if !below.insert(job) || node.frozen {
                continue;
            }
            let planned = self.planner.static_deps(job).iter().map(|dep| dep.file);
            let read =
                node.record.deps.iter().filter(|dep| !dep.marks.intersects(DepMarks::OWN | DepMarks::PROBED));
            let files: Vec<_> =
                planned.chain(read.map(|dep| dep.file)).filter(|&file| seen.insert(file)).collect();
            for file in files {
                jobs.extend(match self.disk.lists_sources() {
                    true => self
                        .planner
                        .resolve(&mut self.graph, &self.disk, file)
                        .then(|| self.planner.job_of(&self.graph, file))?,
                    false => self.graph.files[file].record.made.map(|(job, _)| job),
                });
            }
        }
        Some(below)
    }

    fn written_files(&self, is_chosen: impl Fn(JobId, &[u8]) -> bool) -> Written {
        let Self { graph, .. } = self;
        let targets = graph
            .jobs
            .ids()
            .flat_map(|job| graph.jobs[job].record.targets.iter().map(move |target| (target.file, job)));
        // These come last, so that a file goes by the job that wrote it last.
        let made = graph.files.ids().filter_map(|file| Some((file, graph.files[file].record.made?.0)));
        // A directory that a flow's job makes is on record as something that it looked at.
        let flow_jobs = graph.jobs.ids().filter(|_| !self.disk.lists_sources());
        let looked_at =
            flow_jobs.flat_map(|job| graph.jobs[job].record.deps.iter().map(move |dep| (dep.file, job)));
        let directories = looked_at.filter(|&(file, _)| {
            graph.files[file].record.marks.contains(FileMarks::BUILT | FileMarks::DIRECTORY)
        });
        let named =
            directories.chain(targets).chain(made).map(|(file, job)| (graph.files.name(file), (file, job)));
        let chosen = named.filter(|&(name, (_, job))| {
            path::is_canonical(name) && is_chosen(job, name) && !self.disk.is_history(&self.graph, name)
        });
        chosen.map(|(name, writer)| (name.into(), writer)).collect()
    }

    /// For a file that exists, and has just been looked at.
    fn reason_to_keep(&self, file: FileId, frozen: &IdSet<FileId>) -> Option<&'static str> {
        let node = &self.graph.files[file];
        let marks = node.record.marks & (FileMarks::BUILT | FileMarks::DOUBTED);
        let was_created = self.disk.lists_sources() || marks == FileMarks::BUILT;
        let is_as_seen =
            || stamp(status(self.graph.files.name(file))).equals_apart_from_ctime(node.record.stamp);
        match node.record.made.filter(|_| was_created) {
            _ if node.is_source() || self.disk.is_source_behind_link(&self.graph, file) => {
                Some("it is a source")
            }
            _ if node.is_protected() || frozen.contains(file) => Some("it is frozen"),
            None => Some("it was there before a job wrote to it"),
            Some((_, made)) if made == node.record.content && is_as_seen() => None,
            Some(_) => Some("it was edited since a job made it"),
        }
    }

    /// The jobs that left these files run again, even for a reader that would do without them. So do those
    /// that may have made these directories, on which other jobs of a flow rely.
    fn note_removals(&mut self, files: Vec<FileId>, directories: &IdSet<FileId>) {
        let mut removed = IdSet::default();
        files.iter().for_each(|&file| _ = removed.insert(file));
        for job in self.graph.jobs.ids() {
            let record = &self.graph.jobs[job].record;
            let may_have_made_directory =
                || !self.disk.lists_sources() && record.deps.iter().any(|dep| directories.contains(dep.file));
            if record.targets.iter().any(|target| removed.contains(target.file)) || may_have_made_directory()
            {
                amend::note_cleaning(&mut self.graph, job, &removed);
            }
        }
        // What the user puts there next is theirs.
        files.iter().for_each(|&file| self.disk.set_built(&mut self.graph, file, false));
        self.disk.mark_dirty(&mut self.graph, files);
    }

    /// A flow may rely on a directory that the user made; a rule's job makes those that it needs.
    fn may_remove_directory(&self, name: &[u8]) -> bool {
        let node = self.graph.files.find(name).map(|file| &self.graph.files[file]);
        let is_ours = match self.disk.lists_sources() {
            true => !self.disk.holds_sources(name) && !node.is_some_and(|node| node.is_protected()),
            false => node.is_some_and(|node| node.record.marks.contains(FileMarks::BUILT)),
        };
        is_ours && is_directory(status(name))
    }

    fn remove_made(&self, file: FileId) -> std::io::Result<()> {
        let remove = |made: Made| made.remove(as_path(self.graph.files.name(file)));
        match self.disk.proof(&self.graph, file).map_or(Ok(false), remove)? {
            true => Ok(()),
            false => Err(std::io::Error::other("it has just changed")),
        }
    }

    fn sweep(&mut self, client: &Client, written: &Written, is_dry: bool) -> Exit {
        let mut reporter = Reporter { client, counts: BTreeMap::new() };
        let mut frozen = IdSet::default();
        for job in self.graph.jobs.ids().map(|job| &self.graph.jobs[job]).filter(|job| job.frozen) {
            job.record.targets.iter().for_each(|target| _ = frozen.insert(target.file));
        }
        let keyword = if is_dry { Keyword::WouldRemove } else { Keyword::Removed };
        let (mut gone, mut directories) = (BTreeSet::<&[u8]>::new(), BTreeSet::new());
        let (mut files, mut errors) = (Vec::new(), Vec::new());
        for (name, &(file, job)) in written {
            let label = || JobName { name: name.clone(), ..self.planner.job_name(&self.graph, job) };
            if self.graph.files[file].record.content == Checksum::ABSENT {
                directories.extend((!self.disk.lists_sources()).then_some(name.as_slice()));
            } else if let Some(reason) = self.reason_to_keep(file, &frozen) {
                reporter.say(Keyword::Kept, label(), vec![Line::new(reason)]);
            } else if let Err(error) = if is_dry { Ok(()) } else { self.remove_made(file) } {
                errors.push(vec![Line::new("cannot remove ").file(name).text(format!(": {error}"))]);
            } else {
                reporter.say(keyword, label(), Vec::new());
                gone.insert(name);
                directories.extend(path::ancestors(path::parent(name)).filter(|name| !name.is_empty()));
                files.push(file);
            }
        }
        let mut emptied = IdSet::default();
        // Backwards, what is in a directory comes before it.
        for directory in directories.into_iter().rev().filter(|name| self.may_remove_directory(name)) {
            let is_emptied =
                entries(directory).all(|(entry, _)| gone.contains(path::join(directory, &entry).as_slice()));
            if is_emptied && (is_dry || remove_empty_directory(as_path(directory)).is_ok()) {
                reporter.say(keyword, JobName { rule: String::new(), name: directory.into() }, Vec::new());
                gone.insert(directory);
                self.graph.files.find(directory).into_iter().for_each(|file| _ = emptied.insert(file));
            }
        }
        if !is_dry {
            self.note_removals(files, &emptied);
        }
        reporter.finish(errors)
    }

    /// It may be gone, as after a first cleaning.
    fn is_or_was_directory(&self, name: &[u8]) -> bool {
        let files = &self.graph.files;
        let holds = |file| {
            files[file].record.made.is_some()
                && path::ancestors(files.name(file)).skip(1).any(|it| it == name)
        };
        is_directory(status(name)) || files.ids().any(holds)
    }

    /// Cleans what `targets` need, or the `needed` jobs of a graph; with neither, everything. Returns `None` if it has
    /// done nothing, as it must wait for Python or for a hash.
    pub(super) fn clean(
        &mut self,
        client: &Client,
        targets: &[FileId],
        needed: Option<Vec<JobId>>,
        is_dry: bool,
    ) -> Option<Exit> {
        if !is_dry && (!self.builds.is_empty() || !self.exec.runs.is_empty()) {
            let hint = Line::new("  consider : wait for its end, or lmake --stop");
            let refusal = vec![Line::new("cannot clean while a build is running"), hint];
            return Some(client.tell_errors(vec![refusal]));
        }
        let (is_whole, mut jobs) = (targets.is_empty() && needed.is_none(), needed.unwrap_or_default());
        let mut directories = Vec::new();
        for &file in targets {
            let name = Name::from(self.graph.files.name(file));
            match self.planner.job_of(&self.graph, file) {
                Some(job) if !is_directory(status(&name)) => jobs.push(job),
                _ if self.is_or_was_directory(&name) => directories.push(name),
                _ => {
                    return Some(client.tell_errors(vec![self.planner.no_job(
                        &mut self.graph,
                        &self.disk,
                        file,
                    )]));
                }
            }
        }
        let jobs = self.jobs_to_clean(jobs)?;
        let written = self.written_files(|job, name| {
            is_whole || jobs.contains(job) || directories.iter().any(|it| path::below(it, name).is_some())
        });
        // Each is looked at before any is waited for, so that they are hashed side by side.
        let awaited =
            written.values().filter(|&&(file, _)| self.disk.observe(&mut self.graph, file).is_none()).count();
        (awaited == 0).then(|| self.sweep(client, &written, is_dry))
    }
}
