//! The tools that show the graph and its state: `graph`, `targets`, `status` and `db`.

use std::io::{self, Write};
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use lmake_proto::flow::Verdict;
use lmake_proto::path::as_path;

use super::walk::{parents_first, walk};
use super::{from_server, write_line};
use crate::knit::graph::{Graph, Job};
use crate::knit::rule::Flags;
use crate::knit::settings::Settings;
use crate::project::Project;

fn each_edge(graph: &Graph, mut show: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
    walk(graph, |step| {
        if let Some(parent) = step.parent {
            show(graph.path(parent), graph.path(step.name))?;
        }
        Ok(step.is_first_visit)
    })
}

pub fn edges(graph: &Graph, output: &mut dyn Write) -> io::Result<()> {
    each_edge(graph, |target, prerequisite| write_line(output, &[target, b" -> ", prerequisite]))
}

pub fn tree(graph: &Graph, output: &mut dyn Write) -> io::Result<()> {
    walk(graph, |step| write_line(output, &[&b"| ".repeat(step.depth), graph.path(step.name)]).map(|()| true))
}

pub fn dot(graph: &Graph, output: &mut dyn Write) -> io::Result<()> {
    let escape = |name: &[u8]| name.replace("\\", "\\\\").replace("\"", "\\\"");
    writeln!(output, "strict digraph take {{\nrankdir=\"LR\";")?;
    each_edge(graph, |target, prerequisite| {
        write_line(output, &[b"    \"", &escape(prerequisite), b"\" -> \"", &escape(target), b"\";"])
    })?;
    writeln!(output, "}}")
}

pub fn pdf(graph: &Graph, output: &mut dyn Write) -> io::Result<()> {
    let mut text = Vec::new();
    dot(graph, &mut text)?;
    let child = Command::new("dot").arg("-Tpdf").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| {
        io::Error::other(format!(
            "cannot run dot: {error}\n  consider installing Graphviz, or '-t graph dot'"
        ))
    })?;
    let input = child.stdin.take();
    let drawn = std::thread::scope(|scope| {
        // If dot stops reading, its exit status tells why.
        scope.spawn(|| input.map(|mut input| input.write_all(&text)));
        child.wait_with_output()
    })?;
    if !drawn.status.success() {
        return Err(io::Error::other(format!("dot failed: {}", drawn.status)));
    }
    output.write_all(&drawn.stdout)
}

/// With `are_virtual`, only those of one kind.
pub fn targets(graph: &Graph, are_virtual: Option<bool>, output: &mut dyn Write) -> io::Result<()> {
    let jobs = parents_first(graph).into_iter().filter(|job| {
        are_virtual.is_none_or(|wanted| wanted == job.flags.contains(Flags::VIRTUAL))
            && !(job.commands.is_empty() && job.prerequisites.is_empty())
    });
    jobs.flat_map(|job| &job.owned).try_for_each(|&name| write_line(output, &[graph.path(name)]))
}

pub fn status(
    graph: &mut Graph,
    project: &Project,
    settings: &Settings,
    output: &mut dyn Write,
) -> io::Result<()> {
    const UP_TO_DATE: &str = "up-to-date";
    let forecast = graph.forecast(project, settings).map_err(from_server)?;
    let mut verdicts = vec![Verdict::UpToDate; graph.jobs().len()];
    for (index, verdict) in forecast {
        verdicts[index as usize] = verdict;
    }
    let is_stale =
        |name| graph.job_index(name).is_some_and(|index| verdicts[index as usize] != Verdict::UpToDate);
    let waits_for_order = |job: &Job| {
        let is_order_only = |name| graph.job(name).is_some_and(|job| job.flags.contains(Flags::ORDER_ONLY));
        job.prerequisites.iter().any(|it| is_order_only(it.name) && is_stale(it.name))
    };
    let reason = |(job, verdict): (&Job, &Verdict)| match verdict {
        Verdict::Always if job.flags.contains(Flags::ALWAYS) => "rebuild attribute",
        Verdict::Always if graph.outputs(job).all(|path| as_path(path).exists()) => "forced update",
        Verdict::Always | Verdict::TargetMissing(_) => "does not exist",
        Verdict::InputChanged(_) | Verdict::TracedChanged(_) if settings.hash => "prereq hash modified",
        Verdict::InputChanged(_) | Verdict::TracedChanged(_) => "prereq time modified",
        Verdict::CommandChanged => "recipe modified",
        Verdict::NotOnRecord => "not in db",
        Verdict::Upstream => "prereq is out-of-date",
        Verdict::Linked | Verdict::UpToDate if waits_for_order(job) => "only update prereqs",
        Verdict::Linked => "linked update",
        Verdict::UpToDate => UP_TO_DATE,
    };
    let reasons: Vec<_> = graph.jobs().iter().zip(&verdicts).map(reason).collect();
    walk(graph, |step| {
        let reason = graph.job_index(step.name).map_or(UP_TO_DATE, |index| reasons[index as usize]);
        let indent = b"  ".repeat(step.depth);
        write_line(output, &[&indent, graph.path(step.name), b": [", reason.as_bytes(), b"]"])?;
        if !step.is_first_visit && graph.job(step.name).is_some_and(|job| !job.prerequisites.is_empty()) {
            write_line(output, &[&indent, b"  ..."])?;
        }
        Ok(step.is_first_visit)
    })
}

pub fn records(project: &Project, output: &mut dyn Write) -> io::Result<()> {
    let mut records = project.records().map_err(from_server)?;
    records.sort_by(|left, right| left.label.name.cmp(&right.label.name));
    for record in records {
        write_line(output, &[&record.label.name, format!(": recipe {:016x}", record.command.0).as_bytes()])?;
        record.targets.iter().try_for_each(|name| write_line(output, &[b"  output ", name]))?;
        record.directories.iter().try_for_each(|name| write_line(output, &[b"  directory ", name]))?;
        for (name, checksum) in &record.inputs {
            write_line(output, &[b"  prereq ", name, format!(" {:016x}", checksum.0).as_bytes()])?;
        }
    }
    Ok(())
}
