//! `lmake-arara`: its rules, options, configuration and exit codes. Most programs here are stand-ins.

use crate::harness::{Outcome, Repo, lacks_tool};

/// A folder whose `a.tex` has these directives, one to a line.
pub(super) fn folder(directives: &str) -> Repo {
    let repo = Repo::bare();
    write_directives(&repo, "a.tex", directives);
    stand_in(&repo, "pdflatex", "echo to stdout; echo to stderr >&2");
    stand_in(&repo, "bibtex", "");
    stand_in(&repo, "tex", "exit 3");
    repo
}

pub(super) fn write_directives(repo: &Repo, file: &str, directives: &str) {
    repo.write(file, directives.lines().map(|line| format!("% arara: {line}\n")).collect::<String>());
}

pub(super) fn stand_in(repo: &Repo, name: &str, script: &str) {
    let program = repo.outside(&format!("bin/{name}"));
    repo.write(&program, format!("#!/bin/sh\necho {name} \"$@\" >> {}\n{script}\n", repo.outside("calls")));
    repo.sh(&format!("chmod +x {program}"));
}

fn line(repo: &Repo, arguments: &str) -> String {
    format!("HOME={} PATH={}:$PATH exec lmake-arara {arguments}", repo.outside("home"), repo.outside("bin"))
}

/// Its stdout has single spaces in place of line breaks.
fn arara(repo: &Repo, arguments: &str) -> Outcome {
    let mut outcome = repo.try_sh(&line(repo, arguments));
    outcome.stdout = outcome.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    outcome
}

/// The call exits with `code`, and starts just these stand-ins.
#[track_caller]
pub(super) fn starts(repo: &Repo, arguments: &str, code: i32, calls: &[&str]) -> Outcome {
    let record = repo.outside("calls");
    let read = || std::fs::read_to_string(&record).unwrap_or_default();
    let before = read().len();
    let outcome = arara(repo, arguments).exits(code);
    assert_eq!(read()[before..].lines().collect::<Vec<_>>(), calls, "{}", outcome.stdout);
    outcome
}

const PDFLATEX: &str = "pdflatex a.tex";

#[test]
fn each_rule_makes_its_command_from_its_parameters() {
    let table = "\
pdflatex: {interaction: batchmode, draft: yes, shell: on, synctex: 1, options: [-x]} => pdflatex --interaction=batchmode --draftmode --shell-escape --synctex=1 -x a.tex
lualatex: {branch: developer, draft: no, shell: OFF, synctex: false} => lualatex-dev --no-shell-escape --synctex=0 a.tex
latex: {branch: stable} => latex a.tex
xelatex: {branch: unsafe, shell: yes} => xelatex-unsafe --shell-escape a.tex
xetex: {branch: unsafe, synctex: yes} => xetex-unsafe --synctex=1 a.tex
pdftex: {draft: yes} => pdftex --draftmode a.tex
luatex: {files: [b.tex]} => luatex b.tex
tex: {interaction: scrollmode, shell: no} => tex --interaction=scrollmode --no-shell-escape a.tex
bibtex: {options: [-terse]} => bibtex -terse a
bibtex8 => bibtex8 a
biber: {tool: no} => biber a
biber: {tool: yes, options: [x.bib]} => biber --tool x.bib
makeindex: {order: word} => makeindex -t a.ilg a.idx -o a.ind
makeindex: {german: yes, style: s, order: letter, options: [-q], input: i, output: o, log: l} => makeindex -g -s s -l -q -t a.l a.i -o a.o
makeglossaries: {options: [-q]} => makeglossaries -q a
nomencl => makeindex a.nlo -s nomencl.ist -o a.nls
nomencl: {style: s, options: [-q]} => makeindex -q a.nlo -s s -o a.nls
xindy: {quiet: yes, markup: xindy, modules: [m, n], codepage: c, language: l, options: [-v]} => xindy -q -I xindy -M m -M n -C c -L l -t a.ilg -o a.ind -v a.idx
texindy: {markup: omega, input: i, output: o, log: l} => texindy -I omega -t a.l -o a.o a.i
metapost: {interaction: batchmode, numbersystem: double} => mpost -interaction=batchmode -numbersystem=double a.tex
asymptote => asy -tex latex a.tex
asymptote: {color: bw, engine: none, twice: yes, format: pdf, output: o} => asy -bw -tex none -twice -f pdf -o o a.tex
dvips: {output: d/o.x, options: [-q]} => dvips a.dvi -o o.ps -q
dvipdfm => dvipdfm a.dvi -o a.pdf
dvipdfmx: {output: o} => dvipdfmx a.dvi -o o.pdf
ps2pdf: {output: o, options: [-q]} => ps2pdf -q a.ps o.pdf
latexmk: {engine: pdflatex} => latexmk -pdf a.tex
latexmk: {engine: latex, program: p} => latexmk -latex=p a.tex
latexmk: {clean: all, options: [-q]} => latexmk -C -q
latexmk: {clean: partial} => latexmk -c
clean: {files: [-r], extensions: [aux]} => rm -f ./-r.aux
clean: {files: [x]} => rm -f ROOT/x
copy: {target: -t} => cp -f ROOT/a.tex ROOT/-t
move: {files: [x], target: y} => mv -f ROOT/x ROOT/y";
    let (directives, commands): (Vec<_>, Vec<_>) =
        table.lines().filter_map(|row| row.split_once(" => ")).unzip();
    let repo = folder(&directives.join("\n"));
    let output =
        starts(&repo, "-n a", 0, &[]).stdout.replace(repo.root.to_str().unwrap(), "ROOT").replace(',', "");
    let shown: Vec<_> =
        output.split("About to run: [").skip(1).filter_map(|rest| rest.split(']').next()).collect();
    assert_eq!(shown, commands);
}

#[test]
fn bad_directive_stops_the_file_at_its_turn() {
    let repo = folder("");
    for (directive, cause) in [
        ("nosuch", "no rule \"nosuch\" in lmake-arara. Its rules are: asymptote, biber"),
        ("xelatex: {draft: yes}", "no parameter \"draft\""),
        ("pdflatex: {branch: unsafe} if false", "one of: stable, developer"),
        ("pdflatex: {shell: maybe}", "yes or no"),
        ("pdflatex: {options: x}", "takes a list"),
        ("copy", "\"target\" is required"),
        ("clean", "remove the main file"),
        ("clean: {extensions: [aux, tex]}", "remove the main file"),
        ("move: {target: b}", "move the main file"),
        ("copy: {files: [d/a.tex], target: .}", "overwrite the main file"),
    ] {
        write_directives(&repo, "a.tex", &format!("bibtex\n{directive}\npdflatex"));
        starts(&repo, "a", 2, &["bibtex a"]).says("a.tex:2:").says(cause);
    }
}

#[test]
fn exit_code_tells_what_went_wrong() {
    let repo = folder("tex\npdflatex");
    write_directives(&repo, "b.tex", "xetex: {branch: unsafe}\nxindy");
    stand_in(&repo, "mpost", "exec sleep 600");
    write_directives(&repo, "c.tex", "metapost");
    repo.write("none.tex", "");
    starts(&repo, "a c", 1, &["tex a.tex"]).says(". FAILURE");
    starts(&repo, "a", 1, &["tex a.tex"]);
    starts(&repo, "a gone", 2, &[]).says("\"gone\"");
    starts(&repo, "none", 2, &[]).says("No directives");
    arara(&repo, "-t 50 c").exits(2).says("timeout of 50 ms");
    repo.try_sh("PATH=/nowhere $(command -v lmake-arara) b").exits(2).says("xetex-unsafe");
    for usage in ["", "--colour a", "-m 0 a", "-P x a", "-d gone a", "-j 0 a"] {
        starts(&repo, usage, 1, &[]);
    }
    arara(&repo, "--help").exits(0).says("Examples:");
    arara(&repo, "-V").exits(0).says("arara 7.0.4");
}

#[test]
fn options_choose_what_is_shown_and_logged() {
    let repo = folder("pdflatex");
    starts(&repo, "a", 0, &[PDFLATEX]).says("(PDFLaTeX) PDFLaTeX engine ...").never_says("to std");
    starts(&repo, "-L de a", 0, &[]).says("\"a.tex\" is up to date").says("English");
    assert!(starts(&repo, "--force -v a", 0, &[PDFLATEX]).stdout.contains("to stdout to stderr"));
    starts(&repo, "--force -v -s -l a", 0, &[PDFLATEX]).never_says("to std");
    assert!(repo.read("arara.log").contains("to stdout"));
}

#[test]
fn options_that_change_commands_make_a_file_stale() {
    let repo = folder("pdflatex: {options: [\"@{getSession().get('arg:K')}\"]}");
    repo.sh("printf 'text\\n%% arara: bibtex\\n' >> a.tex");
    starts(&repo, "-P K=1 a", 0, &["pdflatex 1 a.tex"]);
    starts(&repo, "-P K=2 a", 0, &["pdflatex 2 a.tex"]);
    starts(&repo, "-P K=2 -w a", 0, &["pdflatex 2 a.tex", "bibtex a"]);
    starts(&repo, "-S a", 2, &[]);
    starts(&repo, "-S a.tex", 0, &["pdflatex @{getSession().get('arg:K')} a.tex"]);
}

#[test]
fn configuration_sets_defaults_that_options_override() {
    let repo = folder("");
    repo.write("d/b.txt", "text\n# arara: pdflatex while changed('txt') || true\n");
    let configuration = "\u{feff}!config\nloops: 2\nverbose: yes\nlogging: true\nlogname: told\ndbname: seen\n\
        language: fr\nlaf: none\nheader: false\nfiletypes:\n- extension: txt\n  pattern: '^# '\n\
        preambles:\n  one: '# arara: bibtex'\ndefaultPreamble: one\n";
    repo.write("d/arararc.yaml", configuration.replace('\n', "\r\n"));
    let run = "pdflatex b.txt";
    starts(&repo, "-d d b", 0, &["bibtex b", run, run]).says("to stdout").says("\"fr\"");
    assert!(repo.exists("d/told.log") && repo.exists("d/seen.yaml"));
    repo.write("d/.araraconfig.yaml", format!("{configuration}prependPreambleIfDirectivesGiven: false\n"));
    starts(&repo, "-d d -s -m 1 b", 0, &[run]).never_says("to stdout");
    starts(&repo, "-d d -p two b", 2, &[]).says("no preamble \"two\"");
}

#[test]
fn bad_configuration_gives_its_file_and_line() {
    let repo = folder("pdflatex");
    for (text, line) in [("loops: 2", 1), ("!config\nloops: 2\ncolour: red", 3), ("!config\nloops: 0", 2)] {
        repo.write(repo.outside("home/.arararc.yaml"), text);
        starts(&repo, "a", 2, &[]).says(&format!(".arararc.yaml:{line}:"));
    }
}

#[test]
fn own_rule_is_refused_even_where_it_overrides_one_of_ours() {
    let repo = folder("pdflatex");
    repo.write("arararc.yaml", "!config\npaths: [rules]\n");
    starts(&repo, "a", 0, &[PDFLATEX]);
    repo.write("rules/pdflatex.yaml", "");
    starts(&repo, "a", 2, &[]).says("rules/pdflatex.yaml");
}

#[test]
fn change_that_a_failed_run_saw_is_still_a_change() {
    let repo = folder("bibtex if changed('bib')\ntex if exists('bad')\nhalt unless false\npdflatex");
    repo.sh("touch a.bib a.bad");
    starts(&repo, "a", 1, &["bibtex a", "tex a.tex"]);
    repo.remove("a.bad");
    starts(&repo, "a", 0, &["bibtex a"]);
    starts(&repo, "--force a", 0, &[]);
    repo.write("a.bib", "new");
    starts(&repo, "a", 0, &["bibtex a"]);
}

#[test]
fn directive_that_waits_for_an_unchanged_file_gets_its_run() {
    let repo = folder("bibtex if unchanged('tex')");
    starts(&repo, "a", 0, &[]);
    starts(&repo, "a", 0, &["bibtex a"]);
    starts(&repo, "a", 0, &[]);
}

#[test]
fn glossary_cleaning_follows_the_aux_file() {
    let repo = folder("makeglossaries: {clean: all}");
    repo.write("a.aux", "\\@newglossary{main}{glg}{gls}{glo}\n\\@istfilename{a.ist}\n");
    repo.sh("touch a.glg a.gls a.glo a.ist a.glsdefs a.main");
    starts(&repo, "a", 0, &[]);
    repo.sh("ls").prints(&["a.aux", "a.main", "a.tex"]);
}

#[test]
fn files_may_come_twice_from_other_folders_and_with_odd_names() {
    let repo = folder("pdflatex");
    write_directives(&repo, "sub/é $(x).tex", "pdflatex");
    starts(&repo, "a 'sub/é $(x)' a.tex", 0, &[PDFLATEX, "pdflatex sub/é $(x).tex", PDFLATEX]);
}

#[test]
fn files_of_one_priority_build_together_and_may_make_later_ones() {
    let repo = folder("pdflatex");
    let (first, second) = (repo.gate("first"), repo.gate("second"));
    stand_in(&repo, "pdflatex", &format!("{}; echo '% arara: latex' > c.tex", first.wait()));
    stand_in(&repo, "bibtex", &second.wait());
    stand_in(&repo, "latex", "");
    write_directives(&repo, "b.tex", "bibtex");
    repo.write("p.lua", r#"return {files = {["a.tex"] = {}, ["b.tex"] = {}, ["c.tex"] = {priority = -1}}}"#);
    std::thread::scope(|scope| {
        let build = scope.spawn(|| arara(&repo, "-j 3 p.lua"));
        first.reached();
        second.reached();
        first.open();
        second.open();
        build.join().unwrap().exits(0).says("(LaTeX)");
    });
}

#[test]
fn real_tex_resolves_references_on_the_second_call_and_then_rests() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = Repo::bare();
    let body = r"\documentclass{article}\begin{document}\section{A}\label{a}\ref{a}\end{document}";
    repo.write("a.tex", format!("% arara: pdflatex\n{body}\n"));
    repo.sh("lmake-arara a").says("SUCCESS");
    repo.sh("lmake-arara a").says("SUCCESS");
    repo.sh("lmake-arara a").says("up to date");
    repo.edit("a.tex", r"\ref", r"\nosuch");
    let failed = repo.try_sh("lmake-arara a").exits(1);
    assert!(failed.stdout.split("Total:").last().unwrap().contains("a.tex:2"), "{}", failed.stdout);
}

#[test]
fn look_of_dialogs_is_said_to_have_no_effect() {
    let repo = folder("pdflatex");
    repo.write("arararc.yaml", "!config\nlaf: system\n");
    starts(&repo, "a", 0, &[PDFLATEX]).says("\"laf: system\" has no effect");
    repo.write("arararc.yaml", "!config\nlaf: none\n");
    starts(&repo, "a", 0, &[]).never_says("laf");
}
