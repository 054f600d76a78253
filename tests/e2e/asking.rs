//! Asking before and after a build: `lmake -n`, `lshow --why`, near names, and `lmake --clean`.

use crate::harness::{COPY, Outcome, Repo};

const KNITFILE: &str = "return b{
$ all:V: final
$ final: main.mid
    cat main.mid > final
$ %.mid: %.txt
    cat $input hidden > $output; echo built >> log
}";

const UNPACK: &str = "
class Unpack(Rule):
    targets = {'FILE': 'out/{Name*:.+}.txt'}
    deps = {'LIST': 'list'}
    cmd = 'for name in $(cat list); do echo $name > out/$name.txt; done'
";

/// Each event's keyword and name, in order.
#[track_caller]
fn lists(outcome: Outcome, expected: &[&str]) -> Outcome {
    let events: Vec<_> = outcome.events().iter().map(|it| format!("{} {}", it.keyword, it.name)).collect();
    assert_eq!(events, expected, "{}{}", outcome.stdout, outcome.stderr);
    outcome
}

fn built_c() -> Repo {
    let repo = Repo::c_project();
    repo.lmake("prog.out").ran(4);
    repo
}

fn knit_project() -> Repo {
    let repo = Repo::bare();
    for (name, text) in [("Knitfile", KNITFILE), ("main.txt", "1"), ("hidden", "2"), ("log", "mine\n")] {
        repo.write(name, text);
    }
    repo
}

#[test]
fn dry_run_tells_will_from_may_and_uses_nothing_up() {
    let repo = built_c();
    lists(repo.lmake("-n prog.out"), &[]);
    repo.write("second/n.h", "#define N 2\n");
    repo.sh("touch -d tomorrow lib/word.c");
    let last_output = repo.read("LMAKE/last_output");
    for _ in 0..2 {
        lists(repo.lmake("-n prog.out"), &["will_run main.o", "may_run prog", "may_run prog.out"])
            .says("  dep changed second/n.h")
            .says("  dep may change main.o");
    }
    repo.holds("prog.out", "hi 1\n");
    repo.holds("LMAKE/last_output", &last_output);
    repo.lmake("prog.out").ran(3).event("new", "second/n.h").event("steady", "lib/word.c");
}

#[test]
fn dry_run_before_any_build_makes_no_file() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    lists(repo.lmake("-n a.copy.copy"), &["will_run a.copy", "will_run a.copy.copy"]);
    assert!(!repo.exists("a.copy"));
    repo.lmake("a.copy").ran(1).event("new", "a");
    repo.holds("LMAKE/targets", "a.copy\n");
}

#[test]
fn dry_run_brings_back_removed_intermediates_only_for_a_job_that_needs_them() {
    let repo = built_c();
    repo.remove("lib/word.o");
    lists(repo.lmake("-n prog.out"), &[]);
    lists(repo.lmake("-n -a prog.out"), &["will_run lib/word.o"]);
    repo.write("second/n.h", "#define N 2\n");
    lists(repo.lmake("-n prog"), &["will_run main.o", "may_run lib/word.o", "may_run prog"]);
    repo.remove("prog");
    lists(repo.lmake("-n prog"), &["will_run main.o", "will_run lib/word.o", "will_run prog"]);
}

#[test]
fn dry_run_follows_star_targets_and_stops_at_frozen_jobs() {
    let repo = Repo::with(&format!("{COPY}{UNPACK}"), &[("list", "a")]);
    repo.lmake("-n out/a.txt.copy").count("will_run", 2);
    repo.lmake("out/a.txt.copy").ran(2);
    repo.lmake_fails("-n out/b.txt");
    repo.write("list", "a b");
    repo.lmake("-n out/b.txt").count("will_run", 1);
    repo.lmake("-n out/a.txt.copy").count("will_run", 1).event("may_run", "out/a.txt.copy");
    repo.sh("lfreeze out/a.txt");
    repo.lmake("-n out/a.txt.copy").count("will_run", 0).count("may_run", 0).count("frozen", 1);
}

#[test]
fn dry_run_is_unsure_of_what_lies_past_a_critical_barrier() {
    let suite = "
class Suite(Rule):
    target = 'suite'
    cmd = 'names=$(cat list); lcritical_barrier; ldepend $names; cat $names'
";
    let repo = Repo::with(&format!("{COPY}{suite}"), &[("list", "a.copy"), ("a", "1"), ("b", "2")]);
    repo.lmake("suite");
    repo.write("a", "3");
    lists(repo.lmake("-n suite"), &["will_run a.copy", "may_run suite"]);
    repo.write("list", "b.copy");
    lists(repo.lmake("-n suite"), &["may_run a.copy", "will_run suite"]);
}

#[test]
fn dry_run_reports_what_a_build_would_refuse() {
    let check = "
class Check(Rule):
    target = 'check'
    cmd = 'cat stray'
";
    let repo = Repo::with(&format!("{COPY}{check}"), &[("a", "1")]);
    repo.lmake_fails("-n nothing").says("no rule match nothing");
    repo.lmake("a.copy");
    repo.write("a.copy", "mine");
    repo.lmake_fails("-n a.copy").event("manual", "a.copy");
    lists(repo.lmake("-n -m a.copy"), &["will_run a.copy"]);
    repo.holds("a.copy", "mine");
    repo.lmake_fails("check").ran(1);
    repo.lmake_fails("-n check").says("exit code 1");
    lists(repo.lmake("-n -e check"), &["will_run check"]);
    repo.lmake_fails("check").ran(0);
    repo.write("stray", "");
    repo.lmake_fails("-n check").event("dangling", "stray");
}

#[test]
fn why_goes_down_to_the_edit_and_admits_what_it_has_lost() {
    let repo = built_c();
    repo.lshow("--why prog.out").says("it had never run").says("no direct dep has changed");
    repo.write("second/n.h", "#define N 2\n");
    repo.lshow("--why main.o").says("out of date: dep changed second/n.h");
    repo.lmake("prog.out");
    repo.lshow("--why prog.out").says("dep changed main.o").says("second/n.h was changed, and last");
    repo.write("second/n.h", "#define N 3\n");
    repo.lshow("--why prog.out").says("has changed again since");
    repo.lmake("main.o");
    repo.lshow("--why prog").says("main.o has run again since").says("out of date: dep changed main.o");
    repo.lshow("--json --why prog").says("\"why\"").says("has run again since");
    repo.lshow("--why main.c").says("source");
}

#[test]
fn why_a_dry_run_and_the_build_agree_on_a_change_far_below() {
    let flows =
        [(built_c(), "second/n.h", "main.o", "prog.out"), (knit_project(), "hidden", "main.mid", "final")];
    for (repo, source, reader, top) in flows {
        repo.lmake(top);
        repo.lshow(&format!("--why {top}")).says("up to date: no direct dep has changed, nor any below");
        repo.write(source, "#define N 7\n");
        repo.lmake(&format!("-n {top}")).event("will_run", reader).event("may_run", top);
        repo.lshow(&format!("--why {reader}")).says(&format!("out of date: dep changed {source}"));
        repo.lshow(&format!("--why {top}")).says("may be out of date: dep may change");
        repo.lmake(top).event("done", reader).event("done", top);
        repo.lshow(&format!("--why {top}")).says("up to date");
    }
}

#[test]
fn mistyped_name_gets_the_near_one() {
    let repo = Repo::c_project();
    repo.lmake_fails("porg.out").says("did you mean prog.out ?");
    repo.lmake_fails("mian.o").says("needs mian.c").says("did you mean main.c ?");
    repo.lmake_fails("word.o").says("did you mean lib/word.c ?");
    repo.lmake_fails("lib/word.oo").says("did you mean lib/word.o ?");
    repo.lmake_fails("unheard_of.o").never_says("did you mean");
}

#[test]
fn target_in_another_directory_is_a_better_guess_than_a_source() {
    let rules = "class Compile(Rule):\n    target = 'obj/{File:.+}.o'\n    dep = '{File}.c'\n    cmd = 'cat'";
    Repo::with(rules, &[("main.c", "")]).lmake_fails("main.o").says("did you mean obj/main.o ?");
}

#[test]
fn clean_removes_only_what_jobs_made() {
    let repo = built_c();
    repo.write("notes", "mine");
    repo.write("prog.out", "edited");
    repo.sh("lfreeze lib/word.o; git add prog");
    let kept = ["kept lib/word.o", "would_remove main.o", "kept prog", "kept prog.out"];
    lists(repo.lmake("--clean -n"), &kept).says("it is frozen").says("it is a source").says("it was edited");
    assert!(repo.exists("main.o"));
    repo.lmake_refuses("--clean -m");
    repo.lmake("--clean").event("removed", "main.o").count("kept", 3);
    assert!(
        !repo.exists("main.o")
            && ["notes", "prog", "prog.out", "lib/word.o"].iter().all(|it| repo.exists(it))
    );
}

#[test]
fn clean_with_a_target_leaves_the_rest_and_the_next_build_makes_all_again() {
    let all = "
class All(Rule):
    targets = {'ALL': ('all', 'Phony')}
    deps = {'A': 'out/a.txt.copy', 'B': 'b.copy'}
    cmd = ':'
";
    let repo = Repo::with(&format!("{COPY}{UNPACK}{all}"), &[("list", "a"), ("b", "1")]);
    repo.lmake("all");
    lists(
        repo.lmake("--clean out/a.txt.copy"),
        &["removed out/a.txt", "removed out/a.txt.copy", "removed out"],
    );
    repo.sh("lmake --stop");
    repo.lmake("all").count("done", 2).count("manual", 0).never_says("moved to");
    repo.write("out/mine", "");
    lists(repo.lmake("--clean out"), &["removed out/a.txt", "removed out/a.txt.copy"]);
    lists(repo.lmake("--clean -n ."), &["would_remove b.copy"]);
    lists(repo.lmake("--clean all"), &["removed b.copy"]);
    repo.sh("rm -r out");
    lists(repo.lmake("--clean out"), &[]);
    repo.lmake_fails("--clean b.cpoy").says("did you mean b.copy ?");
}

#[test]
fn clean_hashes_large_files_and_keeps_what_a_job_only_added_to() {
    let rules = "
class Big(Rule):
    targets = {'BIG': '{Name:big.}', 'LOG': ('log', 'Incremental', '-Match')}
    cmd = 'head -c 1000000 /dev/zero > $BIG; old=$(cat log); echo $old more > log'
";
    let repo = Repo::with(rules, &[]);
    repo.write("log", "mine");
    repo.lmake("big1 big2");
    repo.sh("touch big1; echo more >> big2");
    lists(repo.lmake("--clean"), &["removed big1", "kept big2", "kept log"]);
}

#[test]
fn clean_keeps_an_edit_that_a_job_has_since_added_to() {
    let rules = "
class Log(Rule):
    targets = {'OUT': '{Name:out.}', 'LOG': ('log', 'Incremental', '-Match')}
    cmd = 'touch $OUT; echo more >> log'
class Stray(Rule):
    target = 'stray'
    cmd = 'echo more >> notes'
";
    let repo = Repo::with(rules, &[]);
    repo.try_lmake("-j 1 out1 out2 stray");
    repo.lmake("--clean").event("removed", "log").event("removed", "notes");
    // Once in place of what was removed, and once on top of what a job made.
    for start in ["", "rm log notes; lmake -e out3 stray || true;"] {
        repo.sh(&format!("{start} echo mine >> log; echo mine >> notes"));
        repo.try_lmake("-e -j 1 out1 out2 stray");
        repo.lmake("--clean").event("kept", "log").event("removed", "out1");
        assert!(repo.read("log").contains("mine") && repo.read("notes").contains("mine"));
    }
}

#[test]
fn clean_keeps_what_recipes_made_out_of_the_users_files() {
    let rules = "
        $ format:VB:
            mv a.c old
            tr a b < old > a.c
            rm old
        $ README:B:
            sed -i s/x/y/ README
        $ out:B:
            echo 1 > out
            cat out >> log
            cat out >> history
    ";
    let repo = Repo::with_knit_rules(rules, &[("a.c", "a"), ("README", "x"), ("out", "old")]);
    repo.lmake("format README out");
    repo.sh("echo mine >> log");
    for _ in 0..2 {
        repo.lmake("format README out");
    }
    lists(repo.lmake("--clean"), &["kept README", "kept a.c", "removed history", "kept log", "removed out"]);
    repo.remove("log");
    repo.lmake("out");
    repo.lmake("--clean").event("removed", "log");
}

#[test]
fn clean_spares_the_history_of_the_checkout_but_not_a_clone_that_a_job_made() {
    let commit = "git -c user.name=a -c user.email=a@b commit -q --allow-empty -m release; git tag v1";
    let knit = Repo::with_knit_rules(&format!("$ out:\n  {commit}; git clone -q . copy; touch out\n"), &[]);
    knit.sh("git init -q --template=");
    let rule = format!("class Release(lmake.GitRule):\n    target = 'out'\n    cmd = '{commit}'");
    for repo in [knit, Repo::with(&rule, &[])] {
        repo.lmake("out");
        repo.lmake("--clean").event("removed", "out");
        repo.sh("git fsck; git log v1; test ! -e copy");
    }
}

#[test]
fn running_build_refuses_a_clean_and_does_not_hold_up_a_dry_run() {
    let repo = Repo::new();
    let gate = repo.gate("slow");
    repo.rules(&format!("class Slow(Rule):\n    target = 'slow'\n    cmd = '{}'\n", gate.wait()));
    let build = repo.start("slow");
    gate.reached();
    repo.lmake_fails("--clean").says("while a build is running");
    lists(repo.lmake("-n slow"), &["may_run slow"]).says("running now");
    gate.open();
    build.finish().exits(0);
}

#[test]
fn knitfile_has_a_dry_run_a_why_and_near_names() {
    let repo = knit_project();
    lists(repo.lmake("-n"), &["will_run main.mid", "will_run final"]);
    repo.lmake("").ran(2);
    lists(repo.lmake("-n"), &[]);
    repo.write("hidden", "3");
    lists(repo.lmake("-n"), &["will_run main.mid", "may_run final"]).says("dep changed hidden");
    repo.holds("final", "12");
    repo.lmake("").ran(2);
    repo.lshow("--why final").says("dep changed main.mid").says("hidden was changed").says("no direct dep");
    repo.lshow("--why all").says("hidden was changed");
    repo.write("final", "mine");
    repo.lshow("--why final").says("final was edited since").never_says("out of date");
    repo.lmake_fails("fianl").says("did you mean final ?");
    repo.lmake_fails("mian.mid").says("needs mian.txt").says("did you mean main.txt ?");
    repo.try_sh("lmake-knit fianl").exits(1).never_says("did you mean");
}

#[test]
fn knitfile_is_cleaned_of_what_its_recipes_created() {
    let repo = knit_project();
    repo.lmake("").ran(2);
    lists(repo.lmake("--clean -n all"), &["would_remove final", "kept log", "would_remove main.mid"]);
    lists(repo.lmake("--clean main.mid"), &["kept log", "removed main.mid"]);
    lists(repo.lmake("--clean"), &["removed final", "kept log"]);
    repo.lmake("").count("done", 2);
}

#[test]
fn directories_that_a_recipe_made_are_cleaned_and_made_again() {
    let rules = "
        $ obj/out: folders
            echo 1 > obj/out; echo 2 > logs/out
        $ folders:V:
            mkdir -p logs spare/empty
    ";
    let repo = Repo::with_knit_rules(rules, &[]);
    for clean in ["--clean", "--clean obj/out"] {
        repo.lmake("").ran(2);
        repo.holds("logs/out", "2\n");
        repo.lmake(clean);
        repo.sh("ls").prints(&["Knitfile"]);
    }
}

#[test]
fn llmk_project_has_a_dry_run_a_why_and_a_clean() {
    let repo = Repo::bare();
    let settings = "source = 'a.tex'\noutput_directory = 'out'\nsequence = ['copy']\n\
        [programs.copy]\ncommand = 'cp'\nargs = ['a.tex', 'out/a.pdf']\n";
    repo.write("llmk.toml", settings);
    repo.write("a.tex", "1");
    repo.sh("mkdir out");
    lists(repo.lmake("-n out/a.pdf"), &["will_run a.tex"]);
    repo.lmake("").ran(1);
    repo.write("a.tex", "2");
    lists(repo.lmake("-n"), &["will_run a.tex"]).says("dep changed a.tex");
    repo.lmake("").ran(1);
    repo.lshow("--why out/a.pdf").says("a.tex was changed").says("no direct dep");
    lists(repo.lmake("--clean out/a.pdf"), &["removed out/a.pdf"]);
    repo.lmake("out/a.pdf").ran(1);
}
