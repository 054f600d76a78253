//! The server's life: it starts for a client, serves until it is stopped, idle or homeless, and exits.

mod admission;
mod connection;
mod handover;
mod home;
mod log;
mod subscription;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::{Duration, Instant};

use admission::Admission;
use handover::{Handover, Situation};
use home::Home;
use lmake_proto::context::Context;
use lmake_proto::daemon::{Hello, Welcome};
use lmake_proto::doctor::DOCTOR_OPTION;
use lmake_proto::frame;
use lmake_proto::path::{ADMIN_DIRECTORY, as_bytes};
use lmake_proto::request::{Action, Request};
use nix::unistd::{Pid, geteuid};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::channel::Outbox;
use crate::client::{Client, ClientId};
use crate::engine::{Engine, Message};
use crate::events::EventSender;
use crate::rules::description::DEFAULT_IDLE_TIME;
use crate::rules::installation::{Installation, unpack_python};
use crate::{doctor, process};

const HOUSEKEEPING_PERIOD: Duration = Duration::from_secs(1);

/// How long jobs get to die, and last replies to leave, before the server exits anyway.
const LAST_JOBS_TIME: Duration = Duration::from_secs(5);
const LAST_REMOTE_JOBS_TIME: Duration = Duration::from_secs(60);
const LAST_REPLIES_TIME: Duration = Duration::from_millis(2);

struct Daemon {
    home: Home,
    context: Context,
    admission: Admission,
    last_busy: Instant,
    next_housekeeping: Instant,
    /// Set once it is on its way out.
    exit_by: Option<Instant>,
    /// Clients that wait for the exit, which closes their connections.
    awaiting_exit: Vec<Rc<Outbox>>,
    /// By the user, who means watches to end too.
    is_stopped: bool,
    /// The client that has asked it to leave as soon as it is idle, and whether that client has had its last reply.
    ended_by: Option<(ClientId, bool)>,
}

impl Daemon {
    fn leave(&mut self, why: &str) {
        if self.exit_by.is_none() {
            tracing::info!(why, "leaving");
            let is_remote = self.admission.engine.as_ref().is_some_and(Engine::has_remote_jobs);
            self.exit_by =
                Some(Instant::now() + if is_remote { LAST_REMOTE_JOBS_TIME } else { LAST_JOBS_TIME });
            self.admission.interrupt_all(why);
        }
    }

    fn check_home(&mut self) {
        if !self.home.is_intact() {
            self.leave("the repository, or its LMAKE directory, was moved or deleted; run lmake again");
        }
    }

    /// What to do about a request that this server cannot serve as the client's own would.
    fn handover(&mut self, client: &Client, is_owner: bool, request: &Request) -> Option<Handover> {
        handover::difference(&self.context, request, is_owner)?;
        // Someone may have changed our priority or our limits since.
        self.context = Context::current();
        let situation = Situation {
            is_busy: self.admission.is_busy(),
            is_nested: self.admission.engine.as_ref().is_some_and(|engine| engine.is_nested(client)),
            both_watch: request.watches && !self.admission.subscriptions.is_empty(),
        };
        Some(handover::decide(&handover::difference(&self.context, request, is_owner)?, situation))
    }

    fn greet(&mut self, client: Client, is_owner: bool, hello: Hello, request: Option<Box<Request>>) {
        self.check_home();
        match request.as_ref().and_then(|request| self.handover(&client, is_owner, request)) {
            Some(Handover::Now) => self.leave("a client with another context takes over"),
            Some(Handover::Later(why)) if self.exit_by.is_none() => {
                return client.outbox.send(&Welcome::Busy(why));
            }
            Some(Handover::Never(why)) => return client.outbox.send(&Welcome::Refused(why)),
            _ => {}
        }
        match (hello, request) {
            (Hello::Stop, _) => {
                self.is_stopped = true;
                self.leave("the server was stopped");
            }
            (_, Some(request)) if self.exit_by.is_none() => {
                tracing::info!(client = client.id, "request");
                if let Action::Build { targets, options } = &request.action
                    && !(options.dry_run || options.clean)
                    && let Err(error) = self.home.note_targets(targets)
                {
                    tracing::warn!(%error, "cannot write LMAKE/targets");
                }
                if matches!(&request.action, Action::Flow { options, .. } if options.scripts.ends_server) {
                    self.ended_by = Some((client.id, false));
                }
                client.outbox.send(&Welcome::Ready);
                self.last_busy = Instant::now();
                return self.admission.join(client, *request);
            }
            _ if self.exit_by.is_none() && self.admission.is_busy() => {
                let refusal = "a server from another build of lmake is busy here; wait for it, or end its work with lmake --stop";
                return client.outbox.send(&Welcome::Refused(refusal.into()));
            }
            _ => self.leave("another build of lmake takes over"),
        }
        client.outbox.send(&Welcome::Leaving);
        self.awaiting_exit.push(client.outbox);
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::Connected(id, writer, hello, request) => {
                let peer = writer.peer().ok();
                let process = peer.map(|peer| Pid::from_raw(peer.pid()));
                self.greet(
                    Client { id, process, outbox: Outbox::new(writer).into(), is_muted: false },
                    peer.is_some_and(|peer| peer.uid() == geteuid().as_raw()),
                    hello,
                    request,
                );
            }
            Message::HungUp(id) => {
                self.ended_by.iter_mut().for_each(|(client, is_gone)| *is_gone |= *client == id);
                self.admission.interrupt(id)
            }
            message => {
                if let Some(engine) = &mut self.admission.engine {
                    engine.handle(message);
                }
            }
        }
    }

    fn keep_house(&mut self, now: Instant) {
        self.next_housekeeping = now + HOUSEKEEPING_PERIOD;
        self.check_home();
        // Or inotify's queue would overflow between requests.
        self.admission.engine.iter_mut().for_each(Engine::catch_up);
        let configured = |engine: &Engine| {
            Duration::try_from_secs_f64(engine.config().idle_timeout).unwrap_or(Duration::MAX)
        };
        if !self.admission.is_busy()
            && now - self.last_busy >= self.admission.engine.as_ref().map_or(DEFAULT_IDLE_TIME, configured)
        {
            self.leave("idle");
        }
    }

    fn advance(&mut self) {
        let was_busy = self.admission.is_busy();
        self.admission.admit();
        loop {
            self.admission.engine.iter_mut().for_each(Engine::advance);
            // A build that has just ended may have kept others waiting.
            if !self.admission.admit() {
                break;
            }
        }
        let now = Instant::now();
        if self.exit_by.is_none() {
            self.admission.check_subscriptions(now);
        }
        if was_busy || !self.admission.subscriptions.is_empty() {
            self.last_busy = now;
        }
        if matches!(self.ended_by, Some((_, true))) && !self.admission.is_busy() {
            self.leave("its build is over");
        }
        if now >= self.next_housekeeping {
            self.keep_house(now);
        }
    }

    async fn run(&mut self, inbox: &mut mpsc::UnboundedReceiver<Message>) -> io::Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        // Under `ulimit -f`, a write must fail with an error that we can report.
        let _too_large = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        let mut timer = std::pin::pin!(tokio::time::sleep_until(self.next_housekeeping.into()));
        while self.exit_by.is_none_or(|limit| self.admission.is_busy() && Instant::now() < limit) {
            let engine = self.admission.engine.as_ref();
            let subscriptions = self.admission.subscriptions.deadline().filter(|_| self.exit_by.is_none());
            let deadlines = [engine.and_then(Engine::deadline), subscriptions];
            let deadline = deadlines.into_iter().flatten().fold(self.next_housekeeping, Instant::min);
            if timer.deadline() != deadline.into() {
                timer.as_mut().reset(deadline.into());
            }
            let has_idle_work = engine.is_some_and(Engine::has_idle_work);
            tokio::select! {
                biased;
                Some(message) = inbox.recv() => self.handle(message),
                () = self.admission.finish_reading() => {}
                _ = terminate.recv() => self.leave("the server was terminated"),
                () = &mut timer => {}
                () = tokio::task::yield_now(), if has_idle_work => self.admission.engine.iter_mut().for_each(Engine::do_idle_work),
            }
            while let Ok(message) = inbox.try_recv() {
                self.handle(message);
            }
            self.advance();
        }
        Ok(())
    }
}

/// With no home, all that it can do is tell the client that started it why.
async fn refuse_first_client(inbox: &mut mpsc::UnboundedReceiver<Message>, error: &io::Error) {
    if let Ok(Some(Message::Connected(_, writer, ..))) =
        tokio::time::timeout(LAST_JOBS_TIME, inbox.recv()).await
    {
        Outbox::new(writer)
            .send(&Welcome::Refused(format!("the server cannot start in this repository: {error}")));
    }
}

async fn live(
    root: &Path,
    state: Option<&Path>,
    listener: std::os::unix::net::UnixListener,
) -> io::Result<()> {
    let (sender, mut inbox) = mpsc::unbounded_channel();
    let events = EventSender::new(move |message| drop(sender.send(message)));
    let settled = Home::claim(root, state.unwrap_or(ADMIN_DIRECTORY.as_ref())).and_then(|home| {
        log::start(home.directory());
        Ok((Installation::new(as_bytes(home.root()).into(), state.map(Into::into))?, home))
    });
    let build = settled.as_ref().ok().map(|(installation, _)| installation.build);
    tokio::task::spawn_local(connection::accept(UnixListener::from_std(listener)?, build, events.clone()));
    match settled {
        Ok((installation, home)) => {
            tracing::info!(root = %installation.root, "started");
            let (admission, now) = (Admission::new(installation, events), Instant::now());
            let next_housekeeping = now + HOUSEKEEPING_PERIOD;
            let mut daemon = Daemon {
                home,
                context: Context::current(),
                admission,
                last_busy: now,
                next_housekeeping,
                exit_by: None,
                awaiting_exit: Vec::new(),
                is_stopped: false,
                ended_by: None,
            };
            daemon.run(&mut inbox).await?;
            if daemon.is_stopped {
                daemon.admission.subscriptions.dismiss();
            }
            // Without its home, a checkpoint would write among another server's files.
            if let Some(engine) = daemon.admission.engine.take().filter(|_| daemon.home.is_intact())
                && let Err(error) = engine.close()
            {
                tracing::error!(%error, "the store did not close");
            }
            std::mem::forget(daemon.awaiting_exit);
        }
        Err(error) => refuse_first_client(&mut inbox, &error).await,
    }
    tokio::time::sleep(LAST_REPLIES_TIME).await;
    Ok(())
}

/// Once it has freed one large buffer, glibc would keep the next ones in its heap for good.
fn give_large_buffers_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only tunes the allocator, before there is any other thread.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

fn run_server(root: &Path, state: Option<&Path>) -> io::Result<()> {
    give_large_buffers_back();
    process::raise_descriptor_limit();
    let listener = std::os::unix::net::UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    listener.local_addr().map_err(|_| io::Error::other("lmake starts its server by itself; run lmake"))?;
    listener.set_nonblocking(true)?;
    nix::unistd::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    // Blocking threads have no common limit, or a slow cache could hold them all. See `Workers`.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let tasks = tokio::task::LocalSet::new();
    let result = tasks.block_on(&runtime, live(root, state, listener));
    // The sockets close as the process ends, and so tell clients that it has.
    std::mem::forget((tasks, runtime));
    result
}

/// `lmake-server ROOT [STATE]`, `lmake-server --python-path`, or `lmake-server --doctor`.
pub fn serve() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match &arguments[..] {
        [option] if option == "--python-path" => {
            unpack_python().and_then(|path| io::stdout().write_all(&[as_bytes(&path), b"\n"].concat()))
        }
        [option] if option == DOCTOR_OPTION => {
            doctor::examine().and_then(|checks| frame::send(&mut io::stdout(), &checks))
        }
        [root] => run_server(root.as_ref(), None),
        [root, state] => run_server(root.as_ref(), Some(state.as_ref())),
        _ => Err(io::Error::other("lmake starts its server by itself; run lmake")),
    };
    result.map_or_else(
        |error| {
            eprintln!("lmake-server: {error}");
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}
