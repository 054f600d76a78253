//! `lshow --graph dot`: a drawing, in the language of Graphviz.

use std::fmt::Write;

use lmake_proto::path::localize;
use lmake_proto::report::{Drawing, DrawnFile, DrawnJob, Standing};

use crate::escape::printable;

const HEAD: &str = r##"digraph flow {
  graph [rankdir=LR, nodesep=0.2, ranksep=0.45];
  node [fontname="Helvetica", fontsize=11, height=0.3, color="#57606a"];
  edge [arrowsize=0.7, color="#57606a"];
"##;

/// A label that shows `text` as it is: Graphviz reads backslashes and HTML entities in one.
fn quoted(text: &str) -> String {
    let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("\"{text}\"")
}

fn file_style(file: &DrawnFile, maker: Option<&DrawnJob>) -> String {
    let colors = match maker.map(|job| job.status) {
        None => r##"fillcolor="#f6f8fa""##,
        Some(Standing::Failed) => r##"fillcolor="#ffebe9", color="#cf222e""##,
        Some(_) => r##"fillcolor="#fff8c5""##,
    };
    let dashes = if file.exists { "" } else { ",dashed" };
    let emphasis = if file.is_goal { r#", penwidth=2, fontname="Helvetica-Bold""# } else { "" };
    format!(r#"shape=note, style="filled{dashes}", {colors}{emphasis}"#)
}

fn job_colors(status: Standing) -> &'static str {
    match status {
        Standing::Succeeded | Standing::Frozen => r##"fillcolor="#b6e3ff", color="#0969da""##,
        Standing::Failed => r##"fillcolor="#cf222e", color="#82071e", fontcolor=white"##,
        Standing::Blocked => r##"fillcolor="#ffd8b5", color="#bc4c00""##,
        _ => r##"fillcolor="#eaeef2""##,
    }
}

/// Names are written as someone in `directory` would.
pub fn dot(Drawing { files, jobs }: &Drawing, directory: &[u8]) -> String {
    let name = |name: &[u8]| quoted(&printable(&localize(name, directory)));
    let mut text = HEAD.to_owned();
    for (place, file) in files.iter().enumerate() {
        let style = file_style(file, file.maker.and_then(|maker| jobs.get(maker)));
        let _ = writeln!(text, "  file{place} [label={}, {style}];", name(&file.name));
    }
    for (place, job) in jobs.iter().enumerate() {
        let mut label = quoted(&printable(job.name.rule.as_bytes()));
        if job.status != Standing::Succeeded {
            label.insert_str(label.len() - 1, &format!(r"\n({})", job.status.as_str()));
        }
        let colors = job_colors(job.status);
        let _ = writeln!(text, "  job{place} [label={label}, shape=ellipse, style=filled, {colors}];");
        for file in &job.static_deps {
            let _ = writeln!(text, "  file{file} -> job{place} [weight=2];");
        }
        for file in &job.hidden_deps {
            let _ = writeln!(text, "  file{file} -> job{place} [style=dashed];");
        }
    }
    for (place, maker) in files.iter().enumerate().filter_map(|(place, file)| Some((place, file.maker?))) {
        let _ = writeln!(text, "  job{maker} -> file{place} [weight=4];");
    }
    text + "}\n"
}
