//! Which rules run again, by contents and by dates.

use super::command::{COPY, HEAD, chain};
use crate::harness::Repo;

#[test]
fn by_contents_a_rebuild_stops_where_nothing_changes() {
    let repo = chain();
    repo.write("final", "not on record");
    for (change, commands) in [
        ("true", &[HEAD, COPY][..]),
        ("touch source", &[]),
        ("echo 2 >> source", &[HEAD]),
        ("rm middle", &[HEAD]),
        ("echo 3 > source; touch -d 2001-01-01 source", &[HEAD, COPY]),
        ("echo by hand > middle", &[COPY]),
        ("echo by hand > final", &[]),
    ] {
        repo.sh(change);
        repo.knit("").prints(commands);
    }
}

#[test]
fn by_dates_all_that_needs_a_stale_rule_runs() {
    let repo = chain();
    repo.knit("--hash=false").prints(&[HEAD, COPY]);
    for (change, commands) in [
        ("true", &[][..]),
        ("touch -d 2001-01-01 middle", &[HEAD, COPY]),
        ("touch -d 2001-01-01 final", &[COPY]),
        ("rm middle", &[HEAD, COPY]),
        ("touch -d 2001-01-01 source", &[]),
    ] {
        repo.sh(change);
        repo.knit("--hash=false -n").prints(commands);
        repo.knit("--hash=false").prints(commands);
    }
}

#[test]
fn changed_recipe_runs_again_either_way() {
    for hash in ["--hash", "--hash=false"] {
        let repo = Repo::with_knit_rules("$ out:\n  echo $(cli.word) $$UNSEEN > out", &[]);
        repo.knit(&format!("{hash} word=a")).prints(&["echo a $UNSEEN > out"]);
        repo.sh(&format!("UNSEEN=1 lmake-knit {hash} word=a")).prints(&[]);
        repo.knit(&format!("{hash} word=b")).prints(&["echo b $UNSEEN > out"]);
    }
}

#[test]
fn always_runs_everything_and_updated_runs_the_rules_that_list_the_file() {
    let repo = chain();
    repo.knit("");
    repo.knit("--always-build").prints(&[HEAD, COPY]);
    repo.knit("-u source").prints(&[HEAD]);
    repo.knit("--updated other,middle").prints(&[COPY]);
    repo.knit("-u source -u middle").prints(&[HEAD, COPY]);
    repo.knit("").prints(&[]);
}

#[test]
fn chain_built_in_separate_runs_misses_nothing() {
    let repo = chain();
    repo.knit("");
    repo.write("source", "2\n");
    repo.knit("middle").prints(&[HEAD]);
    repo.knit("final").prints(&[COPY]);
    repo.knit("middle final").says("Knitfile: 'middle final': nothing to be done\n");
}

#[test]
fn directory_counts_with_all_that_is_below_it() {
    let repo = Repo::with_knit_rules("$ stamp: folder\n  touch stamp", &[("folder/deep/a", "1")]);
    repo.knit("");
    for change in
        ["echo 2 > folder/deep/a", "touch folder/deep/b", "mv folder/deep/{b,c}", "rm folder/deep/c"]
    {
        repo.sh(change);
        repo.knit("").prints(&["touch stamp"]);
        repo.knit("").prints(&[]);
    }
    repo.sh("touch -d 2001-01-01 folder folder/deep; touch -d 2002-01-01 stamp");
    repo.knit("--hash=false").prints(&["touch stamp"]);
}

#[test]
fn virtual_prerequisite_forces_a_rerun_only_by_dates() {
    let repo = Repo::with_knit_rules("$ out: step\n  touch out\n$ step:VB:\n  true", &[]);
    repo.knit("").prints(&["true", "touch out"]);
    repo.knit("").prints(&["true"]);
    repo.knit("--hash=false").prints(&["true", "touch out"]);
}

#[test]
fn recipe_that_makes_no_target_runs_each_time_and_old_outputs_stay() {
    let repo = Repo::with_knit_rules("$ never:\n  echo x >> log\n$ log:B:\n  echo y >> log", &[]);
    repo.knit("never");
    repo.knit("never");
    repo.knit("log");
    repo.holds("log", "x\nx\ny\n");
}
