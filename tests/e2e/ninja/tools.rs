//! The tools of `lmake-ninja -t`. The expected texts are those of ninja 1.13.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::harness::{Outcome, Repo};

const MANIFEST: &str = "\
rule cc
  command = cc $in -o $out
  description = CC $out
  depfile = $out.d
rule link
  command = ld @$out.rsp
  rspfile = $out.rsp
  rspfile_content = $in_newline
rule make
  command = make $out
build a.o: cc a.c | a.h || stamp
build b.o: cc b$ c.c
build prog: link a.o b.o |@ check
build stamp: make
build check: make
build table.h: make
build build.ninja: make
  generator = 1
build all: phony prog
default all
";

fn project() -> Repo {
    let repo = Repo::bare();
    repo.write("build.ninja", MANIFEST);
    repo
}

fn ninja(repo: &Repo, arguments: &str) -> Outcome {
    repo.try_sh(&format!("lmake-ninja {arguments}"))
}

/// Writes these files, and a log that says that jobs have just made them.
fn pretend_built(repo: &Repo, outputs: &[&str]) {
    outputs.iter().for_each(|output| repo.write(output, "built"));
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos();
    let lines: String = outputs.iter().map(|output| format!("0\t60000\t{now}\t{output}\t1\n")).collect();
    repo.write(".ninja_log", format!("# ninja log v7\n{lines}"));
}

#[test]
fn listings_are_those_of_ninja() {
    let repo = project();
    for (arguments, expected) in [
        ("targets", "check: make\ntable.h: make\nbuild.ninja: make\nall: phony\n"),
        ("targets depth 2", "check: make\ntable.h: make\nbuild.ninja: make\nall: phony\n  prog: link\n"),
        ("targets rule", "a.c\na.h\nb c.c\n"),
        ("targets rule cc", "a.o\nb.o\n"),
        ("rules -d", "cc: CC ${out}\nlink\nmake\nphony\n"),
        ("commands", "make stamp\ncc a.c -o a.o\ncc 'b c.c' -o b.o\nld @prog.rsp\n"),
        ("commands -s a.c^", "cc a.c -o a.o\n"),
        ("inputs prog", "'b c.c'\na.c\na.h\na.o\nb.o\nstamp\n"),
        ("inputs -E0 --dep prog", "a.c\0a.h\0stamp\0a.o\0b c.c\0b.o\0"),
        ("multi-inputs -d, a.o b.o", "a.o,a.c\na.o,a.h\na.o,stamp\nb.o,b c.c\n"),
        ("query a.o", "a.o:\n  input: cc\n    a.c\n    | a.h\n    || stamp\n  outputs:\n    prog\n"),
        ("query check", "check:\n  input: make\n  outputs:\n  validation for:\n    prog\n"),
        ("deps a.o", "a.o: deps not found\n"),
        ("compdb make", "[\n]\n"),
    ] {
        assert_eq!(ninja(&repo, &format!("-t {arguments}")).exits(0).stdout, expected, "{arguments}");
    }
    ninja(&repo, "-t graph b.o").exits(0).says("[label=\"b c.c\"]\n").says(" [label=\" cc\"]\n");
    ninja(&repo, "-t list").exits(0).says("\n      clean  clean built files\n").never_says("urtle");
    repo.sh("ls -A").prints(&["build.ninja"]);
}

#[test]
fn the_compilation_database_can_hold_response_files() {
    let repo = project();
    let entries =
        |arguments| serde_json::from_str::<serde_json::Value>(&ninja(&repo, arguments).stdout).unwrap();
    let directory = repo.path("").canonicalize().unwrap();
    assert_eq!(
        entries("-t compdb -x link"),
        serde_json::json!([{"directory": directory, "command": "ld a.o b.o", "file": "a.o", "output": "prog"}])
    );
    assert_eq!(entries("-t compdb-targets all")[2]["command"], "ld @prog.rsp");
}

#[test]
fn mistakes_get_ninjas_messages() {
    let repo = project();
    for (arguments, expected) in [
        ("clen", "ninja: fatal: unknown tool 'clen', did you mean 'clean'?\n"),
        ("targets al", "ninja: error: unknown target tool mode 'al', did you mean 'all'?\n"),
        ("commands prg", "ninja: error: unknown target 'prg', did you mean 'prog'?\n"),
        ("query", "ninja: error: expected a target to query\n"),
        ("clean -r", "ninja: error: expected a rule to clean\n"),
        ("clean -r x", "ninja: error: unknown rule 'x'\n"),
        ("clean --x", "clean: invalid option -- '-'\n"),
        ("multi-inputs --del", "multi-inputs: option '--delimiter' requires an argument\n"),
        ("compdb-targets prg", "ninja: fatal: unknown target 'prg', did you mean 'prog'?\n"),
    ] {
        assert_eq!(ninja(&repo, &format!("-t {arguments}")).exits(1).stderr, expected);
    }
    ninja(&repo, "-t restat -h").exits(1).prints(&["usage: ninja -t restat [outputs]"]);
}

#[test]
fn an_endless_tree_is_refused() {
    let repo = Repo::bare();
    repo.write("build.ninja", "build top: phony a\nbuild a: phony b\nbuild b: phony a\n");
    ninja(&repo, "-t targets depth 0").exits(1).says("dependency cycle: a -> b -> a");
}

#[test]
fn a_closed_pipe_ends_a_tool_quietly() {
    let repo = Repo::bare();
    let levels: String =
        (0..60).map(|level| format!("build n{}: phony n{level} n{level}\n", level + 1)).collect();
    repo.write("build.ninja", levels);
    assert_eq!(repo.sh("lmake-ninja -t targets depth 0 | head -1").prints(&["n60: phony"]).stderr, "");
}

#[test]
fn clean_removes_what_jobs_made() {
    let repo = project();
    repo.write("a.o.d", "");
    repo.write("prog.rsp", "");
    pretend_built(&repo, &["a.o", "b.o", "prog", "stamp"]);
    let lines = ["Cleaning...", "Target a.o", "Remove a.o", "Remove a.o.d", "Remove stamp", "3 files."];
    ninja(&repo, "-n -t clean a.o").exits(0).prints(&lines);
    ninja(&repo, "-t clean -r cc").exits(0).prints(&["Cleaning... 3 files."]);
    ninja(&repo, "-t clean").exits(0).prints(&["Cleaning... 3 files."]);
    repo.sh("LC_ALL=C ls -A").prints(&[".ninja_log", "build.ninja"]);
}

#[test]
fn clean_keeps_what_no_job_is_known_to_have_made() {
    let repo = project();
    pretend_built(&repo, &["a.o"]);
    repo.sh("echo edited > a.o; touch -d '+1 hour' a.o; echo mine > b.o; echo deps > b.o.d");
    assert_eq!(ninja(&repo, "-t clean -g").exits(0).prints(&["Cleaning... 4 files."]).stderr, "");
    for (name, text) in
        [("a.o", "edited\n"), ("b.o", "mine\n"), ("b.o.d", "deps\n"), ("build.ninja", MANIFEST)]
    {
        repo.holds(format!(".ninja_lmake_quarantine/{name}"), text);
        assert!(!repo.exists(name));
    }
}

#[test]
fn clean_takes_only_empty_directories_and_keeps_outside_files_in_the_quarantine() {
    let repo = Repo::bare();
    repo.write("out/build.ninja", "rule r\n  command = x\nbuild empty full pipe ../beside: r\n");
    repo.sh("mkdir -p out/empty out/full/inner; mkfifo out/pipe; echo mine > beside");
    let outcome = ninja(&repo, "-C out -t clean").exits(1).prints(&["Cleaning... 3 files."]);
    assert_eq!(outcome.stderr, "ninja: error: remove(full): Directory not empty\n");
    repo.sh("cat out/.ninja_lmake_quarantine/$(pwd -P)/beside").prints(&["mine"]);
}

#[test]
fn cleandead_removes_what_the_manifest_no_longer_names() {
    let repo = project();
    pretend_built(&repo, &["old.o", "a.o", "a.h", "gone.o", "older.o"]);
    repo.remove("gone.o");
    ninja(&repo, "-t recompact").exits(0);
    assert!(!repo.read(".ninja_log").contains("gone.o"));
    ninja(&repo, "-v -t cleandead").exits(0).prints(&[
        "Cleaning...",
        "Remove old.o",
        "Remove older.o",
        "2 files.",
    ]);
    repo.sh("LC_ALL=C ls -A").prints(&[".ninja_log", "a.h", "a.o", "build.ninja"]);
}

#[test]
fn restat_dates_the_named_outputs_anew() {
    let repo = Repo::bare();
    repo.write(".ninja_log", "# ninja log v7\n1\t2\t3\ta\tf\n1\t2\t3\tb\tf\n");
    repo.sh("touch -d @7 a b; lmake-ninja -t restat b");
    repo.holds(".ninja_log", "# ninja log v7\n1\t2\t3\ta\tf\n1\t2\t7000000000\tb\tf\n");
}

#[test]
fn missingdeps_finds_a_generated_header_in_a_depfile() {
    let repo = project();
    repo.write("a.o.d", "a.o: a.c stamp other.h\n");
    let clean = ["Processed 5 nodes.", "No missing dependencies on generated files found."];
    ninja(&repo, "-t missingdeps").exits(0).prints(&clean);
    repo.write("b.o.d", "b.o: ./table.h\n");
    ninja(&repo, "-t missingdeps").exits(3).says(
        "Missing dep: b.o uses table.h (generated by make)\nProcessed 5 nodes.\n\
         Error: There are 1 missing dependency paths.\n\
         1 targets had depfile dependencies on 1 distinct generated inputs (from 1 rules)  without a",
    );
}
