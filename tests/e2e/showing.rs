//! `lshow`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::harness::{COPY, Repo, lacks_tool, skip};

#[test]
fn dependencies_are_shown_both_ways() {
    let repo = Repo::c_project();
    repo.lmake("prog");
    let deps = repo.lshow("-d main.o").never_says("first/n.h");
    let lines: Vec<Vec<_>> = deps.stdout.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(lines[..2], [vec!["Compile", "main.o"], vec!["S", "SRC", "main.c"]]);
    assert!(lines.contains(&vec!["second/n.h"]), "{deps}");
    assert!(deps.stdout.lines().skip(1).all(|line| line.starts_with(' ')), "{deps}");
    repo.lshow("-a main.o").says("first/n.h").says("(no file)").says("second/n.h");
    repo.lshow("-D second/n.h").says("\n  Compile main.o\n").never_says("word.o");
    repo.lshow("-D main.o").says("\n  Link prog\n");
    repo.sh("cd lib; lshow -d ../main.o word.o").says(" ../second/n.h\n").says("Compile word.o\n");
}

#[test]
fn each_view_shows_its_side_of_a_job() {
    let rules = "
        class Talk(Rule):
            targets = {'OUT': 'out', 'PART': 'parts/{Name*:.+}'}
            deps = {'SRC': 'in'}
            env = {'MOOD': 'calm'}
            allow_stderr = True
            stderr_len = 1
            cmd = 'echo said; printf \"whis%s\\\\n\" pered tled >&2; touch $OUT parts/one'
    ";
    let repo = Repo::with(rules, &[("in", "1")]);
    repo.lmake("out").says("whispered").never_says("whistled");
    repo.write("in", "2");
    repo.lmake("out");
    repo.lmake("--stop");
    assert_eq!(repo.lshow("-o out").stdout, "Talk out\n  said\n");
    assert_eq!(repo.lshow("-e parts/one").stdout, "Talk out\n  whispered\n  whistled\n");
    repo.lshow("-s out").says("echo said");
    repo.lshow("-E out").says("\n  MOOD=calm\n").says("\n  HOME=").says("\n  TMPDIR=");
    repo.lshow("-t out").says(" out\n").says("PART").says(" parts/one\n");
    for arguments in ["-i out", "out"] {
        let info = repo.lshow(arguments).says("time");
        assert!(info.stdout.lines().any(|line| line.contains("reason") && line.contains(" in")), "{info}");
    }
}

#[test]
fn executable_script_redoes_any_job() {
    let rules = r#"
        print('this must not end up in a script')
        class Odd(Rule):
            targets = {'OUT': 'made/{File:(?s:.+)}'}
            deps = {'SRC': '{File}'}
            cmd = 'ldepend "$SRC" && cp -- "$SRC" "$TMPDIR/a" && cat "$TMPDIR/a" >> "$OUT"'
        class Long(Rule):
            target = 'long'
            dep = 'plain'
            cmd = 'cat; echo ' + "'x'" * 100_000 + '${LEAK:-}'
        class Python(Rule):
            target = 'python'
            deps = {'SRC': 'plain'}
            def cmd():
                lmake.depend(SRC)
                print(open(SRC).read() * 2)
        class Failing(Rule):
            target = 'failing'
            cmd = 'exit 5'
    "#;
    let repo = Repo::with(rules, &[("plain", "p")]);
    let odd = OsStr::from_bytes(b"it's \"$(touch hit)\"\n\xe9");
    repo.add(odd, "odd");
    repo.sh("name=(it*); lmake long python \"made/$name\"");
    let expected = [repo.read("long"), repo.read("python")];
    repo.more_rules("# Lmakefile.py is read again");
    repo.sh("lshow -S long python made/it* > ../again.sh; rm -r long python made");
    for _ in 0..2 {
        repo.sh("script=$PWD/../again.sh; cd /; LEAK=1 sh $script");
        assert_eq!([repo.read("long"), repo.read("python")], expected);
        repo.holds(std::path::Path::new("made").join(odd), "odd");
    }
    assert!(!repo.exists("hit"));
    repo.lmake_fails("failing");
    repo.try_sh("lshow -S failing | sh").exits(5);
}

#[test]
fn executable_script_enters_the_jobs_chroot() {
    let repo = Repo::new();
    if lacks_tool("nsenter") {
        return;
    }
    if repo.try_sh("chroot / true || unshare -Ur true").code != Some(0) {
        return skip("this user cannot chroot");
    }
    let jail = repo.outside("jail");
    let probe = r#"#include <unistd.h>
        int main(void) { return access("/probe", F_OK) || access("Lmakefile.py", F_OK) || write(1, "in", 2) < 0; }"#;
    repo.write(format!("{jail}/probe.c"), probe);
    repo.sh(&format!("cd {jail}; cc -static -o probe probe.c"));
    repo.rules(&format!("class Jailed(Rule):\n    target = 'out'\n    chroot = '{jail}'\n    shell = ('/probe',)\n    cmd = ''"));
    repo.sh("lmake out; rm out; lshow -S out | sh");
    repo.holds("out", "in");
}

#[test]
fn reader_that_leaves_ends_lshow_quietly_and_lets_a_build_finish() {
    let rules = "class Loud(Rule):\n    targets = {'OUT': 'out'}\n    cmd = 'seq 200000; touch $OUT'";
    let repo = Repo::with(&format!("{rules}{COPY}"), &[]);
    assert_eq!(repo.sh("set -o pipefail; lmake -o out out.copy | head -n 1").stderr, "");
    assert!(repo.exists("out.copy"));
    let shown = repo.sh("set -o pipefail; lshow -o out | head -n 2");
    assert_eq!((shown.stdout.as_str(), shown.stderr.as_str()), ("Loud out\n  1\n", ""));
    repo.try_sh("lshow -o out > /dev/full").exits(1).says("cannot write");
}
