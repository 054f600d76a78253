//! The order of jobs: the manifest's, a dyndep file's, and what the traces add.

use super::folder::{Folder, jobs};

#[test]
fn one_at_a_time_the_longest_chain_starts_first() {
    let edges = "build a: run\n  cmd = touch a\nbuild b: run\n  cmd = touch b\nbuild c: copy b\nbuild d: run\n  cmd = touch d";
    let out = Folder::with(edges, &[]);
    assert_eq!(jobs(&out.runs("ninja -n", "a b c d")), ["b", "a", "d", "c"]);
    out.runs("ninja -j1", "a b c d").prints(&["[1/4] b", "[2/4] a", "[3/4] c", "[4/4] d"]);
}

#[test]
fn job_that_fails_for_lack_of_an_unordered_file_runs_again_with_no_failure_shown() {
    let edges = "
        build page: run
          cmd = test -e table && cat table > page
        build book: copy page
        build table: copy ../src/a";
    let out = Folder::with(edges, &[("a", "1")]);
    out.runs("ninja -j1 book", "table page book").never_says("FAILED");
    out.is_idle();
    out.source("a", "2");
    assert_eq!(jobs(&out.runs("ninja book", "table page book")), ["table", "page", "book"]);
}

#[test]
fn job_that_starts_to_read_an_outdated_file_gets_the_new_one() {
    let edges = "build page: run ../src/script\n  cmd = sh ../src/script > page\nbuild table: copy ../src/a";
    let out = Folder::with(edges, &[("a", "1"), ("script", "")]);
    out.builds("page table");
    out.source("a", "2");
    out.source("script", "cat table");
    out.runs("ninja page", "table page");
    out.holds("page", "2");
}

#[test]
fn real_failure_is_shown_once() {
    let out =
        Folder::with("build page: run\n  cmd = cat table; exit 3\nbuild table: copy ../src/a", &[("a", "1")]);
    let failed = out.try_line("ninja page").exits(3);
    assert_eq!(failed.stdout.matches("FAILED").count(), 1, "{failed}");
}

#[test]
fn failure_to_make_an_unordered_file_fails_the_build_for_as_long_as_it_is_read() {
    let edges = "
        build page: run ../src/script
          cmd = sh ../src/script > page
        build table: run ../src/a
          cmd = grep good ../src/a && cp ../src/a table";
    let out = Folder::with(edges, &[("a", "good"), ("script", "")]);
    out.builds("page table");
    out.source("a", "bad");
    out.source("script", "cat table");
    for _ in 0..2 {
        out.try_line("ninja page").exits(1).says("FAILED: [code=1] table").says("subcommand failed");
    }
    out.source("script", "");
    out.try_line("ninja page").exits(0);
}

#[test]
fn unordered_file_counts_though_another_build_ran_its_reader() {
    let out = Folder::with("", &[]);
    let gate = out.gate("page");
    let wait = gate.wait().replace('$', "$$");
    out.manifest(&format!(
        "build page: run\n  cmd = {wait}; cat table > page; true\n  pool = console\nbuild table: run\n  cmd = false"
    ));
    let first = out.start_ninja("page");
    gate.reached();
    let second = out.start_ninja("page");
    second.wait_to_say("waiting for another build");
    gate.open();
    first.finish().exits(1);
    second.finish().exits(1).says("FAILED: [code=1] table");
}

#[test]
fn jobs_that_read_each_other_settle() {
    let edges = "build a: run\n  cmd = cat b > a; echo a >> a\nbuild b: run\n  cmd = cat a > b; echo b >> b\nbuild c: run a\n  cmd = cat a d > c; true\nbuild d: copy c";
    let out = Folder::with(edges, &[]);
    out.try_line("ninja -j1").exits(0);
    out.is_idle();
}

#[test]
fn job_that_makes_no_file_brings_no_other_in() {
    let out = Folder::with("build check: run\n  cmd = cat x; true\nbuild x: copy ../src/a", &[("a", "1")]);
    out.runs("ninja check", "check");
    out.runs("ninja check", "check");
}

const DYNDEP: &str = "
    build force: phony
    build always: run force
      cmd = touch always
    build dd: run ../src/scan always
      cmd = cat ../src/scan > dd
    build user: run || dd
      cmd = touch user
      dyndep = dd
    build one: copy ../src/a
    build two: copy ../src/a
    default user";

fn scan(input: &str) -> String {
    format!("ninja_dyndep_version = 1\nbuild user: dyndep | {input}\n")
}

#[test]
fn dyndep_file_is_loaded_once_it_is_up_to_date() {
    let out = Folder::with(DYNDEP, &[("a", "1"), ("scan", &scan("one"))]);
    out.runs("ninja", "always dd one user");
    out.runs("ninja", "always dd");
    out.source("scan", &scan("two"));
    out.runs("ninja", "always dd two user");
}

#[test]
fn job_that_lacks_an_unordered_file_waits_for_the_dyndep_file_of_its_maker() {
    let edges = format!("{DYNDEP}\n    build page: run\n      cmd = cat user > page");
    let out = Folder::with(&edges, &[("a", "1"), ("scan", &scan("one"))]);
    out.runs("ninja page", "always dd one user page").never_says("FAILED");
}

#[test]
fn outdated_dyndep_file_is_no_error_but_a_current_one_is() {
    let out = Folder::with(DYNDEP, &[("a", "1"), ("scan", &scan("one"))]);
    for leftover in ["nonsense", &scan("user")] {
        out.write("dd", leftover);
        out.try_line("ninja").exits(0);
    }
    out.source("scan", "nonsense\n");
    out.try_line("ninja").exits(1).says("dd:1: expected '=', got newline");
    out.source("scan", &scan("user"));
    out.try_line("ninja").exits(1).says("dependency cycle: user -> user");
    out.source("scan", &scan("one"));
    out.try_line("ninja").exits(0);
}

#[test]
fn cycle_and_missing_source_matter_only_where_they_are_needed() {
    let edges =
        "build a: copy b\nbuild b: copy a\nbuild c: copy ../src/a || ../src/b\nbuild d: copy ../src/a";
    let out = Folder::with(edges, &[("a", "1"), ("b", "")]);
    out.runs("ninja c d", "c d");
    out.try_line("ninja b").exits(1).says("ninja: error: dependency cycle: b -> a -> b");
    out.remove("../src/b");
    out.runs("ninja c", "");
    out.source("a", "2");
    out.try_line("ninja c").exits(1).says("'../src/b', needed by 'c', missing and no known rule to make it");
    out.runs("ninja d", "d");
}

#[test]
fn built_file_that_was_looked_for_counts_once_it_appears() {
    let out = Folder::with(
        "build x: run\n  cmd = (test -f table && cat table; true) > x\nbuild table: copy ../src/a",
        &[("a", "1")],
    );
    out.runs("ninja x", "x");
    out.builds("table x");
    out.holds("x", "1");
}

#[test]
fn job_that_fails_as_a_listing_lacks_a_built_file_runs_again() {
    let out = Folder::with("build x: run\n  cmd = cat d/*.h > x\nbuild d/a.h: copy ../src/a", &[("a", "1")]);
    out.sh("mkdir d");
    out.runs("ninja -j1", "x d/a.h").never_says("FAILED");
    out.is_idle();
}
