//! An error names its way out, and ends when its cause does.

use crate::harness::{COPY, Repo};

fn with_command(command: &str, files: &[(&str, &str)]) -> Repo {
    Repo::with(
        &format!(
            "class Make(Rule):\n    targets = {{'OUT': 'out'}}\n    timeout = 100\n    cmd = '{command}'"
        ),
        files,
    )
}

#[test]
fn each_failure_names_its_way_out() {
    for (command, words) in [
        ("seq 100; echo wrong type; exit 2", &["| wrong type", "lshow -o out"][..]),
        ("echo warning >&2; touch out", &["allow_stderr = True"]),
        ("mkdir __pycache__; touch __pycache__/a.pyc out", &["PyRule"]),
        ("mkdir -p ~/.cache; touch ~/.cache/a out", &["HomelessRule"]),
        ("mkdir out; touch out/a", &["cannot be a directory"]),
        ("true", &["Phony"]),
        ("set -e; no-such-tool", &["install the program"]),
    ] {
        let repo = with_command(command, &[]);
        words.iter().fold(repo.lmake_fails("out").never_says("remembered"), |it, word| it.summary_says(word));
        repo.lmake_fails("out").ran(0).summary_says("lmake -e out");
    }
}

#[test]
fn error_ends_when_the_file_that_it_names_joins_or_leaves_the_sources() {
    let repo = with_command("[ -e deps.lock ] || echo pinned > deps.lock; cp deps.lock out", &[]);
    repo.lmake_fails("out").says("git add deps.lock");
    repo.sh("git add deps.lock");
    repo.lmake("out");

    let rules = "class Make(Rule):\n    targets = {'OUT': 'out', 'LOG': 'logs/{*:.+}'}\n    cmd = 'echo > logs/1; touch out'";
    let repo = Repo::with(rules, &[("logs/1", "")]);
    repo.lmake_fails("out");
    repo.sh("git rm -qf logs/1");
    repo.lmake("out");
}

#[test]
fn target_added_to_git_is_pointed_out() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy.copy");
    repo.sh("git add a.copy");
    repo.lmake("a.copy.copy").says("git rm --cached a.copy");
    repo.lmake("a.copy").says("git rm --cached a.copy");
    repo.lmake("a").never_says("git rm");
}

#[test]
fn endless_chain_of_discovered_dependencies_is_refused() {
    for command in [
        "cat $((N + 1)).step",
        "ldepend $((2 * N)).step $((2 * N + 1)).step",
        "ldepend $((N + 1)).step; lcheck_deps",
    ] {
        let rule = format!("class Next(Rule):\n    target = r'{{N:\\d+}}.step'\n    cmd = '{command}'");
        let repo = Repo::with(&format!("lmake.config.max_dep_depth = 5\n{rule}"), &[]);
        repo.lmake_fails("1.step").summary_says("max_dep_depth");
        repo.lmake_fails("1.step").summary_says("max_dep_depth");
    }
    let rule = "class Next(Rule):\n    target = r'{N:\\d+}.step'\n    cmd = 'cat $((N + 1)).step'";
    Repo::with(&format!("lmake.config.max_dep_depth = 5\n{rule}"), &[("6.step", "")]).lmake("0.step");
}
