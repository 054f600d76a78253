//! Finds the jobserver of a `make` above us in `MAKEFLAGS`.

use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_path;
use nix::libc::O_NONBLOCK;

use super::arguments::{Arguments, Verbosity};
use super::{fault, message};

#[derive(Debug, PartialEq)]
enum Address<'a> {
    Fifo(&'a [u8]),
    Pipe { read: i32, write: i32 },
    Semaphore,
}

/// A path that another process can open to take and return tokens. Prints what ninja prints of its search.
pub fn find(arguments: &Arguments) -> Option<PathBuf> {
    if arguments.jobs.is_some() || arguments.is_dry {
        return None;
    }
    let flags = std::env::var_os("MAKEFLAGS")?.into_vec();
    let ignore =
        |cause: &[u8]| message::warning([b"Ignoring jobserver: ", cause, b" [", &flags, b"]"].concat());
    let address = parse(&flags).map_err(|cause| ignore(&cause)).ok()??;
    if address == Address::Semaphore {
        ignore(b"Semaphore mode is not supported on Posix!");
        return None;
    }
    if arguments.verbosity > Verbosity::Quiet {
        message::info([b"Jobserver mode detected: ", &flags[..]].concat());
        if matches!(address, Address::Pipe { .. }) {
            message::warning(
                "Jobserver 'pipe' mode detected, a pool that implements 'fifo' mode would be more reliable!",
            );
        }
    }
    let complain =
        |cause: BString| message::error([b"Could not initialize jobserver: ", &cause[..]].concat());
    locate(address).map_err(complain).ok()
}

fn parse(flags: &[u8]) -> Result<Option<Address<'_>>, BString> {
    let words = || flags.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
    let is_dry = words().next().is_some_and(|letters| letters[0] != b'-' && letters.contains(&b'n'));
    if is_dry {
        return Ok(None);
    }
    let mut address = None;
    for word in words() {
        if let Some(value) = word.strip_prefix(b"--jobserver-auth=") {
            address = match descriptors(value) {
                Some((read, write)) => (read >= 0 && write >= 0).then_some(Address::Pipe { read, write }),
                None => Some(value.strip_prefix(b"fifo:").map_or(Address::Semaphore, Address::Fifo)),
            };
        } else if let Some(value) = word.strip_prefix(b"--jobserver-fds=") {
            let invalid = || [b"Invalid file descriptor pair [", value, b"]"].concat();
            let (read, write) = descriptors(value).ok_or_else(invalid)?;
            address = Some(Address::Pipe { read, write });
        }
    }
    Ok(address)
}

/// `3,4`, and whatever follows.
fn descriptors(value: &[u8]) -> Option<(i32, i32)> {
    let (read, rest) = value.to_str().ok()?.split_once(',')?;
    let write = (1..=rest.len().min(11)).rev().find_map(|length| rest.get(..length)?.parse().ok())?;
    Some((read.parse().ok()?, write))
}

fn locate(address: Address) -> Result<PathBuf, BString> {
    let is_fifo = |path: &Path| fs::metadata(path).is_ok_and(|status| status.file_type().is_fifo());
    match address {
        Address::Fifo(b"") => Err("Empty fifo path".into()),
        Address::Fifo(name) => {
            let path = as_path(name);
            let unreadable = |error| format!("Error opening fifo for reading: {}", fault::reason(&error));
            File::options().read(true).custom_flags(O_NONBLOCK).open(path).map_err(unreadable)?;
            if !is_fifo(path) {
                return Err([b"Not a fifo path: ", name].concat().into());
            }
            Ok(std::path::absolute(path).map_err(unreadable)?)
        }
        Address::Pipe { read, write } => {
            let path = |descriptor| PathBuf::from(format!("/proc/{}/fd/{descriptor}", std::process::id()));
            if is_fifo(&path(read)) && is_fifo(&path(write)) {
                Ok(path(read))
            } else {
                Err("Invalid file descriptors".into())
            }
        }
        Address::Semaphore => Err("Unsupported jobserver mode".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_address_counts_unless_make_only_prints() {
        for (flags, address) in [
            ("", None),
            ("k -j4", None),
            ("kn --jobserver-auth=3,4", None),
            ("-n --jobserver-auth=3,4x", Some(Address::Pipe { read: 3, write: 4 })),
            ("--jobserver-fds=3,4\t--jobserver-auth=fifo:a,b", Some(Address::Fifo(b"a,b"))),
            ("--jobserver-auth=fifo:a --jobserver-auth=-2,-2", None),
            ("--jobserver-auth=name", Some(Address::Semaphore)),
        ] {
            assert_eq!(parse(flags.as_bytes()), Ok(address), "{flags}");
        }
        assert_eq!(parse(b"--jobserver-fds=3"), Err("Invalid file descriptor pair [3]".into()));
    }
}
