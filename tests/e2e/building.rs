//! The main loop: what runs, what does not, and what is an error.

use crate::harness::{COPY, Repo, is_alive, wait_for};

#[test]
fn only_what_an_edit_reaches_is_rebuilt() {
    let repo = Repo::c_project();
    repo.lmake("prog.out").count("done", 4).ran(4);
    repo.holds("prog.out", "hi 1\n");
    repo.lmake("prog.out").ran(0);

    repo.write("second/n.h", "#define N 2\n");
    repo.lmake("prog.out").event("new", "second/n.h").ran_only(&["main.o", "prog", "prog.out"]);
    repo.holds("prog.out", "hi 2\n");

    repo.edit("Lmakefile.py", "'./$EXE'", "'./$EXE | tr a-z A-Z'");
    repo.lmake("prog.out").ran_only(&["prog.out"]);
    repo.holds("prog.out", "HI 2\n");
}

#[test]
fn same_content_stops_the_rebuild() {
    let repo = Repo::c_project();
    repo.lmake("prog.out");
    repo.sh("touch main.c");
    repo.lmake("prog.out").event("steady", "main.c").ran(0);
    repo.sh("echo '/* a note */' >> lib/word.c");
    repo.lmake("prog.out").event("steady", "lib/word.o").ran(1);
}

#[test]
fn header_that_comes_and_goes_earlier_in_the_search_path_rebuilds() {
    let repo = Repo::c_project();
    repo.lmake("prog.out");
    repo.add("first/n.h", "#define N 3\n");
    repo.lmake("prog.out").ran(3);
    repo.holds("prog.out", "hi 3\n");
    repo.sh("git rm -qf first/n.h");
    repo.lmake("prog.out").ran(3);
    repo.holds("prog.out", "hi 1\n");
}

#[test]
fn removed_intermediate_returns_only_when_needed() {
    let repo = Repo::c_project();
    repo.lmake("prog.out");
    repo.remove("main.o");
    repo.lmake("prog.out").ran(0);
    assert!(!repo.exists("main.o"));
    repo.edit("lib/word.c", "hi", "yo");
    repo.lmake("prog.out").ran(4);
    repo.holds("prog.out", "yo 1\n");
    repo.remove("prog.out");
    repo.lmake("prog.out").ran_only(&["prog.out"]);
}

#[test]
fn generated_header_is_found_by_the_first_run_and_built_first_after_that() {
    let repo = Repo::c_project();
    repo.add("n.txt", "7");
    repo.more_rules(
        r##"
        class Header(Rule):
            target = 'first/n.h'
            dep = 'n.txt'
            cmd = 'echo "#define N $(cat)"'
        "##,
    );
    repo.lmake("prog.out")
        .event("may_rerun", "main.o")
        .says("\n  dep out of date first/n.h\n")
        .count("done", 5);
    repo.holds("prog.out", "hi 7\n");
    repo.write("n.txt", "8");
    repo.lmake("prog.out").count("may_rerun", 0).ran(4);
    repo.holds("prog.out", "hi 8\n");
}

#[test]
fn python_command_reruns_for_what_it_uses_and_leaves_no_cache() {
    let rules = "
        import helper
        MARK = '!'
        def shout(text):
            return text.upper() + MARK
        class Shout(PyRule):
            target = 'out'
            deps = {'SRC': 'in'}
            def cmd():
                print(shout(open(SRC).read()), helper.NAME)
    ";
    let repo = Repo::with(rules, &[("in", "hey"), ("helper.py", "NAME = 'you'\n")]);
    repo.lmake("").ran(0);
    assert!(!repo.exists("__pycache__"));
    repo.lmake("out").ran(1);
    repo.holds("out", "HEY! you\n");
    repo.edit("Lmakefile.py", "MARK = '!'", "UNUSED = 1\nMARK = '!'");
    repo.lmake("out").ran(0);
    repo.edit("Lmakefile.py", "'!'", "'?'");
    repo.write("helper.py", "NAME = 'them'\n");
    repo.lmake("out").ran(1);
    repo.holds("out", "HEY? them\n");
}

#[test]
fn lmakefile_is_read_again_only_when_something_it_read_has_changed() {
    let repo =
        Repo::with(&format!("import settings\nprint('reading')\n{COPY}"), &[("a", "1"), ("settings.py", "")]);
    repo.lmake("a.copy").says("  reading\n");
    repo.write("a", "2");
    repo.lmake("a.copy").never_says("reading");
    repo.lmake("--stop");
    repo.lmake("a.copy").never_says("reading").ran(0);
    repo.write("settings.py", "A = 1\n");
    repo.lmake("a.copy").says("reading").ran(0);
}

#[test]
fn untracked_input_is_dangling_until_it_is_added() {
    let repo = Repo::with("class Read(Rule):\n    target = 'out'\n    cmd = 'cat extra'", &[]);
    repo.write("extra", "x");
    repo.lmake_fails("out").event("dangling", "extra").says("consider : git add extra");
    repo.track("extra");
    repo.lmake("out");
    repo.holds("out", "x");
}

#[test]
fn jobs_that_break_their_rule_fail_with_the_cause() {
    let rules = "
        for name, command in dict(
            noisy='echo oops >&2; touch $OUT',
            stray='touch elsewhere $OUT',
            lazy='true',
            failing='touch $OUT; exit 3',
            tidy='touch scratch $OUT; rm scratch',
        ).items():
            class Job(Rule):
                name = name
                targets = {'OUT': name}
                cmd = command
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("noisy").event("failed", "noisy").says("non-empty stderr").summary_says("oops");
    repo.lmake_fails("stray").event("failed", "stray").says("unexpected write to elsewhere");
    repo.lmake_fails("lazy").event("failed", "lazy").says("missing target lazy");
    repo.lmake_fails("failing tidy").event("failed", "failing").event("done", "tidy");
}

#[test]
fn error_is_remembered_until_a_dependency_changes() {
    let rules = "class Check(Rule):\n    target = 'out'\n    cmd = 'grep good in || ! echo no good >&2'";
    let repo = Repo::with(&format!("{rules}{COPY}"), &[("in", "bad\n")]);
    repo.lmake_fails("out.copy").event("failed", "out").event("dep_err", "out.copy").ran(1);
    let again = repo.lmake_fails("out").summary_says("no good");
    assert_eq!(again.events(), []);
    repo.write("in", "good\n");
    repo.lmake("out.copy").ran(2);
}

#[test]
fn unknown_file_in_a_targets_place_is_quarantined() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.write("a.copy", "left by make");
    repo.lmake("a.copy").says("LMAKE/quarantine").ran(1);
    repo.holds("a.copy", "1");
    repo.sh("grep -rq 'left by make' LMAKE/quarantine");
}

#[test]
fn one_build_never_mixes_two_versions_of_a_source() {
    let repo = Repo::with("", &[("a", "1")]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!(
        "
        class Early(Rule):
            target = 'early'
            dep = 'a'
            cmd = 'cat'
        class Pause(Rule):
            target = 'pause'
            dep = 'early'
            cmd = 'cat; {}'
        class Late(Rule):
            target = 'late'
            dep = 'pause'
            cmd = 'cat - a'
        ",
        gate.wait()
    ));
    for (edit, expected) in [("printf 2 > a", "22"), ("touch a", "33")] {
        let build = repo.start("late");
        gate.reached();
        repo.sh(edit);
        gate.open();
        build.finish().exits(1).event("overwriting", "a").event("dep_err", "late");
        repo.lmake("late");
        repo.holds("late", expected);
        gate.close();
        repo.write("a", "3");
    }
}

#[test]
fn interrupt_kills_the_whole_job_and_the_next_build_is_right() {
    let repo = Repo::with("", &[]);
    let (gate, stray) = (repo.gate("gate"), repo.gate("stray"));
    let command = format!("echo half; setsid sh -c '{}' & {}; wait; echo whole", stray.wait(), gate.wait());
    repo.more_rules(&format!("class Slow(Rule):\n    target = 'out'\n    cmd = \"{command}\""));
    let build = repo.start("out");
    let processes = [gate.reached(), stray.reached()];
    build.interrupt();
    build.finish().exits(130).event("killed", "out");
    wait_for("the job to die", || !processes.into_iter().any(is_alive));
    gate.open();
    stray.open();
    repo.lmake("out").ran(1);
    repo.holds("out", "half\nwhole\n");
}
