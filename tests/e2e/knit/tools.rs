//! The sub-tools of `-t`.

use crate::harness::{Repo, lacks_tool};

fn diamond() -> Repo {
    let rules = "
        $ all:V: left right
        $ left: base note[I]
            cp $input $output
        $ right: base
            cp $input $output
        $ base: source
            cp $input $output";
    Repo::with_knit_rules(rules, &[("source", "1"), ("note", "")])
}

#[test]
fn list_names_the_tools_and_others_are_refused() {
    let repo = diamond();
    let listed = repo.knit("-t list").stdout;
    let names: Vec<_> = listed.lines().filter_map(|line| Some(line.split_once(" - ")?.0)).collect();
    assert_eq!(names, ["list", "graph", "clean", "targets", "compdb", "commands", "status", "path", "db"]);
    repo.knit("-t path").prints(&["Knitfile"]);
    repo.try_knit("-t nonsense").exits(1).says("Knitfile: unknown tool: nonsense");
    repo.try_knit("-t graph png")
        .exits(1)
        .says("invalid argument 'png', must be one of: text, tree, dot, pdf");
}

#[test]
fn graph_comes_as_edges_as_a_tree_and_for_graphviz() {
    let repo = diamond();
    repo.knit("right base -t graph").prints(&[
        ":build -> right",
        "right -> base",
        "base -> source",
        ":build -> base",
    ]);
    let tree = [":build", "| right", "| | base", "| | | source", "| base", "| | source"];
    repo.knit("right base -t graph tree").prints(&tree);
    repo.knit("base -t graph dot").prints(&[
        "strict digraph take {",
        r#"rankdir="LR";"#,
        r#"    "base" -> ":build";"#,
        r#"    "source" -> "base";"#,
        "}",
    ]);
    if lacks_tool("dot") {
        return;
    }
    repo.sh("lmake-knit -t graph pdf > graph.pdf && head -c 4 graph.pdf").prints(&["%PDF"]);
}

#[test]
fn targets_are_listed_parents_first_and_by_kind() {
    let repo = diamond();
    repo.knit("-t targets").prints(&[":build", "all", "left", "base", "right"]);
    repo.knit(":all -t targets virtual").prints(&[":build", ":all", "all"]);
    repo.knit("-t targets outputs").prints(&["left", "base", "right"]);
}

#[test]
fn status_gives_the_first_reason_that_holds() {
    let repo = diamond();
    repo.knit("right base -t status").prints(&[
        ":build: [rebuild attribute]",
        "  right: [does not exist]",
        "    base: [does not exist]",
        "      source: [up-to-date]",
        "  base: [does not exist]",
        "    ...",
    ]);
    repo.knit("");
    repo.knit("-t status").says("  all: [up-to-date]");
    repo.knit("-u note -t status").says("left: [forced update]");
    repo.edit("Knitfile", "right: base\n    cp", "right: base\n    cp -f");
    repo.write("source", "2");
    let status = repo.knit("-t status").says("base: [prereq hash modified]").says("right: [recipe modified]");
    status.says("left: [prereq is out-of-date]");
}

#[test]
fn db_shows_what_has_run() {
    let repo = diamond();
    repo.knit("-t db").prints(&[]);
    repo.knit("base");
    repo.knit("-t db")
        .says("base: recipe ")
        .says("  output base\n")
        .says("  prereq source ")
        .never_says("left");
}

#[test]
fn clean_removes_outputs_on_record_and_the_directories_made_for_them() {
    let rules = "
        $ all:V: out/deep/a shared/b tree
        $ out/deep/a shared/b:
            touch $output
        $ tree:
            mkdir tree; touch tree/leaf
        $ unbuilt:
            touch $output";
    let repo = Repo::with_knit_rules(rules, &[("unbuilt", "by hand")]);
    repo.knit("");
    repo.write("shared/mine", "");
    let lines = ["remove tree", "remove shared/b", "remove out/deep/a", "remove out/deep", "remove out"];
    repo.knit("-n :all -t clean").prints(&lines);
    assert!(repo.exists("out/deep/a"));
    repo.knit("unbuilt -t clean").prints(&lines);
    assert!(
        !repo.exists("out") && !repo.exists("tree") && repo.exists("shared/mine") && repo.exists("unbuilt")
    );
    repo.knit("-t clean").prints(&[]);
}

#[test]
fn clean_never_removes_a_source() {
    let rules = "
        $ copy: table docs
            cp table copy
        $ docs: docs/page
            touch docs/index
        $ table:
            echo made > table";
    let repo = Repo::with_knit_rules(rules, &[("docs/page", "")]);
    repo.knit("");
    repo.edit("Knitfile", "$ table:\n    echo made > table", "");
    repo.knit("docs -t clean").prints(&["remove copy"]);
    assert!(repo.exists("table") && repo.exists("docs/page"));
}

#[test]
fn clean_keeps_what_the_user_wrote_where_a_rule_once_did() {
    let rules = "$ %.o:D[%.d]:\n  touch $output $dep\n$ mine old:\n  touch mine old";
    let repo = Repo::with_knit_rules(rules, &[]);
    repo.knit("mine a.o");
    repo.edit("Knitfile", "$ mine old:", "$ other:");
    repo.sh("echo by hand | tee mine a.o a.d");
    repo.knit("-t clean").prints(&["remove old"]).says("keep a.o").says("keep a.d");
    repo.holds("mine", "by hand\n");
}

#[test]
fn compdb_has_an_entry_for_each_input() {
    let rules = r#"
        b({
            $ a.o: a.c ../a.h[I]
                true "x"
                cp $input $output
        }, "lib")"#;
    let repo = Repo::with_knit_rules(rules, &[("lib/a.c", ""), ("a.h", "")]);
    let directory = repo.path("lib").canonicalize().unwrap();
    let entry =
        |file| format!(r#"{{"directory":{directory:?},"file":"{file}","command":"true \"x\"; cp a.c a.o"}}"#);
    repo.knit("lib/a.o -t compdb").prints(&[&format!("[{}]", entry("a.c"))]);
    repo.knit("lib/a.o -t compdb all").prints(&[&format!("[{},{}]", entry("a.c"), entry("../a.h"))]);
}

#[test]
fn simple_rules_are_exported_as_they_were_written() {
    let repo = diamond();
    repo.knit("right -t commands shell").prints(&["cp source base", "cp base right"]);
    let make = ["right: base", "\tcp base right", "base: source", "\tcp source base"];
    repo.knit("right -t commands make").prints(&make);
    repo.knit("base -t commands").prints(&["return r{", "$ base: source", "\tcp source base", "}"]);
    let ninja = ["rule base", "  command = cp source base", "build base: base source"];
    repo.knit("base -t commands ninja").prints(&ninja);
    repo.knit("base -t commands json").prints(&[concat!(
        r#"[{"directory":".","prereqs":["source"],"inputs":["source"],"outputs":["base"],"#,
        r#""command":["cp source base"],"name":"base"}]"#
    )]);
}

/// `build` runs the file `exported`.
fn export_really_builds(format: &str, build: &str) {
    let knitfile = r#"
        lines = "echo one > lines\necho two >> lines"
        return b{
            $ check:V: 'out/a b' lib/deep/x 'c$$d#=' lines
                cat 'out/a b' lib/deep/x lib/deep/y lines > result
            $ 'out/a b':
                cd /
                v=set; echo $$v > '$output' # a comment
                echo "[$$v]" \
                    continued >> '$output'
                echo 'quoted\
                too' >> '$output'
                false; true
            $ 'c$$d#=':E:
                false
                touch '$output'
                exit 3
            $ lines:
                $(_G["lines"] .. output:sub(1, 0))
            $ second:
                touch second
            $ failing:
                false
                touch failing
            b({
                $ deep/x deep/y: ../source
                    basename "$$PWD" >> deep/x
                    cp $input deep/y
            }, "lib")
        }"#;
    let repo = Repo::with_knitfile(knitfile, &[("source", "source\n"), ("lib/file", "")]);
    if format != "knit" {
        repo.write("check", "a file with the name of a virtual rule");
    }
    repo.knit(&format!("check second -t commands {format} > exported"));
    repo.sh(build);
    repo.holds("result", "set\n[] continued\nquoted\\\ntoo\nlib\nsource\none\ntwo\n");
    assert!(repo.exists("second"));
    repo.knit(&format!("failing -t commands {format} > exported"));
    assert_ne!(repo.try_sh(build).code, Some(0));
    assert!(!repo.exists("failing"));
}

#[test]
fn exported_script_really_builds() {
    export_really_builds("shell", "sh -e exported");
}

#[test]
fn exported_makefile_really_builds() {
    if lacks_tool("make") {
        return;
    }
    export_really_builds("make", "make -j4 -f exported");
}

#[test]
fn exported_ninja_file_really_builds() {
    if lacks_tool("ninja") {
        return;
    }
    export_really_builds("ninja", "ninja -f exported");
}

#[test]
fn exported_knitfile_really_builds() {
    export_really_builds(
        "knit",
        r#"echo 'return b{dofile("exported")}' > outer && lmake-knit -f outer :all"#,
    );
}
