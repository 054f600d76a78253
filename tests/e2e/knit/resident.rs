//! When a Knitfile is evaluated, and when the server's graph serves in its place.

use crate::harness::{Outcome, Repo};

/// Runs `lmake-knit` after some shell text, and tells whether it evaluated the Knitfile.
#[track_caller]
fn profiled(repo: &Repo, before: &str, arguments: &str) -> (Outcome, bool) {
    let profile = repo.outside("profile");
    let outcome = repo.sh(&format!("{before} lmake-knit -j1 --cpuprofile {profile} {arguments}"));
    (outcome, repo.read(&profile).contains("evaluate the Knitfile"))
}

#[track_caller]
fn without_evaluation(repo: &Repo, arguments: &str) -> Outcome {
    let (outcome, has_evaluated) = profiled(repo, "", arguments);
    assert!(!has_evaluated, "the Knitfile was evaluated\n{outcome}");
    outcome
}

fn copying() -> Repo {
    Repo::with_knit_rules("$ out: source\n  cp $input $output", &[("source", "1")])
}

/// Its only rule writes the value of a Lua expression to `out`.
fn writing(expression: &str, files: &[(&str, &str)]) -> Repo {
    let rules = "return b{\n$ out:\n  echo $word > out\n}\n";
    Repo::with_knitfile(&format!("knit = require('knit')\nword = {expression}\n{rules}"), files)
}

#[test]
fn pure_knitfile_is_evaluated_once() {
    let repo = copying();
    repo.knit("").prints(&["cp source out"]);
    without_evaluation(&repo, "").prints(&[]).says("Knitfile: 'out': nothing to be done\n");
    repo.write("source", "2");
    without_evaluation(&repo, "").prints(&["cp source out"]).never_says("nothing to be done");
    repo.holds("out", "2");
    repo.lmake("--stop");
    without_evaluation(&repo, "").prints(&[]);
    repo.remove("source");
    repo.try_knit("").exits(1).says("no rule to knit target 'source'");
}

#[test]
fn knitfile_that_reads_files_and_variables_is_evaluated_once() {
    let expression = "{include('sub/a.knit'), require('c'), io.open('d'):read('*a'), knit.glob('*.knit'), \
                      env.HOME, os.getenv('PATH'), knit.flags.Shell, math.max(1, 2)}";
    let files =
        [("sub/a.knit", "return dofile('../b')"), ("b", "return 1"), ("c.knit", "return 2"), ("d", "3")];
    let repo = writing(expression, &files);
    // The first build adds `out` to the directory that the glob lists.
    repo.knit("");
    repo.knit("");
    without_evaluation(&repo, "").prints(&[]);
}

#[test]
fn knitfile_is_evaluated_once_across_dry_runs_and_tools() {
    let repo = copying();
    repo.knit("");
    for arguments in ["-n", "-D", "-t status"] {
        assert!(profiled(&repo, "", arguments).1);
        without_evaluation(&repo, "").prints(&[]);
    }
}

#[test]
fn failed_recipe_is_reported_alike_the_second_time() {
    let repo = Repo::with_knit_rules("$ sub/out:Q:\n  touch $output; exit 3", &[]);
    for _ in 0..2 {
        let outcome = repo.try_knit("").exits(1).prints(&["removing 'sub/out' due to failure"]);
        outcome.says("'sub/out': error during recipe: exit status 3");
    }
}

#[test]
fn plain_lmake_follows_sources_and_the_knitfile() {
    let repo = copying();
    repo.lmake("out").ran(1);
    repo.lmake("out").ran(0);
    repo.write("source", "2");
    repo.lmake("out").ran(1);
    repo.edit("Knitfile", "cp $input", "echo 3 >");
    repo.lmake("out").ran(1);
    repo.holds("out", "3\n");
}

#[test]
fn volatile_knitfile_is_evaluated_on_every_run() {
    let expressions = [
        "knit.shell('date')",
        "knit.knit('-v')",
        "os.execute('true')",
        "io.popen('date'):read()",
        "os.time()",
        "os.clock()",
        "os.date()",
        "math.random()",
        "io.read()",
        "io.stdin:read()",
        "io.lines()()",
        "io.open('/dev/urandom'):read(1)",
        "io.open('/proc/self/comm'):read()",
        "print('hello')",
        "io.stderr:write('hello')",
        "io.open('log', 'a')",
        "os.remove('log')",
        "os.setenv('A', 'b')",
        "pairs(env)",
        "next(env)",
        "f('$env')",
        "debug.traceback()",
    ];
    let repo = Repo::bare();
    let in_knitfile = expressions.map(|it| format!("_ = {it}\nreturn b{{\n$ out:\n  touch out\n}}"));
    let in_recipe = "return b{\n$ out:\n  touch $(output .. os.date(''))\n}".to_owned();
    for text in in_knitfile.into_iter().chain([in_recipe]) {
        repo.write("Knitfile", format!("knit = require('knit')\n{text}\n"));
        for _ in 0..2 {
            assert!(profiled(&repo, "true |", "").1, "{text}");
        }
    }
}

#[test]
fn change_to_what_the_knitfile_read_is_seen() {
    let one = "return 1";
    for (expression, file, before, change, after) in [
        ("1", "a", "1", "sed -i 's/= 1/= 2/' Knitfile", "2"),
        ("include('a')", "a", "1", "echo return 2 > a", "2"),
        ("dofile('a')", "a", "1", "echo return 2 > a", "2"),
        ("loadfile('b') and 2 or 1", "a", "1", "touch b", "2"),
        ("require('a')", "a.lua", "1", "echo return 2 > a.knit", "2"),
        ("io.open('a'):read()", "a", one, "echo 2 > a", "2"),
        ("io.lines('a')()", "a", one, "echo 2 > a", "2"),
        ("io.open('b') and 2 or 1", "a", "1", "mkdir b", "2"),
        ("pcall(dcallfrom, 'd', tostring, 1) and 1 or 2", "d/a", "1", "rm -r d", "2"),
        ("knit.glob('d/*.c')", "d/a.c", "d/a.c", "touch d/b.c", "d/a.c d/b.c"),
        ("knit.glob('d/*/a')", "d/e/b", "", "touch d/e/a", "d/e/a"),
        ("knit.glob('d/b')", "d/a", "", "ln -s nowhere d/b", "d/b"),
        ("knit.rglob('d', '*.c')", "d/e/a.c", "d/e/a.c", "mv d/e/{a,b}.c", "d/e/b.c"),
        ("knit.flags.Quiet", "a", "false", "echo quiet = true > .knit.toml", "true"),
    ] {
        let repo = writing(expression, &[(file, one)]);
        repo.knit("");
        repo.holds("out", &format!("{before}\n"));
        repo.sh(change);
        repo.knit("");
        assert_eq!(repo.read("out").trim(), after, "{expression}");
    }
}

#[test]
fn link_on_the_way_to_a_file_is_followed_again() {
    let files = [("x/d/word", "1"), ("x/word", "1"), ("y/d/word", "2"), ("y/word", "2")];
    for expression in ["dcallfrom('link', io.open, 'word'):read()", "io.open('link/../word'):read()"] {
        let repo = writing(expression, &files);
        for (target, word) in [("x/d", "1\n"), ("y/d", "2\n")] {
            repo.sh(&format!("ln -sfn {target} link; lmake-knit"));
            repo.holds("out", word);
        }
    }
}

#[test]
fn changed_variable_is_seen() {
    for expression in ["env.WORD", "os.getenv('WORD')", "rawget(env, 'WORD')"] {
        let repo = writing(&format!("cli.word or {expression} or 'none'"), &[]);
        for (before, arguments, word) in [
            ("", "", "none"),
            ("WORD=a", "", "a"),
            ("WORD=b", "", "b"),
            ("", "word=c", "c"),
            ("", "word=d", "d"),
        ] {
            profiled(&repo, before, arguments).0.prints(&[&format!("echo {word} > out")]);
        }
    }
}

#[test]
fn env_is_a_table_like_any_other() {
    let count = "(function() env.B = 2; local n = 0; for k in pairs(env) do n = n + (k:find('^[AB]$') or 0) end \
                 return {n, env.A, env.B, getmetatable(env) == nil} end)()";
    let repo = writing(count, &[]);
    profiled(&repo, "A=1", "").0.prints(&["echo 2 1 2 true > out"]);
}

#[test]
fn dry_run_that_the_knitfile_can_see_leaves_no_graph_to_a_build() {
    let repo = writing("knit.flags.DryRun", &[]);
    repo.knit("-n").prints(&["echo true > out"]);
    repo.knit("").prints(&["echo false > out"]);
}

#[test]
fn depfile_that_appears_or_changes_is_seen() {
    let rules = "$ out:D[out.d]:\n  touch out\n$ %.h:\n  touch $output";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("").prints(&["touch out"]);
    for header in ["a.h", "b.h"] {
        repo.write("out.d", format!("out: {header}\n"));
        repo.knit("").says(&format!("touch {header}"));
    }
}

#[test]
fn source_that_appears_or_goes_changes_the_meta_rule() {
    let repo = Repo::with_knit_rules(
        "$ %.o: %.c\n  cp $input $output\n$ %.o: %.s\n  cp $input $output",
        &[("a.c", "c")],
    );
    repo.knit("a.o").prints(&["cp a.c a.o"]);
    repo.write("a.s", "s");
    repo.knit("a.o").prints(&["cp a.s a.o"]);
    repo.remove("a.s");
    repo.knit("a.o").prints(&["cp a.c a.o"]);
}

#[test]
fn other_goal_or_directory_gets_its_own_graph() {
    let repo = Repo::with_knit_rules("$ %.x:\n  touch $output", &[("sub/file", "")]);
    repo.knit("a.x").prints(&["touch a.x"]);
    repo.knit("b.x").prints(&["touch b.x"]);
    repo.sh("cd sub; lmake-knit -j1 b.x").prints(&["touch sub/b.x"]);
}
