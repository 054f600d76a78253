//! Deals with the messages on the job's socket, and passes on to the server those that only it can answer.

use std::collections::VecDeque;

use lmake_proto::Name;
use lmake_proto::job::{DepState, FromRunner};

use super::server::Server;
use crate::trace::socket::{Answer, Command, Connection, Listener, Message, Received};
use crate::trace::trap::{Observer, locate};

enum Question {
    CheckDeps,
    /// With `None` for each path that is not tracked.
    AskDeps(Vec<Option<Name>>),
}

#[derive(Default)]
pub struct Questions {
    /// Those that are being read or written.
    pub connections: Vec<Connection>,
    /// Only the first has been put to the server, so its answers cannot be mixed up.
    waiting: VecDeque<(Connection, Question)>,
    is_asking: bool,
}

impl Questions {
    pub fn accept(&mut self, listener: &Listener, observer: &mut Observer) {
        loop {
            match listener.accept() {
                Ok(Some(Ok(connection))) => self.connections.push(connection),
                Ok(Some(Err(true))) => {
                    observer.recorder.give_up("a process of the job has become another user, who may not report; use autodep = 'auto'");
                }
                Ok(Some(Err(false))) => {}
                Ok(None) => return,
                Err(error) => {
                    // Making room keeps the job from waiting for ever.
                    self.connections.clear();
                    return observer
                        .recorder
                        .give_up(format!("cannot take the job's reports ({error}); raise ulimit -n"));
                }
            }
        }
    }

    /// Moves every connection on. With no server to ask, every dependency is taken to be fine.
    pub fn advance(&mut self, serial: u64, observer: &mut Observer, has_server: bool) {
        for mut connection in std::mem::take(&mut self.connections) {
            match connection.advance() {
                Received::Whole(sender, message) if sender == serial => {
                    match record(&connection, message, observer) {
                        Some(question) if has_server => self.waiting.push_back((connection, question)),
                        Some(Question::AskDeps(names)) => self.answer(connection, &vec![None; names.len()]),
                        _ => self.answer(connection, &Answer::new()),
                    }
                }
                Received::Garbage => observer.recorder.give_up(
                    "the job sent garbage to the runner's socket; only lmake's own commands may use it",
                ),
                Received::Nothing => self.connections.push(connection),
                Received::Whole(..) | Received::End => {}
            }
        }
    }

    fn answer(&mut self, mut connection: Connection, answer: &Answer) {
        connection.answer(answer);
        if matches!(connection.advance(), Received::Nothing) {
            self.connections.push(connection);
        }
    }

    pub fn ask(&mut self, server: &mut Server, observer: &mut Observer) {
        if let Some((_, question)) = self.waiting.front()
            && !std::mem::replace(&mut self.is_asking, true)
        {
            server.send(&match question {
                Question::CheckDeps => FromRunner::CheckDeps(observer.recorder.snapshot()),
                Question::AskDeps(names) => FromRunner::AskDeps(names.iter().flatten().cloned().collect()),
            });
        }
    }

    /// Passes on the server's answer, which holds no state for `CheckDeps`.
    pub fn answered(&mut self, states: Vec<DepState>) {
        let Some((connection, question)) = self.waiting.pop_front() else { return };
        self.is_asking = false;
        let mut states = states.into_iter();
        let answer = match question {
            Question::CheckDeps => Answer::new(),
            Question::AskDeps(names) => {
                names.iter().map(|name| name.as_ref().and_then(|_| states.next())).collect()
            }
        };
        self.answer(connection, &answer);
    }
}

fn record(connection: &Connection, message: Message, observer: &mut Observer) -> Option<Question> {
    observer.catch_up();
    let (recorder, process) = (&mut observer.recorder, connection.process);
    match message {
        Message::Access(request, [first, second]) => {
            recorder.record(request.operation, locate(process, &request, [&first, &second])?);
            recorder.note_process(process);
        }
        Message::Command(Command::Depend { paths, flags, verbose }) => {
            let names = recorder.depend(process, &paths, flags);
            return verbose.then_some(Question::AskDeps(names));
        }
        Message::Command(Command::Target { paths, unlink, on, off }) => {
            paths.iter().for_each(|path| recorder.target(process, path, unlink, on, off));
        }
        Message::Command(Command::Barrier) => recorder.barrier(),
        Message::Command(Command::CheckDeps) => return Some(Question::CheckDeps),
    }
    None
}
