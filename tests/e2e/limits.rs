//! Limits stand above real use, and past one comes a clear refusal.

use crate::harness::{COPY, Repo};

const CHAIN: &str = "
class Step(Rule):
    target = 'n{N:[1-9][0-9]*}'
    dep = 'n{int(N) - 1}'
    cmd = 'cat'
class Bottom(Rule):
    target = 'n0'
    cmd = 'exit 1'
";

#[test]
fn chain_100_000_deep_does_not_overflow_the_stack() {
    let repo = Repo::with(CHAIN, &[]);
    repo.lmake_fails("n100000").ran(0).says("max_dep_depth");
    repo.more_rules("lmake.config.max_dep_depth = 200_000");
    let outcome = repo.lmake_fails("n100000").count("failed", 1).count("dep_err", 100_000);
    assert!(outcome.summary().lines().count() < 40);
}

#[test]
fn rules_that_branch_without_end_are_refused() {
    let rules = "
        for letter in 'ab':
            class Grow(Rule):
                name = letter
                target = '{File:.+}.x'
                dep = '{File}' + letter + '.x'
                cmd = 'cat'
    ";
    Repo::with(rules, &[]).lmake_fails("seed.x").says("infinite recursion").says("seeda.x");
}

#[test]
fn runaway_regular_expression_names_its_rule() {
    let repo = Repo::with("class Greedy(Rule):\n    target = '{:(?:(?=a)a+)+b}'\n    cmd = 'true'\n", &[]);
    repo.lmake_fails(&"a".repeat(60)).says("Greedy").says("simplify");
}

#[test]
fn name_too_long_for_a_file_is_not_buildable() {
    let repo = Repo::with(COPY, &[(&"a".repeat(253), "")]);
    repo.lmake_fails(&format!("{}.copy", "a".repeat(253))).ran(0).says("too long");
}

#[test]
fn job_that_never_settles_is_given_up() {
    let rules = "
        class Spoiler(Rule):
            targets = {'OUT': '{Name:left|right}', 'SIDE': ('{*:left|right}', '-Match', 'Incremental')}
            cmd = 'echo $Name | tee left > right'
    ";
    Repo::with(rules, &[]).lmake_fails("left right").says("still out of date after");
}

#[test]
fn dependency_that_was_reversed_is_no_cycle() {
    let rules = |first: &str, second: &str| {
        format!(
            "class A(Rule):\n    target = 'a'\n    cmd = '{first}'\nclass B(Rule):\n    target = 'b'\n    cmd = '{second}'\n"
        )
    };
    let repo = Repo::with(&rules("cat b", "echo 1"), &[]);
    repo.lmake("a");
    repo.rules(&rules("echo 2", "cat a"));
    repo.lmake("b a");
    repo.holds("b", "2\n");
}

#[test]
fn dependency_that_an_edit_reversed_is_no_cycle() {
    let rules = "
        class A(Rule):
            target = 'a'
            dep = 'order.copy'
            cmd = 'if grep -q ab; then cat b; else echo 2; fi'
        class B(Rule):
            target = 'b'
            cmd = 'if grep -q ab order; then echo 1; else cat a; fi'
    ";
    let repo = Repo::with(COPY, &[("order", "ab")]);
    repo.more_rules(rules);
    repo.lmake("a");
    repo.write("order", "ba");
    repo.lmake("a b");
    repo.holds("b", "2\n");
}

#[test]
fn phony_target_may_need_a_file_below_its_own_name() {
    let rules = "
        class Docs(Rule):
            targets = {'ALL': ('docs', 'Phony')}
            dep = 'docs/index'
            cmd = 'true'
        class Index(Rule):
            target = 'docs/index'
            cmd = 'true'
    ";
    let repo = Repo::with(rules, &[]);
    for order in ["docs/index docs", "--stop", "docs docs/index"] {
        repo.lmake(order);
    }
    repo.edit("Lmakefile.py", "target = 'docs/index'", "targets = {'PAGES': 'docs/{*:.+}'}");
    repo.edit(
        "Lmakefile.py",
        "'docs/{*:.+}'}\n    cmd = 'true'",
        "'docs/{*:.+}'}\n    cmd = 'touch docs/index'",
    );
    for order in ["docs/index docs", "--stop", "docs docs/index"] {
        repo.lmake(order);
    }
}

#[test]
fn rules_that_undo_each_other_give_one_answer_whatever_is_asked_first() {
    let rules = "
        class Zip(Rule):
            prio = 1
            target = 'a.z'
            dep = 'a'
            cmd = 'cat'
        class Unzip(Zip):
            target = 'a'
            dep = 'a.z'
        class Plain(Rule):
            target = 'a'
            cmd = 'echo plain'
    ";
    let repo = Repo::with(rules, &[]);
    for order in ["a a.z", "--stop", "a.z a"] {
        repo.lmake(order).never_says("Unzip");
    }
    repo.more_rules("class PlainZip(Plain):\n    target = 'a.z'\n");
    for target in ["a", "a.z"] {
        repo.lmake("--stop");
        repo.lmake_fails(target).says("cycle detected");
    }
}

#[test]
fn more_slots_than_the_soft_limit_on_descriptors_allows_and_jobs_keep_that_limit() {
    let rules = "lmake.config.backends.local.cpu = 30
class Limit(Rule):
    target = 'out{N:[0-9]+}'
    cmd = 'touch MEETING/$N; until [ $(ls MEETING | wc -l) = 30 ]; do sleep 0.2; done; ulimit -n'
";
    let repo = Repo::new();
    repo.rules(&rules.replace("MEETING", &repo.outside("meeting")));
    repo.sh(&format!("mkdir {}; ulimit -Sn 50; lmake $(seq -f out%g 30)", repo.outside("meeting"))).ran(30);
    repo.holds("out30", "50\n");
}
