//! What a user is told of a mistake in Lmakefile.py. The package's own tests cover each kind of bad value.

use crate::harness::{COPY, Repo};

#[test]
fn mistake_in_a_rule_names_the_rule_the_attribute_and_the_line() {
    let repo = Repo::new();
    for (line, attribute, problem) in [
        ("timeout = 'soon'", "timeout", "a number"),
        ("targets = {'A': ('a', 'Incremntal')}", "targets['A']", "consider : incremental"),
        ("targets = {'A': '{Part*}'}", "targets['A']", "stem Part is not defined"),
        ("targets = {'A': 'a', 'B': '{File:.+}'}", "targets['B']", "same static stems"),
    ] {
        repo.rules(&format!("class Job(Rule):\n    target = 'out'\n    cmd = ''\n    {line}"));
        repo.lmake_refuses("out")
            .says(&format!("{attribute} in rule Job (Lmakefile.py, line 6)"))
            .says(problem);
    }
    repo.rules(&COPY.repeat(2));
    repo.lmake_refuses("out").says("two rules are named Copy").says("line 3").says("line 8");
    repo.rules("lmake.config.max_depth = 3");
    repo.lmake_refuses("").says("consider : max_dep_depth");
}

#[test]
fn exception_in_an_f_string_only_fails_what_needs_it() {
    let rules = "
        class Job(Rule):
            target = '{N:.}.out'
            deps = {'IN': 'in{1 // int(N)}'}
            cmd = ''
    ";
    let repo = Repo::with(rules, &[("in1", "")]);
    let outcome = repo.lmake_fails("0.out 1.out").ran_only(&["1.out"]);
    outcome.says("deps['IN'] in rule Job (Lmakefile.py)").says("ZeroDivisionError");
}

#[test]
fn lmakefile_may_print_but_not_exit() {
    let repo = Repo::with(COPY, &[("a", "")]);
    repo.more_rules("print('done chatter here')");
    repo.lmake("a.copy").says("chatter").ran_only(&["a.copy"]);
    repo.more_rules("import sys; sys.exit()");
    repo.lmake_refuses("a.copy").says("line 8").says("sys.exit()");
    repo.rules("import os; os._exit(0)");
    repo.lmake_refuses("a.copy").says("Lmakefile.py");
}

#[test]
fn lmakefile_saved_on_windows_works_unless_it_is_in_utf_16() {
    let repo = Repo::with("class Job(Rule):\n    target = 'out'\n    def cmd():\n        print('é')", &[]);
    repo.lmake("out");
    let text = format!("\u{feff}{}", repo.read("Lmakefile.py").replace('\n', " \r\n\r\n"));
    repo.write("Lmakefile.py", &text);
    repo.lmake("out").ran(0);
    repo.write("Lmakefile.py", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    repo.lmake_refuses("out").says("UTF-8");
}
