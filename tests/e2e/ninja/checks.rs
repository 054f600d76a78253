//! CMake's checks, which lmake-ninja builds without a server. What it prints is what ninja 1.13 prints.

use nix::sys::signal::Signal;

use crate::harness::{Background, Outcome, Repo, dedent, is_alive, lacks_tool, wait_for};

/// A repository whose root is the folder of a check.
fn check(manifest: &str) -> Repo {
    let mut repo = Repo::bare();
    repo.root = repo.path("CMakeFiles/CMakeScratch/check");
    repo.write(
        "build.ninja",
        format!("rule run\n  command = $cmd\n  description = $out\n{}", dedent(manifest)),
    );
    repo
}

fn build(repo: &Repo, variables: &str, options: &str) -> Outcome {
    repo.try_sh(&format!("unset NINJA_STATUS CLICOLOR_FORCE; {variables} lmake-ninja {options}"))
}

const CHAIN: &str = r"
    rule link
      command = cat $out.rsp > $out
      rspfile = $out.rsp
      rspfile_content = $in
    build prog: link objects/a.o
    build objects/a.o: run
      cmd = touch objects/a.o; echo 'a.o: ./a.h' > deps/a.d; printf '\033[31mwarning\033[0m\n' >&2
      depfile = deps/a.d
      deps = gcc
    build build.ninja: run
      cmd = false
      generator = 1";

#[test]
fn a_check_runs_its_jobs_and_leaves_only_outputs_and_logs() {
    let repo = check(CHAIN);
    let lines = ["[1/2] objects/a.o", "warning", "[2/2] cat prog.rsp > prog"];
    build(&repo, "", "prog").exits(0).prints(&lines);
    repo.holds("prog", "objects/a.o");
    let files = ["./.ninja_deps", "./.ninja_log", "./build.ninja", "./objects/a.o", "./prog"];
    repo.sh("find . -type f | LC_ALL=C sort").prints(&files);
    repo.sh("cut -f 4 .ninja_log").prints(&["# ninja log v7", "objects/a.o", "prog"]);
    repo.sh("lmake-ninja -t deps").says("(VALID)\n    a.h\n");
}

#[test]
fn a_dry_run_leaves_nothing_and_the_options_shape_the_lines() {
    let repo = check(CHAIN);
    build(&repo, "NINJA_STATUS='%s %u %p '", "-n prog")
        .prints(&["1 1  50% objects/a.o", "2 0 100% cat prog.rsp > prog"]);
    build(&repo, "", "-nv prog").says("[1/2] touch objects/a.o; echo");
    build(&repo, "NINJA_STATUS=%x", "-n").exits(1).says("fatal: unknown placeholder '%x' in $NINJA_STATUS");
    repo.sh("ls -A").prints(&["build.ninja"]);
    build(&repo, "CLICOLOR_FORCE=1", "--quiet prog").prints(&["\x1b[31mwarning\x1b[0m"]);
}

#[test]
fn failures_stop_the_build_with_the_last_exit_code() {
    let repo = check(
        "
        build a: run
          cmd = echo why; exit 7
        build b: run
          cmd = exit 3
        build after: run a
          cmd = true",
    );
    let stopped = "ninja: build stopped: subcommand failed.";
    build(&repo, "", "").exits(7).prints(&[
        "[1/3] a",
        "FAILED: [code=7] a ",
        "echo why; exit 7",
        "why",
        stopped,
    ]);
    build(&repo, "", "-k2").exits(3).says("build stopped: subcommands failed.");
    build(&repo, "", "-k0").exits(3).says("build stopped: cannot make progress due to previous errors.");
}

#[test]
fn a_dyndep_file_adds_the_maker_of_a_module() {
    let repo = check(
        "
        build found.dd: run
          cmd = cp scan found.dd
        build user: run || found.dd
          cmd = cat module > user
          dyndep = found.dd
        build maker: run || found.dd
          cmd = touch maker module
          dyndep = found.dd",
    );
    repo.write(
        "scan",
        "ninja_dyndep_version = 1\nbuild user: dyndep | module\nbuild maker | module: dyndep\n",
    );
    build(&repo, "", "user").exits(0).prints(&["[1/2] found.dd", "[2/3] maker", "[3/3] user"]);
}

#[test]
fn a_signal_ends_the_job_and_removes_its_half_made_output() {
    let repo = check("");
    let gate = repo.gate("slow");
    let command = format!("echo half > slow; {}", gate.wait().replace('$', "$$"));
    repo.write("build.ninja", repo.read("build.ninja") + &format!("build slow: run\n  cmd = {command}\n"));
    let build = Background::start(&mut repo.command("lmake-ninja"));
    let job = gate.reached();
    build.signal(Signal::SIGTERM);
    build.finish().exits(130).prints(&["ninja: build stopped: interrupted by user."]);
    wait_for("the job to end", || !is_alive(job));
    assert!(!repo.exists("slow"));
}

#[test]
fn cmake_gets_right_answers_and_no_server_starts() {
    if lacks_tool("cmake") {
        return;
    }
    let repo = Repo::bare();
    let project = "
        cmake_minimum_required(VERSION 3.16)
        project(sample C)
        include(CheckIncludeFile)
        check_include_file(stdio.h HAS_STDIO)
        check_include_file(absent.h HAS_ABSENT)";
    repo.write("CMakeLists.txt", dedent(project));
    (repo.sh("cmake -G Ninja -B out --debug-trycompile -DCMAKE_MAKE_PROGRAM=$(command -v lmake-ninja)"))
        .says("Detecting C compiler ABI info - done")
        .says("Looking for stdio.h - found")
        .says("Looking for absent.h - not found");
    repo.sh("find . -name .ninja_lmake").prints(&[]);
}
