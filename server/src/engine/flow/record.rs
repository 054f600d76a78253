//! Gives a job's turn to its client, and puts on record what was done during it.

use std::time::Instant;

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::flow::{Step, Outcome, JobIndex, RunReport};
use lmake_proto::job::Uses;
use lmake_proto::job::{Access, JobResult, Read, Seen};
use lmake_proto::path;
use lmake_proto::request::Reply;
use lmake_proto::stamp::{Moment, Status};
use rustc_hash::{FxHashMap, FxHashSet};

use super::FlowGraph;
use super::inputs::Awaited;
use super::search::SearchPath;
use crate::engine::build::{Build, JobFault, Node, Phase, Unreported};
use crate::engine::digest::Input;
use crate::engine::disk::{listed_directory, listing_name};
use crate::engine::{ClientId, Engine};
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{
    Dep, DepMarks, Failure, FileId, FileMarks, JobId, RunFacts, Staleness, State, Target, Tick,
};
use crate::look::{entries, was_there};
use crate::look::{is_directory, status};

const WRITTEN: TargetFlags = TargetFlags::WRITE
    .union(TargetFlags::CRC)
    .union(TargetFlags::DEP)
    .union(TargetFlags::STAT)
    .union(TargetFlags::ESSENTIAL);
pub const DECLARED: TargetFlags = WRITTEN.union(TargetFlags::MATCH);
/// The flags of a directory that the front end made.
pub const DIRECTORY: TargetFlags = TargetFlags::empty();

pub struct Turn {
    pub client: ClientId,
    pub rank: JobIndex,
    pub began: Instant,
    /// The client hears of it once the store holds that the job is starting.
    pub is_sent: bool,
    /// Other builds that want the job.
    pub(super) blocked: Vec<ClientId>,
    started_at: Tick,
    /// What each declared input held at the start.
    contents: Vec<Checksum>,
    /// The report, while files that it names are being hashed.
    ended: Option<Box<(RunReport, Trace)>>,
}

/// All the commands of a turn as one.
#[derive(Default)]
struct Trace {
    /// Each with the start of the command that first read it.
    reads: Vec<(Input, Moment)>,
    written: FxHashMap<FileId, Option<(Status, Checksum)>>,
    directories: Vec<FileId>,
    /// Written files that held something before, which the first command to write them kept.
    updated: FxHashSet<FileId>,
    /// Files that some command opened for more than appending.
    opened: FxHashSet<FileId>,
}

fn results(steps: &[Step]) -> impl Iterator<Item = &JobResult> + Clone {
    steps.iter().filter_map(|step| if let Step::Ran { result, .. } = step { Some(&**result) } else { None })
}

impl Engine {
    /// Built files count in no listing.
    pub(in crate::engine) fn set_built(&mut self, file: FileId, is_built: bool) {
        if self.graph.files[file].record.marks.contains(FileMarks::BUILT) != is_built {
            self.graph.files.edit(file).marks.toggle(FileMarks::BUILT);
            self.suspect_listing(file);
        }
    }

    pub(super) fn suspect_listing(&mut self, entry: FileId) {
        let listing = self.graph.files.find(&listing_name(path::parent(self.graph.files.name(entry))));
        self.suspect(listing.into_iter().collect());
    }

    pub(super) fn give_turn(
        &mut self,
        build: &mut Build,
        rank: JobIndex,
        job: JobId,
        reason: Staleness,
        contents: Vec<Checksum>,
    ) {
        self.sequence += 1;
        let record = self.graph.jobs.edit(job);
        let reason = if record.state == State::NeverRan { Staleness::NeverRan } else { reason };
        if record.state == State::NeverRan {
            // A compaction that was cut short may have left another job's under this id.
            let _ = self.local.output_prefix(job).with_suffix("script").remove();
        }
        record.state = State::Started;
        record.run = RunFacts {
            sequence: self.sequence,
            reason,
            started: Moment::file_clock(),
            ..RunFacts::default()
        };
        build.running += 1;
        let turn = Turn {
            client: build.client.id,
            rank,
            began: Instant::now(),
            is_sent: false,
            blocked: Vec::new(),
            started_at: self.disk.next_tick(),
            contents,
            ended: None,
        };
        self.turns.insert(job, turn);
    }

    pub(in crate::engine) fn send_turns(&mut self) {
        let mut unsent: Vec<_> = self.turns.values().filter(|turn| !turn.is_sent).collect();
        unsent.sort_unstable_by_key(|turn| turn.started_at);
        for turn in unsent {
            let Some(build) = self.builds.get(&turn.client) else { continue };
            let targets = build.flow.iter().flat_map(|flow| &flow[turn.rank].targets);
            let made = targets.flat_map(|&file| self.files_at(file)).filter_map(|file| self.proof(file));
            build.client.send(&Reply::Run(turn.rank, made.collect()));
        }
        self.turns.values_mut().for_each(|turn| turn.is_sent = true);
    }

    fn take_access(&mut self, trace: &mut Trace, access: Access, started: Moment, listing_marks: DepMarks) {
        if self.is_state(&access.name) {
            return;
        }
        let mut read = |file, marks| {
            let flags = access.dep_flags.unwrap_or(DepFlags::TRACED);
            trace.reads.push((Input { file, seen: access.seen, flags, marks, content: None }, started));
        };
        if access.listed {
            read(self.graph.files.intern(&listing_name(&access.name)), listing_marks);
        }
        // A file that came and went is nobody's business.
        let is_fleeting =
            access.seen == Seen::Absent && access.written.is_some_and(|written| written.after.is_none());
        if access.name.is_empty() || is_fleeting {
            return;
        }
        let file = self.graph.files.intern(&access.name);
        let searched =
            if access.uses.contains(Uses::INCLUDED) { DepMarks::SEARCHED } else { DepMarks::empty() };
        match access.read {
            Read::Content => read(file, DepMarks::empty()),
            Read::Inode => read(file, DepMarks::PROBED | searched),
            Read::No => {}
        }
        if access.read == Read::Content {
            trace.opened.extend((!access.uses.contains(Uses::APPENDED)).then_some(file));
        }
        if access.written.is_some()
            && !trace.written.contains_key(&file)
            && (access.read == Read::Content || trace.opened.contains(&file))
            && matches!(access.seen, Seen::File(_))
        {
            trace.updated.insert(file);
        }
        trace.written.extend(access.written.map(|written| (file, written.after)));
        let is_made_directory = || access.read == Read::Inode && is_directory(status(&access.name));
        if access.seen == Seen::Absent && (access.written.is_some() || is_made_directory()) {
            self.set_built(file, true);
        }
    }

    fn trace(&mut self, job: JobId, steps: &mut [Step], guards_writes: bool) -> Trace {
        let (mut trace, began) = (Trace::default(), self.graph.jobs[job].record.run.started);
        for step in steps {
            match step {
                Step::Ran { result, only_searches } => {
                    let marks = if *only_searches { DepMarks::PROBED } else { DepMarks::empty() };
                    for access in std::mem::take(&mut result.accesses) {
                        self.take_access(&mut trace, access, result.started, marks);
                    }
                }
                Step::Touched(access) => {
                    self.take_access(&mut trace, access.clone(), began, DepMarks::empty())
                }
                Step::MadeDirectory(name) => {
                    let directory = self.graph.files.intern(name);
                    self.set_built(directory, true);
                    trace.directories.push(directory);
                }
            }
        }
        // A file counts as first seen, and as read if any command read it.
        let opened = trace.reads.iter().filter(|(input, _)| input.marks.is_empty());
        let opened: FxHashSet<_> = opened.map(|(input, _)| input.file).collect();
        // What the job read and then wrote is, from now on, as the job left it. Guarded writes say that already.
        let is_input = |file: &FileId| {
            !guards_writes
                && trace.updated.contains(file)
                && trace.opened.contains(file)
                && trace.written[file].is_some()
        };
        let mut known: FxHashSet<_> = trace.written.keys().copied().filter(|file| !is_input(file)).collect();
        trace.reads.retain_mut(|(input, _)| {
            input.marks.set(DepMarks::OWN, is_input(&input.file));
            input.marks.set(DepMarks::PROBED, !opened.contains(&input.file));
            known.insert(input.file)
        });
        // A file that it removed or moved away counts as missed, so that it runs again when that is back.
        let removed = trace.written.iter().filter(|&(&file, after)| {
            let is_special = || status(self.graph.files.name(file)).is_some_and(|status| !status.is_file());
            guards_writes && after.is_none() && !is_special()
        });
        trace.reads.extend(removed.map(|(&file, _)| {
            let marks = if opened.contains(&file) { DepMarks::empty() } else { DepMarks::PROBED };
            (Input { file, seen: Seen::Absent, flags: DepFlags::TRACED, marks, content: None }, began)
        }));
        trace
    }

    pub(in crate::engine) fn turn_ended(&mut self, client: ClientId, mut report: RunReport) {
        let is_meant =
            |turn: &Turn| turn.client == client && turn.rank == report.rank && turn.ended.is_none();
        let Some((&job, _)) = self.turns.iter().find(|(_, turn)| is_meant(turn)) else { return };
        self.catch_up();
        self.note_compilations(job, results(&report.steps));
        self.note_origins(job, &report.steps);
        let flow = self.builds.get(&client).and_then(|build| build.flow.clone());
        let guards_writes = flow.as_ref().is_some_and(|flow| flow.policy.guards_writes);
        let trace = self.trace(job, &mut report.steps, guards_writes);
        self.suspect(trace.written.keys().copied().collect());
        for (&file, &after) in &trace.written {
            self.disk.written(&mut self.graph, file, after);
        }
        // With neither a trace nor a watch, nothing else would say that they changed.
        self.suspect(flow.map(|flow| flow[report.rank].targets.clone()).unwrap_or_default());
        self.suspect_inputs(trace.reads.iter().map(|(input, _)| input));
        self.turns.entry(job).and_modify(|turn| turn.ended = Some(Box::new((report, trace))));
        self.finish_turns();
    }

    /// Those that waited for no more than a hash.
    pub(in crate::engine) fn finish_turns(&mut self) {
        let ended = self.turns.iter().filter(|(_, turn)| turn.ended.is_some());
        for job in ended.map(|(&job, _)| job).collect::<Vec<_>>() {
            let Some(mut turn) = self.turns.remove(&job) else { continue };
            let flow = self.builds.get(&turn.client).and_then(|build| build.flow.clone());
            let Some((flow, ended)) = flow.zip(turn.ended.take()) else { continue };
            match self.record_turn(&flow, &turn, &ended.1) {
                Ok(has_changed) => self.conclude_turn(job, &turn, ended.0, has_changed),
                Err(_) => drop(self.turns.insert(job, Turn { ended: Some(ended), ..turn })),
            }
        }
    }

    fn turn_deps(&mut self, flow: &FlowGraph, turn: &Turn, trace: &Trace) -> Awaited<Box<[Dep]>> {
        let definition = &flow[turn.rank];
        let reads = || trace.reads.iter().filter(|(input, _)| !definition.targets.contains(&input.file));
        // Each is looked at before any is waited for, so that they are hashed side by side.
        let awaited =
            reads().map(|(input, _)| input.file).filter(|&file| self.observe(file).is_none()).last();
        awaited.map_or(Ok(()), Err)?;
        let mut deps = Vec::with_capacity(definition.inputs.len() + trace.reads.len());
        for (&(file, _), &before) in definition.inputs.iter().zip(&turn.contents) {
            let (files, name) = (&self.graph.files, self.graph.files.name(file));
            let holds = |&written: &FileId| name == b"." || path::below(name, files.name(written)).is_some();
            // An input that the job itself rewrote is, from now on, as the job left it.
            let is_rewritten = trace.written.contains_key(&file)
                || files[file].record.marks.contains(FileMarks::DIRECTORY) && trace.written.keys().any(holds);
            let content = if is_rewritten { self.input_content(file)? } else { before };
            deps.push(Dep { file, content, flags: DepFlags::all(), marks: DepMarks::empty() });
        }
        deps.extend(reads().map(|(input, started)| Dep {
            file: input.file,
            content: match input.seen {
                Seen::Directory if listed_directory(self.graph.files.name(input.file)).is_none() => {
                    SEEN_DIRECTORY
                }
                _ if input.marks.contains(DepMarks::OWN) => self.graph.files[input.file].record.content,
                _ => self.content_read(input, turn.started_at, *started),
            },
            flags: input.flags,
            marks: input.marks,
        }));
        let (mut misses, declared) = (None, definition.inputs.len());
        for (place, (_, started)) in (declared..).zip(reads()) {
            let dep = deps[place];
            let Some(missed) = self.misses_in(&dep, &deps[declared..], &mut misses) else { continue };
            // Whatever else came during the run, a search did not mind it.
            let directory = listed_directory(self.graph.files.name(dep.file)).unwrap_or_default();
            let counts = self.search_filter(directory, missed);
            let mut found = entries(directory).filter(|(entry, _)| counts(entry));
            if dep.content != Checksum::UNKNOWN
                || found.all(|(entry, _)| was_there(&path::join(directory, &entry), *started))
            {
                deps[place].content = self.search_digest(dep.file, missed).unwrap_or(Checksum::UNKNOWN);
            }
        }
        if let Some(build) = self.builds.get(&turn.client) {
            SearchPath::new(&self.installation.root, &build.environment)
                .mark_searches(&self.graph, &mut deps[declared..]);
        }
        self.add_built_entries(definition.job, &mut deps, turn.started_at);
        Ok(deps.into())
    }

    /// Returns whether the job's files differ from those of its last run.
    fn record_turn(&mut self, flow: &FlowGraph, turn: &Turn, trace: &Trace) -> Awaited<bool> {
        let definition = &flow[turn.rank];
        let job = definition.job;
        let deps = self.turn_deps(flow, turn, trace)?;
        let mut targets = Vec::new();
        for &file in definition.targets.iter().chain(trace.written.keys()) {
            let flags = if definition.targets.contains(&file) { DECLARED } else { WRITTEN };
            let reported =
                trace.written.get(&file).map(|after| after.map_or(Checksum::ABSENT, |(_, content)| content));
            let content = match reported.filter(|&content| content != Checksum::UNKNOWN) {
                Some(content) => content,
                None => self.observe(file).ok_or(file)?,
            };
            targets.push(Target { file, content, flags });
        }
        for &Target { file, content, flags } in &targets {
            // A declared target that the job left alone may be the user's own file.
            if trace.written.contains_key(&file) || content == Checksum::ABSENT {
                self.graph.set_made(file, job, content);
                if flags == DECLARED && content != Checksum::ABSENT {
                    self.set_built(file, true);
                }
            }
        }
        targets.retain(|target| target.flags == DECLARED || target.content != Checksum::ABSENT);
        let old = &self.graph.jobs[job].record.targets;
        let directories = old.iter().filter(|target| target.flags == DIRECTORY).map(|target| target.file);
        let directories = directories.chain(trace.directories.iter().copied());
        targets.extend(directories.map(|file| Target { file, content: Checksum::ABSENT, flags: DIRECTORY }));
        targets.sort_by_key(|target| target.file);
        targets.dedup_by_key(|target| target.file);
        let has_changed = targets.is_empty() || old[..] != targets;
        self.graph.set_deps(job, deps);
        let record = self.graph.jobs.edit(job);
        (record.targets, record.static_count) = (targets.into(), definition.inputs.len() as u32);
        record.command = flow.digest_on_record(definition.command.unwrap_or_default()).0;
        self.graph.jobs[job].ended_at = self.disk.next_tick();
        Ok(has_changed)
    }

    /// Whether there is one now. `lshow` says so if it could not be written.
    fn keep_text(&self, job: JobId, suffix: &str, text: &BString) -> bool {
        if !text.is_empty() {
            let _ = self.local.output_prefix(job).with_suffix(suffix).write(text);
        }
        !text.is_empty()
    }

    fn conclude_turn(&mut self, job: JobId, turn: &Turn, report: RunReport, has_changed: bool) {
        let results = || results(&report.steps);
        let (name, duration) = (self.job_name(job), turn.began.elapsed());
        let mut notices: Vec<_> = results().filter_map(|result| result.warning.clone()).collect();
        notices.retain(|warning| self.warnings.insert(warning.clone()));
        let incomplete = results().find_map(|result| result.incomplete.as_ref());
        notices.extend(
            incomplete
                .map(|cause| format!("{} will run again, as its trace is incomplete: {cause}", name.name)),
        );
        let causes = if let Outcome::Failed(cause) = &report.outcome {
            cause.lines().map(Line::new).collect()
        } else {
            Vec::new()
        };
        let state = match report.outcome {
            Outcome::Done if incomplete.is_none() => State::Succeeded,
            Outcome::Done | Outcome::Unsettled => State::Void,
            Outcome::Failed(_) => State::Failed(Box::new(Failure {
                causes: causes.clone(),
                timed_out: false,
                wrote_source: false,
                transient: true,
            })),
        };
        let has_failed = matches!(state, State::Failed(_));
        self.keep_text(job, "script", &report.script);
        let printed =
            (self.keep_text(job, "stdout", &report.stdout), self.keep_text(job, "stderr", &report.stderr));
        let record = self.graph.jobs.edit(job);
        record.state = state;
        record.good_duration = if has_failed { record.good_duration } else { Some(duration.as_secs_f32()) };
        let facts = &mut record.run;
        ((facts.has_stdout, facts.has_stderr), facts.seconds) = (printed, duration.as_secs_f32());
        for result in results() {
            facts.cpu_seconds += result.cpu_time.as_secs_f32();
            facts.peak_megabytes = facts.peak_megabytes.max(result.peak_memory as f32 / 1e6);
            facts.method = result.method;
        }
        self.release_blocked(job, turn);
        self.time_turn(job, turn);
        let Some(build) = self.builds.get_mut(&turn.client) else { return };
        notices.into_iter().for_each(|notice| build.client.send(&Reply::Notice(Line::new(notice))));
        build.running -= 1;
        build.flow.iter().for_each(|flow| build.course.note_run(flow, turn.rank, has_failed));
        if !report.stdout.is_empty() {
            build.client.send(&Reply::Output(report.stdout));
        }
        let keyword = match (has_failed, has_changed) {
            (true, _) => Keyword::Failed,
            (false, true) => Keyword::Done,
            (false, false) => Keyword::Steady,
        };
        build.report(
            keyword,
            name,
            Unreported {
                host: None,
                changed: has_changed,
                duration,
                stderr: report.stderr,
                notes: causes,
                deferred: false,
            },
        );
        if has_failed {
            build.fail(job, JobFault::Own, true);
        } else {
            build.concluded.insert(job);
        }
        build.conclude(Node::Job(job));
    }

    fn release_blocked(&mut self, job: JobId, turn: &Turn) {
        for build in self.builds.values_mut().filter(|build| turn.blocked.contains(&build.client.id)) {
            if build.phase(Node::Job(job)) == Some(Phase::Blocked) {
                build.wake(Node::Job(job));
            }
        }
    }

    /// No report will come. The records stay `Started`, as after a crash.
    pub(in crate::engine) fn lose_turns(&mut self, client: ClientId) {
        let lost: Vec<_> = self.turns.extract_if(|_, turn| turn.client == client).collect();
        for (job, turn) in lost {
            self.release_blocked(job, &turn);
            self.time_turn(job, &turn);
            let name = self.job_name(job);
            if let Some(build) = self.builds.get_mut(&client) {
                build.running -= 1;
                build.count(Keyword::Killed);
                build.say(Keyword::Killed, name, Vec::new());
            }
        }
    }
}
