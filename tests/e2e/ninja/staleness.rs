//! When an edge runs.

use super::folder::Folder;

#[test]
fn opened_input_counts_by_content_and_unopened_one_by_date() {
    let edges = "build read: copy ../src/a\nbuild stamp: run ../src/a\n  cmd = touch stamp\nbuild next: run stamp\n  cmd = touch next";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("read stamp next");
    out.source("a", "1");
    out.builds("stamp next");
    out.sh("printf 2 > ../src/a; touch -d 2001-01-01 ../src/a");
    out.builds("read stamp next");
}

#[test]
fn date_passes_through_phony_edges_and_links() {
    let edges =
        "build one: phony ../src/link\nbuild two: phony one\nbuild x: run two\n  cmd = touch x\ndefault x";
    let out = Folder::with(edges, &[("a", "1")]);
    out.sh("ln -s a ../src/link");
    out.builds("x");
    out.source("a", "1");
    out.builds("x");
}

#[test]
fn stamp_that_is_written_with_its_old_date_counts() {
    let edges =
        "build s: run ../src/a\n  cmd = : > s; touch -d 2001-01-01 s\nbuild x: run s\n  cmd = touch x";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("s x");
    out.source("a", "2");
    out.builds("s x");
}

#[test]
fn new_declared_input_runs_the_edge_only_if_it_is_newer() {
    let edges = |more| format!("build x: run ../src/a {more}\n  cmd = cat ../src/a ../src/b > x");
    let out = Folder::with(&edges(""), &[("a", "1"), ("b", "2"), ("old", "")]);
    out.builds("x");
    out.manifest(&edges("| ../src/old ../src/b"));
    out.builds("");
    out.source("old", "");
    out.builds("x");
    out.source("new", "");
    out.manifest(&edges("| ../src/new"));
    out.builds("x");
}

#[test]
fn order_only_input_counts_only_if_it_is_read() {
    let edges = "
        build first: copy ../src/a
        build reads: run || first
          cmd = cat first > reads
        build waits: run || first
          cmd = touch waits";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("first reads waits");
    out.source("a", "2");
    out.builds("first reads");
}

#[test]
fn restat_edge_cuts_off_what_lies_behind_it_unless_another_way_leads_there() {
    let edges = "
        build lib: copy ../src/lib
        build symbols: run lib
          cmd = head -n1 lib > new; cmp -s new symbols || cp new symbols
          restat = 1
        build user: run | symbols
          cmd = cat lib > user
        build ordered: run | symbols || lib
          cmd = cat lib > ordered";
    let out = Folder::with(edges, &[("lib", "f\n1\n")]);
    out.builds("lib symbols user ordered");
    out.source("lib", "f\n2\n");
    out.builds("lib symbols ordered");
    out.source("lib", "g\n2\n");
    out.builds("lib symbols user ordered");
}

#[test]
fn altered_output_goes_to_the_quarantine_unless_it_was_the_users() {
    let edges = "build x: copy ../src/a\nbuild ../src/po: run ../src/a\n  cmd = cat ../src/a >> ../src/po";
    let out = Folder::with(edges, &[("a", "1"), ("po", "mine")]);
    out.builds("x ../src/po");
    out.write("x", "experiment");
    out.source("po", "edited");
    out.builds("x ../src/po").says("x was altered since it was built");
    out.holds(".ninja_lmake_quarantine/x", "experiment");
    out.holds("../src/po", "edited1");
}

#[test]
fn output_that_another_rule_made_meanwhile_is_made_again() {
    let first = "build x: copy ../src/a";
    let out = Folder::with(first, &[("a", "1")]);
    out.builds("x");
    out.manifest("build x: run\n  cmd = echo other > x");
    out.builds("x");
    out.manifest(first);
    out.builds("x").never_says("altered");
    out.holds("x", "1");
}

#[test]
fn another_path_counts_only_if_it_leads_to_another_program() {
    let out = Folder::with(
        "build x: run\n  cmd = our-tool > x",
        &[("1/our-tool", "echo 1"), ("2/our-tool", "echo 2")],
    );
    out.sh("chmod +x ../src/*/our-tool");
    out.runs("PATH=$PWD/../src/1:$PATH ninja", "x");
    out.runs("PATH=/nowhere:$PWD/../src/1:$PATH OTHER=1 ninja", "");
    out.runs("PATH=$PWD/../src/2:$PWD/../src/1:$PATH ninja", "x");
    out.holds("x", "2\n");
}

#[test]
fn copied_folder_reads_its_own_sources() {
    let out = Folder::with("build x: run\n  cmd = cat ../src/a > x", &[("a", "1")]);
    out.builds("x");
    out.sh("mkdir ../copy; cp -a ../src ../out ../copy; printf 2 > ../copy/src/a");
    out.runs("cd ../copy/out; ninja; lmake --stop", "x");
    out.holds("../copy/out/x", "2");
    out.is_idle();
}

#[test]
fn folder_that_ninja_built_runs_once_more_and_says_so() {
    let out = Folder::with("build x: copy ../src/a", &[("a", "1")]);
    out.write("x", "1");
    out.write(".ninja_log", "# ninja log v7\n0\t1\t1\tx\tabc\n");
    out.builds("x").says("each job runs once more");
    out.source("a", "2");
    out.builds("x").never_says("once more");
}

#[test]
fn explanations_name_the_cause() {
    let out = Folder::with("build x: copy ../src/a", &[("a", "1")]);
    out.runs("ninja -d explain", "x").says("ninja explain: output x doesn't exist");
    out.source("a", "2");
    out.runs("ninja -d explain", "x").says("ninja explain: output x older than most recent input ../src/a");
    out.sh("printf 3 > ../src/a; touch -d 2001-01-01 ../src/a");
    out.runs("ninja -n -d explain", "x").says("ninja explain: input ../src/a of x has changed");
    out.holds("x", "2");
}

#[test]
fn edge_with_a_dirty_input_is_explained_by_that() {
    let out = Folder::with(
        "build x: copy ../src/a\nbuild all: phony x\nbuild y: run all\n  cmd = touch y",
        &[("a", "1")],
    );
    assert_eq!(
        out.runs("ninja -d explain", "x y").stderr,
        "ninja explain: output x doesn't exist\nninja explain: all is dirty\n"
    );
}

#[test]
fn missingdeps_reports_what_the_traces_show() {
    let edges = |inputs| {
        format!("build x: copy ../src/a\nbuild y: run {inputs}\n  cmd = cat x ../src/b /etc/passwd > y")
    };
    let out = Folder::with(&edges(""), &[("a", "1"), ("b", "2")]);
    out.runs("ninja -j1", "x y");
    let report = out.try_line("ninja -t missingdeps").exits(3).never_says("passwd");
    report
        .says("Missing dep: y uses x (generated by copy)")
        .says("Missing dep: y uses ../src/b (not declared)");
    out.manifest(&edges("x ../src/b"));
    out.try_line("ninja -t missingdeps").exits(0);
}

#[test]
fn lshow_and_lmake_work_in_a_build_folder() {
    let out = Folder::with("build x: run\n  cmd = cat ../src/a > x", &[("a", "1")]);
    out.builds("x");
    out.lshow("-d x").says("/src/a");
    out.lshow("-D ../src/a").says("run x");
    out.sh("lmake --stop");
    out.lshow("-s x").says("cat ../src/a > x");
    out.source("a", "2");
    out.lshow("--why x").says("out of date");
    out.lmake("-n").event("will_run", "x");
    out.lmake("x").ran_only(&["x"]);
    out.is_idle();
}

#[test]
fn input_that_the_manifest_drops_counts_for_as_long_as_it_is_read() {
    let edges = |input| format!("build x: run {input}\n  cmd = cat y > x\nbuild y: copy ../src/a");
    let out = Folder::with(&edges("y"), &[("a", "1")]);
    out.builds("x y");
    out.manifest(&edges(""));
    out.source("a", "2");
    out.runs("ninja x", "x y");
    out.holds("x", "2");
    out.is_idle();
}
