//! A job runs as the command that asked for it would run it, whoever started the server.

use crate::harness::{Background, Repo, lacks_root, lacks_tool, skip};
use crate::ninja::folder::Folder;

const FACTS: &str = "echo $(nice) $(ulimit -Sn) $(ulimit -Hc) $(ulimit -Ss) $(nproc) $(ionice) $(id -G)";

fn reporting(command: &str) -> Repo {
    Repo::with(&format!("class Job(Rule):\n    target = '{{N:\\\\w+}}.out'\n    cmd = '{command}'\n"), &[])
}

/// Each prefix gets what it would give a child of its own. Gives the server's process after each.
#[track_caller]
fn follows(repo: &Repo, command: &str, prefixes: &[&str]) -> Vec<String> {
    let build = |(index, prefix): (usize, &&str)| {
        repo.sh(&format!("{prefix} lmake {index}.out"));
        let expected = repo.sh(&format!("{prefix} bash -c '{command}'")).stdout;
        assert_eq!(repo.read(format!("{index}.out")), expected, "under {prefix:?}");
        repo.read("LMAKE/server.pid")
    };
    prefixes.iter().enumerate().map(build).collect()
}

fn one_processor() -> String {
    let set = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
    format!("taskset -c {}", (0..).find(|&processor| set.is_set(processor).unwrap()).unwrap())
}

#[test]
fn one_server_gives_each_build_its_lower_priority_and_limits() {
    let lower =
        ["", "nice -n 7", "ulimit -n 99; ulimit -c 0; ulimit -Ss 4000;", &one_processor(), "ionice -c 3", ""];
    let servers = follows(&reporting(FACTS), FACTS, &lower);
    assert!(servers.iter().all(|server| *server == servers[0]), "{servers:?}");
}

#[test]
fn server_that_has_less_than_the_build_makes_way() {
    for less in ["nice -n 7", "ulimit -n 99;", &one_processor()] {
        follows(&reporting(FACTS), FACTS, &[less, ""]);
    }
}

#[test]
fn jobs_have_the_groups_of_their_build() {
    if !lacks_root() {
        follows(
            &reporting(FACTS),
            FACTS,
            &["", "setpriv --groups 77,78", "setpriv --regid 5 --clear-groups", ""],
        );
    }
}

#[test]
fn edges_of_a_manifest_follow_their_build_too() {
    let out = Folder::with("build out: run\n  cmd = nice > out", &[]);
    for prefix in ["nice -n 3", "nice -n 9", ""] {
        out.runs(&format!("rm -f out; {prefix} lmake-ninja"), "out");
        out.holds("out", &out.sh(&format!("{prefix} nice")).stdout);
    }
}

/// A prefix under which `../tools` is `../image`, if this machine allows it.
fn container(repo: &Repo) -> Option<&'static str> {
    const PREFIX: &str = "unshare -rm sh -c 'mount --bind ../image ../tools && exec \"$@\"' sh";
    for (folder, word) in [("tools", "host"), ("image", "container")] {
        repo.write(format!("../{folder}/cc"), format!("#!/bin/sh\necho {word}\n"));
        repo.sh(&format!("chmod +x ../{folder}/cc"));
    }
    let works = repo.try_sh(&format!("{PREFIX} true")).code == Some(0);
    if !works {
        skip("there are no mount namespaces");
    }
    works.then_some(PREFIX)
}

#[test]
fn build_in_a_container_gets_neither_the_tools_nor_the_results_of_the_host() {
    let repo = reporting("../tools/cc");
    let Some(container) = container(&repo) else { return };
    for (prefix, word) in [("", "host\n"), (container, "container\n"), ("", "host\n")] {
        repo.sh(&format!("{prefix} lmake a.out")).ran(1);
        repo.holds("a.out", word);
    }
}

#[test]
fn build_in_a_container_waits_for_those_of_the_host_and_two_watches_are_refused() {
    let repo = Repo::new();
    let (gate, Some(container)) = (repo.gate("gate"), container(&repo)) else { return };
    repo.rules(&format!(
        "class Job(Rule):\n    target = '{{N:.}}.out'\n    cmd = '{}; ../tools/cc'\n",
        gate.wait()
    ));
    let on_host = repo.start("a.out");
    gate.reached();
    let inside = Background::start(repo.command("sh").args(["-c", &format!("{container} lmake b.out")]));
    inside.wait_to_say("namespace: waiting for its builds to end");
    gate.open();
    on_host.finish().exits(0).ran(1);
    inside.finish().exits(0).ran(1);
    repo.holds("a.out", "host\n");
    repo.holds("b.out", "container\n");

    let watch = repo.start("--watch a.out");
    watch.wait_to_say("watching");
    let second =
        Background::start(repo.command("sh").args(["-c", &format!("{container} lmake --watch b.out")]));
    second.wait_to_say("another command watches through it");
}

#[test]
fn job_that_builds_its_own_folder_from_a_container_is_refused_and_does_not_hang() {
    let out =
        Folder::with("build inner: run\n  cmd = touch inner\nbuild outer: run\n  cmd = sh ../nested", &[]);
    let Some(container) = container(&out) else { return };
    out.write("../nested", format!("{container} lmake-ninja inner"));
    out.try_line("ninja outer").exits(1).says("one of its jobs waits for it");
}

#[test]
fn default_resources_follow_the_control_group_at_each_build() {
    if lacks_root() {
        return;
    }
    let repo = Repo::with(
        "import os\nassert 'LMAKE_CAPACITY' not in os.environ\nprint('has', lmake.config.backends.local.cpu, lmake.config.backends.local.mem)",
        &[],
    );
    let script = "
        mount -t tmpfs none /sys/fs/cgroup; cd /sys/fs/cgroup; mkdir cpu memory
        echo 50000 100000 > cpu.max; echo 50000 > cpu/cpu.cfs_quota_us; echo 100000 > cpu/cpu.cfs_period_us
        for bytes in 700000000 900000000; do
            echo $bytes > memory.max; echo $bytes > memory/memory.limit_in_bytes; lmake -C $OLDPWD
        done";
    repo.run(repo.command("unshare").args(["-m", "sh", "-ec", script]))
        .says("has 1 700\n")
        .says("has 1 900\n");
    repo.lmake("").says("has ").never_says("has 1 900\n");
}

#[test]
fn home_that_is_noexec_or_read_only_is_passed_over() {
    if lacks_root() {
        return;
    }
    for (options, method) in
        [("noexec", "auto"), ("noexec", "ld_preload"), ("noexec", "ld_audit"), ("ro", "auto")]
    {
        let repo = reporting("cat data");
        repo.more_rules(&format!("\nJob.autodep = '{method}'"));
        repo.add("data", "1");
        // The other homes are the test's own too.
        let script = format!(
            "mkdir ../home; mount -t tmpfs -o {options},mode=755 none ../home; export XDG_CACHE_HOME=$PWD/../home
             mkdir -p ~/.cache; mount -t tmpfs -o {options},mode=755 none ~/.cache
             lmake a.out; printf 2 > data; lmake a.out; lmake --stop"
        );
        repo.run(repo.command("unshare").args(["-m", "sh", "-ec", &script])).exits(0);
        repo.holds("a.out", "2");
    }
}

#[test]
fn user_with_no_home_builds() {
    if lacks_tool("setpriv") || lacks_root() {
        return;
    }
    let out = Folder::with("build out: copy ../src/a", &[("a", "1")]);
    // The programs may be below a home that only root enters.
    out.sh("mkdir ../../bin; for it in lmake lmake-ninja lmake-server lmake-runner; do cp $(command -v $it) ../../bin; done");
    out.sh("chown -R 54321 ../..");
    let as_user = "setpriv --reuid 54321 --regid 54321 --clear-groups env -u XDG_CACHE_HOME";
    out.runs(&format!("{as_user} ../../bin/lmake-ninja"), "out");
    out.sh(&format!("{as_user} ../../bin/lmake --stop"));
    out.holds("out", "1");
}
