//! The parts of the server and of the client import one way.

use std::fs;
use std::path::{Path, PathBuf};

const SERVER: &str = "channel events hints socket process sealed stack text workers files sparse client graph store plan \
    disk rules makefile planner backend cache record exec build query engine doctor daemon";
const CLIENT: &str = "text json error escape project location inputs console interrupt launch connection session \
    watch flow knit latex ninja commands";

/// Each source file of a crate but `lib.rs`: its part, its path from `src`, and its code without comments.
fn sources(package: &str) -> Vec<(String, PathBuf, String)> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let (mut found, mut waiting) = (Vec::new(), vec![top.clone()]);
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            waiting.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|suffix| suffix == "rs") && !path.ends_with("lib.rs") {
            let (text, name) = (fs::read_to_string(&path).unwrap(), path.strip_prefix(&top).unwrap());
            let part = name.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
            let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
            found.push((part.to_owned(), name.to_owned(), code.join("\n")));
        }
    }
    found
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The first word of each path that starts with `prefix`, even in braces.
fn heads<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let of_path = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => {
            list.split('}').next().unwrap().split(',').filter_map(|path| words(path).next()).collect()
        }
        None => Vec::from_iter(words(rest).next()),
    };
    code.split(prefix).skip(1).flat_map(of_path).collect()
}

#[test]
fn part_imports_only_those_before_it() {
    for (package, order) in [("server", SERVER), ("client", CLIENT)] {
        let place = |part: &str| order.split_whitespace().position(|known| known == part);
        for (part, path, code) in sources(package) {
            let own =
                place(&part).unwrap_or_else(|| panic!("{part} has no place in the order of the {package}"));
            let to_root = "super::".repeat(path.iter().count() - usize::from(path.ends_with("mod.rs")));
            for used in [heads(&code, "crate::"), heads(&code, &to_root)].concat() {
                assert!(
                    place(used).is_none_or(|other| other <= own),
                    "{package}/src/{} uses {used}",
                    path.display()
                );
            }
        }
    }
}

#[test]
fn rules_stay_behind_the_planner_and_the_engine_in_its_folder() {
    for (part, path, code) in sources("server") {
        let code: String = code.split('"').step_by(2).collect();
        let names = |wanted: &[&str]| words(&code).any(|word| wanted.contains(&word));
        let may_know_rules = ["rules", "makefile", "planner"].contains(&part.as_str());
        assert!(may_know_rules || !names(&["Rule", "Recipe"]), "{} names a rule", path.display());
        assert!(part == "engine" || !code.contains("impl Engine"), "{} adds to the engine", path.display());
    }
}
