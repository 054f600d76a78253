//! The file of `lmake --trace`, in Chrome's trace event format. A lane is what that format calls a thread.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use lmake_proto::event::{Place, TimedRun, Timeline};
use lmake_proto::removal::create_report;
use serde_json::{Value, json};

use super::page::Page;
use crate::error::{Error, Result};
use crate::escape::printable_path;

const OPENING: &str = r#"{"traceEvents":["#;
const PROCESS: u32 = 1;
const CRITICAL_LANE: usize = 1;
const CRITICAL_PATH: &str = "critical path";

pub struct Trace {
    path: PathBuf,
    file: File,
    began: SystemTime,
    /// Their times count from `began`.
    runs: Vec<TimedRun>,
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write the trace to {}: {error}", printable_path(path))
}

/// Gives each run the first lane of its place that is free at its start. They must be in that order.
fn choose_lanes(runs: &[TimedRun]) -> Vec<(Place, usize)> {
    let mut busy_until = BTreeMap::<Place, Vec<Duration>>::new();
    let choose = |run: &TimedRun| {
        let ends = busy_until.entry(run.place).or_default();
        let slot = ends.iter().position(|&end| end <= run.start).unwrap_or(ends.len());
        ends.resize(ends.len().max(slot + 1), run.end);
        ends[slot] = run.end;
        (run.place, slot)
    };
    runs.iter().map(choose).collect()
}

fn name_lane(lane: usize, name: &str) -> [Value; 2] {
    [("thread_name", json!({ "name": name })), ("thread_sort_index", json!({ "sort_index": lane }))]
        .map(|(kind, args)| json!({ "ph": "M", "name": kind, "pid": PROCESS, "tid": lane, "args": args }))
}

/// The run itself and, if it is critical, its echo in that lane. The echo is no `X` event, so that whoever
/// counts or adds up those meets each run once.
fn events_of(page: &Page, run: &TimedRun, lane: usize) -> Vec<Value> {
    let (name, start, end) = (page.json_name(&run.job.name), run.start.as_micros(), run.end.as_micros());
    let mut args = json!({ "rule": run.job.rule, "outcome": run.outcome.as_str(), "reason": page.json_text(&run.reason) });
    if let Some(host) = &run.host {
        args["host"] = json!(host);
    }
    let mut events = Vec::new();
    if run.is_critical {
        args["critical"] = json!(true);
        events.extend([("B", start), ("E", end)].map(|(phase, time)| {
            json!({
                "ph": phase, "name": format!("{} {name}", run.job.rule), "cat": "critical_path",
                "pid": PROCESS, "tid": CRITICAL_LANE, "ts": time,
            })
        }));
    }
    events.push(json!({
        "ph": "X", "name": name, "cat": if run.is_critical { "job,critical" } else { "job" },
        "pid": PROCESS, "tid": lane, "ts": start, "dur": end - start, "args": args,
    }));
    events
}

impl Trace {
    pub fn create(path: &Path, page: &Page) -> Result<Self> {
        let create = || {
            let file = create_report(path, OPENING)?;
            let mut trace = Self { path: path.to_owned(), file, began: SystemTime::now(), runs: Vec::new() };
            // This finds a full disk, and leaves a valid file if we are killed. A pipe has one chance only.
            if trace.file.stream_position().is_ok() {
                trace.write(page)?;
                trace.file.rewind()?;
            }
            Ok(trace)
        };
        create().map_err(|error: io::Error| match error.kind() {
            // As when `--trace` was taken for a flag, and got a target or a source for its value.
            io::ErrorKind::AlreadyExists => {
                Error::usage(format!("--trace would overwrite {}, which is no trace", printable_path(path)))
                    .hint(
                        "name the trace first, as in `lmake --trace trace.json TARGET`, or remove that file",
                    )
            }
            _ => Error::usage(cannot_write(path, &error))
                .hint("give --trace a file in a directory that you can write to"),
        })
    }

    pub fn add(&mut self, timeline: Timeline) {
        let delay = timeline.began.duration_since(self.began).unwrap_or_default();
        let shift = |run: TimedRun| TimedRun { start: run.start + delay, end: run.end + delay, ..run };
        self.runs.extend(timeline.runs.into_iter().map(shift));
    }

    pub fn finish(mut self, page: &Page) -> Result<()> {
        self.runs.sort_by_key(|run| run.start);
        self.write(page).map_err(|error| Error::failure(cannot_write(&self.path, &error)))
    }

    fn write(&self, page: &Page) -> io::Result<()> {
        let lanes = choose_lanes(&self.runs);
        let mut used = lanes.clone();
        used.sort_unstable();
        used.dedup();
        let number = |lane: &(Place, usize)| CRITICAL_LANE + 1 + used.partition_point(|other| other < lane);
        let names = used.iter().flat_map(|lane @ (place, slot)| {
            let kind = match place {
                Place::Local => "slot",
                Place::Remote => "remote",
                Place::Cache => "cache",
            };
            name_lane(number(lane), &format!("{kind} {}", slot + 1))
        });
        let runs = self.runs.iter().zip(&lanes).flat_map(|(run, lane)| events_of(page, run, number(lane)));

        let mut file = BufWriter::new(&self.file);
        let process =
            json!({ "ph": "M", "name": "process_name", "pid": PROCESS, "args": { "name": "lmake" } });
        write!(file, "{OPENING}\n{process}")?;
        for event in name_lane(CRITICAL_LANE, CRITICAL_PATH).into_iter().chain(names).chain(runs) {
            write!(file, ",\n{event}")?;
        }
        writeln!(file, "\n]}}")?;
        file.flush()
    }
}
