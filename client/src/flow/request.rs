//! A front end's requests to the server.

use std::io::{self, Write};
use std::sync::{Mutex, PoisonError};
use std::thread;

use bstr::BString;
use lmake_proto::cancel;
use lmake_proto::checksum::Checksum;
use lmake_proto::flow::{Flow, Forecast, Record};
use lmake_proto::frame;
use lmake_proto::removal::Made;
use lmake_proto::request::{Action, Exit, Reply};

use super::runner_pool::RunnerPool;
use super::{Answer, ClientRun, JobHandler};
use crate::connection::Connection;
use crate::console::{Console, Page, Palette};
use crate::error::{Error, Result};
use crate::interrupt::{self, Interrupts};
use crate::project::Project;
use crate::session::{self, Session};

/// A build that the server has begun, from a graph that it had. Both fields are those of the graph's `Origin`.
pub struct Resident {
    pub summary: BString,
    /// `None` if there is nothing to run.
    pub details: Option<BString>,
    connection: Connection,
}

/// With no console, the front end has reported the build, and only the server's own remarks are left.
fn tell(console: Option<&mut Console>, reply: Reply, errors: &mut Option<Error>) {
    match (console, reply) {
        (Some(console), reply) => console.take(reply),
        (None, Reply::Notice(line)) => {
            let _ = writeln!(io::stderr(), "lmake: {}", Page::new(b"", Palette::default()).text(&line));
        }
        (None, Reply::Error(lines)) => *errors = Some(Error::from_lines(lines)),
        (None, _) => {}
    }
}

fn no_answer() -> Error {
    Error::failure("the server gave no answer").hint("run the command again")
}

impl Project {
    /// Gives each reply to `pick`, which hands back those that it has no use for.
    fn receive_replies(
        connection: &mut Connection,
        mut console: Option<&mut Console>,
        flush: impl Fn(),
        mut pick: impl FnMut(Reply) -> Option<Reply>,
    ) -> Result<Exit> {
        let mut error = None;
        loop {
            if !connection.has_reply() {
                console.iter_mut().for_each(|console| console.flush());
                flush();
            }
            match session::receive(connection)? {
                Reply::Exit(exit) => return error.map_or(Ok(exit), Err),
                reply => {
                    pick(reply).into_iter().for_each(|reply| tell(console.as_deref_mut(), reply, &mut error))
                }
            }
        }
    }

    pub fn forecast(&self, flow: Flow) -> Result<Answer<Forecast>> {
        let mut answer = None;
        Self::receive_replies(
            &mut Session::default().connect_to_flow(self, Action::Forecast(flow))?,
            None,
            || {},
            |reply| {
                answer = Some(match reply {
                    Reply::Forecast(forecast) => Answer::Given(forecast),
                    Reply::Lacking(names) => Answer::Lacking(names),
                    other => return Some(other),
                });
                None
            },
        )?;
        answer.ok_or_else(no_answer)
    }

    pub fn records(&self) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        Self::receive_replies(
            &mut Session::default().connect_to_flow(self, Action::Records)?,
            None,
            || {},
            |reply| {
                let Reply::Records(given) = reply else { return Some(reply) };
                records = given;
                None
            },
        )?;
        Ok(records)
    }

    pub fn build(
        &self,
        flow: Flow,
        session: &mut Session,
        handler: &impl JobHandler,
    ) -> Result<Answer<Exit>> {
        let connection =
            session.connect_to_flow(self, Action::Flow { flow, options: session.options.clone() })?;
        self.run_jobs(connection, session, handler)
    }

    /// `None` if the server has no graph under `key` whose inputs hold, or cannot be asked.
    pub fn resident(&self, key: Checksum, session: &mut Session) -> Option<Resident> {
        let action = Action::Resident { key, options: session.options.clone() };
        let mut connection = session.connect_to_flow(self, action).ok()?;
        // They open a transcript, and would come again with the request that follows a miss.
        let mut settings = None;
        loop {
            match connection.receive().ok()? {
                Reply::Settings(given) => settings = Some(given),
                Reply::Graph { summary, details } => {
                    session.console.iter_mut().zip(settings).for_each(|(console, it)| console.configure(it));
                    return Some(Resident { summary, details, connection });
                }
                notice @ Reply::Notice(_) => tell(session.console.as_mut(), notice, &mut None),
                Reply::Exit(_) => return None,
                _ => {}
            }
        }
    }

    pub fn build_resident(
        &self,
        resident: Resident,
        session: &mut Session,
        handler: &impl JobHandler,
    ) -> Result<Exit> {
        match self.run_jobs(resident.connection, session, handler)? {
            Answer::Given(exit) => Ok(exit),
            Answer::Lacking(_) => Err(no_answer()),
        }
    }

    fn run_jobs(
        &self,
        mut connection: Connection,
        session: &mut Session,
        handler: &impl JobHandler,
    ) -> Result<Answer<Exit>> {
        let reports = Mutex::new(connection.writer()?);
        let pool = RunnerPool::new(self, session.console.is_some());
        let interrupts = Interrupts::forward_to(connection.socket());
        let run_job = |index, made: &[Made]| {
            let _scope = cancel::when(interrupt::has_happened);
            let mut run = ClientRun::new(&pool, made.iter().copied().collect());
            let outcome = handler.run(index, &mut run);
            let mut socket = reports.lock().unwrap_or_else(PoisonError::into_inner);
            // If the server is gone, or we were interrupted, the other thread hears of it.
            let _ = frame::send(&mut *socket, &run.into_report(index, outcome));
        };
        let mut lacking = None;
        let exit = thread::scope(|scope| {
            let exit = Self::receive_replies(
                &mut connection,
                session.console.as_mut(),
                || handler.flush(),
                |reply| {
                    match handler.hear(reply)? {
                        Reply::Forecast(forecast) => handler.expect(&forecast),
                        Reply::Skipped(index) => handler.skip(index),
                        Reply::Run(index, made) => {
                            let (run_job, copy) = (&run_job, made.clone());
                            // Out of threads, the build goes on a job at a time.
                            if thread::Builder::new()
                                .spawn_scoped(scope, move || run_job(index, &copy))
                                .is_err()
                            {
                                run_job(index, &made);
                            }
                        }
                        Reply::Lacking(names) => lacking = Some(names),
                        Reply::Summary(_) if lacking.is_some() => {}
                        other => return Some(other),
                    }
                    None
                },
            );
            pool.stop();
            exit
        });
        drop(interrupts);
        session.keep(connection);
        let exit = exit?;
        session.console.iter_mut().for_each(Console::end_progress);
        Ok(lacking.map_or(Answer::Given(exit), Answer::Lacking))
    }
}
