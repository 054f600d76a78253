//! The flags, the styles and the messages of `lmake-knit`, and calls of it from inside a build.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Background, Repo};

pub const HEAD: &str = "head -n 1 source > middle";
pub const COPY: &str = "cp middle final";

/// `final` comes from `middle`, which is the first line of `source`.
pub fn chain() -> Repo {
    let rules = "
        $ final: middle
            cp $input $output
        $ middle: source
            head -n 1 $input > $output
    ";
    Repo::with_knit_rules(rules, &[("source", "1\n")])
}

#[test]
fn help_and_version_need_no_knitfile() {
    let repo = Repo::bare();
    repo.knit("--help").says("Examples:").says("--keep-going");
    repo.knit("-h").says("--dry-run");
    repo.knit("-v").prints(&[concat!("knit version ", env!("CARGO_PKG_VERSION"))]);
}

#[test]
fn bad_usage_exits_1_and_builds_nothing() {
    let repo = chain();
    for (arguments, message) in [
        ("--nonsense", "--nonsense"),
        ("-r", "-r"),
        ("--hash=maybe", "maybe"),
        ("-j many", "many"),
        ("-t", "--tool"),
        ("-j0", "Knitfile: you must enable at least 1 core\n"),
        ("-j -1", "Knitfile: you must enable at least 1 core\n"),
        ("-C nowhere", "knit: cannot change to the directory nowhere"),
        ("-C source", "knit: cannot change to the directory source"),
        ("-f other", "knit: other does not exist\n"),
        ("absent", "Knitfile: no rule to knit target 'absent'\n"),
    ] {
        repo.try_knit(arguments).exits(1).prints(&[]).says(message);
    }
    assert!(!repo.exists("middle"));
}

#[test]
fn flags_targets_and_variables_mix_in_any_order() {
    let repo = Repo::with_knit_rules("$ one:V:\n  : 1 $(cli.a)\n$ two:V:\n  : 2 $(cli.b)", &[]);
    repo.knit("a=x=y two -nB b= --hash one --style=basic -j4").prints(&[": 2 ", ": 1 x=y"]);
    repo.knit("-q --quiet=false -n=true a=1 -- one").prints(&[": 1 1"]);
}

#[test]
fn words_after_the_tool_are_its_own() {
    let repo = Repo::with_knitfile("return table.concat(require('knit').flags.ToolArgs, '|')", &[]);
    repo.try_knit("-t graph -n a=b --help").exits(1).says("Knitfile: -n|a=b|--help\n");
}

#[test]
fn dry_run_prints_the_commands_and_leaves_no_mark() {
    let repo = chain();
    repo.knit("-n").prints(&[HEAD, COPY]);
    assert!(!repo.exists("middle"));
    repo.knit("").prints(&[HEAD, COPY]);
    repo.knit("--dry-run").prints(&[]).says("Knitfile: 'final': nothing to be done\n");
    repo.write("source", "2\n");
    repo.knit("-n").prints(&[HEAD]);
    repo.knit("").prints(&[HEAD, COPY]);
}

#[test]
fn quiet_hides_commands_and_tools_but_not_what_recipes_print() {
    let repo = Repo::with_knit_rules("$ all:VB:\n  echo out; echo err >&2", &[]);
    assert_eq!(repo.knit("-q").prints(&["out"]).stderr, "err\n");
    repo.knit("-q -s steps").prints(&["out"]);
    repo.knit("-q -t graph").prints(&[]);
}

#[test]
fn each_line_has_its_own_shell_and_the_callers_input_and_environment() {
    let repo =
        Repo::with_knit_rules("$ all:VB:\n  cd /; x=1\n  cat - here; echo $$x$$WORD$$y", &[("here", "b\n")]);
    let outcome = repo.sh("echo a | WORD=c lmake-knit y=2");
    outcome.prints(&["cd /; x=1", "cat - here; echo $x$WORD$y", "a", "b", "c"]);
}

#[test]
fn shell_flag_names_the_shell() {
    let repo = Repo::with_knit_rules("$ all:VBQ:\n  echo $${BASH_VERSION:+bash} {a,b}", &[]);
    repo.knit("--shell bash").prints(&["bash a b"]);
    repo.try_knit("--shell no-such-shell").exits(1).says("'all': error during recipe").says("no-such-shell");
}

#[test]
fn threads_let_rules_run_together() {
    let repo = Repo::with_knit_rules("", &[]);
    let (left, right) = (repo.gate("left"), repo.gate("right"));
    repo.write("left.sh", left.wait());
    repo.write("right.sh", right.wait());
    repo.write("Knitfile", "return b{\n$ all:V: left right\n$ %:V: %.sh\n  sh $input\n}");
    let build = Background::start(repo.command("lmake-knit").args(["--threads", "2"]));
    left.reached();
    right.reached();
    left.open();
    right.open();
    build.finish().exits(0);
}

#[test]
fn steps_number_the_rules_and_quiet_or_skipped_ones_use_up_a_number() {
    let rules = "
        $ all:V: hushed final lib/x y
        $ hushed:VBQ:
            true
        $ final: middle
            cp $input $output
        $ middle: source
            head -n 1 $input > $output
            true
        $ y z:B:
            touch y z
        b({
            $ x:
                touch x
        }, 'lib')
    ";
    let repo = Repo::with_knit_rules(rules, &[("source", "1\n")]);
    repo.knit("-s steps").prints(&["[2/5] middle", "[3/5] final", "[4/5] [lib] x", "[5/5] y z"]);
    repo.write("source", "1\n2\n");
    repo.knit("-s steps -n").prints(&["[2/4] middle", "[4/4] y z"]);
    repo.knit("-s steps").prints(&["[2/4] middle", "[4/4] y z"]);
}

#[test]
fn progress_is_plain_lines_off_a_terminal_and_an_unknown_style_is_basic() {
    let repo = chain();
    repo.knit("-s progress").prints(&["[ 50%] middle", "[100%] final"]);
    repo.knit("-B -s fancy").prints(&[HEAD, COPY]);
}

#[test]
fn progress_draws_a_bar_on_a_terminal_and_keeps_what_recipes_print() {
    let repo = Repo::with_knit_rules("$ all:VB:\n  echo said; echo warned >&2", &[]);
    let script = "import pty; pty.spawn(['lmake-knit', '-s', 'progress'])";
    let outcome = repo.run(repo.command("python3").args(["-c", script]).env("TERM", "xterm"));
    outcome.says("100% [====").says("said\r\n").says("warned\r\n").never_says("echo");
}

#[test]
fn debug_tells_why_each_rule_is_stale() {
    let repo = chain();
    repo.knit("-D").says("[debug] middle: stale, as middle does not exist\n");
    repo.write("source", "1\n2\n");
    let outcome = repo.knit("--debug").says("[debug] middle: stale, as its prerequisite source changed\n");
    outcome.says("[debug] final: skipped");
}

#[test]
fn cpuprofile_is_a_table_of_phases_where_the_user_stands() {
    let repo = chain();
    repo.sh("mkdir sub; cd sub; lmake-knit --cpuprofile times");
    let table = repo.read("sub/times");
    assert!(table.contains("evaluate the Knitfile") && table.contains("total"), "{table}");
    repo.try_knit("--cpuprofile absent/times").exits(1).says("cannot write the profile absent/times");
}

#[test]
fn without_tracing_only_declared_prerequisites_count() {
    let repo = Repo::with_knit_rules("$ out: a\n  cat a b > out", &[("a", "a\n"), ("b", "b\n")]);
    repo.knit("--trace=false").prints(&["cat a b > out"]);
    repo.write("b", "B\n");
    repo.knit("--trace=false").prints(&[]);
    repo.write("a", "A\n");
    repo.knit("--trace=false").prints(&["cat a b > out"]);
}

#[test]
fn rule_that_ran_untraced_runs_again_once_tracing_is_back() {
    let repo = Repo::with_knit_rules("$ out: a\n  cat a b > out", &[("a", "a\n"), ("b", "b\n")]);
    repo.knit("--trace=false").prints(&["cat a b > out"]);
    repo.write("b", "B\n");
    repo.knit("").prints(&["cat a b > out"]);
    assert_eq!(repo.read("out"), "a\nB\n");
    repo.knit("--trace=false").prints(&[]);
    repo.knit("").prints(&[]);
}

#[test]
fn prerequisites_may_move_but_a_new_one_runs_the_rule() {
    let knitfile = "local names = cli.names:gsub(',', ' ')\nreturn b{\n$ out: $names\n  cat a b c > out\n}";
    let repo = Repo::with_knitfile(knitfile, &[("a", "a\n"), ("b", "b\n"), ("c", "c\n")]);
    repo.knit("names=a,b").prints(&["cat a b c > out"]);
    repo.knit("names=b,a").prints(&[]);
    repo.knit("names=c,b,a").prints(&["cat a b c > out"]);
}

#[test]
fn it_works_under_a_link_named_knit() {
    let repo = chain();
    let link = repo.outside("knit");
    repo.sh(&format!("ln -s \"$(command -v lmake-knit)\" {link}; PATH=/usr/bin:/bin {link}"))
        .prints(&[HEAD, COPY]);
}

#[test]
fn failure_drops_the_recipe_removes_its_targets_and_stops_the_build() {
    let rules = "
        $ all:V: lib/file spare
        $ spare:
            touch spare
        b({
            $ file tree absent:
                mkdir -p tree/deep; touch file; exit 3
                touch late
        }, 'lib')
    ";
    let repo = Repo::with_knit_rules(rules, &[("file", "mine")]);
    for _ in 0..2 {
        let outcome = repo.try_knit("-q").exits(1).prints(&[
            "removing 'file' due to failure",
            "removing 'tree' due to failure",
            "removing 'absent' due to failure",
        ]);
        assert_eq!(outcome.stderr, "Knitfile: 'file tree absent': error during recipe: exit status 3\n");
        repo.sh("ls . lib").prints(&[".:", "Knitfile", "file", "lib", "", "lib:"]);
    }
}

#[test]
fn failure_spares_a_virtual_rules_namesake_and_the_project_itself() {
    let repo = Repo::with_knit_rules("$ docs:V:\n  kill -9 $$$$\n$ ../repo:\n  false", &[("docs/page", "")]);
    let outcome = repo.try_knit("docs").exits(1).never_says("removing");
    outcome.says("Knitfile: 'docs': error during recipe: signal: killed\n");
    repo.try_knit("../repo").exits(1).says("keeping '../repo'");
    assert!(repo.exists("docs/page"));
}

#[test]
fn file_in_the_way_of_an_output_directory_is_named_and_kept() {
    let repo = Repo::with_knit_rules("$ out/deep/x:\n  touch $output", &[("out", "mine")]);
    repo.try_knit("").exits(1).says("cannot make the directory 'out/deep'");
    repo.holds("out", "mine");
}

#[test]
fn keep_going_skips_only_what_needs_a_failed_rule() {
    let rules =
        "$ after: bad\n  touch after\n$ bad:V:\n  exit 1\n$ worse:V:\n  exit 2\n$ spare:\n  touch spare";
    let repo = Repo::with_knit_rules(rules, &[]);
    let outcome = repo.try_knit("--keep-going after worse spare").exits(1);
    let outcome = outcome.prints(&["exit 1", "exit 2", "touch spare"]);
    outcome
        .says("'bad': error during recipe: exit status 1")
        .says("'worse': error during recipe: exit status 2");
}

#[test]
fn interrupt_removes_the_half_made_target_even_of_a_non_stop_rule() {
    let repo = Repo::with_knit_rules("$ out:E:\n  echo half > out; sh wait.sh; echo whole > out", &[]);
    let gate = repo.gate("gate");
    repo.write("wait.sh", gate.wait());
    let build = Background::start(&mut repo.command("lmake-knit"));
    gate.reached();
    build.interrupt();
    build.finish().exits(130).says("removing 'out' due to failure");
    assert!(!repo.exists("out"));
    gate.open();
    repo.knit("");
    repo.holds("out", "whole\n");
}

#[test]
fn what_the_knitfile_returns_decides_the_exit() {
    assert_eq!(Repo::with_knitfile("return", &[]).knit("").prints(&[]).stderr, "");
    assert_eq!(Repo::with_knitfile("return 'no'", &[]).try_knit("").exits(1).stderr, "Knitfile: no\n");
    Repo::with_knitfile("return 1", &[]).try_knit("").exits(1).says("Knitfile: invalid return value");
}

#[test]
fn recipe_may_build_and_clean_its_own_project() {
    let rules = "
        $ outer:VBQ:
            lmake-knit -j1 inner
            cat inner
            lmake-knit :all -t clean
        $ inner:
            echo made > inner
    ";
    let repo = Repo::with_knit_rules(rules, &[]);
    for _ in 0..2 {
        repo.knit("").prints(&["echo made > inner", "made", "remove inner"]);
    }
}

#[test]
fn knitfile_may_build_its_own_project() {
    let knitfile = "
        local knit = require('knit')
        if not cli.nested then knit.knit('nested=1 version') end
        local version = cli.nested and '' or knit.shell('cat version')
        return b{
            $ show:VBQ:
                echo version $version
            $ version:
                echo 7 > version
        }
    ";
    let repo = Repo::with_knitfile(knitfile, &[]);
    repo.knit("").prints(&["version 7"]);
    repo.knit("version").says("nothing to be done");
}

#[test]
fn plain_lmake_shares_the_state_and_has_its_own_exit_codes() {
    let repo = chain();
    repo.lmake("middle").ran(1).never_says(HEAD);
    repo.knit("").prints(&[COPY]);
    repo.lmake("final").ran(0);
    repo.lmake_fails("absent").says("no rule to knit target 'absent'");
    repo.write("Knitfile", "return b{\n$ bad:\n  touch bad; false\n$ good:\n  touch good\n}");
    repo.lmake_fails("-j1 bad good");
    assert!(repo.exists("good") && !repo.exists("bad"));
    repo.write("Knitfile", "return b{");
    repo.lmake_refuses("final").says("Knitfile");
}

#[test]
fn recipe_that_got_ctrl_c_is_not_also_terminated_when_its_runner_is_slow() {
    let repo = Repo::with_knit_rules("$ out:Q:\n  exec sh wait.sh\n$ other:\n  touch other", &[]);
    let gate = repo.gate("gate");
    let traps = "trap '' INT; trap 'echo terminated; exit 1' TERM";
    repo.write("wait.sh", format!("{traps}; printf $PPID > ../runner; {}", gate.wait()));
    let build = Background::start(&mut repo.command("lmake-knit"));
    gate.reached();
    let runner = Pid::from_raw(repo.read("../runner").parse().unwrap());
    kill(runner, Signal::SIGSTOP).unwrap();
    build.interrupt();
    // Meanwhile the client hears from the server, and tells the runner to kill.
    repo.knit("other");
    kill(runner, Signal::SIGCONT).unwrap();
    build.finish().exits(130).never_says("terminated");
}
