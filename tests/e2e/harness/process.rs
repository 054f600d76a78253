//! A command that runs while the test goes on, and never outlives it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::{Outcome, PATIENCE, wait_for};

pub struct Background {
    description: String,
    child: Child,
    /// Files, as a pipe would stay open in any daemon that the command leaves.
    stdout: File,
    stderr: File,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let description = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let (stdout, stderr) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let child = command.process_group(0).spawn().unwrap_or_else(|error| panic!("{description}: {error}"));
        Self { description, child, stdout, stderr }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// To its whole process group, as a terminal does.
    pub fn signal(&self, signal: Signal) {
        killpg(self.pid(), signal).unwrap();
    }

    /// Ctrl-C.
    pub fn interrupt(&self) {
        self.signal(Signal::SIGINT);
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits until its stdout or its stderr holds `text`.
    #[track_caller]
    pub fn wait_to_say(&self, text: &str) {
        wait_for(&format!("`{}` to say {text:?}", self.description), || {
            [&self.stdout, &self.stderr].into_iter().any(|output| content(output).contains(text))
        });
    }

    /// Its stdout so far, then its stderr.
    pub fn said(&self) -> String {
        content(&self.stdout) + &content(&self.stderr)
    }

    pub fn finish(mut self) -> Outcome {
        let status = self.wait(PATIENCE);
        let outcome = Outcome {
            command: self.description.clone(),
            code: status.and_then(|status| status.code()),
            stdout: content(&self.stdout),
            stderr: content(&self.stderr),
        };
        assert!(status.is_some(), "the command hangs\n{outcome}");
        outcome
    }

    pub fn abandon_after(mut self, patience: Duration) {
        self.wait(patience);
    }

    fn wait(&mut self, patience: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        loop {
            let status = self.child.try_wait().unwrap();
            if status.is_some() || started.elapsed() > patience {
                return status;
            }
            thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(20)));
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

/// The offset is shared with the writer, so it must not move.
fn content(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
