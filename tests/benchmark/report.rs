//! The results, as Markdown tables.

use std::collections::BTreeSet;

use crate::rounds::{Figure, Results, Spread};

pub const LEGEND: &str = "\
Each figure is the median of the rounds, with the lowest and the highest in brackets. A ratio is that of the medians,
with the lowest and the highest within a round. Processor time is the busy time of the whole machine during a build,
from /proc/stat: it covers the tool, its server, its runners and all jobs, but also whatever else runs.";

/// In seconds. A shorter build lasts too few clock ticks for its processor time to mean anything.
const SHORTEST_COUNTED: f64 = 0.05;

impl Figure {
    pub fn title(self) -> &'static str {
        match self {
            Self::Full => "Full build",
            Self::Rebuild => "All redone",
            Self::Warm => "Warm no-op",
            Self::Cold => "Cold no-op",
            Self::Edit => "One header edited",
            Self::Memory => "Peak memory",
            Self::RunnerMemory => "Memory of all runners (PSS)",
            Self::State => "State on disk",
            Self::Store => "Store",
            Self::ServerTime => "Server's time for a job",
        }
    }

    pub fn show(self, value: f64) -> String {
        match self {
            Self::Memory | Self::RunnerMemory | Self::State | Self::Store => format!("{:.2} MB", value / 1e6),
            _ => seconds(value),
        }
    }
}

impl Spread {
    pub fn show(self, show: impl Fn(f64) -> String) -> String {
        let [lowest, median, highest] = [self.lowest, self.median, self.highest].map(show);
        if lowest == highest { median } else { format!("{median} ({lowest} to {highest})") }
    }
}

fn seconds(time: f64) -> String {
    match time {
        ..0.001 => format!("{:.3} ms", time * 1e3),
        ..1.0 => format!("{:.1} ms", time * 1e3),
        _ => format!("{time:.2} s"),
    }
}

pub fn ratio(ratio: f64) -> String {
    if ratio < 0.1 { format!("{ratio:.4}") } else { format!("{ratio:.3}") }
}

/// Ratios are to the contender named `peer`.
pub fn print(title: &str, results: &Results, peer: &str) {
    let rounds = results.0.iter().flat_map(|row| &row.1);
    let figures: BTreeSet<_> = rounds.flat_map(|round| round.keys().copied()).collect();
    let mut lines = Vec::new();
    for figure in figures {
        for (name, _) in &results.0 {
            let Some(value) = results.value(name, figure) else { continue };
            let processor = results.processor(name, figure).filter(|_| value.median >= SHORTEST_COUNTED);
            let to_peer = results.ratio(name, peer, figure).filter(|_| name != peer);
            lines.push([
                figure.title().to_owned(),
                name.clone(),
                value.show(|value| figure.show(value)),
                processor.map(seconds).unwrap_or_default(),
                to_peer.map(|spread| spread.show(ratio)).unwrap_or_default(),
            ]);
        }
    }
    let count = results.0.first().map_or(0, |row| row.1.len());
    let title = if count == 1 { format!("{title}: one round") } else { format!("{title}: {count} rounds") };
    print_table(
        &title,
        ["Figure", "Tool", "Measured", "Processor time", &format!("Ratio to {peer}")],
        &lines,
    );
}

/// Leaves out the columns that are empty.
pub fn print_table<const N: usize>(title: &str, headings: [&str; N], lines: &[[String; N]]) {
    let width = |column: usize| {
        let widest = lines.iter().map(|line| line[column].len()).max().filter(|&widest| widest > 0)?;
        Some(widest.max(headings[column].len()))
    };
    let widths: [_; N] = std::array::from_fn(width);
    let rules = widths.map(|width| "-".repeat(width.unwrap_or(0)));
    println!("\n{title}\n");
    for line in [headings.map(String::from), rules].iter().chain(lines) {
        let cells = line.iter().zip(widths).filter_map(|(cell, width)| Some(format!("| {cell:0$} ", width?)));
        println!("{}|", cells.collect::<String>());
    }
}
