//! What traces add to a Knitfile, and what they must leave as it is.

use nix::sys::signal::Signal;

use crate::harness::{Background, Gate, Outcome, Repo, is_alive, wait_for};

impl Repo {
    #[track_caller]
    pub fn knit_is_idle(&self, arguments: &str) -> Outcome {
        self.knit(arguments).prints(&[]).says("nothing to be done")
    }

    fn start_knit(&self, arguments: &str) -> Background {
        Background::start(self.command("lmake-knit").args(arguments.split_whitespace()))
    }
}

const GENERATED: &str = "
    $ all:V: reader made
    $ reader:
        cat made > reader
    $ made: seed
        cp seed made";

#[test]
fn undeclared_file_counts_and_so_does_one_that_was_absent() {
    let line = "cat first 2>/dev/null > out || cat second > out";
    let repo = Repo::with_knit_rules(&format!("$ out:\n  {line}"), &[("second", "1")]);
    repo.knit("");
    repo.sh("touch second; echo other > unrelated");
    repo.knit_is_idle("");
    repo.write("second", "2");
    repo.knit("").prints(&[line]);
    repo.sh("lmake --stop; printf 3 > first");
    repo.knit("").prints(&[line]);
    repo.holds("out", "3");
}

#[test]
fn changed_program_outside_the_project_reruns() {
    let repo = Repo::with_knit_rules("$ out:Q:\n  ../tool > out", &[]);
    for word in ["one", "two"] {
        repo.sh(&format!("printf '#!/bin/sh\\nprintf {word}' > ../tool; chmod +x ../tool"));
        repo.knit("");
        repo.holds("out", word);
    }
}

#[test]
fn file_that_was_read_before_it_was_made_is_read_again_and_comes_first_from_then_on() {
    let repo = Repo::with_knit_rules(GENERATED, &[("seed", "1"), ("made", "old")]);
    repo.knit("").prints(&["cat made > reader", "cp seed made", "cat made > reader"]);
    repo.holds("reader", "1");
    repo.knit_is_idle("");
    repo.write("seed", "2");
    repo.knit("").prints(&["cp seed made", "cat made > reader"]);
}

#[test]
fn so_is_a_file_that_its_maker_does_not_declare() {
    for (name, attribute) in [("gen", ""), ("stamp", ""), ("generate", "V")] {
        let rules = format!(
            "
             $ all:V: reader {name}
             $ reader:Q:
                 cat gen/x > reader 2>/dev/null || true
             $ {name}:Q{attribute}: seed
                 mkdir -p gen; cp seed gen/x; touch stamp"
        );
        let repo = Repo::with_knit_rules(&rules, &[("seed", "1")]);
        repo.knit("");
        repo.holds("reader", "1");
        repo.write("seed", "2");
        repo.knit("");
        repo.holds("reader", "2");
    }
}

#[test]
fn so_is_a_file_that_the_maker_of_its_directory_then_removes() {
    let rules = "
        $ all:V: reader gen
        $ reader:Q:
            cat gen/x > reader 2>/dev/null || true
        $ gen:Q: name
            rm -rf gen; mkdir gen; echo 1 > gen/`cat name`";
    let repo = Repo::with_knit_rules(rules, &[("name", "x")]);
    repo.knit("gen");
    repo.write("name", "y");
    repo.knit("");
    repo.holds("reader", "");
    repo.knit_is_idle("");
}

/// As rustc does with its incremental state. Unlike `mv`, it does not look at the new name first.
#[test]
fn directory_that_a_recipe_renames_into_place_counts_in_no_listing() {
    let script =
        "import os; os.makedirs('d/working/in'); os.rename('d/working', 'd/final'); list(os.walk('d'))";
    let repo = Repo::with_knit_rules("$ out:Q:\n  python3 move.py > out", &[("move.py", script)]);
    repo.knit("");
    repo.knit_is_idle("");
}

#[test]
fn directory_that_lost_a_file_of_its_rule_is_made_again() {
    let line = "mkdir -p site/css; cp page site/index; cp page site/css/main";
    let repo = Repo::with_knit_rules(&format!("$ site: page\n  {line}"), &[("page", "1")]);
    repo.knit("");
    repo.write("site/CNAME", "mine");
    for loss in ["lmake-knit -t clean", "rm site/index", "lmake --stop; rm -r site/css"] {
        repo.sh(loss);
        repo.knit("-D").says("does not exist").says(line);
        repo.holds("site/index", "1");
        repo.holds("site/css/main", "1");
        repo.knit_is_idle("");
    }
    repo.holds("site/CNAME", "mine");
}

#[test]
fn directory_that_a_later_rule_prunes_settles() {
    let rules = "
        $ pruned:Q: site
            rm -f site/draft; mv site/old old; rm -r site/notes; touch pruned
        $ site:Q:
            mkdir -p site/old site/notes; touch site/index site/draft site/old/a site/notes/a
        $ wipe:VBQ:
            rm site/index";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("pruned");
    repo.knit_is_idle("pruned");
    repo.knit("wipe");
    repo.knit("site");
    assert!(repo.exists("site/index"));
}

#[test]
fn maker_of_a_traced_file_runs_even_if_no_target_names_it() {
    let repo = Repo::with_knit_rules(GENERATED, &[("seed", "1")]);
    repo.knit("made reader");
    repo.write("seed", "2");
    repo.knit("reader").prints(&["cp seed made", "cat made > reader"]);
    repo.knit_is_idle("reader");
}

#[test]
fn broken_maker_of_a_file_that_is_no_longer_read_fails_nothing() {
    let repo = Repo::with_knit_rules(
        "$ reader:Q:\n  sh script > reader\n$ made:Q: seed\n  grep good seed > made",
        &[("seed", "good"), ("script", "cat made")],
    );
    repo.knit("made reader");
    repo.sh("echo bad > seed; echo 'echo alone' > script");
    repo.try_knit("reader");
    repo.holds("reader", "alone\n");
    repo.knit_is_idle("reader");
}

#[test]
fn builds_that_settle_under_knit_settle() {
    let recipes = [
        ("echo x >> log; cat log > first", "echo y >> log; touch last"),
        ("cat count > first", "date +%N > count; cat first > last"),
        ("ls -lR > first", "mkdir folder; mktemp -p . > last"),
        ("rm -f last; touch first", "date +%N > last"),
        ("cat last > first || true", "date +%N > last"),
        ("echo x > scratch; cat scratch > first", "rm scratch; touch last"),
    ];
    for (first, last) in recipes {
        let rules = format!("$ last: first\n  {last}\n$ first:\n  {first}");
        let repo = Repo::with_knit_rules(&rules, &[("count", "0")]);
        repo.knit("").prints(&[first, last]);
        repo.knit_is_idle("");
    }
}

#[test]
fn users_edit_counts_even_where_a_later_rule_rewrites_the_file() {
    let rules = "$ last:Q: first\n  echo tidy > text; touch last\n$ first:Q:\n  cat text > first";
    let repo = Repo::with_knit_rules(rules, &[("text", "one")]);
    repo.knit("");
    repo.write("text", "two");
    repo.knit("");
    repo.holds("first", "two");
}

#[test]
fn cleaning_rule_stays_where_the_user_put_it() {
    let repo = Repo::with_knit_rules("$ clean:VB:\n  rm -f out\n$ out:\n  touch out", &[]);
    for _ in 0..2 {
        repo.knit("clean out").prints(&["rm -f out", "touch out"]);
    }
    repo.knit("out clean").prints(&["rm -f out"]);
    repo.knit("out clean").prints(&["touch out", "rm -f out"]);
}

#[test]
fn new_source_in_a_listed_directory_reruns() {
    let repo = Repo::with_knit_rules("$ out:Q:\n  cat *.txt > out", &[("a.txt", "a")]);
    repo.knit("");
    repo.knit_is_idle("");
    repo.write("b.txt", "b");
    repo.knit("");
    repo.holds("out", "ab");
}

#[test]
fn declared_link_counts_by_what_it_leads_to() {
    let repo = Repo::with_knit_rules("$ out: link folder\n  touch out", &[("real", "1"), ("folder/a", "")]);
    repo.sh("echo 1 > ../far; ln -s real link; ln -s ../../far folder/far");
    repo.knit("");
    for file in ["real", "../far"] {
        repo.write(file, "2");
        repo.knit("").prints(&["touch out"]);
        repo.knit_is_idle("");
    }
}

#[test]
fn file_that_is_edited_while_a_recipe_runs_is_not_taken_as_read() {
    let repo = Repo::bare();
    let gate = repo.gate("gate");
    repo.write("script", format!("cat text > out; {}", gate.wait()));
    repo.sh("printf 1 > text; printf 'return b{\n$ out:\n  sh script\n}' > Knitfile");
    let build = repo.start_knit("");
    gate.reached();
    repo.write("text", "2");
    gate.open();
    build.finish().exits(0);
    repo.knit("");
    repo.holds("out", "2");
}

fn gated() -> (Repo, Gate) {
    let repo = Repo::with_knit_rules("$ out:Q:\n  echo run >> out; sh ../wait", &[]);
    let gate = repo.gate("gate");
    repo.write("../wait", gate.wait());
    (repo, gate)
}

#[test]
fn killed_client_takes_its_recipe_along_and_nothing_is_taken_for_built() {
    let (repo, gate) = gated();
    let build = repo.start_knit("");
    let shell = gate.reached();
    build.signal(Signal::SIGKILL);
    wait_for("the recipe to die", || !is_alive(shell));
    gate.open();
    repo.knit("");
    repo.holds("out", "run\nrun\n");
}

#[test]
fn second_build_waits_for_a_running_recipe_and_does_not_repeat_it() {
    let (repo, gate) = gated();
    let first = repo.start_knit("");
    gate.reached();
    let second = repo.start_knit("");
    second.wait_to_say("waiting for another build");
    gate.open();
    first.finish().exits(0);
    second.finish().exits(0);
    repo.holds("out", "run\n");
}

#[test]
fn recipe_can_ask_for_its_own_target() {
    let text = r#"
        if cli.inner then return b{
        $ all:VB:
            echo inner
        } end
        return b{
        $ all:VBQ:
            env -i PATH="$$PATH" lmake-knit inner=1
        }"#;
    Repo::with_knitfile(text, &[]).knit("").prints(&["echo inner", "inner"]);
}

#[test]
fn recipes_have_the_callers_umask_and_input_and_may_leave_a_process() {
    let repo = Repo::with_knit_rules(
        "$ all:VBQ:\n  umask; cat\n  sh ../wait > /dev/null 2>&1 && cat Knitfile > ../late &",
        &[],
    );
    let gate = repo.gate("gate");
    repo.write("../wait", gate.wait());
    repo.knit("-n");
    repo.sh("umask 027; echo typed | lmake-knit").prints(&["0027", "typed"]);
    gate.reached();
    gate.open();
    wait_for("the process to go on", || repo.exists("../late") && repo.read("../late").contains("umask"));
}

#[test]
fn plain_lmake_and_lshow_work_on_a_knitfile_and_leave_nothing_in_it() {
    let rules = "$ out: middle\n  cat middle hidden > out\n$ middle:\n  echo said; echo 1 > middle\n$ bad:\n  echo why >&2; false";
    let repo = Repo::with_knit_rules(rules, &[("hidden", "2")]);
    repo.lmake("out").ran_only(&["middle", "out"]).says("said");
    repo.knit_is_idle("out");
    repo.lmake("out").ran(0);
    assert_eq!(repo.deps("out"), ["middle", "hidden"]);
    repo.lshow("-D hidden").says("out");
    repo.lshow("-s out").says("cat middle hidden");
    repo.sh("lforget out");
    repo.lmake("out").ran_only(&["out"]);
    repo.lmake_fails("bad").event("failed", "bad").summary_says("why");
    repo.try_sh("lshow -d nothing").exits(1).says("no job has made nothing");
    repo.sh("ls -A").prints(&["Knitfile", "hidden", "middle", "out"]);
}

#[test]
fn project_made_again_at_the_same_path_starts_afresh() {
    let repo = Repo::with_knit_rules("$ once:VQ:\n  echo ran", &[]);
    repo.knit("").prints(&["ran"]);
    repo.sh("cd ..; mv repo/Knitfile .; rmdir repo; mkdir repo; mv Knitfile repo");
    repo.knit("").prints(&["ran"]);
}

#[test]
fn directory_that_was_absent_counts() {
    let repo = Repo::with_knit_rules("$ out:Q:\n  if test -d extra; then echo yes; fi > out", &[]);
    repo.knit("");
    repo.sh("mkdir extra");
    repo.knit("");
    repo.holds("out", "yes\n");
    repo.knit_is_idle("");
}

#[test]
fn cleaning_keeps_a_declared_target_that_no_recipe_wrote() {
    let rules = "$ all:V: mine made\n$ mine:\n  test -e mine || touch mine\n$ made:\n  touch made";
    let repo = Repo::with_knit_rules(rules, &[("mine", "text")]);
    repo.knit("");
    repo.lmake("--clean").event("removed", "made");
    repo.holds("mine", "text");
}
