//! The tools that list files: `targets`, `inputs` and `multi-inputs`.

use std::collections::BTreeSet;

use super::invocation::{Invocation, Request, goals};
use super::walk::{inputs_of, nodes_from};
use super::{Outcome, suggestion};
use crate::ninja::fault::{Fault, bytes};
use crate::ninja::manifest::{EdgeId, Manifest, NodeId, integer, push_quoted};
use crate::ninja::options::Grammar;

const INPUTS_USAGE: &str = r"Usage '-t inputs [options] [targets]

List all inputs used for a set of targets, sorted in dependency order.
Note that by default, results are shell escaped, and sorted alphabetically,
and never include validation target paths.

Options:
  -h, --help          Print this message.
  -0, --print0            Use \0, instead of \n as a line terminator.
  -E, --no-shell-escape   Do not shell escape the result.
  -d, --dependency-order  Sort results by dependency order.
";
const MULTI_INPUTS_USAGE: &str = r"Usage '-t multi-inputs [options] [targets]

Print one or more sets of inputs required to build targets, sorted in dependency order.
The tool works like inputs tool but with addition of the target for each line.
The output will be a series of lines with the following elements:
<target> <delimiter> <input> <terminator>
Note that a given input may appear for several targets if it is used by more than one targets.
Options:
  -h, --help                   Print this message.
  -d  --delimiter=DELIM        Use DELIM instead of TAB for field delimiter.
  -0, --print0                 Use \0, instead of \n as a line terminator.
";

pub fn targets(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let words: Vec<_> = invocation.words.iter().map(|word| word.as_slice()).collect();
    let edges = manifest.edges.iter().zip(0 as EdgeId..);
    match words[..] {
        [] | [b"depth"] => print_tree(invocation, manifest, 1)?,
        [b"depth", depth, ..] => print_tree(invocation, manifest, integer(depth))?,
        [b"all", ..] => {
            for (edge, id) in edges {
                for &output in edge.outputs() {
                    invocation.line(bytes!(manifest.name(output), ": ", manifest.rule_name(id)))?;
                }
            }
        }
        [b"rule"] | [b"rule", b"", ..] => {
            let inputs = edges.flat_map(|(edge, _)| edge.all_inputs()).map(|&input| manifest.node(input));
            inputs.filter(|node| node.maker.is_none()).try_for_each(|node| invocation.line(&node.name))?;
        }
        [b"rule", rule, ..] => {
            let outputs =
                edges.filter(|&(_, id)| manifest.rule_name(id) == rule).flat_map(|(edge, _)| edge.outputs());
            let names: BTreeSet<_> = outputs.map(|&output| manifest.name(output)).collect();
            names.into_iter().try_for_each(|name| invocation.line(name))?;
        }
        [mode, ..] => {
            let hint = suggestion(mode, ["rule", "depth", "all"]);
            return Err(Fault::error(bytes!("unknown target tool mode '", mode, "'", hint)));
        }
    }
    Ok(0)
}

/// A `depth` that is not positive is no limit.
fn print_tree(invocation: &Invocation, manifest: &Manifest, depth: i32) -> Result<(), Fault> {
    let roots = manifest.roots()?;
    if depth <= 0 {
        manifest.check_for_cycles(&roots)?;
    }
    let mut stack: Vec<_> = roots.into_iter().rev().map(|root| (root, 0)).collect();
    while let Some((node, level)) = stack.pop() {
        let rule = manifest.node(node).maker.map(|edge| bytes!(": ", manifest.rule_name(edge)));
        invocation.line(bytes!(
            "  ".repeat(level as usize),
            manifest.name(node),
            rule.unwrap_or_default()
        ))?;
        if level + 1 != depth {
            stack.extend(inputs_of(manifest, node).iter().rev().map(|&input| (input, level + 1)));
        }
    }
    Ok(())
}

/// All that the goals need, but for the outputs of `phony`.
fn inputs_below<'a>(manifest: &'a Manifest, goals: &[NodeId]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let starts = goals.iter().flat_map(|&goal| inputs_of(manifest, goal)).copied();
    let nodes = nodes_from(manifest, starts).into_iter().map(|node| manifest.node(node));
    nodes
        .filter(|node| !node.maker.is_some_and(|edge| manifest.edge(edge).is_phony()))
        .map(|node| &node.name[..])
}

fn terminator(request: &Request) -> &'static str {
    if request.value(b'0', "print0").is_some() { "\0" } else { "\n" }
}

pub fn inputs(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let long = &["help", "no-shell-escape", "print0", "dependency-order"];
    let request = invocation.request(Grammar { long, ..Grammar::letters(b"h0Ed") }, INPUTS_USAGE)?;
    let quotes = request.value(b'E', "no-shell-escape").is_none();
    let spell = |name: &[u8]| {
        let mut text = Vec::new();
        if quotes {
            push_quoted(&mut text, name)
        } else {
            text.extend(name)
        }
        text
    };
    let mut names: Vec<_> = inputs_below(manifest, &goals(manifest, &request.words)?).map(spell).collect();
    if request.value(b'd', "dependency-order").is_none() {
        names.sort();
    }
    names.iter().try_for_each(|name| invocation.print(bytes!(name, terminator(&request))))?;
    Ok(0)
}

pub fn multi_inputs(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let grammar = Grammar {
        with_value: b"d",
        long: &["help", "delimiter", "print0"],
        long_with_value: &["delimiter"],
        ..Grammar::letters(b"h0")
    };
    let request = invocation.request(grammar, MULTI_INPUTS_USAGE)?;
    let delimiter = request.value(b'd', "delimiter").map_or(b"\t".as_slice(), |value| value);
    for goal in goals(manifest, &request.words)? {
        for name in inputs_below(manifest, &[goal]) {
            invocation.print(bytes!(manifest.name(goal), delimiter, name, terminator(&request)))?;
        }
    }
    Ok(0)
}
