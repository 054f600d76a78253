//! Follows docs/tutorial.md to the letter.
//!
//! A block fenced as `LANGUAGE file=NAME` is written to that file, and one with `append=NAME` is added to
//! it. In a `console` block, each command must print what follows it, up to times and the order of lines.

use crate::harness::Repo;

const TUTORIAL: &str = include_str!("../../docs/tutorial.md");

fn comparable(text: &str) -> Vec<String> {
    let is_time = |word: &str| word.ends_with('s') && word[..word.len() - 1].parse::<f64>().is_ok();
    // Whether a job is slow enough for a `start` line depends on the machine, and so do its tools' paths.
    let lines = text.lines().filter(|line| !line.starts_with("start ") && !line.contains(" /"));
    let words =
        |line: &str| line.split_whitespace().filter(|word| !is_time(word)).collect::<Vec<_>>().join(" ");
    let mut lines: Vec<_> = lines.map(words).collect();
    lines.sort();
    lines
}

#[test]
fn tutorial_shows_what_really_happens() {
    let repo = Repo::bare();
    let mut commands = 0;
    for block in TUTORIAL.split("```").skip(1).step_by(2) {
        let (label, body) = block.split_once('\n').unwrap();
        if let Some((_, name)) = label.split_once(" file=") {
            repo.write(name, body);
        } else if let Some((_, name)) = label.split_once(" append=") {
            repo.write(name, repo.read(name) + body);
        } else {
            assert_eq!(label, "console", "this block would go untested");
            for step in format!("\n{body}").split("\n$ ").skip(1) {
                let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                let outcome = repo.try_sh(&format!("exec 2>&1; {command}"));
                assert!(
                    comparable(&outcome.stdout) == comparable(expected),
                    "expected\n{expected}\n{outcome}"
                );
                commands += 1;
            }
        }
    }
    assert!(commands > 10);
}
