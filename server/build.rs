//! Lists the files of the Python package, so that the server embeds them all.

#![allow(clippy::disallowed_methods, reason = "it writes only in folders of its own")]

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "py" || extension == "typed") {
            files.push(path);
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=python/lmake");
    let top = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("python");
    let mut files = Vec::new();
    collect(&top.join("lmake"), &mut files)?;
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
