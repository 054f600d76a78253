//! `lmake-llmk`: its configuration, its loop, its messages and its exit codes.

use crate::harness::{Background, Outcome, Repo, dedent, lacks_tool, programs};

const FLAGS: &str = r#"-interaction=nonstopmode -file-line-error -synctex=1 -output-directory=".""#;
const ONLY_LATEX: &str = "source = 'a.tex'\nsequence = ['latex']\n";
/// Stands in for TeX, and copies the source `a.tex`.
const TEX: &str = "echo typesetting; echo settled references > a.aux; cat a.tex > a.pdf";

fn folder(toml: &str) -> Repo {
    let repo = Repo::bare();
    repo.write("llmk.toml", dedent(toml));
    repo.write("a.tex", "text\n");
    repo.write("tex.sh", TEX);
    repo
}

/// The arguments are shell text.
fn llmk(repo: &Repo, arguments: &str) -> Outcome {
    repo.try_sh(&format!("lmake-llmk {arguments}"))
}

#[track_caller]
fn commands(repo: &Repo, arguments: &str) -> Vec<String> {
    let shown = llmk(repo, &format!("-n {arguments}")).exits(0).stdout;
    shown.lines().map(|line| line.strip_prefix("Dry running: ").unwrap().to_owned()).collect()
}

/// The first word of each command that a build runs.
#[track_caller]
fn started(repo: &Repo, arguments: &str) -> String {
    let told = llmk(repo, &format!("-v {arguments}")).exits(0).stderr;
    let lines = told.lines().filter_map(|line| line.strip_prefix("llmk info: Running command: "));
    lines.filter_map(|line| line.split(' ').next()).collect::<Vec<_>>().join(" ")
}

#[test]
fn dry_run_shows_the_default_sequence_and_when_each_program_runs() {
    let repo = folder("source = 'a'");
    let tex = &format!("lualatex {FLAGS} \"a.tex\"");
    let glossaries = r#"makeglossaries -d "." "a.glo""#;
    let wanted =
        [tex, "bibtex \"a\"", tex, "makeindex \"a.idx\"", tex, glossaries, tex, "dvipdfmx \"a.dvi\""];
    assert_eq!(commands(&repo, ""), wanted);
    llmk(&repo, "-nv")
        .says("llmk info: Beginning a sequence for \"a.tex\"\n")
        .says("llmk info: <-- as postprocess; possibly with rerunning; if the target file \"a.tex\" exists\n")
        .says("llmk info: <-- if the target file \"a.dvi\" has been generated\n");
}

#[test]
fn alias_sets_a_command_unless_the_program_has_its_own() {
    let names = ["latex", "bibtex", "makeindex", "makeglossaries", "dvipdf", "dvips", "ps2pdf"];
    let aliases = names.map(|name| format!("{name} = 'my-{name}'\n")).concat();
    let repo =
        folder(&format!("programs.dvips.command = 'own'\nsource = 'a'\nsequence = {names:?}\n{aliases}"));
    let lines = commands(&repo, "");
    let others: Vec<_> = lines.iter().filter(|line| !line.starts_with("my-latex ")).collect();
    let wanted = r#"my-bibtex "a"|my-makeindex "a.idx"|my-makeglossaries -d "." "a.glo"|my-dvipdf "a.dvi"|own "a.dvi"|my-ps2pdf "a.ps""#;
    assert_eq!(others, wanted.split('|').collect::<Vec<_>>());
}

#[test]
fn specifiers_are_replaced_everywhere_but_in_the_command() {
    let program = "[programs.p]\ncommand = 'x%S'\ntarget = '%T.%b'\nopts = ['%o', '', '%x']\nargs = ['%S', '%T', '%B', '']";
    let repo = folder(&format!("source = 'sub/b.c.tex'\nsequence = ['p']\n{program}"));
    repo.write("sub/b.c.tex", "");
    assert_eq!(commands(&repo, ""), [r#"x%S . %x "sub/b.c.tex" "sub/b.c.tex.b.c" "b.c" """#]);
    repo.edit("llmk.toml", "sequence", "output_directory = 'out'\nsequence");
    assert_eq!(commands(&repo, ""), [r#"x%S out %x "sub/b.c.tex" "sub/b.c.tex.b.c" "out/b.c" """#]);
    llmk(&repo, "-nq").exits(0).says("llmk error: Output directory does not exist \"out\"");
}

#[test]
fn magic_comments_count_in_their_order_of_precedence() {
    let repo = folder("not TOML");
    for (text, latex, bibtex) in [
        (&b"%#! platex -x \n"[..], "platex -x", "bibtex"),
        (b"%#!platex\rtext\r", "platex", "bibtex"),
        (b"\n%#!platex\n", "lualatex", "bibtex"),
        (b"%#!platex\nx\n %!TEX  TS-program=xelatex\n% !TEX program = no\n", "xelatex", "bibtex"),
        (b"%#!platex\n% !BIB TS-program = biber\n", "lualatex", "biber"),
        (b"\xef\xbb\xbf% !TeX program = xelatex\r\n% !BIB program = biber\r\n\xe9", "xelatex", "biber"),
        (
            b"% !BIB program = no\n% ++++\r\n%latex = 'one' # \xe9\r\n%\n%+++\n% +++\n% x\n% +++",
            "one",
            "bibtex",
        ),
    ] {
        repo.write("a.tex", text);
        assert_eq!(
            commands(&repo, "a")[..2],
            [format!("{latex} {FLAGS} \"a.tex\""), format!("{bibtex} \"a\"")]
        );
    }
    repo.write("b.tex", "");
    assert_eq!(commands(&repo, "a b")[8], format!("lualatex {FLAGS} \"b.tex\""));
    llmk(&repo, "-n b").says("llmk warning: Neither TOML field nor magic comment is found in \"b.tex\"");
    repo.write("b.tex", "% +++\n% latex = 'x'\nstray\n");
    llmk(&repo, "b").exits(1).says("invalid line in TOML field").says("--> b.tex:3: stray");
    repo.write("b.tex", "x\n% +++\n% max_repeat = 1x\n% +++\n");
    llmk(&repo, "b").exits(3).says("Invalid number").says("--> b.tex:3: max_repeat = 1x");
}

#[test]
fn toml_that_llmk_takes_is_taken_in_any_common_encoding() {
    let repo = folder("");
    repo.write("é.tex", "");
    let rest = b"\r\nmax_repeat = 0_5\r\nsequence = [ # c\r\n'p'\r\n]\r\n[programs.p]\r\ncommand = \"\\u0041\\\"\\\\\"\r\n[programs.p]\r\nopts = ['\\a' \"b\",]";
    for start in ["\u{feff}source = 'é'".as_bytes(), b"source = '\xe9' # \xe0"] {
        repo.write("llmk.toml", [start, rest].concat());
        assert_eq!(commands(&repo, ""), [r#"A"\ \a b "é.tex""#]);
    }
}

#[test]
fn bad_configuration_gives_its_exit_code_and_runs_nothing() {
    for (text, code, message) in [
        ("latex = x", 3, "[Parse Error] Invalid primitive\nllmk error: --> llmk.toml:3: latex = x\n"),
        ("latex = 'x", 3, "cannot contain line break"),
        (r#"latex = "\q""#, 3, "Invalid escape"),
        ("source = 'b'", 3, "Cannot redefine key \"source\""),
        ("clean_files = [\n'a',", 3, "never closed\nllmk error: --> llmk.toml:3:"),
        ("max_repeat = 1.5", 4, "type integer\nllmk error: --> llmk.toml:3:"),
        ("clean_files = 'a'", 4, "[Type Error] Key \"clean_files\" must have value of type [string]"),
        ("latex = 1", 4, "type string"),
        ("[programs]\nlatex = 'a'", 4, "Key \"programs.latex\" must be a table"),
        ("[programs.latex]\nopts = 1", 4, "type *[string]"),
        ("[programs.latex]\ngenerated_target = 1", 4, "type boolean"),
        ("[programs.latex]\npostprocess = 'q'", 1, "Unknown program \"q\" is in the sequence"),
    ] {
        llmk(&folder(&format!("{ONLY_LATEX}{text}")), "-v").exits(code).says(message).never_says("Running");
    }
    let repo = folder("");
    llmk(&repo, "").exits(1).says("llmk error: No source detected");
    llmk(&repo, "gone").exits(1).says("llmk error: Source file \"gone\" does not exist");
    repo.remove("llmk.toml");
    llmk(&repo, "").exits(1).says("no llmk.toml found");
}

#[test]
fn warnings_stop_nothing_and_quiet_hides_them() {
    for (text, warning) in [
        ("colour = true", "Top-level key \"colour\" is unknown"),
        ("[programs.latex]\nsize = 1", "Program key \"size\" is unknown"),
        ("latex = ''", "The \"command\" key is not set for program \"latex\""),
        ("llmk_version = '1.10.0'", "This program (v1.2) is older than the specified llmk_version (v1.10)"),
        ("llmk_version = '0.2'", "The specified llmk_version (v0.2) is older"),
        ("llmk_version = 'x'", "Invalid llmk_version: x"),
    ] {
        let repo = folder(&format!("{ONLY_LATEX}{text}"));
        llmk(&repo, "-n").exits(0).says(&format!("llmk warning: {warning}"));
        llmk(&repo, "-nvq").exits(0).never_says("llmk ");
    }
    llmk(&folder(&format!("{ONLY_LATEX}llmk_version = '1.0.3'")), "-n").exits(0).never_says("warning");
}

#[test]
fn options_are_llmks_also_under_its_name() {
    let repo = folder(&format!("{ONLY_LATEX}latex = 'sh tex.sh'"));
    std::os::unix::fs::symlink(programs().join("lmake-llmk"), repo.path("llmk")).unwrap();
    assert!(repo.sh("./llmk -V --colour gone").stdout.starts_with("llmk 1.2.0\n"));
    repo.sh("./llmk --silent").prints(&[]);
    repo.holds("a.pdf", "text\n");
    llmk(&repo, "--help gone").exits(0).says("Examples:");
    llmk(&repo, "--colour").exits(1).says("llmk error: unknown option: --colour");
    llmk(&repo, "-j0").exits(1).says("llmk error: invalid value");
    llmk(&repo, "a -nv").exits(0).says("llmk info:");
    llmk(&repo, "-n -- a -v").exits(1).says("Source file \"-v\" does not exist");
    llmk(&repo, "-nqv").says("llmk info:");
    llmk(&repo, "-n -d config --debug=parser")
        .says("debug-config")
        .says("debug-parser")
        .never_says("debug-programs");
    llmk(&repo, "-Dn").exits(0).says("debug-programs");
    llmk(&repo, "--force --debug").says("debug-run").says("debug-fdb");
    llmk(&repo, "-nCc").prints(&["Dry running: removing file \"a.aux\""]);
}

#[test]
fn program_reruns_until_its_aux_file_settles_and_then_not_at_all() {
    let repo = folder("source = ['a', 'a.tex']\nlatex = 'sh tex.sh'\nbibtex = 'true'");
    assert_eq!(started(&repo, ""), "sh sh");
    llmk(&repo, "").exits(0).prints(&[]).never_says("llmk");
    llmk(&repo, "-v").prints(&[]).says("llmk info: \"a.tex\" is up to date");
    assert_eq!(started(&repo, "--force"), "sh");
    repo.write("a.bib", "");
    assert_eq!(started(&repo, ""), "sh true sh");
    repo.edit("llmk.toml", "'true'", "'echo'");
    assert_eq!(started(&repo, ""), "sh echo sh");
}

#[test]
fn reruns_stop_at_max_repeat_and_a_small_aux_file_asks_for_none() {
    let program = "[programs.latex]\ncommand = 'echo x >> a.aux; :'\naux_empty_size = 2";
    let repo = folder(&format!("{ONLY_LATEX}max_repeat = 3\n{program}"));
    assert_eq!(started(&repo, ""), "echo echo echo");
    assert_eq!(started(&repo, ""), "");
    repo.edit("llmk.toml", "size = 2", "size = 9");
    assert_eq!(started(&repo, ""), "echo");
}

#[test]
fn generated_target_counts_only_if_this_build_wrote_it() {
    let repo = folder("source = 'a'\nlatex = 'true'\ndvipdf = 'echo'");
    repo.sh("printf same > a.dvi; lmake-llmk").prints(&[]);
    repo.edit("llmk.toml", "'true'", "'printf same > a.dvi; :'");
    repo.sh("printf same > a.dvi; lmake-llmk").prints(&["a.dvi"]);
}

#[test]
fn cycle_of_postprocesses_ends() {
    let repo = folder(&format!(
        "{ONLY_LATEX}latex = 'true'\nbibtex = 'echo'\n[programs.latex]\npostprocess = 'bibtex'"
    ));
    repo.write("a.bib", "");
    assert_eq!(started(&repo, ""), "true echo true");
}

#[test]
fn failure_stops_the_rest_and_is_never_up_to_date() {
    let repo = folder("source = ['a', 'b']\nlatex = 'echo kept > a.pdf; exit 7;'");
    repo.write("b.tex", "");
    for _ in 0..2 {
        let error =
            format!("llmk error: Fail running echo kept > a.pdf; exit 7; {FLAGS} \"a.tex\" (exit code: 7)");
        llmk(&repo, "-v").exits(2).says(&error).never_says("b.tex");
    }
    repo.holds("a.pdf", "kept\n");
    repo.write("llmk.toml", "source = 'a'\nlatex = 'no-such-program'");
    llmk(&repo, "-qs").exits(2).says(">/dev/null 2>&1 (exit code: 127)");
    repo.write("llmk.toml", "source = ['a', 'gone']\nlatex = 'sh tex.sh'");
    llmk(&repo, "").exits(1).says("typesetting").says("\"gone\" does not exist");
}

#[test]
fn file_name_is_never_shell_code_but_the_users_text_is() {
    let repo = folder("");
    let field = r#"
        % +++
        % sequence = ["say"]
        % [programs.say]
        % command = "printf '<%s>\\n'"
        % opts = ['%S', '"%S"', "'%S'", '"$(printf %s %S)"', '"`printf %s %S`"']
        % args = ['%T', '$WORD']
        % +++
    "#;
    for name in ["two  words é.tex", "$HOME `echo x` $(echo y).tex", r#"it's "so"; a\b & *%B.tex"#] {
        repo.write(name, dedent(field));
        let said = format!("<{name}>");
        let outcome = repo.run(repo.command("lmake-llmk").arg(name).env("WORD", "own")).exits(0);
        outcome.prints(&[[said.as_str(); 6].as_slice(), &["<own>"]].concat());
    }
}

#[test]
fn parallel_documents_run_together_and_print_whole() {
    let repo = folder("");
    let gates = ["a", "b"].map(|name| {
        let gate = repo.gate(name);
        repo.write(format!("{name}.tex"), format!("%#!sh {name}.sh"));
        repo.write(format!("{name}.sh"), format!("echo {name}1; {}; echo {name}2", gate.wait()));
        gate
    });
    let build = Background::start(repo.command("lmake-llmk").args(["-j2", "a", "b"]));
    gates.iter().for_each(|gate| _ = gate.reached());
    gates.iter().for_each(|gate| gate.open());
    build.finish().exits(0).says("a1\na2\n").says("b1\nb2\n");
}

#[test]
fn clean_and_clobber_remove_their_lists() {
    let repo = folder("source = 'a'\nextra_clean_files = ['%B.note', '*.x']");
    repo.sh("touch a.aux a-blx.bib a.note a.pdf b.x; mkdir a.log");
    assert_eq!(
        commands(&repo, "-c"),
        ["a.aux", "a-blx.bib", "a.note"].map(|name| format!("removing file \"{name}\""))
    );
    llmk(&repo, "-v --clean").exits(0).says("llmk info: Removed \"a.note\"").never_says("a.pdf");
    llmk(&repo, "-v --clobber").exits(0).says("Removed \"a.pdf\"");
    repo.sh("LC_ALL=C ls").prints(&["a.log", "a.tex", "b.x", "llmk.toml", "tex.sh"]);
}

#[test]
fn cleaning_spares_sources_but_not_what_only_looks_like_one() {
    let lists =
        "clean_files = ['./%S', 'llmk.toml', 'b.bib', 'data.csv']\nclobber_files = ['made.tex', 'junk']";
    let repo = folder(&format!("{ONLY_LATEX}latex = 'cat data.csv > made.tex; :'\n{lists}"));
    repo.sh("touch b.bib data.csv junk; lmake-llmk");
    llmk(&repo, "-C").exits(0).says("llmk warning: Not removing \"b.bib\", which is a source");
    repo.sh("LC_ALL=C ls").prints(&["a.tex", "b.bib", "data.csv", "llmk.toml", "tex.sh"]);
}

#[test]
fn plain_lmake_builds_the_source_of_the_asked_product() {
    let program = "[programs.latex]\ncommand = 'cp'\nopts = []\nargs = ['%S', '%B.pdf']";
    let repo = folder(&format!("source = ['a', 'b']\noutput_directory = 'out'\n{program}"));
    repo.sh("mkdir out; touch b.tex; cd out; lmake a.pdf").ran(1);
    assert!(repo.exists("out/a.pdf") && !repo.exists("out/b.pdf"));
    repo.lmake("").ran_only(&["b.tex"]);
    repo.lmake("a.tex").ran(0);
    repo.lmake_fails("c.pdf").says("out/a.pdf, a.tex, out/b.pdf, b.tex");
    repo.lmake_fails("out/a.dvi").says("made no out/a.dvi");
}

#[test]
fn real_paper_takes_llmks_runs_and_a_failure_ends_on_its_place() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = folder("source = 'a'\nlatex = 'pdflatex'");
    let body = "\\cite{k}\n\\bibliographystyle{plain}\\bibliography{a}";
    repo.write("a.tex", format!("\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}\n"));
    repo.write("a.bib", "@book{k, author={A}, title={T}, publisher={P}, year=1999}");
    assert_eq!(started(&repo, "-s"), "pdflatex pdflatex bibtex pdflatex pdflatex");
    assert_eq!(started(&repo, ""), "");
    repo.edit("a.tex", "\\cite", "\\nosuchmacro");
    let told = llmk(&repo, "-qs").exits(2).stderr;
    let (_, last) = told.split_once("(exit code: 1)\n").unwrap();
    assert!(last.contains("a.tex:2") && last.contains("Undefined control sequence"), "{told}");
}

#[test]
fn cleaning_spares_a_bibliography_that_came_with_the_paper() {
    let repo = folder(&format!("{ONLY_LATEX}latex = 'cat a.bbl > a.pdf; :'"));
    repo.sh("echo entries > a.bbl; lmake-llmk");
    llmk(&repo, "-C").exits(0).says("Not removing \"a.bbl\"");
    repo.holds("a.bbl", "entries\n");
    repo.sh("touch a.blg; lmake-llmk -c");
    assert!(!repo.exists("a.bbl"));
}
