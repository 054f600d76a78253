//! The socket on which the job commands, and the shim when it has no faster way, talk to the runner.
//!
//! A connection carries one message, and its sender waits for the answer. The runner never blocks on one.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use bstr::BString;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::frame;
use lmake_proto::job::DepState;
use nix::poll::PollFlags;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid, getsid};
use serde::{Deserialize, Serialize};

use super::random;
use crate::shared::call::{REQUEST_WORDS, Request};
use crate::shared::{COMMAND_TAG, SHIM_TAG};

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Depend { paths: Vec<BString>, flags: DepFlags, verbose: bool },
    Target { paths: Vec<BString>, unlink: bool, on: TargetFlags, off: TargetFlags },
    CheckDeps,
    Barrier,
}

/// For a verbose `Depend`, the state of each path; `None` for one that is never tracked. Otherwise empty.
pub type Answer = Vec<Option<DepState>>;

pub enum Message {
    Access(Request, [Vec<u8>; 2]),
    Command(Command),
}

pub enum Received {
    /// With the serial of the sender's job.
    Whole(u64, Message),
    Garbage,
    /// The connection has nothing more for now.
    Nothing,
    /// The connection is of no more use.
    End,
}

pub struct Listener {
    socket: UnixListener,
    pub name: String,
    /// The serial of the last job.
    pub serial: u64,
}

impl Listener {
    pub fn new() -> io::Result<Self> {
        let name = format!("lmake-runner/{:x}", random());
        let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, name, serial: random() >> 1 })
    }

    /// The next connection, if there is one. That of another user is closed, and the error tells whether its process
    /// is in our session: once the connection is closed, it may be gone before anyone can ask.
    pub fn accept(&self) -> io::Result<Option<Result<Connection, bool>>> {
        let stream = match self.socket.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            accepted => accepted?.0,
        };
        let peer = getsockopt(&stream, PeerCredentials)?;
        let process = Pid::from_raw(peer.pid());
        if peer.uid() != geteuid().as_raw() {
            return Ok(Some(Err(process.as_raw() > 0 && getsid(Some(process)) == getsid(None))));
        }
        stream.set_nonblocking(true)?;
        Ok(Some(Ok(Connection { stream, process, bytes: Vec::new(), sent: None })))
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub struct Connection {
    stream: UnixStream,
    pub process: Pid,
    /// The message so far, and later the answer.
    bytes: Vec<u8>,
    /// How much of the answer has gone.
    sent: Option<usize>,
}

impl Connection {
    pub fn interest(&self) -> (BorrowedFd<'_>, PollFlags) {
        (self.stream.as_fd(), if self.sent.is_some() { PollFlags::POLLOUT } else { PollFlags::POLLIN })
    }

    /// Reads or writes as much as can be done without waiting.
    pub fn advance(&mut self) -> Received {
        if let Some(sent) = &mut self.sent {
            return match self.stream.write(&self.bytes[*sent..]) {
                Ok(size) if *sent + size < self.bytes.len() => {
                    *sent += size;
                    Received::Nothing
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => Received::Nothing,
                _ => Received::End,
            };
        }
        let outcome = (&self.stream).take(1 << 20).read_to_end(&mut self.bytes);
        let is_open =
            outcome.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |size| size == 1 << 20);
        match parse(&self.bytes) {
            // A process can be killed in the middle of a message, before it does what the message says.
            Received::Nothing if !is_open => Received::End,
            received => received,
        }
    }

    /// Starts to send the answer, which `advance` carries on with.
    pub fn answer(&mut self, answer: &Answer) {
        self.bytes.clear();
        self.sent = frame::append(answer, &mut self.bytes).ok().and(Some(0));
    }
}

fn parse(bytes: &[u8]) -> Received {
    let tag = &bytes[..bytes.len().min(SHIM_TAG.len())];
    if !SHIM_TAG.starts_with(tag) && !COMMAND_TAG.starts_with(tag) {
        return Received::Garbage;
    }
    let Some((&header, body)) = bytes[tag.len()..].split_first_chunk() else { return Received::Nothing };
    let message = match frame::body_size(header) {
        Ok(size) if body.len() < size => return Received::Nothing,
        Ok(size) if body.len() == size && tag == SHIM_TAG => parse_access(body),
        Ok(size) if body.len() == size => {
            frame::decode(body).ok().map(|(serial, command)| (serial, Message::Command(command)))
        }
        _ => None,
    };
    message.map_or(Received::Garbage, |(serial, message)| Received::Whole(serial, message))
}

fn parse_access(body: &[u8]) -> Option<(u64, Message)> {
    let (words, paths) = body.split_at_checked(8 * (1 + REQUEST_WORDS))?;
    let words: Vec<u64> = words.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect();
    let request = Request::from_words(words[1..].try_into().ok()?)?;
    let (first, second) = paths.split_at_checked(request.places[0].path.try_into().ok()?)?;
    let is_sound = second.len() as u64 == request.places[1].path && !paths.contains(&0);
    is_sound.then(|| (words[0], Message::Access(request, [first.into(), second.into()])))
}

/// Sends `command` to the runner that `variable`, the value of `JOB_VARIABLE`, names.
pub fn ask(variable: &str, command: &Command) -> io::Result<Answer> {
    let malformed = || io::Error::other("its value is not one that lmake gives");
    let [_mode, _journal, serial, name] = variable.split(':').collect::<Vec<_>>()[..] else {
        return Err(malformed());
    };
    let serial: u64 = serial.parse().map_err(|_| malformed())?;
    let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
    if getsockopt(&stream, PeerCredentials)?.uid() != geteuid().as_raw() {
        return Err(io::Error::other("the runner belongs to another user"));
    }
    let mut message = COMMAND_TAG.to_vec();
    frame::append(&(serial, command), &mut message)?;
    stream.write_all(&message)?;
    frame::receive(&mut stream)
}
