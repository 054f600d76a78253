//! Tells of the scripts that look stale as if they ran: all that are ready start, and they end in that order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use lmake_proto::flow::JobIndex;
use lmake_proto::script::{Finished, Reason, Update};
use rustc_hash::FxHashMap;

use crate::build::walk::Walk;
use crate::graph::Staleness;
use crate::planner::explicit::ExplicitGraph;

impl Walk<'_> {
    fn upstream_reason(&self, explicit: &ExplicitGraph, index: JobIndex) -> Reason {
        let passes = &self.build.passes;
        let mut needs = explicit[index].input_needs().iter().chain(passes.order.traced_needs(index));
        let stale = needs.find(|&&need| passes.standing(need).looks_stale);
        Reason::Upstream(stale.map(|&need| self.job_name(explicit[need].job).name).unwrap_or_default())
    }

    /// `reasons` has those of the jobs that are stale by themselves.
    pub(super) fn pretend(
        &mut self,
        explicit: &ExplicitGraph,
        work: &[JobIndex],
        reasons: FxHashMap<JobIndex, Staleness>,
    ) {
        let passes = &self.build.passes;
        let (mut waiters, mut pending) = (FxHashMap::<_, Vec<_>>::default(), FxHashMap::<_, u32>::default());
        for &index in work {
            for need in self.prerequisites(explicit, Some(index)).filter(|&need| passes.standing(need).waits)
            {
                waiters.entry(need).or_default().push(index);
                *pending.entry(index).or_default() += 1;
            }
        }
        let ranked = |walk: &Self, index: JobIndex| {
            let rank = explicit[index].plan.script.as_ref().map(|script| script.rank);
            (walk.build.passes.standing(index).priority, Reverse(rank), index)
        };
        let free = work.iter().filter(|index| !pending.contains_key(index));
        let (mut ready, mut running): (BinaryHeap<_>, _) =
            (free.map(|&it| ranked(self, it)).collect(), VecDeque::new());
        loop {
            let ended = match ready.pop() {
                Some((_, Reverse(Some(_)), index)) if self.build.passes.standing(index).looks_stale => {
                    let own = reasons.get(&index).map(|&reason| self.script_reason(explicit, index, reason));
                    self.tell_started(
                        explicit,
                        index,
                        own.unwrap_or_else(|| self.upstream_reason(explicit, index)),
                    );
                    running.push_back(index);
                    continue;
                }
                Some((.., index)) => index,
                None => {
                    let Some(index) = running.pop_front() else { return };
                    self.build.update(Update::Finished(Box::new(Finished { index, ..Finished::default() })));
                    index
                }
            };
            for waiter in waiters.remove(&ended).unwrap_or_default() {
                if *pending.entry(waiter).and_modify(|count| *count -= 1).or_default() == 0 {
                    ready.push(ranked(self, waiter));
                }
            }
        }
    }
}
