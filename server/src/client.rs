//! The way back to one client.

use std::rc::Rc;

use lmake_proto::event::Line;
use lmake_proto::request::{Exit, Reply};
use nix::unistd::Pid;

use crate::channel::Outbox;

pub type ClientId = u64;

#[derive(Clone)]
pub struct Client {
    pub id: ClientId,
    pub process: Option<Pid>,
    pub outbox: Rc<Outbox>,
    /// For a dry run that only serves to answer a question.
    pub is_muted: bool,
}

impl Client {
    pub fn send(&self, reply: &Reply) {
        match reply {
            _ if self.is_muted => {}
            Reply::Event(_) => self.outbox.send_soon(reply),
            _ => self.outbox.send(reply),
        }
    }

    pub fn notify(&self, line: Line) {
        self.send(&Reply::Notice(line));
    }

    pub fn refuse(&self, lines: Vec<Line>, exit: Exit) {
        self.send(&Reply::Error(lines));
        self.send(&Reply::Exit(exit));
    }

    /// Gives the exit code that goes with them.
    pub fn tell_errors(&self, errors: Vec<Vec<Line>>) -> Exit {
        let exit = if errors.is_empty() { Exit::Success } else { Exit::Failure };
        errors.into_iter().for_each(|lines| self.send(&Reply::Error(lines)));
        exit
    }
}
