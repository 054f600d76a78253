//! What the imports of a job's own Python depend on.

use crate::harness::Repo;

/// `out` holds what `command` prints, under a rule that derives from `base`.
fn running(base: &str, command: &str, files: &[(&str, &str)]) -> Repo {
    let rules = format!(
        "
        import os
        class Generate(Rule):
            target = '{{:(pkg/)?gen(/deep)?}}/{{:made|other|__main__}}.py'
            cmd = 'echo \"print(3)\"'
        class Run(lmake.{base}):
            target = 'out'
            env = {{'PATH': os.path.dirname(Rule.python[0]) + ':' + Rule.env['PATH']}}
            cmd = '''{command} '''
        "
    );
    Repo::with(&rules, files)
}

#[test]
fn python_runs_a_script_a_directory_an_archive_and_a_script_that_is_yet_to_be_built() {
    let command = "python3 main.py; python3 app; python3 app.zip; python3 gen/made.py; \
                   python3 -c \"import runpy; runpy.run_path(\\'main.py\\')\"";
    for base in ["PyRule", "DynamicPyRule"] {
        let repo = running(base, command, &[("main.py", "print(1)"), ("app/__main__.py", "print(2)")]);
        repo.sh("python3 -m zipapp app -o app.zip; git add app.zip");
        repo.lmake("out");
        repo.holds("out", "1\n2\n2\n3\n1\n");
    }
}

#[test]
fn absent_script_gets_pythons_own_message() {
    running("DynamicPyRule", "python3 absent.py", &[]).lmake_fails("out").says("can't open file");
}

#[test]
fn unrelated_source_reruns_no_python_and_a_module_that_would_be_imported_does() {
    let main = "import colorsys, pkg.part\ntry: import extra\nexcept ImportError: pass";
    for command in ["python3 -B main.py", "python3 -B -m main", "python3 -B -c \"import main\""] {
        let repo = running("Rule", command, &[("main.py", main), ("pkg/part.py", "")]);
        repo.lmake("out");
        repo.add("notes", "");
        repo.add("pkg/unrelated.py", "");
        repo.lmake("out").ran(0);
        repo.add("extra.py", "print('extra')");
        repo.lmake("out").ran(1);
        repo.add("colorsys.py", "print('mine')");
        repo.lmake("out");
        repo.holds("out", "mine\nextra\n");
    }
}

#[test]
fn plain_rule_imports_what_python_would_and_nothing_of_lmake() {
    let main = "import sys, pkgutil, compiled, pkg\n\
                print('lmake' in sys.modules, [each.name for each in pkgutil.iter_modules(pkg.__path__)])";
    let repo = running("Rule", "python3 -B main.py", &[("main.py", main), ("pkg/part.py", "")]);
    repo.sh("echo 'print(1)' | tee compiled.py > pkg/__init__.py
             python3 -m compileall -qb compiled.py pkg/__init__.py; rm compiled.py pkg/__init__.py; git add -f .");
    repo.lmake("out");
    repo.holds("out", "1\n1\nFalse ['part']\n");
}

#[test]
fn sitecustomize_that_lmakes_own_hides_still_runs() {
    let command =
        "PYTHONPATH=$PYTHONPATH:site python3 -c \"import lmake, sitecustomize; print(sitecustomize.WORD)\"";
    for base in ["PyRule", "DynamicPyRule"] {
        let repo = running(base, command, &[("site/sitecustomize.py", "print('once'); WORD = 'mine'")]);
        repo.lmake("out");
        repo.holds("out", "once\nmine\n");
    }
}

#[test]
fn module_in_a_directory_that_is_yet_to_exist_is_imported_at_the_first_try() {
    let large: String = (0..300).map(|index| format!("name{index} = {index}.5\n")).collect();
    for (main, printed) in [
        ("import gen.made", "3\n"),
        ("from gen import made, other", "3\n3\n"),
        ("from gen.deep import made as renamed", "3\n"),
        (&format!("{large}from gen import made"), "3\n"),
        ("import pkg.relative", "3\n"),
        ("import importlib; importlib.import_module('gen.deep.made')", "3\n"),
        ("import importlib.util; print(importlib.util.find_spec('gen.made').name)", "gen.made\n"),
        ("import runpy; runpy.run_module('gen.deep')", "3\n"),
        ("import sys; sys.path.append('gen'); import made", "3\n"),
    ] {
        let files =
            [("main.py", main), ("pkg/__init__.py", ""), ("pkg/relative.py", "from .gen import made")];
        let repo = running("DynamicPyRule", "python3 main.py", &files);
        repo.lmake("out");
        repo.holds("out", printed);
        repo.lmake("out").ran(0);
    }
}

#[test]
fn failed_import_builds_only_what_it_names_in_a_function_and_under_a_plain_rule() {
    let repo = running("Rule", "python3 -B -m gen.deep.made", &[]);
    repo.more_rules(
        "
        class Function(Rule):
            target = 'function'
            def cmd():
                from gen import made
        ",
    );
    repo.lmake("function").ran_only(&["function", "gen/made.py", "function"]);
    repo.sh("rm -r gen");
    repo.lmake("out");
    repo.holds("out", "3\n");
}

#[test]
fn unrelated_source_reruns_no_python_of_a_knit_recipe() {
    let rules = "$ out:Q:\n  python3 -B main.py > out\n  printenv PYTHONPATH >> out";
    let repo = Repo::with_knit_rules(rules, &[("main.py", "import colorsys, far")]);
    repo.write(repo.outside("library/far.py"), "print('far')");
    let knit = || repo.sh("PYTHONPATH=../library lmake-knit");
    knit();
    repo.write("notes", "");
    knit().says("nothing to be done");
    repo.write("colorsys.py", "print('mine')");
    knit();
    repo.holds("out", "mine\nfar\n../library\n");
}
