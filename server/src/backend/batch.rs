//! The jobs that are with a batch system at one time, and the commands that serve them all at once.
//!
//! A batch lasts as long as it has jobs. Its directory, `LMAKE/batches/BACKEND.TAG`, holds their logs, and
//! is there from before the first submission until none can be left in the queue. So one that a new server
//! finds names jobs to cancel.

use std::cell::{Cell, RefCell};
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::Environment;
use lmake_proto::remote::{DEVICE_VARIABLES, random_token};
use lmake_proto::removal::OwnPath;
use rustc_hash::FxHashMap;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::{Notify, OnceCell, Semaphore, mpsc, oneshot, watch};
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{sleep, timeout};

use super::agreement::OwnView;
use super::listener::Listener;
use super::{Backend, Standing, Submission, Words, by_name};
use crate::plan::RemoteBackend;

const DIRECTORY: &str = "batches";
const SUBMISSIONS_AT_ONCE: usize = 4;
const COMMAND_TIME: Duration = Duration::from_secs(60);
/// Between two looks at the queue, however many jobs ask for one.
const MIN_POLL_PERIOD: Duration = Duration::from_millis(500);
/// The first looks come sooner than the heartbeat, to tell the user why jobs wait. The period doubles from this.
const FIRST_POLL_PERIOD: Duration = Duration::from_secs(1);
/// In a batch's directory: the `RemoteBackend`, for the server that must cancel its jobs.
const SETTINGS_FILE: &str = "settings.json";

/// The batch system's commands, as one client would run them.
#[derive(Clone)]
struct Commands {
    backend: &'static dyn Backend,
    environment: Rc<Environment>,
    settings: RemoteBackend,
}

impl Commands {
    fn new(settings: RemoteBackend, environment: Rc<Environment>) -> Result<Self, String> {
        let backend =
            by_name(&settings.name).ok_or_else(|| format!("there is no backend {}", settings.name))?;
        Ok(Self { backend, environment, settings })
    }

    /// Gives what it printed, or its own words for what went wrong.
    async fn run(&self, words: Words, input: &[u8]) -> io::Result<String> {
        let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let variables = self.environment.iter().filter(|(name, _)| {
            !self.backend.is_misled_by(name) && DEVICE_VARIABLES.iter().all(|device| name != device)
        });
        let directory = self.settings.programs.as_deref();
        let mut command = Command::new(Path::new(directory.unwrap_or_default()).join(program));
        command.args(arguments).env_clear().kill_on_drop(true);
        command.envs(variables.map(|(name, value)| (OsStr::from_bytes(name), OsStr::from_bytes(value))));
        command.envs(self.settings.variables.iter().cloned());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                let place = directory.unwrap_or("PATH");
                io::Error::new(error.kind(), format!("it is not installed: there is no {program} in {place}"))
            }
            _ => io::Error::other(format!("cannot run {program}: {error}")),
        })?;
        let exchange = async {
            if let Some(mut stdin) = child.stdin.take() {
                // One that refuses its arguments does not read, and says why.
                let _ = stdin.write_all(input).await;
            }
            child.wait_with_output().await
        };
        let late = |_| io::Error::other(format!("{program} gave no answer in {} s", COMMAND_TIME.as_secs()));
        let output = timeout(COMMAND_TIME, exchange).await.map_err(late)??;
        let complaint = if output.stderr.trim_ascii().is_empty() { &output.stdout } else { &output.stderr };
        match complaint.to_str_lossy().trim() {
            _ if output.status.success() => Ok(output.stdout.to_str_lossy().into_owned()),
            "" => Err(io::Error::other(format!("{program} failed ({})", output.status))),
            words => Err(io::Error::other(words)),
        }
    }

    async fn succeeds(&self, words: Words) -> bool {
        let error = self.run(words, b"").await.err();
        let error = error.filter(|error| !self.backend.has_cancelled(&error.to_string()));
        error.inspect(|error| tracing::warn!(%error, "cannot cancel jobs")).is_none()
    }
}

/// Lists the queue and opens a port, as a build would. Gives the address at which runners would call.
pub async fn probe(settings: RemoteBackend, environment: Rc<Environment>) -> Result<SocketAddr, String> {
    let commands = Commands::new(settings, environment)?;
    commands.run(commands.backend.list("lmake"), b"").await.map_err(|error| error.to_string())?;
    let listener = Listener::open(commands.settings.address.as_deref()).await;
    listener.map(|listener| listener.address).map_err(|error| format!("cannot listen for runners: {error}"))
}

pub fn leftovers(home: &OwnPath) -> Vec<OwnPath> {
    let top = home.join(DIRECTORY);
    fs::read_dir(&top).into_iter().flatten().flatten().map(|entry| top.join(entry.file_name())).collect()
}

/// If it fails, the directory stays for the next server.
pub async fn cancel_leftover(directory: OwnPath, environment: Rc<Environment>) {
    let name = directory.file_name().and_then(OsStr::to_str).and_then(|name| name.split_once('.'));
    let saved =
        fs::read(directory.join(SETTINGS_FILE)).ok().and_then(|text| serde_json::from_slice(&text).ok());
    if let Some((name, tag)) = name
        && let Ok(commands) = Commands::new(saved.unwrap_or(RemoteBackend::with_defaults(name)), environment)
        && commands.succeeds(commands.backend.cancel_all(tag)).await
    {
        let _ = directory.remove();
    }
}

/// One look at the queue.
pub struct Poll {
    /// It says nothing of jobs that were submitted later.
    pub began: Instant,
    pub standings: FxHashMap<String, Standing>,
}

async fn poll(
    commands: Commands,
    tag: String,
    heartbeat: Duration,
    asked: Rc<Notify>,
    out: watch::Sender<Poll>,
) {
    let mut period = heartbeat.min(FIRST_POLL_PERIOD);
    loop {
        tokio::select! {
            () = sleep(period), if !period.is_zero() => period = heartbeat.min(period.saturating_mul(2)),
            () = asked.notified() => sleep(MIN_POLL_PERIOD).await,
        }
        let began = Instant::now();
        match commands.run(commands.backend.list(&tag), b"").await {
            Ok(output) => drop(out.send(Poll { began, standings: commands.backend.parse_list(&output) })),
            Err(error) => tracing::warn!(%error, "cannot list the queue"),
        }
    }
}

/// An id, and who waits to hear whether it was cancelled.
type Cancellation = (String, oneshot::Sender<bool>);

async fn cancel(commands: Commands, mut requests: mpsc::UnboundedReceiver<Cancellation>) {
    let mut gathered = Vec::new();
    while requests.recv_many(&mut gathered, 1000).await > 0 {
        let (ids, waiters): (Vec<_>, Vec<_>) = gathered.drain(..).unzip();
        let is_done = commands.succeeds(commands.backend.cancel(&ids)).await;
        waiters.into_iter().for_each(|waiter| _ = waiter.send(is_done));
    }
}

type Resources = Vec<(String, String)>;

pub struct Batch {
    commands: Commands,
    pub view: OwnView,
    pub tag: String,
    pub directory: OwnPath,
    listener: OnceCell<Result<Listener, String>>,
    pub submissions: Semaphore,
    /// For each set of resources, the places of the jobs that wait in the queue.
    places: RefCell<FxHashMap<Resources, Rc<Semaphore>>>,
    pub polls: watch::Receiver<Poll>,
    poll_asked: Rc<Notify>,
    poller: AbortHandle,
    cancellations: mpsc::UnboundedSender<Cancellation>,
    /// A command failed in a way that may have left a job in the queue.
    may_have_strays: Cell<bool>,
}

impl Batch {
    pub fn open(
        home: &OwnPath,
        settings: &RemoteBackend,
        environment: Rc<Environment>,
        heartbeat: Duration,
    ) -> Result<Rc<Self>, String> {
        let commands = Commands::new(settings.clone(), environment)?;
        let token = random_token().map_err(|error| format!("cannot read random bytes: {error}"))?;
        let tag = format!("{}-{}", settings.tag_prefix, token[..12].as_bstr());
        let directory = home.join(DIRECTORY).join(format!("{}.{tag}", settings.name));
        fs::create_dir_all(&directory)
            .and_then(|()| directory.join(SETTINGS_FILE).write(serde_json::to_vec(settings)?))
            .map_err(|error| format!("cannot make {directory}: {error}"))?;

        let (out, polls) = watch::channel(Poll { began: Instant::now(), standings: FxHashMap::default() });
        let poll_asked = Rc::new(Notify::new());
        let poller = spawn_local(poll(commands.clone(), tag.clone(), heartbeat, poll_asked.clone(), out));
        let (cancellations, requests) = mpsc::unbounded_channel();
        spawn_local(cancel(commands.clone(), requests));
        Ok(Rc::new(Self {
            commands,
            view: OwnView::default(),
            places: RefCell::default(),
            tag,
            directory,
            listener: OnceCell::new(),
            submissions: Semaphore::new(SUBMISSIONS_AT_ONCE),
            polls,
            poll_asked,
            poller: poller.abort_handle(),
            cancellations,
            may_have_strays: Cell::new(false),
        }))
    }

    /// Another environment may lead to another cluster.
    pub fn serves(&self, settings: &RemoteBackend, environment: &Rc<Environment>) -> bool {
        self.commands.settings == *settings && self.commands.environment == *environment
    }

    pub async fn listener(&self) -> Result<&Listener, String> {
        let RemoteBackend { name, address, .. } = &self.commands.settings;
        let explain = |error| {
            let place = address.as_deref().unwrap_or("this host's name");
            format!("cannot listen at {place}: {error}\nconsider : set lmake.config.backends.{name}.address")
        };
        let listener =
            self.listener.get_or_init(|| async { Listener::open(address.as_deref()).await.map_err(explain) });
        listener.await.as_ref().map_err(String::clone)
    }

    /// Returns the job's id.
    pub async fn submit(&self, job: &Submission<'_>, script: &[u8]) -> io::Result<String> {
        let backend = self.commands.backend;
        let output = self.commands.run(backend.submit(job), script).await;
        let id = output.and_then(|output| {
            backend.parse_id(&output).ok_or_else(|| io::Error::other(format!("no job id in {output:?}")))
        });
        // The answer may be all that was lost.
        id.inspect_err(|error| {
            self.may_have_strays.update(|may| may || error.kind() != io::ErrorKind::NotFound)
        })
    }

    pub fn places_for(&self, resources: &[(String, String)]) -> Rc<Semaphore> {
        let count = (self.commands.settings.max_waiting as usize).min(Semaphore::MAX_PERMITS);
        self.places
            .borrow_mut()
            .entry(resources.into())
            .or_insert_with(|| Semaphore::new(count).into())
            .clone()
    }

    pub fn unlisted(&self) -> Standing {
        self.commands.backend.unlisted()
    }

    pub fn ask_for_poll(&self) {
        self.poll_asked.notify_one();
    }

    pub async fn cancel(&self, id: &str) {
        let (sender, is_done) = oneshot::channel();
        let _ = self.cancellations.send((id.to_owned(), sender));
        if is_done.await != Ok(true) {
            self.may_have_strays.set(true);
        }
    }

    /// Each job calls it as it ends, and the last one tidies up.
    pub async fn leave(self: Rc<Self>) {
        let Some(mut batch) = Rc::into_inner(self) else { return };
        batch.poller.abort();
        batch.listener.take();
        let Self { commands, tag, directory, .. } = &batch;
        if !batch.may_have_strays.get() || commands.succeeds(commands.backend.cancel_all(tag)).await {
            let _ = directory.remove();
        }
    }
}
