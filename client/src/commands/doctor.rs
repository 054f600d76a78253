//! `lmake --doctor`: what works here, and the way out where something does not.

use std::io::{self, Write};
use std::process::{Command, Stdio};

use lmake_proto::daemon::SERVER_PROGRAM;
use lmake_proto::doctor::{Check, DOCTOR_OPTION, Status};
use lmake_proto::frame;
use lmake_proto::path::MAKEFILE;
use lmake_proto::request::{Action, BuildOptions, Exit, Reply};

use super::locate;
use crate::error::{Error, Result};
use crate::escape::printable;
use crate::launch;
use crate::location::Location;
use crate::session::{self, Session};

/// A build of nothing, which has the server read the file.
fn check_makefile(location: &Location) -> Check {
    let read = || -> Result<()> {
        let action = Action::Build { targets: Vec::new(), options: BuildOptions::default() };
        let mut connection = Session::default().connect(location, action)?;
        loop {
            match session::receive(&mut connection)? {
                Reply::Error(lines) => return Err(Error::from_lines(lines)),
                Reply::Exit(_) => return Ok(()),
                _ => {}
            }
        }
    };
    match read() {
        Ok(()) => Check::ok(MAKEFILE, "the server has read it"),
        Err(error) => Check::ok(MAKEFILE, error.to_string()).but(Status::Failed, "mend that, and run lmake"),
    }
}

fn check_the_rest(location: Option<&Location>) -> Result<Vec<Check>> {
    let program = launch::sibling(SERVER_PROGRAM)?;
    let mut command = Command::new(&program);
    location.into_iter().for_each(|location| _ = command.current_dir(&location.root));
    let output = command.arg(DOCTOR_OPTION).stdin(Stdio::null()).output();
    let output = output.map_err(|error| launch::cannot_run(&program, &error))?;
    frame::receive(&mut output.stdout.as_slice()).map_err(|_| {
        Error::failure(format!("{SERVER_PROGRAM} could not make its checks ({})", output.status))
            .hint(printable(output.stderr.trim_ascii()))
    })
}

fn render(checks: &[Check]) -> String {
    let width = checks.iter().map(|check| check.name.len()).max().unwrap_or(0);
    let mut text = String::new();
    for Check { name, status, detail, way_out } in checks {
        let mut head = format!("{:7} {name:width$}", format!("{status:?}").to_lowercase());
        let hint = way_out.as_ref().map(|way_out| format!("consider : {way_out}"));
        for line in detail.lines().chain(hint.as_deref()) {
            text +=
                &format!("{:1$}  {2}\n", std::mem::take(&mut head), width + 8, printable(line.as_bytes()));
        }
    }
    text
}

pub fn run(as_json: bool) -> Result<Exit> {
    let location = locate::nearest().ok().map(|found| found.location);
    let makefile =
        location.as_ref().filter(|it| it.state.is_none() && !it.is_inside_job()).map(check_makefile);
    let mut checks = check_the_rest(location.as_ref())?;
    checks.extend(makefile);
    let is_sound = checks.iter().all(|check| check.status != Status::Failed);
    let text = match as_json {
        true => format!("{:#}\n", serde_json::json!({"ok": is_sound, "checks": checks})),
        false => render(&checks),
    };
    // A reader that has left wants no more.
    let _ = io::stdout().write_all(text.as_bytes());
    Ok(if is_sound { Exit::Success } else { Exit::Failure })
}
