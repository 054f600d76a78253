//! Tells whether a document's programs would give another result if they ran once more.
//!
//! The originals run on every call, so their users call them again until all is in place. That must still work.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use lmake_proto::checksum::Checksum;
use lmake_proto::job::{Read, Seen};
use lmake_proto::path::as_path;

use super::log;
use crate::flow::ClientRun;

/// Of the lists that TeX typesets as an earlier program left them, with no warning if they then change.
const EXTENSIONS: &str = "toc lof lot loa lol nav bbl ind gls acr nls";

#[derive(Default)]
pub struct Lists {
    contents: HashMap<PathBuf, Option<Checksum>>,
    /// Read or looked for.
    wanted: HashSet<PathBuf>,
    /// Changed since a program last wanted them.
    unread: HashSet<PathBuf>,
}

fn is_list(file: &Path) -> bool {
    file.extension().is_some_and(|extension| EXTENSIONS.split(' ').any(|known| extension == known))
}

fn content(file: &Path) -> Option<Checksum> {
    file.is_file().then(|| fs::read(file).ok()).flatten().map(|bytes| Checksum::of_bytes(&bytes))
}

impl Lists {
    /// Before a program runs that may write in `directory`, which is absolute.
    pub fn look_in(&mut self, directory: &Path) {
        let files = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
        for file in files.filter(|file| is_list(file)) {
            self.contents.entry(file).or_insert_with_key(|file| content(file));
        }
    }

    /// After each program.
    pub fn note_run(&mut self, run: &ClientRun) {
        for access in run.last_accesses().iter().filter(|access| is_list(as_path(&access.name))) {
            let file = run.path(&access.name);
            if access.read != Read::No {
                self.wanted.insert(file.clone());
                self.unread.remove(&file);
            }
            if access.written.is_some() {
                let now = content(&file);
                let before = self.contents.insert(file.clone(), now);
                let has_changed = before.map_or(access.seen == Seen::Absent, |before| before != now);
                if now.is_none() {
                    self.unread.remove(&file);
                } else if has_changed && self.wanted.contains(&file) {
                    self.unread.insert(file);
                }
            }
        }
    }

    /// After the last program.
    pub fn call_for_rerun(&self, run: &ClientRun) -> bool {
        !self.unread.is_empty() || log::asks_for_rerun(run)
    }
}
