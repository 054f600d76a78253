//! The options of `lmake`, `lforget`, `lfreeze` and `autodep`.

use crate::harness::{COPY, Repo};

#[test]
fn targets_are_named_from_where_the_user_stands() {
    let repo = Repo::with(COPY, &[("a", "1"), ("sub/b", "2"), ("sub/c", "3"), ("sub/d", "4"), ("-e", "5")]);
    repo.sh("cd sub; lmake b.copy ../a.copy").ran_only(&["b.copy", "../a.copy"]);
    repo.lmake("-C sub c.copy").ran_only(&["c.copy"]);
    repo.sh("lmake $PWD/sub/./d.copy").ran_only(&["sub/d.copy"]);
    repo.sh("ln -s repo ../alias; lmake ../alias/a.copy.copy").ran_only(&["a.copy.copy"]);
    repo.sh("cd ../alias/sub; lmake $PWD/b.copy.copy").ran_only(&["b.copy.copy"]);
    repo.lmake("-- -e.copy").ran(1);
}

#[test]
fn python_path_lets_a_plain_python_import_lmake_anywhere() {
    let script = "PYTHONPATH=$(lmake --python-path) python3 -c 'import lmake; print(lmake.Mega)'";
    assert_eq!(Repo::bare().sh(script).stdout, "1000000\n");
}

#[test]
fn jobs_option_sets_how_many_run_at_once() {
    let repo = Repo::with("", &[]);
    let (lock, arrivals) = (repo.outside("lock"), repo.outside("arrivals"));
    repo.more_rules(&format!(
        "
        class Alone(Rule):
            target = 'alone{{N:.}}'
            cmd = 'mkdir {lock} && seq 100000 | sort > /dev/null && rmdir {lock}'
        class Together(Rule):
            target = 'together{{N:.}}'
            cmd = 'echo >> {arrivals}; while [ $(wc -l < {arrivals}) -lt 5 ]; do sleep 0.02; done'
        "
    ));
    repo.lmake("-j 1 alone1 alone2 alone3 alone4").count("done", 4);
    repo.lmake("-j5 together1 together2 together3 together4 together5").count("done", 5);
}

#[test]
fn archive_brings_back_intermediate_files() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy.copy");
    repo.remove("a.copy");
    repo.lmake("a.copy.copy").ran(0);
    repo.lmake("-a a.copy.copy").ran_only(&["a.copy"]);
    repo.holds("a.copy", "1");
}

#[test]
fn manual_ok_overwrites_a_target_edited_by_hand() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    repo.write("a.copy", "precious");
    repo.write("a", "2");
    repo.lmake_fails("a.copy").event("manual", "a.copy").ran(0);
    repo.holds("a.copy", "precious");
    repo.lmake("-m a.copy").ran(1);
    repo.holds("a.copy", "2");
}

#[test]
fn live_out_shows_the_asked_job_while_it_runs() {
    let repo = Repo::with("", &[]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!(
        "
        class Inner(Rule):
            targets = {{'OUT': 'inner'}}
            cmd = 'echo inside; touch $OUT'
        class Outer(Rule):
            targets = {{'OUT': 'outer{{N:.}}'}}
            deps = {{'IN': 'inner'}}
            cmd = 'echo working; {}; printf unfinished; touch $OUT'
        ",
        gate.wait()
    ));
    let build = repo.start("-o outer1");
    build.wait_to_say("  working\n");
    gate.open();
    build.finish().exits(0).says("  unfinished\n").never_says("inside");
    repo.lmake("outer2").never_says("working");
}

#[test]
fn source_ok_lets_a_job_write_a_source() {
    let rules = "
        class Bump(Rule):
            targets = {'OUT': 'bump{N:.}', 'VERSION': ('version', '-Match', 'Incremental')}
            cmd = 'echo $N > $VERSION; touch $OUT'
    ";
    let repo = Repo::with(&(crate::harness::dedent(rules) + COPY), &[("version", "0\n")]);
    repo.lmake("version.copy");
    repo.lmake_fails("bump1").says("version");
    repo.lmake("-s bump2").event("done", "bump2");
    repo.lmake("version.copy").event("new", "version");
    repo.holds("version.copy", "2\n");
}

#[test]
fn keep_tmp_leaves_a_directory_that_lshow_names() {
    let repo = Repo::with(
        "class Note(Rule):\n    target = 'out{N:.}'\n    cmd = 'touch $TMPDIR/note; printf $TMPDIR'",
        &[],
    );
    repo.lmake("-t out1");
    repo.lmake("out2");
    assert!(repo.exists(repo.read("out1") + "/note"));
    assert!(!repo.exists(repo.read("out2") + "/note"));
    let kept = repo.read("out1");
    repo.lshow("-i out1").says(kept.trim_start_matches(&format!("{}/", repo.root.display())));
}

#[test]
fn errors_are_forgotten_for_one_build_or_for_good() {
    let repo = Repo::with("", &[]);
    let fixed = repo.outside("fixed");
    repo.more_rules(&format!("class Flaky(Rule):\n    target = 'out{{N:.}}'\n    cmd = 'test -e {fixed}'"));
    repo.lmake_fails("out1 out2").count("failed", 2);
    repo.lmake_fails("-e out1").ran(1);
    repo.write(&fixed, "");
    repo.lmake_fails("out1").ran(0);
    repo.lmake("-e out1").ran(1);
    repo.lmake_fails("out2").ran(0);
    repo.sh("lforget -e; lmake --stop");
    repo.lmake("out1 out2").ran_only(&["out2"]);
}

#[test]
fn forgotten_target_runs_again() {
    let repo = Repo::with(COPY, &[("a", "1"), ("b", "1")]);
    repo.lmake("a.copy.copy b.copy");
    repo.sh("lforget a.copy");
    repo.lmake("a.copy.copy b.copy").event("steady", "a.copy").ran(1);
    repo.lmake("a.copy.copy b.copy").ran(0);
}

#[test]
fn forgetting_resources_reruns_the_jobs_that_had_old_ones() {
    let repo = Repo::with(&format!("{COPY}    resources = {{'mem': 10}}\n"), &[("a", "1"), ("b", "1")]);
    repo.lmake("a.copy");
    repo.edit("Lmakefile.py", "10", "20");
    repo.lmake("a.copy b.copy").ran_only(&["b.copy"]);
    repo.sh("lforget -r");
    repo.lmake("a.copy b.copy").ran_only(&["a.copy"]);
}

#[test]
fn frozen_job_does_not_run_and_is_always_mentioned() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy.copy");
    repo.sh("lfreeze -j a.copy");
    repo.sh("lfreeze -l").says("Copy a.copy");
    repo.write("a", "2");
    for _ in 0..2 {
        repo.lmake("a.copy.copy")
            .event("frozen", "a.copy")
            .summary_says("frozen")
            .summary_says("a.copy")
            .ran(0);
    }
    repo.sh("lfreeze -d a.copy");
    repo.lmake("a.copy.copy").never_says("frozen").ran(2);
    repo.holds("a.copy.copy", "2");
}

#[test]
fn frozen_file_stands_for_a_source() {
    let repo = Repo::with(COPY, &[]);
    repo.write("loose", "1");
    repo.lmake_fails("loose.copy");
    repo.sh("lfreeze -a -f loose");
    repo.lmake("loose.copy").summary_says("frozen").ran(1);
    repo.write("loose", "2");
    repo.lmake("loose.copy").event("new_frozen", "loose").ran(1);
    repo.holds("loose.copy", "2");
    repo.remove("loose");
    repo.try_lmake("loose.copy").event("no_file_frozen", "loose");
}

#[test]
fn frozen_jobs_and_files_are_listed_and_thawed_apart() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    repo.write("loose", "1");
    repo.sh("lfreeze a.copy loose; lmake --stop");
    repo.sh("lfreeze -l -j").says("a.copy").never_says("loose");
    repo.sh("lfreeze -l -f").says("loose").never_says("a.copy");
    repo.sh("lfreeze -D -f; lfreeze -l").says("a.copy").never_says("loose");
    assert_eq!(repo.sh("lfreeze -D; lfreeze -l").stdout, "");
}

#[test]
fn each_option_of_autodep_changes_what_it_lists() {
    let repo = Repo::with("", &[("real/read", ""), ("probed", "")]);
    repo.sh("ln -s real link");
    let trace = |options: &str| {
        repo.sh(&format!("autodep {options} sh -c 'cat link/read; test -e probed; : > made'"))
    };
    trace("").says(" link\n").says(" real/read\n").says(" probed\n").says(" made\n");
    trace("-i").says("real/read").never_says("probed");
    trace("-s none").says("link/read").never_says("real/read");
    trace("-m none").never_says("real/read");
    trace("-m ptrace -o ../list").never_says("real/read");
    assert!(repo.read("../list").contains("real/read"));
    repo.try_sh("autodep sh -c 'cd new || exit 9'").exits(9);
    repo.sh("autodep -d sh -c 'cd new'");
    assert!(repo.exists("new"));
}
