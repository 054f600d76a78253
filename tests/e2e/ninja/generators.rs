//! The edge that makes the manifest.

use super::folder::{Folder, RULES};

fn plan(goal: &str) -> String {
    let generator = "build build.ninja: run ../src/plan\n  cmd = cat ../src/plan ../src/more > build.ninja; test -e ../src/a\n  generator = 1";
    format!("{RULES}{generator}\nbuild {goal}: copy ../src/a\n")
}

fn generated() -> Folder {
    let out = Folder::with("", &[("a", "1"), ("more", ""), ("plan", &plan("x"))]);
    out.write("build.ninja", plan("x"));
    out.builds("x");
    out
}

#[test]
fn goal_that_only_the_next_manifest_has_is_built() {
    let out = generated();
    out.source("plan", &plan("y"));
    out.runs("ninja -n y", "build.ninja");
    out.runs("ninja y", "build.ninja y").prints(&["[1/1] build.ninja", "[1/2] y"]);
    out.try_line("ninja nothing").exits(1).says("unknown target 'nothing'");
}

#[test]
fn generator_runs_for_a_date_and_for_what_it_opened_but_not_for_what_it_looked_at() {
    let out = generated();
    out.source("plan", &plan("x"));
    out.builds("build.ninja");
    out.source("a", "2");
    out.builds("x");
    out.source("more", "build z: copy x\n");
    out.builds("build.ninja z");
    out.lmake("--clean");
    out.builds("x z");
}

#[test]
fn run_by_hand_replaces_the_record() {
    let out = generated();
    out.source("plan", &plan("x"));
    out.builds("build.ninja");
    out.source("plan", &plan("y"));
    out.write("build.ninja", plan("y"));
    out.builds("y").never_says("altered");
}

#[test]
fn failed_generator_stops_the_build_and_runs_again() {
    let out = generated();
    out.remove("../src/a");
    out.source("plan", &plan("x"));
    for _ in 0..2 {
        out.try_line("ninja").exits(1).says("ninja: error: rebuilding 'build.ninja': subcommand failed");
    }
}

#[test]
fn manifest_that_never_settles_is_an_error() {
    let edges =
        "build force: phony\nbuild build.ninja: run force\n  cmd = touch build.ninja\n  generator = 1";
    Folder::with(edges, &[]).try_line("ninja").exits(1).says("still dirty after 100 tries");
}
