//! `lmake-runner`: runs the jobs that the server sends, one after the other.

use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::process::ExitCode;

use lmake_proto::job::{FromRunner, ToRunner};
use lmake_proto::remote::REMOTE_OPTION;

use super::remote;
use crate::run::engine::Engine;
use crate::run::server::Server;
use crate::shared::system::marked;

pub fn runner() -> ExitCode {
    if let [option, address] = &std::env::args_os().skip(1).collect::<Vec<_>>()[..]
        && option == REMOTE_OPTION
    {
        return run_remotely(&address.to_string_lossy());
    }
    let beside = socket_beside();
    let is_beside = beside.is_some();
    let socket = beside.map_or_else(|| io::stdin().as_fd().try_clone_to_owned(), Ok);
    let server = socket.and_then(|socket| Server::new(socket.into()));
    let Ok(server) = server else {
        eprintln!(
            "lmake-runner runs jobs for lmake's server, which starts it\n  consider : lmake TARGET, or autodep COMMAND"
        );
        return ExitCode::from(2);
    };
    let detached = if is_beside { Ok(()) } else { detach() };
    detached.and_then(|()| serve(server)).map_or_else(
        |error| {
            eprintln!("lmake-runner cannot start: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run_remotely(address: &str) -> ExitCode {
    let served = remote::call(address).and_then(|stream| detach().and_then(|()| remote::serve(stream)));
    served.map_or_else(
        |error| {
            eprintln!("lmake-runner cannot work for the server at {address}: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// With `--beside FD`, a client stands in for the server, and jobs inherit all that it has.
fn socket_beside() -> Option<OwnedFd> {
    let [option, number] = <[_; 2]>::try_from(std::env::args_os().skip(1).collect::<Vec<_>>()).ok()?;
    let descriptor =
        number.to_str()?.parse().ok().filter(|&descriptor| option == "--beside" && descriptor > 2)?;
    // SAFETY: this sets a flag, and fails if the descriptor is not open.
    (unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) } == 0).then_some(())?;
    // SAFETY: it is open, and was inherited for this alone.
    Some(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

fn detach() -> io::Result<()> {
    // It fails if we lead a session already.
    let _ = nix::unistd::setsid();
    // The server must see the connection close when `server` goes, even if we stay.
    nix::unistd::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    shed_inheritance();
    Ok(())
}

fn serve(mut server: Server) -> io::Result<()> {
    let mut engine = Engine::new()?;
    while !server.is_gone() && !engine.is_interrupted {
        match server.message() {
            Some(ToRunner::Run(spec)) => {
                let result = engine.run(&spec, Some(&mut server));
                let is_retired = result.retired;
                // Once it has the result, the server may give the same `tmp` to another runner.
                engine.tidy(&spec);
                server.send(&FromRunner::Ended(Box::new(result)));
                if is_retired {
                    break;
                }
            }
            // It was meant for a job that has ended since.
            Some(_) => {}
            None if server.is_gone() => {}
            None => engine.wait_for_server(&mut server),
        }
    }
    drop(server);
    engine.linger();
    Ok(())
}

/// Keeps the ignored signals and the descriptors that we were started with from reaching jobs.
fn shed_inheritance() {
    let default = [0_u64; 4];
    for signal in (1..=64).filter(|&signal| signal != libc::SIGPIPE as u64) {
        // SAFETY: zeros are the default action, as the kernel lays it out. The C library would refuse
        // the signals that it reserves.
        unsafe { marked(0, libc::SYS_rt_sigaction as u64, [signal, default.as_ptr() as u64, 0, 8, 0]) };
    }
    for entry in std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten() {
        if let Some(descriptor @ 3..) = entry.file_name().to_str().and_then(|name| name.parse::<i32>().ok()) {
            // SAFETY: this sets a flag, and closes nothing in this process.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
}
