//! What a job learns from a listing, or from a directory's being there.

use crate::cache::{cached, checkout};
use crate::harness::Repo;

const PACK: &str = "
    class Compile(Rule):
        targets = {'CLASS': 'classes/{Name*:.+}.class'}
        cmd = 'for name in $(cat names); do mkdir -p $(dirname classes/$name); echo > classes/$name.class; done'
    class Pack(BASE):
        target = 'list'
        deps = {'MAIN': 'classes/Main.class'}
        cmd = 'ls classes'
";

fn pack() -> Repo {
    let repo = Repo::with(&PACK.replace("BASE", "Rule"), &[("names", "Main")]);
    repo.lmake("list");
    repo
}

#[test]
fn listing_follows_the_files_of_an_earlier_job() {
    let repo = pack();
    for (names, list) in
        [("Main New", "Main.class\nNew.class\n"), ("Main a/B", "Main.class\na\n"), ("Main", "Main.class\n")]
    {
        repo.write("names", names);
        repo.lmake("-n list").event("may_run", "list");
        repo.lmake("list").ran(2);
        repo.holds("list", list);
        repo.lmake("--stop");
        repo.lmake("list").ran(0);
    }
}

#[test]
fn removed_entry_is_made_again_only_for_a_job_that_lists_it() {
    let repo = pack();
    repo.write("names", "Main New");
    repo.lmake("list");
    repo.remove("classes/New.class");
    repo.lmake("list").ran(0);
    repo.remove("list");
    repo.lmake("list");
    repo.holds("list", "Main.class\nNew.class\n");
}

#[test]
fn listing_follows_jobs_behind_a_stamp_but_no_others() {
    let rules = "
        class Page(Rule):
            target = 'site/{Name:.+}'
            cmd = 'echo'
        class All(Rule):
            target = 'stamp'
            cmd = 'ldepend $(cat pages)'
        class Index(Rule):
            target = 'index'
            deps = {'STAMP': 'stamp'}
            cmd = 'ls site'
    ";
    let repo = Repo::with(rules, &[("pages", "site/a")]);
    repo.lmake("index");
    repo.write("pages", "site/a site/b");
    repo.lmake("index");
    repo.holds("index", "a\nb\n");
    repo.lmake("site/unrelated");
    repo.lmake("index").ran(0);
}

#[test]
fn cache_tells_listings_apart_by_their_built_files() {
    let origin = cached(&PACK.replace("BASE", "Cached"), &[("names", "Main")]);
    origin.lmake("list");
    checkout(&origin).lmake("list").event("hit_done", "list");
    let other = checkout(&origin);
    other.write("names", "Main New");
    other.lmake("list").event("done", "list");
    other.holds("list", "Main.class\nNew.class\n");
}

#[test]
fn knit_listing_follows_the_files_of_an_earlier_recipe() {
    let rules = "$ list: out/a\n    ls out > list\n$ out/a: names\n    xargs touch < names";
    let repo = Repo::with_knit_rules(rules, &[("names", "out/a")]);
    repo.knit("");
    repo.write("names", "out/a out/b");
    repo.knit("");
    repo.holds("list", "a\nb\n");
    repo.knit_is_idle("");
}

#[test]
fn job_that_saw_an_untracked_file_runs_again_once_it_is_gone() {
    let repo = Repo::with("class List(Rule):\n    target = 'list'\n    cmd = 'ls parts'", &[("parts/a", "")]);
    repo.write("parts/scratch", "");
    repo.lmake("list");
    repo.sh("echo more > parts/scratch; touch parts/later");
    repo.lmake("list").ran(0);
    repo.sh("rm parts/scratch parts/later");
    repo.lmake("list").ran(1);
    repo.holds("list", "a\n");
}

#[test]
fn generated_header_is_found_in_a_directory_yet_to_exist() {
    for (target, option) in [
        ("gen/{Name:.+}.h", "-Igen"),
        ("{Mode:debug|opt}/{Name:.+}.h", "-isystem opt"),
        ("out/{Mode:.+}/inc/{Name:size}.h", "-I out/x/inc"),
    ] {
        let rules = format!(
            "class Header(Rule):\n    target = '{target}'\n    dep = '{{Name}}.in'\n    cmd = 'cat'\n\
             class Preprocess(Rule):\n    target = 'main.i'\n    cmd = 'cc -E -P {option} -idirafter defaults main.c'"
        );
        let files =
            [("main.c", "#include <size.h>\n"), ("size.in", "generated\n"), ("defaults/size.h", "default\n")];
        let repo = Repo::with(&rules, &files);
        repo.lmake("main.i");
        repo.holds("main.i", "generated\n");
        repo.sh("rm -rf gen opt out");
        repo.lmake("main.i").ran(0);
    }
}

#[test]
fn knit_recipe_runs_again_once_its_include_directory_is_built() {
    let rules = "$ main.i:\n    cc -E -P -Igen -Idefaults main.c > main.i\n$ gen/size.h:\n    echo generated > gen/size.h";
    let repo =
        Repo::with_knit_rules(rules, &[("main.c", "#include <size.h>\n"), ("defaults/size.h", "default\n")]);
    repo.knit("main.i gen/size.h");
    repo.holds("main.i", "generated\n");
    repo.knit_is_idle("main.i gen/size.h");
}

#[test]
fn directory_counts_whether_or_not_it_holds_sources() {
    for test in ["test -d lib", "cat lib/../empty", "(cd lib)"] {
        let rules = format!(
            "class Look(Rule):\n    target = 'out'\n    cmd = '{test} 2>/dev/null && echo yes || echo no'"
        );
        let repo = Repo::with(&rules, &[("empty", "")]);
        for (change, answer) in [
            ("true", "no"),
            ("mkdir lib", "yes"),
            ("rmdir lib", "no"),
            ("mkdir lib; touch lib/a; git add lib", "yes"),
            ("git rm -qrf lib", "no"),
        ] {
            repo.sh(change);
            repo.sh("lmake out >&2; cat out").prints(&[answer]);
            repo.lmake("out").ran(0);
        }
    }
}

#[test]
fn star_job_keeps_no_directory_of_its_last_run_and_spares_those_of_others() {
    let repo = pack();
    repo.write("names", "Main a/b/C");
    repo.lmake("list");
    repo.sh("mkdir classes/a/empty elsewhere");
    repo.write("names", "Main");
    repo.lmake("list");
    repo.sh("ls -d classes/* elsewhere").prints(&["classes/Main.class", "elsewhere"]);

    let rules = "class Split(Rule):\n    targets = {'PART': '{Name*:.+}.part'}\n    cmd = 'mkdir -p $(cat top); echo > $(cat top)/a.part; echo > b.part'";
    let repo = Repo::with(rules, &[("top", "old")]);
    repo.lmake("b.part");
    repo.sh("mkdir mine; echo new > top; lmake b.part >&2; ls -d [a-z]*/").prints(&["mine/", "new/"]);
}

#[test]
fn static_dep_may_go_through_a_linked_directory() {
    let rules = "
        class Make(Rule):
            target = 'real/{Name:.+}.made'
            dep = '{Name}.in'
            cmd = 'cat'
        class Use(Rule):
            target = '{Name:[^/]+}.out'
            dep = 'link/{Name}'
            cmd = 'cat'
    ";
    let repo = Repo::with(rules, &[("real/a", "1"), ("other/a", "other"), ("b.in", "1")]);
    repo.sh("ln -s real link; git add link");
    for text in ["1", "2"] {
        repo.sh(&format!("printf {text} | tee real/a > b.in"));
        repo.lmake("a.out b.made.out").ran(3);
        repo.holds("a.out", text);
        repo.holds("b.made.out", text);
        repo.lmake("a.out b.made.out").ran(0);
    }
    repo.lmake_fails("absent.out").summary_says("no rule match");
    repo.write(repo.outside("data/a"), "outside");
    for (place, text) in [("other".into(), "other"), (repo.outside("data"), "outside")] {
        repo.sh(&format!("ln -sfn {place} link"));
        repo.lmake("a.out");
        repo.holds("a.out", text);
    }
}

#[test]
fn file_is_not_built_for_having_been_declared() {
    for declare in ["-n parts/b", "parts/b -t targets", "list"] {
        let rules = "$ list:\n    ls parts > list\n";
        let repo = Repo::with_knit_rules(&format!("{rules}$ parts/b:\n    false"), &[("parts/a", "")]);
        repo.knit(declare);
        repo.write("Knitfile", format!("return b{{\n{rules}}}"));
        repo.knit("list");
        repo.write("parts/b", "");
        repo.knit("list");
        repo.holds("list", "a\nb\n");
    }
}

#[test]
fn job_that_looks_at_every_entry_does_not_come_to_need_what_is_made_from_it() {
    let rules = "
        class Scan(Rule):
            target = 'classes'
            cmd = 'ls -l > /dev/null; cat a'
    ";
    let repo = Repo::with(crate::harness::COPY, &[]);
    repo.more_rules(rules);
    for text in ["1", "2", "3"] {
        repo.add("a", text);
        repo.lmake("classes.copy.copy").ran(3);
        repo.holds("classes.copy.copy", text);
        repo.lmake("classes.copy.copy").ran(0);
    }
}
