//! `clean`: removes every output on record that is as a recipe left it, then the directories that were made for them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};

use bstr::{BString, ByteSlice};
use lmake_proto::flow::Record;
use lmake_proto::path::{ancestors, as_bytes, as_path, below, join, shell_quote};
use lmake_proto::removal::remove_empty_directory;

use super::{from_server, write_line};
use crate::flow::{Output, Proofs};
use crate::knit::graph::Graph;
use crate::project::Project;

pub fn clean(
    graph: &mut Graph,
    project: &Project,
    is_dry_run: bool,
    output: &mut dyn Write,
) -> io::Result<()> {
    let records = project.records().map_err(from_server)?;
    let kept = sources(graph, project, &records);
    let holds_root = |name: &[u8]| below(&graph.names().absolute(name), as_bytes(&project.root)).is_some();
    let may_go = |name: &&BString| !kept.contains(*name) && !holds_root(name);
    let targets: BTreeSet<_> = records.iter().flat_map(|record| &record.targets).filter(may_go).collect();
    let directories: BTreeSet<_> =
        records.iter().flat_map(|record| &record.directories).filter(may_go).collect();

    let proofs: Proofs = records.iter().flat_map(|record| &record.made).copied().collect();

    // Backwards, what is in a directory comes before it. One that resists does not hold up the others.
    let (mut removed, mut failure) = (BTreeSet::<BString>::new(), Ok(()));
    let mut check = |name: &BString, outcome: io::Result<()>| {
        let is_done = outcome.is_ok();
        if let (Err(error), Ok(())) = (outcome, &failure) {
            failure = Err(io::Error::other(format!("cannot remove '{name}': {error}")));
        }
        is_done
    };
    for &name in targets.iter().rev().filter(|name| as_path(name).symlink_metadata().is_ok()) {
        let found = Output::at(as_path(name), &proofs);
        if !is_dry_run && !check(name, found.remove()) {
            continue;
        }
        if let Some(other) = found.others.first() {
            let other = as_bytes(other).as_bstr();
            let notice = format!(
                "keep {name}, as {other} is not all a recipe's work; consider : rm {}",
                shell_quote(other)
            );
            write_line(&mut io::stderr(), &[notice.as_bytes()])?;
            removed.extend(found.made.iter().map(|(path, _)| as_bytes(path).into()));
        } else {
            removed.insert(name.clone());
        }
    }
    for &name in directories.iter().rev() {
        let is_directory = as_path(name).symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
        if is_directory
            && is_emptied(name, &removed)
            && (is_dry_run || check(name, remove_empty_directory(as_path(name))))
        {
            removed.insert(name.clone());
        }
    }
    removed.iter().rev().try_for_each(|name| write_line(output, &[b"remove ", name])).and(failure)
}

fn is_emptied(directory: &[u8], removed: &BTreeSet<BString>) -> bool {
    let is_removed =
        |entry: fs::DirEntry| removed.contains(&join(directory, as_bytes(entry.file_name().as_ref())));
    fs::read_dir(as_path(directory)).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_removed)))
}

/// What must stay although it may be on record: a file that has lost its rule and is now a source, and a
/// directory that is a target but holds sources.
fn sources(graph: &mut Graph, project: &Project, records: &[Record]) -> BTreeSet<BString> {
    graph.add_every_direct_rule();
    let altered: Vec<_> = records.iter().flat_map(|record| &record.altered).cloned().collect();
    graph.grow(&altered);
    let made: BTreeSet<&[u8]> =
        records.iter().flat_map(|it| &it.targets).map(|name| name.as_bytes()).collect();
    let depfiles: BTreeSet<_> = graph.jobs().iter().filter_map(|job| job.depfile.as_ref()).collect();
    let mut kept = BTreeSet::new();
    let mut keep = |name: &[u8]| kept.extend(ancestors(name).map(BString::from));
    // With no rule left to make it, what was written there since is the user's, whether or not a rule names it.
    let outputs =
        graph.jobs().iter().filter(|job| !job.commands.is_empty()).flat_map(|job| graph.outputs(job));
    let outputs: BTreeSet<_> = outputs.map(|path| project.name(path)).collect();
    let is_orphan = |name: &&BString| !outputs.contains(*name) && as_path(name).is_file();
    altered.iter().filter(is_orphan).for_each(|name| keep(name));
    for job in graph.jobs() {
        for name in job.prerequisites.iter().map(|it| it.name) {
            let path = graph.path(name);
            let has_recipe = graph.job(name).is_some_and(|job| !job.commands.is_empty());
            if has_recipe || graph.is_virtual(name) || depfiles.contains(&BString::from(path)) {
                continue;
            }
            // A rule such as `tree/file: tree` tells of a file that the directory's recipe makes.
            let is_unpacked =
                graph.job(name).is_some() && ancestors(path).skip(1).any(|it| made.contains(it));
            if !is_unpacked {
                keep(&project.name(path));
            }
        }
    }
    for record in records {
        let is_within = |input: &[u8]| {
            ancestors(input).skip(1).any(|it| record.targets.iter().any(|target| target == it))
        };
        let inputs = record.inputs.iter().map(|(name, _)| name);
        inputs.filter(|name| is_within(name) && !made.contains(name.as_bytes())).for_each(|name| keep(name));
    }
    kept
}
