//! The server's life: one for each repository, shared, detached, and gone when it should be.

use std::fs;
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use nix::unistd::{geteuid, getsid};

use crate::harness::{COPY, Gate, Repo, is_alive, programs, wait_for};

/// The job `slow` counts its runs in `../runs`, then waits at the gate.
fn gated() -> (Repo, Gate) {
    let repo = Repo::with(&format!("lmake.config.backends.local.cpu = 4\n{COPY}"), &[("a", "1")]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!(
        "class Slow(Rule):\n    target = 'slow'\n    cmd = 'echo run >> ../runs; {}'",
        gate.wait()
    ));
    (repo, gate)
}

#[test]
fn twenty_clients_at_once_get_one_server_and_one_run() {
    let repo = Repo::with("class Count(Rule):\n    target = 'out'\n    cmd = 'echo run >> ../runs'", &[]);
    let builds: Vec<_> = (0..20).map(|_| repo.start("out")).collect();
    for build in builds {
        build.finish().exits(0);
    }
    repo.holds("../runs", "run\n");
    let command_line = format!("lmake-server\0{}\0", repo.root.display());
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let command_lines = processes.filter_map(|process| fs::read(process.path().join("cmdline")).ok());
    assert_eq!(command_lines.filter(|line| line.ends_with(command_line.as_bytes())).count(), 1);
}

#[test]
fn server_keeps_nothing_of_the_client_that_started_it() {
    let repo = Repo::with(
        "class Signals(Rule):\n    target = 'out'\n    cmd = 'grep -E \"SigIgn|SigBlk\" /proc/self/status'",
        &[],
    );
    repo.sh("trap '' USR1 QUIT; SECRET=1 lmake out 7> ../held 2>&1 | cat");
    repo.holds("out", "SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\n");
    let server = repo.server_pid();
    assert_eq!(getsid(Some(server)), Ok(server));
    assert!(!repo.read(format!("/proc/{server}/environ")).contains("SECRET"));
    repo.sh(&format!("ls -l /proc/{server}/fd/")).never_says("held");
}

#[test]
fn stop_kills_jobs_and_returns_once_the_server_is_gone() {
    let (repo, gate) = gated();
    repo.lmake("a.copy");
    let build = repo.start("slow");
    let (job, server) = (gate.reached(), repo.server_pid());
    repo.lmake("--stop");
    assert!(!is_alive(server));
    wait_for("the job to die", || !is_alive(job));
    assert_ne!(build.finish().code, Some(0));
    repo.lmake("--stop");
    gate.open();
    repo.lmake("a.copy slow").ran_only(&["slow"]);
}

#[test]
fn idle_server_exits_and_the_next_one_remembers() {
    let rules = "lmake.config.idle_timeout = 0.2\nclass Pid(Rule):\n    target = 'out'\n    cmd = 'cat LMAKE/server.pid'";
    let repo = Repo::with(rules, &[]);
    repo.lmake("out");
    let server = nix::unistd::Pid::from_raw(repo.read("out").trim().parse().unwrap());
    wait_for("the server to exit", || !is_alive(server));
    repo.lmake("out").ran(0);
}

#[test]
fn server_exits_when_its_repository_is_deleted() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    let server = repo.server_pid();
    fs::remove_dir_all(&repo.root).unwrap();
    wait_for("the server to exit", || !is_alive(server));
    assert!(!repo.root.exists());
}

#[test]
fn moved_copied_and_emptied_repositories_just_work() {
    let mut repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    let deep = repo.path(repo.outside(&"long".repeat(50)));
    fs::rename(&repo.root, &deep).unwrap();
    repo.root = deep;
    repo.lmake("a.copy").count("done", 0).never_says("quarantine");
    repo.sh("cp -a . ../twin; cd ../twin; trap 'lmake --stop' EXIT; printf 2 > a; lmake a.copy");
    repo.holds("../twin/a.copy", "2");
    repo.holds("a.copy", "1");
    repo.sh("rm -r LMAKE; printf 3 > a");
    repo.lmake("a.copy");
    repo.holds("a.copy", "3");
    assert!(repo.exists("LMAKE/last_output"));
}

#[test]
fn shared_job_outlives_the_client_that_started_it() {
    let (repo, gate) = gated();
    let first = repo.start("slow");
    gate.reached();
    let second = repo.start("slow a.copy");
    second.wait_to_say("done");
    first.interrupt();
    first.finish().exits(130);
    gate.open();
    second.finish().exits(0).event("done", "slow");
    repo.holds("../runs", "run\n");
}

#[test]
fn job_dies_with_its_only_client_however_that_ends() {
    let (repo, gate) = gated();
    for (signal, code) in [(Signal::SIGTERM, Some(130)), (Signal::SIGKILL, None)] {
        let build = repo.start("slow");
        let job = gate.reached();
        build.signal(signal);
        assert_eq!(build.finish().code, code);
        wait_for("the job to die", || !is_alive(job));
        gate.close();
    }
}

#[test]
fn interrupt_counts_even_if_the_server_ends_the_build_before_it_hears_of_it() {
    for ending in [0, 1] {
        let repo = Repo::new();
        let gate = repo.gate("gate");
        repo.rules(&format!(
            "class Slow(Rule):\n    target = 'slow'\n    cmd = '{}; exit {ending}'",
            gate.wait()
        ));
        let build = repo.start("slow");
        gate.reached();
        build.signal(Signal::SIGSTOP);
        gate.open();
        repo.try_lmake("slow").exits(ending);
        build.interrupt();
        build.signal(Signal::SIGCONT);
        build.finish().exits(130);
    }
}

#[test]
fn second_interrupt_leaves_without_waiting_for_the_server() {
    let (repo, gate) = gated();
    let build = repo.start("slow");
    gate.reached();
    let server = repo.server_pid();
    nix::sys::signal::kill(server, Signal::SIGSTOP).unwrap();
    // Two of one kind could be merged into one.
    build.interrupt();
    build.signal(Signal::SIGTERM);
    let outcome = build.finish();
    nix::sys::signal::kill(server, Signal::SIGCONT).unwrap();
    outcome.exits(130).never_says("SUMMARY");
}

#[test]
fn stopped_client_holds_nobody_up() {
    let (repo, gate) = gated();
    repo.more_rules(&format!(
        "class Loud(Rule):\n    targets = {{'OUT': 'loud'}}\n    cmd = '{}; seq 300000; touch $OUT'",
        gate.wait()
    ));
    let stopped = repo.start("-o loud");
    gate.reached();
    stopped.signal(Signal::SIGSTOP);
    gate.open();
    repo.lmake("loud.copy");
    stopped.signal(Signal::SIGCONT);
    stopped.finish().exits(0).event("done", "loud");
}

#[test]
fn client_says_when_its_server_dies() {
    let (repo, gate) = gated();
    let build = repo.start("slow");
    gate.reached();
    repo.kill_server();
    build.finish().exits(1).says("the server died").says("run the command again");
    gate.open();
    repo.lmake("slow").ran(1);
}

#[test]
fn another_build_of_lmake_replaces_an_idle_server_and_explains_a_busy_one() {
    let (repo, gate) = gated();
    let script =
        "mkdir ../other; cp $FROM/lmake $FROM/lmake-server ../other; ln -s $FROM/lmake-runner ../other";
    repo.run(repo.command("sh").args(["-ec", script]).env("FROM", programs())).exits(0);
    let build = repo.start("slow");
    gate.reached();
    let server = repo.server_pid();
    repo.try_sh("../other/lmake slow").exits(1).says("lmake --stop");
    gate.open();
    build.finish().exits(0);
    repo.sh("../other/lmake a.copy").ran(1);
    assert_ne!(repo.server_pid(), server);
}

#[test]
fn each_request_reads_lmakefile_in_its_own_environment() {
    let repo = Repo::with(
        "import os\nclass Show(Rule):\n    target = 'out'\n    cmd = 'echo ' + os.environ.get('FLAVOUR', 'plain')",
        &[],
    );
    for (command, expected) in [("FLAVOUR=mint lmake out", "mint\n"), ("lmake out", "plain\n")] {
        repo.sh(command).ran(1);
        repo.holds("out", expected);
    }
}

#[test]
fn client_does_not_talk_to_the_server_of_another_user() {
    if !geteuid().is_root() {
        return crate::harness::skip("only root can act as another user");
    }
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("");
    repo.sh("cp $(command -v lmake) ..; touch ../lmake-server; chmod -R a+rX ..");
    for argument in ["a.copy", "--stop"] {
        let outcome = repo.run(repo.command(&repo.outside("lmake")).arg(argument).uid(65534).gid(65534));
        outcome.exits(1).says("another user");
    }
    assert!(is_alive(repo.server_pid()) && !repo.exists("a.copy"));
}
