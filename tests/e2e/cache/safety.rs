//! A hit hides no error and loses no file, and only a sound result is stored.

use super::{JOIN, JOINED, cached, checkout, entries};

const SPREAD: &str = "
    class Spread(Cached):
        targets = {'OUT': 'out', 'REST': 'tree/{*:.+}'}
        cmd = 'echo made > $OUT; mkdir -p tree/deep; echo made > tree/deep/file'
";

#[test]
fn hit_does_not_hide_a_dangling_file() {
    let first = cached(JOIN, JOINED);
    first.lmake("out");
    let second = checkout(&first);
    second.sh("git rm -q --cached b");
    second.lmake_fails("out").event("dangling", "b").count("hit_done", 0);
}

#[test]
fn hit_does_not_hide_the_error_of_a_dep() {
    let rules = "
        class Make(Rule):
            target = 'b'
            cmd = 'printf 2; exit $(cat code)'
    ";
    let first = cached(rules, &[("a", "1"), ("code", "0")]);
    first.more_rules(JOIN);
    first.lmake("out");
    let second = checkout(&first);
    second.write("code", "1");
    second.lmake_fails("out").event("failed", "b").count("hit_done", 0);
}

#[test]
fn entry_whose_dep_would_make_a_cycle_is_passed_over() {
    let rules = "
        class Out(Cached):
            target = 'out'
            cmd = 'cat b 2>/dev/null; echo out'
    ";
    let first = cached(rules, &[("b", "2")]);
    first.lmake("out");
    let second = checkout(&first);
    second.sh("git rm -qf b");
    second.more_rules("class Back(Rule):\n    target = 'b'\n    dep = 'out'\n    cmd = 'cat'");
    second.lmake_fails("out").says("cycle").count("hit_done", 0);
}

#[test]
fn hit_leaves_a_manual_edit_alone_and_quarantines_a_stray_file() {
    let first = cached(SPREAD, &[]);
    first.lmake("out");
    first.write("out", "mine");
    first.lmake_fails("out").event("manual", "out");
    first.holds("out", "mine");
    let second = checkout(&first);
    second.write("tree/deep/file", "stray");
    second.lmake("out").event("hit_done", "out").says("moved to");
    second.holds("LMAKE/quarantine/tree/deep/file", "stray");
    second.holds("tree/deep/file", "made\n");
}

#[test]
fn entry_never_writes_a_source_nor_through_a_link() {
    let first = cached(SPREAD, &[]);
    first.lmake("out");
    let second = checkout(&first);
    second.add("tree/deep/file", "source");
    second.lmake_fails("out").count("hit_done", 0).says("which is a source");
    let third = checkout(&first);
    third.sh("mkdir ../elsewhere tree; ln -s ../../elsewhere tree/deep");
    third.lmake_fails("out").count("hit_done", 0).event("dangling", "tree/deep");
}

#[test]
fn file_that_only_ltarget_allowed_never_replaces_one_of_the_users() {
    let rules = "
        class Extra(Cached):
            target = 'out'
            cmd = 'ltarget --write extra; echo made > extra'
    ";
    let first = cached(rules, &[]);
    first.lmake("out");
    let second = checkout(&first);
    second.write("extra", "mine");
    second.try_lmake("out").count("hit_done", 0);
}

#[test]
fn unsound_results_are_not_stored() {
    let rules = "
        class Fails(Cached):
            target = 'fails'
            cmd = 'false'
        class Dangles(Cached):
            target = 'dangles'
            cmd = 'cat stray'
        class Setuid(Cached):
            targets = {'OUT': 'setuid'}
            cmd = ': > $OUT; chmod 4755 $OUT'
    ";
    let repo = cached(rules, &[]);
    repo.write("stray", "");
    repo.lmake_fails("fails dangles setuid").event("done", "setuid");
    assert_eq!(entries(&repo).len(), 0);
}

#[test]
fn incremental_target_keeps_its_history_to_itself() {
    let rules = "
        class Log(Cached):
            targets = {'LOG': ('log', 'Incremental')}
            cmd = 'cat a >> $LOG'
    ";
    let first = cached(rules, JOINED);
    first.sh("lmake log; printf 2 > a; lmake log");
    let second = checkout(&first);
    second.lmake("log").ran(1);
    second.holds("log", "2");
    first.write("a", "1");
    first.lmake("log").ran(1);
    first.holds("log", "121");
}

#[test]
fn result_of_a_source_edited_under_the_job_is_not_stored() {
    let first = cached("", JOINED);
    let gate = first.gate("job");
    first.more_rules(&format!("class Slow(Cached):\n    target = 'out'\n    cmd = 'cat a; {}'", gate.wait()));
    let build = first.start("out");
    gate.reached();
    first.write("a", "9");
    gate.open();
    build.finish();
    let second = checkout(&first);
    second.lmake("out");
    second.holds("out", "9");
}
