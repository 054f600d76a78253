//! `jobserver = True`: make, inside a job, runs on our slots.

use std::fs;

use crate::harness::{Repo, lacks_tool, wait_for};

/// Each of make's six recipes, and each `N.own`, is a file in `busy` until a file of its name is in `go`.
fn site(config: &str) -> Repo {
    let repo = Repo::new();
    let (busy, go) = (repo.outside("busy"), repo.outside("go"));
    repo.sh(&format!("mkdir {busy} {go}"));
    let wait = format!("while [ -d {go} -a ! -e {go}/$1 -a ! -e {go}/all ]; do sleep 0.02; done");
    repo.add("work", format!("touch {busy}/$1; ls {busy} | wc -l >> {busy}.log; {wait}; rm {busy}/$1"));
    repo.add("Makefile", "all: 1 2 3 4 5 6\n1 2 3 4 5 6:\n\t@sh work $(NAME)$@\nfew: 1\n");
    repo.rules(&format!(
        "
        {config}
        class Make(Rule):
            target = '{{Name:.}}.{{Goal:all|few}}'
            jobserver = True
            cmd = 'make -s NAME=$Name $Goal'
        class Own(Rule):
            target = '{{Name:.}}.own'
            cmd = 'sh work $Name'
        "
    ));
    repo
}

#[track_caller]
fn until_busy(repo: &Repo, count: usize) {
    wait_for(&format!("{count} at work"), || fs::read_dir(repo.outside("busy")).unwrap().count() == count);
}

fn release(repo: &Repo, name: &str) {
    repo.write(repo.outside(&format!("go/{name}")), "");
}

fn most_at_once(repo: &Repo) -> u32 {
    repo.read(repo.outside("busy.log")).lines().map(|line| line.trim().parse().unwrap()).max().unwrap()
}

#[test]
fn jobs_of_ours_and_of_several_makes_fill_the_limit_and_never_pass_it() {
    if lacks_tool("make") {
        return;
    }
    for (cpus, option) in [(8, "-j4"), (4, "")] {
        let repo = site(&format!("lmake.config.backends.local.cpu = {cpus}"));
        let build = repo.start(&format!("{option} a.all b.all x.own"));
        until_busy(&repo, 4);
        release(&repo, "x");
        build.wait_to_say("done");
        until_busy(&repo, 4);
        release(&repo, "all");
        build.finish().exits(0);
        assert_eq!(most_at_once(&repo), 4);
    }
}

#[test]
fn unused_tokens_and_those_of_a_killed_job_come_back() {
    if lacks_tool("make") {
        return;
    }
    let repo = site("lmake.config.backends.local.cpu = 3");
    let greedy = repo.start("a.all");
    until_busy(&repo, 3);
    greedy.interrupt();
    greedy.finish().exits(130);
    repo.sh(&format!("rm {}/*", repo.outside("busy")));
    let modest = repo.start("b.few");
    until_busy(&repo, 1);
    let ours = repo.start("x.own y.own");
    until_busy(&repo, 3);
    release(&repo, "all");
    modest.finish().exits(0);
    ours.finish().exits(0);
}

#[test]
fn cpus_that_a_job_was_granted_are_its_tokens() {
    if lacks_tool("make") {
        return;
    }
    let repo = site("lmake.config.backends.local.cpu = 3");
    repo.more_rules("Make.resources = {'cpu': 3}");
    let build = repo.start("a.all");
    until_busy(&repo, 3);
    release(&repo, "all");
    build.finish().exits(0);
    assert_eq!(most_at_once(&repo), 3);
}

#[test]
fn only_true_adds_to_makeflags_and_it_reruns_nothing() {
    let rules = "
        jobserver = 'global'
        class Flags(Rule):
            target = 'flags'
            jobserver = True
            env = {'MAKEFLAGS': 'k -- A=1'}
            cmd = 'echo $MAKEFLAGS | tr -d 0-9'
        class Attribute(Rule):
            target = 'attribute'
            jobserver = 'host'
            def cmd():
                import os
                print(jobserver, os.environ.get('MAKEFLAGS'))
        class Global(Rule):
            target = 'global'
            def cmd():
                print(jobserver)
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("-j1 flags attribute global");
    repo.holds("flags", "k -j --jobserver-auth=, -- A=\n");
    repo.holds("attribute", "host None\n");
    repo.holds("global", "global\n");
    repo.edit("Lmakefile.py", "= True", "= False");
    repo.lmake("flags").ran(0);
}
