//! The long-lived Python helper that evaluates the f-strings that do more than name stems.
//!
//! An answer nearly always comes within microseconds, so the engine gives it a moment. If it takes
//! longer, the engine goes on with other work until the helper sends an event.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;

use bstr::BString;
use lmake_proto::Environment;
use lmake_proto::event::Line;
use lmake_proto::path::{as_bytes, as_path};
use lmake_proto::stamp::Moment;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::inputs::{Files, environment_digest};
use crate::events::EventSender;
use crate::rules::Rule;
use crate::rules::description::{Description, Evaluation, JobValues, Query};
use crate::rules::installation::{Installation, unpack_python};
use crate::text::to_bytes;

const PATIENCE: Duration = Duration::from_millis(5);
/// A search that gives up starts again from its top, which costs in proportion to its depth.
const PATIENCE_PER_LEVEL: Duration = Duration::from_micros(20);

pub type Answer = Result<Vec<BString>, Rc<Vec<Line>>>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    /// The key of a job. The answer holds for as long as the rules do.
    Deps(Vec<u8>),
    /// They may read the job's dependencies, so the answer serves one run.
    Resources(Vec<u8>),
}

struct Helper {
    child: Child,
    queries: mpsc::Sender<Vec<u8>>,
    evaluations: mpsc::Receiver<io::Result<Evaluation>>,
    known_rules: FxHashSet<String>,
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}

pub struct Evaluator {
    installation: Rc<Installation>,
    python: String,
    events: EventSender<()>,
    environment: Environment,
    reads_environment: bool,
    helper: Option<Helper>,
    /// `None` while it is awaited.
    answers: FxHashMap<Subject, Option<Answer>>,
    awaited: VecDeque<(Subject, Moment)>,
    read: FxHashSet<String>,
    inputs: Files,
}

impl Evaluator {
    pub fn new(
        installation: Rc<Installation>,
        description: &Description,
        environment: Environment,
        events: EventSender<()>,
    ) -> Self {
        let mut sources = description.rules.iter().filter_map(|rule| Some(&rule.recipe.as_ref()?.evaluator));
        let words = ["environ", "getenv", "expandvars", "expanduser", "subprocess", "popen"];
        Self {
            installation,
            python: description.python.clone(),
            events,
            environment,
            reads_environment: sources.any(|source| words.iter().any(|word| source.contains(word))),
            helper: None,
            answers: FxHashMap::default(),
            awaited: VecDeque::new(),
            read: FxHashSet::default(),
            inputs: Files::default(),
        }
    }

    /// Whether it would give this client the answers that it has given.
    pub fn is_current(&mut self, environment: &Environment) -> bool {
        let whole = |environment| environment_digest(environment, None);
        (!self.reads_environment || whole(environment) == whole(&self.environment))
            && self.inputs.are_current()
    }

    /// Resolutions that came from the old evaluator's answers still depend on what it read.
    pub fn inherit(&mut self, old: Self) {
        (self.read, self.inputs) = (old.read, old.inputs);
    }

    fn start(&self) -> io::Result<Helper> {
        unpack_python()?;
        let arguments = self.installation.python_command(&self.python, "evaluate");
        let environment = self.installation.python_environment(&self.environment);
        let mut child = Command::new(as_path(&arguments[0]))
            .args(arguments[1..].iter().map(|argument| as_path(argument)))
            .env_clear()
            .envs(environment.iter().map(|(name, value)| (as_path(name), as_path(value))))
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (mut input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        let ((queries, to_ask), (answered, evaluations)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        let events = self.events.clone();
        std::thread::Builder::new().spawn(move || {
            let mut output = BufReader::new(output);
            for query in to_ask {
                let mut line = Vec::new();
                let exchange = input.write_all(&query).and_then(|()| output.read_until(b'\n', &mut line));
                let _ = answered.send(exchange.and_then(|_| Ok(serde_json::from_slice(&line)?)));
                events.send(());
            }
        })?;
        Ok(Helper { child, queries, evaluations, known_rules: FxHashSet::default() })
    }

    fn send(&mut self, rule: &Rule, expressions: Vec<usize>, job: JobValues) -> io::Result<()> {
        let helper = match self.helper.take() {
            Some(helper) => helper,
            None => self.start()?,
        };
        let helper = self.helper.insert(helper);
        let evaluator =
            helper.known_rules.insert(rule.name.clone()).then_some(rule.recipe.evaluator.as_str());
        let mut line = serde_json::to_vec(&Query { rule: &rule.name, evaluator, expressions, job })?;
        line.push(b'\n');
        helper.queries.send(line).map_err(io::Error::other)
    }

    fn failure(&mut self, error: io::Error) -> Answer {
        // The next request starts afresh.
        self.inputs = Files::unknown();
        let headline =
            format!("{} failed while it evaluated an f-string of Lmakefile.py: {error}", self.python);
        Err(Rc::new(vec![Line::new(headline)]))
    }

    fn record(&mut self, evaluation: io::Result<Evaluation>) {
        let Some((subject, asked)) = self.awaited.pop_front() else { return };
        let answer = evaluation.map_err(|error| self.failure(error)).map_or_else(
            std::convert::identity,
            |evaluation| {
                for name in evaluation.read.into_iter().filter(|_| matches!(subject, Subject::Deps(_))) {
                    let bytes = to_bytes(&name);
                    if self.read.insert(name) {
                        // Absolute, so that symbolic links are followed, as Python followed them.
                        self.inputs.add(
                            as_bytes(&as_path(&self.installation.root).join(as_path(&bytes))).into(),
                            asked,
                        );
                    }
                }
                let values =
                    evaluation.result.map_err(|lines| Rc::new(lines.into_iter().map(Line::new).collect()))?;
                Ok(values.iter().map(|value| to_bytes(value)).collect())
            },
        );
        self.answers.insert(subject, Some(answer));
    }

    /// Takes in the answers that came late. Whether there were any.
    pub fn collect(&mut self) -> bool {
        let evaluations: Vec<_> =
            self.helper.iter().flat_map(|helper| helper.evaluations.try_iter()).collect();
        let any = !evaluations.is_empty();
        evaluations.into_iter().for_each(|evaluation| self.record(evaluation));
        any
    }

    /// A value for each expression; `None` until the answer comes. `depth` is that of the search that asks.
    pub fn evaluate(
        &mut self,
        subject: Subject,
        rule: &Rule,
        expressions: Vec<usize>,
        depth: usize,
        job: impl FnOnce() -> JobValues,
    ) -> Option<Answer> {
        if !self.answers.contains_key(&subject) {
            let asked = Moment::file_clock();
            if let Err(error) = self.send(rule, expressions, job()) {
                return Some(self.failure(error));
            }
            self.answers.insert(subject.clone(), None);
            self.awaited.push_back((subject.clone(), asked));
            if self.awaited.len() == 1
                && let Ok(evaluation) = self
                    .helper
                    .as_ref()?
                    .evaluations
                    .recv_timeout(PATIENCE + PATIENCE_PER_LEVEL * depth as u32)
            {
                self.record(evaluation);
            }
        }
        let answer = self.answers.get(&subject)?.clone()?;
        if matches!(subject, Subject::Resources(_)) {
            self.answers.remove(&subject);
        }
        Some(answer)
    }

    /// Nobody waits any more, and an expression may never end.
    pub fn abandon_queries(&mut self) {
        if !self.awaited.is_empty() {
            self.helper = None;
            self.awaited.clear();
            self.answers.retain(|subject, answer| answer.is_some() && matches!(subject, Subject::Deps(_)));
        }
    }
}
