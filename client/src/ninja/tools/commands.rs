//! The tools that show what would run: `commands`, `compdb`, `compdb-targets` and `rules`.

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_bytes;
use rustc_hash::FxHashSet;

use super::Outcome;
use super::invocation::{Invocation, goals};
use super::walk::edges_from;
use crate::ninja::fault::{Fault, bytes, reason};
use crate::ninja::manifest::{EdgeId, Manifest};
use crate::ninja::message;
use crate::ninja::options::Grammar;

const COMMANDS_USAGE: &str = "usage: ninja -t commands [options] [targets]

options:
  -s     only print the final command to build [target], not the whole chain
";
const DATABASE_USAGE: &str = "usage: ninja -t compdb [options] [rules]

options:
  -x     expand @rspfile style response file invocations
";
const DATABASE_OF_TARGETS_USAGE: &str = "usage: ninja -t compdb [-hx] target [targets]

options:
  -h     display this help message
  -x     expand @rspfile style response file invocations
";
const RULES_USAGE: &str = "usage: ninja -t rules [options]

options:
  -d     also print the description of the rule
  -h     print this message
";

pub fn commands(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let request = invocation.request(Grammar::letters(b"hs"), COMMANDS_USAGE)?;
    let goals = goals(manifest, &request.words)?;
    let edges = if request.has(b's') {
        let mut seen = FxHashSet::default();
        goals.iter().filter_map(|&goal| manifest.node(goal).maker).filter(|&edge| seen.insert(edge)).collect()
    } else {
        edges_from(manifest, goals)
    };
    for edge in edges.into_iter().filter(|&edge| !manifest.edge(edge).is_phony()) {
        invocation.line(manifest.binding(edge, "command")?)?;
    }
    Ok(0)
}

pub fn rules(invocation: &Invocation) -> Outcome {
    let manifest = invocation.manifest()?;
    let request = invocation.request(Grammar::letters(b"hd"), RULES_USAGE)?;
    for (name, description) in manifest.top_rules() {
        let description = description.filter(|_| request.has(b'd')).map(|text| bytes!(": ", text));
        invocation.line(bytes!(name, description.unwrap_or_default()))?;
    }
    Ok(0)
}

pub fn database(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let request = invocation.request(Grammar::letters(b"hx"), DATABASE_USAGE)?;
    let mentions = |edge| match &request.words[..] {
        [] => 1,
        rules => rules.iter().filter(|&rule| rule == manifest.rule_name(edge)).count(),
    };
    let edges =
        (0..manifest.edges.len() as EdgeId).flat_map(|edge| std::iter::repeat_n(edge, mentions(edge)));
    print_database(invocation, manifest, edges, request.has(b'x'))
}

pub fn database_of_targets(invocation: &Invocation) -> Outcome {
    let manifest = &invocation.manifest()?;
    let request = invocation.request(Grammar::letters(b"hx"), DATABASE_OF_TARGETS_USAGE)?;
    if request.words.is_empty() {
        message::error("compdb-targets expects the name of at least one target");
        invocation.print(DATABASE_OF_TARGETS_USAGE)?;
        return Ok(1);
    }
    let mut targets = Vec::new();
    for word in request.words.chunks(1) {
        targets.extend(goals(manifest, word).map_err(|fault| Fault::fatal(fault.text()))?);
        if let Some(node) =
            targets.last().map(|&node| manifest.node(node)).filter(|node| node.maker.is_none())
        {
            let problem = "' is not a target (i.e. it is not an output of any `build` statement)";
            return Err(Fault::fatal(bytes!("'", node.name, problem)));
        }
    }
    let edges = edges_from(manifest, targets).into_iter().filter(|&edge| !manifest.edge(edge).is_phony());
    print_database(invocation, manifest, edges, request.has(b'x'))
}

fn print_database(
    invocation: &Invocation,
    manifest: &Manifest,
    edges: impl Iterator<Item = EdgeId>,
    expands: bool,
) -> Outcome {
    let directory = std::env::current_dir()
        .map_err(|error| Fault::fatal(bytes!("cannot determine working directory: ", reason(&error))))?;
    let (directory, mut separator) = (escaped(as_bytes(&directory)), "");
    invocation.print("[")?;
    for id in edges {
        let edge = manifest.edge(id);
        let Some(&input) = edge.all_inputs().first() else { continue };
        let field = |key: &str, value: &[u8]| bytes!("\",\n    \"", key, "\": \"", escaped(value));
        invocation.print(bytes!(separator, "\n  {\n    \"directory\": \"", directory))?;
        let mut command = manifest.binding(id, "command")?;
        if expands && let Some(place) = response_file_option(&command, &manifest.path_binding(id, "rspfile")?)
        {
            command.splice(place, manifest.binding(id, "rspfile_content")?.replace("\n", " "));
        }
        invocation.print(field("command", &command))?;
        invocation.print(field("file", manifest.name(input)))?;
        invocation.print(bytes!(field("output", manifest.name(edge.outputs()[0])), "\"\n  }"))?;
        separator = ",";
    }
    invocation.line("\n]")?;
    Ok(0)
}

/// Where the command passes its response file. As in ninja, only first mentions count.
fn response_file_option(command: &[u8], file: &[u8]) -> Option<std::ops::Range<usize>> {
    let start = command.find(file)?;
    let precedes = |option: &&str| command.find(option).is_some_and(|found| found + option.len() == start);
    let option = if command[..start].ends_with(b"@") {
        "@"
    } else {
        ["-f ", "--option-file="].into_iter().find(precedes)?
    };
    Some(start - option.len()..start + file.len())
}

/// For a JSON string. Bytes that are not UTF-8 pass, as in ninja.
fn escaped(text: &[u8]) -> BString {
    let mut result = Vec::with_capacity(text.len());
    for &byte in text {
        match byte {
            b'"' | b'\\' => result.extend([b'\\', byte]),
            0x08 => result.extend(br"\b"),
            0x0c => result.extend(br"\f"),
            b'\n' => result.extend(br"\n"),
            b'\r' => result.extend(br"\r"),
            b'\t' => result.extend(br"\t"),
            ..b' ' => result.extend(format!(r"\u{byte:04x}").bytes()),
            _ => result.push(byte),
        }
    }
    result.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_file_is_found_only_after_a_known_option() {
        for (command, file, expected) in [
            ("cc @a.rsp -o a", "a.rsp", Some("@a.rsp")),
            ("cc -f a.rsp", "a.rsp", Some("-f a.rsp")),
            ("cc --option-file=a.rsp", "a.rsp", Some("--option-file=a.rsp")),
            ("cat a.rsp; cc @a.rsp", "a.rsp", None),
            ("rm -f b; cc -f a.rsp", "a.rsp", None),
            ("a.rsp", "a.rsp", None),
            ("cc @", "", None),
        ] {
            let found = response_file_option(command.as_bytes(), file.as_bytes());
            assert_eq!(found.map(|place| &command[place]), expected, "{command}");
        }
    }

    #[test]
    fn json_strings_keep_all_but_control_bytes() {
        assert_eq!(escaped(b"a\"\\\t\x1b\xff"), b"a\\\"\\\\\\t\\u001b\xff".as_bstr());
    }
}
