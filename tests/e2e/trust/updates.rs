//! Files that a Knit recipe both reads and writes.

use crate::harness::Repo;

#[test]
fn file_that_a_recipe_reads_and_writes_stays_a_dependency() {
    for recipe in [
        "chmod +x gen.sh; ./gen.sh > out",
        "chmod +x gen.sh\n    ./gen.sh > out",
        "sed -i s/unused// gen.sh; sh gen.sh > out",
        "sh gen.sh > out; echo >> gen.sh",
        "echo >> gen.sh\n    sh gen.sh > out",
    ] {
        let repo = Repo::with_knit_rules(&format!("$ out:\n    {recipe}"), &[]);
        for text in ["1", "2", "3"] {
            repo.write("gen.sh", format!("#!/bin/sh\necho {text}\n"));
            repo.sh("lmake-knit >&2; cat out").prints(&[text]);
            repo.knit_is_idle("");
        }
    }
}

#[test]
fn recipes_that_share_a_file_settle() {
    let rules = "$ all:V: a b\n$ %: %.in\n    sort -o seen seen $input; echo $output >> log; touch $output";
    let repo = Repo::with_knit_rules(rules, &[("a.in", "a\n"), ("b.in", "b\n"), ("seen", ""), ("log", "")]);
    for change in ["true", "echo c > a.in", "echo d > b.in"] {
        repo.sh(change);
        repo.knit("");
        repo.write("log", "");
        repo.knit_is_idle("");
    }
}

#[test]
fn rule_whose_depfile_never_appears_runs_once() {
    let repo = Repo::with_knit_rules("$ out:D[out.d]: in\n    cp in out", &[("in", "")]);
    repo.knit("");
    repo.knit_is_idle("");
}
