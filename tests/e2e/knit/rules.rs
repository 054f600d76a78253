//! Which rule makes a name, and what each attribute does.

use std::fmt::Write;

use crate::harness::Repo;

fn empty<'a>(names: &[&'a str]) -> Vec<(&'a str, &'a str)> {
    names.iter().map(|&name| (name, "")).collect()
}

#[test]
fn last_recipe_wins_and_later_rules_add_prerequisites_outside_input() {
    let rules = "
        $ out: impossible
        $ out: impossible
            echo early > $output
        $ out: ./one
            echo $input > $output
        $ out: two";
    let repo = Repo::with_knit_rules(rules, &empty(&["one", "two"]));
    repo.knit("").prints(&["echo one > out"]);
    repo.knit("").prints(&[]);
    repo.write("two", "new");
    repo.knit("").prints(&["echo one > out"]);
}

#[test]
fn rule_with_several_targets_runs_once_and_each_can_be_overridden() {
    let rules = "
        $ a b c:
            touch a b # $output
        $ c:
            touch c
        $ b: a extra
        $ extra:
            touch extra";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("a b").prints(&["touch extra", "touch a b # a b c"]);
    repo.knit("b").prints(&[]);
    repo.knit("a b c").prints(&["touch c"]);
}

#[test]
fn default_target_is_the_first_of_the_first_direct_rule() {
    let rules = "
        $ %.x:
            touch $output
        $ first second: a.x
        $ third:
            touch third";
    let repo = Repo::with_knit_rules(rules, &[("below/file", "")]);
    repo.sh("cd below && lmake-knit").prints(&["touch a.x"]);
    repo.knit("").says("'first': nothing to be done");
    Repo::with_knit_rules("$ %.x:\n  true", &[]).try_knit("").exits(1).says("no targets");
}

#[test]
fn last_usable_meta_rule_wins_and_the_stem_may_be_empty_or_hold_slashes() {
    let rules = "
        $ out%.txt: in%.old
            echo old $match > $output
        $ out%.txt out%.text: in%.new in%.%
            echo new $match > $output";
    let files = ["in.old", "in/a/b.old", "in2.old", "in2.new", "in2.2", "in3.old", "in3.new"];
    let repo = Repo::with_knit_rules(rules, &empty(&files));
    repo.knit("out.txt out/a/b.txt out2.txt out2.text out3.txt").prints(&[
        "echo old  > out.txt",
        "echo old /a/b > out/a/b.txt",
        "echo new 2 > out2.txt",
        "echo new 2 > out2.text",
        "echo old 3 > out3.txt",
    ]);
}

#[test]
fn meta_rules_without_a_recipe_add_prerequisites_wherever_they_stand() {
    let rules = "
        $ %.o: before
        $ %.o: %.c
            cp $input $output
        $ %.o: after
        $ %.o: impossible
        $ a.o: direct";
    let repo = Repo::with_knit_rules(rules, &empty(&["a.c", "before", "after", "direct"]));
    repo.knit("a.o").prints(&["cp a.c a.o"]);
    repo.knit("a.o -t graph").prints(&[
        ":build -> a.o",
        "a.o -> direct",
        "a.o -> a.c",
        "a.o -> before",
        "a.o -> after",
    ]);
}

#[test]
fn regex_rule_matches_the_whole_name_in_the_syntax_of_go() {
    let rules = r"
        $ '(\w+)-(\d{2})|never':RV: ${1}x/$2
            true $match0 $match2 $(matches[2]) $input
        $ '\Qa+b\E{x}[[&&]':RV:
            true braces";
    let repo = Repo::with_knit_rules(rules, &empty(&["abx/12"]));
    repo.knit("ab-12 'a+b{x}&'").prints(&["true ab-12 12 ab abx/12", "true braces"]);
    repo.try_knit("ab-123").exits(1).says("no rule to knit target 'ab-123'");
    let repo = Repo::with_knit_rules("$ '(a':R:\n  true", &[]);
    repo.try_knit("a").exits(1).says("Knitfile:2: invalid regular expression '(a'");
}

#[test]
fn nearest_buildset_gives_the_meta_rule_and_names_may_lead_out_of_it() {
    let rules = r#"
        b({
            $ %.o: %.c
                cp $input $output
            $ ../made/%.x: ../%.o
                cp $input $output
        }, "lib"),
        $ %.o: %.c
            cat $input > $output"#;
    let repo = Repo::with_knit_rules(rules, &empty(&["a.c", "lib/b.c"]));
    repo.knit("lib/b.o made/a.x").prints(&[
        "[lib] cp b.c b.o",
        "cat a.c > a.o",
        "[lib] cp ../a.o ../made/a.x",
    ]);
}

#[test]
fn absolute_and_relative_spellings_name_one_target() {
    let knitfile = r#"
        local here = require("knit").abs(".")
        return b{
            $ all:V: $here/a.o a.o b.x
            $ a.o:
                touch $output
            $ $here/%.x:Q:
                touch $output
        }"#;
    let repo = Repo::with_knitfile(knitfile, &[]);
    repo.knit("").prints(&["touch a.o"]);
    assert!(repo.exists("b.x"));
}

#[test]
fn targets_are_tried_from_the_current_directory_and_then_by_their_last_component() {
    let rules = "
        $ sub/near:VB:
            true near
        $ far:VB:
            true far";
    let repo = Repo::with_knit_rules(rules, &[("sub/file", "")]);
    repo.sh("cd sub && lmake-knit near && lmake-knit x/far").prints(&["true near", "true far"]);
    repo.try_sh("cd sub && lmake-knit none").exits(1).says("no rule to knit target 'sub/none'");
    repo.sh("cd sub && lmake-knit -j1 :all").prints(&["true near", "true far"]);
}

#[test]
fn impossible_prerequisite_fails_a_direct_rule_and_passes_over_a_meta_rule() {
    let rules = "
        $ direct: middle
            true
        $ middle: gone
        $ %.txt: %.gone
            false";
    let repo = Repo::with_knit_rules(rules, &empty(&["direct", "kept.txt"]));
    repo.try_knit("direct").exits(1).says("Knitfile: no rule to knit target 'gone'\n");
    repo.knit("kept.txt").says("nothing to be done");
}

#[test]
fn cycle_is_named_by_the_first_rule_entered_twice() {
    let rules = "
        $ top: a
        $ a: b
        $ b: a
        $ %.o: %.c
            true
        $ x.c: x.o
            true";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.try_knit("").exits(1).says("Knitfile: cycle detected at rule a: b\n");
    repo.try_knit("x.o").exits(1).says("cycle detected at rule x.o: x.c\n");
}

#[test]
fn meta_rules_that_convert_both_ways_start_from_the_file_that_exists() {
    let mut rules = String::new();
    for (to, from) in (0..144).map(|pair| (pair / 12, pair % 12)).filter(|(to, from)| to != from) {
        writeln!(rules, "$ %.e{to}: %.e{from}\n  cp $input $output").unwrap();
    }
    let repo = Repo::with_knit_rules(&rules, &[("a.e11", "text")]);
    repo.knit("a.e0").prints(&["cp a.e11 a.e0"]);
    repo.try_knit("b.e0").exits(1).says("no rule to knit target 'b.e0'");
}

#[test]
fn one_meta_rule_serves_five_times_along_a_chain() {
    let repo =
        Repo::with_knit_rules("$ %: %.x\n  cp $input $output", &empty(&["a.x.x.x.x.x", "b.x.x.x.x.x.x"]));
    assert_eq!(repo.knit("a").stdout.lines().count(), 5);
    repo.try_knit("b").exits(1).says("no rule to knit target 'b'\n");
}

#[test]
fn many_runaway_meta_rules_end_and_still_find_what_is_near() {
    let rules: String = ('a'..='z').map(|end| format!("$ %: %.{end}\n  cp $input $output\n")).collect();
    let repo = Repo::with_knit_rules(&rules, &empty(&["near.a"]));
    repo.knit("near").prints(&["cp near.a near"]);
    repo.try_knit("none").exits(1).says("no rule to knit target 'none'\n").says("keep matching their own");
}

#[test]
fn chain_of_ten_thousand_rules_does_not_overflow_the_stack() {
    let mut rules: String = (0..10_000).map(|step| format!("$ s{step}:V: s{}\n", step + 1)).collect();
    rules += "$ s10000:V:\n  true deep\n";
    let repo = Repo::with_knit_rules(&rules, &[]);
    repo.knit("").prints(&["true deep"]);
    assert_eq!(repo.knit("-t graph").stdout.lines().count(), 10_001);
}

#[test]
fn virtual_rule_runs_once_unless_it_is_always_built() {
    let rules = "
        $ once:V:
            true once
        $ always:VB:
            true always
        $ file: once always
            touch file";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("file").prints(&["true once", "true always", "touch file"]);
    repo.knit("file").prints(&["true always"]);
    repo.knit("file -B").prints(&["true once", "true always", "touch file"]);
}

#[test]
fn no_meta_attribute_keeps_meta_rules_away() {
    let rules = "
        $ %.o: %.c
            cp $input $output
        $ a.o:M:
        $ all:V: a.o b.o c.o[M]";
    Repo::with_knit_rules(rules, &empty(&["a.c", "b.c", "c.c", "c.o"])).knit("all").prints(&["cp b.c b.o"]);
}

#[test]
fn non_stop_rule_goes_on_and_counts_as_built() {
    let repo = Repo::with_knit_rules("$ out:E:\n  false\n  touch out", &[]);
    repo.knit("").prints(&["false", "touch out"]);
    repo.knit("").prints(&[]);
}

#[test]
fn attributes_on_a_prerequisite_come_from_its_first_mention() {
    let rules = "
        $ say:VB:
            echo said
        $ quiet:V: say[Q]
        $ hushed:VBQ:
            echo hushed";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("quiet say hushed").prints(&["said", "hushed"]);
    repo.knit("say quiet").prints(&["echo said", "said"]);
}

#[test]
fn linked_rule_runs_with_a_stale_rule_that_lists_it() {
    let rules = "
        $ out: source setup
            cp source out
        $ setup:VL:
            true setup";
    let repo = Repo::with_knit_rules(rules, &empty(&["source"]));
    repo.knit("").prints(&["true setup", "cp source out"]);
    repo.knit("").prints(&[]);
    repo.write("source", "new");
    repo.knit("").prints(&["true setup", "cp source out"]);
}

#[test]
fn order_only_prerequisite_is_built_without_making_its_dependent_stale() {
    let rules = "
        $ ordered: first[O]
            touch ordered
        $ plain: first
            touch plain
        $ first:VB:
            true first";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("--hash=false ordered plain");
    repo.knit("--hash=false ordered").prints(&["true first"]);
    repo.knit("--hash=false plain").prints(&["true first", "touch plain"]);
}

#[test]
fn implicit_prerequisites_count_but_are_not_input() {
    let rules = "$ out: a[I] b [[c d]][I]\n  echo $input > out";
    let repo = Repo::with_knit_rules(rules, &empty(&["a", "b", "c", "d"]));
    repo.knit("").prints(&["echo b > out"]);
    repo.write("d", "new");
    repo.knit("").prints(&["echo b > out"]);
    repo.knit("-u a").prints(&["echo b > out"]);
    repo.knit("-u other").prints(&[]);
}

#[test]
fn depfile_adds_the_possible_prerequisites_and_counts_as_an_output() {
    let rules = "
        $ %.o:QD[deps/%.d]: %.c
            printf '$output: listed gone $output\\nother: unrelated\\n' > $dep; echo $input | tee $output";
    let repo = Repo::with_knit_rules(rules, &empty(&["a.c", "listed", "unrelated"]));
    repo.knit("a.o").prints(&["a.c"]);
    repo.write("unrelated", "new");
    repo.knit("a.o").prints(&[]);
    repo.write("listed", "new");
    repo.knit("a.o").prints(&["a.c"]);
    repo.remove("deps/a.d");
    repo.knit("a.o").prints(&["a.c"]);
    repo.knit("a.o -t clean");
    assert!(!repo.exists("deps"));
}

#[test]
fn every_file_of_a_depfile_counts_though_no_trace_showed_it() {
    let rules = "$ out:QD[out.d]: first\n  echo out: a b c > out.d; echo ran | tee out";
    let repo = Repo::with_knit_rules(rules, &empty(&["first", "a", "b", "c"]));
    repo.knit("").prints(&["ran"]);
    for file in ["a", "b", "c", "first"] {
        repo.knit("");
        repo.knit("").prints(&[]);
        repo.write(file, "new");
        repo.knit("").prints(&["ran"]);
    }
}
