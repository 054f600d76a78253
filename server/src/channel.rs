//! Framed messages over tokio's sockets. Sending never waits for the peer.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use lmake_proto::frame;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

/// Shorter than the eye can tell.
const GATHERING_TIME: Duration = Duration::from_millis(20);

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
    /// What is unsent must not wait.
    is_urgent: Cell<bool>,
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
                let may_wait =
                    || !shared.is_urgent.get() && !shared.closed.get() && !shared.unsent.borrow().is_empty();
                if may_wait() {
                    let urgency = async {
                        while may_wait() {
                            shared.wake.notified().await;
                        }
                    };
                    let _ = tokio::time::timeout(GATHERING_TIME, urgency).await;
                }
                shared.is_urgent.set(false);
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

    fn append(&self, message: &impl Serialize, is_urgent: bool) -> io::Result<()> {
        if !self.0.closed.get() {
            let is_first = self.backlog() == 0;
            frame::append(message, &mut self.0.unsent.borrow_mut())?;
            self.0.is_urgent.update(|was| was || is_urgent);
            if is_urgent || is_first {
                self.0.wake.notify_one();
            }
        }
        Ok(())
    }

    pub fn try_send(&self, message: &impl Serialize) -> io::Result<()> {
        self.append(message, true)
    }

    pub fn send(&self, message: &impl Serialize) {
        log_failure(self.append(message, true));
    }

    /// It may wait a moment for others, as waking the peer for each one costs as much as a small job.
    pub fn send_soon(&self, message: &impl Serialize) {
        log_failure(self.append(message, false));
    }

    /// How many bytes wait for a slow peer.
    pub fn backlog(&self) -> usize {
        self.0.unsent.borrow().len()
    }
}

fn log_failure(sent: io::Result<()>) {
    if let Err(error) = sent {
        tracing::error!(%error, "a message was not sent");
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.0.closed.set(true);
        self.0.wake.notify_one();
    }
}
