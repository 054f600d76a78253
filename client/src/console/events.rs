//! The layout of a build's lines: events and the summary.

use std::time::Duration;

use lmake_proto::Name;
use lmake_proto::event::{ConsoleSettings, Event, JobName, Keyword, Summary};

use super::clock;
use super::page::Page;
use super::palette::Tone;
use crate::escape::printable;

/// Room for the common keywords. A rare, longer one shifts its own line.
const KEYWORD_WIDTH: usize = "may_rerun".len();
const DURATION_WIDTH: usize = "0.000s".len();
const MAX_RULE_WIDTH: usize = 32;

fn tone(keyword: Keyword) -> Tone {
    use Keyword::*;
    match keyword {
        Start | New => Tone::HiddenNote,
        Steady | WasSteady | HitSteady => Tone::HiddenOk,
        Done | WasDone | HitDone | WillRun | Removed | WouldRemove => Tone::Ok,
        MayRerun | Rerun | Killed | MayRun => Tone::Note,
        Frozen | NewFrozen | NoFileFrozen | Kept => Tone::Warning,
        Failed | Timeout | WasFailed | DepErr | Manual | Dangling | Overwriting | Multi => Tone::Error,
    }
}

fn first_columns(settings: &ConsoleSettings, keyword: Keyword, job: &JobName) -> String {
    let rule_width = usize::from(settings.rule_width).clamp("src".len(), MAX_RULE_WIDTH);
    format!("{:KEYWORD_WIDTH$} {:rule_width$} ", keyword.as_str(), Page::rule(job))
}

pub fn event(page: &mut Page, settings: &ConsoleSettings, event: &Event, date: Option<&str>) {
    let mut text = first_columns(settings, event.keyword, &event.job);
    if let Some(date) = date {
        text += &format!("{date} ");
    }
    if let Some(width) = settings.host_length.map(usize::from).filter(|&width| width > 0) {
        let host = printable(event.host.as_deref().unwrap_or_default().as_bytes());
        text += &format!("{host:width$.width$} ");
    }
    if settings.has_exec_time {
        text += &format!("{:>DURATION_WIDTH$} ", event.duration.map(clock::duration).unwrap_or_default());
    }
    text += &page.name(&event.job.name);
    let tone = match tone(event.keyword) {
        Tone::Ok | Tone::HiddenOk if !event.stderr.is_empty() => Tone::Warning,
        tone => tone,
    };
    page.line(tone, &text);
    event.notes.iter().for_each(|note| page.note(Tone::Note, note));
    page.job_output(&event.stderr);
}

/// With nothing to report it has no colour, which spares a build with nothing to do the terminal's probe.
pub fn summary(page: &mut Page, settings: &ConsoleSettings, summary: &Summary, elapsed: Duration) {
    page.line(Tone::Plain, "| SUMMARY |");
    let counts: Vec<_> =
        summary.counts.iter().map(|(keyword, count)| format!("{count} {}", keyword.as_str())).collect();
    let jobs = if counts.is_empty() { "none ran".to_owned() } else { counts.join(", ") };
    page.line(Tone::Plain, &format!("jobs : {jobs}"));
    let mut times = format!("time : {} elapsed", clock::duration(elapsed));
    for (time, label) in [
        (summary.useful_time, "in useful jobs"),
        (summary.rerun_time, "lost to reruns"),
        (summary.saved_time, "saved by the cache"),
    ] {
        if !time.is_zero() {
            times += &format!(", {} {label}", clock::duration(time));
        }
    }
    page.line(Tone::Plain, &times);
    for job in &summary.frozen {
        page.line(Tone::Warning, &(first_columns(settings, Keyword::Frozen, job) + &page.name(&job.name)));
    }
    for line in &summary.failures {
        page.line(Tone::Error, &page.text(line));
    }
    page.job_output(&summary.stderr);
}

pub fn frozen_list(page: &mut Page, jobs: &[JobName], files: &[Name]) {
    for job in jobs {
        page.line(Tone::Plain, &format!("job  {}", page.job(job)));
    }
    for file in files {
        page.line(Tone::Plain, &format!("file {}", page.name(file)));
    }
}

#[cfg(test)]
mod tests {
    use lmake_proto::event::Line;

    use super::*;
    use crate::console::Palette;

    fn failure() -> Event {
        Event {
            keyword: Keyword::Failed,
            job: JobName { rule: "Compile".into(), name: "src/a.o".into() },
            duration: Some(Duration::from_millis(1500)),
            host: Some("node17.example".into()),
            notes: vec![Line::new("consider : git add ").argument(b"my file")],
            stderr: "done a\r\n\nfailed\rb".into(),
        }
    }

    fn shown(settings: &ConsoleSettings, happened: &Event, date: Option<&str>) -> String {
        let mut page = Page::new(b"src", Palette::default());
        event(&mut page, settings, happened, date);
        String::from_utf8(page.take()).unwrap()
    }

    #[test]
    fn only_the_keyword_is_at_column_zero() {
        let expected =
            "failed    Compile a.o\n  consider : git add '../my file'\n  done a\n  \n  failed\n  b\n";
        assert_eq!(shown(&ConsoleSettings::default(), &failure(), None), expected);
    }

    #[test]
    fn optional_columns_come_between_the_rule_and_the_name() {
        let settings = ConsoleSettings { host_length: Some(6), has_exec_time: true, ..Default::default() };
        let text = shown(&settings, &failure(), Some("12:00:00"));
        assert_eq!(text.lines().next(), Some("failed    Compile 12:00:00 node17 1.500s a.o"));
    }

    #[test]
    fn file_without_a_rule_has_a_dash() {
        let dangling = Event { job: JobName { rule: String::new(), name: "src/x".into() }, ..failure() };
        assert!(shown(&ConsoleSettings::default(), &dangling, None).starts_with("failed    -   x\n"));
    }
}
