//! How a run ended, and what the user is shown of that.

use bstr::ByteSlice;
use lmake_proto::event::Line;
use lmake_proto::job::{Ending, JobResult};
use nix::sys::signal::Signal;

use super::classify::{Classified, Role};
use crate::graph::{Failure, State};
use crate::hints;
use crate::plan::Settings;

/// How a run ended, leaving aside whether its dependencies were up to date.
pub fn outcome(result: &JobResult, classified: &Classified, settings: &Settings) -> State {
    let mut failure = Failure {
        causes: Vec::new(),
        timed_out: false,
        wrote_source: classified.wrote_source,
        transient: false,
    };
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
            Some(format!("timeout after {} s", settings.timeout.unwrap_or_default().as_secs_f64()))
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
    failure.causes.extend(cause.iter().flat_map(|cause| cause.lines()).map(Line::new));
    failure.causes.extend(hints::ending(&result.ending));
    // The job has done its work, which the client has told the user; only its record is of no use.
    if result.incomplete.is_some() && ended_well && settings.policy.reads_disk {
        return State::Void;
    }
    if let Some(cause) = &result.incomplete {
        failure.transient = true;
        failure.causes.push(Line::new(format!("the trace is incomplete: {cause}")));
    }
    failure.causes.extend(classified.illegal.iter().cloned());
    if ended_well {
        failure.causes.extend(classified.missing.iter().cloned());
        if !result.stderr.is_empty() && !settings.allow_stderr {
            failure.causes.extend(["non-empty stderr", hints::STDERR].map(Line::new));
        }
    }
    if classified.outputs.iter().any(|output| output.role == Role::TaintedTarget)
        && classified.illegal.is_empty()
    {
        State::Void
    } else if failure.causes.is_empty() {
        State::Succeeded
    } else {
        State::Failed(Box::new(failure))
    }
}
