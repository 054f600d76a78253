//! The lines of `lmake --json`. `docs/json.md` promises their fields.

use std::time::Duration;

use lmake_proto::event::{Event, JobName, Line, Summary};
use serde_json::{Map, Value, json};

use super::page::Page;
use crate::json::text;

/// `event` comes first, for those who read the lines by eye.
fn object(event: &str, fields: Value) -> Vec<u8> {
    let fields = fields.to_string();
    format!("{{\"event\":\"{event}\",{}\n", &fields["{".len()..]).into_bytes()
}

fn seconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e6
}

fn job(page: &Page, job: &JobName) -> Value {
    json!({ "rule": Some(&job.rule).filter(|rule| !rule.is_empty()), "name": page.json_name(&job.name) })
}

fn texts(page: &Page, lines: &[Line]) -> Vec<String> {
    lines.iter().map(|line| page.json_text(line)).collect()
}

pub fn event(page: &Page, event: &Event) -> Vec<u8> {
    let mut fields = job(page, &event.job);
    fields["seconds"] = json!(event.duration.map(seconds));
    fields["host"] = json!(event.host);
    fields["notes"] = json!(texts(page, &event.notes));
    fields["stderr"] = json!(text(&event.stderr));
    object(event.keyword.as_str(), fields)
}

pub fn output(printed: &[u8]) -> Vec<u8> {
    object("output", json!({ "text": text(printed) }))
}

pub fn notice(page: &Page, line: &Line) -> Vec<u8> {
    object("notice", json!({ "message": page.json_text(line) }))
}

pub fn error(page: &Page, lines: &[Line]) -> Vec<u8> {
    let Some((headline, notes)) = lines.split_first() else { return Vec::new() };
    object("error", json!({ "message": page.json_text(headline), "notes": texts(page, notes) }))
}

pub fn summary(page: &Page, summary: &Summary, elapsed: Duration) -> Vec<u8> {
    let counts = summary.counts.iter().map(|&(keyword, count)| (keyword.as_str().to_owned(), count.into()));
    let fields = json!({
        "counts": counts.collect::<Map<_, _>>(),
        "seconds": seconds(elapsed),
        "useful_seconds": seconds(summary.useful_time),
        "rerun_seconds": seconds(summary.rerun_time),
        "saved_seconds": seconds(summary.saved_time),
        "frozen": summary.frozen.iter().map(|frozen| job(page, frozen)).collect::<Vec<_>>(),
        "failures": texts(page, &summary.failures),
        "stderr": text(&summary.stderr),
    });
    object("summary", fields)
}
