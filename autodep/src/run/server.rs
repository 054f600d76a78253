//! The runner's connection to the server.

use std::fs::File;
use std::io::{self, Read};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use lmake_proto::frame::{self, HEADER_SIZE};
use lmake_proto::job::{FromRunner, ToRunner};

pub struct Server {
    /// A socket of either kind.
    stream: File,
    received: Vec<u8>,
    chunk: Box<[u8]>,
    /// The server has closed the connection, or has said something that makes no sense.
    pub is_gone: bool,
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
        Self { stream: socket.into(), received: Vec::new(), chunk: vec![0; 64 << 10].into(), is_gone: false }
    }

    /// Reads once, which waits unless `poll` has said that there is something.
    pub fn fill(&mut self) {
        match self.stream.read(&mut self.chunk) {
            Ok(0) | Err(_) => self.is_gone = true,
            Ok(size) => self.received.extend(&self.chunk[..size]),
        }
    }

    /// The next message that has been read whole.
    pub fn message(&mut self) -> Option<ToRunner> {
        let (&header, rest) = self.received.split_first_chunk()?;
        let decoded = match frame::body_size(header) {
            Ok(size) => frame::decode(rest.get(..size)?).map(|message| (message, size)),
            Err(error) => Err(error),
        };
        let (message, size) = decoded.inspect_err(|_| self.is_gone = true).ok()?;
        self.received.drain(..HEADER_SIZE + size);
        Some(message)
    }

    pub fn send(&mut self, message: &FromRunner) {
        self.is_gone = self.is_gone || frame::send(&mut self.stream, message).is_err();
    }
}

impl AsFd for Server {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
