//! Files that jobs write without declaring them.

use super::folder::Folder;

#[test]
fn side_output_counts_for_the_jobs_that_come_after_its_writer() {
    let edges = "
        build main: run ../src/a
          cmd = echo same > main; cat ../src/a > side; cat ../src/a >> log
        build input: run main
          cmd = cat main side > input
        build ordered: run || main
          cmd = cat side > ordered
        build logs: run || main
          cmd = cat log > logs";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("main input ordered logs");
    out.source("a", "2");
    out.builds("main input ordered");
    out.holds("input", "same\n2");
}

#[test]
fn source_that_a_job_rewrites_is_no_scratch() {
    let edges = "
        build x: run
          cmd = cat ../src/a > x
        build format: run
          cmd = sed -i s/1/2/ ../src/a
        default x";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("x");
    out.runs("ninja format", "format");
    out.builds("x");
    out.holds("x", "2");
}

#[test]
fn output_that_a_later_job_alters_is_up_to_date() {
    let edges = "build x: copy ../src/a\nbuild done: run x\n  cmd = echo stripped >> x; touch done";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("x done");
    out.source("a", "2");
    out.builds("x done").never_says("altered");
    out.holds("x", "2stripped\n");
}

#[test]
fn listing_holds_the_users_names_alone() {
    let edges = "
        build list: run
          cmd = ls -a . ../src > list
        build deep/x: run || list
          cmd = touch deep/x scratch ../src/scratch; mkdir -p made
          rspfile = x.rsp
          rspfile_content = -";
    let out = Folder::with(edges, &[("a", "")]);
    out.builds("list deep/x");
    out.source("b", "");
    out.builds("list");
}

#[test]
fn listing_above_the_project_or_of_a_common_directory_is_no_dependency() {
    let out = Folder::with("build x: run\n  cmd = ls ../.. ../../common > x", &[]);
    out.sh("mkdir -m 1777 ../../common");
    out.builds("x");
    out.sh("touch ../../new ../../common/new");
    out.is_idle();
}

#[test]
fn compilers_cache_and_git_are_no_dependencies() {
    let out = Folder::with(
        "build x: run\n  cmd = cat ../src/cache/a ../src/.git/HEAD > x",
        &[("cache/a", "1"), (".git/HEAD", "1")],
    );
    let line = "CCACHE_DIR=$PWD/../src/cache ninja";
    out.runs(line, "x");
    out.source("cache/a", "2");
    out.source(".git/HEAD", "2");
    out.runs(line, "");
}

#[test]
fn nested_build_runs_again_for_a_source_that_only_its_traces_know() {
    let edges = "build x: run\n  cmd = lmake-ninja -C inner > /dev/null && cat inner/y > x";
    let out = Folder::with(edges, &[("a", "1")]);
    out.write("inner/build.ninja", "rule make\n  command = cat ../../src/a > y\nbuild y: make\n");
    out.builds("x");
    for text in ["2", "3"] {
        out.source("a", text);
        out.builds("x");
        out.holds("x", text);
    }
    // The trace does not see a server that is there already.
    out.runs("ninja -C inner", "");
    for text in ["4", "5"] {
        out.source("a", text);
        out.try_line("ninja").exits(0);
        out.holds("x", text);
    }
    out.is_idle();
    out.sh("cd inner; lmake --stop");
}

#[test]
fn job_may_build_in_its_own_folder_from_a_full_pool() {
    let edges = "
        pool one
          depth = 1
        build outer: run
          cmd = lmake-ninja --quiet inner && touch outer
          pool = one
        build inner: copy ../src/a
          pool = one";
    let out = Folder::with(edges, &[("a", "1")]);
    out.runs("ninja -j1 outer", "outer");
    out.holds("inner", "1");
    out.runs("ninja inner", "");
}

#[test]
fn look_at_the_top_directory_or_at_a_device_settles() {
    let out = Folder::with("build x: run /dev/null\n  cmd = rm -rf nothing; ls -ld / > x", &[]);
    out.builds("x");
}

#[test]
fn names_that_an_inputs_job_adds_to_a_listing_count() {
    let edges = "
        build stamp: run ../src/names
          cmd = mkdir -p g; (cd g; touch $$(cat ../../src/names)); : > stamp
        build x: run stamp
          cmd = cat stamp; ls g > x";
    let out = Folder::with(edges, &[("names", "a")]);
    out.builds("stamp x");
    out.source("names", "a b");
    out.builds("stamp x");
    out.holds("x", "a\nb\n");
}

#[test]
fn scratch_that_an_inputs_job_puts_back_is_patched_again_but_a_log_is_no_reason() {
    let edges = "
        build stamp: run ../src/a
          cmd = grep side ../src/a > /dev/null && echo plain > side; echo 1 >> log; : > stamp
        build x: run stamp
          cmd = cat stamp > x; echo patch >> side; echo 2 >> log";
    let out = Folder::with(edges, &[("a", "side")]);
    out.builds("stamp x");
    out.source("a", "side again");
    out.builds("stamp x");
    out.holds("side", "plain\npatch\n");
    out.source("a", "log only");
    out.builds("stamp");
}

#[test]
fn hard_link_to_a_source_is_no_altered_output() {
    let out = Folder::with("build x: run ../src/a\n  cmd = ln -f ../src/a x || true", &[("a", "1")]);
    out.builds("x");
    out.source("a", "2");
    out.try_line("ninja").exits(0).never_says("altered");
}

#[test]
fn directory_that_a_job_makes_and_then_opens_is_scratch() {
    let edges = "build x: run ../src/a\n  cmd = for it in stage ../stage; do mkdir -p $$it; cp ../src/a $$it; tar cf x -C $$it .; done";
    let out = Folder::with(edges, &[("a", "1")]);
    out.builds("x");
    out.source("a", "2");
    out.builds("x");
}

#[test]
fn temporary_file_outside_is_no_dependency_but_one_that_was_missed_is() {
    let edges =
        "build x: run\n  cmd = echo 1 > ../own; cat ../own > x; rm ../own; cat ../missed >> x || true";
    let out = Folder::with(edges, &[]);
    out.builds("x");
    out.sh("echo 2 > ../own");
    out.builds("");
    out.sh("echo 3 > ../missed");
    out.builds("x");
    out.holds("x", "1\n3\n");
}
