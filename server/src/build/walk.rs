//! Walks down from the asked targets. A node that has to wait is examined again, from its start, once
//! all that it waited for is concluded. This file has the mechanism, and the answer for one file.

use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Keyword, Line};
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::LinkSupport;
use lmake_proto::path;
use lmake_proto::path::as_path;

use super::build::{Build, FileFault, JobFault, Node, Phase, Round};
use super::{Engine, with_stack};
use crate::graph::{BEHIND_LINK, Dep, DepMarks, PREDICTED, LISTED, SEEN_DIRECTORY};
use crate::graph::{Candidate, FileId, FileMarks, FileState, IdSet, JobId, Maker, Resolution, Uphill};
use crate::look::status;

const MAX_LINKS: u32 = 40;

/// The node being examined has been put down as waiting.
pub struct Pending;

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// To know what the file would hold. A removed intermediate stays removed.
    Content,
    OnDisk,
}

pub struct Found {
    pub content: Checksum,
    pub fault: Option<FileFault>,
    /// It holds until `Graph::invalidate` says otherwise.
    pub stable: bool,
}

impl Found {
    /// The fault that counts for a dependency with these flags.
    pub fn fault_for(&self, flags: DepFlags) -> Option<&FileFault> {
        self.fault.as_ref().filter(|fault| match fault {
            FileFault::Unbuildable | FileFault::MissingSource => flags.contains(DepFlags::REQUIRED),
            FileFault::Overwritten => true,
            _ => flags.contains(DepFlags::ERROR),
        })
    }
}

pub enum Step {
    Concluded,
    Parked(Phase),
}

pub struct Frame {
    node: Node,
    round: Round,
    waits: u32,
    /// How many of the waits are for jobs, and not for a hash or for Python.
    pub job_waits: u32,
    /// The first dependency that waits for a job.
    pub awaited_dep: Option<FileId>,
    /// See `Visit::depth`.
    pub depth: u32,
}

pub struct Walk<'a> {
    pub engine: &'a mut Engine,
    pub build: &'a mut Build,
    pub frame: Frame,
    jobs_on_stack: IdSet<JobId>,
    files_on_stack: IdSet<FileId>,
}

impl<'a> Walk<'a> {
    pub fn new(engine: &'a mut Engine, build: &'a mut Build) -> Self {
        let frame =
            Frame { node: Node::Python, round: 0, waits: 0, job_waits: 0, awaited_dep: None, depth: 0 };
        Self { engine, build, frame, jobs_on_stack: IdSet::default(), files_on_stack: IdSet::default() }
    }

    pub fn examine_ready(&mut self) {
        while let Some(node) = self.build.ready.pop_front() {
            if self.build.phase(node) == Some(Phase::Woken) {
                self.enter(node);
            }
        }
    }

    fn enter(&mut self, node: Node) {
        self.in_frame(node, |walk| match node {
            Node::Root(index) => walk.examine_root(index as usize),
            Node::File(file) => {
                walk.files_on_stack.insert(file);
                let step = walk.examine_options(file);
                walk.files_on_stack.remove(file);
                step
            }
            Node::Flow => walk.examine_flow(),
            Node::Query(job) => walk.examine_query(job),
            Node::Job(job) => {
                walk.jobs_on_stack.insert(job);
                let step = match walk.build.flow.clone() {
                    Some(flow) => walk.examine_flow_job(&flow, job),
                    None => walk.examine_job(job),
                };
                walk.jobs_on_stack.remove(job);
                step
            }
            Node::Hash(_) | Node::Python | Node::Storing(_) => Ok(Step::Concluded),
        });
    }

    pub fn in_frame(&mut self, node: Node, examine: impl FnOnce(&mut Self) -> Result<Step, Pending>) {
        self.build.rounds += 1;
        let depth = self.build.visits.get(&node).map_or(self.frame.depth, |visit| visit.depth);
        let frame =
            Frame { node, round: self.build.rounds, waits: 0, job_waits: 0, awaited_dep: None, depth };
        let outer = std::mem::replace(&mut self.frame, frame);
        let step = with_stack(|| examine(self));
        let frame = std::mem::replace(&mut self.frame, outer);
        let phase = match step {
            Ok(Step::Concluded) => return self.build.conclude(node),
            Ok(Step::Parked(phase)) => phase,
            Err(Pending) => Phase::Waiting,
        };
        let visit = self.build.visits.entry(node).or_default();
        (visit.phase, visit.round, visit.pending, visit.depth) = (phase, frame.round, frame.waits, depth);
    }

    pub fn wait_for(&mut self, node: Node) -> Pending {
        self.build.visits.entry(node).or_default().waiters.push((self.frame.node, self.frame.round));
        self.frame.waits += 1;
        self.frame.job_waits += u32::from(matches!(node, Node::Job(_) | Node::File(_)));
        Pending
    }

    pub fn observe(&mut self, file: FileId) -> Result<Checksum, Pending> {
        self.engine.observe(file).ok_or_else(|| self.wait_for(Node::Hash(file)))
    }

    fn examine_root(&mut self, index: usize) -> Result<Step, Pending> {
        let file = self.build.targets[index];
        let fault = match self.file(file, Need::OnDisk)?.fault {
            Some(FileFault::Dangling) => Some(FileFault::Unbuildable),
            fault => fault,
        };
        if let Some(fault) = &fault {
            self.report_file_fault(file, fault, None);
        }
        if self.engine.graph.files[file].is_source()
            && let Some(hint) = self.engine.former_target_hint(file)
            && self.build.reported.insert(file)
        {
            self.build.client.send(&lmake_proto::request::Reply::Notice(hint));
        }
        self.build.root_faults[index] = fault;
        Ok(Step::Concluded)
    }

    fn job_outcome(&self, job: JobId) -> Option<bool> {
        if self.build.concluded.contains(job) {
            Some(true)
        } else {
            self.build.failed.get(&job).map(|_| false)
        }
    }

    /// Whether the job is up to date, rather than in error.
    pub fn job(&mut self, job: JobId) -> Result<bool, Pending> {
        if let Some(outcome) = self.job_outcome(job) {
            return Ok(outcome);
        }
        if !self.jobs_on_stack.contains(job) && !self.build.visits.contains_key(&Node::Job(job)) {
            let must_look = self.build.options.archive
                || self.build.attempts.get(&job).is_some_and(|attempts| attempts.restore.is_some());
            if self.engine.graph.jobs[job].is_clean() && !must_look {
                self.build.concluded.insert(job);
                return Ok(true);
            }
            self.enter(Node::Job(job));
        }
        self.job_outcome(job).ok_or_else(|| self.wait_for(Node::Job(job)))
    }

    /// With it, whether that is stable.
    fn maker(&mut self, file: FileId) -> Result<(Maker, bool), Pending> {
        if !self.engine.resolve(file) {
            return Err(self.wait_for(Node::Python));
        }
        let known = |walk: &Self| match &walk.engine.graph.files[file].resolution {
            Resolution::Source => Some((Maker::Source, true)),
            Resolution::Given => Some((Maker::Given, true)),
            Resolution::Unknown | Resolution::Unbuildable => Some((Maker::Nobody, true)),
            Resolution::Job(job) => Some((Maker::Job(*job), true)),
            Resolution::Broken(lines) => Some((Maker::Broken(lines.clone()), false)),
            Resolution::Open(options) => (options.chosen.clone().map(|maker| (maker, true)))
                .or_else(|| Some((walk.build.makers.get(&file)?.clone(), false))),
        };
        if let Some(maker) = known(self) {
            return Ok(maker);
        }
        if !self.files_on_stack.contains(file) && !self.build.visits.contains_key(&Node::File(file)) {
            self.enter(Node::File(file));
        }
        known(self).ok_or_else(|| self.wait_for(Node::File(file)))
    }

    fn examine_options(&mut self, file: FileId) -> Result<Step, Pending> {
        let Resolution::Open(options) = &self.engine.graph.files[file].resolution else {
            return Ok(Step::Concluded);
        };
        let (uphill, candidates) = (options.uphill, options.candidates.clone());
        let mut stable = true;
        let maker = self.choose(file, uphill, &candidates, &mut stable)?;
        match &mut self.engine.graph.files[file].resolution {
            Resolution::Open(options) if stable => options.chosen = Some(maker),
            _ => drop(self.build.makers.insert(file, maker)),
        }
        Ok(Step::Concluded)
    }

    fn choose(
        &mut self,
        file: FileId,
        uphill: Uphill,
        candidates: &[Candidate],
        stable: &mut bool,
    ) -> Result<Maker, Pending> {
        if let Uphill::Maybe(directory) | Uphill::Sure(directory) = uphill {
            let (maker, is_stable) = self.maker(directory)?;
            *stable &= is_stable;
            match maker {
                Maker::Nobody => {}
                _ if self.build.dry_run.is_guessed(directory) => {}
                Maker::Below(_) | Maker::Failed(_) | Maker::Broken(_) => return Ok(maker),
                _ => return Ok(Maker::Below(directory)),
            }
        }
        // In a dry run: a job that could make it, once jobs have run whose targets are not known yet.
        let mut guess = None;
        for group in candidates.chunk_by(|left, right| left.group == right.group) {
            let mut applicable: Vec<&Candidate> = Vec::new();
            // Each is looked at, even after one has to wait, so that their jobs run side by side.
            let verdicts: Vec<_> = group.iter().map(|candidate| self.applies(candidate, stable)).collect();
            for (candidate, applies) in group.iter().zip(verdicts) {
                match applies? {
                    true if self.rests_on_guess(candidate) => guess = guess.or(Some(candidate.job)),
                    true => applicable.push(candidate),
                    false => {}
                }
            }
            let (promised, possible): (Vec<&Candidate>, Vec<_>) =
                applicable.into_iter().partition(|candidate| candidate.promised);
            let mut makers: Vec<_> = promised.iter().map(|candidate| candidate.job).collect();
            if makers.is_empty() {
                let outcomes: Vec<_> =
                    possible.iter().map(|candidate| (candidate.job, self.job(candidate.job))).collect();
                let mut failed = None;
                for (job, outcome) in outcomes {
                    failed = failed.or((!outcome?).then_some(job));
                    *stable &= self.engine.graph.jobs[job].is_clean();
                    let node = &self.engine.graph.jobs[job];
                    let content = if node.frozen { self.observe(file)? } else { node.record.content(file) };
                    makers.extend((content != Checksum::ABSENT).then_some(job));
                    guess = guess.or(self.build.dry_run.may_change(job).then_some(job));
                }
                if let Some(job) = failed {
                    *stable = false;
                    return Ok(Maker::Failed(job));
                }
            }
            match makers[..] {
                [] => {}
                [job] => return Ok(Maker::Job(job)),
                _ => return Ok(Maker::Several(Rc::new(makers))),
            }
        }
        Ok(guess.map_or(Maker::Nobody, |job| self.build.dry_run.guess(file, job)))
    }

    /// Whether all the static dependencies that a job requires turn out to be buildable.
    fn applies(&mut self, candidate: &Candidate, stable: &mut bool) -> Result<bool, Pending> {
        let mut applies = Ok(true);
        for index in (0..).take_while(|_| candidate.conditional) {
            let Some((file, flags)) = self.engine.static_dep(candidate.job, index) else { break };
            if flags.contains(DepFlags::REQUIRED) {
                match self.through_links(file).and_then(|real| self.real_maker(file, real)) {
                    Ok((maker, is_stable)) => {
                        *stable &= is_stable;
                        if matches!(maker, Maker::Nobody | Maker::Below(_)) {
                            return Ok(false);
                        }
                    }
                    Err(pending) => applies = Err(pending),
                }
            }
        }
        applies
    }

    /// The file that a static dependency names, once the sources that are links above it are followed.
    fn through_links(&mut self, named: FileId) -> Result<FileId, Pending> {
        let mut file = named;
        for _ in 0..MAX_LINKS {
            let Maker::Below(link) = self.maker(file)?.0 else { break };
            if !self.engine.graph.files[link].is_protected() {
                break;
            }
            self.source(link)?;
            let files = &mut self.engine.graph.files;
            let Ok(text) = std::fs::read_link(as_path(files.name(link))) else { break };
            let rest = path::below(files.name(link), files.name(file)).unwrap_or_default();
            let directory =
                as_path(&self.engine.installation.root).join(as_path(path::parent(files.name(link))));
            let real = path::normalize(path::as_bytes(&directory.join(text).join(as_path(rest))));
            let real = self.engine.name_from_root(&real);
            file = self.engine.graph.files.intern(&real);
            self.engine.graph.keep_follower(file, named);
        }
        self.engine.graph.files[named].state.set(FileState::LINKED, file != named);
        Ok(file)
    }

    /// A link may lead out of the repository, where nothing is built.
    fn real_maker(&mut self, named: FileId, real: FileId) -> Result<(Maker, bool), Pending> {
        Ok(match self.maker(real)? {
            (Maker::Given, stable) if real != named && self.observe(real)? == Checksum::ABSENT => {
                (Maker::Nobody, stable)
            }
            maker => maker,
        })
    }

    pub fn static_dep(&mut self, named: FileId, need: Need) -> Result<Found, Pending> {
        let real = self.through_links(named)?;
        let found = self.file(real, need)?;
        // The run is recorded under the name that the rule gives, of which inotify says nothing.
        if real != named && need == Need::OnDisk {
            let changed = self.engine.disk.poll(&self.engine.graph, [named].into_iter());
            self.engine.suspect(changed);
            self.observe(named)?;
        }
        Ok(found)
    }

    /// For an untracked file that a job only saw in a listing.
    pub fn listed_file(&mut self, file: FileId) -> Result<Found, Pending> {
        let status = status(self.engine.graph.files.name(file));
        // A large one is not worth hashing, so each request looks for it.
        let stable = status.is_none_or(|it| it.size <= super::disk::INLINE_HASH_SIZE)
            && self.engine.observe(file).is_some();
        Ok(Found { content: if status.is_some() { LISTED } else { Checksum::ABSENT }, fault: None, stable })
    }

    /// For a job that looked whether a name is a directory. One that the rules put targets in always is, so
    /// that the answer does not depend on what has been built: it is made when a job needs it.
    pub fn or_other_directory(&mut self, dep: &Dep, found: Found, need: Need) -> Result<Found, Pending> {
        let has_looked = dep.content == SEEN_DIRECTORY || dep.marks.contains(DepMarks::PROBED);
        if !has_looked
            || found.content != Checksum::ABSENT
            || !matches!(found.fault, Some(FileFault::Unbuildable))
        {
            return Ok(found);
        }
        let (name, node) = (self.engine.graph.files.name(dep.file), &self.engine.graph.files[dep.file]);
        if !node.record.marks.contains(FileMarks::DIRECTORY) {
            let is_free = || {
                path::ancestors(name)
                    .all(|it| status(it).is_none_or(|it| it.kind == lmake_proto::stamp::Kind::Directory))
            };
            if !self.engine.rules.directories.contains(name, dep.marks.contains(DepMarks::SEARCHED))
                || !is_free()
            {
                return Ok(found);
            }
            if need == Need::OnDisk && !self.build.options.dry_run {
                if lmake_autodep::make_directory(as_path(name), Some(self.build.umask)).is_err() {
                    return Ok(found);
                }
                self.engine.suspect(vec![dep.file]);
                self.observe(dep.file)?;
            }
        }
        Ok(Found { content: SEEN_DIRECTORY, ..found })
    }

    pub fn file(&mut self, file: FileId, need: Need) -> Result<Found, Pending> {
        let (maker, is_stable) = self.maker(file)?;
        let found = match maker {
            Maker::Source => return self.source(file),
            Maker::Given => Found { content: self.observe(file)?, fault: None, stable: true },
            Maker::Job(job) => self.target(file, job, need)?,
            Maker::Nobody => self.stray(file)?,
            Maker::Below(directory) => self.below(file, directory)?,
            Maker::Several(jobs) => self.faulty(file, FileFault::Several(jobs))?,
            Maker::Failed(job) => self.faulty(file, FileFault::Job(job))?,
            Maker::Broken(lines) => self.faulty(file, FileFault::Broken(lines))?,
        };
        Ok(Found {
            content: self.or_directory(file, found.content)?,
            stable: found.stable && is_stable,
            ..found
        })
    }

    /// For a file that the asking job could itself have made: it is taken as it stands.
    pub fn own_file(&mut self, file: FileId) -> Result<Found, Pending> {
        if self.engine.graph.files[file].is_protected() {
            return self.source(file);
        }
        let holds_sources = self.engine.disk.holds_sources(self.engine.graph.files.name(file));
        self.engine.graph.files[file].state.set(FileState::HOLDS_SOURCES, holds_sources);
        let found = self.stray(file)?;
        Ok(Found { content: self.or_directory(file, found.content)?, ..found })
    }

    fn or_directory(&mut self, file: FileId, content: Checksum) -> Result<Checksum, Pending> {
        if content == Checksum::ABSENT
            && self.engine.graph.files[file].state.contains(FileState::HOLDS_SOURCES)
        {
            self.observe(file)?;
            if self.engine.graph.files[file].record.marks.contains(FileMarks::DIRECTORY) {
                return Ok(SEEN_DIRECTORY);
            }
        }
        Ok(content)
    }

    fn faulty(&mut self, file: FileId, fault: FileFault) -> Result<Found, Pending> {
        Ok(Found { content: self.observe(file)?, fault: Some(fault), stable: false })
    }

    fn stray(&mut self, file: FileId) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let fault = if content == Checksum::ABSENT { FileFault::Unbuildable } else { FileFault::Dangling };
        Ok(Found { content, fault: Some(fault), stable: true })
    }

    fn below(&mut self, file: FileId, directory: FileId) -> Result<Found, Pending> {
        let above = self.file(directory, Need::OnDisk)?;
        if let Some(fault @ FileFault::Job(_)) = above.fault {
            return self.faulty(file, fault);
        }
        let mut found = self.stray(file)?;
        found.stable &= above.stable;
        if self.engine.graph.files[directory].record.marks.contains(FileMarks::LINK) {
            found.fault = Some(FileFault::Unbuildable);
            if self.engine.config().link_support == LinkSupport::Full {
                found.content = BEHIND_LINK;
            }
        }
        Ok(found)
    }

    /// What there is to say of a file since the user was last told of it: `New`, `Steady` or nothing.
    fn take_announcement(&mut self, file: FileId) -> Option<Keyword> {
        let marks = self.engine.graph.files[file].record.marks;
        let keyword = match marks.contains(FileMarks::ANNOUNCED) {
            false => Keyword::New,
            true => marks.contains(FileMarks::TOUCHED).then_some(Keyword::Steady)?,
        };
        if self.build.options.dry_run {
            return None;
        }
        self.engine.graph.files.edit(file).marks = (marks | FileMarks::ANNOUNCED) - FileMarks::TOUCHED;
        Some(keyword)
    }

    fn source(&mut self, file: FileId) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let first_use = self.build.use_source(file, self.engine.disk.tick);
        let node = &self.engine.graph.files[file];
        if node.changed_at > first_use {
            return self.faulty(file, FileFault::Overwritten);
        }
        if node.state.contains(FileState::FROZEN) {
            return self.frozen(file, None);
        }
        if content == Checksum::ABSENT {
            // A directory that is listed as a source reads as any other directory without sources.
            return Ok(Found { content, fault: Some(FileFault::MissingSource), stable: true });
        }
        if let Some(keyword) = self.take_announcement(file) {
            let hint = self.engine.former_target_hint(file).filter(|_| self.build.reported.insert(file));
            self.build.say(keyword, self.engine.file_label(file), hint.into_iter().collect());
        }
        Ok(Found { content, fault: None, stable: true })
    }

    /// A frozen file, or a target of a frozen job, is whatever stands on disk.
    fn frozen(&mut self, file: FileId, job: Option<JobId>) -> Result<Found, Pending> {
        let content = self.observe(file)?;
        let is_phony = |job| self.engine.target_flags(job, file).contains(TargetFlags::PHONY);
        let is_missing = content == Checksum::ABSENT && !job.is_some_and(is_phony);
        if self.build.reported.insert(file) {
            let mut label = self.engine.file_label(file);
            label.rule = job.map_or(label.rule, |job| self.engine.rule(job).name.clone());
            let keyword = match self.take_announcement(file) {
                _ if is_missing => Some(Keyword::NoFileFrozen),
                Some(Keyword::New) => Some(Keyword::NewFrozen),
                _ => job.is_none().then_some(Keyword::Frozen),
            };
            if job.is_none() {
                self.build.summary.frozen.push(label.clone());
            }
            keyword.into_iter().for_each(|keyword| self.build.say(keyword, label.clone(), Vec::new()));
        }
        Ok(Found { content, fault: is_missing.then_some(FileFault::MissingFrozen), stable: false })
    }

    fn target(&mut self, file: FileId, job: JobId, need: Need) -> Result<Found, Pending> {
        if !self.job(job)? {
            return self.faulty(file, FileFault::Job(job));
        }
        let node = &self.engine.graph.jobs[job];
        if node.frozen {
            return self.frozen(file, Some(job));
        }
        let (content, stable) = (node.record.content(file), node.is_clean());
        let must_be_there = need == Need::OnDisk && !self.build.dry_run.is_settled(job);
        if must_be_there && self.observe(file)? != content && !self.restore(file, job)? {
            return self.faulty(file, FileFault::Job(job));
        }
        if self.build.dry_run.may_change(job) {
            return Ok(Found { content: PREDICTED, fault: None, stable: false });
        }
        Ok(Found { content, fault: None, stable })
    }

    /// For a file that only has to be there.
    pub fn bring_back(&mut self, file: FileId, job: JobId) -> Result<(), Pending> {
        if self.job(job)? && status(self.engine.graph.files.name(file)).is_none() {
            self.target(file, job, Need::OnDisk)?;
        }
        Ok(())
    }

    /// Has the job examined again, for a target that is not on disk as it left it.
    fn restore(&mut self, file: FileId, job: JobId) -> Result<bool, Pending> {
        self.build.concluded.remove(job);
        self.build.failed.remove(&job);
        self.build.attempts.entry(job).or_default().restore = Some(file);
        self.job(job)
    }

    /// For a reader that goes on despite an error: what a clean build would leave under this name.
    pub fn content_despite_error(
        &mut self,
        file: FileId,
        job: JobId,
        need: Need,
    ) -> Result<Checksum, Pending> {
        let on_disk = self.observe(file)?;
        let left = self.engine.graph.jobs[job].record.content(file);
        match self.build.failed.get(&job).map(|failed| &failed.fault) {
            Some(JobFault::Own) if need == Need::OnDisk && on_disk != left => {
                self.restore(file, job).map(|_| on_disk)
            }
            Some(JobFault::Own) => Ok(left),
            // The job cannot run, so its old target must go.
            Some(JobFault::Dep(..)) if on_disk == left && left != Checksum::ABSENT => {
                if self.build.options.dry_run {
                    return Ok(Checksum::ABSENT);
                }
                if let Some(made) = self.engine.proof(file) {
                    let _ = made.remove(as_path(self.engine.graph.files.name(file)));
                }
                self.engine.suspect(vec![file]);
                self.observe(file)
            }
            _ => Ok(on_disk),
        }
    }

    /// Faults of the file itself get a line of their own, once.
    pub fn report_file_fault(&mut self, file: FileId, fault: &FileFault, reader: Option<&JobName>) {
        let name = self.engine.graph.files.name(file);
        let (keyword, notes) = match fault {
            FileFault::Dangling => {
                let reader = Line::default().file(reader.map_or(b"a job", |reader| reader.name.as_slice()));
                let fact = reader.text(" read this file, but it is not a source and no rule builds it");
                (Keyword::Dangling, vec![fact, self.engine.dangling_hint(name)])
            }
            FileFault::Overwritten => {
                (Keyword::Overwriting, vec![Line::new("it changed after this build first used it")])
            }
            FileFault::Several(jobs) => (Keyword::Multi, self.engine.rule_lines(jobs)),
            _ => return,
        };
        if self.build.reported.insert(file) {
            self.build.say(keyword, self.engine.file_label(file), notes);
        }
    }
}
