//! What a hit needs, and what it brings.

use super::{JOIN, JOINED, cached, checkout, entries};

#[test]
fn hit_restores_targets_modes_links_outputs_and_deps() {
    let rules = "
        class Tree(Cached):
            targets = {'TOOL': 'tool', 'REST': 'tree/{*:.+}', 'LOG': ('log', '-Match', '-Crc'), 'ALL': ('all', 'Phony')}
            allow_stderr = True
            cmd = '''cat a b > tool; chmod 750 tool; mkdir tree/deep; : > tree/deep/empty; ln -s ../tool tree/link
                echo note > log; echo said; echo warned >&2; ltarget --write extra; echo more > extra'''
    ";
    let first = cached(rules, JOINED);
    first.lmake("tool").ran(1);
    let second = checkout(&first);
    let hit = second.lmake("tool").ran(0).event("hit_done", "tool").says("warned");
    hit.summary_says("1 hit_done").summary_says("saved by the cache");
    let shown = second.sh("stat -c %a tool; readlink tree/link; cat tree/deep/empty log extra tool");
    shown.prints(&["750", "../tool", "note", "more", "12"]);
    assert_eq!(second.deps("tool"), first.deps("tool"));
    second.lshow("-o tool").says("said");
    second.lshow("-e tool").says("warned");
    second.sh("lmake --stop");
    second.lshow("-i tool").says("the cache");
    second.lmake("tool all tree/link").ran(0).count("hit_done", 0);
    second.write("b", "3");
    second.lmake("tool").ran(1).never_says("moved to");
    second.lshow("-i tool").never_says("the cache");
}

#[test]
fn hit_restores_the_empty_directories_of_its_own_tree() {
    let rules = "
        class Tree(Cached):
            targets = {'ALL': 'tree/{*:.+}'}
            cmd = 'mkdir -p tree/bare/deep tree/bin/empty; : > tree/bin/file'
    ";
    let first = cached(rules, &[]);
    first.sh("mkdir mine; lmake tree/bin/file");
    let second = checkout(&first);
    second.lmake("tree/bin/file").ran(0);
    second
        .sh("find tree -type d -empty | sort; test ! -e mine")
        .prints(&["tree/bare/deep", "tree/bin/empty"]);
}

#[test]
fn hit_that_changes_nothing_is_steady() {
    let repo = cached(JOIN, JOINED);
    repo.lmake("out");
    repo.remove("out");
    repo.lmake("out").ran(0).event("hit_steady", "out");
    repo.holds("out", "12");
}

#[test]
fn any_difference_in_what_the_job_read_is_a_miss() {
    let rules = "
        class Read(Cached):
            target = 'out'
            deps = {'STATIC': 'static'}
            env = {'WORD': 'one', 'FREE': ('red', 'none')}
            cmd = 'cat $STATIC hidden link parts/*; cat absent 2>/dev/null; echo $WORD'
    ";
    let first = cached(rules, &[("static", "s"), ("hidden", "h"), ("parts/1", "p"), ("x", "x"), ("y", "y")]);
    first.sh("ln -s x link; git add link");
    first.lmake("out");
    for (change, out) in [
        ("printf S > static", "Shxpone\n"),
        ("printf H > hidden", "sHxpone\n"),
        ("ln -sf y link", "shypone\n"),
        ("printf q > parts/2", "shxpqone\n"),
        ("printf a > absent", "shxpaone\n"),
        ("sed -i s/one/two/ Lmakefile.py", "shxptwo\n"),
        ("sed -i s/echo/printf/ Lmakefile.py", "shxpone"),
    ] {
        let other = checkout(&first);
        other.sh(&format!("{change}; git add ."));
        other.lmake("out").ran(1);
        other.holds("out", out);
    }
    let other = checkout(&first);
    other.edit("Lmakefile.py", "red", "blue");
    other.lmake("out").ran(0).event("hit_done", "out");
}

#[test]
fn other_version_of_a_program_is_a_miss() {
    let first = cached("", &[]);
    let tool = first.outside("tool");
    first.more_rules(&format!("class Run(Cached):\n    target = 'out'\n    cmd = '{tool}'"));
    first.sh(&format!("printf '#!/bin/sh\\necho 1' > {tool}; chmod +x {tool}; lmake out"));
    checkout(&first).lmake("out").ran(0);
    first.edit(&tool, "1", "2");
    let second = checkout(&first);
    second.lmake("out").ran(1);
    second.holds("out", "2\n");
}

#[test]
fn python_command_is_shared_too() {
    let rules = "
        class Join(Cached):
            target = 'out'
            def cmd():
                lmake.depend('b')
                print(open('a').read())
    ";
    let first = cached(rules, JOINED);
    first.lmake("out");
    checkout(&first).lmake("out").ran(0).event("hit_done", "out");
}

#[test]
fn hidden_dep_that_is_out_of_date_is_built_before_the_lookup_goes_on() {
    let rules = "
        class Header(Rule):
            target = 'made'
            cmd = 'head -c 1 a'
        class Use(Cached):
            target = 'out'
            cmd = 'cat made'
    ";
    let first = cached(rules, JOINED);
    first.lmake("out");
    let second = checkout(&first);
    second.write("a", "10");
    second.lmake("out").ran_only(&["made"]).event("hit_done", "out");
    let third = checkout(&first);
    third.write("a", "7");
    third.lmake("out").ran_only(&["made", "out"]);
    third.holds("out", "7");
}

#[test]
fn result_that_holds_its_checkouts_path_serves_that_path_alone() {
    let rules = "
        class Content(Cached):
            target = 'content'
            cmd = 'head -c 131065 /dev/zero; pwd'
        class Link(Cached):
            targets = {'OUT': 'link'}
            cmd = 'ln -s $PWD/a $OUT'
        class Warning(Cached):
            target = 'warning'
            allow_stderr = True
            cmd = 'echo $HOME >&2'
    ";
    let first = cached(rules, JOINED);
    first.more_rules(&format!(
        "class Command(Cached):\n    target = 'command'\n    cmd = 'cat {:?}'",
        first.path("a")
    ));
    let all = "content link warning command";
    first.lmake(all).ran(4);
    checkout(&first).lmake(all).ran(4);
    first.sh(&format!("lmake --stop; rm -r LMAKE {all}"));
    first.lmake(all).ran(0).count("hit_done", 4);
}

#[test]
fn forgotten_or_forced_job_runs() {
    let repo = cached(JOIN, JOINED);
    repo.sh("lmake out; lforget out");
    repo.lmake("out").ran(1);
    repo.more_rules("Join.force = True");
    checkout(&repo).lmake("out").ran(1);
}

#[test]
fn dry_run_says_will_run_only_of_what_the_cache_cannot_serve() {
    let first = cached(JOIN, JOINED);
    first.lmake("-n out").event("will_run", "out").never_says("the cache");
    first.lmake("out");
    let second = checkout(&first);
    second.lmake("-n out").event("may_run", "out").says("the cache may have its result");
    assert!(!second.exists("out"));
    second.write("b", "3");
    second.lmake("-n out").event("will_run", "out");
    second.write("b", "2");
    second.lmake("out").event("new", "a").event("hit_done", "out");
}

#[test]
fn each_repo_key_keeps_one_entry_for_a_job() {
    let first = cached(JOIN, JOINED);
    first.sh("lmake out; printf 3 > b; lmake out; sed -i 's/cat a b/cat b a/' Lmakefile.py; lmake out");
    assert_eq!(entries(&first).len(), 1);
    let second = checkout(&first);
    second.write("a", "4");
    second.lmake("out").ran(1);
    assert_eq!(entries(&first).len(), 2);
    first.write("a", "4");
    first.lmake("out").ran(0).event("hit_done", "out");
    first.holds("out", "34");
}

#[test]
fn hits_take_no_resource_and_may_be_many() {
    let rules = "
        lmake.config.backends.local.licence = 1
        class Count(Cached):
            target = r'n{N:\\d+}'
            resources = {'licence': 1}
            cmd = 'echo $N'
    ";
    let first = cached(rules, &[]);
    let all = (0..150).map(|number| format!("n{number} ")).collect::<String>();
    first.lmake(&all).ran(150);
    let second = checkout(&first);
    second.edit("Lmakefile.py", "licence = 1", "licence = 0");
    second.lmake(&all).ran(0).count("hit_done", 150);
    second.holds("n149", "149\n");
}
