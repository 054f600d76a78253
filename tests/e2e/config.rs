//! Each key of `lmake.config`, and the admin directories. The console has its own tests.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::{COPY, Repo, is_alive, wait_for};

fn configure(repo: &Repo, setting: &str) {
    repo.more_rules(&format!("lmake.config.{setting}"));
}

#[test]
fn link_support_says_which_links_are_followed() {
    let rules = "class Job(Rule):\n    target = 'out'\n    cmd = 'cat file-link directory-link/b'";
    let repo = Repo::with(rules, &[("a", ""), ("directory/b", "")]);
    repo.sh("ln -s a file-link; ln -s directory directory-link; git add .");
    let follows = |level: &str| {
        configure(&repo, &format!("link_support = '{level}'"));
        // Where a link is not followed, what lies behind it passes for an unknown file.
        repo.try_lmake("out");
        let deps = repo.deps("out");
        ["a", "directory/b"].map(|name| deps.iter().any(|dep| dep == name))
    };
    assert_eq!(follows("Full"), [true, true]);
    assert_eq!(follows("File"), [true, false]);
    assert_eq!(follows("none"), [false, false]);
}

#[test]
fn track_outside_says_which_outside_files_count() {
    let repo = Repo::new();
    let (program, data) = (repo.outside("program"), repo.outside("data"));
    repo.rules(&format!("class Job(Rule):\n    target = 'out'\n    cmd = '{program}; cat {data}'"));
    repo.sh(&format!("echo '#!/bin/sh' > {program}; chmod +x {program}; touch {data}"));
    for (level, runs) in [("none", [0, 0]), ("programs", [1, 0]), ("all", [1, 1])] {
        configure(&repo, &format!("track_outside = '{level}'"));
        repo.lmake("out");
        for (file, count) in [&program, &data].into_iter().zip(runs) {
            repo.write(file, repo.read(file) + "#\n");
            repo.lmake("out").ran(count);
        }
    }
}

#[test]
fn server_without_watch_uses_no_inotify_and_still_sees_edits() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    let is_watching = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", repo.server_pid())).unwrap();
        let inode = format!(" ino:{:x} ", repo.root.metadata().unwrap().ino());
        descriptors
            .flatten()
            .any(|entry| fs::read_to_string(entry.path()).is_ok_and(|text| text.contains(&inode)))
    };
    repo.lmake("a.copy");
    assert!(is_watching());
    configure(&repo, "watch = False");
    repo.lmake("a.copy").ran(0);
    assert!(!is_watching());
    repo.write("a", "2");
    repo.lmake("a.copy").ran(1);
}

#[test]
fn idle_timeout_ends_the_server() {
    let repo = Repo::with(COPY, &[]);
    repo.lmake("");
    let server = repo.server_pid();
    configure(&repo, "idle_timeout = 0.1");
    repo.lmake("");
    wait_for("the server to exit", || !is_alive(server));
}

#[test]
fn heartbeat_notices_a_runner_that_no_longer_answers() {
    let repo = Repo::new();
    let once = repo.outside("once");
    repo.rules(&format!(
        "
        lmake.config.heartbeat = 0.1
        class Job(Rule):
            target = 'out'
            cmd = '[ -e {once} ] || (touch {once}; kill -STOP $PPID); printf made'
        "
    ));
    repo.try_lmake("out");
    repo.lmake("out");
    repo.holds("out", "made");
}

#[test]
fn depth_and_length_limits_end_the_search_for_a_rule() {
    let repo = Repo::with(COPY, &[("a", "")]);
    let deep = format!("a{}", ".copy".repeat(6));
    configure(&repo, "max_dep_depth = 4");
    repo.lmake_fails(&deep).ran(0).says("infinite");
    configure(&repo, "max_dep_depth = None");
    configure(&repo, &format!("path_max = {}", deep.len() - 1));
    repo.lmake_fails(&deep).ran(0);
    configure(&repo, "path_max += 1");
    repo.lmake(&deep).ran(6);
}

#[test]
fn max_error_lines_bounds_the_summary() {
    let repo = Repo::with("class Bad(Rule):\n    target = 'bad{:.}'\n    cmd = 'false'", &[]);
    let listed = || {
        let outcome = repo.lmake_fails("bad1 bad2 bad3");
        ["bad1", "bad2", "bad3"].into_iter().filter(|name| outcome.summary().contains(name)).count()
    };
    assert_eq!(listed(), 3);
    configure(&repo, "max_error_lines = 2");
    assert_eq!(listed(), 2);
}

#[test]
fn trace_size_bounds_the_servers_log() {
    let repo = Repo::with(COPY, &[("a", "")]);
    let lines_after_a_build = |target: &str| {
        repo.sh(&format!("LMAKE_LOG=debug lmake {target}{}", ".copy".repeat(4)));
        repo.read("LMAKE/trace/server.log").lines().count()
    };
    assert!(lines_after_a_build("a") > 2);
    configure(&repo, "trace_size = 2");
    assert!(lines_after_a_build("Lmakefile.py") <= 2);
}

#[test]
fn margin_distrusts_a_young_dependency_that_a_job_discovers() {
    let repo =
        Repo::with("class Job(Rule):\n    target = '{File:.+}.out'\n    cmd = 'cat $File'", &[("a", "")]);
    repo.lmake("a.out").ran(1);
    configure(&repo, "backends.local.margin = 1000");
    repo.add("b", "");
    repo.lmake("b.out").ran(2);
    repo.lmake("b.out").ran(0);
}

#[test]
fn admin_directories_take_the_store_and_the_temporary_files() {
    let repo = Repo::new();
    let (local, remote) = (repo.outside("local"), repo.outside("remote"));
    repo.rules(&format!(
        "
        lmake.local_admin_dir = '{local}'
        lmake.remote_admin_dir = '{remote}'
        class Job(Rule):
            target = 'out'
            cmd = 'echo $TMPDIR'
        "
    ));
    repo.lmake("out");
    assert!(repo.read("out").starts_with(&remote));
    assert!(repo.exists(format!("{local}/db")) && !repo.exists("LMAKE/db"));
    repo.lmake("--stop");
    repo.lmake("out").ran(0);
}
