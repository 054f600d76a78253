//! What the commands do before they need a server: help, bad arguments and checksums.

use crate::harness::{COPY, Repo};

#[test]
fn every_command_has_a_version_and_help_with_an_example() {
    let repo = Repo::bare();
    for command in ["lmake", "lshow", "lforget", "lfreeze", "xxhsum"] {
        repo.sh(&format!("{command} --help")).says("Example").says(&format!("\n  {command} "));
        repo.sh(&format!("{command} --version")).says(&format!("{command} {}", env!("CARGO_PKG_VERSION")));
    }
}

#[test]
fn outside_a_repository_commands_name_the_missing_file() {
    let repo = Repo::bare();
    for command in ["lmake a", "lmake --stop", "lshow -d a", "lforget a", "lfreeze -l"] {
        repo.try_sh(command).exits(2).says("no Lmakefile.py in").says("cd into a repository");
    }
}

#[test]
fn bad_usage_exits_2_and_starts_no_server() {
    let repo = Repo::with(COPY, &[]);
    for command in [
        "lmake --no-such-flag",
        "lmake -j 0 a",
        "lmake -j many a",
        "lmake --stop a",
        "lmake --python-path -m",
        "lshow",
        "lshow -d -e a",
        "lforget",
        "lforget -e a",
        "lfreeze",
        "lfreeze -a",
        "lfreeze -l a",
        "lfreeze -a -d a",
        "xxhsum",
    ] {
        repo.try_sh(command).exits(2).says("--help");
    }
    repo.lmake_refuses("-C nowhere a").says("nowhere");
    repo.lmake_refuses("../a").says("../a is outside the repository");
    repo.lmake_refuses("/etc/passwd").says("outside the repository");
    repo.lmake_refuses(".").says("root of the repository");
    repo.try_sh("lmake ''").exits(2).says("empty");
    repo.lmake("--stop");
    assert!(!repo.exists("LMAKE"));
}

#[test]
fn client_without_its_server_program_says_how_to_install() {
    let repo = Repo::with(COPY, &[]);
    repo.try_sh("cp $(command -v lmake) ..; ../lmake a").exits(1).says("lmake-server").says("one folder");
}

#[test]
fn server_that_cannot_start_is_given_up_on() {
    let repo = Repo::with(COPY, &[]);
    repo.sh(
        "cp $(command -v lmake) ..; printf '#!/bin/sh\nexit 7' > ../lmake-server; chmod +x ../lmake-server",
    );
    repo.try_sh("../lmake a").exits(1).says("ended before it answered").says("7");
}

#[test]
fn xxhsum_tells_content_execute_permission_and_links_apart() {
    let repo = Repo::bare();
    repo.sh("printf a > a; printf a > same; printf b > other; printf a > run; chmod +x run; ln -s a link");
    let checksum = |name: &str| repo.sh(&format!("xxhsum {name}")).stdout;
    let plain = checksum("a");
    assert!(plain.len() == 17 && plain.trim_end().bytes().all(|digit| digit.is_ascii_hexdigit()), "{plain}");
    assert_eq!(checksum("same"), plain);
    for name in ["other", "run", "link"] {
        assert_ne!(checksum(name), plain, "{name}");
    }
    assert_eq!(checksum("absent"), "ffffffffffffffff\n");
}
