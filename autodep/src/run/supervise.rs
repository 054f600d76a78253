//! Waits on everything that a running job can do, on one thread, until its processes are gone.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use lmake_proto::job::{Ending, FromRunner, JobSpec, ToRunner};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signalfd::SignalFd;

use super::family::{self, Waited};
use super::launch::Launch;
use super::output::{Output, Pipe};
use super::questions::Questions;
use super::server::Server;
use super::warm::{Candidate, Interpreter};
use crate::trace::net::Net;
use crate::trace::ptrace::Tracer;
use crate::trace::socket::Listener;
use crate::trace::trap::Observer;

/// The journal is read this often at least, so that we see a file soon after the job did.
const JOURNAL_PERIOD: Duration = Duration::from_millis(100);
const SIGNAL_PERIOD: Duration = Duration::from_secs(1);
/// How often we look for processes that we are waiting to see the end of.
const SWEEP_PERIOD: Duration = Duration::from_millis(10);
/// What the job's last processes get, after the first has ended, to finish or to leave the session.
const GRACE: Duration = Duration::from_secs(1);
/// A process that resists `SIGKILL` for so long belongs to another user, or is stuck in the kernel.
const PATIENCE: Duration = Duration::from_secs(10);

enum Phase {
    Running,
    /// The first process has ended by itself, and others have not.
    Settling {
        since: Instant,
    },
    /// `signals` are still to be sent, the last first.
    Killing {
        ending: Ending,
        signals: Vec<i32>,
        give_up: Instant,
    },
}

/// What the loop listens to, whatever the job.
pub struct Senses<'a> {
    pub signals: &'a SignalFd,
    pub listener: &'a Listener,
    pub net: Option<&'a Net>,
    pub pipes: &'a mut [Pipe; 2],
    pub tracer: Option<&'a mut Tracer>,
    pub server: Option<&'a mut Server>,
    pub candidate: Option<Candidate>,
}

pub struct Conclusion {
    /// `None` if the first process never existed.
    pub ending: Option<Ending>,
    pub usage: Option<libc::rusage>,
    pub outputs: [Output; 2],
    pub has_survivors: bool,
    pub killed_stragglers: bool,
    /// The runner was told to stop, by a signal.
    pub is_interrupted: bool,
    /// What the candidate has left.
    pub interpreter: Option<Interpreter>,
}

pub struct Supervision<'a, 'b> {
    senses: Senses<'a>,
    observer: &'a mut Observer<'b>,
    spec: &'a JobSpec,
    launch: &'a Launch,
    questions: Questions,
    phase: Phase,
    /// When the phase next has something to do.
    alarm: Option<Instant>,
    has_children: bool,
    conclusion: Conclusion,
}

/// Waits until one of `watched` is ready, and says which of them are.
pub fn wait_for<'a, const COUNT: usize>(
    watched: [Option<BorrowedFd<'a>>; COUNT],
    others: impl Iterator<Item = (BorrowedFd<'a>, PollFlags)>,
    timeout: Option<Duration>,
) -> [bool; COUNT] {
    let fixed = watched.iter().flatten().map(|&descriptor| (descriptor, PollFlags::POLLIN));
    let mut descriptors: Vec<PollFd> =
        fixed.chain(others).map(|(descriptor, flags)| PollFd::new(descriptor, flags)).collect();
    let milliseconds =
        timeout.map(|timeout| u16::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(u16::MAX));
    // If it is interrupted, nothing is ready, and the caller comes back.
    let _ = poll(&mut descriptors, PollTimeout::from(milliseconds));
    let mut results = descriptors.iter().map(|descriptor| descriptor.any().unwrap_or(false));
    watched.map(|descriptor| descriptor.is_some() && results.next().unwrap_or(false))
}

/// Takes the pending signals, and says whether one of them tells the runner to stop.
pub fn is_told_to_stop(signals: &SignalFd) -> bool {
    const SIZE: usize = size_of::<libc::signalfd_siginfo>();
    let mut records = [[0; SIZE]; 8];
    let count = nix::unistd::read(signals, records.as_flattened_mut()).unwrap_or(0) / SIZE;
    records[..count].iter().any(|record| !record.starts_with(&libc::SIGCHLD.to_ne_bytes()))
}

impl<'a, 'b> Supervision<'a, 'b> {
    pub fn new(
        senses: Senses<'a>,
        observer: &'a mut Observer<'b>,
        spec: &'a JobSpec,
        launch: &'a Launch,
    ) -> Self {
        let conclusion = Conclusion {
            ending: None,
            usage: None,
            outputs: [
                Output::stdout(&spec.output_prefix, spec.live_output),
                Output::stderr(&spec.output_prefix),
            ],
            has_survivors: false,
            killed_stragglers: false,
            is_interrupted: false,
            interpreter: None,
        };
        let alarm = spec.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (questions, phase) = (Questions::default(), Phase::Running);
        Self { senses, observer, spec, launch, questions, phase, alarm, has_children: true, conclusion }
    }

    pub fn run(mut self) -> Conclusion {
        // A `Kill` may have come in one piece with the job.
        self.obey();
        while !self.is_over() {
            self.listen();
            if !self.is_over() && self.alarm.is_some_and(|alarm| alarm <= Instant::now()) {
                self.wake();
            }
        }
        for index in 0..2 {
            // A survivor could keep a pipe full for ever, but what the job wrote is at most one pipe's worth.
            (0..16).take_while(|_| self.pump(index)).for_each(drop);
        }
        self.pass_on_output(true);
        if let Phase::Killing { ending, .. } = self.phase {
            self.conclusion.ending = Some(ending);
        }
        self.conclusion
    }

    fn is_over(&self) -> bool {
        let never_started = self.launch.process().is_none() && self.launch.failure().is_some();
        self.conclusion.has_survivors
            || !self.has_children && self.conclusion.ending.is_some()
            || never_started
    }

    fn listen(&mut self) {
        let Senses { signals, listener, net, pipes, server, candidate, .. } = &self.senses;
        // Signals come first: when they say that a process has ended, the others show all that it did.
        let watched = [
            Some(signals.as_fd()),
            net.map(AsFd::as_fd),
            Some(listener.as_fd()),
            Some(pipes[0].reader.as_fd()),
            Some(pipes[1].reader.as_fd()),
            server.as_ref().filter(|server| !server.is_gone()).map(|server| server.as_fd()),
            candidate.as_ref().map(AsFd::as_fd),
        ];
        let left = self.alarm.map_or(JOURNAL_PERIOD, |alarm| alarm.saturating_duration_since(Instant::now()));
        let connections = self.questions.connections.iter().map(|connection| connection.interest());
        let [signaled, trapped, called, stdout, stderr, ordered, has_started] =
            wait_for(watched, connections, Some(left.min(JOURNAL_PERIOD)));
        match self.senses.net {
            Some(net) if trapped => net.answer(Some(self.observer)),
            _ => self.observer.catch_up(),
        }
        if called {
            self.questions.accept(self.senses.listener, self.observer);
        }
        self.questions.advance(self.senses.listener.serial, self.observer, self.senses.server.is_some());
        if stdout && self.pump(0) {
            self.pass_on_output(false);
        }
        if stderr {
            self.pump(1);
        }
        if ordered && let Some(server) = &self.senses.server {
            server.fill();
        }
        // Ctrl-C reaches us before the `Kill` that it leads to, and must be heard in that order.
        if signaled || ordered {
            if is_told_to_stop(self.senses.signals) {
                self.conclusion.is_interrupted = true;
                // A job on the terminal has had the same signal, and gets a moment to tidy up.
                self.kill(Ending::Killed, if self.spec.shares_terminal { &[0] } else { &[] });
            }
            self.reap();
        }
        self.obey();
        if has_started {
            self.answer_candidate();
        }
    }

    fn answer_candidate(&mut self) {
        let is_silent = (0..2).all(|index| !self.pump(index) && self.conclusion.outputs[index].size == 0);
        let candidate =
            self.senses.candidate.take().filter(|_| is_silent && matches!(self.phase, Phase::Running));
        self.conclusion.interpreter =
            candidate.zip(self.launch.process()).and_then(|(it, process)| it.answer(process, self.observer));
        self.observer.recorder.start_up = None;
    }

    /// Says whether there was anything.
    fn pump(&mut self, index: usize) -> bool {
        let bytes = self.senses.pipes[index].read();
        self.conclusion.outputs[index].take(bytes);
        !bytes.is_empty()
    }

    fn pass_on_output(&mut self, is_over: bool) {
        if let Some((lines, server)) =
            self.conclusion.outputs[0].lines(is_over).zip(self.senses.server.as_mut())
        {
            server.send(&FromRunner::Output(lines));
        }
    }

    fn obey(&mut self) {
        while let Some(message) = self.senses.server.as_mut().and_then(|server| server.message()) {
            match message {
                ToRunner::Kill => self.kill(Ending::Killed, &self.spec.kill_signals),
                ToRunner::DepsChecked(false) => self.kill(Ending::DepsOutOfDate, &self.spec.kill_signals),
                ToRunner::DepsChecked(true) => self.questions.answered(Vec::new()),
                ToRunner::DepStates(states) => self.questions.answered(states),
                ToRunner::Run(_) | ToRunner::Look { .. } => {
                    self.kill(Ending::Broken("the runner was given two jobs at once".into()), &[])
                }
            }
        }
        if let Some(server) = &mut self.senses.server {
            self.questions.ask(server, self.observer);
            // Another server may start the same job at any moment, so there is no time for manners.
            if server.is_gone() {
                self.kill(Ending::Killed, &[]);
            }
        }
    }

    fn reap(&mut self) {
        // Under ptrace, busy threads could keep this loop going for ever, and nothing else would be heard.
        for _ in 0..64 {
            let (thread, status, usage) = match family::wait() {
                Waited::Changed { thread, status, usage } => (thread, status, usage),
                waited => return self.has_children = matches!(waited, Waited::Nothing),
            };
            self.has_children = true;
            if libc::WIFSTOPPED(status) {
                if let Some(tracer) = &mut self.senses.tracer {
                    tracer.resume(thread, status, Some(self.observer));
                }
            } else if Some(thread) == self.launch.process() && self.conclusion.ending.is_none() {
                let is_exit = libc::WIFEXITED(status);
                let ending = if is_exit {
                    Ending::Exited(libc::WEXITSTATUS(status))
                } else {
                    Ending::Signaled(libc::WTERMSIG(status))
                };
                (self.conclusion.ending, self.conclusion.usage) = (Some(ending), Some(usage));
                if matches!(self.phase, Phase::Running) {
                    let since = Instant::now();
                    (self.phase, self.alarm) = (Phase::Settling { since }, Some(since));
                }
            }
        }
        family::signal(nix::unistd::getpid(), libc::SIGCHLD);
    }

    fn kill(&mut self, ending: Ending, signals: &[i32]) {
        match &mut self.phase {
            Phase::Killing { signals: pending, .. } if signals.is_empty() => pending.clear(),
            Phase::Killing { .. } => {}
            _ => {
                let now = Instant::now();
                let give_up = now + SIGNAL_PERIOD * signals.len() as u32 + PATIENCE;
                self.phase =
                    Phase::Killing { ending, signals: signals.iter().rev().copied().collect(), give_up };
                self.alarm = Some(now);
            }
        }
    }

    fn wake(&mut self) {
        let now = Instant::now();
        self.alarm = Some(now + SWEEP_PERIOD);
        match &mut self.phase {
            Phase::Running => self.kill(Ending::TimedOut, &self.spec.kill_signals),
            Phase::Killing { signals, give_up, .. } => {
                let signal = signals.pop().inspect(|_| self.alarm = Some(now + SIGNAL_PERIOD));
                self.conclusion.has_survivors = now > *give_up;
                // Unlike a list, the group takes in a process that is being born.
                if signal.is_none() && self.senses.server.is_some() && self.conclusion.ending.is_none() {
                    self.launch
                        .process()
                        .inspect(|&leader| _ = nix::sys::signal::killpg(leader, nix::sys::signal::SIGKILL));
                }
                for relative in family::descendants() {
                    family::signal(relative.process, signal.unwrap_or(libc::SIGKILL));
                }
            }
            &mut Phase::Settling { since } => self.settle(now - since),
        }
    }

    fn settle(&mut self, waited: Duration) {
        if self.spec.merges_output && family::has_writer(&self.senses.pipes[1].reader) {
            self.phase = Phase::Settling { since: Instant::now() };
            return;
        }
        let must_end = |relative: &family::Relative| relative.is_in_session && !self.spec.spares_stragglers;
        let stragglers = || family::descendants().into_iter().partition::<Vec<_>, _>(must_end);
        let (mut inside, mut outside) = stragglers();
        if inside.is_empty() && !outside.is_empty() {
            // A process that is handed to us during a scan can be missed by it.
            (inside, outside) = stragglers();
        }
        if waited > GRACE {
            self.conclusion.killed_stragglers |= !inside.is_empty();
            inside.iter().for_each(|relative| family::signal(relative.process, libc::SIGKILL));
        }
        if waited > GRACE + PATIENCE {
            self.observer.recorder.give_up("a process of the job cannot be killed; make the job wait for it");
        }
        self.conclusion.has_survivors = inside.is_empty() && !outside.is_empty() || waited > GRACE + PATIENCE;
    }
}
