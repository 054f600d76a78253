//! Takes a job from its `JobSpec` to its `JobResult`, and keeps what the next job can use again.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lmake_proto::cancel;
use lmake_proto::job::{Ending, JobResult, JobSpec, Method, Tracing, TrackOutside};
use lmake_proto::path::as_bytes;
use lmake_proto::stamp::Moment;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout};

use super::cancellation::{Cancellation, STOP_SIGNALS};
use super::family::{self, Waited};
use super::jobserver::TokenPipe;
use super::launch::{Launch, Plan};
use super::output::Pipe;
use super::plan::{
    arguments, c_string, environment, explain, find_program, long_script, open_streams, plan_chroot,
};
use super::prepare::{self, Tmp, in_root};
use super::server::Server;
use super::supervise::{Conclusion, Senses, Supervision, is_told_to_stop, wait_for};
use super::warm::{Candidate, Interpreters};
use crate::record::{Recorder, SCRIPT_SUFFIX, Tree};
use crate::shared::{MODE_ALONE, MODE_WITH_NET};
use crate::trace::journal::Reader;
use crate::trace::method::Means;
use crate::trace::ptrace::Tracer;
use crate::trace::socket::Listener;
use crate::trace::trap::Observer;

pub struct Engine {
    signals: SignalFd,
    cancellation: Rc<Cancellation>,
    listener: Listener,
    journal: Option<Reader>,
    pipes: [Pipe; 2],
    nothing: File,
    means: Means,
    tree: Option<Tree>,
    tmp: Tmp,
    tracer: Option<Tracer>,
    interpreters: Interpreters,
    /// The last one that a job asked for.
    umask: Option<u32>,
    /// A signal has told the runner to stop.
    pub is_interrupted: bool,
}

impl Engine {
    /// Makes this process a subreaper. It must have no other thread yet, as they would take our signals.
    pub fn new() -> io::Result<Self> {
        let signals = SigSet::from_iter(STOP_SIGNALS) | Signal::SIGCHLD;
        signals.thread_block()?;
        nix::sys::prctl::set_child_subreaper(true)?;
        Ok(Self {
            signals: SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
            cancellation: Cancellation::new()?,
            listener: Listener::new()?,
            journal: Reader::new(),
            pipes: [Pipe::new()?, Pipe::new()?],
            nothing: File::open("/dev/null")?,
            means: Means::default(),
            tree: None,
            tmp: Tmp::default(),
            tracer: None,
            interpreters: Interpreters::default(),
            umask: None,
            is_interrupted: false,
        })
    }

    /// Waits between jobs, until the server says something or we are told to stop.
    pub fn wait_for_server(&mut self, server: &mut Server) {
        let [signaled, ordered] = wait_for(
            [Some(self.signals.as_fd()), Some(server.as_fd())],
            [].into_iter(),
            self.interpreters.expire(),
        );
        self.is_interrupted |= signaled && is_told_to_stop(&self.signals);
        if ordered {
            server.fill();
        }
    }

    /// While it lives, hashing ends when a signal or the server stops the job.
    pub fn cancellation_scope(&self, server: Option<&Server>) -> cancel::Scope {
        self.cancellation.scope(server)
    }

    /// With no `server`, the job shares our standard streams and our terminal.
    pub fn run(&mut self, spec: &JobSpec, server: Option<&mut Server>) -> JobResult {
        let start = Instant::now();
        let mut result =
            JobResult { method: spec.tracing.method, ..JobResult::new(Ending::Killed, Moment::file_clock()) };
        let _scope = self.cancellation_scope(server.as_deref());
        match self.prepare_and_run(spec, server, &mut result) {
            Err(cause) => result.ending = Ending::Broken(cause),
            // However the job ended, what it left is not known.
            Ok(()) if self.cancellation.has_happened.get() => result.ending = Ending::Killed,
            Ok(()) => {}
        }
        self.is_interrupted |= self.cancellation.is_signaled.get();
        result.retired |= self.is_interrupted;
        result.duration = start.elapsed();
        result
    }

    /// Cleans up after a job. If that fails, the next job to need it says so.
    pub fn tidy(&mut self, spec: &JobSpec) {
        if long_script(spec).is_some() {
            let _ = spec.tmp.with_suffix(SCRIPT_SUFFIX).remove();
        }
        if !spec.keep_tmp {
            let _ = self.tmp.empty(&spec.tmp);
        }
    }

    fn prepare_and_run(
        &mut self,
        spec: &JobSpec,
        server: Option<&mut Server>,
        result: &mut JobResult,
    ) -> Result<(), String> {
        let choice = self.means.choose(spec.tracing.method, spec.command.chroot.is_some())?;
        (result.method, result.warning) = (choice.method, choice.warning.clone());
        let chroot =
            spec.command.chroot.as_ref().map(|directory| plan_chroot(spec, directory)).transpose()?;
        if let Some(mask) = spec.umask.filter(|&mask| self.umask.replace(mask) != Some(mask)) {
            nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(mask));
        }
        prepare::clear(spec, &mut result.quarantined)?;
        self.tmp.empty(&spec.tmp)?;
        let before = prepare::expected_stamps(spec);

        self.interpreters.follow_net(self.means.net().map_or(0, |net| net.cookie));
        self.listener.serial += 1;
        let net = self.means.net().filter(|_| choice.method == Method::Auto);
        let cookie = net.map_or(0, |net| net.cookie);
        let mut journal = self.journal.as_mut().filter(|_| choice.shim.is_some() && !spec.reports_versions);
        if let Some(journal) = &mut journal {
            journal.open(self.listener.serial, cookie, &spec.tracing);
        }
        let mode = char::from(if net.is_some() { MODE_WITH_NET } else { MODE_ALONE });
        let segment = journal.as_ref().map_or_else(|| "-".into(), |journal| journal.segment.to_string());
        let variable = format!("{mode}:{segment}:{}:{}", self.listener.serial, self.listener.name);

        result.started = Moment::file_clock();
        let tree = Tree::for_job(&mut self.tree, &spec.root, spec.tmp.as_bytes());
        let floor = chroot.as_ref().map(|chroot| chroot.directory.as_bytes());
        let mut recorder = Recorder::new(tree, spec, choice.method, floor);
        recorder.shim = choice.shim.as_ref().map(|(_, path)| path.clone());
        let mut observer = Observer { recorder, journal, shim_may_be_out_of_reach: false };

        let supervised = (|| {
            let (stdin, stdout) = open_streams(spec, &mut observer.recorder)?;
            let streams = [
                stdin.as_ref().unwrap_or(&self.nothing).as_raw_fd(),
                stdout
                    .as_ref()
                    .map_or(self.pipes[usize::from(spec.merges_output)].writer.as_raw_fd(), File::as_raw_fd),
                self.pipes[1].writer.as_raw_fd(),
            ];
            let tokens = spec.jobserver.as_ref().map(TokenPipe::open).transpose()?;
            let (tracer, filter) = (choice.method == Method::Ptrace).then(Tracer::new).unzip();
            self.tracer = tracer;
            let program = find_program(spec, &mut observer.recorder)?;
            let has_streams = server.is_some() && !spec.shares_terminal;
            let shim =
                choice.shim.as_ref().filter(|_| net.is_some() && observer.journal.is_some() && has_streams);
            let mut kind = shim.and_then(|(_, shim)| self.interpreters.kind_of(spec, &program, shim));
            let mut plan = Plan {
                program,
                arguments: arguments(spec, None)?,
                environment: environment(spec, &choice, variable.as_bytes(), tokens.as_ref())?,
                directory: c_string(as_bytes(&in_root(spec, &spec.command.directory)))?,
                chroot,
                streams: has_streams.then_some(streams),
                channel: None,
                cookie,
                filter: filter.zip(self.tracer.as_ref().map(Tracer::needs_filter)),
            };
            let forked = kind
                .as_mut()
                .and_then(|kind| kind.fork(spec, variable.as_bytes(), streams, &mut observer.recorder));
            let mut candidate =
                kind.as_mut().filter(|_| forked.is_none()).and_then(|kind| kind.candidate(spec, streams));
            if let Some(candidate) = &mut candidate {
                (plan.arguments, plan.channel) =
                    (arguments(spec, Some(&candidate.script))?, Some(candidate.its_end()));
                observe_start_up(candidate, &mut observer, self.listener.serial, cookie, spec);
            }
            let launch = Arc::new(Launch::new(plan));
            match (forked, net) {
                (Some(process), _) => launch.adopt(process),
                (None, Some(net)) => net.launch(launch.clone())?,
                (None, None) => start_here(&launch, self.tracer.as_ref())?,
            }
            let (signals, listener) = (&self.signals, &self.listener);
            let senses = Senses {
                signals,
                listener,
                net,
                pipes: &mut self.pipes,
                tracer: self.tracer.as_mut(),
                server,
                candidate,
            };
            let mut conclusion = Supervision::new(senses, &mut observer, spec, &launch).run();
            if let Some((kind, interpreter)) = kind.zip(conclusion.interpreter.take()) {
                kind.interpreter = Some(interpreter);
            }
            let failure = launch.failure().map(|(step, error)| explain(spec, step, error));
            if conclusion.usage.is_none() {
                // The process was never waited for, and may still be running on this memory.
                std::mem::forget(launch);
            }
            self.cancellation.is_signaled.update(|was| was || conclusion.is_interrupted);
            conclude(conclusion, result).and(failure.map_or(Ok(()), Err))
        })();

        let Observer { mut recorder, journal, .. } = observer;
        if let Some(journal) = journal {
            journal.close(&mut recorder);
        }
        spec.expected.iter().zip(before).for_each(|(name, before)| recorder.expect(name, before));
        result.compilations = recorder.take_compilations();
        result.versions = recorder.take_versions();
        result.surroundings = recorder.take_surroundings();
        (result.accesses, result.incomplete) = recorder.close(spec.hash_only.as_deref());
        supervised
    }

    /// Serves the processes that outlive a job until the last is gone: with nobody to answer the kernel,
    /// their calls would fail, and with nobody to read their output, they would be killed.
    pub fn linger(self) {
        let Self { signals, mut pipes, means, mut tracer, listener, tree, interpreters, .. } = self;
        drop((listener, tree, interpreters));
        let _ = std::env::set_current_dir("/");
        // Beside a client, we must neither hold its pipes open nor die with its terminal.
        let _ = nix::unistd::setsid();
        if let Ok(nothing) = File::options().read(true).write(true).open("/dev/null") {
            let _ = (dup2_stdin(&nothing), dup2_stdout(&nothing), dup2_stderr(&nothing));
        }
        let mut has_news = true;
        loop {
            while has_news {
                match family::wait() {
                    Waited::Changed { thread, status, .. } if libc::WIFSTOPPED(status) => {
                        tracer.iter_mut().for_each(|tracer| tracer.resume(thread, status, None));
                    }
                    Waited::Changed { .. } => {}
                    Waited::Nothing => has_news = false,
                    Waited::NoChildren => return,
                }
            }
            let [stdout, stderr] = pipes.each_ref().map(|pipe| Some(pipe.reader.as_fd()));
            let watched = [Some(signals.as_fd()), means.net().map(AsFd::as_fd), stdout, stderr];
            let [signaled, trapped, printed @ ..] = wait_for(watched, [].into_iter(), None);
            if signaled && is_told_to_stop(&signals) {
                return;
            }
            has_news = signaled;
            means.net().filter(|_| trapped).inspect(|net| net.answer(None));
            pipes
                .iter_mut()
                .zip(printed)
                .filter(|(_, is_ready)| *is_ready)
                .for_each(|(pipe, _)| _ = pipe.read());
        }
    }
}

/// A warm interpreter goes stale by any file that it looked at, whatever the rule ignores.
fn observe_start_up(
    candidate: &mut Candidate,
    observer: &mut Observer,
    serial: u64,
    cookie: u64,
    spec: &JobSpec,
) {
    let everything = Tracing {
        ignore_stat: false,
        track_listings: true,
        track_outside: TrackOutside::All,
        ..spec.tracing
    };
    observer.journal.iter_mut().for_each(|journal| journal.open(serial, cookie, &everything));
    observer.recorder.start_up = candidate.start_up.take();
}

/// Starts the job from this thread, which has no filter.
fn start_here(launch: &Launch, tracer: Option<&Tracer>) -> Result<(), String> {
    if let (true, Some(tracer), Some(process)) = (launch.start(), tracer, launch.process()) {
        // A process that could not become the job may be gone already, and has its own cause.
        if let Err(error) = tracer.seize(process)
            && launch.failure().is_none()
        {
            family::signal(process, libc::SIGKILL);
            let _ = nix::sys::wait::waitpid(process, None);
            return Err(format!("cannot trace the job with ptrace ({error}); use autodep = 'auto'"));
        }
        launch.release();
    }
    Ok(())
}

fn conclude(conclusion: Conclusion, result: &mut JobResult) -> Result<(), String> {
    let Conclusion { ending, usage, outputs: [stdout, stderr], has_survivors, killed_stragglers, .. } =
        conclusion;
    if let Some(usage) = usage {
        let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        result.cpu_time = time(usage.ru_utime) + time(usage.ru_stime);
        result.peak_memory = usage.ru_maxrss as u64 * 1024;
    }
    if killed_stragglers {
        result.warning.get_or_insert_with(|| {
            "a job left processes running, which were killed; wait for them, or start a server with setsid".into()
        });
    }
    result.ending = ending.unwrap_or(Ending::Killed);
    (result.has_stdout, result.stderr) = (stdout.size > 0, stderr.head.unwrap_or_default());
    result.retired = has_survivors;
    stdout.failure.or(stderr.failure).map_or(Ok(()), Err)
}
