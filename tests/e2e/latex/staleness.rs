//! What the LaTeX front ends add to the originals, with real TeX.

use super::arara::{folder, stand_in, starts};
use crate::harness::{Outcome, Repo, lacks_tool};

const TOOLS: [&str; 2] = ["lmake-llmk paper", "lmake-arara paper"];
const HEAD: &str = "% +++\n% latex = \"pdflatex\"\n% +++\n% arara: pdflatex\n\\documentclass{article}\n";

fn paper(preamble: &str, body: &str) -> Repo {
    let repo = Repo::bare();
    repo.write("paper.tex", format!("{HEAD}{preamble}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"));
    repo
}

impl Repo {
    /// Whether the command wrote the PDF.
    #[track_caller]
    fn typesets(&self, command: &str) -> bool {
        let date = || self.path("paper.pdf").metadata().and_then(|metadata| metadata.modified()).ok();
        let before = date();
        self.sh(command);
        date() != before
    }
}

#[test]
fn only_what_the_document_read_or_missed_reruns_it() {
    if lacks_tool("pdflatex") {
        return;
    }
    for tool in TOOLS {
        let repo = paper(
            "\\usepackage{far}",
            "\\input{part}\\InputIfFileExists{extra}{}{}\\InputIfFileExists{cased}{}{}",
        );
        repo.write("part.tex", "Words.");
        repo.write("../styles/far.sty", "");
        let command = format!("TEXINPUTS={}:{}: {tool}", repo.outside("first"), repo.outside("styles"));
        assert!(repo.typesets(&command));
        for (change, reruns) in [
            ("touch paper.tex part.tex; echo notes > notes.txt; export UNRELATED=1", false),
            ("lmake --stop", false),
            ("echo More. >> part.tex", true),
            ("echo Extra. > extra.tex", true),
            ("echo Found. > CASED.tex", true),
            ("echo % >> ../styles/far.sty", true),
            ("mkdir ../first; touch ../first/far.sty", true),
            ("echo damage > paper.pdf", true),
            ("export SOURCE_DATE_EPOCH=1", true),
        ] {
            repo.sh(change);
            let setting = change.rsplit("; ").next().filter(|last| last.starts_with("export")).unwrap_or(":");
            let command = format!("{setting}; {command}");
            assert_eq!(repo.typesets(&command), reruns, "{tool}, after {change}");
            assert!(!repo.typesets(&command), "{tool} does not settle after {change}");
        }
    }
}

#[test]
fn force_runs_anyway_and_lshow_lists_what_was_read() {
    if lacks_tool("pdflatex") {
        return;
    }
    for tool in TOOLS {
        let repo = paper("", "\\input{part}");
        repo.write("part.tex", "Words.");
        repo.sh(tool);
        assert!(repo.typesets(&format!("{tool} --force")));
        repo.lshow("-d paper.pdf").says("part.tex").says("article.cls");
        repo.lshow("-D part.tex").says("paper.tex");
    }
}

#[test]
fn output_outside_the_folder_is_guarded_too() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = paper("", "\\section{A}\\label{a}\\ref{a}");
    repo.write("llmk.toml", "source = \"paper.tex\"\nlatex = \"pdflatex\"\noutput_directory = \"../out\"\n");
    repo.sh("mkdir ../out; lmake-llmk");
    repo.sh("lmake-llmk").never_says("pdfTeX");
    repo.remove("../out/paper.pdf");
    repo.lmake("").ran(1);
    assert!(repo.exists("../out/paper.pdf"));
}

#[test]
fn arara_runs_again_for_as_long_as_tex_asks() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = paper("", "\\section{A}\\label{a}\\ref{a}");
    assert_eq!([(); 3].map(|()| repo.typesets("lmake-arara paper")), [true, true, false]);
}

#[track_caller]
fn ends_with_line(outcome: Outcome, wanted: &str) {
    assert_ne!(outcome.code, Some(0), "{outcome}");
    assert!(outcome.stdout.lines().rev().take(2).any(|line| line.contains(wanted)), "{outcome}");
}

#[test]
fn last_lines_after_a_failure_name_the_file_the_line_and_the_error() {
    if lacks_tool("pdflatex") {
        return;
    }
    for tool in TOOLS {
        let repo = paper("", "\\input{in/\"my part\"}");
        repo.write("in/my part.tex", "Fine.\n\\nosuchmacro\n");
        for _ in 0..2 {
            ends_with_line(
                repo.try_sh(&format!("{tool} 2>&1")),
                "in/my part.tex:2: Undefined control sequence.",
            );
        }
    }
    let repo = paper("", "\\cite{a}\\bibliographystyle{plain}\\bibliography{paper}");
    repo.write("paper.bib", "@book{a,\n title={T} year=1}\n");
    ends_with_line(repo.try_sh("lmake-llmk paper 2>&1"), "paper.bib:2: I was expecting");
}

#[test]
fn documents_that_refer_to_each_other_come_to_agree() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = paper("\\usepackage{xr}\\externaldocument{notes}", "\\section{A}\\label{a}\\ref{b}");
    repo.sh("sed 's/{notes}/{paper}/; s/{a}/{B}/; s/{b}/{a}/; s/{B}/{b}/' paper.tex > notes.tex");
    assert_eq!([(); 2].map(|()| repo.typesets("lmake-llmk paper notes")), [true, true]);
    assert!(!repo.read("paper.log").contains("undefined"));
    assert!(!repo.typesets("lmake-llmk paper notes"));
}

#[test]
fn new_file_in_a_directory_that_the_engine_listed_reruns() {
    let repo = folder("lualatex");
    stand_in(&repo, "lualatex", "echo parts/* > a.pdf");
    for name in ["parts/one", "parts/two"] {
        repo.write(name, "");
        starts(&repo, "a", 0, &["lualatex a.tex"]);
        starts(&repo, "a", 0, &[]);
    }
}

#[test]
fn list_that_changed_after_tex_read_it_gets_one_more_call() {
    if lacks_tool("pdflatex") {
        return;
    }
    let calls = |repo: &Repo| [(); 3].map(|()| repo.typesets("lmake-arara paper"));
    let repo = paper("", "\\tableofcontents\\section{One}");
    assert_eq!(calls(&repo), [true, true, false]);
    repo.edit("paper.tex", "One", "Two");
    assert_eq!(calls(&repo), [true, true, false]);

    repo.edit("paper.tex", "arara: pdflatex", "arara: pdflatex: {options: [-output-directory=out]}");
    repo.sh(
        "mkdir out; lmake-arara paper; lmake-arara paper; sed -i s/Two/Six/ paper.tex; lmake-arara paper",
    );
    repo.sh("lmake-arara paper").says("SUCCESS");
    repo.sh("lmake-arara paper").says("up to date");

    let repo = paper("\\usepackage{makeidx}\\makeindex", "Text\\index{word}\\printindex");
    repo.edit("paper.tex", "% arara: pdflatex", "% arara: pdflatex\n% arara: makeindex");
    assert_eq!(calls(&repo), [true, true, false]);
}

#[test]
fn llmk_goes_on_where_max_repeat_stopped_it() {
    if lacks_tool("pdflatex") {
        return;
    }
    let repo = paper("", "\\section{A}\\label{a}\\ref{a}");
    repo.write("llmk.toml", "source = 'paper'\nlatex = 'pdflatex'\nmax_repeat = 1\n");
    assert_eq!([(); 3].map(|()| repo.typesets("lmake-llmk")), [true, true, false]);
}
