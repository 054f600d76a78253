//! `--clean` and `--clobber`, which never remove a source.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::path::as_path;

use super::Arguments;
use super::document::{PROJECT_FILE, Workflow};
use super::messages::{self, Cause, Fault, Messages};
use crate::console::printable;

/// Of the files that people write.
const SOURCE_EXTENSIONS: &str = "tex ltx dtx ins bib sty cls bst bbx cbx mp asy";

pub fn clean(workflow: &Workflow, arguments: &Arguments, messages: &Messages) -> Result<(), Fault> {
    let mut failures = Vec::new();
    for document in &workflow.documents {
        let action = if arguments.clobber { "clobbering" } else { "cleaning" };
        messages.info(format!("Beginning {action} for \"{}\"", printable(&document.source)));
        let clobbered = document.clobber_files.iter().filter(|_| arguments.clobber);
        let mut seen = HashSet::new();
        let files = document.clean_files.iter().chain(clobbered);
        for file in files.filter(|file| as_path(file).is_file() && seen.insert(*file)) {
            let shown = printable(file);
            if is_main_file(file, workflow) || looks_handwritten(file) {
                messages.warning(format!("Not removing \"{shown}\", which is a source"));
            } else if arguments.dry_run {
                messages::write(io::stdout(), &[b"Dry running: removing file \"", file, b"\"\n"]);
            } else {
                match fs::remove_file(as_path(file)) {
                    Ok(()) => messages.info(format!("Removed \"{shown}\"")),
                    Err(error) => failures.push(format!("Failed to remove \"{shown}\": {error}")),
                }
            }
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Fault { cause: Cause::General, lines: failures }) }
}

/// Under any of its names.
fn is_main_file(file: &[u8], workflow: &Workflow) -> bool {
    let identity = |name: &[u8]| as_path(name).metadata().ok().map(|status| (status.dev(), status.ino()));
    let mut sources = workflow.sources.iter().map(|name| name.as_slice()).chain([PROJECT_FILE.as_bytes()]);
    let wanted = identity(file);
    sources.any(|source| identity(source) == wanted)
}

fn looks_handwritten(file: &[u8]) -> bool {
    let extension = as_path(file).extension().unwrap_or_default();
    // biblatex writes this one.
    !file.ends_with_str("-blx.bib")
        && SOURCE_EXTENSIONS.split(' ').any(|known| extension.eq_ignore_ascii_case(known))
}
