//! Tracing. The modules drive a real runner with no server; the tests here go through `lmake`.

mod accesses;
mod job_commands;
mod life_cycle;
mod loaders;
mod random;
mod rig;
mod transparency;

use crate::harness::Repo;

fn job(command: &str, files: &[(&str, &str)]) -> Repo {
    Repo::with(&format!("class Job(Rule):\n    target = 'out'\n    cmd = {command:?}\n"), files)
}

#[test]
fn input_of_a_program_with_no_environment_rebuilds() {
    let repo = job("env -i /bin/cat data", &[("data", "one")]);
    repo.lmake("out").ran(1);
    repo.lmake("out").ran(0);
    repo.write("data", "two");
    repo.lmake("out").ran(1);
    repo.holds("out", "two");
}

#[test]
fn new_source_in_a_listed_directory_rebuilds() {
    let repo = job("cat parts/*", &[("parts/1", "a")]);
    repo.lmake("out").ran(1);
    repo.add("parts/2", "b");
    repo.lmake("out").ran(1);
    repo.holds("out", "ab");
    repo.add("elsewhere", "");
    repo.lmake("out").ran(0);
}

#[test]
fn changed_program_outside_the_repository_rebuilds() {
    let repo = job("../tool", &[]);
    repo.sh("printf '#!/bin/sh\\necho old' > ../tool; chmod +x ../tool");
    repo.lmake("out").ran(1);
    repo.sh("printf '#!/bin/sh\\necho new' > ../tool");
    repo.lmake("out").ran(1);
    repo.holds("out", "new\n");
}

#[test]
fn lmake_inside_a_job_traces_its_own_jobs() {
    let inner = job("env -i /bin/cat data", &[("data", "deep")]);
    let outer = job(&format!("cd {}; lmake out > /dev/null; cat out", inner.root.display()), &[]);
    outer.lmake("out");
    outer.holds("out", "deep");
    inner.write("data", "deeper");
    outer.sh("lforget out");
    outer.lmake("out");
    outer.holds("out", "deeper");
}
