//! `--watch`: what starts another build, what does not, and what ends it.

use std::fs;

use crate::harness::{Background, COPY, Outcome, Repo, wait_for};

const WAITING: &str = "watching for changes";

fn builds(watch: &Background) -> usize {
    watch.said().matches(WAITING).count()
}

/// Makes an edit, and waits for the end of the build that it causes.
#[track_caller]
fn after(watch: &Background, edit: impl FnOnce()) {
    let before = builds(watch);
    edit();
    wait_for("another build", || builds(watch) > before);
}

#[track_caller]
fn start(repo: &Repo, line: &str) -> Background {
    let watch = Background::start(repo.command("sh").args(["-c", &format!("exec {line}")]));
    watch.wait_to_say(WAITING);
    watch
}

#[track_caller]
fn comes_to_hold(repo: &Repo, name: &str, text: &str) {
    wait_for(&format!("{name} to hold {text:?}"), || {
        fs::read_to_string(repo.path(name)).is_ok_and(|found| found == text)
    });
}

#[track_caller]
fn end(watch: Background) -> Outcome {
    watch.interrupt();
    watch.finish().exits(130)
}

/// A second watch is a clock: by the time that it has built three times, the first has looked at everything.
fn let_time_pass(repo: &Repo) {
    let clock = start(repo, "lmake --watch clock.copy");
    after(&clock, || repo.write("clock", "tick"));
    after(&clock, || repo.write("clock", "tock"));
    end(clock);
}

#[test]
fn each_way_to_save_causes_one_build() {
    let repo = Repo::with(COPY, &[("a", "0")]);
    let watch = start(&repo, "lmake --watch a.copy.copy");
    for (save, text) in
        [("printf 1 > a", "1"), ("printf 2 > new; mv new a", "2"), ("rm a; printf 3 > a", "3")]
    {
        after(&watch, || drop(repo.sh(save)));
        repo.holds("a.copy.copy", text);
    }
    assert_eq!(builds(&watch), 4);
    end(watch).never_says("missing source");
}

#[test]
fn unrelated_files_and_other_requests_start_nothing() {
    let repo = Repo::with(&format!("{COPY}import glob\nglob.glob('*.c')\n"), &[("a", "0"), ("clock", "0")]);
    let watch = start(&repo, "lmake --watch a.copy");
    repo.lmake("a.copy.copy");
    repo.sh("echo 1 > notes; git status; lmake --clean");
    let_time_pass(&repo);
    assert_eq!(builds(&watch), 1);
    assert!(!repo.exists("a.copy"));
    end(watch);
}

#[test]
fn watch_follows_the_traces_through_failures() {
    let repo = Repo::c_project();
    let watch = start(&repo, "lmake --watch prog.out");
    after(&watch, || repo.write("second/n.h", "#error no\n"));
    watch.wait_to_say("failed");
    after(&watch, || repo.write("second/n.h", "#define N 2\n"));
    repo.holds("prog.out", "hi 2\n");
    after(&watch, || repo.write("first/n.h", "#define N 3\n"));
    watch.wait_to_say("dangling");
    after(&watch, || repo.track("first/n.h"));
    repo.holds("prog.out", "hi 3\n");
    end(watch);
}

#[test]
fn watch_outlasts_broken_rules_and_a_missing_rule() {
    let repo = Repo::with("import more", &[("more.py", "1 +"), ("a", "1")]);
    let watch = start(&repo, "lmake --watch a.copy");
    watch.wait_to_say("SyntaxError");
    after(&watch, || repo.write("more.py", ""));
    after(&watch, || repo.write("more.py", format!("from lmake import Rule\n{COPY}")));
    repo.holds("a.copy", "1");
    let makefile = repo.read("Lmakefile.py");
    after(&watch, || repo.remove("Lmakefile.py"));
    repo.write("a", "2");
    repo.write("Lmakefile.py", makefile);
    comes_to_hold(&repo, "a.copy", "2");
    end(watch);
}

#[test]
fn save_during_a_build_is_not_lost() {
    for config in ["", "lmake.config.watch = False"] {
        let repo = Repo::with("", &[("a", "1")]);
        let gate = repo.gate("gate");
        let slow =
            format!("class Slow(Rule):\n target = 'out'\n dep = 'a.copy'\n cmd = 'cat; {}'", gate.wait());
        repo.rules(&format!("{config}{COPY}{slow}"));
        let watch = repo.start("--watch out");
        gate.reached();
        repo.write("a", "2");
        gate.open();
        comes_to_hold(&repo, "out", "2");
        repo.write("a", "3");
        comes_to_hold(&repo, "out", "3");
        end(watch);
    }
}

#[test]
fn watch_outlives_its_server_and_ends_with_stop() {
    let repo = Repo::with(COPY, &[("a", "1"), ("sub/keep", "")]);
    let watch = start(&repo, "lmake -C sub --watch ../a.copy");
    after(&watch, || repo.kill_server());
    after(&watch, || repo.write("a", "2"));
    repo.holds("a.copy", "2");
    repo.lmake("--stop");
    watch.finish().exits(1).says("the server was stopped");
}

#[test]
fn interrupt_or_stop_during_a_later_build_ends_the_watch() {
    for is_stopped in [false, true] {
        let repo = Repo::with("", &[("a", "1")]);
        let gate = repo.gate("gate");
        repo.rules(&format!("class Slow(Rule):\n target = 'out'\n dep = 'a'\n cmd = '{}'", gate.wait()));
        gate.open();
        let watch = start(&repo, "lmake --watch out");
        gate.close();
        repo.write("a", "2");
        gate.reached();
        if is_stopped {
            repo.lmake("--stop");
            watch.finish().exits(1);
        } else {
            end(watch);
        }
    }
}

#[test]
fn stop_between_two_builds_ends_the_watch() {
    let repo = Repo::bare();
    let gate = repo.gate("gate");
    let knitfile = format!("os.execute('{}')\nreturn b{{\n$ out: a\n  cp a out\n}}\n", gate.wait());
    repo.write("Knitfile", knitfile);
    repo.write("a", "1");
    gate.open();
    let watch = start(&repo, "lmake --watch out");
    gate.close();
    repo.write("a", "2");
    gate.reached();
    repo.lmake("--stop");
    gate.open();
    watch.finish().exits(1).says("the server was stopped");
    repo.holds("out", "1");
}

#[test]
fn json_stays_json_from_one_build_to_the_next() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    let watch = repo.start("--json --watch a.copy");
    watch.wait_to_say("summary");
    repo.write("a", "2");
    wait_for("another build", || watch.said().matches("summary").count() == 2);
    let outcome = end(watch).never_says(WAITING);
    assert!(
        outcome.stdout.lines().all(|line| line.starts_with('{')) && outcome.stderr.is_empty(),
        "{outcome}"
    );
    assert_eq!(outcome.stdout.matches(r#""event":"done""#).count(), 2, "{outcome}");
}

#[test]
fn bad_usage_starts_no_watch() {
    let repo = Repo::with(COPY, &[]);
    repo.lmake_refuses("--watch ../elsewhere").says("outside the repository");
    repo.lmake_refuses("--watch --clean").says("cannot be used with");
    Repo::bare().lmake_refuses("--watch a").says("no Lmakefile.py");
}

#[test]
fn knitfile_is_watched_with_its_includes_globs_and_traces() {
    let knitfile = "
        local knit = require('knit')
        include('more.knit')
        local parts = knit.glob('*.part')
        return b{
            $ out: $parts folder
                cat $parts hidden folder/* > out; printf $word >> out
        }
    ";
    let files = [("more.knit", "word = 'x'"), ("a.part", "a"), ("hidden", "h"), ("folder/1", "1")];
    let repo = Repo::with_knitfile(knitfile, &files);
    let watch = start(&repo, "lmake --watch out");
    let edits = [
        ("hidden", "H", "aH1x"),
        ("b.part", "b", "abH1x"),
        ("folder/2", "2", "abH12x"),
        ("more.knit", "word = ", "abH12x"),
        ("more.knit", "word = 'y'", "abH12y"),
    ];
    for (name, text, result) in edits {
        repo.write("unrelated", text);
        after(&watch, || repo.write(name, text));
        repo.holds("out", result);
    }
    after(&watch, || repo.write("Knitfile", "return {"));
    assert_eq!(builds(&watch), 7);
    repo.lmake("--stop");
    watch.finish().exits(1);
}

#[test]
fn llmk_watches_its_configuration_and_what_tex_read() {
    for command in ["lmake-llmk --watch", "lmake --watch"] {
        let repo = Repo::bare();
        let toml = "source = 'a.tex'\nsequence = ['latex']\n[programs.latex]\ncommand = 'sh tex.sh'\n";
        repo.write("llmk.toml", "source = ");
        repo.write("tex.sh", "cat a.tex chapter.tex > a.pdf");
        repo.write("a.tex", "a");
        let watch = start(&repo, command);
        after(&watch, || repo.write("llmk.toml", toml));
        after(&watch, || repo.write("chapter.tex", "1"));
        repo.holds("a.pdf", "a1");
        after(&watch, || repo.write("a.tex", "b"));
        repo.holds("a.pdf", "b1");
        assert_eq!(builds(&watch), 4);
        end(watch);
    }
}

#[test]
fn arara_watches_its_directives_and_what_tex_read() {
    let repo = Repo::bare();
    repo.write("bin/pdflatex", "#!/bin/sh\ncat chapter.tex > a.pdf\n");
    repo.sh("chmod +x bin/pdflatex; echo 1 > chapter.tex; echo none > a.tex");
    let watch = start(&repo, "env HOME=$PWD PATH=$PWD/bin:$PATH lmake-arara --watch a");
    after(&watch, || repo.write("a.tex", "% arara: pdflatex\n"));
    after(&watch, || repo.write("chapter.tex", "2"));
    repo.holds("a.pdf", "2");
    end(watch);
}
