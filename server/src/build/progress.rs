//! How far a build is, and how long the rest may take.

use std::time::Duration;

use lmake_proto::event::{JobName, Keyword, Progress};

use super::walk::Walk;
use super::{Node, Phase};
use crate::graph::State;

const SHOWN_RUNNING_JOBS: usize = 8;

impl Walk<'_> {
    pub fn progress(&self) -> Progress {
        let counts = self.build.summary.counts.iter();
        let count = |keywords: &[Keyword]| {
            counts.clone().filter(|(keyword, _)| keywords.contains(keyword)).map(|(_, count)| count).sum()
        };
        let mut progress = Progress {
            ended: count(&[Keyword::Done, Keyword::Steady, Keyword::WasDone, Keyword::WasSteady])
                + count(&[Keyword::HitDone, Keyword::HitSteady]),
            failed: count(&[Keyword::Failed, Keyword::Timeout, Keyword::WasFailed]),
            running: self.build.running,
            ..Progress::default()
        };
        // Both are lower bounds: the work spread over the slots, and the longest chain of jobs.
        let (mut seconds, mut chain, width) = (0.0, Duration::ZERO, self.width());
        for (node, visit) in &self.build.visits {
            let &Node::Job(job) = node else { continue };
            if self.is_group(job) {
                continue;
            }
            let record = &self.graph.jobs[job].record;
            let Some(settings) = self.planned(job).map(|plan| &plan.settings) else { continue };
            let tokens = match visit.phase {
                Phase::Queued { job_tokens, .. } => job_tokens.into(),
                _ if let Some(tokens) = settings.tokens.0 => tokens,
                _ if record.state == State::NeverRan => 1.0,
                _ => record.run.job_tokens.into(),
            };
            let began = self.exec.runs.get(&job).map(|run| run.began);
            let spent = began.map_or(Duration::ZERO, |began| began.elapsed());
            let share = match settings.tokens.1 {
                1.0 if tokens == 1.0 => 1.0 / width,
                total => tokens / total,
            };
            let (estimate, path) = match self.build.summary.useful_time.checked_div(progress.ended) {
                // With no rule, no other job tells how long a new one takes.
                Some(mean) if settings.rule.is_none() && record.good_duration.is_none() => (mean, mean),
                _ => (self.planner.estimate(self.graph, job), Duration::from_millis(visit.priority.into())),
            };
            seconds += estimate.saturating_sub(spent).as_secs_f64() * share;
            chain = chain.max(path.saturating_sub(spent.min(estimate)));
            progress.waiting += u32::from(visit.phase != Phase::Running);
        }
        let remaining = Duration::try_from_secs_f64(seconds).unwrap_or_default().max(chain);
        Progress { remaining, longest: self.longest_running(), ..progress }
    }

    /// How many jobs of the build can run at once. While some are queued, it is as many as do.
    fn width(&self) -> f64 {
        let cpus = || self.planner.config().local.resources.get("cpu").and_then(|&cpus| cpus.try_into().ok());
        let slots = self.build.options.max_jobs.or_else(cpus).filter(|_| self.build.queue.is_empty());
        slots.unwrap_or(1).max(self.build.running).into()
    }

    fn longest_running(&self) -> Vec<(JobName, Duration)> {
        let id = self.build.client.id;
        let runs = self.exec.runs.iter().filter(|(_, run)| run.builds.contains(&id));

        let mut running: Vec<_> = runs.map(|(&job, run)| (run.began, job)).collect();

        running.sort_unstable_by_key(|&(began, _)| began);
        running.truncate(SHOWN_RUNNING_JOBS);
        running.into_iter().map(|(began, job)| (self.job_name(job), began.elapsed())).collect()
    }
}
