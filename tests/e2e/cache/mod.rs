//! Checkouts that share a directory cache.

mod directory;
mod hits;
mod safety;
mod surroundings;

use std::fs;
use std::path::PathBuf;

use crate::harness::{Repo, dedent};

/// `out` holds `a`, then `b`. Neither is declared.
const JOIN: &str = "
    class Join(Cached):
        target = 'out'
        cmd = 'cat a b'
";
const JOINED: &[(&str, &str)] = &[("a", "1"), ("b", "2")];

/// Rules that derive from `Cached` use the directory `cache`, beside the repository.
pub fn cached(rules: &str, files: &[(&str, &str)]) -> Repo {
    let repo = Repo::with("", files);
    let directory = repo.outside("cache");
    fs::create_dir(&directory).unwrap();
    repo.more_rules(&format!(
        "lmake.config.caches.team = dict(tag='dir', repo=lmake.root_dir, dir='{directory}', size=10**8)\n\
         class Cached(Rule):\n    cache = 'team'\n{}",
        dedent(rules)
    ));
    repo
}

/// The same sources at another path, with nothing built.
pub fn checkout(origin: &Repo) -> Repo {
    let repo = Repo::new();
    origin.sh(&format!("git ls-files -z | xargs -0 cp -P --parents -t {}", repo.root.display()));
    repo.sh("git add -f .");
    repo
}

/// The files in the folders of the cache beside `repo`.
fn entries(repo: &Repo) -> Vec<PathBuf> {
    let folders = fs::read_dir(repo.outside("cache")).unwrap().flatten();
    let files = folders.flat_map(|folder| fs::read_dir(folder.path()).into_iter().flatten().flatten());
    files.map(|file| file.path()).collect()
}
