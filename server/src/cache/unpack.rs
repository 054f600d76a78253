//! Writes an entry's files in the checkout. Nothing is touched until the entry and every name are checked.

use std::fs::{File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use bstr::BString;
use lmake_autodep::make_directory;
use lmake_proto::checksum::Checksum;
use lmake_proto::job::{JobSpec, SHOWN_STDERR_SIZE};
use lmake_proto::path::{self, as_path};
use lmake_proto::removal::{Made, OwnPath};
use lmake_proto::stamp::{Kind, Status};
use lmake_proto::{Name, cancel};
use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::Xxh3;

use super::directory::blame;
use super::entry::damage;
use super::{Body, Entry, EntryFile, Found, Miss};

const CHUNK_SIZE: usize = 128 << 10;

pub struct Restored {
    /// For each of the entry's files; `None` for a phony one.
    pub statuses: Vec<Option<Status>>,
    /// Its start.
    pub stderr: BString,
}

fn verify(file: &mut File, expected: u64) -> io::Result<()> {
    let start = file.stream_position()?;
    let (mut reader, mut hasher) = (BufReader::with_capacity(CHUNK_SIZE, &*file), Xxh3::new());
    while let chunk @ [_, ..] = reader.fill_buf()? {
        cancel::check()?;
        hasher.update(chunk);
        let size = chunk.len();
        reader.consume(size);
    }
    if hasher.digest() != expected {
        return Err(damage("wrong checksum"));
    }
    file.seek(SeekFrom::Start(start)).map(drop)
}

/// Whether nothing will stand at `name` once `cleared` is gone, and only real directories above it.
fn is_free(name: &[u8], cleared: &FxHashSet<&[u8]>) -> bool {
    let from_the_top: Vec<_> = path::ancestors(name).collect();
    for step in from_the_top.into_iter().rev() {
        match Status::of(as_path(step)).filter(|_| !cleared.contains(step)) {
            None => return true,
            Some(status) if status.kind == Kind::Directory => {}
            Some(_) => return false,
        }
    }
    false
}

fn copy(payload: &mut impl Read, size: u64, file: &mut File) -> io::Result<()> {
    match cancel::copy(&mut payload.take(size), file)? {
        copied if copied == size => Ok(()),
        _ => Err(damage("it is cut short")),
    }
}

fn write_output(payload: &mut impl Read, size: u64, path: &OwnPath) -> io::Result<()> {
    if size == 0 { Ok(()) } else { copy(payload, size, &mut path.create()?) }
}

/// Adds to `written` each file that it creates.
fn write_target<'a>(
    payload: &mut impl Read,
    target: &'a EntryFile,
    umask: Option<u32>,
    written: &mut Vec<&'a Path>,
) -> io::Result<Option<Status>> {
    let path = as_path(&target.name);
    let make_parents = || match is_free(&target.name, &FxHashSet::default()) {
        true => make_directory(as_path(path::parent(&target.name)), umask),
        false => Err(ErrorKind::AlreadyExists.into()),
    };
    match &target.body {
        Body::Absent => return Ok(None),
        Body::Link(text) => {
            make_parents()?;
            symlink(as_path(text), path)?;
            written.push(path);
        }
        Body::Regular { mode, size } => {
            make_parents()?;
            let mut file = File::create_new(path)?;
            written.push(path);
            copy(payload, *size, &mut file)?;
            // Whoever keeps their files from others gets no readable one from the cache.
            let hidden = umask.filter(|umask| umask & 0o044 != 0).unwrap_or(0) & 0o077;
            file.set_permissions(Permissions::from_mode(mode & 0o777 & !hidden))?;
        }
    }
    let status = Status::from(&path.symlink_metadata()?);
    if Checksum::of_kind(path, status.kind)? != target.content {
        return Err(io::Error::other("it is not what the entry promised"));
    }
    Ok(Some(status))
}

fn write_all<'a>(
    file: File,
    entry: &'a Entry,
    spec: &JobSpec,
    empty_folders: &[Name],
    written: &mut Vec<&'a Path>,
) -> io::Result<Restored> {
    let mut payload = zstd::Decoder::new(file)?;
    let [stdout, stderr] = ["stdout", "stderr"].map(|suffix| spec.output_prefix.with_suffix(suffix));
    write_output(&mut payload, entry.stdout_size, &stdout)?;
    write_output(&mut payload, entry.stderr_size, &stderr)?;
    let mut restored = Restored { statuses: Vec::new(), stderr: BString::default() };
    if entry.stderr_size > 0 {
        File::open(stderr)?.take(SHOWN_STDERR_SIZE as u64).read_to_end(&mut restored.stderr)?;
    }
    for target in &entry.files {
        let status = write_target(&mut payload, target, spec.umask, written)
            .map_err(|error| io::Error::other(format!("cannot restore {}: {error}", target.name)))?;
        restored.statuses.push(status);
    }
    for name in empty_folders.iter().filter(|name| is_free(name, &FxHashSet::default())) {
        make_directory(as_path(name), spec.umask)
            .map_err(|error| io::Error::other(format!("cannot restore {name}: {error}")))?;
    }
    Ok(restored)
}

/// Clears what `spec` says, as a runner does, and writes the entry's files: all of them, or none.
pub fn unpack(
    found: &Found,
    spec: &JobSpec,
    empty_folders: &[Name],
    quarantined: &mut Vec<(Name, Name)>,
) -> Result<Restored, Miss> {
    cancel::check()?;
    let mut file = found.open()?;
    verify(&mut file, found.entry.payload).map_err(|error| blame(&found.path, error))?;
    let cleared = spec.clear.iter().map(|clear| &clear.name).chain(&spec.prune);
    let cleared = cleared.map(|name| name.as_slice()).collect();
    if !found.entry.files.iter().all(|file| file.body == Body::Absent || is_free(&file.name, &cleared)) {
        return Err(Miss::Quiet);
    }
    // The run that follows meets the same trouble, and reports it.
    lmake_autodep::clear(spec, quarantined).map_err(|_| Miss::Quiet)?;
    let mut written = Vec::new();
    write_all(file, &found.entry, spec, empty_folders, &mut written).map_err(|error| {
        for (path, status) in written.iter().filter_map(|path| Some((path, Status::of(path)?))) {
            let _ = Made { stamp: status.stamp, content: Checksum::UNKNOWN }.remove(path);
        }
        error.into()
    })
}
