//! One request, from its sending to its exit code.

use std::env;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;

use lmake_proto::report::Report;
use lmake_proto::request::{Action, Exit, Reply, Request};

use crate::connection::Connection;
use crate::console::Console;
use crate::error::{Error, Result};
use crate::interrupt::Interrupts;
use crate::location::Location;

/// For the commands that get no report.
pub fn run(location: &Location, console: Console, action: Action) -> Result<Exit> {
    run_with_reports(location, console, action, |_, _| Ok(()))
}

pub fn run_with_reports(
    location: &Location,
    mut console: Console,
    action: Action,
    mut show: impl FnMut(&mut Console, Report) -> Result<()>,
) -> Result<Exit> {
    let environment =
        env::vars_os().map(|(name, value)| (name.into_vec().into(), value.into_vec().into())).collect();
    let mut connection = Connection::open(&location.root, &Request { environment, action })?;
    let interrupts = Interrupts::forward_to(connection.socket());
    let outcome = loop {
        if !connection.has_reply() {
            console.flush();
        }
        if console.is_useless() {
            break Ok(Exit::Success);
        }
        match connection.receive() {
            Ok(Reply::Settings(settings)) => console.configure(settings),
            Ok(Reply::Event(event)) => console.event(&event),
            Ok(Reply::Notice(line)) => console.notice(&line),
            Ok(Reply::Error(lines)) => console.error(&lines),
            Ok(Reply::Output(text)) => console.output(&text),
            Ok(Reply::Progress(progress)) => console.progress(progress),
            Ok(Reply::Summary(summary)) => console.summary(&summary),
            Ok(Reply::Frozen { jobs, files }) => console.frozen(&jobs, &files),
            Ok(Reply::Report(report)) => {
                if let Err(error) = show(&mut console, report) {
                    break Err(error);
                }
            }
            Ok(Reply::Exit(exit)) => break Ok(exit),
            Err(_) if interrupts.happened() => break Ok(Exit::Interrupted),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                break Err(Error::failure(format!("cannot understand the server: {error}"))
                    .hint("run `lmake --stop`, and try again"));
            }
            Err(_) => {
                break Err(Error::failure("the server died during this request")
                    .hint("run the command again: a new server takes over. The log is in LMAKE/trace"));
            }
        }
    };
    let closed = console.close();
    let exit = outcome?;
    closed.map(|()| exit)
}
