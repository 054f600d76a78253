//! What a build makes of the end of a run that it was waiting for.

use lmake_proto::event::{JobName, Keyword, Line};

use super::{Build, JobFault, Node, Unreported};
use crate::exec::Run;
use crate::graph::{JobId, State};

impl Build {
    fn leave_run(&mut self, job: JobId) {
        self.running -= 1;
        self.conclude(Node::Question(job));
    }

    /// The run is on record, and has left the job in this `state`. With `is_other`, its targets are not those of the last.
    pub fn take_back(&mut self, job: JobId, run: &Run, state: &State, is_other: bool, report: Unreported) {
        self.leave_run(job);
        if self.is_interrupted {
            return self.report(Keyword::Killed, run.name.clone(), report);
        }
        if run.start.plan.script.is_some() {
            return self.hold_run(job, run.start.tick, state, report);
        }
        if run.start.plan.policy().reads_disk {
            return self.conclude_run(job, run.name.clone(), state, report);
        }
        self.is_disturbed = true;
        let attempts = self.attempts.entry(job).or_default();
        let is_restored = attempts.restore.is_some();
        attempts.runs += u32::from(*state != State::Killed);
        attempts.skip_doubtful = false;
        match state {
            // It was another build's interrupt.
            State::Killed => {}
            State::Void => self.report(Keyword::Rerun, run.name.clone(), report),
            _ => attempts.unreported = Some(Box::new(report)),
        }
        // Jobs may have been found up to date with what it made before.
        if is_other && is_restored {
            self.doubt_conclusions();
        }
        self.wake(Node::Job(job));
    }

    /// For a job that is not judged again after its run.
    fn conclude_run(&mut self, job: JobId, name: JobName, state: &State, mut report: Unreported) {
        let keyword = if let State::Failed(failure) = state {
            report.notes.splice(..0, failure.causes.iter().cloned());
            self.fail(job, JobFault::Own, true);
            Keyword::Failed
        } else {
            self.concluded.insert(job);
            if report.changed { Keyword::Done } else { Keyword::Steady }
        };
        self.explicit
            .iter()
            .for_each(|explicit| self.passes.note_run(explicit, job, keyword == Keyword::Failed));
        self.report(keyword, name, report);
        self.conclude(Node::Job(job));
    }

    /// No result will come, and this build does not try again.
    pub fn lose_run(&mut self, job: JobId, run: &Run, keyword: Keyword, causes: &[Line]) {
        self.leave_run(job);
        self.count(keyword);
        self.say(keyword, run.name.clone(), causes.to_vec());
        self.fail(job, JobFault::Refused(causes.to_vec()), true);
        self.conclude(Node::Job(job));
    }

    /// No result will come, and the job is judged again.
    pub fn retry_run(&mut self, job: JobId, run: &Run) {
        if self.is_interrupted {
            return self.lose_run(job, run, Keyword::Killed, &[]);
        }
        self.leave_run(job);
        self.wake(Node::Job(job));
    }
}
