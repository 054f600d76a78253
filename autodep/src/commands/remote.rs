//! `lmake-runner --remote`: what a batch system starts. It calls the server, and runs one job.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use bstr::BStr;
use lmake_proto::checksum::Checksum;
use lmake_proto::frame;
use lmake_proto::job::{FromRunner, JobResult, JobSpec, Seen, ToRunner};
use lmake_proto::path::{as_path, is_absolute};
use lmake_proto::remote::{DEVICE_VARIABLES, OUTPUT_SUFFIXES, Secret, Token, is_same};
use lmake_proto::stamp::Status;
use lmake_proto::version::Subject;
use nix::sys::socket::{setsockopt, sockopt};

use crate::run::engine::Engine;
use crate::run::server::Server;

const PATIENCE: Duration = Duration::from_secs(60);
const CHUNK_SIZE: usize = 256 << 10;

pub fn call(address: &str) -> io::Result<TcpStream> {
    let address: SocketAddr = address.parse().map_err(io::Error::other)?;
    let secret = Secret::read(&mut io::stdin())?;
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_nodelay(true)?;
    // The job must end if the server's host goes down.
    setsockopt(&stream, sockopt::KeepAlive, &true)?;
    stream.write_all(&[secret.ticket, secret.runner_proof].concat())?;
    let mut proof = Token::default();
    if stream.read_exact(&mut proof).is_err() || !is_same(&proof, &secret.server_proof) {
        return Err(io::Error::other("what listens there does not know this job"));
    }
    frame::send(&mut stream, &nix::unistd::gethostname()?.to_string_lossy())?;
    Ok(stream)
}

fn add_devices(spec: &mut JobSpec) {
    for name in DEVICE_VARIABLES {
        if let Some(value) = std::env::var_os(name)
            && spec.environment.iter().all(|(declared, _)| declared != name)
        {
            spec.environment.push((name.into(), value.into_vec().into()));
        }
    }
}

/// Files outside the repository may be this host's own, so only we can tell what became of them.
fn check_outside_files(spec: &JobSpec, result: &mut JobResult) {
    for access in result.accesses.iter_mut().filter(|access| is_absolute(&access.name)) {
        let path = as_path(&access.name);
        let status = Status::following_links(path);
        if spec.neighbourhood.is_some() {
            let content = status.map_or(Ok(Checksum::ABSENT), |status| Checksum::of_kind(path, status.kind));
            result
                .surroundings
                .remote_files
                .push((access.name.clone(), content.unwrap_or(Checksum::UNKNOWN)));
        }
        if Seen::from(status) != access.seen {
            access.seen = Seen::Unknown;
        }
    }
}

/// The server may not see where they are kept.
fn send_outputs(spec: &JobSpec, stream: &mut TcpStream) -> io::Result<()> {
    let mut chunk = vec![0; CHUNK_SIZE];
    for suffix in OUTPUT_SUFFIXES {
        if let Ok(mut file) = File::open(spec.output_prefix.with_suffix(suffix)) {
            while let size @ 1.. = file.read(&mut chunk)? {
                frame::send(stream, &BStr::new(&chunk[..size]))?;
            }
        }
        frame::send(stream, &BStr::new(""))?;
    }
    Ok(())
}

pub fn serve(mut stream: TcpStream) -> io::Result<()> {
    let mut engine = Engine::new()?;
    let mut server = Server::remote(stream.try_clone()?);
    let mut spec = loop {
        match server.message() {
            Some(ToRunner::Run(spec)) => break spec,
            Some(ToRunner::Look { root, subjects, drops_caches }) => {
                let refresh = if drops_caches { Subject::drop_caches } else { Subject::revalidate };
                let look = |subject: &Subject| {
                    refresh(subject, as_path(&root));
                    subject.version(as_path(&root))
                };
                let _scope = engine.cancellation_scope(Some(&server));
                server.send(&FromRunner::Versions(subjects.iter().map(look).collect()));
            }
            _ if server.has_dropped_job() || engine.is_interrupted => return Ok(()),
            _ => engine.wait_for_server(&mut server),
        }
    };
    add_devices(&mut spec);
    // There is no next job.
    spec.may_fork = false;
    let mut result = engine.run(&spec, Some(&mut server));
    let scope = engine.cancellation_scope(Some(&server));
    check_outside_files(&spec, &mut result);
    drop(scope);
    engine.tidy(&spec);
    if !spec.keep_tmp {
        let _ = spec.tmp.remove();
    }
    server.send(&FromRunner::Ended(Box::new(result)));
    let sent = send_outputs(&spec, &mut stream);
    for suffix in OUTPUT_SUFFIXES {
        let _ = spec.output_prefix.with_suffix(suffix).remove();
    }
    // If the job left the queue before the server had checked all this, it would pass for lost.
    sent.map(|()| drop(io::copy(&mut stream, &mut io::sink())))
}
