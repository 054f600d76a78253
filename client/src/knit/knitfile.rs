//! Finds the Knitfile, and with it the root of the project and the place of its state.

use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::daemon::{SERVER_PROGRAM, build_identity};
use lmake_proto::path::{as_bytes, as_path, below, localize};

use super::Fault;
use super::settings::{DEFAULT_KNITFILE, Settings, base_folder, user_folders};
use crate::error::{Error, Result};
use crate::escape::printable_path;
use crate::launch;
use crate::project::Project;

/// Leaves room below the 255 bytes that a file's name may have.
const LONGEST_NAME: usize = 160;

#[derive(Debug)]
pub struct Knitfile {
    /// Absolute, with no symbolic link.
    pub root: PathBuf,
    /// From the root; absolute for `Knitfile.def`.
    pub name: PathBuf,
    /// Where the user stands, from the root.
    pub directory: BString,
    /// Its path from there.
    pub shown: String,
}

impl Knitfile {
    /// The nearest one, or else the user's `Knitfile.def`.
    pub fn find_or_default(start: &Path, settings: &Settings) -> std::result::Result<Self, Fault> {
        let current = working_directory(start, settings)?;
        let default = || {
            let mut paths = user_folders().into_iter().map(|folder| folder.join("Knitfile.def"));
            let name = paths.find(|path| is_default(&settings.knitfile) && path.is_file())?;
            let shown = printable_path(&name).to_string();
            Some(Self { root: current.clone(), name, directory: BString::default(), shown })
        };
        let found = Self::search(&current, &settings.knitfile).or_else(default);
        found.ok_or_else(|| format!("{} does not exist", settings.knitfile))
    }

    pub fn find(start: &Path, settings: &Settings) -> Option<Self> {
        Self::search(&working_directory(start, settings).ok()?, &settings.knitfile)
    }

    fn search(current: &Path, wanted: &[u8]) -> Option<Self> {
        let is_file = |path: &Path| path.metadata().is_ok_and(|status| !status.is_dir());
        let path = as_path(wanted);
        let (root, name) = if path.is_absolute() {
            is_file(path).then_some((path.parent()?.canonicalize().ok()?, path.file_name()?.into()))?
        } else {
            let capital = [&wanted.get(..1)?.to_ascii_uppercase(), &wanted[1..]].concat();
            current.ancestors().find_map(|folder| {
                let name = [path, as_path(&capital)].into_iter().find(|name| is_file(&folder.join(name)))?;
                Some((folder.to_owned(), name.to_owned()))
            })?
        };
        let directory = if current == root { BString::default() } else { seen_from(current, &root) };
        let shown = printable_path(as_path(&seen_from(&root.join(&name), current))).to_string();
        Some(Self { root, name, directory, shown })
    }

    /// A digest of all that the graph depends on, apart from what the evaluation reads. A dry run or a tool has
    /// the key of the build.
    pub fn graph_key(&self, settings: &Settings) -> Option<Checksum> {
        // The graph is kept on disk, and another version of lmake may evaluate or encode it differently.
        let version = build_identity(&launch::sibling(SERVER_PROGRAM).ok()?).ok()?;
        let settings = Settings { dry_run: false, debug: false, tool: Vec::new(), ..settings.clone() };
        Some(Checksum::of_bytes(format!("knit {version} {self:?} {settings:?}").as_bytes()))
    }

    /// Each Knitfile of a directory has a state of its own.
    pub fn project(&self, settings: &Settings) -> Result<Project> {
        let name = self.name.strip_prefix(".").unwrap_or(&self.name);
        let name = as_bytes(if name.is_absolute() { Path::new("Knitfile.def") } else { name });
        let state = match settings.cache.as_slice() {
            b"" if is_default(name) => return Project::new(&self.root, "knit"),
            b"" => return Project::new(&self.root, &format!("knit-{}", flatten(name))),
            b"." => Path::new(".knit").join(flatten(name)),
            cache => expand_cache(cache)?.join(flatten(as_bytes(&self.root.join(as_path(name))))),
        };
        Project::with_state(&self.root, &self.root.join(state))
    }
}

fn is_default(name: &[u8]) -> bool {
    name == DEFAULT_KNITFILE.as_bytes() || name == b"Knitfile"
}

/// Where `-C` leads.
fn working_directory(start: &Path, settings: &Settings) -> std::result::Result<PathBuf, Fault> {
    // The last component makes sure that it is a directory.
    let directory = start.join(as_path(&settings.directory)).join(".").canonicalize();
    directory.map_err(|error| format!("cannot change to the directory {}: {error}", settings.directory))
}

/// Both are absolute.
fn seen_from(path: &Path, directory: &Path) -> BString {
    localize(as_bytes(path).trim_start_with(|character| character == '/'), as_bytes(directory))
}

fn expand_cache(cache: &[u8]) -> Result<PathBuf> {
    let Some(rest) = below(b"$cache", cache) else { return Ok(as_path(cache).to_owned()) };
    let folder = base_folder("XDG_CACHE_HOME", ".cache")
        .ok_or_else(|| Error::usage("cannot tell where $cache is").hint("set XDG_CACHE_HOME or HOME"))?;
    Ok(folder.join("knit").join(as_path(rest)))
}

/// A path as the name of one file, which no other path gets.
fn flatten(path: &[u8]) -> String {
    let escape = |&byte: &u8| match byte {
        b'.' | b'-' | b'_' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let name: String = path.iter().map(escape).collect();
    match name.len().checked_sub(LONGEST_NAME) {
        Some(excess) => format!("{:016x}{}", Checksum::of_bytes(path).0, &name[excess..]),
        None => name,
    }
}
