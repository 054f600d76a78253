//! How jobs run: their files, their output, their limits, and their end.

use super::folder::Folder;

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
    let out = Folder::with("", &[]);
    let gate = out.gate("job");
    out.manifest(&format!("build x kept: run\n  cmd = echo half > x; {}", gate.wait().replace('$', "$$")));
    out.write("kept", "mine");
    let build = out.start_ninja("");
    gate.reached();
    build.interrupt();
    build.finish().exits(130).says("interrupted by user");
    assert!(!out.exists("x"));
    out.holds("kept", "mine");
}

#[test]
fn second_build_shares_the_running_job() {
    let out = Folder::with("", &[]);
    let gate = out.gate("job");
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
fn unchanged_manifest_is_not_read_again() {
    let out = Folder::with("build x: copy ../src/a", &[("a", "1")]);
    out.try_line("ninja -d stats").exits(0).says("avg (us)").says(".ninja parse");
    out.source("a", "2");
    out.try_line("lmake --stop; ninja -d stats x").exits(0).says("[1/1] x").never_says(".ninja parse");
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
