//! The results, as Markdown tables.

use crate::measure::{Figure, Samples};
use crate::tool::Tool;
use crate::tree::Shape;

type Rows = Vec<(Tool, Samples)>;

fn title(figure: Figure) -> String {
    let title = match figure {
        Figure::Full => "Full build",
        Figure::Warm => "Warm no-op",
        Figure::Cold => "Cold no-op",
        Figure::Edit => "One header edited",
        Figure::Memory => "Peak memory",
    };
    title.to_owned()
}

fn median(rows: &Rows, tool: Tool, figure: Figure) -> Option<f64> {
    rows.iter().find(|row| row.0 == tool)?.1.median(figure)
}

fn ratio(rows: &Rows, tool: Tool, figure: Figure) -> Option<String> {
    let ratio = median(rows, tool, figure)? / median(rows, Tool::Ninja, figure)?;
    Some(if ratio < 0.1 { format!("{ratio:.4}") } else { format!("{ratio:.2}") })
}

pub fn megabytes(bytes: f64) -> String {
    format!("{:.1} MB", bytes / 1e6)
}

pub fn seconds(time: f64) -> String {
    if time < 1.0 { format!("{:.1} ms", time * 1e3) } else { format!("{time:.2} s") }
}

fn cell(rows: &Rows, tool: Tool, figure: Figure) -> String {
    let value = match median(rows, tool, figure) {
        None => return String::new(),
        Some(bytes) if figure == Figure::Memory => megabytes(bytes),
        Some(time) => seconds(time),
    };
    match ratio(rows, tool, figure) {
        Some(ratio) if tool != Tool::Ninja => format!("{value} ({ratio})"),
        _ => value,
    }
}

pub fn by_tool(figures: &[Figure], rows: &Rows) -> String {
    let mut lines = vec![line("Tool", figures.iter().copied().map(title))];
    for &(tool, _) in rows {
        lines.push(line(tool, figures.iter().map(|&figure| cell(rows, tool, figure))));
    }
    table(lines)
}

/// `None` unless both ninja and `tool` ran.
pub fn headline(tool: Tool, figures: &[Figure], results: &[(Shape, Rows)]) -> Option<String> {
    let mut lines = vec![line("Figure", results.iter().map(|(shape, _)| shape.to_string()))];
    for &figure in figures {
        let ratios: Option<Vec<_>> = results.iter().map(|(_, rows)| ratio(rows, tool, figure)).collect();
        lines.push(line(title(figure), ratios?.into_iter()));
    }
    Some(table(lines))
}

pub fn line(label: impl ToString, cells: impl Iterator<Item = String>) -> Vec<String> {
    [label.to_string()].into_iter().chain(cells).collect()
}

pub fn table(mut lines: Vec<Vec<String>>) -> String {
    let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let format = |line: &Vec<String>| {
        let cells: String =
            line.iter().zip(&widths).map(|(cell, width)| format!("| {cell:width$} ")).collect();
        cells + "|\n"
    };
    lines.iter().map(format).collect()
}
