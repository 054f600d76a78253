//! One run of a job in the client. What is done through it goes on the job's record.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use bstr::{BString, ByteVec};
use lmake_proto::checksum::Checksum;
use lmake_proto::flow::{JobIndex, Outcome, RunReport, Step};
use lmake_proto::job::{
    Access, Command, Ending, JobSpec, Method, Read, Seen, Tracing, TrackOutside, Written,
};
use lmake_proto::path::{self, as_bytes, as_path, shell_quote};
use lmake_proto::plain::drop_posix_shell;
use lmake_proto::removal::Made;
use lmake_proto::stamp::Status;
use lmake_proto::{Environment, Name};
use nix::libc;
use rustc_hash::FxHashMap;

use super::outputs::{Output, Proofs, tree};
use super::runner_pool::{Done, RunnerPool};
use crate::session;

#[derive(Default)]
pub struct Program {
    /// The program, looked for in `PATH` if it has no slash, and its first arguments.
    pub arguments: Vec<BString>,
    /// Comes after `-c`.
    pub script: Option<BString>,
    /// Where it starts: from the root, or absolute.
    pub directory: Name,
    /// Added to the caller's.
    pub environment: Environment,
    /// Its output is returned and not shown, and it has no input.
    pub is_captured: bool,
    pub timeout: Option<Duration>,
    pub method: Method,
    pub track_outside: TrackOutside,
    /// See `Step::Ran`.
    pub only_searches: bool,
}

pub struct Ran {
    pub ending: Ending,
    /// Empty unless it was captured.
    pub stdout: BString,
    pub stderr: BString,
}

pub struct ClientRun<'a> {
    pool: &'a RunnerPool<'a>,
    /// As the run began.
    proofs: Proofs,
    steps: Vec<Step>,
    script: BString,
    stdout: BString,
    stderr: BString,
}

impl Program {
    /// A line for `sh`, from the root.
    fn as_script(&self) -> Vec<u8> {
        let script = self.script.iter().flat_map(|script| [b"-c", script.as_slice()]);
        let words =
            bstr::join(" ", self.arguments.iter().map(|word| word.as_slice()).chain(script).map(shell_quote));
        match self.directory.as_slice() {
            b"" | b"." => [&words[..], b"\n"].concat(),
            directory => [b"(cd ", &shell_quote(directory)[..], b" && ", &words, b")\n"].concat(),
        }
    }
}

fn environment(directory: &Path, added: Environment) -> Environment {
    let mut environment = session::environment();
    // A shell keeps a `PWD` that goes through links, if it leads to the right place.
    let is_right = |value: &[u8]| {
        as_path(value) == directory || as_path(value).canonicalize().is_ok_and(|real| real == directory)
    };
    for (_, value) in environment.iter_mut().filter(|(name, value)| name == "PWD" && !is_right(value)) {
        *value = as_bytes(directory).into();
    }
    environment.retain(|(name, _)| added.iter().all(|(other, _)| other != name));
    environment.extend(added);
    environment
}

impl<'a> ClientRun<'a> {
    pub(super) fn new(pool: &'a RunnerPool<'a>, proofs: Proofs) -> Self {
        let (script, stdout, stderr) = Default::default();
        Self { pool, proofs, steps: Vec::new(), script, stdout, stderr }
    }

    pub(super) fn into_report(self, index: JobIndex, outcome: Outcome) -> RunReport {
        let Self { steps, script, stdout, stderr, .. } = self;
        RunReport { index, outcome, steps, script, stdout, stderr }
    }

    /// For each program that has run, the files that it left.
    pub fn written(&self) -> impl DoubleEndedIterator<Item = impl Iterator<Item = &[u8]>> {
        self.steps.iter().filter_map(|step| {
            let Step::Ran { result, .. } = step else { return None };
            let left = result
                .accesses
                .iter()
                .filter(|access| access.written.is_some_and(|written| written.after.is_some()));
            Some(left.map(|access| access.name.as_slice()))
        })
    }

    /// Of the program that has just run.
    pub fn last_accesses(&self) -> &[Access] {
        match self.steps.last() {
            Some(Step::Ran { result, .. }) => &result.accesses,
            _ => &[],
        }
    }

    /// The absolute path of a name.
    pub fn path(&self, name: &[u8]) -> PathBuf {
        as_path(&path::normalize(as_bytes(&self.pool.project.root.join(as_path(name))))).to_owned()
    }

    /// After Ctrl-C, it ends as `Ending::Killed`, and starts nothing.
    pub fn execute(&mut self, program: Program) -> Ran {
        let ended = |ending| Ran { ending, stdout: BString::default(), stderr: BString::default() };
        if self.pool.is_stopped() {
            return ended(Ending::Killed);
        }
        self.script.push_str(program.as_script());
        let Program { arguments, script, directory, method, track_outside, is_captured, .. } = program;
        let mut spec = JobSpec {
            root: as_bytes(&self.pool.project.root).into(),
            environment: environment(&self.path(&directory), program.environment),
            command: Command { arguments, script, directory, ..Command::default() },
            tracing: Tracing { method, track_outside, track_listings: true, ..Tracing::default() },
            shares_terminal: !is_captured && !self.pool.gathers_output,
            spares_stragglers: true,
            timeout: program.timeout,
            kill_signals: vec![libc::SIGTERM],
            ..JobSpec::default()
        };
        drop_posix_shell(&mut spec.command, &mut spec.environment, &spec.root, &self.pool.programs);
        let Done { mut result, stdout } = match self.pool.run(spec) {
            Ok(done) => done,
            Err(error) if error.kind() == io::ErrorKind::Interrupted || self.pool.is_stopped() => {
                return ended(Ending::Killed);
            }
            Err(error) => {
                return ended(Ending::Broken(format!("lmake-runner was lost ({error}); try again")));
            }
        };
        let has_failed = result.ending != Ending::Exited(0);
        let ending =
            if has_failed && self.pool.is_stopped() { Ending::Killed } else { result.ending.clone() };
        let stderr = std::mem::take(&mut result.stderr);
        self.steps.push(Step::Ran { result, only_searches: program.only_searches });
        if is_captured {
            return Ran { ending, stdout: stdout.into(), stderr };
        }
        self.stdout.push_str(stdout);
        self.stderr.push_str(stderr);
        ended(ending)
    }

    /// With its parents. Those that it makes are kept in `Record::directories`.
    pub fn make_directory(&mut self, name: &[u8]) -> io::Result<()> {
        let missing: Vec<_> = path::ancestors(name).take_while(|name| !self.path(name).exists()).collect();
        if !missing.is_empty() {
            fs::create_dir_all(self.path(name))?;
            self.script.push_str([b"mkdir -p ", &shell_quote(name)[..], b"\n"].concat());
        }
        self.steps.extend(missing.into_iter().map(|name| Step::MadeDirectory(name.into())));
        Ok(())
    }

    fn status(&self, name: &[u8]) -> Option<Status> {
        if path::is_absolute(name) {
            Status::following_links(as_path(name))
        } else {
            Status::of(&self.path(name))
        }
    }

    /// Call it before the front end looks at a file to decide what the job runs.
    pub fn depend(&mut self, name: &[u8]) {
        let project = self.pool.project;
        let real = self.path(name).canonicalize().ok().map(|real| project.name(as_bytes(&real)));
        for name in [Some(name.into()), real.filter(|real| real != name)].into_iter().flatten() {
            let seen = self.status(&name).into();
            self.steps.push(Step::Touched(Access { read: Read::Content, ..Access::new(name, seen) }));
        }
    }

    /// Does `work`, and notes what it changed at `targets` out of a trace's sight: outside the project, or
    /// anywhere if it is not `is_traced`.
    pub fn compare_around<T>(
        &mut self,
        targets: &[Name],
        is_traced: bool,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let project = self.pool.project;
        let tops = targets.iter().map(|name| path::physical(&self.path(name)));
        let tops: Vec<_> = tops.filter(|top| !is_traced || !top.starts_with(&project.root)).collect();
        let files = || tops.iter().flat_map(|top| tree(top)).filter(|(_, status)| status.is_file());
        let before: FxHashMap<_, _> = files().map(|(path, status)| (path, status.stamp)).collect();
        let outcome = work(self);
        for (path, status) in files().filter(|(path, status)| before.get(path) != Some(&status.stamp)) {
            let seen = before.get(&path).map_or(Seen::Absent, |&stamp| Seen::File(stamp));
            // It may have built on what it found there.
            let read = if seen == Seen::Absent { Read::No } else { Read::Content };
            let written = Some(Written { after: Some((status, Checksum::UNKNOWN)) });
            self.steps.push(Step::Touched(Access {
                read,
                written,
                ..Access::new(project.name(as_bytes(&path)), seen)
            }));
        }
        outcome
    }

    /// What jobs had made, and what this run has written without building on anything else.
    fn proofs_now(&self) -> Proofs {
        // For each file: whether a command read what no job had made, and what the last one left.
        let mut files: FxHashMap<&Name, (bool, Option<Made>)> = FxHashMap::default();
        for access in self.steps.iter().flat_map(Step::accesses) {
            let (is_mixed, left) = files.entry(&access.name).or_default();
            *is_mixed |= left.is_none()
                && access.read == Read::Content
                && match access.seen {
                    Seen::File(stamp) => self.proofs.find(stamp).is_none(),
                    seen => seen == Seen::Unknown,
                };
            let after = access.written.and_then(|written| written.after);
            *left = after.map(|(status, content)| Made { stamp: status.stamp, content }).or(*left);
        }
        let written = files.into_values().filter_map(|(is_mixed, left)| left.filter(|_| !is_mixed));
        self.proofs.iter().chain(written).collect()
    }

    /// Removes a target, unless it is or holds a file that may be the user's. That one is then returned.
    pub fn remove(&mut self, target: &[u8]) -> io::Result<Option<Name>> {
        let project = self.pool.project;
        let output = Output::at(&path::physical(&self.path(target)), &self.proofs_now());
        if let Some(other) = output.others.first() {
            return Ok(Some(project.name(as_bytes(other))));
        }
        output.remove()?;
        output.made.iter().for_each(|(path, _)| self.wrote(&project.name(as_bytes(path))));
        Ok(None)
    }

    /// Call it after the front end has written or removed a file for the job.
    pub fn wrote(&mut self, name: &[u8]) {
        let status = self.status(name).filter(Status::is_file);
        let written = Some(Written { after: status.map(|status| (status, Checksum::UNKNOWN)) });
        self.steps.push(Step::Touched(Access { written, ..Access::new(name.into(), Seen::Unknown) }));
    }
}
