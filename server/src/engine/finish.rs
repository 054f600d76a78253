//! Records the end of a run, and hands the job back to the builds that wait for it.

use std::time::Duration;

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::event::{Keyword, Line};
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{Ending, JobResult, Seen};
use lmake_proto::path;
use lmake_proto::request::Reply;
use lmake_proto::stamp::Moment;
use nix::sys::signal::Signal;

use super::Engine;
use super::build::{Build, JobFault, Node, Phase, Unreported};
use super::digest::{Digest, Input, Role, Sorted, Sorter};
use super::disk::{Disk, listed_directory};
use super::hints;
use super::launch::Run;
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{Dep, DepMarks, Failure, FileId, FileMarks, JobId, State, Target, Tick};
use crate::rules::{JobTargets, Rule, job_stems};

/// How a run ended, leaving aside whether its dependencies were up to date.
fn outcome(result: &JobResult, sorted: &Sorted, rule: &Rule) -> State {
    let mut failure =
        Failure { causes: Vec::new(), timed_out: false, wrote_source: sorted.wrote_source, transient: false };
    let cause = match &result.ending {
        Ending::Killed => return State::Killed,
        Ending::DepsOutOfDate => return State::Void,
        Ending::Exited(0) => None,
        Ending::Exited(code) => Some(format!("exit code {code}")),
        Ending::Signaled(number) => {
            let signal = Signal::try_from(*number).ok();
            use Signal::{SIGHUP, SIGINT, SIGKILL, SIGTERM};
            failure.transient = matches!(signal, Some(SIGHUP | SIGINT | SIGKILL | SIGTERM));
            Some(format!("killed by signal {number} ({})", signal.map_or("unknown", Signal::as_str)))
        }
        Ending::TimedOut => {
            failure.timed_out = true;
            Some(format!("timeout after {} s", rule.recipe.timeout))
        }
        Ending::Broken(cause) => {
            failure.transient = true;
            Some(cause.clone())
        }
    };
    // The job cannot help a full disk, and the next request may find room.
    failure.transient |= ["No space left on device", "Disk quota exceeded"]
        .iter()
        .any(|text| result.stderr.contains_str(text));
    let ended_well = cause.is_none();
    failure.causes.extend(cause.map(Line::new));
    failure.causes.extend(hints::ending(&result.ending));
    if let Some(cause) = &result.incomplete {
        failure.transient = true;
        failure.causes.push(Line::new(format!("the trace is incomplete: {cause}")));
    }
    failure.causes.extend(sorted.illegal.iter().cloned());
    if ended_well {
        failure.causes.extend(sorted.missing.iter().cloned());
        if !result.stderr.is_empty() && !rule.recipe.allow_stderr {
            failure.causes.extend(["non-empty stderr", hints::STDERR].map(Line::new));
        }
    }
    if sorted.outputs.iter().any(|output| output.role == Role::TaintedTarget) && sorted.illegal.is_empty() {
        State::Void
    } else if failure.causes.is_empty() {
        State::Succeeded
    } else {
        State::Failed(Box::new(failure))
    }
}

/// The first `stderr_len` lines.
pub fn shown_stderr(mut stderr: BString, rule: Option<&Rule>) -> BString {
    if let Some(limit) = rule.and_then(|rule| rule.recipe.stderr_len) {
        let kept: usize = stderr.lines_with_terminator().take(limit as usize).map(<[u8]>::len).sum();
        if kept < stderr.len() {
            stderr.truncate(kept);
            stderr.extend_from_slice(b"... (lshow -e shows it all)\n");
        }
    }
    stderr
}

impl Engine {
    pub(super) fn release(&mut self, job: JobId) -> Option<()> {
        let slot = self.runs.get(&job)?.slot?;
        self.time_run(job);
        let run = self.runs.get_mut(&job)?;
        run.slot = None;
        run.announce_at = None;
        self.pool.release(&run.grant);
        self.runners.release(slot, run.grant.is_remote());
        self.slot_jobs.remove(&slot);
        // The runner has cleared these, and with no inotify nothing else would say so.
        let claimed: Vec<_> = run.preparation.claims.files().collect();
        if run.away.is_some() {
            claimed.iter().for_each(|&file| self.disk.poll_from_now_on(file));
        }
        self.suspect(claimed);
        self.close_jobserver(job);
        Some(())
    }

    /// Looks again at those that the runner may know better than we do.
    pub(super) fn suspect_inputs<'a>(&mut self, inputs: impl Iterator<Item = &'a Input>) {
        let is_in_doubt = |input: &&Input| {
            let is_as_seen = input.seen == Seen::File(self.graph.files[input.file].record.stamp);
            match path::is_absolute(self.graph.files.name(input.file)) {
                true => !is_as_seen,
                false => {
                    self.disk.is_polled(input.file) || (!is_as_seen && matches!(input.seen, Seen::File(_)))
                }
            }
        };
        let changed = self.disk.poll(&self.graph, inputs.filter(is_in_doubt).map(|input| input.file));
        self.suspect(changed);
    }

    pub(super) fn run_ended(&mut self, job: JobId, mut result: JobResult) {
        self.release(job);
        self.catch_up();
        self.note_compilations(job, std::iter::once(&result));
        let rules = self.rules.clone();
        let rule = &rules.rules[self.rule_index(job)];
        let stems = job_stems(self.graph.jobs.name(job));
        let Some(run) = self.runs.get(&job) else { return };
        let write = if run.away.is_some() { Disk::written_remotely } else { Disk::written };
        let accesses = std::mem::take(&mut result.accesses);
        let sorted = Sorter::sort(&mut self.graph, job, rule, &JobTargets::new(rule, &stems), run, &accesses);

        self.suspect(sorted.outputs.iter().map(|output| output.file).collect());
        let mut awaited = Vec::new();
        for output in &sorted.outputs {
            write(&mut self.disk, &mut self.graph, output.file, output.after);
            if !output.flags.contains(TargetFlags::CRC) && output.after.is_some() {
                // Hashing it after all would make it look edited.
                self.graph.files.edit(output.file).marks.insert(FileMarks::SETTLED);
            }
            awaited.extend(
                output.after.is_some_and(|(_, content)| content == Checksum::UNKNOWN).then_some(output.file),
            );
        }
        self.suspect_inputs(sorted.inputs.iter());
        let has_content = |input: &&Input| {
            input.seen != Seen::Absent || listed_directory(self.graph.files.name(input.file)).is_some()
        };
        awaited.extend(sorted.inputs.iter().filter(has_content).map(|input| input.file));
        awaited.retain(|&file| self.observe(file).is_none());
        if let Some(run) = self.runs.get_mut(&job) {
            run.digest = Some(Box::new(Digest { result, sorted, awaited }));
        }
        self.try_to_finish(job);
    }

    pub(super) fn try_to_finish(&mut self, job: JobId) -> Option<()> {
        let awaited = &mut self.runs.get_mut(&job)?.digest.as_mut()?.awaited;
        while let Some(&file) = awaited.last() {
            if self.disk.observe(&mut self.graph, file).is_none() {
                break;
            }
            awaited.pop();
        }
        let is_whole = awaited.is_empty();
        if !is_whole && self.is_run_wanted(job) {
            return None;
        }
        let mut run = self.runs.remove(&job)?;
        let mut digest = *run.digest.take()?;
        if !is_whole {
            self.abandon_digest(&mut digest);
        }
        self.finish(job, run, digest.result, digest.sorted);
        Some(())
    }

    /// What the job read, or `UNKNOWN` if the file may have changed under it.
    pub(super) fn content_read(&self, input: &Input, started_at: Tick, started: Moment) -> Checksum {
        let (name, node) = (self.graph.files.name(input.file), &self.graph.files[input.file]);
        let is_unchanged = node.changed_at < started_at;
        let is_sound = match (input.content, listed_directory(name), input.seen) {
            (Some(content), ..) => return content,

            (_, Some(directory), _) => {
                is_unchanged
                    || (self.sources_changed_at < started_at
                        && self.disk.is_listing_steady(&self.graph, directory, started))
            }
            (.., Seen::Directory) if self.disk.holds_sources(name) => return SEEN_DIRECTORY,
            (.., Seen::Directory | Seen::Absent) => return Checksum::ABSENT,
            (.., Seen::Unknown) => false,
            (.., Seen::File(stamp)) if is_unchanged => stamp.equals_apart_from_ctime(node.record.stamp),
            (.., Seen::File(stamp)) => stamp == node.record.stamp && node.ctime.is_settled(started),
        };
        if is_sound { node.record.content } else { Checksum::UNKNOWN }
    }

    fn deps(&mut self, run: &Run, inputs: &[Input], started: Moment) -> Vec<Dep> {
        let margin = run.away.as_ref().map_or(self.config().local.margin, |away| away.settings.margin);
        let started = started.minus(Duration::try_from_secs_f64(margin).unwrap_or_default());
        let mut deps = Vec::with_capacity(inputs.len());
        for input in inputs {
            let (file, flags) = (input.file, input.flags);
            let mut dep = Dep {
                file,
                flags,
                content: self.content_read(input, run.started_at, started),
                marks: input.marks,
            };
            if let Some(answer) = run.answers.get(&file) {
                dep.marks |= if answer.ok == Some(true) {
                    DepMarks::ASKED
                } else {
                    DepMarks::ASKED | DepMarks::WAS_IN_ERROR
                };
                if answer.ok.is_none() || answer.checksum != dep.content {
                    dep.content = Checksum::UNKNOWN;
                }
            }
            let node = &self.graph.files[file];
            if node.is_protected()
                && input.content.is_none()
                && matches!(input.seen, Seen::File(stamp) if !stamp.equals_apart_from_ctime(node.record.stamp))
            {
                // One that joined the run later may have begun after the edit; for it, the job just runs again.
                let has_used = |build: &Build| {
                    run.builds.contains(&build.client.id) && build.started_at < run.started_at
                };
                for build in self.builds.values_mut().filter(|build| has_used(build)) {
                    build.use_source(file, run.started_at);
                }
            }
            deps.push(dep);
        }
        deps
    }

    /// Two jobs that ran at once wrote `file`. Whichever offers it must run again; returns if `job` does.
    fn settle_clash(&mut self, file: FileId, flags: TargetFlags, other: JobId) -> bool {
        let is_offered = |target: &Target| target.flags.contains(TargetFlags::MATCH);
        let record = &self.graph.jobs[other].record;
        if record.state == State::Succeeded && record.target(file).is_some_and(is_offered) {
            self.graph.jobs.edit(other).state = State::Void;
            self.graph.invalidate_job(other);
            self.builds.values_mut().for_each(|build| build.doubt_conclusions());
        }
        flags.contains(TargetFlags::MATCH)
    }

    /// The job's new targets, and whether another job got in its way.
    fn targets(&mut self, job: JobId, run: &Run, sorted: &Sorted) -> (Vec<Target>, bool) {
        let mut targets = sorted.untouched.clone();
        for kept in targets.iter().filter(|kept| kept.flags.contains(TargetFlags::MATCH)) {
            if !self.graph.files[kept.file].is_protected() {
                self.graph.set_made(kept.file, job, kept.content);
            }
        }
        let mut has_clashed = false;
        for output in &sorted.outputs {
            let (file, flags) = (output.file, output.flags);
            let node = &self.graph.files[file];
            let reported = output.after.map_or(Checksum::ABSENT, |(_, content)| content);
            let content = if reported == Checksum::UNKNOWN { node.record.content } else { reported };
            if node.is_protected() {
                self.builds.values_mut().for_each(|build| *build.first_use(file) = 0);
                self.graph.files.edit(file).marks.remove(FileMarks::ANNOUNCED);
            } else {
                let made = node.record.made;
                let is_rival =
                    |&other: &JobId| other != job && self.graph.jobs[other].ended_at > run.started_at;
                let rival = made.map(|(other, _)| other).filter(is_rival);
                has_clashed |= rival.is_some_and(|other| self.settle_clash(file, flags, other));
                let record = self.graph.files.edit(file);
                // The rival may have written last.
                record.marks.set(FileMarks::DOUBTED, rival.is_some());
                match output.role {
                    Role::TaintedTarget | Role::SharedTarget | Role::TrespassOnEdit => record.made = None,
                    Role::Trespass if made.is_none() => {}
                    Role::Target | Role::Trespass => self.graph.set_made(file, job, content),
                }
            }
            if !matches!(output.role, Role::Trespass | Role::TrespassOnEdit) && content != Checksum::ABSENT {
                targets.push(Target { file, content, flags });
            }
        }
        targets.sort_unstable_by_key(|target| target.file);
        (targets, has_clashed)
    }

    fn record_facts(&mut self, job: JobId, result: &JobResult) {
        let old = &self.graph.jobs[job].record.run;
        let has_stderr = !result.stderr.is_empty();
        for (suffix, is_obsolete) in
            [("stdout", old.has_stdout && !result.has_stdout), ("stderr", old.has_stderr && !has_stderr)]
        {
            if is_obsolete {
                let _ = self.local.output_prefix(job).with_suffix(suffix).remove();
            }
        }
        let facts = &mut self.graph.jobs.edit(job).run;
        (facts.seconds, facts.cpu_seconds) = (result.duration.as_secs_f32(), result.cpu_time.as_secs_f32());
        (facts.started, facts.method) = (result.started, result.method);
        facts.peak_megabytes = result.peak_memory as f32 / 1e6;
        (facts.has_stdout, facts.has_stderr) = (result.has_stdout, has_stderr);
    }

    fn finish(&mut self, job: JobId, mut run: Run, result: JobResult, sorted: Sorted) {
        let rules = self.rules.clone();
        let rule = &rules.rules[self.rule_index(job)];
        let mut state = outcome(&result, &sorted, rule);
        let (mut targets, has_clashed) = self.targets(job, &run, &sorted);
        if has_clashed && state != State::Killed {
            state = State::Void;
        }
        let old = &self.graph.jobs[job].record.targets;
        if matches!(result.ending, Ending::Broken(_)) && sorted.outputs.is_empty() {
            targets = old.to_vec();
        }
        let contents = |targets: &[Target]| {
            targets.iter().map(|target| (target.file, target.content)).collect::<Vec<_>>()
        };
        let is_other = contents(old) != contents(&targets);
        let replaced = |target: &Target| {
            run.preparation.before.get(&target.file).is_some_and(|&before| before != target.content)
        };
        let changed = is_other || run.previous_state == State::NeverRan || targets.iter().any(replaced);

        if state != State::Killed {
            let (mut deps, command) =
                (self.deps(&run, &sorted.inputs, result.started), self.command_digest(job));
            // An entry of the cache has these already.
            if !self.graph.jobs[job].record.run.is_hit() {
                let began = self.builds.values().map(|build| build.asked_at).min();
                self.add_untracked_entries(&mut deps, began.unwrap_or(result.started));
                self.add_built_entries(job, &mut deps, run.started_at);
            }
            self.graph.set_deps(job, deps.into());
            let record = self.graph.jobs.edit(job);
            (record.static_count, record.command) = (sorted.static_count as u32, command);
        }
        if state == State::Succeeded {
            self.learn_duration(job, result.duration);
        }
        self.record_facts(job, &result);
        let is_from_scratch = run.preparation.kept.is_empty() && !sorted.wrote_old_file;
        self.note_run_for_cache(job, is_from_scratch, result.surroundings);
        let record = self.graph.jobs.edit(job);
        (record.targets, record.resources, record.state) = (targets.into(), rule.resources_digest, state);
        self.graph.jobs[job].ended_at = self.disk.next_tick();
        tracing::debug!(job = %self.job_name(job).name, state = ?self.graph.jobs[job].record.state, "ended");

        let mut notes = std::mem::take(&mut run.preparation.notes);
        notes.extend(
            result.quarantined.iter().map(|(name, place)| run.preparation.describe_quarantine(name, place)),
        );
        if let Some(warning) = result.warning.filter(|warning| self.warnings.insert(warning.clone())) {
            run.builds
                .iter()
                .filter_map(|id| self.builds.get(id))
                .for_each(|build| build.client.send(&Reply::Notice(Line::new(&warning))));
        }
        let stderr = shown_stderr(result.stderr, Some(rule));
        let report = || Unreported {
            changed,
            duration: result.duration,
            host: run.host(),
            stderr: stderr.clone(),
            notes: notes.clone(),
            deferred: false,
        };
        self.hand_back(job, &run, is_other, report);
    }

    fn hand_back(&mut self, job: JobId, run: &Run, is_other: bool, report: impl Fn() -> Unreported) {
        let (name, node) = (self.job_name(job), &self.graph.jobs[job]);
        for build in self.builds.values_mut() {
            node.offered.iter().for_each(|file| drop(build.makers.remove(file)));
            if !run.builds.contains(&build.client.id) {
                continue;
            }
            build.running -= 1;
            build.is_disturbed = true;
            build.conclude(Node::Query(job));
            let attempts = build.attempts.entry(job).or_default();
            let is_restored = attempts.restore.is_some();
            attempts.runs += u32::from(node.record.state != State::Killed);
            attempts.skip_doubtful = false;
            match &node.record.state {
                _ if build.is_interrupted => build.report(Keyword::Killed, name.clone(), report()),
                // It was another build's interrupt.
                State::Killed => {}
                State::Void => build.report(Keyword::Rerun, name.clone(), report()),
                _ => attempts.unreported = Some(Box::new(report())),
            }
            // Jobs may have been found up to date with what it made before.
            if is_other && is_restored {
                build.doubt_conclusions();
            }
            if !build.is_interrupted {
                build.wake(Node::Job(job));
            }
        }
        self.unblock(run);
    }

    pub(super) fn unblock(&mut self, run: &Run) {
        for (id, job) in &run.blocked {
            if let Some(build) =
                self.builds.get_mut(id).filter(|build| build.phase(Node::Job(*job)) == Some(Phase::Blocked))
            {
                build.wake(Node::Job(*job));
            }
        }
    }

    /// No result will come. The record stays `Started`, as after a crash.
    pub(super) fn lose_run(&mut self, job: JobId, keyword: Keyword, causes: Vec<Line>) {
        self.release(job);
        let Some(run) = self.runs.remove(&job) else { return };
        let name = self.job_name(job);
        for build in self.builds.values_mut().filter(|build| run.builds.contains(&build.client.id)) {
            build.running -= 1;
            build.count(keyword);
            build.say(keyword, name.clone(), causes.clone());
            build.fail(job, JobFault::Refused(causes.clone()), true);
            build.conclude(Node::Query(job));
            build.conclude(Node::Job(job));
        }
        self.unblock(&run);
    }
}
