//! Lends free slots to the make or cargo inside a job, as tokens in a pipe.
//!
//! Nothing tells whether a job wants a token, so the unused ones are taken back before our own jobs are
//! launched, and offered again afterwards. Each job has its own pipe: what it held is known when it dies.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use lmake_proto::job::Jobserver;
use nix::fcntl::OFlag;

use super::{ClientId, Engine};
use crate::graph::JobId;

/// The longest that a token lies in one pipe while it is wanted elsewhere.
const PERIOD: Duration = Duration::from_millis(10);
/// The smallest pipe holds this many.
const MAX_TOKENS: u32 = 4096;

struct Loan {
    job: JobId,
    reader: File,
    writer: File,
    /// In the pipe, or held by the job.
    tokens: u32,
    /// So many stand for cpus that the job was granted.
    own: u32,
}

impl Loan {
    fn borrowed_cpus(&self) -> u64 {
        self.tokens.saturating_sub(self.own).into()
    }
}

#[derive(Default)]
pub struct Loans {
    loans: Vec<Loan>,
    next_round: Option<Instant>,
}

impl Loans {
    pub fn deadline(&self) -> Option<Instant> {
        self.next_round.filter(|_| !self.loans.is_empty())
    }
}

impl Engine {
    /// For a job that is about to go to its runner.
    pub(super) fn open_jobserver(&mut self, job: JobId) -> io::Result<Option<Jobserver>> {
        let wants_one = self.planned_rule(job).is_some_and(|rule| rule.recipe.jobserver);
        let Some(run) = self.runs.get(&job).filter(|_| wants_one) else { return Ok(None) };
        let own = self.pool.cpus(&run.grant).saturating_sub(1).min(MAX_TOKENS.into()) as u32;
        if run.grant.is_remote() {
            return Ok(Some(Jobserver::Own { tokens: own }));
        }
        let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        let pipe = format!("/proc/{}/fd/{}", std::process::id(), reader.as_raw_fd());
        self.loans.loans.push(Loan { job, reader: reader.into(), writer: writer.into(), tokens: 0, own });
        Ok(Some(Jobserver::Shared { pipe }))
    }

    pub(super) fn close_jobserver(&mut self, job: JobId) {
        self.loans.loans.retain(|loan| loan.job != job);
        self.count_borrowed_cpus();
    }

    fn count_borrowed_cpus(&mut self) {
        self.pool.set_lent_cpus(self.loans.loans.iter().map(Loan::borrowed_cpus).sum());
    }

    /// They count against the `-j` of that build.
    pub(super) fn tokens_lent_for(&self, build: ClientId) -> u32 {
        let is_for = |loan: &&Loan| self.runs.get(&loan.job).is_some_and(|run| run.builds.contains(&build));
        self.loans.loans.iter().filter(is_for).map(|loan| loan.tokens).sum()
    }

    pub(super) fn take_tokens_back(&mut self) {
        for loan in self.loans.loans.iter_mut().filter(|loan| loan.tokens > 0) {
            let unused = loan.reader.read(&mut [0; MAX_TOKENS as usize]).unwrap_or(0);
            loan.tokens = loan.tokens.saturating_sub(unused as u32);
        }
        self.count_borrowed_cpus();
    }

    fn has_room(&self, loan: &Loan) -> bool {
        let Some(run) = self.runs.get(&loan.job).filter(|run| !run.is_killed) else { return false };
        loan.tokens < MAX_TOKENS
            && run.builds.iter().filter_map(|id| self.builds.get(id)).all(|build| {
                let max_jobs = build.options.max_jobs;
                max_jobs.is_none_or(|max| build.running + self.tokens_lent_for(build.client.id) < max)
                    && (loan.tokens < loan.own || self.pool.has_free_cpu(max_jobs))
            })
    }

    /// Deals out what our own jobs have left, a token to each job in turn.
    pub(super) fn lend_tokens(&mut self, now: Instant) {
        if self.loans.loans.is_empty() {
            return;
        }
        if self.loans.next_round.is_none_or(|at| at <= now) {
            self.loans.next_round = Some(now + PERIOD);
            self.loans.loans.rotate_left(1);
        }
        // A build that waits for the clock is about to launch its jobs.
        let mut goes_on = !self.builds.values().any(|build| build.is_early);
        while std::mem::take(&mut goes_on) {
            for index in 0..self.loans.loans.len() {
                let loan = &self.loans.loans[index];
                if self.has_room(loan) && (&loan.writer).write_all(b"+").is_ok() {
                    self.loans.loans[index].tokens += 1;
                    self.count_borrowed_cpus();
                    goes_on = true;
                }
            }
        }
    }
}
