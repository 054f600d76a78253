//! Follows one remote job, from its submission to its end.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bstr::{BString, ByteSlice};
use lmake_proto::event::Line;
use lmake_proto::job::{Access, Ending, FromRunner, JobResult, JobSpec, Seen, ToRunner};
use lmake_proto::path::{self, as_bytes};
use lmake_proto::remote::{OUTPUT_SUFFIXES, REMOTE_OPTION, Secret};
use lmake_proto::removal::OwnPath;
use lmake_proto::stamp::Moment;
use lmake_proto::version::Subject;
use lmake_proto::{Environment, Name};
use nix::libc::{SIGKILL, SIGTERM};
use tokio::io::{AsyncRead, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::agreement::{self, OwnView};
use super::batch::Batch;
use super::{RemoteEvent, RunnerEvent, Slot, Standing, Submission};
use crate::channel::{Outbox, receive};
use crate::events::EventSender;
use crate::files::status;
use crate::plan::RemoteBackend;

/// What a runner gets to kill its job, beyond a second for each signal.
const KILL_TIME: Duration = Duration::from_secs(3);
/// What the batch system gets to notice that a runner is gone, and then to end what is left of its job.
const NOTICE_TIME: Duration = Duration::from_secs(5);
const CLEANING_TIME: Duration = Duration::from_secs(40);
const GREETING_TIME: Duration = Duration::from_secs(30);
/// How long a job may wait its turn, or for a file, before the user hears of it.
const QUIET_QUEUE_TIME: Duration = Duration::from_secs(20);
const QUIET_FILE_TIME: Duration = Duration::from_secs(3);
const SHOWN_LOG_LINES: usize = 10;

pub struct RemoteJob {
    pub slot: Slot,
    pub label: String,
    pub settings: RemoteBackend,
    pub environment: Rc<Environment>,
    pub resources: Vec<(String, String)>,
    pub spec: Box<JobSpec>,
    /// What the node must see as we do before the job starts.
    pub known_files: Vec<Subject>,
    /// Where the server keeps the job's outputs.
    pub output_prefix: OwnPath,
}

/// How the talk with a runner ended.
enum Parting {
    Result(Box<JobResult>),
    /// The node had old versions of these.
    Stale(Vec<Subject>, Box<JobResult>),
    /// The node never saw the job's inputs as we do.
    Disagreement(String),
    Silence,
    Verdict(Standing),
    /// It was told to kill its job, and did not answer.
    Deaf,
}

/// A job that the batch system has taken.
struct Submitted<'a> {
    remote_job: &'a RemoteJob,
    batch: &'a Batch,
    events: &'a EventSender<RunnerEvent>,
    id: String,
    since: Instant,
}

fn script(runner: &Path, address: SocketAddr, secret: Secret) -> Vec<u8> {
    let runner = as_bytes(runner).replace("'", r"'\''");
    let arguments = format!("' {REMOTE_OPTION} '{address}' <<END\n");
    [b"#!/bin/sh\nexec '", &runner[..], arguments.as_bytes(), &secret.to_bytes(), b"\nEND\n"].concat()
}

fn failure(text: &str) -> RemoteEvent {
    let indent = |(index, line)| Line::new(format!("{}{line}", if index == 0 { "" } else { "  " }));
    RemoteEvent::Failed(text.lines().enumerate().map(indent).collect())
}

/// Batch systems signal all the processes of a job, and the command may die before its runner hears.
fn may_be_cut_short(result: &JobResult) -> bool {
    match result.ending {
        Ending::Killed | Ending::Signaled(SIGTERM | SIGKILL) => true,
        Ending::Exited(code) => matches!(code - 128, SIGTERM | SIGKILL) || (code != 0 && result.retired),
        _ => false,
    }
}

/// Each host may have its own copy of a file outside the repository, or none. The server can only follow its
/// own, so that is the one which the job depends on.
fn take_local_copies(accesses: &mut [Access]) {
    for access in accesses.iter_mut().filter(|it| path::is_absolute(&it.name) && it.seen != Seen::Unknown) {
        access.seen = status(&access.name).into();
    }
}

fn append(file: &mut Option<File>, path: &OwnPath, chunk: &[u8]) -> io::Result<()> {
    match file {
        Some(file) => file.write_all(chunk),
        None => file.insert(path.create()?).write_all(chunk),
    }
}

/// Drops the answers to a runner that is gone.
async fn wait_for_kill(orders: &mut UnboundedReceiver<ToRunner>) {
    while orders.recv().await.is_some_and(|order| !matches!(order, ToRunner::Kill)) {}
}

impl RemoteJob {
    pub(super) async fn run(
        self,
        batch: Rc<Batch>,
        runner: PathBuf,
        mut orders: UnboundedReceiver<ToRunner>,
        events: EventSender<RunnerEvent>,
    ) {
        let log = batch.directory.join(format!("{}.log", self.slot));
        let ending = self.follow(&batch, &runner, &log.to_string(), &mut orders, &events).await;
        let _ = log.remove();
        if ending.is_err() {
            self.sweep();
        }
        batch.leave().await;
        events.send(match ending {
            Ok(result) => RunnerEvent::FromRunner(self.slot, FromRunner::Ended(result)),
            Err(event) => RunnerEvent::Remote(self.slot, event),
        });
    }

    /// Removes what a runner that was killed has left, if this host sees it.
    fn sweep(&self) {
        let scratch = self.spec.output_prefix.clone();
        spawn_blocking(move || {
            let _ = OUTPUT_SUFFIXES.map(|suffix| scratch.with_suffix(suffix).remove());
            let _ = scratch.remove();
        });
    }

    async fn follow(
        &self,
        batch: &Batch,
        runner: &Path,
        log: &str,
        orders: &mut UnboundedReceiver<ToRunner>,
        events: &EventSender<RunnerEvent>,
    ) -> Result<Box<JobResult>, RemoteEvent> {
        let name = &self.settings.name;
        let places = batch.places_for(&self.resources);
        let (listener, place, permit) = tokio::select! {
            biased;
            () = wait_for_kill(orders) => return Err(RemoteEvent::Cancelled),
            ready = async { (batch.listener().await, places.acquire().await, batch.submissions.acquire().await) } => ready,
        };
        let listener = listener.map_err(|cause| failure(&cause))?;
        let secret = Secret::new().map_err(|error| failure(&format!("cannot read random bytes: {error}")))?;
        let arrival = listener.expect(&secret);
        let (label, resources, timeout) = (&self.label, &self.resources, self.spec.timeout);
        // Nothing interrupts this: only its answer tells which job to cancel.
        let submission = Submission {
            tag: &batch.tag,
            label,
            resources,
            options: &self.settings.options,
            timeout,
            root: &self.spec.root,
            log,
        };
        let id =
            batch.submit(&submission, &script(runner, listener.address, secret)).await.map_err(|error| {
                failure(&format!(
                    "{name} did not take the job:\n{error}\nconsider : lmake --local, to run it here"
                ))
            })?;
        drop(permit);
        events.send(RunnerEvent::Remote(self.slot, RemoteEvent::Submitted(id.clone())));

        let job = Submitted { remote_job: self, batch, events, id, since: Instant::now() };
        let stream = tokio::select! {
            biased;
            () = wait_for_kill(orders) => return Err(job.cancel().await),
            Ok(stream) = arrival => stream,
            standing = job.end(false) => return Err(job.never_came(standing, log, listener.address).await),
        };
        drop(place);
        let mut is_killed = false;
        match job.talk(stream, secret, orders, &mut is_killed).await {
            Parting::Result(result) | Parting::Stale(_, result) if is_killed => {
                job.cancel().await;
                Ok(result)
            }
            Parting::Result(result) if !may_be_cut_short(&result) => Ok(result),
            Parting::Deaf => Err(job.cancel().await),
            _ if is_killed => Err(job.cancel().await),
            Parting::Stale(subjects, result) => Err(RemoteEvent::Stale(subjects, result)),
            Parting::Disagreement(cause) => Err(failure(&cause)),
            Parting::Verdict(standing) => job.conclude(standing, None),
            Parting::Result(result) => job.inquire(Some(result), orders).await,
            Parting::Silence => job.inquire(None, orders).await,
        }
    }
}

impl Submitted<'_> {
    fn tell(&self, event: RemoteEvent) {
        self.events.send(RunnerEvent::Remote(self.remote_job.slot, event));
    }

    fn title(&self) -> String {
        format!("{} job {}", self.remote_job.settings.name, self.id)
    }

    async fn cancel(&self) -> RemoteEvent {
        self.batch.cancel(&self.id).await;
        RemoteEvent::Cancelled
    }

    /// Waits until the queue shows that the job is over.
    async fn end(&self, is_urgent: bool) -> Standing {
        let (mut polls, name) = (self.batch.polls.clone(), &self.remote_job.settings.name);
        loop {
            if is_urgent {
                self.batch.ask_for_poll();
            }
            if polls.changed().await.is_err() {
                return std::future::pending().await;
            }
            let poll = polls.borrow_and_update();
            match poll.standings.get(&self.id) {
                None if poll.began > self.since => return self.batch.unlisted(),
                Some(Standing::Queued(reason)) if self.since.elapsed() > QUIET_QUEUE_TIME => {
                    self.tell(RemoteEvent::Waiting(format!("jobs wait their turn in {name}: {reason}")));
                }
                None | Some(Standing::Alive | Standing::Queued(_)) => {}
                Some(Standing::Stuck(reason)) => {
                    self.tell(RemoteEvent::Waiting(format!(
                        "{name} holds jobs back, and may never start them: {reason}"
                    )));
                }
                Some(standing) => return standing.clone(),
            }
        }
    }

    async fn never_came(&self, standing: Standing, log: &str, address: SocketAddr) -> RemoteEvent {
        if matches!(standing, Standing::Failed(_)) {
            // Grid Engine keeps such a job in its queue.
            self.batch.cancel(&self.id).await;
        }
        let log = fs::read(log).unwrap_or_default();
        let said: Vec<_> = log.lines().take(SHOWN_LOG_LINES).map(|line| line.to_str_lossy() + "\n").collect();
        let (title, name) = (self.title(), &self.remote_job.settings.name);
        match standing {
            Standing::Exited(state) if !said.is_empty() => failure(&format!(
                "{title} ended ({state}) before it reached the server at {address}:\n{}\
                 consider : set lmake.config.backends.{name}.address, and install lmake where the nodes see it",
                said.concat()
            )),
            Standing::Exited(state) => RemoteEvent::Lost(
                format!("{title} ended ({state}) without a word; do the nodes see this directory?"),
                None,
            ),
            standing => self.conclude(standing, None).err().unwrap_or(RemoteEvent::Cancelled),
        }
    }

    async fn listen(&self, reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Box<JobResult>> {
        let mut result = loop {
            match receive(reader).await? {
                FromRunner::Ended(result) => break result,
                mut message => {
                    if let FromRunner::CheckDeps(accesses) = &mut message {
                        take_local_copies(accesses);
                    }
                    self.events.send(RunnerEvent::FromRunner(self.remote_job.slot, message));
                }
            }
        };
        for suffix in OUTPUT_SUFFIXES {
            let (path, mut file) = (self.remote_job.output_prefix.with_suffix(suffix), None);
            while let chunk = receive::<BString>(reader).await?
                && !chunk.is_empty()
            {
                if let Err(error) = append(&mut file, &path, &chunk) {
                    let cause = format!("cannot save the job's output in {} ({error})", path.display());
                    result.ending = Ending::Broken(cause + "; make room there");
                }
            }
        }
        Ok(result)
    }

    /// Calls `attempt` until it names no file, and gives the one that it still names when time is up.
    async fn wait_for_files(
        &self,
        host: &str,
        mut attempt: impl AsyncFnMut() -> io::Result<Option<Name>>,
    ) -> io::Result<Option<String>> {
        let (began, settings) = (Instant::now(), &self.remote_job.settings);
        for pause in agreement::pauses() {
            let Some(name) = attempt().await? else { break };
            if began.elapsed().as_secs_f64() > settings.max_file_delay {
                return Ok(Some(format!(
                    "after {} s, {host} and this host still see different versions of {name}\n\
                     consider : check that both mount the same file system, or raise lmake.config.backends.{}.max_file_delay",
                    settings.max_file_delay, settings.name
                )));
            }
            if began.elapsed() > QUIET_FILE_TIME {
                self.tell(RemoteEvent::Waiting(format!(
                    "waiting for {host} and this host to see the same files"
                )));
            }
            sleep(pause).await;
        }
        Ok(None)
    }

    async fn agree_on_inputs(
        &self,
        host: &str,
        reader: &mut (impl AsyncRead + Unpin),
        outbox: &Outbox,
        started: Moment,
    ) -> io::Result<Option<String>> {
        let mut disputes: Vec<_> = self.remote_job.known_files.iter().map(|it| (it.clone(), None)).collect();
        let mut drops_caches = false;
        let attempt = async || {
            let subjects = disputes.iter().map(|(subject, _)| subject.clone()).collect();
            outbox.send(&ToRunner::Look { root: self.remote_job.spec.root.clone(), subjects, drops_caches });
            let FromRunner::Versions(versions) = receive(reader).await? else {
                return Err(io::ErrorKind::InvalidData.into());
            };
            let (view, asked) = (self.batch.view.clone(), std::mem::take(&mut disputes));
            disputes = spawn_blocking(move || view.still_disputed(asked, &versions, started)).await?;
            drops_caches = true;
            Ok(disputes.first().map(|(subject, _)| subject.name.clone()))
        };
        self.wait_for_files(host, attempt).await
    }

    async fn await_outputs(&self, host: &str, result: &JobResult) -> io::Result<Option<String>> {
        let (declared, started) = (&self.remote_job.spec.expected, result.started);
        // Any other file may be the node's own.
        let is_shared = |name| declared.contains(name) || self.remote_job.spec.is_in_project(name);
        let written = result
            .accesses
            .iter()
            .filter(|it| it.written.is_some() && !it.is_fleeting() && is_shared(&it.name));
        let mut awaited: Vec<_> = written.map(|it| (it.clone(), declared.contains(&it.name))).collect();
        let attempt = async || {
            let mut asked = std::mem::take(&mut awaited);
            let look = move || {
                asked.retain(|(access, is_declared)| !OwnView::has_arrived(access, *is_declared, started));
                asked
            };
            awaited = spawn_blocking(look).await?;
            Ok(awaited.first().map(|(access, _)| access.name.clone()))
        };
        self.wait_for_files(host, attempt).await
    }

    async fn run_job(
        &self,
        host: &str,
        reader: &mut (impl AsyncRead + Unpin),
        outbox: &Outbox,
    ) -> io::Result<Parting> {
        let RemoteJob { spec, known_files, .. } = self.remote_job;
        // Another host's clock could make a file that changed under the job look older than the job.
        let started = Moment::file_clock();
        if spec.reports_versions
            && let Some(cause) = self.agree_on_inputs(host, reader, outbox, started).await?
        {
            return Ok(Parting::Disagreement(cause));
        }
        outbox.send(&ToRunner::Run(spec.clone()));
        let mut result = self.listen(reader).await?;
        result.started = started;
        if spec.reports_versions
            && let Some(cause) = self.await_outputs(host, &result).await?
        {
            result.ending = Ending::Broken(cause.replace("\nconsider : ", "; "));
        }
        let (view, agreed) = (self.batch.view.clone(), known_files.clone());
        let check = move || {
            let stale = view.check_inputs(&mut result, &agreed, started);
            take_local_copies(&mut result.accesses);
            if stale.is_empty() { Parting::Result(result) } else { Parting::Stale(stale, result) }
        };
        Ok(spawn_blocking(check).await?)
    }

    async fn talk(
        &self,
        mut stream: TcpStream,
        secret: Secret,
        orders: &mut UnboundedReceiver<ToRunner>,
        is_killed: &mut bool,
    ) -> Parting {
        if stream.set_nodelay(true).is_err() || stream.write_all(&secret.server_proof).await.is_err() {
            return Parting::Silence;
        }
        let (reader, writer) = stream.into_split();
        let (mut reader, outbox) = (BufReader::new(reader), Outbox::new(writer));
        let Ok(Ok(host)) = timeout(GREETING_TIME, receive::<String>(&mut reader)).await else {
            return Parting::Silence;
        };
        self.tell(RemoteEvent::Arrived(host.clone()));
        let mut hearing = pin!(self.run_job(&host, &mut reader, &outbox));
        let (mut end, mut patience) = (pin!(self.end(false)), pin!(sleep(Duration::ZERO)));
        loop {
            tokio::select! {
                biased;
                Some(order) = orders.recv() => {
                    if matches!(order, ToRunner::Kill) {
                        *is_killed = true;
                        let signals = Duration::from_secs(self.remote_job.spec.kill_signals.len() as u64);
                        patience.set(sleep(KILL_TIME + signals));
                    }
                    outbox.send(&order);
                }
                heard = &mut hearing => return heard.unwrap_or(Parting::Silence),
                standing = &mut end => return Parting::Verdict(standing),
                () = &mut patience, if *is_killed => return Parting::Deaf,
            }
        }
    }

    /// Asks why the job stopped. It also keeps the next run from starting beside what is left of this one.
    async fn inquire(
        &self,
        result: Option<Box<JobResult>>,
        orders: &mut UnboundedReceiver<ToRunner>,
    ) -> Result<Box<JobResult>, RemoteEvent> {
        let inquiry = async {
            if let Ok(standing) = timeout(NOTICE_TIME, self.end(true)).await {
                return standing;
            }
            if result.is_none() {
                self.batch.cancel(&self.id).await;
            }
            let unknown = |_| Standing::Exited("its runner is gone".into());
            timeout(CLEANING_TIME, self.end(true)).await.unwrap_or_else(unknown)
        };
        let standing = tokio::select! {
            () = wait_for_kill(orders) => return Err(self.cancel().await),
            standing = inquiry => standing,
        };
        self.conclude(standing, result)
    }

    fn conclude(
        &self,
        standing: Standing,
        result: Option<Box<JobResult>>,
    ) -> Result<Box<JobResult>, RemoteEvent> {
        let lost = |state: &str, result| {
            Err(RemoteEvent::Lost(format!("{} was lost ({state})", self.title()), result))
        };
        match (standing, result) {
            (Standing::Failed(cause), None) => Err(failure(&cause)),
            (Standing::Failed(cause), Some(result)) => {
                Ok(Box::new(JobResult { ending: Ending::Broken(cause), ..*result }))
            }
            (Standing::Exited(_), Some(result)) if result.ending != Ending::Killed => Ok(result),
            (
                Standing::Exited(state)
                | Standing::Lost(state)
                | Standing::Stuck(state)
                | Standing::Queued(state),
                result,
            ) => lost(&state, result),
            (Standing::Alive, result) => lost("its runner is gone", result),
        }
    }
}
