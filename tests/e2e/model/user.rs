//! What the user has written, none of which lmake may lose.

use std::fs;
use std::path::Path;

use crate::harness::Repo;

/// What a job makes of any file that `UserFiles::write` wrote.
pub const HANDWRITTEN: u32 = 7;

#[derive(Default)]
pub struct UserFiles {
    /// Names and texts. No two texts are the same.
    files: Vec<(String, String)>,
    write_count: usize,
}

fn holds(path: &Path, text: &str) -> bool {
    fs::read_to_string(path).is_ok_and(|found| found == text)
}

fn holds_somewhere(path: &Path, text: &str) -> bool {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().any(|entry| holds_somewhere(&entry.path(), text)),
        Err(_) => holds(path, text),
    }
}

impl UserFiles {
    /// In place, if there is a file.
    pub fn write(&mut self, repo: &Repo, name: &str) {
        if repo.path(name).is_dir() {
            self.remove(repo, name);
        }
        self.give_up(repo, name);
        self.write_count += 1;
        let text = format!("{HANDWRITTEN} text {}\n", self.write_count);
        repo.write(name, &text);
        self.files.push((name.to_owned(), text));
    }

    /// A file or a whole directory, if it is there.
    pub fn remove(&mut self, repo: &Repo, name: &str) {
        self.give_up(repo, name);
        let _ = fs::remove_file(repo.path(name)).or_else(|_| fs::remove_dir_all(repo.path(name)));
    }

    /// What has already gone from there to the quarantine must stay in it.
    fn give_up(&mut self, repo: &Repo, top: &str) {
        self.files.retain(|(name, text)| !Path::new(name).starts_with(top) || !holds(&repo.path(name), text));
    }

    /// A recipe has set about replacing this file, as its author told it to.
    pub fn excuse(&mut self, repo: &Repo, replaced: &str) {
        self.files.retain(|(name, text)| name != replaced || holds(&repo.path(name), text));
    }

    pub fn stands_at(&self, repo: &Repo, place: &str) -> bool {
        self.files.iter().any(|(name, text)| name == place && holds(&repo.path(name), text))
    }

    /// One that is neither in its place nor in the quarantine.
    pub fn lost(&self, repo: &Repo) -> Option<&(String, String)> {
        let quarantines = ["LMAKE/quarantine", ".ninja_lmake_quarantine"].map(|name| repo.path(name));
        self.files.iter().find(|(name, text)| {
            !holds(&repo.path(name), text) && !quarantines.iter().any(|it| holds_somewhere(it, text))
        })
    }
}
