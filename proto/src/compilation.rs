//! One source that a job gave to a compiler, told in a way that holds for any checkout.

use bstr::{BString, ByteSlice};
use serde::{Deserialize, Serialize};

use crate::path;

/// Stands for the path of the checkout. No argument can hold it.
const ROOT_MARK: u8 = 0;

/// An entry of `compile_commands.json`. It is stored, in `LMAKE` and in caches.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compilation {
    /// Absolute. The other names start from it.
    pub directory: BString,
    pub file: BString,
    pub arguments: Vec<BString>,
    pub output: Option<BString>,
}

/// Marks `root` where it is a whole path or the start of one, as in `-I/root/x` or `-fdebug-prefix-map=/root=.`.
fn mark_root(word: &[u8], root: &[u8]) -> BString {
    let is_separator = |byte: &u8| b"=,:;\"' ".contains(byte);
    let (mut marked, mut done) = (BString::default(), 0);
    for start in word.find_iter(root) {
        let end = start + root.len();
        let starts_path = !word[..start].rsplit(is_separator).take(1).any(|before| before.contains(&b'/'));
        if starts_path && word.get(end).is_none_or(|next| *next == b'/' || is_separator(next)) {
            marked.extend(word[done..start].iter().chain([&ROOT_MARK]));
            done = end;
        }
    }
    marked.extend(&word[done..]);
    marked
}

impl Compilation {
    fn map(&self, change: impl Fn(&BString) -> BString) -> Self {
        Self {
            directory: change(&self.directory),
            file: change(&self.file),
            arguments: self.arguments.iter().map(&change).collect(),
            output: self.output.as_ref().map(&change),
        }
    }

    /// Without the path of the checkout that it ran in.
    pub fn portable(&self, root: &[u8]) -> Self {
        self.map(|word| mark_root(word, root))
    }

    /// What a portable one is for the checkout at `root`.
    pub fn local(&self, root: &[u8]) -> Self {
        self.map(|word| word.replace([ROOT_MARK], root).into())
    }

    fn absolute(&self, name: &[u8]) -> BString {
        path::normalize(&path::join(if path::is_absolute(name) { b"" } else { &self.directory }, name))
    }

    /// Only for one that is not portable.
    pub fn source_path(&self) -> BString {
        self.absolute(&self.file)
    }

    /// Only for one that is not portable.
    pub fn output_path(&self) -> Option<BString> {
        self.output.as_ref().map(|output| self.absolute(output))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_paths_in_the_checkout_follow_it() {
        assert_eq!(mark_root(b"-I/a/b/c", b"/a/b"), "-I\0/c");
        assert_eq!(mark_root(b"-fmap=/a/b=/a/b", b"/a/b"), "-fmap=\0=\0");
        assert_eq!(mark_root(b"-I/a/b2", b"/a/b"), "-I/a/b2");
        assert_eq!(mark_root(b"-I/x/a/b", b"/a/b"), "-I/x/a/b");
    }
}
