//! Runs an edge's command, with the files that go with it: directories, the response file and the depfile.

use std::fs;
use std::io::{self, ErrorKind, PipeReader, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Child, Stdio};
use std::sync::atomic::{AtomicI32, Ordering};

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::depfile;
use lmake_proto::path::as_path;
use lmake_proto::removal::{Made, create_target};
use lmake_proto::stamp::Status;
use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, sigaction};

use crate::interrupt::SIGNALS;
use crate::ninja::arguments::Arguments;
use crate::ninja::fault::{Fault, bytes, reason};
use crate::ninja::log_file::mtime;
use crate::ninja::manifest::{EdgeId, Manifest};
use crate::ninja::report::{Deps, Details, INTERRUPTED};

/// The signal that we got, and the process group of the running job. Each is 0 if there is none.
static SIGNAL: AtomicI32 = AtomicI32::new(0);
static GROUP: AtomicI32 = AtomicI32::new(0);

pub fn catch_signals() {
    let action = SigAction::new(SigHandler::Handler(pass_on), SaFlags::empty(), SigSet::empty());
    for signal in SIGNALS {
        // SAFETY: the handler uses only atomics and `kill`, which is async-signal-safe.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn pass_on(signal: libc::c_int) {
    SIGNAL.store(signal, Ordering::SeqCst);
    if let group @ 1.. = GROUP.load(Ordering::SeqCst) {
        let errno = Errno::last_raw();
        // SAFETY: it takes no pointer.
        unsafe { libc::kill(-group, signal) };
        Errno::set_raw(errno);
    }
}

fn signal() -> Option<libc::c_int> {
    Some(SIGNAL.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
}

pub struct Command {
    pub line: BString,
    pub response_content: BString,
    /// Empty if there is none, as is `depfile`.
    response_file: BString,
    depfile: BString,
}

#[derive(Default)]
pub struct Ran {
    pub exit_code: i32,
    pub output: Vec<u8>,
    pub depfile_inputs: Vec<BString>,
}

impl Command {
    pub fn of(manifest: &Manifest, id: EdgeId) -> Result<Self, Fault> {
        Ok(Self {
            line: manifest.binding(id, "command")?,
            response_content: manifest.binding(id, "rspfile_content")?,
            response_file: manifest.path_binding(id, "rspfile")?,
            depfile: manifest.path_binding(id, "depfile")?,
        })
    }

    pub fn run(&self, details: &Details, arguments: &Arguments) -> Result<Ran, Fault> {
        self.prepare(details)?;
        let dates: Vec<_> = details.outputs.iter().map(|output| mtime(output)).collect();
        let mut ran = (self.execute(details.is_console))
            .map_err(|error| Fault::fatal(bytes!("posix_spawn: ", reason(&error))))?;
        if signal().is_some() {
            let touched = details.outputs.iter().zip(dates).filter(|(output, date)| mtime(output) != *date);
            touched.map(|(output, _)| output).chain([&self.depfile]).for_each(|name| remove(name));
            return Ok(Ran { exit_code: INTERRUPTED.into(), ..ran });
        }
        if details.deps == Some(Deps::Gcc) {
            match self.take_depfile(arguments.keeps_depfiles) {
                Ok(inputs) => ran.depfile_inputs = inputs,
                Err(problem) if ran.exit_code == 0 => {
                    ran.output
                        .extend((!ran.output.is_empty()).then_some(b'\n').into_iter().chain(problem.bytes()));
                    ran.exit_code = 1;
                }
                Err(_) => {}
            }
        }
        if ran.exit_code == 0 && !arguments.keeps_response_files {
            remove(&self.response_file);
        }
        Ok(ran)
    }

    fn prepare(&self, details: &Details) -> Result<(), Fault> {
        let directories = details.outputs.iter().chain([&self.depfile]).filter_map(|it| as_path(it).parent());
        for directory in directories.filter(|it| !it.as_os_str().is_empty() && !it.exists()) {
            fs::create_dir_all(directory).map_err(|error| {
                Fault::error(format!("mkdir({}): {}", directory.display(), reason(&error)))
            })?;
        }
        if self.response_file.is_empty() {
            return Ok(());
        }
        let file = create_target(as_path(&self.response_file));
        file.and_then(|mut file| file.write_all(&self.response_content)).map_err(|error| {
            Fault::error(bytes!(
                "WriteFile(",
                self.response_file,
                "): Unable to create file. ",
                reason(&error)
            ))
        })
    }

    fn execute(&self, is_console: bool) -> io::Result<Ran> {
        let (mut child, pipe) = self.spawn(is_console)?;
        // A console job is in our own group, so the terminal's signals reach it without us.
        GROUP.store(if is_console { 0 } else { child.id() as i32 }, Ordering::SeqCst);
        signal().into_iter().for_each(|signal| pass_on(signal));
        let output = pipe.map(read_output).unwrap_or_default();
        let status = child.wait();
        GROUP.store(0, Ordering::SeqCst);
        let status = status?;
        let exit_code = match status.signal() {
            Some(libc::SIGINT | libc::SIGTERM | libc::SIGHUP) => INTERRUPTED.into(),
            Some(_) => 128 + status.into_raw(),
            None => status.code().unwrap_or(1),
        };
        Ok(Ran { exit_code, output, depfile_inputs: Vec::new() })
    }

    fn spawn(&self, is_console: bool) -> io::Result<(Child, Option<PipeReader>)> {
        let mut shell = process::Command::new("/bin/sh");
        shell.arg("-c").arg(as_path(&self.line));
        if is_console {
            return Ok((shell.spawn()?, None));
        }
        let (reader, writer) = io::pipe()?;
        shell.process_group(0).stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        Ok((shell.spawn()?, Some(reader)))
    }

    fn take_depfile(&self, keeps: bool) -> Result<Vec<BString>, String> {
        if self.depfile.is_empty() {
            return Err("edge with deps=gcc but no depfile makes no sense".into());
        }
        let text = match fs::read(as_path(&self.depfile)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(reason(&error)),
            text => text.unwrap_or_default(),
        };
        let inputs = depfile::parse(&text)?.inputs;
        if !keeps && !text.is_empty() {
            remove(&self.depfile);
        }
        Ok(inputs)
    }
}

/// Until the pipe's end or a signal: what the job left running may keep the pipe open.
fn read_output(mut pipe: PipeReader) -> Vec<u8> {
    let (mut output, mut buffer) = (Vec::new(), [0; 4096]);
    while signal().is_none() {
        match pipe.read(&mut buffer) {
            Ok(length @ 1..) => output.extend(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    output
}

/// For a file that we or the job have just written.
fn remove(name: &[u8]) {
    if !name.is_empty()
        && let Some(Status { stamp, .. }) = Status::of(as_path(name))
    {
        let _ = Made { stamp, content: Checksum::UNKNOWN }.remove(as_path(name));
    }
}
