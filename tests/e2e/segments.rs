//! Jobs that have most of their dependencies in common, which are stored and compared once for them all.

use crate::harness::Repo;

/// Prints the first of `1/N` to `3/N` that is there, for each N.
const SEARCH: &str =
    "for n in {1..60}; do for d in 1 2 3; do if [ -e $d/$n ]; then echo $(<$d/$n); break; fi; done; done";
const RULE: &str = "class Search(Rule):\n    target = '{Name:.}.out'\n    cmd = 'bash search; cat $Name'\n";
const ALL: &str = "a.out b.out c.out";

fn project() -> Repo {
    let files = [("a", ""), ("b", ""), ("c", ""), ("1/keep", ""), ("2/keep", ""), ("3/30", "old")];
    Repo::with(RULE, &[&files[..], &[("search", SEARCH)]].concat())
}

#[track_caller]
fn all_hold(repo: &Repo, text: &str) {
    ALL.split(' ').for_each(|name| repo.holds(name, text));
}

#[test]
fn change_among_shared_dependencies_reaches_every_job_and_no_other_change_does() {
    let repo = project();
    repo.lmake(ALL).ran(3);
    for (stop, text) in [("true", "warm"), ("lmake --stop", "cold")] {
        repo.sh(stop);
        repo.write("3/30", text);
        repo.lmake("a.out").ran(1);
        repo.lmake(ALL).ran(2);
        all_hold(&repo, &format!("{text}\n"));
        repo.sh(stop);
        repo.add("2/30", "earlier");
        repo.lmake(ALL).ran(3);
        all_hold(&repo, "earlier\n");
        repo.sh("git rm -qf 2/30");
        repo.lmake(ALL).ran(3);
        repo.add(format!("2/{text}"), "");
        repo.lmake(ALL).ran(0);
    }
    repo.more_rules("class Made(Rule):\n    target = '1/30'\n    cmd = 'echo made'\n");
    repo.lmake(ALL).ran(4);
    all_hold(&repo, "made\n");
}

#[test]
fn file_that_a_job_makes_after_others_have_matched_is_seen_in_the_same_build() {
    let repo = Repo::bare();
    let edges = "rule run\n  command = $cmd\n\
        build a.out: run\n  cmd = bash search > a.out\n\
        build middle: run version || a.out\n  cmd = if [ -s version ]; then cat version > 2/30; fi; touch middle\n\
        build b.out: run || middle\n  cmd = bash search > b.out\n";
    for (name, text) in
        [("build.ninja", edges), ("search", SEARCH), ("version", ""), ("2/keep", ""), ("3/30", "old")]
    {
        repo.write(name, text);
    }
    repo.sh("lmake-ninja; lmake --stop; echo new > version; lmake-ninja");
    repo.holds("b.out", "new\n");
}

#[test]
fn store_grows_little_with_each_job_that_reads_the_same() {
    let repo = project();
    let size = |names: &str| {
        repo.sh(&format!("for name in {names}; do touch $name; git add $name; done"));
        repo.lmake(&(names.replace(' ', ".out ") + ".out"));
        repo.sh("lmake --stop; cat LMAKE/db/* | wc -c").stdout.trim().parse::<usize>().unwrap()
    };
    let (first, later) = (size("a"), size("b c d e f g h i j k"));
    // Each job has 180 dependencies, which alone would take 2,000 bytes.
    assert!(later - first < 10 * 1000, "{first} then {later}");
}
