//! The commands that remove, copy and move files. None of them may harm the main file.

use std::path::Path;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_bytes, as_path};

use super::Command;
use super::words::{operand, stem};
use crate::escape::printable_path;
use crate::latex::arara::Fault;
use crate::latex::arara::condition::World;
use crate::latex::arara::source::resolve;

/// `path` is about to go, or to be replaced.
fn spare_main_file(path: &Path, verb: &str, world: &dyn World) -> Result<(), Fault> {
    let (main, path) = (world.main_file(), resolve(path));
    if main.starts_with(&path) || main.canonicalize().is_ok_and(|real| real.starts_with(&path)) {
        return Err(format!(
            "This would {verb} the main file, {}. Name other files in the directive.",
            printable_path(main)
        ));
    }
    Ok(())
}

pub fn remove(names: impl IntoIterator<Item = BString>, world: &dyn World) -> Result<Vec<Command>, Fault> {
    let command = |name: BString| {
        spare_main_file(&world.working_directory().join(as_path(&name)), "remove", world)?;
        Ok(vec!["rm".into(), "-f".into(), name])
    };
    names.into_iter().map(command).collect()
}

pub fn copy(from: &Path, target: &Path, world: &dyn World) -> Result<Command, Fault> {
    transfer("cp", from, target, world)
}

pub fn rename(from: &Path, target: &Path, world: &dyn World) -> Result<Command, Fault> {
    spare_main_file(from, "move", world)?;
    transfer("mv", from, target, world)
}

fn transfer(program: &str, from: &Path, target: &Path, world: &dyn World) -> Result<Command, Fault> {
    let written =
        if target.is_dir() { target.join(from.file_name().unwrap_or_default()) } else { target.into() };
    // `cp` writes through a link.
    spare_main_file(&written.canonicalize().unwrap_or(written), "overwrite", world)?;
    Ok(vec![program.into(), "-f".into(), as_bytes(from).into(), as_bytes(target).into()])
}

/// What makeglossaries and its package have made for `file`, as its aux file tells.
pub fn of_glossaries(file: &[u8], with_style: bool, world: &mut dyn World) -> Vec<BString> {
    let aux = world.working_directory().join(as_path(&stem(file, b".aux")));
    let text = world.read(&aux).unwrap_or_default();
    let mut names = vec![stem(file, b".glsdefs")];
    for line in text.lines() {
        let groups = line.split_str("{").skip(1).filter_map(|rest| Some(rest.split_once_str("}")?.0));
        if line.starts_with(br"\@newglossary") {
            names.extend(groups.skip(1).take(3).map(|extension| stem(file, &[b".", extension].concat())));
        } else if with_style && line.starts_with(br"\@istfilename") {
            names.extend(groups.take(1).map(|name| operand(&name.replace("\"", ""))));
        }
    }
    names
}
