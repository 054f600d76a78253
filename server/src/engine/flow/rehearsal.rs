//! Tells a flow's forecast as the events of a dry run.

use lmake_proto::event::{Keyword, Line};
use lmake_proto::flow::{JobFlags, JobIndex, Verdict};

use super::FlowGraph;
use crate::engine::walk::Walk;
use crate::graph::{Staleness, State};

impl Walk<'_> {
    /// `verdicts` are by rank.
    pub(super) fn tell_forecast(
        &mut self,
        flow: &FlowGraph,
        rank: JobIndex,
        reason: Option<Staleness>,
        verdicts: &[Verdict],
    ) {
        let (definition, engine) = (&flow[rank], &*self.engine);
        let is_stale = |rank: JobIndex| verdicts[rank as usize] != Verdict::UpToDate;
        let Some(command) = definition.command.filter(|_| is_stale(rank)) else { return };
        let record = &engine.graph.jobs[definition.job].record;
        let is_sound = record.state == State::Succeeded && record.command == flow.digest_on_record(command).0;
        let unless_same = if flow.policy.compares_dates { Keyword::WillRun } else { Keyword::MayRun };
        let (keyword, note) = match reason {
            Some(_) if record.state == State::NeverRan => {
                (Keyword::WillRun, engine.describe_staleness(Staleness::NeverRan))
            }
            Some(Staleness::Forced) => (Keyword::WillRun, Line::new("it runs every time")),
            // It is judged again once that file is made, which may bring back what it read.
            Some(Staleness::DepChanged(file))
                if is_sound
                    && flow.makers.get(&file).is_some_and(|&maker| maker != rank && is_stale(maker)) =>
            {
                (unless_same, engine.describe_foreseen_dep(file))
            }
            Some(reason) => (Keyword::WillRun, engine.describe_staleness(reason)),
            None if verdicts[rank as usize] == Verdict::Linked => {
                (Keyword::WillRun, Line::new("it is linked to a job that is out of date"))
            }
            None => {
                let counts =
                    |&need: &JobIndex| is_stale(need) && !flow[need].flags.contains(JobFlags::ORDER_ONLY);
                let Some(need) = self.prerequisites(flow, Some(rank)).find(counts) else { return };
                (unless_same, Line::new("dep may change ").file(&engine.job_name(flow[need].job).name))
            }
        };
        self.build.count(keyword);
        self.build.say(keyword, engine.job_name(definition.job), vec![note]);
    }
}
