//! The sub-tools of `-t`, which describe a build in place of running it.

mod clean;
mod describe;
mod export;
mod json;
mod script;
mod walk;

use std::io::{self, BufWriter, Write};

use bstr::ByteSlice;

use super::Fault;
use super::graph::Graph;
use super::settings::Settings;
use crate::project::Project;

const TOOLS: [(&str, &str); 9] = [
    ("list", "list all available tools"),
    ("graph", "print build graph in specified format: text, tree, dot, pdf"),
    ("clean", "remove all files produced by the build"),
    ("targets", "list all targets (pass 'virtual' or 'outputs' for just one kind)"),
    ("compdb", "output a compile commands database"),
    ("commands", "output the build commands (formats: knit, json, make, ninja, shell)"),
    ("status", "list dependencies and whether they are up-to-date"),
    ("path", "print the path of the Knitfile"),
    ("db", "print what is on record of each rule that has run"),
];

/// `knitfile` is its path from where the user stands.
pub fn run(
    graph: &mut Graph,
    project: &Project,
    settings: &Settings,
    knitfile: &str,
    output: &mut dyn Write,
) -> Result<(), Fault> {
    let mut output = BufWriter::new(output);
    match dispatch(graph, project, settings, knitfile, &mut output).and_then(|()| output.flush()) {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.map_err(|error| error.to_string()),
    }
}

fn dispatch(
    graph: &mut Graph,
    project: &Project,
    settings: &Settings,
    knitfile: &str,
    output: &mut dyn Write,
) -> io::Result<()> {
    let mut words = settings.tool.iter().map(|word| word.to_str_lossy());
    let (tool, argument) = (words.next().unwrap_or_default(), words.next());
    let refuse = |choices: &str| {
        let argument = argument.as_deref().unwrap_or_default();
        Err(io::Error::other(format!("invalid argument '{argument}', must be one of: {choices}")))
    };
    match (&*tool, argument.as_deref()) {
        ("list", _) => TOOLS.iter().try_for_each(|(name, purpose)| writeln!(output, "{name} - {purpose}")),
        ("graph", None | Some("text")) => describe::edges(graph, output),
        ("graph", Some("tree")) => describe::tree(graph, output),
        ("graph", Some("dot")) => describe::dot(graph, output),
        ("graph", Some("pdf")) => describe::pdf(graph, output),
        ("graph", _) => refuse("text, tree, dot, pdf"),
        ("clean", _) => clean::clean(graph, project, settings.dry_run, output),
        ("targets", None | Some("all")) => describe::targets(graph, None, output),
        ("targets", Some("virtual")) => describe::targets(graph, Some(true), output),
        ("targets", Some("outputs")) => describe::targets(graph, Some(false), output),
        ("targets", _) => refuse("all, virtual, outputs"),
        ("compdb", None) => json::compile_commands(graph, false, output),
        ("compdb", Some("all")) => json::compile_commands(graph, true, output),
        ("compdb", _) => refuse("all"),
        ("commands", None | Some("knit")) => export::Export::new(graph, settings).knit(output),
        ("commands", Some("make")) => export::Export::new(graph, settings).make(output),
        ("commands", Some("ninja")) => export::Export::new(graph, settings).ninja(output),
        ("commands", Some("shell")) => export::Export::new(graph, settings).shell(output),
        ("commands", Some("json")) => json::commands(graph, output),
        ("commands", _) => refuse("knit, json, make, ninja, shell"),
        ("status", _) => describe::status(graph, project, settings, output),
        ("path", _) => writeln!(output, "{knitfile}"),
        ("db", _) => describe::records(project, output),
        _ => Err(io::Error::other(format!("unknown tool: {tool}"))),
    }
}

fn from_server(error: crate::error::Error) -> io::Error {
    io::Error::other(error.to_string())
}

/// Names are bytes, which `writeln!` would alter.
fn write_line(output: &mut dyn Write, parts: &[&[u8]]) -> io::Result<()> {
    parts.iter().try_for_each(|part| output.write_all(part))?;
    output.write_all(b"\n")
}
