//! What must not keep the user waiting: large files after Ctrl-C, and a slow cache.
//!
//! No test here looks at the clock. A huge file is sparse and would take hours to read, and a slow cache is one
//! whose lock the test holds, so a command that waited for either would hang.

use std::fs::{self, File};
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::cache::{cached, checkout};
use crate::harness::{Background, COPY, Repo, dedent, is_alive, wait_for};

/// The most that ext4 allows, nearly.
const HUGE: &str = "15T";
const INTERRUPTED: i32 = 130;

/// The processes that have this file open.
fn holders(file: &Path) -> Vec<Pid> {
    let holds = |process: &fs::DirEntry| {
        let mut descriptors = fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten();
        descriptors.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|it| it == file))
    };
    let processes = fs::read_dir("/proc").unwrap().flatten().filter(holds);
    processes.filter_map(|process| process.file_name().to_str()?.parse().ok()).map(Pid::from_raw).collect()
}

fn is_open_in(program: &str, file: &Path) -> bool {
    let name = |process| fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_default();
    holders(file).into_iter().any(|process| name(process).trim() == program)
}

fn wait_until_open_in(program: &str, file: &Path) {
    wait_for(&format!("{program} to open {}", file.display()), || is_open_in(program, file));
}

/// Ctrl-C while `program` reads `file`: the command ends, and so does the reading.
#[track_caller]
fn interrupt_reading(build: Background, program: &str, file: &Path) {
    wait_until_open_in(program, file);
    build.interrupt();
    build.finish().exits(INTERRUPTED).never_says("lost").never_says("warning");
    wait_for("the reading to end", || holders(file).is_empty());
}

/// `huge` is a source, which git must not read.
fn with_huge_source(rules: &str) -> Repo {
    let repo = Repo::with(&format!("{COPY}{}", dedent(rules)), &[("huge", ""), ("a", "1")]);
    repo.sh(&format!("truncate -s {HUGE} huge"));
    repo
}

fn with_huge_target() -> Repo {
    let rules = "
        class Image(Rule):
            targets = {'IMAGE': 'image'}
            cmd = 'truncate -s $(cat size) $IMAGE'
    ";
    Repo::with(rules, &[("size", HUGE)])
}

/// Runs `program` with stand-ins for the programs of TeX, which do `script`.
fn start_with_stand_ins(repo: &Repo, program: &str, script: &str) -> Background {
    repo.write("a.tex", "% arara: pdflatex\n% arara: pdflatex\n");
    let programs = "[programs.one]\ncommand = \"pdflatex\"\n[programs.two]\ncommand = \"pdflatex\"\n";
    repo.write("llmk.toml", format!("source = \"a.tex\"\nsequence = [\"one\", \"two\"]\n{programs}"));
    repo.write(repo.outside("bin/pdflatex"), format!("#!/bin/sh\n{script}\n"));
    let (bin, home) = (repo.outside("bin"), repo.outside("home"));
    let line = format!("chmod +x {bin}/*; HOME={home} PATH={bin}:$PATH exec {program}");
    Background::start(repo.command("bash").args(["-c", &line]))
}

fn start_knit(repo: &Repo) -> Background {
    Background::start(&mut repo.command("lmake-knit"))
}

#[test]
fn ctrl_c_ends_the_hashing_of_a_source_and_records_nothing_of_it() {
    let repo = with_huge_source("");
    interrupt_reading(repo.start("huge.copy"), "lmake-server", &repo.path("huge"));
    // A recorded hash would spare this second reading.
    interrupt_reading(repo.start("huge.copy"), "lmake-server", &repo.path("huge"));
    repo.write("huge", "small");
    repo.lmake("huge.copy").ran(1);
    repo.holds("huge.copy", "small");
}

#[test]
fn ctrl_c_ends_the_hashing_of_what_a_finished_job_has_read() {
    let repo = with_huge_source("class Peek(Rule):\n    target = 'out'\n    cmd = 'head -c1 huge'");
    interrupt_reading(repo.start("out"), "lmake-server", &repo.path("huge"));
    repo.write("huge", "small");
    repo.lmake("out").ran(1);
    repo.holds("out", "s");
}

#[test]
fn hashing_goes_on_for_the_build_that_was_not_interrupted() {
    let repo = with_huge_source(
        "class Peek(Rule):\n    target = 'out'\n    deps = {'H': 'huge'}\n    cmd = 'head -c1 huge'",
    );
    let first = repo.start("out");
    wait_until_open_in("lmake-server", &repo.path("huge"));
    let second = repo.start("out a.copy");
    second.wait_to_say("a.copy");
    first.interrupt();
    first.finish().exits(INTERRUPTED);
    interrupt_reading(second, "lmake-server", &repo.path("huge"));
}

#[test]
fn ctrl_c_ends_the_hashing_of_a_target_which_the_next_run_removes_unread() {
    let repo = with_huge_target();
    interrupt_reading(repo.start("image"), "lmake-runner", &repo.path("image"));
    repo.lmake("--stop");
    repo.write("size", "3");
    repo.lmake("image").ran(1).never_says("quarantine");
    repo.holds("image", "\0\0\0");
}

#[test]
fn ctrl_c_ends_the_hashing_of_a_target_that_the_runner_left_to_the_server() {
    let rules = "
        class Images(Rule):
            targets = {'IMAGE': '{Name*:[a-z]+}.image', 'LOG': ('log', '-Crc', '-Match')}
            cmd = 'truncate -s $(cat size) disk.image'
    ";
    let repo = Repo::with(rules, &[("size", HUGE)]);
    interrupt_reading(repo.start("disk.image"), "lmake-server", &repo.path("disk.image"));
    repo.write("size", "3");
    repo.lmake("disk.image").ran(1).never_says("quarantine");
}

#[test]
fn stop_ends_the_hashing_of_a_source_and_of_a_target() {
    for (repo, target, program, file) in [
        (with_huge_source(""), "huge.copy", "lmake-server", "huge"),
        (with_huge_target(), "image", "lmake-runner", "image"),
    ] {
        let build = repo.start(target);
        wait_until_open_in(program, &repo.path(file));
        repo.lmake("--stop");
        build.finish().exits(1).says("the server was stopped");
        wait_for("the reading to end", || holders(&repo.path(file)).is_empty());
    }
}

#[test]
fn runner_stops_hashing_when_its_server_dies() {
    let repo = with_huge_target();
    let _build = repo.start("image");
    wait_until_open_in("lmake-runner", &repo.path("image"));
    repo.kill_server();
    wait_for("the reading to end", || holders(&repo.path("image")).is_empty());
}

#[test]
fn ctrl_c_and_stop_end_knits_hashing_of_a_target() {
    let repo = Repo::with_knit_rules("$ image: size\n    truncate -s `cat size` image", &[("size", HUGE)]);
    interrupt_reading(start_knit(&repo), "lmake-runner", &repo.path("image"));
    assert!(!repo.exists("image"));
    let build = start_knit(&repo);
    wait_until_open_in("lmake-runner", &repo.path("image"));
    repo.lmake("--stop");
    build.finish().exits(1);
    repo.write("size", "3");
    repo.knit("");
    repo.holds("image", "\0\0\0");
}

#[test]
fn ctrl_c_ends_knits_hashing_of_a_source() {
    let repo = Repo::with_knit_rules("$ out: huge\n    head -c1 huge > out", &[]);
    repo.sh(&format!("truncate -s {HUGE} huge"));
    interrupt_reading(start_knit(&repo), "lmake-server", &repo.path("huge"));
}

#[test]
fn ctrl_c_ends_the_hashing_of_what_tex_wrote() {
    for program in ["lmake-llmk", "lmake-arara a"] {
        let repo = Repo::bare();
        let build = start_with_stand_ins(&repo, program, &format!("truncate -s {HUGE} a.pdf"));
        interrupt_reading(build, "lmake-runner", &repo.path("a.pdf"));
    }
}

#[test]
fn ctrl_c_ends_the_packing_of_a_result() {
    // With `-Crc`, packing is the first to read it.
    let rules = "
        lmake.config.caches.team['size'] = 10**15
        class Image(Cached):
            targets = {'DONE': 'done', 'IMAGE': ('image', '-Crc', '-Match')}
            cmd = 'truncate -s $(cat size) $IMAGE; touch $DONE'
    ";
    let repo = cached(rules, &[("size", HUGE)]);
    interrupt_reading(repo.start("done"), "lmake-server", &repo.path("image"));
}

#[test]
fn ctrl_c_ends_the_restoring_of_a_result_and_leaves_its_entry() {
    let origin = cached("class Greet(Cached):\n    target = 'out'\n    cmd = 'echo hi'", &[]);
    origin.lmake("out");
    let entry =
        Path::new(origin.sh(&format!("echo {}/*/*", origin.outside("cache"))).stdout.trim()).to_owned();
    let (file, repo) = (File::options().write(true).open(&entry).unwrap(), checkout(&origin));
    let size = file.metadata().unwrap().len();
    file.set_len(15 << 40).unwrap();
    // Restoring begins by giving the entry the present date.
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    drop(file);
    let build = repo.start("out");
    wait_for("the restoring to begin", || {
        entry.metadata().unwrap().modified().unwrap() != std::time::UNIX_EPOCH
    });
    interrupt_reading(build, "lmake-server", &entry);
    File::options().write(true).open(&entry).unwrap().set_len(size).unwrap();
    repo.lmake("out").count("hit_done", 1);
}

/// Jobs of `Slow` wait for their cache's lock for as long as the file is open, and `Quick` has another cache.
fn with_stuck_stores() -> (Repo, Background, File) {
    let rules = "
        lmake.config.caches.other = dict(tag='dir', repo='r', dir=lmake.root_dir + '/../other', size=10**8)
        class Slow(Cached):
            target = r'{N:\\d+}.slow'
            cmd = 'echo $N'
        class Quick(Rule):
            cache = 'other'
            target = 'quick'
            cmd = 'echo quick'
        class Size(Rule):
            target = 'size'
            dep = 'large'
            cmd = 'wc -c'
    ";
    let repo = cached(rules, &[("large", &"x".repeat(1 << 20))]);
    fs::create_dir(repo.outside("other")).unwrap();
    let lock = File::create(repo.outside("cache/usage")).unwrap();
    lock.lock().unwrap();
    let targets: Vec<_> = (0..8).map(|number| format!("{number}.slow")).collect();
    let build = repo.start(&targets.join(" "));
    wait_for("the jobs to end", || build.said().matches("done").count() == targets.len());
    (repo, build, lock)
}

/// Stores that had waited in vain would have warned, and dropped their results.
#[track_caller]
fn still_stores(build: Background, lock: File) {
    drop(lock);
    build.finish().exits(0).never_says("warning");
}

#[test]
fn slow_cache_does_not_delay_the_hashing_of_another_build() {
    let (repo, build, lock) = with_stuck_stores();
    repo.lmake("size").ran(1);
    still_stores(build, lock);
}

#[test]
fn slow_cache_does_not_delay_another_cache() {
    let (repo, build, lock) = with_stuck_stores();
    repo.lmake("quick").ran(1);
    repo.sh(&format!("ls {}/*/*", repo.outside("other")));
    still_stores(build, lock);
}

#[test]
fn huge_files_do_not_delay_the_hashing_of_another_build() {
    let names: Vec<_> =
        (0..=std::thread::available_parallelism().unwrap().get()).map(|n| format!("h{n}")).collect();
    let repo = Repo::with(COPY, &[("large", &"x".repeat(1 << 20))]);
    repo.sh(&format!("touch {0}; git add .; truncate -s {HUGE} {0}", names.join(" ")));
    let _build = repo.start(&(names.join(".copy ") + ".copy"));
    wait_for("the hashing to begin", || {
        names.iter().any(|name| is_open_in("lmake-server", &repo.path(name)))
    });
    repo.lmake("large.copy").ran(1);
}

/// Ctrl-C reaches the processes of a group one by one. Here the runner gets `signal` between two commands, and
/// the client has yet to get anything.
fn signal_idle_runner(repo: &Repo, build: &Background, signal: Signal) {
    let gate = repo.gate("gate");
    let shell = gate.reached();
    let runner = Pid::from_raw(repo.read(repo.outside("runner")).trim().parse().unwrap());
    kill(build.pid(), Signal::SIGSTOP).unwrap();
    gate.open();
    let waits_for_a_job = || fs::read_dir(repo.read(repo.outside("tmp")).trim()).unwrap().count() == 0;
    wait_for("the command to end", || !is_alive(shell) && waits_for_a_job());
    kill(runner, signal).unwrap();
    wait_for("the runner to leave", || !is_alive(runner));
    kill(build.pid(), Signal::SIGCONT).unwrap();
}

/// A script that tells who its runner is, leaves a file in the `tmp` that the runner empties, and waits.
fn report_to_test(repo: &Repo) -> String {
    let (runner, tmp) = (repo.outside("runner"), repo.outside("tmp"));
    let find = "p=$$; until grep -q lmake-runner /proc/$p/comm; do p=$(cut -d' ' -f4 /proc/$p/stat); done";
    let folder = "$(echo $XDG_CACHE_HOME/lmake/flows/*/*/tmp/$(cut -d' ' -f4 /proc/$p/stat)-1/tmp)";
    format!(
        "{find}; echo $p > {runner}; d={folder}; touch $d/mark; echo $d > {tmp}; {}",
        repo.gate("gate").wait()
    )
}

fn start_two_knit_commands() -> (Repo, Background) {
    let repo = Repo::with_knit_rules("$ all:V:\n    sh first\n    true", &[]);
    repo.write("first", report_to_test(&repo));
    let build = start_knit(&repo);
    (repo, build)
}

#[test]
fn runner_that_got_ctrl_c_before_knit_did_is_not_called_lost() {
    let (repo, build) = start_two_knit_commands();
    signal_idle_runner(&repo, &build, Signal::SIGINT);
    build.finish().never_says("lost");
}

#[test]
fn runner_that_got_ctrl_c_before_llmk_or_arara_did_is_not_called_lost() {
    for program in ["lmake-llmk", "lmake-arara a"] {
        let repo = Repo::bare();
        let build = start_with_stand_ins(&repo, program, &report_to_test(&repo));
        signal_idle_runner(&repo, &build, Signal::SIGINT);
        build.finish().never_says("lost");
    }
}

#[test]
fn runner_that_was_killed_is_called_lost() {
    let (repo, build) = start_two_knit_commands();
    signal_idle_runner(&repo, &build, Signal::SIGKILL);
    build.finish().exits(1).says("lmake-runner was lost");
}
