//! `--watch`: builds, waits until another build would differ, and starts again.
//!
//! The server watches what jobs and Lmakefile.py read. What a front end read itself is polled here. To start
//! again, the process executes itself anew: a Knitfile may have changed its directory and environment.

use std::convert::Infallible;
use std::env;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Flow;
use lmake_proto::origin::Finding;
use lmake_proto::path::as_path;
use lmake_proto::request::{Action, BuildOptions, Exit, Reply};
use lmake_proto::stamp::{Moment, Status};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::dup;

use crate::connection::{Connection, Subscription, dismissal};
use crate::error::{Error, Result};
use crate::inputs::{Inputs, Query, Search};
use crate::project::Project;
use crate::session::Session;
use crate::{console, interrupt, launch};

/// Holds the id of the process, once it has started again.
const AGAIN_VARIABLE: &str = "LMAKE_WATCHING";
/// Then holds the descriptor of its last connection.
const CONNECTION_VARIABLE: &str = "LMAKE_WATCHING_ON";

const POLL_PERIOD: Duration = Duration::from_millis(100);
/// Polling rests for at least this many times as long as it takes.
const POLL_REST: u32 = 100;
const MAX_POLL_PERIOD: Duration = Duration::from_secs(3);
/// How many periods a file that has gone is given to come back.
const GAP_PERIODS: u32 = 6;
/// A server that keeps failing is tried no more often.
const RETRY_PERIOD: Duration = Duration::from_secs(2);

/// One of the front end's inputs: a digest of what it found, and how to take that again.
struct Polled {
    found: Checksum,
    check: Box<dyn FnMut() -> Checksum>,
}

impl Polled {
    fn content(path: PathBuf, found: Checksum) -> Self {
        let mut known = None;
        let check = move || {
            let now = Moment::file_clock();
            let Some(status) = Status::following_links(&path) else { return Checksum::ABSENT };
            let content = match known {
                Some((stamp, content)) if stamp == status.stamp => content,
                _ if let Finding::Content(content) = Finding::content(&path) => content,
                _ => Checksum::UNKNOWN,
            };
            known = status.is_settled(now).then_some((status.stamp, content));
            content
        };
        Self { found, check: Box::new(check) }
    }

    fn absence(path: PathBuf) -> Self {
        let check = move || if path.exists() { Checksum::UNKNOWN } else { Checksum::ABSENT };
        Self { found: Checksum::ABSENT, check: Box::new(check) }
    }

    /// The server watches the files that were only found to exist, and those that the build has made since.
    fn all(inputs: &Inputs, has_built: bool) -> Vec<Self> {
        let record = inputs.record();
        let files = record.files.iter().filter_map(|((path, query), finding)| {
            match (as_path(path), query, finding) {
                (path, Query::Content, &Finding::Content(found)) => Some(Self::content(path.into(), found)),
                (path, _, Finding::Exists(false)) if !(has_built && path.exists()) => {
                    Some(Self::absence(path.into()))
                }
                _ => None,
            }
        });
        let search = |Search { found, repeat }| Self { found, check: Box::new(move || repeat()) };
        files.chain(record.searches.iter().cloned().map(search)).collect()
    }
}

/// Why the wait is over.
enum Wake {
    Changed,
    ServerLost,
    Dismissed,
    /// Nobody reads our output any more.
    OutputClosed,
}

/// What may call for another build.
struct Triggers {
    polled: Vec<Polled>,
    connection: Option<Connection>,
}

impl Triggers {
    fn check(&mut self) -> Vec<Checksum> {
        self.polled.iter_mut().map(|input| (input.check)()).collect()
    }

    /// Whether a polled input differs, once they have all stopped changing.
    fn have_changed(&mut self) -> bool {
        let (mut digests, mut quiet_periods, began) = (self.check(), 0, Instant::now());
        loop {
            let changed = || self.polled.iter().zip(&digests).filter(|(input, now)| input.found != **now);
            let has_gap = changed().any(|(_, now)| *now == Checksum::ABSENT);
            let has_rested = quiet_periods >= if has_gap { GAP_PERIODS } else { 1 };
            if changed().next().is_none() || has_rested || began.elapsed() > MAX_POLL_PERIOD {
                return changed().next().is_some();
            }
            sleep(POLL_PERIOD);
            let before = std::mem::replace(&mut digests, self.check());
            quiet_periods = if before == digests { quiet_periods + 1 } else { 0 };
        }
    }

    fn listen(&mut self, stdout: BorrowedFd, timeout: PollTimeout) -> Option<Wake> {
        if !self.connection.as_ref().is_some_and(Connection::has_reply) {
            let mut sources = vec![PollFd::new(stdout, PollFlags::empty())];
            sources
                .extend(self.connection.iter().map(|server| PollFd::new(server.socket(), PollFlags::POLLIN)));
            poll(&mut sources, timeout).ok().filter(|&ready| ready > 0)?;
            if sources[0].any() == Some(true) {
                return Some(Wake::OutputClosed);
            }
        }
        match self.connection.as_mut()?.receive() {
            Ok(Reply::Changed) => Some(Wake::Changed),
            Ok(Reply::Dismissed) => Some(Wake::Dismissed),
            Ok(_) => None,
            Err(_) => Some(Wake::ServerLost),
        }
    }

    fn wait(&mut self, stdout: BorrowedFd) -> Wake {
        loop {
            let began = Instant::now();
            if self.have_changed() {
                return Wake::Changed;
            }
            let period = (began.elapsed() * POLL_REST).clamp(POLL_PERIOD, MAX_POLL_PERIOD);
            let timeout = PollTimeout::try_from(period).ok().filter(|_| !self.polled.is_empty());
            if let Some(wake) = self.listen(stdout, timeout.unwrap_or(PollTimeout::NONE)) {
                // An editor may be halfway through one of ours.
                self.have_changed();
                return wake;
            }
        }
    }
}

fn inherited_connection() -> Option<UnixStream> {
    let descriptor = env::var(CONNECTION_VARIABLE).ok()?.parse().ok()?;
    // SAFETY: this very process left it open across `exec`, and nothing else knows of it.
    let inherited = unsafe { UnixStream::from_raw_fd(descriptor) };
    // Unlike it, a copy is closed in the programs that we start.
    inherited.try_clone().ok()
}

pub struct Watcher {
    /// This very command.
    again: Command,
    stdout: OwnedFd,
    began: Instant,
    is_first: bool,
    /// For the build.
    pub session: Session,
}

impl Watcher {
    /// Call it first: before anything is read, and before the directory or the streams change.
    pub fn start() -> Result<Self> {
        interrupt::exit_on_signals();
        let lost = |error| Error::failure(format!("cannot tell how this command was started: {error}"));
        let process = std::process::id().to_string();
        let is_first = env::var_os(AGAIN_VARIABLE).is_none_or(|value| value != *process);
        let former = (!is_first).then(inherited_connection).flatten();
        for variable in [AGAIN_VARIABLE, CONNECTION_VARIABLE] {
            // SAFETY: there is no other thread yet.
            unsafe { env::remove_var(variable) };
        }
        let mut again = Command::new(env::current_exe().map_err(lost)?);
        again.args(env::args_os().skip(1)).current_dir(env::current_dir().map_err(lost)?);
        again.env_clear().envs(env::vars_os()).env(AGAIN_VARIABLE, process);
        // `--json` diverts both streams.
        let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(lost)?;
        again.stdout(stdout.try_clone().map_err(lost)?);
        again.stderr(io::stderr().as_fd().try_clone_to_owned().map_err(lost)?);
        let subscription = Some(Subscription { former, ..Subscription::default() });
        let session = Session { subscription, ..Session::default() };
        Ok(Self { again, stdout, began: Instant::now(), is_first, session })
    }

    /// Whether no server has ever taken a request of this watch.
    pub fn is_unserved(&self) -> bool {
        self.is_first && self.session.subscription.as_ref().is_none_or(|it| it.connection.is_none())
    }

    /// Call it after the build. It returns only when the watch is over. If the front end sent no request, the
    /// server of `project` is called all the same, so that `lmake --stop` reaches us.
    pub fn wait_and_repeat(mut self, program: &str, project: Option<Project>, is_quiet: bool) -> Exit {
        if interrupt::has_happened() {
            return Exit::Interrupted;
        }
        let session = &mut self.session;
        let has_built = session.subscription.as_ref().is_some_and(|it| it.has_called_server);
        if let Some(project) = project.filter(|_| !has_built) {
            let nothing = Action::Flow { flow: Flow::default(), options: BuildOptions::default() };
            if let Ok(connection) = session.connect_to_flow(&project, nothing) {
                session.keep(connection);
            }
        }
        let Subscription { connection, is_dismissed, has_called_server, .. } =
            session.subscription.take().unwrap_or_default();
        if is_dismissed {
            // A build has reported it already.
            return if has_built { Exit::Failure } else { console::report(program, &dismissal()) };
        }
        let is_server_lost = has_called_server && connection.is_none();
        let mut triggers = Triggers { polled: Polled::all(&session.inputs, has_built), connection };
        console::finish();
        if !is_quiet {
            let _ = writeln!(io::stderr(), "{program}: watching for changes; Ctrl-C ends it");
        }
        let wake = if is_server_lost { Wake::ServerLost } else { triggers.wait(self.stdout.as_fd()) };
        match wake {
            Wake::Changed => {}
            Wake::ServerLost => sleep(RETRY_PERIOD.saturating_sub(self.began.elapsed()).max(POLL_PERIOD)),
            Wake::Dismissed => return console::report(program, &dismissal()),
            Wake::OutputClosed => return Exit::Success,
        }
        let Err(error) = self.repeat(triggers.connection);
        console::report(program, &error)
    }

    fn repeat(mut self, mut connection: Option<Connection>) -> Result<Infallible> {
        while let Some(connection) = connection.as_mut().filter(|connection| connection.has_reply()) {
            if let Ok(Reply::Dismissed) = connection.receive() {
                return Err(dismissal());
            }
        }
        // Such a copy stays open across `exec`.
        let inherited = connection.and_then(|connection| dup(connection.socket()).ok());
        self.again.envs(inherited.iter().map(|it| (CONNECTION_VARIABLE, it.as_raw_fd().to_string())));
        // Servers and runners that have ended since are still our children.
        while waitpid(None, Some(WaitPidFlag::WNOHANG)).is_ok_and(|status| status.pid().is_some()) {}
        console::finish();
        // SAFETY: with no fork, anything may be called here.
        unsafe { self.again.pre_exec(interrupt::hold_signals) };
        let error = self.again.exec();
        match self.again.get_current_dir().filter(|directory| !directory.is_dir()) {
            Some(_) => Err(Error::failure("the current directory is gone, which ends the watch")),
            None => Err(launch::cannot_run(self.again.get_program().as_ref(), &error)),
        }
    }
}

/// For a front end's own command. `build` reports its own errors.
pub fn forever(program: &str, build: impl FnOnce(&mut Session) -> Option<Project>) -> u8 {
    let watch = |mut watcher: Watcher| {
        let project = build(&mut watcher.session);
        watcher.wait_and_repeat(program, project, false)
    };
    Watcher::start().map_or_else(|error| console::report(program, &error), watch).code()
}
