//! What the live area says, cut to fit the window.

use std::time::Duration;

use lmake_proto::event::Progress;
use unicode_width::UnicodeWidthChar;

use super::clock;
use super::page::{INDENT, Page};
use super::terminal::Size;
use crate::escape::RESET;

const BAR_WIDTH: usize = 20;
const MAX_RULE_WIDTH: usize = 24;
/// In a narrower window, the rule gives way to the name.
const MIN_WIDTH_FOR_RULES: usize = 50;
const ELLIPSIS: &str = "...";
// Colours that need no probe of the terminal.
const BOLD: &str = "\x1b[1m";
const BOLD_RED: &str = "\x1b[1;31m";
const FAINT: &str = "\x1b[2m";

fn width(text: &str) -> usize {
    text.chars().filter_map(UnicodeWidthChar::width).sum()
}

fn fitting(characters: impl Iterator<Item = char>, room: usize) -> impl Iterator<Item = char> {
    characters.scan(room, |room, character| {
        *room = room.checked_sub(character.width().unwrap_or(0))?;
        Some(character)
    })
}

fn start_of(text: &str, room: usize) -> String {
    fitting(text.chars(), room).collect()
}

/// Cuts out the middle. The end of a name tells the most, but names that end alike differ at the start.
fn shortened(name: &str, room: usize) -> String {
    if width(name) <= room {
        return name.to_owned();
    }
    let start = start_of(name, room.saturating_sub(ELLIPSIS.len()) / 3) + ELLIPSIS;
    let size: usize =
        fitting(name.chars().rev(), room.saturating_sub(width(&start))).map(char::len_utf8).sum();
    start_of(&start, room) + &name[name.len() - size..]
}

/// With no digit that changes faster than the eye can read it.
fn rough(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..60 => format!("{seconds}.{}s", duration.subsec_millis() / 100),
        _ => clock::duration(duration),
    }
}

/// The fullest wording that fits.
fn headline(progress: &Progress, room: usize) -> String {
    let Progress { ended, failed, running, waiting, remaining, .. } = *progress;
    let (left, time) = (running + waiting, rough(remaining));
    let (over, total) = (ended + failed, ended + failed + left);
    let filled = BAR_WIDTH * over as usize / total.max(1) as usize;
    let bar = format!("[{:BAR_WIDTH$}]", "=".repeat(filled));
    let failed = if failed == 0 { String::new() } else { format!(", {failed} failed") };
    let counts = format!("{ended} done{failed}, {left} left");
    let full =
        format!("{counts} ({running} running), ETA {} (in {time})", clock::time_of_day_after(remaining));
    let shortest = format!("{over}/{total}");
    [format!("{bar} {full}"), full, format!("{counts}, ETA {time}"), format!("{shortest} ETA {time}")]
        .into_iter()
        .find(|text| text.len() <= room)
        .unwrap_or_else(|| start_of(&shortest, room))
}

/// The cursor's empty line comes first, if there is room for it. The area takes half the window at most.
pub fn lines(page: &Page, progress: &Progress, size: Size) -> Vec<String> {
    // Some terminals wrap as soon as the last column is written.
    let room = size.columns.saturating_sub(1);
    let paint = |style: &str, text: String| {
        if page.palette.is_enabled() { format!("{style}{text}{RESET}") } else { text }
    };
    let mut lines = vec![String::new(); usize::from(size.rows > 2)];
    lines.push(paint(if progress.failed == 0 { BOLD } else { BOLD_RED }, headline(progress, room)));

    let job_rows = (size.rows / 2).saturating_sub(lines.len());
    let running = (progress.running as usize).max(progress.longest.len());
    let counts_the_rest = job_rows > 1 && running > job_rows.min(progress.longest.len());
    let shown = &progress.longest[..progress.longest.len().min(job_rows - usize::from(counts_the_rest))];
    let rule_width =
        shown.iter().map(|(job, _)| width(&Page::rule(job))).max().unwrap_or(0).min(MAX_RULE_WIDTH);
    for (job, time) in shown {
        let mut text = format!("{INDENT}{:>6} ", rough(*time));
        if size.columns >= MIN_WIDTH_FOR_RULES {
            let rule = start_of(&Page::rule(job), rule_width);
            text += &format!("{rule}{} ", " ".repeat(rule_width - width(&rule)));
        }
        text += &shortened(&page.name(&job.name), room.saturating_sub(width(&text)));
        lines.push(start_of(&text, room));
    }
    if counts_the_rest {
        lines.push(paint(FAINT, start_of(&format!("{INDENT}and {} more", running - shown.len()), room)));
    }
    lines
}

#[cfg(test)]
mod tests {
    use lmake_proto::event::JobName;

    use super::*;
    use crate::console::Palette;

    fn shown(columns: usize, rows: usize) -> Vec<String> {
        let job = JobName {
            rule: "翻訳".into(), name: "文書/とても長い名前の\nファイル.pdf".into()
        };
        let longest = vec![(job, Duration::from_millis(2500)); 8];
        let progress =
            Progress { ended: 5, failed: 1, running: 9, waiting: 3, longest, ..Progress::default() };
        lines(&Page::new(b"", Palette::default()), &progress, Size { columns, rows })
    }

    #[test]
    fn area_fits_any_window() {
        for (columns, rows) in (1..100).flat_map(|columns| (1..30).map(move |rows| (columns, rows))) {
            let lines = shown(columns, rows);
            assert!(lines.len() <= (rows / 2).max(2).min(rows), "{lines:?}");
            assert!(lines.iter().all(|line| width(line) < columns && !line.contains('\n')), "{lines:?}");
        }
    }

    #[test]
    fn small_window_keeps_the_counts_and_both_ends_of_the_name() {
        assert_eq!(shown(24, 8), ["", "6/18 ETA 0.0s", "    2.5s 文...イル.pdf", "  and 8 more"]);
    }
}
