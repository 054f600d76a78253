//! Answers a running job that asks about its dependencies. It never waits for another job, which may
//! need the resources that it holds: it is told that they are out of date, and runs again later.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;
use lmake_proto::job::{DepState, Seen, ToRunner};

use super::staleness::{Found, Need, Pending};
use super::walk::{Step, Walk};
use super::{Builds, Node};
use crate::exec::{Executor, JobQuestion};
use crate::graph::{DepMarks, FileState, JobId, SEEN_DIRECTORY};
use crate::record::classify::Input;

const UNKNOWN: DepState = DepState { ok: None, checksum: Checksum::UNKNOWN };

/// Has one of the builds that wait for the job answer. With none left, nothing is up to date.
pub fn pose(exec: &mut Executor, builds: &mut Builds, job: JobId, question: JobQuestion) {
    let Some(run) = exec.runs.get_mut(&job) else { return };
    let listening =
        builds.values_mut().find(|build| run.builds.contains(&build.client.id) && !build.is_interrupted);
    match (listening, run.slot, question) {
        (Some(build), _, question) => {
            run.question = Some(question);
            build.wake(Node::Question(job));
        }
        (None, Some(slot), JobQuestion::Check(_)) => exec.runners.send(slot, &ToRunner::DepsChecked(false)),
        (None, Some(slot), JobQuestion::States(files)) => {
            run.start.answers.extend(files.iter().map(|&file| (file, UNKNOWN)));
            exec.runners.send(slot, &ToRunner::DepStates(vec![UNKNOWN; files.len()]));
        }
        (None, None, _) => {}
    }
}

impl Walk<'_> {
    fn is_as_seen(&self, input: &Input, found: &Found) -> bool {
        let files = &self.graph.files;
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

    pub fn answer_question(&mut self, job: JobId) -> Result<Step, Pending> {
        let Some(question) = self.exec.runs.get_mut(&job).and_then(|run| run.question.take()) else {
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
            JobQuestion::Check(inputs) => {
                let mut all_sound = true;
                // What comes after a barrier may not be wanted at all.
                for (index, input) in inputs.iter().enumerate() {
                    // It was on disk before the job began.
                    if index < self.planner.static_deps(job).len()
                        && self.graph.files[input.file].state.contains(FileState::LINKED)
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
            JobQuestion::States(files) => {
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
        let Some(run) = self.exec.runs.get_mut(&job) else { return Ok(Step::Concluded) };
        if is_pending && self.frame.job_waits == 0 {
            run.question = Some(question);
            return Err(Pending);
        }
        if let (JobQuestion::States(files), ToRunner::DepStates(states)) = (question, &reply) {
            for (file, state) in files.into_iter().zip(states) {
                run.start.answers.entry(file).or_insert(*state);
            }
        }
        run.slot.into_iter().for_each(|slot| self.exec.runners.send(slot, &reply));
        Ok(Step::Concluded)
    }
}
