//! A `cmd` that is a function, and Python's imports in any job.

use crate::harness::Repo;

/// Leaves bytecode that Python trusts whatever becomes of the source.
const STALE_BYTECODE: &str = "python3 -m compileall -q --invalidation-mode unchecked-hash helper.py";

#[test]
fn function_sees_its_jobs_values() {
    let rules = r#"
        import re
        class Job(Rule):
            target = '{File:.+}.out'
            targets = {'PARTS': '{File}.d/{*:[a-z]+}'}
            deps = {'SRC': '{File}.in'}
            dep = 'stdin'
            def cmd():
                print(File, SRC, stems, deps, list(targets), cpu, job_tokens, input())
                print(bool(re.fullmatch(PARTS, 'a+.d/x')), bool(re.fullmatch(PARTS, 'aa.d/x')), mem > 0)
    "#;
    let repo = Repo::with(rules, &[("a+.in", ""), ("stdin", "typed")]);
    repo.lmake("a+.out");
    repo.holds("a+.out", "a+ a+.in {'File': 'a+'} {'SRC': 'a+.in'} ['PARTS'] 1 1 typed\nTrue False True\n");
}

#[test]
fn function_fails_by_raising_returning_or_exiting() {
    let rules = "
        import sys
        class Job(Rule):
            target = '{How:[a-z]+}'
            def cmd():
                if How == 'raises':
                    raise ValueError('no' + 'pe')
                if How == 'exits':
                    sys.exit(3)
                return How == 'returns'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("works");
    repo.lmake_fails("raises").says("raise ValueError('no' + 'pe')").says("ValueError: nope");
    repo.lmake_fails("returns exits").count("failed", 2);
}

#[test]
fn job_imports_from_its_directory_and_the_root_and_reruns_only_for_those_files() {
    let rules = "
        from helper import word
        class Job(Rule):
            cwd = 'sub'
            target = 'out'
            env = {'PYTHONPATH': None}
            def cmd():
                import colorsys, near, package.part
                print(word(), near.WORD, package.part.WORD)
    ";
    let files = [
        ("helper.py", "def word(): return 'one'"),
        ("sub/near.py", "WORD = 'near'"),
        ("package/part.py", "WORD = 'part'"),
    ];
    let repo = Repo::with(rules, &files);
    repo.sh(STALE_BYTECODE);
    repo.lmake("sub/out");
    repo.sh("touch unrelated sub/unrelated package/unrelated; git add unrelated */unrelated");
    repo.lmake("sub/out").ran(0);
    repo.edit("helper.py", "one", "two");
    repo.lmake("sub/out");
    repo.holds("sub/out", "two near part\n");
    assert!(!repo.exists("sub/__pycache__") && !repo.exists("package/__pycache__"));
}

#[test]
fn standard_module_is_not_taken_for_a_library_that_a_rule_builds() {
    let rules = "
        import sys
        class Library(Rule):
            target = 'colorsys.so'
            cmd = 'false'
        class Job(Rule):
            target = 'out'
            def cmd():
                if sys.version_info >= (3, 10):
                    import colorsys
    ";
    Repo::with(rules, &[]).lmake("out").ran_only(&["out"]);
}

#[test]
fn py_rule_neither_trips_over_bytecode_nor_reruns_for_it() {
    let rules = "
        class Plain(Rule):
            target = 'plain'
            cmd = Rule.python[0] + ' main.py'
        class Careful(PyRule, Plain):
            target = 'careful'
    ";
    let repo = Repo::with(rules, &[("main.py", "import helper"), ("helper.py", "print(1)")]);
    repo.lmake_fails("plain").says("__pycache__");
    repo.lmake("careful");
    repo.sh("rm -r __pycache__");
    repo.lmake("careful").ran(0);
    for digit in ["2", "3"] {
        repo.write("helper.py", format!("print({digit})"));
        repo.lmake("careful").ran(1);
        repo.holds("careful", &format!("{digit}\n"));
    }
}

#[test]
fn module_that_is_not_built_yet_is_found_with_fixed_imports() {
    let rules = r#"
        class Generate(Rule):
            target = '{:(package/)?}made_{Name:[a-z]+}.py'
            cmd = 'echo "print(\'$Name\')"'
        class Plain(PyRule):
            target = 'plain'
            cmd = Rule.python[0] + ' -c "import made_a"'
        class Dynamic(lmake.DynamicPyRule):
            target = 'dynamic'
            cmd = Rule.python[0] + ' -c "import made_b, package.made_c"'
        class ByHand(PyRule):
            target = 'by-hand'
            cmd = Rule.python[0] + ' -c "import lmake; lmake.fix_imports(); import made_d"'
        class Function(lmake.DynamicPyRule):
            target = 'function'
            def cmd():
                import made_e
    "#;
    let repo = Repo::with(rules, &[("package/__init__.py", "")]);
    repo.lmake("plain");
    repo.holds("plain", "a\n");
    repo.lmake("dynamic by-hand function");
    assert_eq!(["dynamic", "by-hand", "function"].map(|name| repo.read(name)), ["b\nc\n", "d\n", "e\n"]);
}
