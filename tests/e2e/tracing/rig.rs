//! A runner, a scratch repository, and a test in the place of the server.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use lmake_proto::frame;
use lmake_proto::job::{
    self, Access, Ending, FromRunner, JobResult, JobSpec, Method, Read, ToRunner, Tracing,
};
use lmake_proto::removal::OwnPath;

use crate::harness::{PATIENCE, Repo, programs, skip};

pub const TRACING_METHODS: [Method; 4] = [Method::Auto, Method::Ptrace, Method::LdPreload, Method::LdAudit];
pub const COMPLETE_METHODS: [Method; 2] = [Method::Auto, Method::Ptrace];

const C_HEAD: &str = include_str!("head.c");

pub struct Runner {
    pub process: Child,
    pub socket: UnixStream,
}

impl Runner {
    /// `wrapper` is a program that runs its arguments, or nothing.
    pub fn start(wrapper: &[&str]) -> Self {
        let runner = programs().join("lmake-runner");
        let words: Vec<&str> = wrapper.iter().copied().chain(runner.to_str()).collect();
        let (socket, far_end) = UnixStream::pair().unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let stdin = Stdio::from(OwnedFd::from(far_end));
        Self { process: Command::new(words[0]).args(&words[1..]).stdin(stdin).spawn().unwrap(), socket }
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        // After a failure, the runner may be waiting for a process that only a removed gate lets go.
        if !std::thread::panicking() {
            self.process.wait().unwrap();
        }
    }
}

pub struct Rig {
    pub repo: Repo,
    pub runner: Runner,
    /// What the next job is given.
    pub spec: JobSpec,
}

impl Rig {
    /// `setup` is shell code that fills the repository.
    pub fn new(method: Method, setup: &str) -> Self {
        let repo = Repo::bare();
        repo.sh(setup);
        let path = format!("{}:{}", programs().display(), std::env::var("PATH").unwrap());
        let spec = JobSpec {
            root: repo.root.to_str().unwrap().into(),
            environment: vec![("PATH".into(), path.into())],
            tracing: Tracing { method, track_listings: true, ..Tracing::default() },
            tmp: OwnPath::trusted(repo.outside("tmp")),
            tmp_variables: vec!["TMPDIR".into()],
            output_prefix: OwnPath::trusted(repo.outside("outputs/job")),
            ..JobSpec::default()
        };
        Self { repo, runner: Runner::start(&[]), spec }
    }

    /// Builds `../NAME` from the body of a `main`, in which `must(CONDITION)` fails the job if it is false.
    #[track_caller]
    pub fn compile(&self, name: &str, options: &str, body: &str) {
        self.repo.write(
            format!("../{name}.c"),
            format!("{C_HEAD}int main(int count, char **words) {{\n{body}\n}}\n"),
        );
        self.repo.sh(&format!("cc -w -pthread -o ../{name} ../{name}.c {options}"));
    }

    /// For `if rig.cannot_compile("-m32") { return; }`.
    pub fn cannot_compile(&self, options: &str) -> bool {
        let script = format!("echo 'int main() {{}}' | cc -xc - {options} -o ../probe && ../probe");
        let cannot = !self.repo.command("sh").args(["-c", &script]).output().unwrap().status.success();
        if cannot {
            skip(&format!("programs built with {options} do not work here"));
        }
        cannot
    }

    pub fn send(&mut self, message: ToRunner) {
        frame::send(&mut self.runner.socket, &message).unwrap();
    }

    pub fn receive(&mut self) -> FromRunner {
        frame::receive(&mut self.runner.socket).unwrap()
    }

    pub fn start(&mut self, script: &str) {
        let (arguments, script) = (vec!["/bin/sh".into(), "-e".into()], Some(script.into()));
        let command = job::Command { arguments, script, ..self.spec.command.clone() };
        self.send(ToRunner::Run(Box::new(JobSpec { command, ..self.spec.clone() })));
    }

    #[track_caller]
    pub fn finish(&mut self) -> Trace {
        match self.receive() {
            FromRunner::Ended(result) => Trace(*result),
            other => panic!("the job has not ended: {other:?}"),
        }
    }

    #[track_caller]
    pub fn try_sh(&mut self, script: &str) -> Trace {
        self.start(script);
        self.finish()
    }

    /// The job must end well and say nothing on stderr, and its trace must be complete.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> Trace {
        self.try_sh(script).went_well()
    }

    /// Runs a program with no shell.
    #[track_caller]
    pub fn try_run(&mut self, words: &[&str]) -> Trace {
        let arguments = words.iter().map(|&word| word.into()).collect();
        let command = job::Command { arguments, ..self.spec.command.clone() };
        self.send(ToRunner::Run(Box::new(JobSpec { command, ..self.spec.clone() })));
        self.finish()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.repo.outside("outputs/job.stdout")).unwrap()
    }
}

pub struct Trace(pub JobResult);

impl Trace {
    #[track_caller]
    pub fn went_well(self) -> Self {
        let JobResult { ending, stderr, incomplete, method, .. } = &self.0;
        assert!(*ending == Ending::Exited(0) && stderr.is_empty(), "{method:?}: {ending:?}\n{stderr}");
        assert_eq!(*incomplete, None, "{method:?}");
        self
    }

    /// The accesses in the repository, in order. A name is followed by `?` if only its inode was looked at,
    /// `<` if its content was read, `/` if it was listed, and `>` or `!` if it was written or removed.
    pub fn inside(&self) -> Vec<String> {
        let describe = |access: &Access| {
            let read = match access.read {
                _ if access.listed => "/",
                Read::No => "",
                Read::Inode => "?",
                Read::Content => "<",
            };
            let written =
                access.written.map_or("", |written| if written.after.is_some() { ">" } else { "!" });
            format!("{}{read}{written}", access.name)
        };
        self.0.accesses.iter().filter(|access| !access.name.starts_with(b"/")).map(describe).collect()
    }

    #[track_caller]
    pub fn is(self, expected: &str) -> Self {
        assert_eq!(self.inside().join(" "), expected, "{:?}", self.0.method);
        self
    }

    /// For tools that also look at files in ways of their own.
    #[track_caller]
    pub fn has(self, expected: &str) -> Self {
        let inside = self.inside();
        for word in expected.split(' ') {
            assert!(inside.iter().any(|found| found == word), "{:?}: no {word} in {inside:?}", self.0.method);
        }
        self
    }

    pub fn find(&self, name: &str) -> Option<&Access> {
        self.0.accesses.iter().find(|access| access.name == name)
    }

    #[track_caller]
    pub fn access(&self, name: &str) -> &Access {
        self.find(name).unwrap_or_else(|| panic!("{:?}: no {name} in {:#?}", self.0.method, self.0.accesses))
    }

    #[track_caller]
    pub fn gave_up(self, cause: &str) {
        assert!(self.0.incomplete.as_ref().is_some_and(|text| text.contains(cause)), "{:?}", self.0);
    }

    #[track_caller]
    pub fn broke(self, cause: &str) -> Self {
        assert!(
            matches!(&self.0.ending, Ending::Broken(text) if text.contains(cause)),
            "{:?}",
            self.0.ending
        );
        self
    }
}
