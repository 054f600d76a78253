//! `--watch`: builds, waits until another build would differ, and starts again.
//!
//! The server watches what jobs and Lmakefile.py read. What a front end reads itself, it notes here. To start
//! again, the process executes itself anew: a Knitfile may have changed its directory and environment.

use std::convert::Infallible;
use std::env;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Flow;
use lmake_proto::frame;
use lmake_proto::request::{Action, BuildOptions, Exit, Reply};
use lmake_proto::stamp::{Kind, Moment, Status};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::dup;

use crate::connection::Connection;
use crate::error::{Error, Result};
use crate::flow::Project;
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

/// Something that the front end found out, and how to find it out again.
struct Note {
    seen: Checksum,
    look: Box<dyn FnMut() -> Checksum + Send>,
    /// The build itself may change it.
    is_probe: bool,
}

#[derive(Default)]
struct Findings {
    notes: Vec<Note>,
    connection: Option<Connection>,
    /// That of the build before. Until there is a new one, it is where `lmake --stop` reaches us.
    former: Option<UnixStream>,
    is_dismissed: bool,
    has_called_server: bool,
    has_begun: bool,
}

/// `None` without `--watch`.
static FINDINGS: Mutex<Option<Findings>> = Mutex::new(None);

fn with_findings<T>(work: impl FnOnce(&mut Findings) -> T) -> Option<T> {
    FINDINGS.lock().unwrap_or_else(PoisonError::into_inner).as_mut().map(work)
}

fn note(mut look: impl FnMut() -> Checksum + Send + 'static) {
    with_findings(|findings| {
        findings.notes.push(Note { seen: look(), look: Box::new(look), is_probe: false })
    });
}

fn is_on() -> bool {
    with_findings(|_| ()).is_some()
}

/// Call it before reading a file, or looking for one to read.
pub fn note_file(path: &Path) {
    let Some(path) = is_on().then(|| std::path::absolute(path).ok()).flatten() else { return };
    let mut known = None;
    note(move || {
        let now = Moment::file_clock();
        let status = Status::following_links(&path).filter(|status| status.kind == Kind::Regular);
        let Some(status) = status else { return Checksum::ABSENT };
        let content = match known {
            Some((stamp, content)) if stamp == status.stamp => content,
            _ => std::fs::read(&path).map_or(Checksum::UNKNOWN, |bytes| Checksum::of_bytes(&bytes)),
        };
        known = status.is_settled(now).then_some((status.stamp, content));
        content
    });
}

/// For a file that is read if it is there.
pub fn is_file(path: &Path) -> bool {
    note_file(path);
    path.is_file()
}

/// For a file that only jobs would read. The server watches those that exist.
pub fn exists(path: &Path) -> bool {
    let exists = path.exists();
    if let Some(path) = (!exists && is_on()).then(|| std::path::absolute(path).ok()).flatten() {
        let look = Box::new(move || if path.exists() { Checksum::UNKNOWN } else { Checksum::ABSENT });
        with_findings(|findings| findings.notes.push(Note { seen: Checksum::ABSENT, look, is_probe: true }));
    }
    exists
}

/// Runs a search for names, which will be repeated in the same directory.
pub fn search<E>(
    find: impl Fn() -> std::result::Result<Vec<BString>, E> + Clone + Send + 'static,
) -> std::result::Result<Vec<BString>, E> {
    if let Some(directory) = is_on().then(|| env::current_dir().ok()).flatten() {
        let find = find.clone();
        note(move || {
            let names = env::set_current_dir(&directory).ok().and_then(|()| find().ok());
            names.map_or(Checksum::ABSENT, |names| Checksum::of_bytes(&bstr::join("\0", names)))
        });
    }
    find()
}

/// Whether the client will stay after this request.
pub fn stays_after(action: &Action) -> bool {
    matches!(action, Action::Build { .. } | Action::Flow { .. })
        && with_findings(|findings| findings.has_called_server = true).is_some()
}

/// The command line is sound: an edit may mend whatever goes wrong from here on.
pub fn begin() {
    with_findings(|findings| findings.has_begun = true);
}

pub fn has_begun() -> bool {
    with_findings(|findings| findings.has_begun || findings.connection.is_some()) == Some(true)
}

/// Takes the connection of a request that has ended.
pub fn keep(connection: Connection) {
    with_findings(|findings| findings.connection = Some(connection));
}

fn dismissal() -> Error {
    Error::failure("the server was stopped, which ends the watch")
}

/// Call it before starting a server: the last one may have been stopped between two builds.
pub fn check_not_dismissed() -> Result<()> {
    let is_dismissed = with_findings(|findings| {
        if let Some(mut former) = findings.former.take().filter(|it| it.set_nonblocking(true).is_ok()) {
            let mut replies = std::iter::from_fn(|| frame::receive(&mut former).ok());
            findings.is_dismissed = replies.any(|reply| matches!(reply, Reply::Dismissed));
        }
        findings.is_dismissed
    });
    if is_dismissed == Some(true) { Err(dismissal()) } else { Ok(()) }
}

/// A server has taken our request, and need no longer watch for the one before.
pub fn note_welcome() {
    with_findings(|findings| findings.former = None);
}

/// Why the wait is over.
enum Wake {
    Changed,
    ServerLost,
    Dismissed,
    /// Nobody reads our output any more.
    Unheard,
}

impl Findings {
    fn look(&mut self) -> Vec<Checksum> {
        self.notes.iter_mut().map(|note| (note.look)()).collect()
    }

    /// Whether a noted file differs, once they have all come to rest.
    fn have_changed(&mut self) -> bool {
        let (mut sights, mut quiet_periods, began) = (self.look(), 0, Instant::now());
        loop {
            let changed = || self.notes.iter().zip(&sights).filter(|(note, sight)| note.seen != **sight);
            let has_gap = changed().any(|(_, sight)| *sight == Checksum::ABSENT);
            let has_rested = quiet_periods >= if has_gap { GAP_PERIODS } else { 1 };
            if changed().next().is_none() || has_rested || began.elapsed() > MAX_POLL_PERIOD {
                return changed().next().is_some();
            }
            sleep(POLL_PERIOD);
            let before = std::mem::replace(&mut sights, self.look());
            quiet_periods = if before == sights { quiet_periods + 1 } else { 0 };
        }
    }

    fn listen(&mut self, stdout: BorrowedFd, timeout: PollTimeout) -> Option<Wake> {
        if !self.connection.as_ref().is_some_and(Connection::has_reply) {
            let mut sources = vec![PollFd::new(stdout, PollFlags::empty())];
            sources
                .extend(self.connection.iter().map(|server| PollFd::new(server.socket(), PollFlags::POLLIN)));
            poll(&mut sources, timeout).ok().filter(|&ready| ready > 0)?;
            if sources[0].any() == Some(true) {
                return Some(Wake::Unheard);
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
        if self.has_called_server && self.connection.is_none() {
            return Wake::ServerLost;
        }
        loop {
            let began = Instant::now();
            if self.have_changed() {
                return Wake::Changed;
            }
            let period = (began.elapsed() * POLL_REST).clamp(POLL_PERIOD, MAX_POLL_PERIOD);
            let timeout = PollTimeout::try_from(period).ok().filter(|_| !self.notes.is_empty());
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
        *FINDINGS.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(Findings { former, ..Findings::default() });
        Ok(Self { again, stdout, began: Instant::now(), is_first })
    }

    pub fn is_first(&self) -> bool {
        self.is_first
    }

    /// Call it after the build. It returns only when the watch is over. If the front end sent no request, the
    /// server of `project` is called all the same, so that `lmake --stop` reaches us.
    pub fn wait_and_repeat(self, program: &str, project: Option<Project>, is_quiet: bool) -> Exit {
        if interrupt::has_happened() {
            return Exit::Interrupted;
        }
        let has_built = with_findings(|findings| findings.has_called_server) == Some(true);
        if let Some(project) = project.filter(|_| !has_built) {
            let nothing = Action::Flow { flow: Flow::default(), options: BuildOptions::default() };
            match project.connect(nothing) {
                Ok(connection) => keep(connection),
                Err(error) if check_not_dismissed().is_err() => return error.report(program),
                Err(_) => {}
            }
        }
        let mut findings = with_findings(std::mem::take).unwrap_or_default();
        if findings.is_dismissed {
            return Exit::Failure;
        }
        findings.notes.retain_mut(|note| !(has_built && note.is_probe) || (note.look)() == note.seen);
        console::finish();
        if !is_quiet {
            let _ = writeln!(io::stderr(), "{program}: watching for changes; Ctrl-C ends it");
        }
        match findings.wait(self.stdout.as_fd()) {
            Wake::Changed => {}
            Wake::ServerLost => sleep(RETRY_PERIOD.saturating_sub(self.began.elapsed()).max(POLL_PERIOD)),
            Wake::Dismissed => return dismissal().report(program),
            Wake::Unheard => return Exit::Success,
        }
        let Err(error) = self.repeat(findings.connection);
        error.report(program)
    }

    fn repeat(mut self, mut connection: Option<Connection>) -> Result<Infallible> {
        while let Some(connection) = connection.as_mut().filter(|connection| connection.has_reply()) {
            if let Ok(Reply::Dismissed) = connection.receive() {
                return Err(dismissal());
            }
        }
        // Such a copy stays open across `exec`.
        let inheritance = connection.and_then(|connection| dup(connection.socket()).ok());
        self.again.envs(inheritance.iter().map(|it| (CONNECTION_VARIABLE, it.as_raw_fd().to_string())));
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
pub fn forever(program: &str, build: impl FnOnce() -> Option<Project>) -> u8 {
    let watch = |watcher: Watcher| watcher.wait_and_repeat(program, build(), false);
    Watcher::start().map_or_else(|error| error.report(program), watch).code()
}
