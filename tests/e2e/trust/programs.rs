//! Searches in `PATH`, and what else a job takes from the command that asked for it.

use crate::cache::{cached, checkout};
use crate::harness::Repo;

fn install(repo: &Repo, name: &str, says: &str) {
    repo.write(repo.outside(name), format!("#!/bin/sh\necho {says}\n"));
    repo.sh(&format!("chmod +x {}", repo.outside(name)));
}

fn rule(repo: &Repo, base: &str, command: &str) -> String {
    let path = format!("{}:{}:/usr/bin:/bin", repo.outside("early"), repo.outside("late"));
    format!("class Use({base}):\n    target = 'out'\n    env = {{'PATH': '{path}'}}\n    cmd = '{command}'")
}

#[test]
fn program_installed_earlier_in_the_path_is_used() {
    for command in ["tool", "set -e; tool", "env tool", "sh -c tool", "PATH=$HOME/../own:$PATH; tool"] {
        let repo = Repo::with("", &[]);
        install(&repo, "late/tool", "old");
        repo.more_rules(&rule(&repo, "Rule", command));
        repo.lmake("out");
        install(&repo, if command.contains("own") { "own/tool" } else { "early/tool" }, "new");
        repo.lmake("out").ran(1);
        repo.holds("out", "new\n");
        install(&repo, "early/other", "");
        repo.lmake("out").ran(0);
    }
}

#[test]
fn program_that_was_not_found_is_used_once_it_is_there_and_no_longer() {
    let repo = Repo::with("", &[]);
    repo.more_rules(&rule(&repo, "Rule", "command -v tool >/dev/null && echo yes || echo no"));
    repo.sh("lmake out >&2; cat out").prints(&["no"]);
    install(&repo, "late/tool", "");
    repo.sh("lmake out >&2; cat out").prints(&["yes"]);
    repo.remove(repo.outside("late/tool"));
    repo.sh("lmake out >&2; cat out").prints(&["no"]);
}

#[test]
fn program_that_was_not_found_makes_a_miss_once_it_is_there() {
    let origin = cached("", &[]);
    origin.more_rules(&rule(&origin, "Cached", "tool 2>/dev/null || echo none"));
    origin.lmake("out");
    checkout(&origin).lmake("out").event("hit_done", "out");
    install(&origin, "late/tool", "here");
    checkout(&origin).sh("lmake out >&2; cat out").prints(&["here"]);
}

#[test]
fn knit_minds_a_new_path_only_if_it_leads_to_another_program() {
    let repo = Repo::with_knit_rules("$ out:\n    (tool; extra) > out 2>/dev/null || true", &[]);
    for (name, says) in [("one/tool", "1"), ("two/tool", "2"), ("more/extra", "3"), ("unrelated/x", "")] {
        install(&repo, name, says);
    }
    repo.sh("mkdir ../alias; ln -s ../one/tool ../alias");
    for (folders, has_run, text) in [
        ("one", true, "1\n"),
        ("unrelated one", false, "1\n"),
        ("alias", false, "1\n"),
        ("one two", false, "1\n"),
        ("two one", true, "2\n"),
        ("two more", true, "2\n3\n"),
        ("two", true, "2\n"),
    ] {
        let path: String = folders.split(' ').map(|folder| repo.outside(folder) + ":").collect();
        assert_eq!(
            repo.sh(&format!("PATH={path}$PATH lmake-knit")).stdout.contains("> out"),
            has_run,
            "{folders}"
        );
        repo.holds("out", text);
    }
}

#[test]
fn umask_is_that_of_the_build_even_through_a_cache() {
    let origin = cached("class Make(Cached):\n    target = 'out/{Name:.}/file'\n    cmd = 'echo'", &[]);
    let modes = |repo: &Repo, umask, name| {
        repo.sh(&format!("umask {umask}; lmake out/{name}/file >&2; stat -c %a out/{name} out/{name}/file"))
    };
    modes(&origin, "077", "a").prints(&["700", "600"]);
    modes(&origin, "022", "b").prints(&["755", "644"]);
    let other = checkout(&origin);
    modes(&other, "022", "a").prints(&["755", "644"]);
    modes(&other, "077", "b").prints(&["700", "600"]);
}
