//! How jobs run: their files, their output, their limits, and their end.

use super::folder::Folder;

/// No job depends on a file with such a name, so to open this gate is no edit.
const UNTRACED_GATE: &str = ".ninja_gate";

#[test]
fn both_streams_come_whole_and_in_order() {
    let out = Folder::with("build x: run\n  cmd = echo 1; echo 2 >&2; seq 3 30000; touch x", &[]);
    let numbers: String = (1..=30000).map(|number| format!("{number}\n")).collect();
    assert!(out.builds("x").stdout == format!("[1/1] x\n{numbers}"));
}

#[test]
fn response_file_stays_after_a_failure_and_counts_as_the_command() {
    let edges = |word| {
        format!("build x: run\n  cmd = grep good d/r > x\n  rspfile = d/r\n  rspfile_content = {word}")
    };
    let out = Folder::with(&edges("bad"), &[]);
    out.try_line("ninja").exits(1);
    out.holds("d/r", "bad");
    for word in ["good", "good too"] {
        out.manifest(&edges(word));
        out.builds("x");
        assert!(!out.exists("d/r"));
    }
}

#[test]
fn bad_depfile_fails_the_job() {
    let out = Folder::with(
        "build x: run\n  cmd = touch x; echo nonsense > x.d\n  depfile = x.d\n  deps = gcc",
        &[],
    );
    for _ in 0..2 {
        out.try_line("ninja").exits(1).says("expected ':' in depfile");
    }
}

#[test]
fn deps_with_no_depfile_fail_the_job() {
    Folder::with("build x: run\n  cmd = touch x\n  deps = gcc", &[])
        .try_line("ninja")
        .exits(1)
        .says("makes no sense");
}

#[test]
fn shown_includes_are_inputs_and_are_not_printed() {
    let out = Folder::with(
        "build x: run\n  cmd = touch x; echo Note: including file: ../src/a\n  deps = msvc",
        &[("a", "")],
    );
    out.builds("x").never_says("Note");
    out.source("a", "");
    out.builds("x");
}

#[test]
fn build_stops_after_so_many_failures() {
    let edges: String = ["a", "b", "c"].map(|name| format!("build {name}: run\n  cmd = exit 4\n")).concat();
    let out = Folder::with(&edges, &[]);
    let failed = out.try_line("ninja -j1 -k2").exits(4).says("ninja: build stopped: subcommands failed.");
    assert_eq!(failed.stdout.matches("FAILED").count(), 2);
}

#[test]
fn job_that_cannot_start_is_a_failure_with_its_cause() {
    let out = Folder::with("build file/x: run\n  cmd = true", &[]);
    out.write("file", "");
    out.try_line("ninja").exits(1).says("cannot make the directory file");
}

#[test]
fn tokens_limit_the_jobs_and_all_go_back() {
    let edge = |name| {
        format!(
            "build {name}: run\n  cmd = mkdir {name}.busy; sleep 0.1; ls -d *.busy | wc -l >> counts; rmdir {name}.busy\n"
        )
    };
    let out = Folder::with(&["a", "b", "c", "d", "e"].map(edge).concat(), &[]);
    let line = "mkfifo ../fifo; exec 3<> ../fifo; printf + >&3; MAKEFLAGS=\"-j9 --jobserver-auth=fifo:$PWD/../fifo\" ninja; read -N1 -t9 <&3";
    out.runs(line, "a b c d e");
    assert!(out.read("counts").lines().all(|count| count <= "2"));
}

#[test]
fn interrupt_removes_what_the_job_wrote_and_nothing_else() {
    for pool in ["", "console"] {
        let out = Folder::with("", &[]);
        let gate = out.gate("job");
        out.manifest(&format!(
            "build x kept: run\n  pool = {pool}\n  cmd = echo half > x; {}",
            gate.wait().replace('$', "$$")
        ));
        out.write("kept", "mine");
        let build = out.start_ninja("");
        gate.reached();
        build.interrupt();
        build.finish().exits(130).says("interrupted by user");
        assert!(!out.exists("x"));
        out.holds("kept", "mine");
    }
}

#[test]
fn second_build_shares_the_running_job() {
    let out = Folder::with("", &[]);
    let gate = out.gate(UNTRACED_GATE);
    let slow =
        format!("build x: run\n  cmd = echo ran >> count; {}; touch x", gate.wait().replace('$', "$$"));
    out.manifest(&format!("{slow}\nbuild y: run\n  cmd = touch y"));
    let first = out.start_ninja("x");
    gate.reached();
    let second = out.start_ninja("x y");
    second.wait_to_say("] y");
    first.interrupt();
    first.finish().exits(130);
    gate.open();
    second.finish().exits(0).says("[2/2] x");
    out.holds("count", "ran\n");
}

#[test]
fn root_installs_from_a_users_folder_and_leaves_it_usable() {
    if !nix::unistd::geteuid().is_root() {
        return crate::harness::skip("only root can act as another user");
    }
    let out = Folder::with(
        "build x: copy ../src/a\nbuild install: run x\n  cmd = cp x ../../x; id -u >&2\ndefault x",
        &[("a", "1")],
    );
    out.sh(
        "mkdir ../../bin; for it in lmake{,-ninja,-server,-runner}; do cp $(command -v $it) ../../bin; done",
    );
    out.sh("chmod a+rx ../..; chown -R 65534 ..");
    let (programs, own_cache) = ("export PATH=$PWD/../../bin:$PATH", "XDG_CACHE_HOME=$PWD/../cache");
    let as_user =
        |line| format!("{programs} {own_cache}; setpriv --reuid 65534 --regid 65534 --clear-groups {line}");
    out.runs(&as_user("lmake-ninja"), "x");
    for stops_server in [false, true] {
        if stops_server {
            out.try_line(&as_user("lmake --stop")).exits(0);
        }
        out.runs(&format!("{programs}; ninja install"), "install").prints(&["[1/1] install", "0"]);
    }
    out.holds("../../x", "1");
    crate::harness::wait_for("root's server to leave", || !out.exists(".ninja_lmake/server.pid"));
    out.sh("test -z \"$(find .ninja_lmake -user root)\"");
    out.source("a", "2");
    out.runs(&as_user("lmake-ninja"), "x");
}

#[test]
fn unchanged_manifest_is_not_read_again() {
    let out = Folder::with("build x: copy ../src/a", &[("a", "1")]);
    out.try_line("ninja -d stats").exits(0).says("avg (us)").says(".ninja parse");
    out.source("a", "2");
    out.try_line("lmake --stop; ninja -d stats x").exits(0).says("[1/1] x").never_says(".ninja parse");
}

#[test]
fn second_build_runs_a_shared_job_again_for_an_edit_that_it_missed() {
    for old in ["good", "bad"] {
        let out = Folder::with("", &[("a", old)]);
        let gate = out.gate(UNTRACED_GATE);
        let wait = gate.wait().replace('$', "$$");
        let slow = format!("build x: run ../src/a\n  cmd = cat ../src/a > x; {wait}; grep -q good x");
        out.manifest(&format!("{slow}\nbuild y: run\n  cmd = touch y"));
        let first = out.start_ninja("x");
        gate.reached();
        out.source("a", "good too");
        let second = out.start_ninja("x y");
        second.wait_to_say("] y");
        gate.open();
        first.finish();
        second.finish().exits(0).never_says("FAILED");
        out.holds("x", "good too");
    }
}

#[test]
fn json_and_trace_tell_of_each_job() {
    let out = Folder::with("build x: copy ../src/a", &[("a", "1")]);
    let told = out.try_line("ninja --json").exits(0).says(r#""name":"x""#);
    assert!(
        told.stdout.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()),
        "{told}"
    );
    assert!(out.read(".ninja_log").contains("\tx\t"));
    out.source("a", "2");
    out.runs("ninja --trace ../trace.json", "x");
    assert!(out.read("../trace.json").contains(r#""name":"x""#));
}

#[test]
fn watch_builds_again_for_a_source_and_for_the_manifest() {
    let out = Folder::with("build x: run\n  cmd = cat ../src/a | tee x", &[("a", "first\n")]);
    let watch = out.start_ninja("--watch");
    watch.wait_to_say("watching for changes");
    out.source("a", "second\n");
    watch.wait_to_say("second");
    out.manifest("build x: run\n  cmd = echo third | tee x");
    watch.wait_to_say("third");
    watch.interrupt();
    watch.finish().exits(130);
}

#[test]
fn job_lasts_until_its_output_is_closed() {
    let out =
        Folder::with("build x: run\n  cmd = (sleep 0.2; echo late | tee x) & true\nbuild y: copy x", &[]);
    out.builds("x y").says("late");
    out.holds("y", "late\n");
}
