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

use super::Executor;
use crate::client::ClientId;
use crate::graph::JobId;

/// The longest that a token lies in one pipe while it is wanted elsewhere.
const PERIOD: Duration = Duration::from_millis(10);
/// The smallest pipe holds this many.
const MAX_TOKENS: u32 = 4096;

struct TokenPipe {
    job: JobId,
    reader: File,
    writer: File,
    /// In the pipe, or held by the job.
    tokens: u32,
    /// So many stand for cpus that the job was granted.
    own: u32,
}

impl TokenPipe {
    fn borrowed_cpus(&self) -> u64 {
        self.tokens.saturating_sub(self.own).into()
    }
}

/// How many jobs a build has running, and may have.
pub struct Load {
    pub running: u32,
    pub max_jobs: Option<u32>,
}

#[derive(Default)]
pub struct Jobservers {
    pipes: Vec<TokenPipe>,
    next_round: Option<Instant>,
}

impl Jobservers {
    pub fn deadline(&self) -> Option<Instant> {
        self.next_round.filter(|_| !self.pipes.is_empty())
    }
}

impl Executor {
    /// For a job that is about to go to its runner.
    pub fn open_jobserver(&mut self, job: JobId) -> io::Result<Option<Jobserver>> {
        let Some(run) = self.runs.get(&job).filter(|run| run.start.plan.settings.jobserver) else {
            return Ok(None);
        };
        let own = self.pool.cpus(&run.grant).saturating_sub(1).min(MAX_TOKENS.into()) as u32;
        if run.grant.is_remote() {
            return Ok(Some(Jobserver::Own { tokens: own }));
        }
        let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        let pipe = format!("/proc/{}/fd/{}", std::process::id(), reader.as_raw_fd());
        self.jobservers.pipes.push(TokenPipe {
            job,
            reader: reader.into(),
            writer: writer.into(),
            tokens: 0,
            own,
        });
        Ok(Some(Jobserver::Shared { pipe }))
    }

    pub fn close_jobserver(&mut self, job: JobId) {
        self.jobservers.pipes.retain(|pipe| pipe.job != job);
        self.count_borrowed_cpus();
    }

    fn count_borrowed_cpus(&mut self) {
        self.pool.set_lent_cpus(self.jobservers.pipes.iter().map(TokenPipe::borrowed_cpus).sum());
    }

    /// They count against the `-j` of that build.
    pub fn tokens_lent_for(&self, build: ClientId) -> u32 {
        let is_for =
            |pipe: &&TokenPipe| self.runs.get(&pipe.job).is_some_and(|run| run.builds.contains(&build));
        self.jobservers.pipes.iter().filter(is_for).map(|pipe| pipe.tokens).sum()
    }

    pub fn take_tokens_back(&mut self) {
        for pipe in self.jobservers.pipes.iter_mut().filter(|pipe| pipe.tokens > 0) {
            let unused = pipe.reader.read(&mut [0; MAX_TOKENS as usize]).unwrap_or(0);
            pipe.tokens = pipe.tokens.saturating_sub(unused as u32);
        }
        self.count_borrowed_cpus();
    }

    fn has_room(&self, pipe: &TokenPipe, load: &impl Fn(ClientId) -> Option<Load>) -> bool {
        let Some(run) = self.runs.get(&pipe.job).filter(|run| !run.is_killed) else { return false };
        pipe.tokens < MAX_TOKENS
            && run.builds.iter().filter_map(|&id| Some((id, load(id)?))).all(
                |(id, Load { running, max_jobs })| {
                    max_jobs.is_none_or(|max| running + self.tokens_lent_for(id) < max)
                        && (pipe.tokens < pipe.own || self.pool.has_free_cpu(max_jobs))
                },
            )
    }

    /// Deals out what our own jobs have left, a token to each job in turn.
    pub fn lend_tokens(
        &mut self,
        now: Instant,
        is_launch_due: bool,
        load: impl Fn(ClientId) -> Option<Load>,
    ) {
        if self.jobservers.pipes.is_empty() {
            return;
        }
        if self.jobservers.next_round.is_none_or(|at| at <= now) {
            self.jobservers.next_round = Some(now + PERIOD);
            self.jobservers.pipes.rotate_left(1);
        }
        let mut goes_on = !is_launch_due;
        while std::mem::take(&mut goes_on) {
            for index in 0..self.jobservers.pipes.len() {
                let pipe = &self.jobservers.pipes[index];
                if self.has_room(pipe, &load) && (&pipe.writer).write_all(b"+").is_ok() {
                    self.jobservers.pipes[index].tokens += 1;
                    self.count_borrowed_cpus();
                    goes_on = true;
                }
            }
        }
    }
}
