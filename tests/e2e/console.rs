//! What a build prints off a terminal, and what it leaves in `LMAKE/`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::harness::{COPY, Outcome, Repo};

/// The words of the first line with this keyword, with each digit as `9`.
fn columns(outcome: &Outcome, keyword: &str) -> Vec<String> {
    let line =
        outcome.stdout.lines().find(|line| line.starts_with(keyword)).unwrap_or_else(|| panic!("{outcome}"));
    line.split_whitespace().map(|word| word.replace(|digit: char| digit.is_ascii_digit(), "9")).collect()
}

#[test]
fn only_events_start_at_column_zero() {
    let rules = r#"
        print('done by Lmakefile.py')
        class Noisy(Rule):
            targets = {'OUT': 'out'}
            deps = {'SRC': 'a'}
            cmd = r'echo done on stdout; printf "done on stderr\r\033[31mdone in red" >&2; false'
    "#;
    let repo = Repo::with(rules, &[("a", "1")]);
    let build = repo.lmake_fails("-o out").says("\n| SUMMARY |\n").never_says("\x1b").never_says("\r");
    let events: Vec<_> = build.events().iter().map(|event| (event.keyword, event.rule, event.name)).collect();
    let ends: Vec<_> = events.into_iter().filter(|event| event.0 != "start").collect();
    assert_eq!(ends, [("new", "src", "a"), ("failed", "Noisy", "out")]);
    build
        .says("  done by Lmakefile.py\n")
        .says("  done on stdout\n")
        .says("\n  done on stderr\n  done in red\n");
}

#[test]
fn summary_counts_jobs_and_leads_from_the_target_to_the_cause() {
    let rules = "class Bad(Rule):\n    target = 'bad'\n    cmd = 'echo because >&2; false'";
    let repo = Repo::with(&format!("{rules}{COPY}"), &[("a", "1")]);
    let build = repo.lmake_fails("a.copy bad.copy.copy").summary_says("1 done").summary_says("1 failed");
    let places =
        ["bad.copy.copy\n", "bad.copy\n", " bad\n", "because"].map(|text| build.summary().find(text));
    assert!(places[0].is_some() && places.is_sorted(), "{build}");
}

#[test]
fn config_chooses_the_columns() {
    let repo = Repo::with(COPY, &[("a", "1"), ("b", "1"), ("c", "1"), ("d", "1")]);
    let timed = columns(&repo.lmake("a.copy"), "done");
    assert!(timed.len() == 4 && timed[2].ends_with("9s"), "{timed:?}");
    repo.more_rules("lmake.config.console.has_exec_time = False");
    repo.lmake("b.copy").says("\ndone      Copy b.copy\n");
    repo.more_rules("lmake.config.console.host_length = 5");
    repo.lmake("c.copy").says("\ndone      Copy       c.copy\n");
    repo.more_rules("lmake.config.console.date_precision = 2");
    assert_eq!(columns(&repo.lmake("d.copy"), "done"), ["done", "Copy", "99:99:99.99", "d.copy"]);
}

#[test]
fn slow_timed_out_and_ambiguous_jobs_have_their_keywords() {
    let repo = Repo::with("", &[]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!(
        "
        class Slow(Rule):
            target = 'slow'
            start_delay = 0.05
            cmd = '{}'
        class Quick(Rule):
            target = 'quick'
            start_delay = 1000
            cmd = 'true'
        class Hang(Rule):
            target = 'hang'
            timeout = 0.1
            cmd = 'sleep 1000'
        for name in ('One', 'Other'):
            class Both(Rule):
                name = name
                target = 'both'
                cmd = 'true'
        ",
        gate.wait()
    ));
    let build = repo.start("slow quick");
    build.wait_to_say("start");
    gate.open();
    build.finish().exits(0).event("start", "slow").count("start", 1);
    repo.lmake_fails("hang").event("timeout", "hang");
    repo.lmake_fails("both").event("multi", "both").says("One").says("Other").ran(0);
}

#[test]
fn job_that_need_not_run_again_gets_its_verdict_later() {
    let rules = "
        class Head(Rule):
            target = 'head'
            dep = 'in'
            cmd = 'head -c 1'
        class Passes(Rule):
            target = 'passes'
            cmd = 'cat head'
        class Fails(Rule):
            target = 'fails'
            cmd = 'cat head; false'
        class Same(Rule):
            target = 'same'
            cmd = 'if [ -s switch ]; then cat head > /dev/null; fi'
    ";
    let repo = Repo::with(rules, &[("in", "a0"), ("switch", "")]);
    repo.lmake("head same");
    repo.write("switch", "on");
    for (index, (target, verdict)) in
        [("passes", "was_done"), ("fails", "was_failed"), ("same", "was_steady")].iter().enumerate()
    {
        repo.write("in", format!("a{}", index + 1));
        repo.try_lmake(target).event("may_rerun", target).event(verdict, target).ran_only(&["head", target]);
    }
}

#[test]
fn odd_names_are_escaped() {
    let repo = Repo::with(COPY, &[]);
    repo.add(OsStr::from_bytes(b"a\ndone\x1b[2J\xe9 \xc3\xa9"), "1");
    let build = repo.sh("name=(a*); lmake \"$name.copy\"; lshow -d a*.copy");
    build.says(r" a\ndone\x1b[2J\xe9 é.copy").never_says("\x1b").count("done", 1);
}

#[test]
fn transcript_is_the_console_with_names_from_the_root() {
    let repo = Repo::with(COPY, &[("sub/a", "1")]);
    let first = repo.lmake("-C sub a.copy");
    let transcript = first.stdout.replace(" a", " sub/a");
    repo.holds("LMAKE/last_output", &transcript);
    let link = std::fs::read_link(repo.path("LMAKE/last_output")).unwrap();
    assert!(link.starts_with("outputs"), "{link:?}");
    let second = repo.lmake("sub/a.copy");
    repo.lshow("-d sub/a.copy");
    repo.holds("LMAKE/last_output", &second.stdout);
    repo.holds(repo.path("LMAKE").join(link), &transcript);
}

#[test]
fn lmake_directory_tells_what_was_understood_and_hides_from_git() {
    let rules = format!("import settings\nlmake.config.max_dep_depth = 77\n{COPY}");
    let repo = Repo::with(&rules, &[("a", "1"), ("b", "1"), ("settings.py", "")]);
    for target in ["b.copy", "a.copy", "a.copy"] {
        repo.lmake(target);
    }
    repo.holds("LMAKE/targets", "b.copy\na.copy\n");
    repo.sh("cat LMAKE/config").says("max_dep_depth").says("77");
    repo.sh("cat LMAKE/rules").says("Copy").says("cat");
    repo.sh("cat LMAKE/sources").says("a\n").never_says("a.copy");
    repo.sh("cat LMAKE/makefiles").says("Lmakefile.py").says("settings.py");
    repo.sh("cat LMAKE/version").says(env!("CARGO_PKG_VERSION"));
    repo.sh("git status --porcelain").never_says("LMAKE");
}
