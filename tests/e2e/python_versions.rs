//! Each Python that is installed, and one from a venv in the repository.

use std::process::Command;

use crate::harness::{Outcome, Repo, skip};

const OLDEST: u32 = 9;
const NEWEST: u32 = 14;

/// Where `python3.MINOR` really is. A version manager has stand-ins for versions that do not run.
fn find_python(minor: u32) -> Option<String> {
    let mut command = Command::new(format!("python3.{minor}"));
    let output = command.args(["-c", "import sys; print(sys.executable)"]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn required_python(minor: u32) -> Option<String> {
    let python = find_python(minor);
    if python.is_none() {
        skip(&format!("python3.{minor} is not installed"));
    }
    python
}

/// The oldest and the newest, and those in between that happen to be there.
fn pythons() -> impl Iterator<Item = String> {
    let others = (OLDEST + 1..NEWEST).filter_map(find_python);
    [OLDEST, NEWEST].into_iter().filter_map(required_python).chain(others)
}

/// A repository with a `.venv` that git ignores.
struct Project(Repo);

impl Project {
    fn new(python: &str, rules: &str, files: &[(&str, &str)]) -> Self {
        let repo = Repo::with(rules, files);
        repo.add(".gitignore", ".venv\n");
        repo.sh(&format!("{python} -m venv --without-pip .venv"));
        repo.sh("ln -s $PWD/.venv/lib/python3*/site-packages ../site");
        Self(repo)
    }

    fn install(&self, name: &str, text: &str) {
        self.0.write(format!("../site/{name}"), text);
    }

    #[track_caller]
    fn lmake(&self, arguments: &str) -> Outcome {
        self.0.sh(&format!(". .venv/bin/activate; lmake {arguments}"))
    }
}

fn run_unit_tests(minor: u32) {
    let Some(python) = required_python(minor) else { return };
    let repo = Repo::bare();
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/server/python/tests");
    let outcome = repo.run(repo.command(&python).args(["-B", "-m", "unittest"]).current_dir(tests));
    outcome.exits(0).says("\nOK").never_says("Ran 0 tests");
}

#[test]
fn unit_tests_pass_on_the_oldest_python() {
    run_unit_tests(OLDEST);
}

#[test]
fn unit_tests_pass_on_the_newest_python() {
    run_unit_tests(NEWEST);
}

#[test]
fn workers_of_a_pool_see_the_job_and_are_traced_however_they_start() {
    let rules = "
        import multiprocessing
        def read(suffix):
            return Method + open(Method + suffix).read()
        class Pool(Rule):
            target = '{Method:[a-z]+}.out'
            def cmd():
                with multiprocessing.get_context(Method).Pool(1) as pool:
                    print(*pool.map(read, ['.in']))
        PADDING = 'x' * 200_000
        class Long(Pool):
            target = '{Method:[a-z]+}.long'
            def cmd():
                print(len(PADDING))
    ";
    let methods = ["fork", "forkserver", "spawn"];
    for python in pythons() {
        let project = Project::new(&python, rules, &[]);
        for word in ["1", "22"] {
            methods.iter().for_each(|method| project.0.add(format!("{method}.in"), word));
            project.lmake("fork.out forkserver.out spawn.out spawn.long").ran(4);
            methods.iter().for_each(|it| project.0.holds(format!("{it}.out"), &format!("{it}{word}\n")));
            project.0.holds("spawn.long", &format!("spawn{word}\n200000\n"));
        }
    }
}

#[test]
fn jobs_are_forked_from_a_warm_interpreter_of_each_version() {
    let rules = r#"
        import os
        class Job(Rule):
            target = r'{:\d+}.out'
            def cmd():
                first = open('/proc/self/environ').read()
                print('fresh' if f"SEQUENCE_ID={os.environ['SEQUENCE_ID']}\0" in first else 'forked')
    "#;
    for python in pythons() {
        let project = Project::new(&python, rules, &[]);
        let is_forked = |number| {
            project.lmake(&format!("-j1 {number}.out"));
            project.0.read(format!("{number}.out")) == "forked\n"
        };
        assert!((0..20).any(is_forked), "no job is forked from {python}");
    }
}

#[test]
fn packages_of_a_venv_in_the_repository_are_tracked_without_being_sources() {
    let rules = "
        import os, sys, words
        class Function(Rule):
            target = 'function'
            def cmd():
                try:
                    import extra
                except ImportError:
                    extra = None
                print(words.WORD, bool(extra))
        class Shell(Rule):
            target = 'shell'
            cmd = '.venv/bin/python -c \"import words; print(words.WORD)\"'
        class Formula(Rule):
            target = '{Name:.}.formula'
            dep = '{words.same(Name)}'
            cmd = 'cat'
    ";
    let package = |word: &str| format!("WORD = '{word}'\ndef same(name): return name\n");
    for python in [OLDEST, NEWEST].into_iter().filter_map(find_python).chain(["python3".into()]) {
        let project = Project::new(&python, rules, &[("a", "")]);
        let build = || project.lmake("function shell a.formula");
        project.install("words/__init__.py", &package("one"));
        // As uv's does, this has each start-up write bytecode.
        project.install("early.pth", "import early\n");
        project.install("early.py", "");
        build().ran(3);
        build().ran(0);
        project.install("words/__init__.py", &package("second"));
        build().ran_only(&["function", "shell"]);
        project.0.holds("shell", "second\n");
        project.install("extra.py", "");
        build().ran_only(&["function"]);
        project.0.holds("function", "second True\n");
        project.0.sh("echo 'note = new interpreter' >> .venv/pyvenv.cfg");
        build().ran_only(&["function", "shell"]);
    }
}

#[test]
fn untracked_file_beside_a_venv_or_in_a_tracked_one_still_dangles() {
    let rules = "class Read(Rule):\n    target = '{File:.+}.out'\n    cmd = 'cat $File'";
    let project = Project::new("python3", rules, &[("kept/pyvenv.cfg", "")]);
    for name in ["stray", "kept/stray"] {
        project.0.write(name, "");
        project.0.lmake_fails(&format!("{name}.out")).event("dangling", name);
    }
}

#[test]
fn venv_that_a_rule_makes_has_its_bytecode_among_its_targets() {
    let rules = "
        class Environment(Rule):
            targets = {'FILE': 'made/{*:.+}'}
            cmd = 'mkdir -p made/__pycache__; touch made/pyvenv.cfg made/__pycache__/$(cat word).pyc'
    ";
    let repo = Repo::with(rules, &[("word", "old")]);
    repo.lmake("made/pyvenv.cfg");
    repo.write("word", "newer");
    repo.lmake("made/__pycache__/newer.pyc");
    assert!(!repo.exists("made/__pycache__/old.pyc"));
}
