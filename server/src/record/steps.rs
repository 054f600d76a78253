//! Makes one result of all the commands that a client ran for a job, and of what it did itself.

use lmake_proto::flow::{Outcome, Step};
use lmake_proto::job::{Access, Ending, JobResult, Seen, Uses};
use lmake_proto::stamp::Moment;
use rustc_hash::FxHashMap;

/// Adds to `merged` what a later step did to the same file.
fn add(merged: &mut Access, later: Access) {
    let is_only_searched = |access: &Access| !access.listed || access.uses.contains(Uses::SEARCHED);
    let only_searched = is_only_searched(merged) && is_only_searched(&later);
    if merged.written.is_none() {
        merged.read = merged.read.max(later.read);
    }
    merged.listed |= later.listed;
    merged.uses |= later.uses;
    merged.uses.set(Uses::SEARCHED, only_searched);
    merged.written = later.written.or(merged.written);
    merged.dep_flags = merged.dep_flags.or(later.dep_flags);
}

/// One access for each file, with the start of the command that first made it.
pub fn merge(steps: Vec<Step>, outcome: Outcome, began: Moment) -> JobResult {
    let ending = match outcome {
        Outcome::Done => Ending::Exited(0),
        Outcome::Unsettled => Ending::DepsOutOfDate,
        Outcome::Failed(cause) => Ending::Broken(cause),
    };
    let (mut whole, mut places) = (JobResult::new(ending, began), FxHashMap::default());
    for step in steps {
        let (accesses, started, uses) = match step {
            Step::Ran { mut result, only_searches } => {
                whole.compilations.append(&mut result.compilations);
                whole.incomplete = whole.incomplete.or(result.incomplete);
                whole.warning = whole.warning.or(result.warning);
                whole.cpu_time += result.cpu_time;
                (whole.peak_memory, whole.method) =
                    (whole.peak_memory.max(result.peak_memory), result.method);
                (result.accesses, result.started, if only_searches { Uses::SEARCHED } else { Uses::empty() })
            }
            Step::Touched(access) => (vec![access], began, Uses::empty()),
            Step::MadeDirectory(name) => (vec![Access::new(name, Seen::Absent)], began, Uses::MADE_FOR_JOB),
        };
        for mut access in accesses.into_iter().filter(|access| !access.is_fleeting()) {
            access.uses |= uses;
            access.note_own_uses();
            access.started = Some(started);
            match *places.entry(access.name.clone()).or_insert(whole.accesses.len()) {
                place if place < whole.accesses.len() => add(&mut whole.accesses[place], access),
                _ => whole.accesses.push(access),
            }
        }
    }
    whole
}

#[cfg(test)]
mod tests {
    use lmake_proto::job::Written;

    use lmake_proto::job::Read;

    use super::*;

    #[test]
    fn only_a_read_before_the_first_write_counts() {
        let step = |letter| {
            let (read, written) =
                if letter == 'r' { (Read::Content, None) } else { (Read::No, Some(Written { after: None })) };
            Step::Touched(Access { read, written, ..Access::new("file".into(), Seen::Unknown) })
        };
        for (letters, read, is_written) in
            [("rr", Read::Content, false), ("rw", Read::Content, true), ("wr", Read::No, true)]
        {
            let result = merge(letters.chars().map(step).collect(), Outcome::Done, Moment::default());
            let found: Vec<_> = result.accesses.iter().map(|it| (it.read, it.written.is_some())).collect();
            assert_eq!(found, [(read, is_written)], "{letters}");
        }
    }
}
