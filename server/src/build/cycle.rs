//! A build that waits with nothing running has a cycle. This finds it and breaks it.

use std::rc::Rc;

use lmake_proto::event::Line;
use rustc_hash::FxHashMap;

use super::walk::Walk;
use super::{JobFault, Node};
use crate::graph::Maker;

const SHOWN_LENGTH: usize = 50;

impl Walk<'_> {
    fn find_cycle(&self) -> Option<Vec<Node>> {
        let mut awaits = FxHashMap::default();
        for (&node, visit) in &self.build.visits {
            let waiters =
                visit.waiters.iter().filter(|&&(waiter, round)| self.build.is_waiting(waiter, round));
            awaits.extend(waiters.map(|&(waiter, _)| (waiter, node)));
        }
        // From a root, so that the chain starts where the user asked.
        let mut node =
            *awaits.keys().min_by_key(|node| if let Node::Root(index) = node { *index } else { u32::MAX })?;
        let (mut path, mut places) = (Vec::new(), FxHashMap::default());
        let start = loop {
            if let Some(start) = places.insert(node, path.len()) {
                break start;
            }
            path.push(node);
            node = *awaits.get(&node)?;
        };
        Some(path.split_off(start))
    }

    /// Whether the build can go on.
    pub fn break_cycle(&mut self) -> bool {
        let Some(nodes) = self.find_cycle() else { return false };
        let cycle: Vec<_> = nodes
            .iter()
            .filter_map(|node| if let Node::Job(job) = node { Some(*job) } else { None })
            .collect();
        if cycle.is_empty() {
            let Node::File(file) = nodes[0] else { return false };
            let cause = Line::new("cycle detected: whether it is buildable depends on whether it is");
            self.build.makers.insert(file, Maker::Broken(Rc::new(vec![cause])));
            self.build.conclude(nodes[0]);
            return true;
        }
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
            let name = self.job_name(job);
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
