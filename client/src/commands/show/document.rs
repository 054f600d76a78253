//! What `lshow` prints as JSON. `docs/json.md` describes it.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use lmake_proto::compilation::Compilation;
use lmake_proto::event::{JobName, Line, Span};
use lmake_proto::path::{as_bytes, as_path, shell_quote};
use lmake_proto::report::{Answer, CommandReport, DepKind, DepReport, Drawing, Report, TargetReport};
use lmake_proto::request::{Action, Exit, Reply};
use serde_json::{Map, Value, json};

use super::{View, exec_script, is_absent, keep_existing, unreadable_output};
use crate::commands::replay;
use crate::console::Console;
use crate::error::{Error, Result};
use crate::escape::printable;
use crate::interrupt::Interrupts;
use crate::json::text;
use crate::location::Location;
use crate::session::{self, Session};

/// The facts of `--info` that are numbers: the label, the key, and the unit that follows the number.
const FIGURES: [(&str, &str, &str); 4] = [
    ("exec time", "exec_seconds", "s"),
    ("cpu time", "cpu_seconds", "s"),
    ("peak memory", "peak_megabytes", " MB"),
    ("sequence id", "sequence_id", ""),
];

#[derive(Default)]
pub struct Document {
    root: Option<String>,
    answers: Vec<Value>,
    errors: Vec<Value>,
}

/// For text that a program will run or read, where a backslash must stay as it is.
fn exact(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| text(bytes), Cow::Borrowed)
}

fn sentence(line: &Line) -> String {
    let span = |span: &Span| match span {
        Span::Text(words) => words.clone(),
        Span::File(name) if name.is_empty() => ".".to_owned(),
        Span::File(name) => text(name).into_owned(),
        Span::Argument(name) => text(&shell_quote(name)).into_owned(),
    };
    line.0.iter().map(span).collect()
}

fn job(job: &JobName) -> Value {
    json!({"rule": job.rule, "job": text(&job.name)})
}

fn flag_names<Flags: bitflags::Flags>(flags: Flags) -> Vec<String> {
    flags.iter_names().map(|(name, _)| name.to_lowercase()).collect()
}

fn dep(dep: &DepReport) -> Value {
    let kind = match dep.kind {
        _ if is_absent(dep) => "absent",
        DepKind::Listing => "listing",
        DepKind::Outside => "outside",
        _ => "file",
    };
    json!({
        "name": if dep.name.is_empty() { ".".into() } else { text(&dep.name) },
        "kind": kind,
        "static": dep.key.is_some(),
        "key": dep.key.as_ref().filter(|key| !key.is_empty()),
        "flags": flag_names(dep.flags),
        "parallel": dep.parallel,
        "level": dep.level,
    })
}

fn target(TargetReport { name, key, flags, exists }: &TargetReport) -> Value {
    json!({"name": text(name), "key": key, "flags": flag_names(*flags), "exists": exists})
}

fn info(facts: &[(String, Line)]) -> Value {
    let (mut object, mut causes) = (Map::new(), Vec::new());
    for (label, line) in facts {
        let value = sentence(line);
        match FIGURES.iter().find(|(known, ..)| known == label) {
            Some(&(_, key, unit)) => {
                object.insert(key.into(), value.trim_end_matches(unit).parse().unwrap_or_default());
            }
            None if label == "cause" => causes.push(value),
            None => drop(object.insert(label.replace(' ', "_"), value.into())),
        }
    }
    object.insert("causes".into(), causes.into());
    object.into()
}

fn environment(report: &CommandReport) -> Value {
    let fixed = report.environment.iter().map(|(name, value)| (text(name).into(), exact(value).into()));
    let temporary = report.tmp_variables.iter().map(|name| (text(name).into(), Value::Null));
    if report.has_callers_environment { Value::Null } else { Value::Object(fixed.chain(temporary).collect()) }
}

/// The content of `compile_commands.json`.
pub fn compile_commands(calls: &[Compilation]) -> Value {
    let entry = |Compilation { directory, file, arguments, output }: &Compilation| {
        let arguments: Vec<_> = arguments.iter().map(|word| exact(word)).collect();
        let mut entry = json!({"directory": exact(directory), "file": exact(file), "arguments": arguments});
        if let Some(output) = output {
            entry["output"] = exact(output).into();
        }
        entry
    };
    calls.iter().map(entry).collect()
}

fn graph(Drawing { files, jobs }: &Drawing) -> Value {
    let names = |places: &[usize]| -> Value {
        places.iter().filter_map(|&place| files.get(place)).map(|file| text(&file.name)).collect()
    };
    let mut targets = vec![Vec::new(); jobs.len()];
    for (place, file) in files.iter().enumerate() {
        file.maker.and_then(|maker| targets.get_mut(maker)).into_iter().for_each(|list| list.push(place));
    }
    let jobs = jobs.iter().zip(targets).map(|(job, targets)| {
        json!({
            "rule": job.name.rule,
            "job": text(&job.name.name),
            "status": job.status.as_str(),
            "static_deps": names(&job.static_deps),
            "hidden_deps": names(&job.hidden_deps),
            "targets": names(&targets),
        })
    });
    let files = files.iter().map(|file| json!({"name": text(&file.name), "exists": file.exists}));
    json!({"files": files.collect::<Value>(), "jobs": jobs.collect::<Value>()})
}

fn answer(root: &Path, view: &View, Report { file, job: name, answer }: Report) -> Result<Value> {
    let (key, value) = match answer {
        Answer::Compilations(calls) => return Ok(json!({"compile_commands": compile_commands(&calls)})),
        Answer::Drawing(drawing) => return Ok(json!({"graph": graph(&drawing)})),
        Answer::Deps(mut deps) => {
            if !view.all_deps {
                keep_existing(&mut deps);
            }
            ("deps", deps.iter().map(dep).collect())
        }
        Answer::Readers(jobs) => ("readers", jobs.iter().map(job).collect()),
        Answer::Info(rows) if view.why => (
            "why",
            rows.iter().map(|(label, line)| json!({"label": label, "text": sentence(line)})).collect(),
        ),
        Answer::Info(facts) => ("info", info(&facts)),
        Answer::Command(report) if view.env => ("env", environment(&report)),
        Answer::Command(report) if view.exec_script => {
            let title = format!("{} {}", name.rule, text(&name.name));
            ("exec_script", exact(&exec_script(&printable(title.as_bytes()), root, &report)?).into())
        }
        Answer::Command(report) => {
            let words = || replay::words(&report.command.arguments).into();
            ("script", exact(&report.command.script.clone().unwrap_or_else(words)).into())
        }
        Answer::Output(file) => {
            let read = |file: &Path| std::fs::read(file).map_err(|error| unreadable_output(file, &error));
            let printed = file.map(|file| read(&root.join(as_path(&file)))).transpose()?;
            (if view.stderr { "stderr" } else { "stdout" }, exact(&printed.unwrap_or_default()).into())
        }
        Answer::Targets(targets) => ("targets", targets.iter().map(target).collect()),
    };
    Ok(json!({"file": text(&file), "rule": name.rule, "job": text(&name.name), key: value}))
}

impl Document {
    pub fn add_error(&mut self, lines: &[Line]) {
        let mut lines = lines.iter().map(|line| sentence(line).trim().to_owned());
        self.errors.push(json!({"message": lines.next(), "details": lines.collect::<Value>()}));
    }

    /// Errors and notices also go to stderr, as ever.
    pub fn fill(&mut self, location: &Location, view: &View, action: Action) -> Result<Exit> {
        self.root = Some(text(as_bytes(&location.root)).into());
        let mut connection = Session::default().connect(location, action)?;
        let _interrupts = Interrupts::forward_to(connection.socket());
        let mut console = Console::for_query("lshow", &location.directory);
        loop {
            match session::receive(&mut connection)? {
                Reply::Report(report) => self.answers.push(answer(&location.root, view, report)?),
                Reply::Exit(exit) => return Ok(exit),
                reply => {
                    if let Reply::Error(lines) = &reply {
                        self.add_error(lines);
                    }
                    console.take(reply);
                }
            }
        }
    }

    pub fn print(self) -> Result<()> {
        let document = json!({"root": self.root, "answers": self.answers, "errors": self.errors});
        match io::stdout().write_all(format!("{document:#}\n").as_bytes()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(Error::failure(format!("cannot write to stdout: {error}")))
            }
            _ => Ok(()),
        }
    }
}
