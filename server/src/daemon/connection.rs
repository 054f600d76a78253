//! Accepts clients, checks who they are, and turns what they send into messages.

use std::time::Duration;

use lmake_proto::daemon::{Hello, Welcome};
use nix::unistd::geteuid;
use tokio::io::BufReader;
use tokio::net::{UnixListener, UnixStream};

use crate::channel::{Outbox, receive};
use crate::client::ClientId;
use crate::engine::Message;
use crate::events::EventSender;
use crate::socket;

async fn converse(
    id: ClientId,
    stream: UnixStream,
    our_build: Option<u64>,
    events: EventSender<Message>,
) -> std::io::Result<()> {
    let (reader, writer) = socket::split(stream.into_std()?)?;
    let is_owner = [geteuid().as_raw(), 0].contains(&writer.peer()?.uid());
    if !is_owner {
        let refusal = format!(
            "the server of this repository belongs to uid {}; its owner can run lmake --stop",
            geteuid()
        );
        Outbox::new(writer).send(&Welcome::Refused(refusal));
        return Ok(());
    }
    let mut reader = BufReader::new(reader);
    let hello = receive(&mut reader).await?;
    let request = match hello {
        Hello::Request { build } if Some(build) == our_build => Some(receive(&mut reader).await?),
        _ => None,
    };
    events.send(Message::Connected(id, writer, hello, request));
    while let Ok(report) = receive(&mut reader).await {
        events.send(Message::RunEnded(id, report));
    }
    events.send(Message::HungUp(id));
    Ok(())
}

pub async fn accept(listener: UnixListener, our_build: Option<u64>, events: EventSender<Message>) {
    for id in 0.. {
        match listener.accept().await {
            Ok((stream, _)) => {
                drop(tokio::task::spawn_local(converse(id, stream, our_build, events.clone())))
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
