//! What `lshow` prints for other programs: `--compdb`, `--graph` and `--json`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::cache::{cached, checkout};
use crate::harness::{COPY, Outcome, Repo, lacks_tool};

const SOURCES: &[(&str, &str)] = &[("a.c", "int a;"), ("lib/b.c", "int b;"), ("lib/c.c", "int c;")];

fn parsed(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|error| panic!("{error}: {}", outcome.stdout))
}

fn words(list: &Value) -> String {
    list.as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

impl Repo {
    /// Each entry as `DIRECTORY: ARGUMENTS`, with `ROOT` for the root.
    fn compdb(&self, targets: &str) -> Vec<String> {
        let line = |entry: &Value| {
            let line = format!("{}: {}", entry["directory"].as_str().unwrap(), words(&entry["arguments"]));
            line.replace(self.root.to_str().unwrap(), "ROOT")
        };
        parsed(&self.lshow(&format!("--compdb {targets}"))).as_array().unwrap().iter().map(line).collect()
    }

    fn drawn_files(&self, targets: &str) -> Vec<String> {
        let drawing = self.lshow(&format!("--graph dot {targets}")).stdout;
        let files = drawing.lines().filter(|line| line.contains("shape=note"));
        let mut names: Vec<_> = files.map(|line| line.split('"').nth(1).unwrap().to_owned()).collect();
        names.sort();
        names
    }
}

fn one_job(attributes: &str, script: &str) -> Repo {
    Repo::with(
        &format!("class Job(Rule):\n  target = 'out'\n  {attributes}\n  cmd = '''{script}'''"),
        SOURCES,
    )
}

#[test]
fn compdb_has_the_sources_below_a_target_and_outlives_the_server() {
    let repo = Repo::c_project();
    repo.lshow("--compdb").says("[]").says("build first");
    repo.lmake("prog.out");
    repo.kill_server();
    let arguments = ["cc", "-Ifirst", "-Isecond", "-c", "-o", "main.o", "main.c"];
    let entry = json!({"directory": repo.root, "file": "main.c", "arguments": arguments, "output": "main.o"});
    assert_eq!(parsed(&repo.lshow("--compdb main.o")), json!([entry]));
    assert_eq!(repo.compdb("prog.out").len(), 2);
    assert_eq!(repo.compdb(""), repo.compdb("prog.out"));
    repo.try_sh("lshow --compdb nothing").exits(1).says("nothing");
}

#[test]
fn compdb_sees_into_scripts_under_every_method() {
    let script = "
        cc -E a.c; cc -MM a.c
        echo 'int t;' > $TMPDIR/t.c; cc -c -o $TMPDIR/t.o $TMPDIR/t.c
        echo -DLISTED > $TMPDIR/flags; cc @$TMPDIR/flags -c a.c -o /dev/null
        ln -s $(command -v cc) $TMPDIR/arm-none-eabi-gcc-12
        cd lib; PATH=/nowhere:$PATH:$TMPDIR env arm-none-eabi-gcc-12 -fsyntax-only b.c c.c";
    for method in ["auto", "ptrace", "ld_preload", "ld_audit"] {
        let repo = one_job(&format!("autodep = '{method}'"), script);
        repo.lmake("out");
        let cross = |file| format!("ROOT/lib: arm-none-eabi-gcc-12 -fsyntax-only {file}");
        let expected = ["ROOT: cc -DLISTED -c a.c -o /dev/null".into(), cross("b.c"), cross("c.c")];
        assert_eq!(repo.compdb("out"), expected, "{method}");
    }
}

#[test]
fn call_through_ccache_counts_once_whether_or_not_the_compiler_runs() {
    let repo = one_job("", "./ccache cc -c a.c -o /dev/null; HIT=1 ./ccache cc -c lib/b.c -o /dev/null");
    repo.write("ccache", "#!/bin/sh\n[ $HIT ] || exec \"$@\" -pipe\n");
    repo.sh("chmod +x ccache; git add ccache");
    repo.lmake("out");
    assert_eq!(repo.compdb(""), ["ROOT: cc -c a.c -o /dev/null", "ROOT: cc -c lib/b.c -o /dev/null"]);
}

#[test]
fn compdb_follows_the_last_run_even_a_failed_one() {
    let repo = one_job("", "cc -DOLD -fsyntax-only a.c");
    repo.lmake("out");
    repo.write("a.c", "not C");
    repo.edit("Lmakefile.py", "OLD", "NEW");
    repo.lmake_fails("out");
    assert_eq!(repo.compdb(""), ["ROOT: cc -DNEW -fsyntax-only a.c"]);
    repo.edit("Lmakefile.py", "cc -DNEW", "echo");
    repo.lmake("out");
    assert_eq!(repo.compdb(""), [""; 0]);
}

#[test]
fn hit_brings_its_compile_commands_to_this_checkout() {
    let rules = "class Job(Cached):\n  targets = {'OBJ': 'a.o'}\n  cmd = 'cc -I$PWD/lib -c a.c'";
    let origin = cached(rules, SOURCES);
    origin.lmake("a.o");
    let other = checkout(&origin);
    other.lmake("a.o").event("hit_done", "a.o");
    assert_eq!(other.compdb(""), ["ROOT: cc -IROOT/lib -c a.c"]);
}

#[test]
fn what_an_inner_make_left_alone_stays_in_the_compdb_of_a_knitfile() {
    if lacks_tool("make") {
        return;
    }
    let repo =
        Repo::with_knit_rules("$ out:\n    make -s -C lib b.o c.o CC=cc CFLAGS=-O1; touch out\n", SOURCES);
    repo.knit("out");
    repo.remove("lib/b.o");
    repo.remove("out");
    repo.knit("out");
    assert_eq!(repo.compdb("out"), ["ROOT/lib: cc -O1 -c -o b.o b.c", "ROOT/lib: cc -O1 -c -o c.o c.c"]);
}

#[test]
fn clangd_finds_the_headers_through_the_compdb() {
    if lacks_tool("clangd") {
        return;
    }
    let repo = Repo::c_project();
    repo.lmake("main.o");
    assert_ne!(repo.try_sh("clangd --check=main.c").code, Some(0));
    repo.sh("lshow --compdb > compile_commands.json && clangd --check=main.c");
}

#[test]
fn graph_has_headers_and_errors_but_no_absent_or_outside_file() {
    let repo = Repo::c_project();
    let planned = ["lib/word.c", "lib/word.o", "main.c", "main.o", "prog"];
    assert_eq!(repo.drawn_files("prog"), planned);
    repo.lmake("prog");
    repo.kill_server();
    assert_eq!(repo.drawn_files("prog"), [&planned[..], &["second/n.h"]].concat());
    repo.lshow("--graph dot prog").never_says("failed");
    repo.write("second/n.h", "not C");
    repo.lmake_fails("prog");
    repo.lshow("--graph dot prog").says(r"Compile\n(failed)").says(r"Link\n(dep in error)");
    let graph = &parsed(&repo.lshow("--json --graph dot main.o"))["answers"][0]["graph"];
    assert_eq!(graph["jobs"][0]["hidden_deps"], json!(["second/n.h"]));
}

#[test]
fn graph_leaves_out_what_is_marked_as_not_essential() {
    let rules = "
        class Job(Rule):
            targets = {'OUT': 'out', 'MAP': 'map', 'LOG': ('log', '-Essential')}
            deps = {'IN': 'in', 'TOOL': ('tool', '-Essential')}
            cmd = 'ldepend named; ldepend -s quiet; ldepend -s -r lax; cat read tool | tee out map > log'
    ";
    let repo = Repo::with(rules, &["in", "tool", "named", "quiet", "lax", "read"].map(|name| (name, "")));
    repo.lmake("out");
    assert_eq!(repo.drawn_files("out"), ["in", "map", "named", "out", "read"]);
    assert!(repo.drawn_files("log").contains(&"log".into()));
}

#[test]
fn knitfile_has_a_graph_and_json() {
    let rules = "$ out: mid\n    cat mid > out\n$ mid: a.c\n    cat a.c lib/b.c > mid\n";
    let repo = Repo::with_knit_rules(rules, SOURCES);
    repo.knit("out");
    assert_eq!(repo.drawn_files("out"), ["a.c", "lib/b.c", "mid", "out"]);
    assert_eq!(parsed(&repo.lshow("--json -D lib/b.c"))["answers"][0]["readers"][0]["job"], "mid");
}

#[test]
fn rule_without_a_recipe_stands_for_its_prerequisites() {
    let knitfile = "
        print('chatter')
        return b{
        $ all:V: a.o more
        $ more: lib/b.o lib/c.c
        $ %.o: %.c
            cc -c $input -o $output
        }
    ";
    let repo = Repo::with_knitfile(knitfile, SOURCES);
    repo.knit("all");
    assert_eq!(repo.drawn_files("all"), ["a.c", "a.o", "lib/b.c", "lib/b.o"]);
    assert_eq!(repo.compdb("more"), ["ROOT: cc -c lib/b.c -o lib/b.o"]);
}

#[test]
fn document_has_a_graph_of_what_its_programs_read_and_wrote() {
    let repo = Repo::bare();
    repo.write("llmk.toml", "source = 'p.tex'\nsequence = ['join']\n[programs.join]\ncommand = './join'\n");
    repo.write("join", "#!/bin/sh\ncat p.tex part.tex > p.pdf\n");
    repo.sh("touch p.tex part.tex; chmod +x join; lmake-llmk");
    assert_eq!(repo.drawn_files("p.pdf"), ["join", "p.pdf", "p.tex", "part.tex"]);
    assert_eq!(repo.compdb("p.pdf"), [""; 0]);
}

#[test]
fn every_view_is_one_json_document() {
    let repo = one_job("dep = 'a.c'", "cat; cat gone 2>/dev/null; echo oops >&2; exit 3");
    repo.lmake_fails("out");
    let ask = |view: &str, key: &str| {
        let document = parsed(&repo.lshow(&format!("--json {view}")));
        assert_eq!(document["errors"], json!([]));
        document["answers"][0][key].clone()
    };
    assert_eq!([ask("out", "file"), ask("out", "rule")], ["out", "Job"]);
    let info = ask("out", "info");
    assert!(
        info["status"] == "failed" && info["exec_seconds"].is_f64() && info["sequence_id"] == 1,
        "{info}"
    );
    assert_eq!(info["causes"], json!(["exit code 3"]));
    assert_eq!(ask("-d out", "deps")[0]["name"], "a.c");
    let has_gone = |view| ask(view, "deps").as_array().unwrap().iter().any(|dep| dep["name"] == "gone");
    assert!(has_gone("-a out") && !has_gone("-d out"));
    assert_eq!(ask("-D a.c", "readers"), json!([{"rule": "Job", "job": "out"}]));
    assert_eq!(ask("-t out", "targets")[0]["name"], "out");
    assert_eq!([ask("-e out", "stderr"), ask("-o out", "stdout")], ["oops\n", ""]);
    assert!(ask("-s out", "script").as_str().unwrap().contains("exit 3"));
    assert!(ask("-S out", "exec_script").as_str().unwrap().contains("exit 3"));
    assert!(ask("-E out", "env")["PATH"].is_string());
    assert_eq!(ask("--compdb", "compile_commands"), json!([]));
    assert_eq!(ask("--graph dot out", "graph")["jobs"][0]["static_deps"], json!(["a.c"]));
}

#[test]
fn errors_are_in_the_json_document() {
    let repo = Repo::with(COPY, &[("a", "")]);
    let fails = |script: &str, code, cause: &str| {
        let document = parsed(&repo.try_sh(script).exits(code));
        assert!(document["errors"][0].to_string().contains(cause), "{document}");
        document["answers"].as_array().unwrap().len()
    };
    assert_eq!(fails("lshow --json nothing a.copy", 1, "nothing"), 1);
    fails("lshow --json ../a", 2, "outside");
    fails("lshow --json --graph png a", 2, "png");
    repo.more_rules("raise ValueError('broken')");
    fails("lshow --json a", 2, "broken");
}

#[test]
fn odd_names_stay_text() {
    let repo = Repo::with(COPY, &[]);
    repo.add(OsStr::from_bytes(b"q\"\n\\N&lt;\xe9"), "");
    repo.sh("for name in q*; do lmake \"$name.copy\"; done");
    let document = parsed(&repo.sh("lshow --json -d q*.copy"));
    assert_eq!(document["answers"][0]["deps"][0]["name"], "q\"\n\\N&lt;\\xe9");
    if !lacks_tool("dot") {
        let drawn = repo.sh("lshow --graph dot q*.copy | dot -Tsvg").says(r">q&quot;\n\N&amp;lt;\xe9.copy<");
        assert_eq!(drawn.stderr, "");
    }
}

#[test]
fn reader_that_leaves_early_is_no_error() {
    let repo = Repo::with(COPY, &[("a", "")]);
    for view in ["--json", "--graph dot", "--json --compdb"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output =
            repo.command("lshow").args(view.split(' ')).arg("a.copy").stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{view}: {output:?}");
    }
}
