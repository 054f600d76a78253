//! Reaches the server of a repository, starting one if there is none.

use std::fs;
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::process::Child;
use std::thread::sleep;
use std::time::Duration;

use lmake_proto::daemon::{self, Hello, SERVER_PROGRAM, Welcome};
use lmake_proto::frame;
use lmake_proto::path::ADMIN_DIRECTORY;
use lmake_proto::request::{Reply, Request};
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, User, geteuid};

use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::project::Project;
use crate::{console, launch};

/// With pauses that grow by a millisecond, these last five seconds.
const MAX_ATTEMPTS: u64 = 100;
const MAX_FAILED_STARTS: u32 = 3;
const BUSY_PERIOD: Duration = Duration::from_millis(100);
const EXIT_WAIT_MILLISECONDS: u16 = 2000;

pub struct Connection {
    reader: BufReader<UnixStream>,
    /// Where the server's log is, for a message.
    pub log: String,
}

/// The link to the server of a client that watches, which outlasts each request.
#[derive(Default)]
pub struct Subscription {
    /// That of the last request, once it has ended.
    pub connection: Option<Connection>,
    /// That of the build before. Until there is a new one, it is where `lmake --stop` reaches us.
    pub former: Option<UnixStream>,
    pub is_dismissed: bool,
    pub has_called_server: bool,
}

impl Subscription {
    /// Call it before starting a server: the last one may have been stopped between two builds.
    fn check_not_dismissed(&mut self) -> Result<()> {
        if let Some(mut former) = self.former.take().filter(|it| it.set_nonblocking(true).is_ok()) {
            let mut replies = std::iter::from_fn(|| frame::receive(&mut former).ok());
            self.is_dismissed = replies.any(|reply| matches!(reply, Reply::Dismissed));
        }
        if self.is_dismissed { Err(dismissal()) } else { Ok(()) }
    }
}

pub fn dismissal() -> Error {
    Error::failure("the server was stopped, which ends the watch")
}

impl Connection {
    /// Returns once a server has accepted `request`.
    pub fn open(
        root: &Path,
        state: Option<&Path>,
        request: &Request,
        subscription: &mut Subscription,
    ) -> Result<Self> {
        subscription.has_called_server = true;
        let greeting = greeting(request)?;
        let address = address(root, state)?;
        let home = printable_path(state.unwrap_or(ADMIN_DIRECTORY.as_ref()));
        let (mut attempts, mut failed_starts, mut has_waited) = (0..MAX_ATTEMPTS, 0, false);
        while let Some(attempt) = attempts.next() {
            sleep(Duration::from_millis(attempt));
            let Some((stream, started)) = connect_or_start(root, state, &address, subscription)? else {
                continue;
            };
            // A server that turns us down may close first; its answer is still there to read.
            let _ = (&stream).write_all(&greeting);
            let mut reader = BufReader::with_capacity(64 << 10, stream);
            match frame::receive(&mut reader) {
                Ok(Welcome::Ready) => {
                    // The server need no longer watch for the build before.
                    subscription.former = None;
                    return Ok(Self { reader, log: format!("{home}/trace") });
                }
                Ok(Welcome::Refused(reason)) => return Err(Error::failure(reason)),
                Ok(Welcome::Busy(reason)) => {
                    if !std::mem::replace(&mut has_waited, true) {
                        console::notify(&reason);
                    }
                    sleep(BUSY_PERIOD);
                    attempts = 0..MAX_ATTEMPTS;
                }
                Ok(Welcome::Leaving) => wait_for_close(&mut reader),
                Err(_) => {
                    failed_starts += u32::from(started.is_some());
                    if failed_starts == MAX_FAILED_STARTS {
                        return Err(cannot_start(started, &home));
                    }
                }
            }
        }
        Err(Error::failure("the server of this repository does not answer").hint(format!(
            "run `lmake --stop`, or end the process named in {home}/server.pid, and try again"
        )))
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        frame::receive(&mut self.reader)
    }

    /// Whether a whole reply has arrived already, so that `receive` will not wait.
    pub fn has_reply(&self) -> bool {
        self.reader
            .buffer()
            .split_first_chunk()
            .is_some_and(|(header, body)| frame::body_size(*header).is_ok_and(|size| size <= body.len()))
    }

    pub fn writer(&self) -> Result<UnixStream> {
        self.reader.get_ref().try_clone().map_err(unreachable_server)
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.reader.get_ref().as_fd()
    }
}

pub fn has_server(project: &Project) -> Result<bool> {
    Ok(connect(&address(&project.root, Some(&project.state))?, project.other_owner())?.is_some())
}

/// Returns once the repository has no server.
pub fn stop_server(root: &Path, state: Option<&Path>) -> Result<()> {
    let Some(mut stream) = connect(&address(root, state)?, other_owner(root, state))? else { return Ok(()) };
    let process = server_process(&root.join(state.unwrap_or(ADMIN_DIRECTORY.as_ref())));
    // If this fails the server is on its way out, which is what we want.
    let _ = frame::send(&mut stream, &Hello::Stop);
    wait_for_close(&mut stream);
    if let Some(process) = process {
        // An exiting process closes its files one by one, and the store's lock may come last.
        let _ = poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], EXIT_WAIT_MILLISECONDS);
    }
    Ok(())
}

/// A descriptor that becomes readable when the server has exited.
fn server_process(admin_directory: &Path) -> Option<OwnedFd> {
    let text = fs::read_to_string(admin_directory.join("server.pid")).ok()?;
    let pid: libc::pid_t = text.trim().parse().ok()?;
    // SAFETY: the call takes no pointer.
    let descriptor = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
    // SAFETY: the descriptor is new, and nobody else owns it.
    (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) })
}

fn greeting(request: &Request) -> Result<Vec<u8>> {
    let program = launch::sibling(SERVER_PROGRAM)?;
    let build = daemon::build_identity(&program).map_err(|error| launch::cannot_run(&program, &error))?;
    let mut bytes = Vec::new();
    frame::append(&Hello::Request { build }, &mut bytes)
        .and_then(|()| frame::append(request, &mut bytes))
        .map_err(|error| Error::usage(format!("cannot send this request: {error}")))?;
    Ok(bytes)
}

fn address(root: &Path, state: Option<&Path>) -> Result<SocketAddr> {
    daemon::address(root, state).map_err(unreachable_server)
}

/// `None` if another client is just starting a server.
fn connect_or_start(
    root: &Path,
    state: Option<&Path>,
    address: &SocketAddr,
    subscription: &mut Subscription,
) -> Result<Option<(UnixStream, Option<Child>)>> {
    let owner = other_owner(root, state);
    if let Some(stream) = connect(address, owner)? {
        return Ok(Some((stream, None)));
    }
    subscription.check_not_dismissed()?;
    let listener = match UnixListener::bind_addr(address) {
        Ok(listener) => listener,
        Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(None),
        Err(error) => return Err(unreachable_server(error)),
    };
    // Connecting first makes a server that dies at once show as a closed connection.
    let stream = UnixStream::connect_addr(address).map_err(unreachable_server)?;
    Ok(Some((stream, Some(launch::start_server(root, state, listener, owner)?))))
}

fn other_owner(root: &Path, state: Option<&Path>) -> Option<(u32, u32)> {
    Project { root: root.into(), state: state?.into() }.other_owner()
}

/// The server must be our own, or that of `other_owner`.
fn connect(address: &SocketAddr, other_owner: Option<(u32, u32)>) -> Result<Option<UnixStream>> {
    let stream = match UnixStream::connect_addr(address) {
        Ok(stream) => stream,
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => return Ok(None),
        Err(error) => return Err(unreachable_server(error)),
    };
    // A request holds the user's environment, so nothing is sent before this check.
    let peer =
        getsockopt(&stream, sockopt::PeerCredentials).map_err(|errno| unreachable_server(errno.into()))?;
    let owner = Uid::from_raw(peer.uid());
    if owner != geteuid() && other_owner.is_none_or(|(user, _)| user != owner.as_raw()) {
        let name = User::from_uid(owner).ok().flatten().map_or_else(|| owner.to_string(), |user| user.name);
        return Err(Error::failure(format!("the server of this repository belongs to another user, {name}"))
            .hint("have them run `lmake --stop`, or work in a checkout of your own"));
    }
    Ok(Some(stream))
}

fn wait_for_close(stream: &mut impl io::Read) {
    // A reset is a close too.
    let _ = io::copy(stream, &mut io::sink());
}

fn unreachable_server(error: io::Error) -> Error {
    Error::failure(format!("cannot reach the server: {error}"))
        .hint("lmake needs to read the repository's root, and to use Unix sockets")
}

fn cannot_start(server: Option<Child>, home: &str) -> Error {
    let status = server.and_then(|mut server| {
        (0..50).find_map(|_| {
            sleep(Duration::from_millis(10));
            server.try_wait().ok().flatten()
        })
    });
    let status = status.map(|status| format!(" ({status})")).unwrap_or_default();
    Error::failure(format!("{SERVER_PROGRAM} ended before it answered{status}")).hint(format!(
        "check that {home}/ can be written to and that its disk has room; the log is in {home}/trace"
    ))
}
