//! The files and environment variables that Python read, and whether any has changed since.

use bstr::{BString, ByteSlice};
use lmake_proto::capacity::Capacity;
use lmake_proto::checksum::Checksum;
use lmake_proto::job::{Access, Read, Seen};
use lmake_proto::path::{ADMIN_DIRECTORY, as_path, is_absolute};
use lmake_proto::stamp::{Moment, Stamp, Status};
use lmake_proto::{Environment, Name};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::files::{listing_digest, status};
use crate::sealed::digest;
use crate::text::to_bytes;

/// The Python package takes the default resources from it, and removes it.
const CAPACITY_VARIABLE: &str = "LMAKE_CAPACITY";
/// They choose the interpreter and its libraries, before any Python code can see them being read.
const STARTUP_VARIABLES: [&str; 9] =
    [CAPACITY_VARIABLE, "PATH", "HOME", "VIRTUAL_ENV", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "LD_LIBRARY_PATH"];
const STARTUP_PREFIXES: [&str; 5] = ["PYTHON", "PYENV_", "CONDA_", "ASDF_", "MISE_"];
const MAX_HASHED_SIZE: u64 = 64 << 20;
/// A shell changes these between two commands. They count only where they are read by name.
const SHELL_VARIABLES: [&str; 4] = ["PWD", "OLDPWD", "SHLVL", "_"];

/// As a variable, so that Lmakefile.py is read again when it changes.
pub fn set_capacity(environment: &mut Environment, capacity: &Capacity) {
    environment.retain(|(name, _)| name != CAPACITY_VARIABLE);
    environment
        .push((CAPACITY_VARIABLE.into(), format!("{} {}", capacity.processors, capacity.memory).into()));
}

/// A digest of the variables in `read`, or of all of them. Values may be secrets, so they are not kept.
pub fn environment_digest(environment: &Environment, read: Option<&[BString]>) -> u64 {
    let counts = |name: &BString| match read {
        Some(read) => {
            read.contains(name)
                || STARTUP_VARIABLES.iter().any(|startup| name == startup)
                || STARTUP_PREFIXES.iter().any(|prefix| name.starts_with_str(prefix))
        }
        None => !SHELL_VARIABLES.iter().any(|noise| name == noise),
    };
    let mut pairs: Vec<_> = environment.iter().filter(|(name, _)| counts(name)).collect();
    pairs.sort();
    digest(&pairs)
}

#[derive(Clone, Serialize, Deserialize)]
struct Input {
    name: Name,
    seen: Seen,
    /// Of a file in the repository, or of a listing: a new stamp alone is no change.
    content: Option<Checksum>,
    /// For a listed directory, the stamp that its entries had, once settled.
    listed: Option<Option<Stamp>>,
    /// Its stamp is too recent to prove anything, so the content must tell.
    is_recent: bool,
}

/// What some files held just before a reading.
pub type Contents = FxHashMap<Name, Checksum>;

/// A large file goes by its stamp alone: this runs on the server's main thread, which nothing interrupts.
fn file_content(name: &[u8], status: Option<Status>) -> Option<Checksum> {
    let file = status.filter(|status| status.is_file() && status.size <= MAX_HASHED_SIZE)?;
    Checksum::of_kind(as_path(name), file.kind).ok()
}

fn entries(directory: &[u8]) -> Checksum {
    listing_digest(directory, |name| !directory.is_empty() || name != ADMIN_DIRECTORY.as_bytes())
}

impl Input {
    fn new(name: Name, seen: Option<Seen>, listed: bool, started: Moment) -> Self {
        let status = status(&name);
        let content = match status {
            Some(_) if listed => Some(entries(&name)),
            Some(_) if !is_absolute(&name) => file_content(&name, status),
            _ => None,
        };
        // Whatever changed while Python ran may have been read before or after.
        let is_steady = |status: Status| !(status.is_file() || listed) || status.is_settled(started);
        let is_sound = seen.is_none_or(|seen| seen == status.into())
            && status.is_none_or(is_steady)
            && (content.is_none() || status == crate::files::status(&name));
        let seen = if is_sound { status.into() } else { Seen::Unknown };
        Self {
            name,
            seen,
            content,
            listed: listed.then(|| status.map(|status| status.stamp)),
            is_recent: false,
        }
    }

    /// For a file that Python itself changed, and left as `seen`. Only a later change is a reason to read again.
    fn as_left(name: Name, seen: Seen) -> Self {
        let status = status(&name);
        let content = file_content(&name, status);
        let seen = if seen == crate::files::status(&name).into() { seen } else { Seen::Unknown };
        Self { name, seen, content, listed: None, is_recent: true }
    }

    fn traced(access: Access, started: Moment, before: &Contents) -> Self {
        let Access { name, seen, listed, written, .. } = access;
        if let Some(written) = written {
            let left = written.after.map(|(status, _)| status);
            // A directory may have taken the place of the file.
            let left = left.or_else(|| status(&name).filter(|status| !status.is_file()));
            return Self::as_left(name, left.into());
        }
        // A `chmod` or a `touch` at each reading gives a new stamp each time, and changes nothing.
        if let Some(&content) = before.get(&name) {
            let input = Self::as_left(name.clone(), status(&name).into());
            if input.content == Some(content) {
                return input;
            }
        }
        Self::new(name, Some(seen), listed, started)
    }

    fn is_current(&mut self, now: Moment) -> bool {
        let status = status(&self.name);
        match (self.seen, status) {
            (Seen::Directory, Some(status)) if Seen::from(Some(status)) == Seen::Directory => {
                match self.listed {
                    Some(stamp) if stamp != Some(status.stamp) => {
                        let is_same = self.content == Some(entries(&self.name));
                        self.listed = Some((is_same && status.is_settled(now)).then_some(status.stamp));
                        is_same
                    }
                    _ => true,
                }
            }
            (Seen::File(stamp), Some(status)) if stamp != status.stamp || self.is_recent => {
                let is_same =
                    self.content.is_some() && self.content == file_content(&self.name, Some(status));
                if is_same && status.is_settled(now) {
                    (self.seen, self.is_recent) = (Seen::File(status.stamp), false);
                }
                is_same
            }
            (seen, status) => seen == status.into(),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Files(Vec<Input>);

impl Files {
    /// A file that Python wrote without a look at it tells the rules nothing, and is left out.
    pub fn traced(accesses: Vec<Access>, started: Moment, before: &Contents) -> Self {
        let read = accesses.into_iter().filter(|access| access.written.is_none() || access.read != Read::No);
        Self(read.map(|access| Input::traced(access, started, before)).collect())
    }

    /// What the files that changed during the last reading hold now.
    pub fn doubtful_contents(&self) -> Contents {
        let names = self.0.iter().filter(|input| input.seen == Seen::Unknown).map(|input| &input.name);
        names.filter_map(|name| Some((name.clone(), file_content(name, status(name))?))).collect()
    }

    /// They are never current.
    pub fn unknown() -> Self {
        let name = Name::default();
        Self(vec![Input { name, seen: Seen::Unknown, content: None, listed: None, is_recent: false }])
    }

    /// For a file that was read after `started`, with no tracer.
    pub fn add(&mut self, name: Name, started: Moment) {
        let is_directory = Seen::from(status(&name)) == Seen::Directory;
        self.0.push(Input::new(name, None, is_directory, started));
    }

    pub fn extend(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub fn are_current(&mut self) -> bool {
        let now = Moment::file_clock();
        let changed = self.0.iter_mut().find_map(|input| (!input.is_current(now)).then_some(&input.name));
        changed.inspect(|name| tracing::info!(%name, "Python read a file that has changed")).is_none()
    }

    pub fn existing(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().filter(|input| matches!(input.seen, Seen::File(_))).map(|input| &input.name)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Inputs {
    pub files: Files,
    variables: Option<Vec<BString>>,
    environment: u64,
}

impl Inputs {
    pub fn new(files: Files, variables: Option<Vec<String>>, environment: &Environment) -> Self {
        let variables: Option<Vec<_>> =
            variables.map(|names| names.iter().map(|name| to_bytes(name)).collect());
        Self { files, environment: environment_digest(environment, variables.as_deref()), variables }
    }

    pub fn are_current(&mut self, environment: &Environment) -> bool {
        self.environment == environment_digest(environment, self.variables.as_deref())
            && self.files.are_current()
    }
}
