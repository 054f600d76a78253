//! Runs one step of the reading as a traced job.

use std::fs;
use std::io::{self, Read};
use std::time::Duration;

use bstr::{BString, ByteSlice};
use lmake_proto::event::Line;
use lmake_proto::job::{Command, Ending, JobResult, JobSpec, Tracing, TrackOutside};
use lmake_proto::path::as_path;
use lmake_proto::removal::OwnPath;
use lmake_proto::stamp::Moment;
use lmake_proto::{Environment, Name};
use serde::de::DeserializeOwned;

use crate::disk::inputs::{Contents, Files, Inputs};
use crate::process::run_job;
use crate::rules::description::Reading;
use crate::rules::installation::{Installation, unpack_python};
use crate::text::to_bytes;

const SHOWN_OUTPUT_SIZE: u64 = 1 << 20;
const ANSWER: &str = "json";

pub struct Python<'a> {
    pub installation: &'a Installation,
    pub environment: &'a Environment,
    /// When the step at hand was asked for.
    pub began: Moment,
    pub output: BString,
    pub warning: Option<String>,
    /// By all the steps so far, even one that failed.
    pub read: Files,
    /// The files that git listed, and that a sparse checkout leaves off the disk.
    pub skipped: Vec<Name>,
}

/// Or a file saved just before `moment` could not be told from one saved during the reading.
pub async fn next_tick(moment: Moment) {
    for _ in 0..20 {
        if Moment::file_clock() <= moment {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

impl<'a> Python<'a> {
    pub fn new(installation: &'a Installation, environment: &'a Environment) -> Self {
        Self {
            installation,
            environment,
            began: Moment::now(),
            output: BString::default(),
            warning: None,
            read: Files::default(),
            skipped: Vec::new(),
        }
    }

    /// Dropping the future closes the socket, on which the runner kills Python.
    async fn run(&self, spec: JobSpec) -> io::Result<JobResult> {
        // A cleaner may have taken it since the server started.
        unpack_python()?;
        run_job(&self.installation.runner(), spec, next_tick(self.began)).await
    }

    fn file(&self, suffix: &str) -> OwnPath {
        self.prefix().with_suffix(suffix)
    }

    fn prefix(&self) -> OwnPath {
        // The runner has another current directory.
        OwnPath::trusted(as_path(&self.installation.root).join(OwnPath::admin("reading")))
    }

    /// With what it left in the file `ANSWER`, and what it printed.
    async fn trace(&self, command: Command) -> (io::Result<JobResult>, io::Result<Vec<u8>>, Vec<u8>) {
        let [answer, stdout, stderr] = [ANSWER, "stdout", "stderr"].map(|suffix| self.file(suffix));
        let spec = JobSpec {
            root: self.installation.root.clone(),
            command,
            environment: self.installation.python_environment(self.environment),
            tracing: Tracing { track_outside: TrackOutside::All, track_listings: true, ..Tracing::default() },
            hash_only: Some(Vec::new()),
            tmp: self.file("tmp"),
            output_prefix: self.prefix(),
            ..JobSpec::default()
        };
        let remove_leftovers = || [&answer, &stdout, &stderr].map(OwnPath::remove);
        let _ = remove_leftovers();
        let (result, mut printed) = (self.run(spec).await, Vec::new());
        for name in [&stdout, &stderr] {
            let _ =
                fs::File::open(name).and_then(|file| file.take(SHOWN_OUTPUT_SIZE).read_to_end(&mut printed));
        }
        let answer = fs::read(&answer);
        let _ = remove_leftovers();
        (result, answer, printed)
    }

    /// What a program other than Python prints, and what it read. `None` if anything goes wrong.
    pub async fn output_of(&mut self, words: &[&str]) -> Option<(Vec<u8>, Files)> {
        let arguments = words.iter().map(|&word| word.into()).collect();
        let stdout = Some(self.file(ANSWER).as_bytes().into());
        let (result, output, _) = self.trace(Command { arguments, stdout, ..Command::default() }).await;
        let result = result.ok().filter(|it| it.ending == Ending::Exited(0) && it.incomplete.is_none())?;
        self.warning = result.warning.or(self.warning.take());
        Some((output.ok()?, Files::traced(result.accesses, result.started, &Contents::default())))
    }

    pub async fn read<T: DeserializeOwned>(
        &mut self,
        python: &str,
        mode: &str,
        before: &Contents,
    ) -> Result<(T, Inputs), Vec<Line>> {
        let mut arguments = self.installation.python_command(python, mode);
        arguments.push(self.file(ANSWER).as_bytes().into());
        let (result, json, printed) = self.trace(Command { arguments, ..Command::default() }).await;
        self.output.extend(printed);

        let failure = |cause: String, hint: &str| {
            vec![Line::new(format!("cannot read Lmakefile.py: {cause}")), Line::new(format!("  {hint}"))]
        };
        let result =
            result.map_err(|error| failure(error.to_string(), "LMAKE/trace/server.log may say more"))?;
        self.warning = result.warning.or(self.warning.take());
        // Our own package never changes under its name, but Python caches its bytecode there.
        let mut accesses = result.accesses;
        if accesses.iter().any(|access| access.written.is_some()) {
            // The next step may read that.
            self.began = Moment::now();
        }
        accesses.retain(|access| !as_path(&access.name).starts_with(&self.installation.python_path));
        let mut files = Files::traced(accesses, result.started, before);
        if result.incomplete.is_some() {
            files = Files::unknown();
        }
        self.read.extend(&files);
        let reading = json.and_then(|json| Ok(serde_json::from_slice::<Reading<T>>(&json)?));
        let reading = reading.map_err(|error| match result.ending {
            Ending::Broken(cause) if cause.contains(python) => {
                failure(cause, "install Python 3.8 or later, and put python3 on your PATH")
            }
            Ending::Broken(cause) => failure(cause, "check the free space and the permissions in LMAKE"),
            Ending::Signaled(signal) => {
                failure(format!("{python} died of signal {signal}"), "try `python3 Lmakefile.py`")
            }
            Ending::Exited(code) if code != 0 || error.kind() == io::ErrorKind::NotFound => {
                let last_words = result.stderr.lines().next_back().unwrap_or_default().to_str_lossy();
                failure(
                    format!("{python} exited with {code}. {last_words}"),
                    "check that python3 is Python 3.8 or later",
                )
            }
            _ => failure(format!("its description makes no sense ({error})"), "please report this"),
        })?;
        self.skipped.extend(reading.skipped.iter().map(|name| to_bytes(name)));
        let value = reading.result.map_err(|lines| lines.into_iter().map(Line::new).collect::<Vec<_>>())?;
        Ok((value, Inputs::new(files, reading.variables, self.environment)))
    }
}
