//! What every tool has: its options, the manifest and the logs, and its standard output.

use std::cell::RefCell;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};

use bstr::BString;
use lmake_proto::path::{as_path, join};

use super::Traced;
use crate::ninja::arguments::Arguments;
use crate::ninja::deps_log::{self, DepsLog};
use crate::ninja::fault::{Fault, bytes, reason};
use crate::ninja::log::{self, Log};
use crate::ninja::manifest::{Manifest, NodeId};
use crate::ninja::message;
use crate::ninja::options::{Grammar, Item, Options};

pub struct Invocation<'a> {
    pub arguments: &'a Arguments,
    pub words: &'a [BString],
    pub traced: Traced<'a>,
    name: &'a [u8],
    stdout: RefCell<BufWriter<StdoutLock<'static>>>,
}

/// A tool's command line.
pub struct Request {
    options: Vec<Item>,
    pub words: Vec<BString>,
}

impl Request {
    /// The last value of an option, which is empty if it takes none.
    pub fn value(&self, letter: u8, long: &str) -> Option<&BString> {
        self.options.iter().rev().find_map(|item| match item {
            Item::Short(given, value) if *given == letter => Some(value),
            Item::Long(given, value) if *given == long => Some(value),
            _ => None,
        })
    }

    pub fn has(&self, letter: u8) -> bool {
        self.value(letter, "").is_some()
    }
}

/// A reader that has had enough, as `head` has, needs no message.
fn write_fault(error: io::Error) -> Fault {
    match error.kind() {
        ErrorKind::BrokenPipe => Fault(BString::default()),
        _ => Fault::error(bytes!("writing to stdout: ", reason(&error))),
    }
}

impl<'a> Invocation<'a> {
    pub fn new(arguments: &'a Arguments, name: &'a [u8], words: &'a [BString], traced: Traced<'a>) -> Self {
        let stdout = RefCell::new(BufWriter::with_capacity(64 << 10, io::stdout().lock()));
        Self { arguments, words, traced, name, stdout }
    }

    pub fn print(&self, text: impl AsRef<[u8]>) -> Result<(), Fault> {
        self.stdout.borrow_mut().write_all(text.as_ref()).map_err(write_fault)
    }

    pub fn line(&self, text: impl AsRef<[u8]>) -> Result<(), Fault> {
        self.print(text).and_then(|()| self.print("\n"))
    }

    pub fn flush(&self) -> Result<(), Fault> {
        self.stdout.borrow_mut().flush().map_err(write_fault)
    }

    /// Prints `usage` and fails, if that is asked for or an option is wrong.
    pub fn request(&self, grammar: Grammar, usage: &str) -> Result<Request, Fault> {
        let mut request = Request { options: Vec::new(), words: Vec::new() };
        for item in Options::with_grammar(grammar, self.words.to_vec()) {
            match item {
                Ok(Item::Word(word)) => request.words.push(word),
                Ok(Item::Short(b'h', _) | Item::Long("help", _)) | Err(_) => {
                    if let Err(complaint) = item {
                        message::to_stderr(bytes!(self.name, ": ", complaint, "\n"));
                    }
                    self.print(usage)?;
                    return Err(Fault(BString::default()));
                }
                Ok(option) => request.options.push(option),
            }
        }
        Ok(request)
    }

    /// Prints its warnings.
    pub fn manifest(&self) -> Result<Manifest, Fault> {
        let manifest = Manifest::load(&self.arguments.file, self.arguments.phony_cycle_is_error, &|_| ())?;
        manifest.warnings.iter().for_each(message::to_stderr);
        Ok(manifest)
    }

    /// Makes the directory of the logs, as ninja does for each tool that opens them.
    pub fn builddir(&self, manifest: &Manifest) -> Result<BString, Fault> {
        let builddir = manifest.variable("builddir");
        if !self.arguments.is_dry
            && let Err(error) = std::fs::create_dir_all(as_path(&builddir))
            && error.kind() != ErrorKind::AlreadyExists
        {
            return Err(Fault::error(bytes!("creating build directory ", builddir, ": ", reason(&error))));
        }
        Ok(builddir)
    }

    /// The files that .ninja_deps names become nodes, as in ninja.
    pub fn manifest_with_deps(&self) -> Result<(Manifest, DepsLog), Fault> {
        let mut manifest = self.manifest()?;
        let builddir = self.builddir(&manifest)?;
        log::discard_other_version(&builddir);
        let deps = DepsLog::load(&builddir).map_err(|error| {
            Fault::error(bytes!(
                "loading deps log ",
                join(&builddir, deps_log::NAME.as_bytes()),
                ": ",
                reason(&error)
            ))
        })?;
        for path in deps.paths() {
            manifest.find_or_add(path);
        }
        Ok((manifest, deps))
    }
}

pub fn load_log(builddir: &[u8]) -> Result<Log, Fault> {
    Log::load(builddir).map_err(|error| {
        Fault::error(bytes!("loading build log ", join(builddir, log::NAME.as_bytes()), ": ", reason(&error)))
    })
}

/// For the tools that do not read .ninja_deps.
pub fn goals(manifest: &Manifest, words: &[BString]) -> Result<Vec<NodeId>, Fault> {
    manifest.goals(words, &|_| None)
}

pub fn goals_with_deps(manifest: &Manifest, deps: &DepsLog, words: &[BString]) -> Result<Vec<NodeId>, Fault> {
    manifest.goals(words, &|name| {
        let mut records = deps.records();
        records
            .find(|record| record.inputs.iter().any(|input| *input == name))
            .map(|user| user.output.clone())
    })
}

/// Those that cannot be loaded are left out: they may not have been built yet.
pub fn load_dyndeps(manifest: &mut Manifest) {
    let mut files: Vec<_> = manifest.edges.iter().filter_map(|edge| edge.dyndep).collect();
    let mut seen = rustc_hash::FxHashSet::default();
    files.retain(|&file| seen.insert(file));
    for file in files {
        let _ = manifest.load_dyndep(file);
    }
}
