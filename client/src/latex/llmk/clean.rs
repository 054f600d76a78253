//! `--clean` and `--clobber`, which never remove a source. What no build made goes to the quarantine.

use std::collections::HashSet;
use std::io;
use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use lmake_proto::flow::Record;
use lmake_proto::path::{as_bytes, as_path, normalize};
use lmake_proto::removal::{Proof, Quarantine};
use lmake_proto::stamp::Status;

use super::configuration::Configuration;
use super::document::{PROJECT_FILE, Workflow};
use super::messages::{self, Cause, Fault, Messages};
use super::specifiers::Specifiers;
use super::{Arguments, current_project};
use crate::escape::printable;
use crate::flow::Proofs;
use crate::project::Project;

/// Of the files that people write.
const SOURCE_EXTENSIONS: &str = "tex ltx dtx ins bib sty cls bst bbx cbx mp asy";

pub fn clean(workflow: &Workflow, arguments: &Arguments, messages: &Messages) -> Result<(), Fault> {
    let (defaults, mut failures) = (Configuration::defaults()?, Vec::new());
    let (project, records) = read_history()?;
    let proofs: Proofs = records.iter().flat_map(|record| &record.made).copied().collect();
    let remove = |file: &[u8]| {
        let path = project.root.join(as_path(file));
        let made = Status::of(&path).and_then(|status| proofs.find(status.stamp));
        Quarantine::of_user()?.clear(
            &path,
            as_path(&normalize(as_bytes(&path))),
            made.map_or(Proof::None, Proof::Made),
        )
    };
    for document in &workflow.documents {
        let specifiers = Specifiers::new(&document.source, document.output_directory.as_ref());
        let usual = defaults.clean_files.iter().chain(&defaults.clobber_files);
        let usual: Vec<_> = usual.map(|template| specifiers.name(template)).collect();
        let action = if arguments.clobber { "clobbering" } else { "cleaning" };
        messages.info(format!("Beginning {action} for \"{}\"", printable(&document.source)));
        let clobbered = document.clobber_files.iter().filter(|_| arguments.clobber);
        let mut seen = HashSet::new();
        let files = document.clean_files.iter().chain(clobbered);
        for file in files.filter(|file| as_path(file).is_file() && seen.insert(*file)) {
            let shown = printable(file);
            let may_be_source = !usual.contains(file) || is_lone_bibliography(file);
            let is_kept =
                is_main_file(file, workflow) || may_be_source && is_source(file, &project, &records);
            if is_kept {
                messages.warning(format!("Not removing \"{shown}\", which is a source"));
            } else if arguments.dry_run {
                messages::write(io::stdout(), &[b"Dry running: removing file \"", file, b"\"\n"]);
            } else {
                match remove(file) {
                    Ok(_) => messages.info(format!("Removed \"{shown}\"")),
                    Err(error) => failures.push(format!("Failed to remove \"{shown}\": {error}")),
                }
            }
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Fault { cause: Cause::General, lines: failures }) }
}

fn read_history() -> Result<(Project, Vec<Record>), Fault> {
    let project = current_project()?;
    let records = if project.state.is_dir() { project.records()? } else { Vec::new() };
    Ok((project, records))
}

/// BibTeX and Biber leave a log beside theirs. One with none may have come with the paper, as from arXiv.
fn is_lone_bibliography(file: &[u8]) -> bool {
    file.ends_with_str(".bbl") && !as_path(file).with_extension("blg").exists()
}

/// Under any of its names.
fn is_main_file(file: &[u8], workflow: &Workflow) -> bool {
    let identity = |name: &[u8]| as_path(name).metadata().ok().map(|status| (status.dev(), status.ino()));
    let mut sources = workflow.sources.iter().map(|name| name.as_slice()).chain([PROJECT_FILE.as_bytes()]);
    let wanted = identity(file);
    sources.any(|source| identity(source) == wanted)
}

/// By what the builds did with it, and failing that by its extension.
fn is_source(file: &[u8], project: &Project, records: &[Record]) -> bool {
    let (name, extension) = (project.name(file), as_path(file).extension().unwrap_or_default());
    // biblatex writes the one that ends in `-blx.bib`.
    let looks_handwritten = SOURCE_EXTENSIONS.split(' ').any(|known| extension.eq_ignore_ascii_case(known))
        && !file.ends_with_str("-blx.bib");
    records.iter().any(|record| record.sources.contains(&name))
        || looks_handwritten && !records.iter().any(|record| record.created.contains(&name))
}
