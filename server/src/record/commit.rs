//! Takes in the result of a run, and makes it the job's record.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{Ending, JobResult, Seen};
use lmake_proto::path;
use lmake_proto::stamp::Moment;

use super::classify::{Classified, Input, Output, Role, classify};
use super::outcome::outcome;
use super::{Ended, Oldest, Recorder, Start};
use crate::cache::{Entry, Restored};
use crate::disk::Disk;
use crate::files::{stand_in_content, status};
use crate::graph::{Dep, DepMarks, FileId, FileMarks, JobId, RunFacts, State, Target};
use crate::planner::explicit::MADE_DIRECTORY;

/// What the builds must hear of a run that is now on record.
#[derive(Default)]
pub struct Committed {
    /// Its targets are not those of the job's last run.
    pub is_other: bool,
    /// That, or it has replaced another content on disk.
    pub has_changed: bool,
    /// It built on no old file.
    pub is_from_scratch: bool,
    /// It wrote a target of another job, whose result is now void.
    pub has_voided_another: bool,
    /// Sources that the job wrote itself.
    pub written_sources: Vec<FileId>,
    /// Sources that were edited after the job had read them.
    pub edited_sources: Vec<FileId>,
}

impl Recorder<'_> {
    /// Looks again at the inputs that the runner may know better than we do.
    fn poll_inputs(&mut self, inputs: &[Input]) {
        let is_in_doubt = |input: &&Input| {
            let record = &self.graph.files[input.file].record;
            let is_as_seen = match input.seen {
                Seen::Absent => {
                    record.content == Checksum::ABSENT && !record.marks.contains(FileMarks::DIRECTORY)
                }
                Seen::Directory => record.marks.contains(FileMarks::DIRECTORY),
                seen => seen == Seen::File(record.stamp),
            };
            match path::is_absolute(self.graph.files.name(input.file)) {
                true => !is_as_seen,
                false => {
                    self.disk.is_polled(input.file) || (!is_as_seen && matches!(input.seen, Seen::File(_)))
                }
            }
        };
        let files: Vec<_> = inputs.iter().filter(is_in_doubt).map(|input| input.file).collect();
        self.disk.poll(self.graph, files.into_iter());
    }

    /// Takes the runner's word for what it wrote.
    fn note_output(&mut self, output: &Output, is_remote: bool) {
        let write = if is_remote { Disk::written_remotely } else { Disk::written };
        write(self.disk, self.graph, output.file, output.after);
        if !output.flags.contains(TargetFlags::CRC) && output.after.is_some() {
            self.disk.trust_stamp(self.graph, output.file);
        }
    }

    pub fn take_in(&mut self, job: JobId, start: &Start, mut result: JobResult) -> Ended {
        self.disk.catch_up(self.graph);
        self.note_compilations(job, &result);
        let mut accesses = std::mem::take(&mut result.accesses);
        accesses.retain(|access| !self.disk.is_state(&access.name));
        let script = start.plan.script.as_deref();
        let finished = script.map(|script| self.end_script(job, (script, start), &mut result, &mut accesses));
        let mut classified = classify(self.graph, start, &accesses, &status);
        if start.plan.policy().dates_unopened_inputs {
            self.date_inputs(start, &accesses, &mut classified);
        }
        classified.built.iter().for_each(|&file| self.disk.set_built(self.graph, file, true));
        // With neither a trace nor a watch, nothing else would say that a target has changed.
        let unseen = classified.untouched.iter().filter(|target| target.content == Checksum::UNKNOWN);
        let mut awaited: Vec<_> =
            unseen.map(|target| target.file).chain(classified.made_directories.iter().copied()).collect();
        let written = classified.outputs.iter().map(|output| output.file);
        self.disk.mark_dirty(self.graph, written.chain(awaited.iter().copied()).collect());
        for output in &classified.outputs {
            self.note_output(output, start.is_remote);
            awaited.extend(
                output.after.filter(|&(_, content)| content == Checksum::UNKNOWN).map(|_| output.file),
            );
        }
        self.poll_inputs(&classified.inputs);
        let has_content =
            |input: &&Input| input.seen != Seen::Absent || self.graph.files.name(input.file).ends_with(b"/");
        awaited.extend(classified.inputs.iter().filter(has_content).map(|input| input.file));
        awaited.retain(|&file| self.disk.observe(self.graph, file).is_none());
        Ended { result, classified, awaited, finished }
    }

    /// The same for the files of a cache's entry, which have just been restored.
    pub fn take_in_hit(
        &mut self,
        job: JobId,
        start: &Start,
        entry: &Entry,
        deps: &[Dep],
        restored: Restored,
    ) -> Ended {
        let input = |&Dep { file, content, flags, marks }| Input {
            content: Some(content),
            marks,
            ..Input::new(file, Seen::Unknown, flags)
        };
        let inputs = deps.iter().map(input).collect();
        let mut classified =
            Classified { inputs, static_count: entry.static_deps.len(), ..Classified::default() };
        for (target, status) in entry.files.iter().zip(restored.statuses) {
            let (file, flags) = (self.graph.files.intern(&target.name), target.flags);
            let Some(status) = status else {
                classified.untouched.push(Target { file, content: Checksum::ABSENT, flags });
                continue;
            };
            let content =
                if flags.contains(TargetFlags::CRC) { target.content } else { stand_in_content(status) };
            let output = Output { file, flags, after: Some((status, content)), role: Role::Target };
            self.note_output(&output, false);
            if start.plan.policy().writes_freely {
                self.disk.set_built(self.graph, file, true);
            }
            classified.outputs.push(output);
        }
        self.logs.set_compilations(self.graph.jobs.name(job), &entry.compilations);
        let facts = &mut self.graph.jobs.edit(job).run;
        (facts.slot, facts.kept_tmp) = (RunFacts::CACHE_SLOT, false);
        (facts.granted, facts.job_tokens) = (entry.granted.as_slice().into(), entry.job_tokens);
        let result = JobResult {
            method: entry.method,
            duration: entry.duration,
            cpu_time: entry.cpu_time,
            peak_memory: entry.peak_memory,
            has_stdout: entry.stdout_size > 0,
            stderr: restored.stderr,
            ..JobResult::new(Ending::Exited(0), Moment::now())
        };
        let finished = start.plan.script.as_ref().map(|_| self.finished(job, &result));
        Ended { result, classified, awaited: Vec::new(), finished }
    }

    /// False while files are being hashed.
    pub fn is_ready(&mut self, ended: &mut Ended) -> bool {
        while let Some(&file) = ended.awaited.last() {
            if self.disk.observe(self.graph, file).is_none() {
                return false;
            }
            ended.awaited.pop();
        }
        let Classified { inputs, static_count, .. } = &mut ended.classified;
        for input in inputs[..*static_count]
            .iter_mut()
            .filter(|input| input.is_rewritten && !input.marks.contains(DepMarks::PROBED))
        {
            match self.disk.input_content(self.graph, input.file) {
                Ok(content) => input.content = Some(content),
                Err(file) => ended.awaited.push(file),
            }
        }
        ended.awaited.is_empty()
    }

    /// Makes a killed run of one whose files will not all be hashed. Its targets then go by their stamps, like
    /// those with `-Crc`, which lets the next run remove them unread.
    pub fn abandon(&mut self, ended: &mut Ended) {
        ended.result.ending = Ending::Killed;
        for output in &mut ended.classified.outputs {
            if let Some((status, content @ Checksum::UNKNOWN)) = &mut output.after
                && !self.graph.files[output.file].is_protected()
                && self.graph.files[output.file].record.content == Checksum::UNKNOWN
            {
                self.disk.hasher.cancel(output.file);
                *content = stand_in_content(*status);
                self.disk.written(self.graph, output.file, output.after);
                self.disk.trust_stamp(self.graph, output.file);
            }
        }
    }

    /// Two jobs that ran at once wrote `file`. Returns whether the other one offers it, and so must run again.
    fn void_rival(&mut self, file: FileId, rival: JobId) -> bool {
        let record = &self.graph.jobs[rival].record;
        let is_void = record.state == State::Succeeded
            && record.target(file).is_some_and(|it| it.flags.contains(TargetFlags::MATCH));
        if is_void {
            self.graph.jobs.edit(rival).state = State::Void;
            self.graph.invalidate_job(rival);
        }
        is_void
    }

    /// The job's new targets, and whether another job wrote one that it offers.
    fn targets(
        &mut self,
        job: JobId,
        start: &Start,
        classified: &Classified,
        committed: &mut Committed,
    ) -> (Vec<Target>, bool) {
        let writes_freely = start.plan.policy().writes_freely;
        let mut targets = classified.untouched.clone();
        for kept in targets.iter_mut().filter(|kept| kept.flags.contains(TargetFlags::MATCH)) {
            let node = &self.graph.files[kept.file];
            kept.content = if kept.content == Checksum::UNKNOWN { node.record.content } else { kept.content };
            // Where nothing clears the way for a job, a target that it left alone may be the user's own file.
            if !node.is_protected() && (!writes_freely || kept.content == Checksum::ABSENT) {
                self.graph.set_made(kept.file, job, kept.content);
            }
        }
        let mut has_clashed = false;
        for &Output { file, flags, after, role } in &classified.outputs {
            let node = &self.graph.files[file];
            let reported = after.map_or(Checksum::ABSENT, |(_, content)| content);
            let (content, made) = (
                if reported == Checksum::UNKNOWN { node.record.content } else { reported },
                node.record.made,
            );
            if node.is_protected() {
                committed.written_sources.push(file);
                self.graph.files.edit(file).marks.remove(FileMarks::ANNOUNCED);
            } else {
                let is_rival = |&other: &JobId| other != job && self.graph.jobs[other].ended_at > start.tick;
                let rival = made.map(|(other, _)| other).filter(|other| !writes_freely && is_rival(other));
                has_clashed |= rival.is_some() && flags.contains(TargetFlags::MATCH);
                committed.has_voided_another |= rival.is_some_and(|rival| self.void_rival(file, rival));
                let record = self.graph.files.edit(file);
                // The rival may have written last.
                record.marks.set(FileMarks::DOUBTED, rival.is_some() || role == Role::Mixed);
                match role {
                    Role::TaintedTarget | Role::SharedTarget | Role::TrespassOnEdit => record.made = None,
                    Role::Trespass if made.is_none() => {}
                    Role::Target | Role::Mixed | Role::Trespass => self.graph.set_made(file, job, content),
                }
            }
            if !matches!(role, Role::Trespass | Role::TrespassOnEdit) && content != Checksum::ABSENT {
                targets.push(Target { file, content, flags });
            }
        }
        // The front end makes a directory only once.
        targets.extend(
            self.graph.jobs[job]
                .record
                .targets
                .iter()
                .filter(|old| writes_freely && old.flags == MADE_DIRECTORY),
        );
        targets.sort_by_key(|target| (target.file, target.flags == MADE_DIRECTORY));
        targets.dedup_by_key(|target| target.file);
        (targets, has_clashed)
    }

    fn note_facts(&mut self, job: JobId, result: &JobResult) {
        let (old, has_stderr) = (&self.graph.jobs[job].record.run, !result.stderr.is_empty());
        for (suffix, is_obsolete) in
            [("stdout", old.has_stdout && !result.has_stdout), ("stderr", old.has_stderr && !has_stderr)]
        {
            if is_obsolete {
                let _ = self.logs.path(job, suffix).remove();
            }
        }
        let facts = &mut self.graph.jobs.edit(job).run;
        (facts.seconds, facts.cpu_seconds) = (result.duration.as_secs_f32(), result.cpu_time.as_secs_f32());
        (facts.started, facts.method) = (result.started, result.method);
        facts.peak_megabytes = result.peak_memory as f32 / 1e6;
        (facts.has_stdout, facts.has_stderr) = (result.has_stdout, has_stderr);
    }

    pub fn commit(&mut self, job: JobId, start: &Start, ended: &Ended, oldest: Oldest) -> Committed {
        let (Ended { result, classified, .. }, plan) = (ended, &start.plan);
        let (mut committed, mut state) = (Committed::default(), outcome(result, classified, &plan.settings));
        let (mut targets, has_clashed) = self.targets(job, start, classified, &mut committed);
        if has_clashed && state != State::Killed {
            state = State::Void;
        }
        let old = &self.graph.jobs[job].record.targets;
        if matches!(result.ending, Ending::Broken(_))
            && classified.outputs.is_empty()
            && !plan.policy().writes_freely
        {
            targets = old.to_vec();
        }
        let content = |target: &Target| (target.file, target.content);
        let replaces = |target: &Target| {
            start.preparation.before.get(&target.file).is_some_and(|&it| it != target.content)
        };
        committed.is_other = !old.iter().map(content).eq(targets.iter().map(content));
        committed.has_changed = committed.is_other
            || start.previous_state == State::NeverRan
            || targets.iter().any(replaces)
            || (targets.is_empty() && plan.policy().writes_freely);
        committed.is_from_scratch = match plan.script {
            Some(_) => plan.settings.cache.is_some() && self.is_replayable(start, classified),
            None => start.preparation.kept.is_empty() && !classified.wrote_old_file,
        };
        if state == State::Killed && plan.policy().guards_targets {
            self.remove_new_targets(classified);
        }
        if state != State::Killed {
            let was_edited = |input: &&Input| {
                let node = &self.graph.files[input.file];
                let differs = matches!(input.seen, Seen::File(stamp) if !stamp.equals_apart_from_ctime(node.record.stamp));
                node.is_protected() && input.content.is_none() && differs
            };
            committed.edited_sources =
                classified.inputs.iter().filter(was_edited).map(|input| input.file).collect();
            let deps = self.deps(job, start, ended, oldest);
            self.graph.set_deps(job, &deps, classified.static_count);
            self.graph.jobs.edit(job).command = plan.command;
        }
        self.note_facts(job, result);
        let record = self.graph.jobs.edit(job);
        if state == State::Succeeded {
            record.good_duration = Some(result.duration.as_secs_f32());
        }
        (record.targets, record.resources, record.state) =
            (targets.into(), plan.settings.resources_digest, state);
        self.graph.jobs[job].ended_at = self.disk.next_tick();
        committed
    }
}
