//! Keeps a few Pythons that have already started, and forks jobs from them.
//!
//! No Python is started for this alone. A job's own leaves a copy of itself, once it has done what all such jobs
//! begin with (`start.py`, and `warm.rs` in the shim). So a start-up that turns out to be unfit has still run once.

mod candidate;
mod interpreter;

use std::ffi::CString;
use std::io::Read;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use bstr::{BString, ByteSlice};
use lmake_proto::job::{JobSpec, SEQUENCE_VARIABLE};
use lmake_proto::path::{as_path, base_name};
use lmake_proto::{Environment, Name};
use nix::unistd::Pid;

pub use self::candidate::Candidate;
pub use self::interpreter::Interpreter;
use super::plan::MAX_ARGUMENT_SIZE;
use super::prepare::in_root;
use crate::record::Recorder;

const MAX_KINDS: usize = 3;
const IDLE_LIFE: Duration = Duration::from_secs(300);
/// If more kinds of job take turns than we have room for, some keep their place and the others start afresh.
const LEAST_LIFE: Duration = Duration::from_secs(1);
const MAX_PAUSE: u32 = 64;

/// All that a start-up is given, but for the two variables that differ in each job.
#[derive(PartialEq, Eq)]
struct Key {
    program: CString,
    arguments: Vec<BString>,
    root: BString,
    directory: Name,
    environment: Environment,
    tmp: (BString, Vec<BString>),
    umask: Option<u32>,
    shim: BString,
}

/// The jobs that have one key.
pub struct Kind {
    key: Key,
    last_use: Instant,
    pub interpreter: Option<Interpreter>,
    /// How many tries in a row have given no forked job, and how many jobs are to pass before the next.
    tries: u32,
    pause: u32,
}

#[derive(Default)]
pub struct Interpreters {
    kinds: Vec<Kind>,
    /// Of the net that they are under.
    cookie: u64,
}

fn is_usual_python(arguments: &[BString]) -> bool {
    let Some((program, options)) = arguments.split_first() else { return false };
    let version = base_name(program).strip_prefix(b"python");
    let is_usual = |option: &BString| match option.as_slice() {
        [b'-', b'W', _, ..] => true,
        [b'-', letters @ ..] => !letters.is_empty() && letters.iter().all(|it| b"BEIOPSbsu".contains(it)),
        _ => false,
    };
    version.is_some_and(|version| version.iter().all(|byte| b"0123456789.".contains(byte)))
        && options.iter().all(is_usual)
}

impl Interpreters {
    /// To be called before every job, as they die with the thread that carries their net.
    pub fn follow_net(&mut self, cookie: u64) {
        if std::mem::replace(&mut self.cookie, cookie) != cookie {
            self.kinds.clear();
        }
    }

    /// Ends those that have been idle too long, and says when the next will have been.
    pub fn expire(&mut self) -> Option<Duration> {
        self.kinds.retain(|kind| kind.last_use.elapsed() < IDLE_LIFE);
        self.kinds.iter().map(|kind| IDLE_LIFE.saturating_sub(kind.last_use.elapsed())).min()
    }

    /// `None` if the job is to start as any other. It is traced by the net and by `shim`.
    pub fn kind_of(&mut self, spec: &JobSpec, program: &CString, shim: &BString) -> Option<&mut Kind> {
        let command = &spec.command;
        let is_fit = spec.may_fork
            && spec.jobserver.is_none()
            && !spec.keep_tmp
            && is_usual_python(&command.arguments)
            && command.script.as_ref().is_some_and(|it| it.len() < MAX_ARGUMENT_SIZE && it.is_utf8());
        is_fit.then_some(())?;
        let key = Key {
            program: program.clone(),
            arguments: command.arguments.clone(),
            root: spec.root.clone(),
            directory: command.directory.clone(),
            environment: spec
                .environment
                .iter()
                .filter(|(name, _)| name != SEQUENCE_VARIABLE)
                .cloned()
                .collect(),
            tmp: (spec.tmp.as_bytes().into(), spec.tmp_variables.clone()),
            umask: spec.umask,
            shim: shim.clone(),
        };
        self.expire();
        let kind = match self.kinds.iter().position(|kind| kind.key == key) {
            Some(index) => self.kinds.remove(index),
            None => {
                if self.kinds.len() == MAX_KINDS {
                    (self.kinds[0].last_use.elapsed() > LEAST_LIFE).then(|| self.kinds.remove(0))?;
                }
                Kind { key, last_use: Instant::now(), interpreter: None, tries: 0, pause: 0 }
            }
        };
        self.kinds.push(Kind { last_use: Instant::now(), ..kind });
        self.kinds.last_mut()
    }
}

impl Kind {
    /// Makes the job's first process, if there is an interpreter and a fresh one would be no different.
    pub fn fork(
        &mut self,
        spec: &JobSpec,
        job_variable: &[u8],
        streams: [RawFd; 3],
        recorder: &mut Recorder,
    ) -> Option<Pid> {
        let interpreter = self.interpreter.take().filter(|interpreter| interpreter.start_up.is_current())?;
        recorder.repeat(&interpreter.start_up);
        let process;
        (process, self.interpreter) = interpreter.fork(spec, job_variable, streams);
        process.inspect(|_| (self.tries, self.pause) = (0, 0))
    }

    /// Has this job leave an interpreter, unless that has lately been of no use.
    pub fn candidate(&mut self, spec: &JobSpec, streams: [RawFd; 3]) -> Option<Candidate> {
        if let Some(pause) = self.pause.checked_sub(1) {
            self.pause = pause;
            return None;
        }
        // The first start-ups may fail for a passing reason, such as writing their bytecode.
        self.pause = (2_u32.saturating_pow(self.tries) / 4).min(MAX_PAUSE);
        self.tries = self.tries.saturating_add(1);
        let directory = in_root(spec, &spec.command.directory);
        let program = directory.join(as_path(self.key.program.as_bytes()));
        // A wrapper may do anything with its arguments.
        let mut magic = [0; 4];
        std::fs::File::open(&program).and_then(|mut file| file.read_exact(&mut magic)).ok()?;
        (&magic == b"\x7fELF").then(|| Candidate::new(spec, [&program, &directory], streams))?
    }
}
