//! A build that waits with nothing running has a cycle. This finds it and breaks it.

use lmake_proto::event::Line;
use rustc_hash::FxHashMap;

use super::build::{JobFault, Node};
use super::walk::Walk;
use crate::graph::JobId;

const SHOWN_LENGTH: usize = 50;

impl Walk<'_> {
    fn find_cycle(&self) -> Option<Vec<JobId>> {
        let mut awaits = FxHashMap::default();
        for (&node, visit) in &self.build.visits {
            let waiters =
                visit.waiters.iter().filter(|&&(waiter, round)| self.build.is_waiting(waiter, round));
            awaits.extend(waiters.map(|&(waiter, _)| (waiter, node)));
        }
        // From a root, so that the chain starts where the user asked.
        let mut node =
            *awaits.keys().min_by_key(|node| if let Node::Root(rank) = node { *rank } else { u32::MAX })?;
        let (mut path, mut places) = (Vec::new(), FxHashMap::default());
        let start = loop {
            if let Some(start) = places.insert(node, path.len()) {
                break start;
            }
            path.push(node);
            node = *awaits.get(&node)?;
        };
        Some(
            path[start..]
                .iter()
                .filter_map(|node| if let Node::Job(job) = node { Some(*job) } else { None })
                .collect(),
        )
    }

    /// Whether the build can go on.
    pub(super) fn break_cycle(&mut self) -> bool {
        let Some(cycle) = self.find_cycle().filter(|cycle| !cycle.is_empty()) else { return false };
        // The cycle may only go through what a job used to read.
        for &job in &cycle {
            if !std::mem::replace(&mut self.build.attempts.entry(job).or_default().skip_doubtful, true) {
                self.build.wake(Node::Job(job));
            }
        }
        if !self.build.ready.is_empty() {
            return true;
        }
        let mut lines = vec![Line::new("cycle detected; each of these needs the next:")];
        for &job in cycle.iter().take(SHOWN_LENGTH).chain(cycle.first()) {
            let name = self.engine.job_name(job);
            lines.push(Line::new(format!("  {} ", name.rule)).file(&name.name));
        }
        if cycle.len() > SHOWN_LENGTH {
            lines
                .insert(lines.len() - 1, Line::new(format!("  ... and {} more", cycle.len() - SHOWN_LENGTH)));
        }
        self.fail(cycle[0], JobFault::Refused(lines));
        self.build.conclude(Node::Job(cycle[0]));
        true
    }
}
