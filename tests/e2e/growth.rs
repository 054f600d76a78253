//! Names, records and logs that nothing can use leave the store, and all else stays as it was.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::{Background, Repo, is_alive, wait_for};

/// Enough jobs for a compaction.
const COUNT: usize = 20;

const LEFT_BY_JOBS: &str = "LMAKE/jobs LMAKE/kept_tmp";

const OLD: &str = r"
class Old(Rule):
    targets = {'OUT': r'{N:\d+}.old'}
    keep_tmp = True
    allow_stderr = True
    cmd = 'echo old-log; echo old-log >&2; echo old-log > $TMPDIR/kept; echo old > $OUT'
";

const NEW: &str = r"
class New(Rule):
    targets = {'OUT': r'{N:\d+}.new'}
    allow_stderr = True
    cmd = 'echo out-$N-; echo err-$N- >&2; echo run-$SEQUENCE_ID; cat data > $OUT'
";

fn names(suffix: &str, count: usize) -> String {
    (0..count).map(|number| format!("{number}.{suffix}")).collect::<Vec<_>>().join(" ")
}

fn size_of(repo: &Repo, folder: &str) -> u64 {
    let sizes = repo.sh(&format!("find {folder} -type f -printf '%s\\n'")).stdout;
    sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum()
}

fn count_files_holding(repo: &Repo, folder: &str, text: &str) -> usize {
    repo.try_sh(&format!("grep -rlF -e {text} {folder}")).stdout.lines().count()
}

/// Each round has a job look for other names, which are missing.
#[track_caller]
fn stays_small(repo: &Repo, store: &str, build: impl Fn()) {
    let round = |round: usize| {
        repo.write("version", round.to_string());
        build();
        repo.lmake("--stop");
        size_of(repo, store)
    };
    let sizes: Vec<_> = (0..6).map(round).collect();
    assert!(sizes[5] < 2 * sizes[0], "{sizes:?}");
}

const SEARCH: &str =
    "v=$(cat version); for n in $(seq 2000); do test ! -e a-rather-long-name-of-a-plugin-$v-$n; done";

/// A Knit project whose state is in `state`.
fn knit_project(rules: &str, files: &[(&str, &str)]) -> (Repo, String) {
    let repo = Repo::with_knit_rules(rules, files);
    repo.knit("-n");
    let script =
        format!("find $XDG_CACHE_HOME/lmake/flows -maxdepth 2 -lname {} -printf %h", repo.root.display());
    let home = repo.try_sh(&script).stdout;
    assert!(!home.is_empty());
    (repo, home + "/knit")
}

/// The jobs of `Old` come first, so that those of `New` get other ids.
fn with_rule_gone() -> Repo {
    let repo = Repo::with(&format!("{OLD}{NEW}"), &[("data", "1")]);
    repo.lmake(&names("old", COUNT));
    repo.lmake(&names("new", 3));
    repo.rules(NEW);
    repo
}

#[track_caller]
fn has_new_jobs_whole(repo: &Repo) {
    repo.lmake(&names("new", 3)).ran(0).never_says("damaged");
    for number in 0..3 {
        repo.lshow(&format!("-o {number}.new")).says(&format!("out-{number}-"));
        repo.lshow(&format!("-e {number}.new")).says(&format!("err-{number}-"));
        assert_eq!(repo.deps(&format!("{number}.new")), ["data"]);
    }
}

#[test]
fn names_that_no_job_looks_for_any_more_leave_the_store() {
    let rules = "class Search(Rule):\n    target = 'out'\n    cmd = 'bash search'";
    let repo = Repo::with(rules, &[("version", ""), ("search", SEARCH)]);
    stays_small(&repo, "LMAKE/db", || _ = repo.lmake("out").ran(1));
    repo.lmake("out").ran(0);
    repo.add("a-rather-long-name-of-a-plugin-5-2000", "");
    repo.lmake_fails("out");
}

#[test]
fn names_that_no_recipe_looks_for_any_more_leave_knits_store() {
    let (repo, state) = knit_project("$ out:\n    bash search && echo ran > out", &[("search", SEARCH)]);
    stays_small(&repo, &format!("{state}/db"), || _ = repo.knit("").says("bash search"));
    repo.try_knit("").never_says("bash search");
}

#[test]
fn jobs_of_a_rule_that_is_gone_leave_with_their_logs_and_the_others_keep_theirs() {
    let repo = with_rule_gone();
    repo.sh("rm *.old");
    repo.lmake("0.new").ran(0);
    repo.lmake("--stop");
    assert_eq!(count_files_holding(&repo, LEFT_BY_JOBS, "old-log"), 0);
    assert_eq!(count_files_holding(&repo, "LMAKE/db", "7.old"), 0);
    assert_eq!(count_files_holding(&repo, "LMAKE/jobs", "out-"), 3);
    has_new_jobs_whole(&repo);
    repo.write("data", "2");
    repo.lmake(&names("new", 4)).ran(4).never_says("quarantine");
}

#[test]
fn job_whose_file_is_on_disk_stays_for_clean() {
    let repo = with_rule_gone();
    repo.sh("mv 17.old kept; rm *.old; mv kept 17.old");
    repo.lmake("0.new");
    repo.lmake("--stop");
    // Its stdout, its stderr and its `tmp`.
    assert_eq!(count_files_holding(&repo, LEFT_BY_JOBS, "old-log"), 3);
    has_new_jobs_whole(&repo);
    repo.lmake("--clean");
    assert!(!repo.exists("17.old") && !repo.exists("0.new"));
}

#[test]
fn run_numbers_go_on_when_the_last_job_to_run_has_left() {
    let repo = Repo::with(&format!("{OLD}{NEW}"), &[("data", "1")]);
    repo.lmake(&names("old", COUNT));
    repo.rules(NEW);
    repo.lmake("--clean");
    repo.lmake("--stop");
    assert_eq!(count_files_holding(&repo, LEFT_BY_JOBS, "old-log"), 0);
    repo.lmake("0.new");
    repo.lshow("-o 0.new").says(&format!("run-{}", COUNT + 1));
}

#[test]
fn compiler_calls_of_dead_jobs_leave_too() {
    let rule = |name: &str| {
        format!(
            "class {name}(Rule):\n    targets = {{'OUT': r'{{N:\\d+}}.{name}'}}\n    cmd = 'cc -D{name}_flag -c a.c -o $OUT'\n"
        )
    };
    let repo = Repo::with(&(rule("Gone") + &rule("Kept")), &[("a.c", "int a;")]);
    repo.lmake(&(names("Gone", COUNT) + " 0.Kept"));
    assert_eq!(count_files_holding(&repo, "LMAKE/compilations", "Gone_flag"), 1);
    repo.rules(&rule("Kept"));
    repo.sh("rm *.Gone");
    repo.lmake("0.Kept").ran(0);
    repo.lmake("--stop");
    assert_eq!(count_files_holding(&repo, "LMAKE/compilations", "Gone_flag"), 0);
    assert_eq!(count_files_holding(&repo, "LMAKE/compilations", "Kept_flag"), 1);
}

#[test]
fn compaction_that_fails_halfway_loses_nothing_and_mixes_up_no_logs() {
    let repo = with_rule_gone();
    repo.sh("rm *.old");
    repo.lmake("0.new");
    // The logs of the jobs that move are copied in no set order, and this one cannot be.
    let obstacle =
        repo.sh("ls -v LMAKE/jobs/0/*.stdout | tail -1").stdout.trim().replace("stdout", "obstacle");
    fs::create_dir(repo.path(&obstacle)).unwrap();
    repo.lmake("--stop");
    repo.more_rules(OLD);
    repo.lmake(&names("old", 3)).ran(3);
    has_new_jobs_whole(&repo);
    repo.lshow("-o 0.old").says("old-log").never_says("out-");
}

#[test]
fn store_with_little_garbage_is_not_rewritten() {
    let repo = Repo::with(&format!("{OLD}{NEW}"), &[("data", "1")]);
    repo.lmake("0.old 0.new");
    repo.rules(NEW);
    repo.remove("0.old");
    repo.lmake("0.new");
    repo.lmake("--stop");
    repo.more_rules(OLD);
    repo.lshow("-o 0.old").says("old-log");
}

#[test]
fn knit_jobs_that_nobody_asks_for_leave_once_their_files_have() {
    let rules = "$ new: middle\n    cp middle new\n$ middle:\n    echo middle-log > middle\n$ %.old:\n    echo old-log > $output";
    let (repo, state) = knit_project(rules, &[]);
    repo.knit(&names("old", COUNT));
    repo.knit("new");
    repo.lmake("--stop");
    repo.sh("mv 7.old kept; rm *.old middle; mv kept 7.old");
    repo.lshow("-s new");
    repo.lmake("--stop");
    assert_eq!(count_files_holding(&repo, &state, "old-log"), 1);
    repo.lshow("-s new").says("cp middle new");
    repo.lshow("-s middle").says("middle-log");
    repo.lmake("--clean");
    assert!(!repo.exists("7.old") && !repo.exists("new"));
}

#[test]
fn tmp_of_a_flow_that_was_killed_is_removed() {
    let (repo, state) = knit_project("$ out:\n    sh script", &[]);
    let gate = repo.gate("gate");
    repo.write("script", gate.wait());
    let build = Background::start(&mut repo.command("lmake-knit"));
    let shell = gate.reached();
    build.signal(Signal::SIGKILL);
    build.finish();
    wait_for("the recipe to die", || !is_alive(shell));
    let folders = || fs::read_dir(format!("{state}/tmp")).unwrap().count();
    assert_eq!(folders(), 1);
    repo.write(format!("{state}/tmp/20250101-1/notes"), "the user's");
    repo.lmake("--stop");
    assert_eq!(folders(), 1);
    assert!(repo.exists(format!("{state}/tmp/20250101-1/notes")));
}
