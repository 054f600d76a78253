//! The tools of `-t`. None starts a server.

mod clean;
mod commands;
mod graph;
mod invocation;
mod logs;
mod missing_deps;
mod targets;
mod walk;

use bstr::BString;
use lmake_proto::Name;

use self::invocation::Invocation;
pub use self::invocation::goals_with_deps;
use super::arguments::Arguments;
use super::fault::{Fault, bytes};
use super::manifest::{EdgeId, Manifest, nearest};

/// For each edge, the project's files that it really read, spelled as in the manifest if that knows them.
pub type Traced<'a> = &'a dyn Fn(&Manifest) -> Result<Vec<(EdgeId, Vec<Name>)>, Fault>;

/// The exit code, or what to print before exiting with 1.
type Outcome = Result<u8, Fault>;
type Tool = fn(&Invocation) -> Outcome;

/// One without a description is not listed.
const TOOLS: [(&str, &str, Tool); 17] = [
    ("browse", "browse dependency graph in a web browser", browse),
    ("clean", "clean built files", clean::clean),
    ("commands", "list all commands required to rebuild given targets", commands::commands),
    ("inputs", "list all inputs required to rebuild given targets", targets::inputs),
    ("multi-inputs", "print one or more sets of inputs required to build targets", targets::multi_inputs),
    ("deps", "show dependencies stored in the deps log", logs::deps),
    ("missingdeps", "check deps log dependencies on generated files", missing_deps::missing_deps),
    ("graph", "output graphviz dot file for targets", graph::graph),
    ("query", "show inputs/outputs for a path", graph::query),
    ("targets", "list targets by their rule or depth in the DAG", targets::targets),
    ("compdb", "dump JSON compilation database to stdout", commands::database),
    (
        "compdb-targets",
        "dump JSON compilation database for a given list of targets to stdout",
        commands::database_of_targets,
    ),
    ("recompact", "recompacts ninja-internal data structures", logs::recompact),
    ("restat", "restats all outputs in the build log", logs::restat),
    ("rules", "list all rules", commands::rules),
    ("cleandead", "clean built files that are no longer produced by the manifest", clean::clean_dead),
    ("urtle", "", urtle),
];

/// The current directory must be that of `-C`.
pub fn run(arguments: &Arguments, name: &[u8], words: &[BString], traced: Traced) -> Outcome {
    let tool = match TOOLS.iter().find(|(known, _, _)| known.as_bytes() == name) {
        Some((_, _, tool)) => *tool,
        None if name == b"list" => list,
        None => {
            let hint = suggestion(name, TOOLS.map(|(known, _, _)| known));
            return Err(Fault::fatal(bytes!("unknown tool '", name, "'", hint)));
        }
    };
    let invocation = Invocation::new(arguments, name, words, traced);
    let outcome = tool(&invocation);
    let flushed = invocation.flush();
    outcome.and_then(|code| flushed.map(|()| code))
}

fn suggestion(word: &[u8], known: impl IntoIterator<Item = &'static str>) -> BString {
    let meant = nearest(word, known.into_iter().map(str::as_bytes));
    meant.map(|meant| bytes!(", did you mean '", meant, "'?")).unwrap_or_default()
}

fn list(invocation: &Invocation) -> Outcome {
    invocation.line("ninja subtools:")?;
    for (name, description, _) in TOOLS.iter().filter(|(_, description, _)| !description.is_empty()) {
        invocation.line(format!("{name:>11}  {description}"))?;
    }
    Ok(0)
}

fn browse(invocation: &Invocation) -> Outcome {
    invocation.manifest()?;
    Err(Fault::error(
        "lmake-ninja has no web server
  to draw the graph        : lmake-ninja -t graph TARGET | dot -Tsvg > graph.svg
  to see what a job reads  : lshow --deps TARGET",
    ))
}

fn urtle(invocation: &Invocation) -> Outcome {
    invocation.line("   .---.  _\n <(_/_\\_)(.)\n   U   U")?;
    Ok(0)
}
