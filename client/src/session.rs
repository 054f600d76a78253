//! One request, from its sending to its exit code.

use std::env;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use lmake_proto::Environment;
use lmake_proto::context::Context;
use lmake_proto::report::Report;
use lmake_proto::request::{Action, BuildOptions, Exit, Reply, Request};

use crate::connection::{Connection, Subscription};
use crate::console::Console;
use crate::error::{Error, Result};
use crate::inputs::Inputs;
use crate::interrupt::{self, Interrupts};
use crate::location::Location;
use crate::project::Project;

/// How one command of the user is carried out.
#[derive(Default)]
pub struct Session {
    pub options: BuildOptions,
    /// With it, lmake's console reports the build and gathers what jobs print, and a front end is silent.
    pub console: Option<Console>,
    pub inputs: Inputs,
    /// Only under `--watch`.
    pub subscription: Option<Subscription>,
}

impl Session {
    fn open(&mut self, root: &Path, state: Option<&Path>, action: Action) -> Result<Connection> {
        // The server may be at work before its welcome has come.
        interrupt::exit_on_signals();
        let watches = self.subscription.is_some();
        let request = Request {
            environment: environment(),
            umask: umask(),
            context: Context::current(),
            watches,
            action,
        };
        Connection::open(
            root,
            state,
            &request,
            self.subscription.as_mut().unwrap_or(&mut Subscription::default()),
        )
    }

    pub fn connect_to_flow(&mut self, project: &Project, action: Action) -> Result<Connection> {
        project.create_state()?;
        self.open(&project.root, Some(&project.state), action)
    }

    pub fn connect(&mut self, location: &Location, action: Action) -> Result<Connection> {
        match location.project() {
            Some(project) => self.connect_to_flow(&project, action),
            None => self.open(&location.root, None, action),
        }
    }

    /// Takes the connection of a request that has ended, on which a watch hears of changes.
    pub fn keep(&mut self, connection: Connection) {
        if let Some(subscription) = &mut self.subscription {
            subscription.connection = Some(connection);
        }
    }

    /// For the commands that get no report.
    pub fn run(&mut self, location: &Location, console: Console, action: Action) -> Result<Exit> {
        self.run_with_reports(location, console, action, |_, _| Ok(()))
    }

    pub fn run_with_reports(
        &mut self,
        location: &Location,
        mut console: Console,
        action: Action,
        mut show: impl FnMut(&mut Console, Report) -> Result<()>,
    ) -> Result<Exit> {
        let mut connection = self.connect(location, action)?;
        let interrupts = Interrupts::forward_to(connection.socket());
        let mut receive_replies = || loop {
            if !connection.has_reply() {
                console.flush();
            }
            if console.is_useless() {
                return Ok(Exit::Success);
            }
            match receive(&mut connection)? {
                Reply::Report(report) => show(&mut console, report)?,
                Reply::Exit(exit) => return Ok(exit),
                reply => console.take(reply),
            }
        };
        let outcome: Result<Exit> = receive_replies();
        drop(interrupts);
        self.keep(connection);
        let closed = console.close();
        let exit = outcome?;
        closed.map(|()| exit)
    }
}

pub fn environment() -> Environment {
    env::vars_os().map(|(name, value)| (name.into_vec().into(), value.into_vec().into())).collect()
}

/// Reading it sets it for a moment, so that is done once, before any job runs.
fn umask() -> u32 {
    static UMASK: std::sync::LazyLock<u32> = std::sync::LazyLock::new(|| {
        let mask = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o077));
        nix::sys::stat::umask(mask);
        mask.bits()
    });
    *UMASK
}

pub fn receive(connection: &mut Connection) -> Result<Reply> {
    let reply = connection.receive();
    // Ctrl-C also reaches a flow's jobs, whose failure may end the build before the server hears from us.
    if interrupt::has_happened() && matches!(reply, Ok(Reply::Exit(_)) | Err(_)) {
        return Ok(Reply::Exit(Exit::Interrupted));
    }
    reply.map_err(|error| match error.kind() {
        ErrorKind::InvalidData => Error::failure(format!("cannot understand the server: {error}"))
            .hint("run `lmake --stop`, and try again"),
        _ => Error::failure("the server died during this request").hint(format!(
            "run the command again: a new server takes over. The log is in {}",
            connection.log
        )),
    })
}

/// It shows nothing.
pub fn replies(location: &Location, action: Action) -> impl Iterator<Item = Reply> + use<> {
    let mut connection = Session::default().connect(location, action).ok();
    std::iter::from_fn(move || connection.as_mut()?.receive().ok())
}
