//! Lists the files of the Python package, so that the server embeds them all.

#![allow(clippy::disallowed_methods, reason = "it writes only in folders of its own")]

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn collect(path: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if path.is_dir() {
        for entry in fs::read_dir(path)? {
            collect(&entry?.path(), files)?;
        }
    } else if path.extension().is_some_and(|extension| extension == "py" || extension == "typed") {
        files.push(path.to_owned());
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let entries = ["lmake", "sitecustomize.py", "_lmake_finders.py"];
    entries.iter().for_each(|entry| println!("cargo::rerun-if-changed=python/{entry}"));
    let top = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("python");
    let mut files = Vec::new();
    entries.iter().try_for_each(|entry| collect(&top.join(entry), &mut files))?;
    files.sort();
    let mut table = String::from("&[\n");
    for path in files {
        // No absolute path, as the checkout may move with its build directory.
        let name = path.strip_prefix(&top)?;
        let source = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/python/", {name:?})"#);
        table += &format!("({name:?}, include_bytes!({source})),\n");
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("python_package.rs"), table + "]")?)
}
