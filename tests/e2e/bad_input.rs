//! Mistakes that users make get a short message with the way out, and leave the server usable.

use crate::harness::{COPY, Repo, programs};

#[test]
fn broken_lmakefile_is_explained_and_the_same_server_goes_on() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    let server = repo.server_pid();
    repo.more_rules("oops(");
    repo.lmake_refuses("a.copy").says("Lmakefile.py").says("line 7");
    repo.try_sh("lshow -d a.copy").exits(2).says("line 7");
    repo.rules(&COPY.replace("(?s:.+)", "(.+"));
    repo.lmake_refuses("a.copy").says("Copy").never_says("Traceback");
    repo.rules("raise RuntimeError('not today')");
    repo.lmake_refuses("").says("not today").says("line 3");
    repo.rules(COPY);
    repo.lmake("a.copy").ran(0);
    assert_eq!(repo.server_pid(), server);
}

#[test]
fn unknown_target_fails_and_the_others_are_built() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake_fails("nothing a.copy").summary_says("no rule match nothing").ran_only(&["a.copy"]);
    repo.lmake_fails("b.copy").summary_says("no rule match b").ran(0);
    for command in ["lshow -d nothing", "lshow -S nothing", "lforget nothing"] {
        repo.try_sh(command).exits(1).says("nothing");
    }
}

#[test]
fn cycle_is_shown_as_its_chain() {
    let rules = "
        class Hen(Rule):
            target = 'hen'
            cmd = 'cat egg'
        class Egg(Rule):
            target = 'egg'
            dep = 'hen'
            cmd = 'cat'
    ";
    Repo::with(rules, &[])
        .lmake_fails("hen")
        .summary_says("cycle detected")
        .summary_says("hen")
        .summary_says("egg");
}

#[test]
fn missing_python_is_named() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    let without = repo.run(repo.command("lmake").arg("a.copy").env("PATH", programs()));
    without.exits(2).says("python3");
    repo.lmake("a.copy").ran(1);
}

#[test]
fn without_git_a_manifest_is_asked_for() {
    let repo = Repo::bare();
    repo.write("Lmakefile.py", format!("from lmake import Rule{COPY}"));
    repo.write("a", "1");
    repo.lmake_refuses("a.copy").says("git").says("Manifest");
    repo.write("Manifest", "Lmakefile.py\nManifest\na\n");
    repo.lmake("a.copy").ran(1);
}

#[test]
fn job_that_calls_lmake_on_its_own_repository_is_sent_to_ldepend() {
    let repo = Repo::with(
        &format!("class Nested(Rule):\n    target = 'out'\n    cmd = 'lmake a.copy'{COPY}"),
        &[("a", "1")],
    );
    repo.lmake_fails("out").says("ldepend").ran_only(&["out"]);
}

#[test]
fn job_commands_outside_a_job_say_so() {
    let repo = Repo::with(COPY, &[]);
    for command in ["ldepend a", "ltarget a", "lcheck_deps", "lcritical_barrier"] {
        let outcome = repo.try_sh(command).says("job");
        assert_ne!(outcome.code, Some(0), "{outcome}");
    }
}
