//! Answers a running job that asks about its dependencies. It never waits for another job, which may
//! need the resources that it holds: it is told that they are out of date, and runs again later.

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::job::{Access, DepState, Seen, ToRunner};

use super::Engine;
use super::build::Node;
use super::digest::{Input, Sorter};
use super::walk::{Found, Need, Pending, Step, Walk};
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{DepMarks, FileId, JobId};
use crate::rules::{JobTargets, job_stems};

const UNKNOWN: DepState = DepState { ok: None, checksum: Checksum::UNKNOWN };

pub enum Question {
    Check(Vec<Input>),
    States(Vec<FileId>),
}

impl Engine {
    pub fn check_deps(&mut self, job: JobId, accesses: &[Access]) {
        let rules = self.rules.clone();
        let (rule, stems) = (&rules.rules[self.rule_index(job)], job_stems(self.graph.jobs.name(job)));
        let Some(run) = self.runs.get(&job) else { return };
        let classified = Sorter::sort(&mut self.graph, job, rule, &JobTargets::new(rule, &stems), run, accesses);
        self.pose(job, Question::Check(classified.inputs));
    }

    pub fn ask_deps(&mut self, job: JobId, names: &[Name]) {
        let files = names.iter().map(|name| self.graph.files.intern(name)).collect();
        self.pose(job, Question::States(files));
    }

    pub fn pose(&mut self, job: JobId, question: Question) {
        self.catch_up();
        let Some(run) = self.runs.get_mut(&job) else { return };
        let listening = self
            .builds
            .values_mut()
            .find(|build| run.builds.contains(&build.client.id) && !build.is_interrupted);
        match (listening, run.slot, question) {
            (Some(build), _, question) => {
                run.question = Some(question);
                build.wake(Node::Query(job));
            }
            (None, Some(slot), Question::Check(_)) => self.runners.send(slot, &ToRunner::DepsChecked(false)),
            (None, Some(slot), Question::States(files)) => {
                run.answers.extend(files.iter().map(|&file| (file, UNKNOWN)));
                self.runners.send(slot, &ToRunner::DepStates(vec![UNKNOWN; files.len()]));
            }
            (None, None, _) => {}
        }
    }
}

impl Walk<'_> {
    fn is_as_seen(&self, input: &Input, found: &Found) -> bool {
        let files = &self.engine.graph.files;
        found.fault_for(input.flags).is_none()
            && match input.seen {
                _ if input.content.is_some() || files.name(input.file).ends_with(b"/") => true,
                Seen::File(stamp) => stamp.equals_apart_from_ctime(files[input.file].record.stamp),
                Seen::Absent | Seen::Directory => {
                    matches!(found.content, Checksum::ABSENT | SEEN_DIRECTORY)
                }
                Seen::Unknown => false,
            }
    }

    pub fn examine_query(&mut self, job: JobId) -> Result<Step, Pending> {
        let Some(question) = self.engine.runs.get_mut(&job).and_then(|run| run.question.take()) else {
            return Ok(Step::Concluded);
        };
        let mut is_pending = false;
        self.frame.depth = self.build.visits.get(&Node::Job(job)).map_or(0, |visit| visit.depth) + 1;
        let mut find = |walk: &mut Self, file, marks: DepMarks| {
            let found = if marks.contains(DepMarks::OWN) {
                walk.own_file(file)
            } else {
                walk.file(file, Need::OnDisk)
            };
            is_pending |= found.is_err();
            found.ok()
        };
        let reply = match &question {
            Question::Check(inputs) => {
                let mut all_sound = true;
                // What comes after a barrier may not be wanted at all.
                for (index, input) in inputs.iter().enumerate() {
                    // It was on disk before the job began.
                    if self.engine.static_dep(job, index).is_some()
                        && self.engine.graph.files[input.file].state.contains(crate::graph::FileState::LINKED)
                    {
                        continue;
                    }
                    if !all_sound && input.marks.contains(DepMarks::BARRIER) {
                        break;
                    }
                    all_sound &= find(self, input.file, input.marks)
                        .is_some_and(|found| self.is_as_seen(input, &found));
                }
                ToRunner::DepsChecked(all_sound)
            }
            Question::States(files) => {
                let state = |found: Found| DepState {
                    ok: Some(found.fault_for(DepFlags::all()).is_none()),
                    checksum: found.content,
                };
                ToRunner::DepStates(
                    files
                        .iter()
                        .map(|&file| find(self, file, DepMarks::empty()).map_or(UNKNOWN, state))
                        .collect(),
                )
            }
        };
        let Some(run) = self.engine.runs.get_mut(&job) else { return Ok(Step::Concluded) };
        if is_pending && self.frame.job_waits == 0 {
            run.question = Some(question);
            return Err(Pending);
        }
        if let (Question::States(files), ToRunner::DepStates(states)) = (question, &reply) {
            for (file, state) in files.into_iter().zip(states) {
                run.answers.entry(file).or_insert(*state);
            }
        }
        run.slot.into_iter().for_each(|slot| self.engine.runners.send(slot, &reply));
        Ok(Step::Concluded)
    }
}
