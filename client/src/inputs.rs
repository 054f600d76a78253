//! What a front end read while it evaluated its build file. `--watch` polls this record, and the server keeps a
//! graph for as long as it holds.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::env;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::origin::{Finding, Origin};
use lmake_proto::path::{as_bytes, as_path};

use crate::project::Project;

/// Clones share one record. Note each thing *before* reading it, so that a change in between is seen.
#[derive(Clone, Default)]
pub struct Inputs(Rc<RefCell<Record>>);

#[derive(Default)]
pub struct Record {
    /// By absolute path. The first finding stays.
    pub files: BTreeMap<(BString, Query), Finding>,
    pub searches: Vec<Search>,
    variables: BTreeMap<BString, Option<Checksum>>,
    is_volatile: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Query {
    Content,
    /// The content of a file that jobs write, such as a depfile. A watch leaves it to the server.
    BuiltContent,
    Exists,
    Entries,
}

/// A glob. It lets a watch ignore the new files that do not match.
#[derive(Clone)]
pub struct Search {
    pub found: Checksum,
    pub repeat: Rc<dyn Fn() -> Checksum>,
}

impl Inputs {
    pub fn record(&self) -> Ref<'_, Record> {
        self.0.borrow()
    }

    /// A relative path is from the current directory.
    pub fn note(&self, path: &Path, query: Query) -> Finding {
        let path = absolute(path);
        *self.0.borrow_mut().files.entry((as_bytes(&path).into(), query)).or_insert_with(|| match query {
            Query::Content | Query::BuiltContent => Finding::content(&path),
            Query::Exists => Finding::Exists(path.exists()),
            Query::Entries => Finding::entries(&path),
        })
    }

    /// Call it before reading a file, or looking for one to read.
    pub fn note_file(&self, path: &Path) {
        self.note(path, Query::Content);
    }

    /// For a file that is read if it is there.
    pub fn is_file(&self, path: &Path) -> bool {
        self.note_file(path);
        path.is_file()
    }

    pub fn exists(&self, path: &Path) -> bool {
        self.note(path, Query::Exists) == Finding::Exists(true)
    }

    /// A watch repeats the search in the same directory. `None` stands for an error.
    pub fn note_search(
        &self,
        found: Option<&[BString]>,
        search: impl Fn() -> Option<Vec<BString>> + 'static,
    ) {
        let digest = |names: Option<&[BString]>| {
            names.map_or(Checksum::ABSENT, |names| Checksum::of_bytes(&bstr::join("\0", names)))
        };
        let directory = absolute(as_path(b"."));
        let repeat = move || digest(env::set_current_dir(&directory).ok().and_then(|()| search()).as_deref());
        self.0.borrow_mut().searches.push(Search { found: digest(found), repeat: Rc::new(repeat) });
    }

    pub fn note_variable(&self, name: BString) {
        let value = env::var_os(as_path(&name)).map(|value| Checksum::of_bytes(value.as_encoded_bytes()));
        self.0.borrow_mut().variables.entry(name).or_insert(value);
    }

    /// The evaluation had an effect, or read something that is not on record.
    pub fn mark_volatile(&self) {
        self.0.borrow_mut().is_volatile = true;
    }

    /// With no summary or details yet. `None` if another evaluation may differ though the record holds.
    pub fn origin(&self, project: &Project, key: Checksum) -> Option<Origin> {
        let record = self.record();
        if record.is_volatile {
            return None;
        }
        let mut files = Vec::with_capacity(record.files.len());
        for ((path, query), &finding) in &record.files {
            let is_read = matches!(query, Query::Content | Query::Entries);
            let target = is_read.then(|| as_path(path).canonicalize().ok()).flatten();
            if finding == Finding::Content(Checksum::UNKNOWN)
                || path.contains(&0)
                || is_kernel_file(as_path(path))
                || target.as_deref().is_some_and(is_kernel_file)
            {
                return None;
            }
            // A name has no `..`, and dropping one is right only while it follows a real directory.
            for directory in left_directories(as_path(path)).filter(|it| !project.root.starts_with(it)) {
                let parent = directory.parent()?;
                files.push((project.name(as_bytes(parent)), Finding::entries(parent)));
                directory.symlink_metadata().ok().filter(|status| status.is_dir())?;
            }
            files.push((project.name(path), finding));
        }
        let variables = record.variables.clone().into_iter().collect();
        Some(Origin { key, files, variables, ..Origin::default() })
    }
}

/// These differ from one process to the next, or change with no sign.
fn is_kernel_file(path: &Path) -> bool {
    ["/proc", "/sys", "/dev"].iter().any(|top| path.starts_with(top)) && !path.starts_with("/dev/shm")
}

/// The directories that `path` leaves by `..`.
fn left_directories(path: &Path) -> impl Iterator<Item = PathBuf> {
    let mut current = PathBuf::new();
    path.components().filter_map(move |component| {
        if component != Component::ParentDir {
            current.push(component);
            return None;
        }
        let left = current.clone();
        current.pop();
        Some(left)
    })
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}
