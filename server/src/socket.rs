//! A Unix socket that wakes the server only when there is something to read.
//!
//! tokio's own also listens for room to write, and so wakes it each time that the peer has read a message.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

pub struct Reader(Arc<AsyncFd<UnixStream>>);

/// Dropping it ends the peer's input.
pub struct Writer {
    socket: Arc<AsyncFd<UnixStream>>,
    /// A second descriptor that listens for room, for as long as the peer is behind.
    waiting: Option<AsyncFd<UnixStream>>,
}

fn listen(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    // SAFETY: a stream owns its descriptor, and it is never replaced.
    Ok(unsafe { AsyncFd::register_with_interest(stream, interest) }?)
}

pub fn split(stream: UnixStream) -> io::Result<(Reader, Writer)> {
    stream.set_nonblocking(true)?;
    let socket = Arc::new(listen(stream, Interest::READABLE)?);
    Ok((Reader(socket.clone()), Writer { socket, waiting: None }))
}

impl AsyncRead for Reader {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.0.poll_read_ready(context))?;
            let room = buffer.initialize_unfilled();
            let Ok(size) = readiness.try_io(|socket| socket.get_ref().read(room)) else { continue };
            let size = size?;
            // It has taken all that there was, so the next read would only fail.
            if (1..room.len()).contains(&size) {
                readiness.clear_ready();
            }
            buffer.advance(size);
            return Poll::Ready(Ok(()));
        }
    }
}

impl Writer {
    pub fn peer(&self) -> nix::Result<UnixCredentials> {
        getsockopt(self.socket.get_ref(), sockopt::PeerCredentials)
    }
}

impl AsyncWrite for Writer {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            match self.socket.get_ref().write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => {
                    self.waiting = None;
                    return Poll::Ready(written);
                }
            }
            let waiting = match self.waiting.take() {
                Some(waiting) => waiting,
                None => listen(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?,
            };
            ready!(self.waiting.insert(waiting).poll_write_ready(context))?.clear_ready();
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.get_ref().shutdown(Shutdown::Write))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Write);
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn more_than_a_socket_holds_arrives_whole_and_then_ends() {
        let (left, right) = UnixStream::pair().unwrap();
        let ((_, mut writer), (mut reader, _other)) = (split(left).unwrap(), split(right).unwrap());
        let (sent, mut received): (Vec<_>, _) =
            ((0..3_000_000_u32).map(|n| (n % 251) as u8).collect(), Vec::new());
        let send = async {
            writer.write_all(&sent).await.unwrap();
            drop(writer);
        };
        tokio::join!(send, reader.read_to_end(&mut received)).1.unwrap();
        assert!(received == sent);
    }
}
