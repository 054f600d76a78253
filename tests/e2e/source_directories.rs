//! Directories outside the root whose files are all sources.

use crate::cache::{cached, checkout};
use crate::harness::{COPY, Repo};

const RULES: &str = "
    lmake.sources = [*lmake.git_sources(), '../common/']
    class Read(Rule):
        target = 'out'
        cmd = 'cat ../common/first 2> /dev/null || cat ../common/deep/second'
    class Shared(Rule):
        prio = 1
        target = '{Name:.+}.in'
        deps = {'SRC': '../common/{Name}'}
        cmd = 'echo $SRC; cat $SRC'
    class Fallback(Rule):
        target = '{Name:.+}.in'
        cmd = 'echo none'
    class List(Rule):
        target = 'list'
        cmd = 'ls ../common/deep'
";

fn project() -> Repo {
    let repo = Repo::with(RULES, &[]);
    repo.write("../common/deep/second", "2");
    repo
}

#[test]
fn file_that_a_job_reads_or_misses_there_is_a_dependency() {
    let repo = project();
    repo.lmake("out list").ran(2);
    repo.sh("touch ../common/deep/second");
    repo.lmake("out list").ran(0);
    repo.write("../common/deep/second", "3");
    repo.lmake("out list").ran_only(&["out"]);
    repo.holds("out", "3");
    repo.write("../common/first", "1");
    repo.write("../common/deep/third", "");
    repo.lmake("out list").ran(2);
    repo.holds("out", "1");
    repo.holds("list", "second\nthird\n");
    repo.sh("lmake --stop; rm ../common/first");
    repo.lmake("out list").ran_only(&["out"]);
}

#[test]
fn directory_that_is_replaced_whole_is_seen() {
    let repo = project();
    repo.lmake("out");
    repo.sh("mv ../common ../old; cp -r ../old ../common; printf 4 > ../common/deep/second");
    repo.lmake("out").ran(1);
    repo.holds("out", "4");
}

#[test]
fn directory_that_is_a_link_is_followed_to_where_it_leads_now() {
    for between in ["true", "lmake --stop"] {
        let repo = project();
        repo.write("../new/deep/second", "3");
        repo.sh("mv ../common ../old; ln -s old ../common");
        repo.lmake("out deep/second.in");
        repo.sh(&format!("{between}; ln -sfn new ../common"));
        for text in ["3", "4"] {
            repo.write("../new/deep/second", text);
            repo.lmake("out deep/second.in").ran(2);
            repo.holds("out", text);
            repo.holds("deep/second.in", &format!("../common/deep/second\n{text}"));
        }
        repo.lmake("out deep/second.in").ran(0);
    }
}

#[test]
fn link_there_stands_for_what_it_leads_to() {
    for (link, below) in [("deep/second", "/second"), ("deep", "")] {
        let repo = project();
        repo.write("../old/second", "2");
        repo.write("../new/second", "3");
        let point = |to| {
            repo.sh(&format!("rm -r ../common/{link}; ln -s {}{below} ../common/{link}", repo.outside(to)))
        };
        point("old");
        repo.lmake("out");
        point("new");
        for text in ["3", "4"] {
            repo.write("../new/second", text);
            repo.lmake("out").ran(1);
            repo.holds("out", text);
        }
        repo.lmake("out").ran(0);
    }
}

#[test]
fn link_there_may_lead_back_into_the_repository() {
    let repo = project();
    repo.add("a", "a");
    repo.add("b", "b");
    for name in ["a", "b"] {
        repo.sh(&format!("ln -sfn $PWD/{name} ../common/first"));
        repo.lmake("out").ran(1);
        repo.holds("out", name);
        repo.lmake("out").ran(0);
    }
    repo.more_rules(
        "class Own(Rule):\n    targets = {'OUT': 'own'}\n    cmd = 'test -e ../common/back/own; echo > own; cat ../common/back/own'\n",
    );
    repo.sh("ln -s $PWD ../common/back");
    repo.lmake("own").ran(1);
    repo.lmake("own").ran(0);
}

#[test]
fn checkout_elsewhere_goes_by_where_its_own_link_leads() {
    let origin = cached(&RULES.replace("(Rule)", "(Cached)"), &[]);
    for (repo, text) in [(&origin, "2"), (&checkout(&origin), "3")] {
        repo.write("../real/deep/second", text);
        repo.sh("ln -s real ../common");
        repo.lmake("out");
        repo.holds("out", text);
    }
}

#[test]
fn static_dep_there_keeps_its_name_and_lets_a_lower_rule_apply_while_it_is_absent() {
    let repo = project();
    repo.lmake("first.in");
    repo.holds("first.in", "none\n");
    repo.write("../common/first", "1");
    repo.lmake("first.in").ran(1);
    repo.holds("first.in", "../common/first\n1");
    repo.lmake("first.in").ran(0);
    repo.write("../common/first", "2");
    repo.lmake("first.in").ran(1);
    repo.remove("../common/first");
    repo.lmake("first.in");
    repo.holds("first.in", "none\n");
}

#[test]
fn job_that_ran_before_the_directory_was_named_runs_again() {
    let repo = project();
    repo.edit("Lmakefile.py", ", '../common/'", "");
    repo.edit("Lmakefile.py", "'../common/{Name}'", "'{Name}'");
    repo.lmake("out");
    repo.write("../common/deep/second", "3");
    repo.more_rules(&format!("lmake.sources.append('{}/')", repo.outside("common")));
    repo.lmake("out").ran(1);
    repo.write("../common/deep/second", "4");
    repo.lmake("out").ran(1);
}

#[test]
fn directory_above_the_root_leaves_the_repository_its_own_rules() {
    let repo = Repo::with(COPY, &[("a", "1"), ("Manifest", "Lmakefile.py\nManifest\na\n../\n")]);
    repo.more_rules("class Join(Rule):\n    target = 'out'\n    cmd = 'cat a.copy ../b 2> /dev/null'\n");
    repo.write("../b", "2");
    repo.lmake("out");
    repo.write("../b", "3");
    repo.lmake("out").ran_only(&["out"]);
    repo.holds("out", "13");
}

#[test]
fn job_may_not_write_there() {
    let repo = project();
    repo.more_rules("class Write(Rule):\n    target = 'bad'\n    cmd = 'echo >> ../common/deep/second'\n");
    repo.lmake_fails("bad").says("unexpected write to").says("common/deep/second");
    repo.more_rules(
        "class Add(Rule):\n    target = 'add'\n    cmd = 'mkdir ../common/new; echo > ../common/new/x'\n",
    );
    repo.lmake_fails("add").says("common/new/x");
    repo.lmake("--clean");
    assert!(repo.exists("../common/deep/second"));
}

#[test]
fn name_outside_with_no_slash_is_refused_with_the_way_out() {
    let repo = Repo::with("lmake.sources = ['../common']", &[]);
    repo.lmake_refuses("out").says("end its name with a slash");
}

#[test]
fn checkout_elsewhere_hits_the_cache_only_with_the_same_files_beside_it() {
    let origin = cached(&RULES.replace("(Rule)", "(Cached)"), &[]);
    origin.write("../common/deep/second", "2");
    origin.lmake("out deep/second.in").ran(2);
    for (text, runs) in [("2", 0), ("3", 2)] {
        let repo = checkout(&origin);
        repo.write("../common/deep/second", text);
        repo.lmake("out deep/second.in").ran(runs);
        repo.holds("out", text);
        repo.write("../common/deep/second", "9");
        repo.lmake("out");
        repo.holds("out", "9");
    }
}
