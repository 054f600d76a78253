//! The targets of a Knitfile, for a shell to complete.

use std::path::Path;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use lmake_proto::Name;

use crate::launch;

/// From the root. The Knitfile runs in a process of its own, as it may print, read or exit.
pub fn targets(root: &Path) -> Option<Vec<Name>> {
    let mut knit = Command::new(launch::sibling("lmake-knit").ok()?);
    knit.args(["--quiet=false", ":all", "-t", "targets"]).current_dir(root).stdin(Stdio::null());
    let listed = knit.output().ok()?.stdout;
    let names = listed.lines().skip_while(|&line| line != b":build").filter(|line| !line.starts_with(b":"));
    Some(names.map(Name::from).collect())
}
