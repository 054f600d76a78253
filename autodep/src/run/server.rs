//! The runner's connection to the server.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use lmake_proto::frame::{self, HEADER_SIZE};
use lmake_proto::job::{FromRunner, ToRunner};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

/// A clone is the same connection, which closes with the last of them.
#[derive(Clone)]
pub struct Server {
    /// A socket of either kind.
    stream: Rc<File>,
    inbox: Rc<RefCell<Inbox>>,
}

#[derive(Default)]
struct Inbox {
    chunk: Box<[u8]>,
    /// The start of a message.
    received: Vec<u8>,
    messages: VecDeque<ToRunner>,
    /// A `Kill` has come since the last job did.
    is_job_killed: bool,
    is_gone: bool,
}

impl Inbox {
    fn decode(&mut self) -> Option<ToRunner> {
        let (&header, rest) = self.received.split_first_chunk()?;
        let decoded = match frame::body_size(header) {
            Ok(size) => frame::decode(rest.get(..size)?).map(|message| (message, size)),
            Err(error) => Err(error),
        };
        let (message, size) = decoded.inspect_err(|_| self.is_gone = true).ok()?;
        self.received.drain(..HEADER_SIZE + size);
        Some(message)
    }
}

impl Server {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.local_addr()?;
        stream.set_nonblocking(false)?;
        Ok(Self::over(stream.into()))
    }

    pub fn remote(stream: TcpStream) -> Self {
        Self::over(stream.into())
    }

    fn over(socket: OwnedFd) -> Self {
        let inbox = Inbox { chunk: vec![0; 64 << 10].into(), ..Inbox::default() };
        Self { stream: Rc::new(socket.into()), inbox: Rc::new(inbox.into()) }
    }

    /// The server has closed the connection, or has said something that makes no sense.
    pub fn is_gone(&self) -> bool {
        self.inbox.borrow().is_gone
    }

    /// Whether it has no more use for the job at hand, as far as has been read.
    pub fn has_dropped_job(&self) -> bool {
        self.is_gone() || self.inbox.borrow().is_job_killed
    }

    /// Reads once, and never waits.
    pub fn fill(&self) {
        let inbox = &mut *self.inbox.borrow_mut();
        match recv(self.stream.as_raw_fd(), &mut inbox.chunk, MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            Ok(0) | Err(_) => inbox.is_gone = true,
            Ok(size) => inbox.received.extend(&inbox.chunk[..size]),
        }
        while let Some(message) = inbox.decode() {
            match message {
                ToRunner::Run(_) => inbox.is_job_killed = false,
                ToRunner::Kill => inbox.is_job_killed = true,
                _ => {}
            }
            inbox.messages.push_back(message);
        }
    }

    /// The next message that has been read whole.
    pub fn message(&mut self) -> Option<ToRunner> {
        self.inbox.borrow_mut().messages.pop_front()
    }

    pub fn send(&mut self, message: &FromRunner) {
        if !self.is_gone() && frame::send(&mut &*self.stream, message).is_err() {
            self.inbox.borrow_mut().is_gone = true;
        }
    }
}

impl AsFd for Server {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
