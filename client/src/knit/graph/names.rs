//! Gives each name one number, however a buildset spells it.

use std::borrow::Cow;
use std::rc::Rc;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{below, is_absolute, is_canonical, join, localize, normalize};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NameId(u32);

impl NameId {
    pub const BUILD: Self = Self(0);
    pub const ALL: Self = Self(1);

    pub fn is_special(self) -> bool {
        self == Self::BUILD || self == Self::ALL
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub struct Names {
    /// Absolute.
    root: BString,
    paths: Vec<Rc<[u8]>>,
    ids: FxHashMap<Rc<[u8]>, NameId>,
}

/// `name` without its detours.
pub fn tidy(name: &[u8]) -> Cow<'_, [u8]> {
    if is_canonical(name) {
        return name.into();
    }
    let name = normalize(name);
    if name.is_empty() { b".".into() } else { Vec::from(name).into() }
}

fn is_outside(path: &[u8]) -> bool {
    is_absolute(path) || path == b".." || path.starts_with(b"../")
}

impl Names {
    pub fn new(root: BString, expected: usize) -> Self {
        let ids = FxHashMap::with_capacity_and_hasher(expected, Default::default());
        let mut names = Self { root, paths: Vec::with_capacity(expected), ids };
        names.add(b"", b":build");
        names.add(b"", b":all");
        names
    }

    pub fn count(&self) -> usize {
        self.paths.len()
    }

    /// From the root, or absolute.
    pub fn path(&self, id: NameId) -> &Rc<[u8]> {
        &self.paths[id.index()]
    }

    pub fn add(&mut self, directory: &[u8], name: &[u8]) -> NameId {
        let path = self.locate(directory, name);
        if let Some(&id) = self.ids.get(&*path) {
            return id;
        }
        let (id, path) = (NameId(self.paths.len() as u32), Rc::<[u8]>::from(path));
        self.paths.push(path.clone());
        self.ids.insert(path, id);
        id
    }

    pub fn find(&self, directory: &[u8], name: &[u8]) -> Option<NameId> {
        self.ids.get(&*self.locate(directory, name)).copied()
    }

    fn locate<'n>(&self, directory: &[u8], name: &'n [u8]) -> Cow<'n, [u8]> {
        let path = if directory.is_empty() || is_absolute(name) || matches!(name, b":all" | b":build") {
            tidy(name)
        } else {
            tidy(&join(directory, name)).into_owned().into()
        };
        if is_outside(&path)
            && let Some(inside) = below(&self.root, &self.absolute(&path))
        {
            return tidy(inside).into_owned().into();
        }
        path
    }

    pub fn absolute(&self, path: &[u8]) -> BString {
        if is_absolute(path) { path.into() } else { normalize(&join(&self.root, path)) }
    }

    /// How a rule of `directory` would write `path`.
    pub fn seen_from<'p>(&self, directory: &[u8], path: &'p [u8]) -> Cow<'p, [u8]> {
        match below(directory, path) {
            Some(rest) if !rest.is_empty() && (directory.is_empty() || !is_outside(rest)) => rest.into(),
            _ if is_absolute(path) => path.into(),
            _ if is_outside(directory) => Vec::from(self.route(directory, path)).into(),
            _ => Vec::from(localize(path, directory)).into(),
        }
    }

    /// The relative way from `directory` to `path`, even if either is absolute.
    pub fn route(&self, directory: &[u8], path: &[u8]) -> BString {
        let from_top = |path| self.absolute(path).trim_start_with(|letter| letter == '/').to_vec();
        localize(&from_top(path), &from_top(directory))
    }
}
