//! Framed messages over tokio's sockets. Sending never waits for the peer.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use lmake_proto::frame;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

pub async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut header = [0; frame::HEADER_SIZE];
    stream.read_exact(&mut header).await?;
    let mut body = vec![0; frame::body_size(header)?];
    stream.read_exact(&mut body).await?;
    frame::decode(&body)
}

#[derive(Default)]
struct Shared {
    unsent: RefCell<Vec<u8>>,
    closed: Cell<bool>,
    wake: Notify,
}

/// Gathers messages until the engine next waits, then a task writes them at once.
/// Dropping it closes the stream, after what was sent.
pub struct Outbox(Rc<Shared>);

impl Outbox {
    pub fn new(mut stream: impl AsyncWrite + Unpin + 'static) -> Self {
        let shared = Rc::<Shared>::default();
        let outbox = Self(shared.clone());
        tokio::task::spawn_local(async move {
            loop {
                let bytes = shared.unsent.take();
                if bytes.is_empty() {
                    if shared.closed.get() {
                        return;
                    }
                    shared.wake.notified().await;
                } else if stream.write_all(&bytes).await.is_err() {
                    return shared.closed.set(true);
                }
            }
        });
        outbox
    }

    pub fn try_send(&self, message: &impl Serialize) -> io::Result<()> {
        if !self.0.closed.get() {
            frame::append(message, &mut self.0.unsent.borrow_mut())?;
            self.0.wake.notify_one();
        }
        Ok(())
    }

    pub fn send(&self, message: &impl Serialize) {
        if let Err(error) = self.try_send(message) {
            tracing::error!(%error, "a message was not sent");
        }
    }

    /// How many bytes wait for a slow peer.
    pub fn backlog(&self) -> usize {
        self.0.unsent.borrow().len()
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.0.closed.set(true);
        self.0.wake.notify_one();
    }
}
