//! What the command line and the `.knit.toml` files ask for, together.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use bstr::{BString, ByteSlice};
use serde::Deserialize;

use super::Fault;
use super::arguments::Arguments;
use crate::escape::printable_path;
use crate::inputs::Inputs;
use crate::text::without_byte_order_mark;

pub const DEFAULT_KNITFILE: &str = "knitfile";

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub knitfile: BString,
    pub directory: BString,
    pub threads: i64,
    pub dry_run: bool,
    pub always: bool,
    pub quiet: bool,
    pub style: String,
    /// Empty if none is given: the state is then in the user's cache directory.
    pub cache: BString,
    pub hash: bool,
    pub updated: Vec<BString>,
    pub shell: BString,
    pub keep_going: bool,
    pub trace: bool,
    pub debug: bool,
    /// The tool's name, then its arguments. Empty for a build.
    pub tool: Vec<BString>,
    pub targets: Vec<BString>,
    /// The `cli` table.
    pub variables: Vec<(BString, BString)>,
}

/// The keys of `.knit.toml`.
#[derive(Default, Deserialize)]
pub struct Configuration {
    knitfile: Option<String>,
    directory: Option<String>,
    ncpu: Option<i64>,
    dryrun: Option<bool>,
    always: Option<bool>,
    quiet: Option<bool>,
    style: Option<String>,
    cache: Option<String>,
    hash: Option<bool>,
    updated: Option<Vec<String>>,
    shell: Option<String>,
    keepgoing: Option<bool>,
    trace: Option<bool>,
}

impl Configuration {
    /// Each key comes from the nearest file that has it.
    pub fn read(start: &Path, inputs: &Inputs) -> Result<Self, Fault> {
        let mut merged = toml::Table::new();
        for folder in start.ancestors().map(Path::to_owned).chain(user_folders()) {
            let path = folder.join(".knit.toml");
            inputs.note_file(&path);
            let table = read_table(&path)
                .map_err(|cause| format!("{}: {}", printable_path(&path), cause.trim_end()))?;
            for (key, value) in table {
                merged.entry(key).or_insert(value);
            }
        }
        merged.try_into().map_err(|error| format!(".knit.toml: {error}"))
    }
}

/// Its keys are put in lower case, as Knit takes them in any.
fn read_table(path: &Path) -> Result<toml::Table, String> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        // A folder that is closed to us says nothing.
        Err(error) if error.kind() == ErrorKind::NotFound || !path.exists() => return Ok(toml::Table::new()),
        Err(error) => return Err(error.to_string()),
    };
    let text = without_byte_order_mark(&bytes).to_str().map_err(|error| error.to_string())?;
    let table = text.parse::<toml::Table>().map_err(|error| error.to_string())?;
    let table: toml::Table = table.into_iter().map(|(key, value)| (key.to_lowercase(), value)).collect();
    // Here, a value of the wrong type can still be blamed on its file.
    table.clone().try_into::<Configuration>().map_err(|error| error.to_string().replace('\n', " "))?;
    Ok(table)
}

/// Where the user's and the system's `.knit.toml` and `Knitfile.def` are, the user's first.
pub fn user_folders() -> Vec<PathBuf> {
    let shared = env::var_os("XDG_DATA_DIRS").filter(|list| !list.is_empty());
    let shared = shared.unwrap_or_else(|| "/usr/local/share:/usr/share".into());
    let folders = base_folder("XDG_CONFIG_HOME", ".config").into_iter().chain(env::split_paths(&shared));
    folders.filter(|folder| folder.is_absolute()).map(|folder| folder.join("knit")).collect()
}

/// One of the XDG base directories.
pub fn base_folder(variable: &str, in_home: &str) -> Option<PathBuf> {
    let given = env::var_os(variable).map(PathBuf::from).filter(|folder| folder.is_absolute());
    given.or_else(|| Some(env::home_dir()?.join(in_home)))
}

impl Settings {
    pub fn max_jobs(&self) -> Result<u32, Fault> {
        match self.threads {
            ..=0 => Err("you must enable at least 1 core".into()),
            threads => Ok(threads.try_into().unwrap_or(u32::MAX)),
        }
    }

    pub fn new(arguments: Arguments, file: Configuration) -> Self {
        let bytes = |word: OsString| BString::from(word.into_vec());
        let text = |flag: Option<OsString>, key: Option<String>| flag.map(bytes).or(key.map(BString::from));
        let (mut targets, mut variables) = (Vec::new(), Vec::new());
        for word in arguments.words.into_iter().map(bytes) {
            match word.split_once_str("=") {
                Some((name, value)) => variables.push((name.into(), value.into())),
                None => targets.push(word),
            }
        }
        let updated = if arguments.updated.is_empty() {
            file.updated.into_iter().flatten().map(BString::from).collect()
        } else {
            arguments.updated.into_iter().map(bytes).collect()
        };
        let processors = || thread::available_parallelism().map_or(1, |count| count.get() as i64);
        let cache = text(arguments.cache, file.cache);
        Self {
            knitfile: text(arguments.file, file.knitfile).unwrap_or_else(|| DEFAULT_KNITFILE.into()),
            directory: text(arguments.directory, file.directory).unwrap_or_default(),
            threads: arguments.threads.or(file.ncpu).unwrap_or_else(processors),
            dry_run: arguments.dry_run.or(file.dryrun).unwrap_or(false),
            always: arguments.always_build.or(file.always).unwrap_or(false),
            quiet: arguments.quiet.or(file.quiet).unwrap_or(false),
            style: arguments.style.or(file.style).unwrap_or_else(|| "basic".into()),
            cache: cache.map(|cache| if cache.is_empty() { ".".into() } else { cache }).unwrap_or_default(),
            hash: arguments.hash.or(file.hash).unwrap_or(true),
            updated,
            shell: text(arguments.shell, file.shell).unwrap_or_else(|| "sh".into()),
            keep_going: arguments.keep_going.or(file.keepgoing).unwrap_or(false),
            trace: arguments.trace.or(file.trace).unwrap_or(true),
            debug: arguments.debug.unwrap_or(false),
            tool: arguments.tool.into_iter().map(bytes).collect(),
            targets,
            variables,
        }
    }
}
