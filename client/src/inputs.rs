//! What a front end read while it evaluated its build file. `--watch` polls this record, and the server keeps a
//! graph for as long as it holds.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::origin::Finding;
use lmake_proto::path::{as_bytes, as_path};

/// Clones share one record. Note each thing *before* reading it, so that a change in between is seen.
#[derive(Clone, Default)]
pub struct Inputs(Rc<RefCell<Record>>);

#[derive(Default)]
pub struct Record {
    /// By absolute path. The first finding stays.
    pub files: BTreeMap<(BString, Query), Finding>,
    pub searches: Vec<Search>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Query {
    Content,
    Exists,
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
            Query::Content => Finding::content(&path),
            Query::Exists => Finding::Exists(path.exists()),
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

    /// Runs a search for names, which a watch repeats in the same directory.
    pub fn search<E>(&self, find: impl Fn() -> Result<Vec<BString>, E> + 'static) -> Result<Vec<BString>, E> {
        let digest = |names: Option<&Vec<BString>>| {
            names.map_or(Checksum::ABSENT, |names| Checksum::of_bytes(&bstr::join("\0", names)))
        };
        let (directory, names) = (absolute(as_path(b".")), find());
        let repeat =
            move || digest(env::set_current_dir(&directory).ok().and_then(|()| find().ok()).as_ref());
        self.0
            .borrow_mut()
            .searches
            .push(Search { found: digest(names.as_ref().ok()), repeat: Rc::new(repeat) });
        names
    }
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}
