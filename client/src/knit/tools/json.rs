//! The tools that print JSON: `compdb` and `commands json`.

use std::borrow::Cow;
use std::io::{self, Write};

use bstr::ByteSlice;
use serde::Serialize;

use super::walk::written_rules;
use crate::knit::graph::{Graph, NameId};

#[derive(Serialize)]
struct CompileCommand {
    directory: String,
    file: String,
    command: String,
}

#[derive(Serialize)]
struct Step<'a> {
    directory: Cow<'a, str>,
    prereqs: Vec<Cow<'a, str>>,
    inputs: Vec<Cow<'a, str>>,
    outputs: Vec<Cow<'a, str>>,
    command: Vec<Cow<'a, str>>,
    name: Cow<'a, str>,
}

fn write_json(output: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *output, value)?;
    writeln!(output)
}

/// An entry for each name in a rule's `$input`, or for each of its prerequisites.
pub fn compile_commands(graph: &Graph, lists_all: bool, output: &mut dyn Write) -> io::Result<()> {
    let mut entries = Vec::new();
    for job in written_rules(graph).into_iter().filter(|job| !job.commands.is_empty()) {
        let directory = graph.names().absolute(&job.directory).to_string();
        let command = bstr::join("; ", &job.commands).to_str_lossy().into_owned();
        let mut add = |file: &[u8]| {
            let file = file.to_str_lossy().into_owned();
            entries.push(CompileCommand { directory: directory.clone(), file, command: command.clone() });
        };
        if lists_all {
            let paths = job.prerequisites.iter().map(|it| graph.path(it.name));
            paths.for_each(|path| add(&graph.names().seen_from(&job.directory, path)));
        } else {
            job.inputs.iter().for_each(|input| add(input));
        }
    }
    write_json(output, &entries)
}

pub fn commands(graph: &Graph, output: &mut dyn Write) -> io::Result<()> {
    let text = |name: NameId| graph.path(name).to_str_lossy();
    let is_file = |name: &NameId| !graph.is_virtual(*name);
    let steps = written_rules(graph).into_iter().map(|job| {
        let prerequisites = || job.prerequisites.iter().map(|it| it.name);
        Step {
            directory: if job.directory.is_empty() { ".".into() } else { job.directory.to_str_lossy() },
            prereqs: prerequisites().map(text).collect(),
            inputs: prerequisites().filter(is_file).map(text).collect(),
            outputs: job.owned.iter().copied().filter(is_file).map(text).collect(),
            command: job.commands.iter().map(|command| command.to_str_lossy()).collect(),
            name: text(job.owned[0]),
        }
    });
    write_json(output, &steps.collect::<Vec<_>>())
}
