//! `xxhsum`.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use clap::Parser;
use lmake_proto::checksum::Checksum;
use lmake_proto::request::Exit;

use crate::error::{Error, Result};
use crate::escape::printable_path;

const EXAMPLES: &str = "\
Example:
  xxhsum main.o

The execute permission counts, and a symbolic link is not followed.
An absent file, or a directory, gives ffffffffffffffff.";

/// Prints the checksum by which lmake tells whether a file has changed
#[derive(Parser)]
#[command(name = "xxhsum", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// The file to read
    file: PathBuf,
}

pub fn run(Arguments { file }: Arguments) -> Result<Exit> {
    let checksum = checksum(&file)
        .map_err(|error| Error::failure(format!("cannot read {}: {error}", printable_path(&file))))?;
    match writeln!(io::stdout(), "{checksum}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("cannot write to stdout: {error}")))
        }
        _ => Ok(Exit::Success),
    }
}

fn checksum(file: &Path) -> io::Result<Checksum> {
    match fs::symlink_metadata(file) {
        // A file that we may not look at is not known to be absent.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error),
        _ => Checksum::of_file(file),
    }
}
