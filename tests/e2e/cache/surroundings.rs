//! A hit needs the same files around the checkout, and the same programs in `PATH`.

use super::{cached, checkout};
use crate::harness::{Repo, programs};

fn running(command: &str) -> Repo {
    cached(&format!("class Run(Cached):\n    target = 'out'\n    cmd = '{command}'"), &[])
}

fn install(repo: &Repo, name: &str, word: &str) {
    repo.write(name, format!("#!/bin/sh\necho {word}\n"));
    repo.sh(&format!("chmod +x {name}"));
}

#[test]
fn file_beside_the_checkout_is_that_checkouts_own() {
    for command in ["../near/tool", "sh ../near/tool", "cd ../near && sh tool", "$(dirname $PWD)/near/tool"] {
        let first = running(command);
        install(&first, "../near/tool", "one");
        first.lmake("out");
        checkout(&first).lmake_fails("out").count("hit_done", 0);
        let (same, other) = (checkout(&first), checkout(&first));
        install(&other, "../near/tool", "two");
        other.lmake("out").ran(1);
        other.holds("out", "two\n");
        install(&same, "../near/tool", "one");
        same.lmake("out").ran(0);
        install(&same, "../near/tool", "three");
        same.sh("rm out; lmake out");
        same.holds("out", "three\n");
    }
}

#[test]
fn program_beside_the_checkout_stays_a_dep_after_a_hit() {
    let first = running("../tool");
    let second = checkout(&first);
    install(&first, "../tool", "one");
    install(&second, "../tool", "one");
    first.lmake("out");
    second.lmake("out").ran(0);
    install(&second, "../tool", "two");
    second.lmake("out").ran(1);
}

#[test]
fn neighbour_that_was_absent_listed_or_behind_a_link_counts() {
    let first = running("cat ../local 2>/dev/null; ls ../list; cd ../link; cat file");
    let prepared = |change: &str| {
        let repo = checkout(&first);
        let link = format!("ln -s {} ../link", first.outside("one"));
        repo.sh(&format!("mkdir ../list ../two; echo two > ../two/file; {link}; {change}"));
        repo
    };
    first.write("../one/file", "one\n");
    // As it is named, this directory is no neighbour.
    first.more_rules(&format!("\nRun.env = {{'FAR': '{}'}}", first.outside("one")));
    let origin = prepared("lmake out");
    origin.holds("out", "one\n");
    for (change, out) in [
        ("echo set > ../local", "set\none\n"),
        ("touch ../list/new", "new\none\n"),
        ("ln -sfn two ../link", "two\n"),
    ] {
        prepared(&format!("{change}; lmake out")).holds("out", out);
    }
    prepared("true").lmake("out").ran(0);
}

#[test]
fn result_that_holds_a_neighbours_path_or_climbed_to_the_top_is_not_shared() {
    for command in ["realpath -e ../data", "cat ../../../../../../../../../../../../etc/passwd"] {
        let first = running(command);
        let second = checkout(&first);
        for repo in [&first, &second] {
            repo.write("../data", "");
            repo.lmake("out").ran(1);
        }
    }
}

#[test]
fn temporary_directory_beside_the_checkout_is_no_neighbour() {
    let first = running("realpath -e $TMPDIR > /dev/null");
    let second = checkout(&first);
    first.more_rules("\nlmake.remote_admin_dir = '../one'");
    second.more_rules("\nlmake.remote_admin_dir = '../two'");
    first.lmake("out");
    second.lmake("out").ran(0);
}

#[test]
fn program_that_would_now_be_found_first_is_a_miss() {
    let first = running("tool; true");
    let [early, late] = ["early", "late"].map(|folder| first.outside(folder));
    first.more_rules(&format!("\nRun.env = {{'PATH': '{early}:{late}'}}"));
    install(&first, "../late/tool", "late");
    first.lmake("out");
    checkout(&first).lmake("out").ran(0);
    install(&first, "../early/tool", "early");
    let second = checkout(&first);
    second.lmake("out");
    second.holds("out", "early\n");
}

#[test]
fn program_beside_lmake_is_each_users_own() {
    let first = running("tool; true");
    let users = [checkout(&first), checkout(&first)];
    for (user, word) in users.iter().zip(["one", "two"]) {
        let (own, folder) = (programs().display(), first.outside(word));
        let own = format!("{own}/lmake {own}/lmake-server {own}/lmake-runner {folder}");
        user.sh(&format!("mkdir {folder}; ln {own} || cp {own}"));
        install(user, &format!("{folder}/tool"), word);
        user.sh(&format!("{folder}/lmake out; {folder}/lmake --stop"));
        user.holds("out", &format!("{word}\n"));
    }
}
