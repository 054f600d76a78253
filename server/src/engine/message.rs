//! All that can wake the engine, and the clients that it answers.

use std::rc::Rc;

use lmake_proto::daemon::Hello;
use lmake_proto::event::Line;
use lmake_proto::flow::RunReport;
use lmake_proto::job::FromRunner;
use lmake_proto::request::{Exit, Reply, Request};
use nix::unistd::Pid;
use tokio::sync::mpsc;

use super::cache::CacheNews;
use crate::backend::News;
use crate::channel::Outbox;
use crate::graph::FileId;
use crate::look::Sight;
use crate::runners::Slot;

pub type ClientId = u64;

pub struct Client {
    pub id: ClientId,
    pub process: Option<Pid>,
    pub outbox: Rc<Outbox>,
}

impl Client {
    pub fn send(&self, reply: &Reply) {
        self.outbox.send(reply);
    }

    pub fn refuse(&self, lines: Vec<Line>, exit: Exit) {
        self.send(&Reply::Error(lines));
        self.send(&Reply::Exit(exit));
    }
}

pub enum Message {
    /// The request is missing if this build of lmake cannot read it.
    Connected(ClientId, tokio::net::unix::OwnedWriteHalf, Hello, Option<Box<Request>>),
    TurnEnded(ClientId, Box<RunReport>),
    /// The client was interrupted, or is gone.
    HungUp(ClientId),
    FromRunner(Slot, FromRunner),
    RunnerLost(Slot, Pid),
    Remote(Slot, News),
    /// With the id of the `Disk` that asked.
    Hashed(u64, FileId, Sight),
    Evaluated,
    Cache(CacheNews),
}

#[derive(Clone)]
pub struct Post(pub mpsc::UnboundedSender<Message>);

impl Post {
    pub fn send(&self, message: Message) {
        // It fails only while the server exits.
        let _ = self.0.send(message);
    }
}
