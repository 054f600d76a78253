//! The rules that we have. To add one, add its entry.

use super::Action::{self, Clean, Copy, Glossaries, Halt, Move, Run};
use super::Rule;
use super::words::Word::{self, *};

const MODES: &[&str] = &["batchmode", "nonstopmode", "scrollmode", "errorstopmode"];
const INTERACTION: Word = Joined("--interaction=", "interaction", MODES);
const DRAFT: Word = Switch("draft", "--draftmode", "");
const SHELL: Word = Switch("shell", "--shell-escape", "--no-shell-escape");
const SYNCTEX: Word = Switch("synctex", "--synctex=1", "--synctex=0");
const ENGINE: Word = Group(&[INTERACTION, DRAFT, SHELL, SYNCTEX, Options, File]);
const XETEX: Word = Group(&[INTERACTION, SHELL, SYNCTEX, Options, File]);

const STABLE: (&str, &str) = ("stable", "");
const DEVELOPER: (&str, &str) = ("developer", "-dev");
const UNSAFE: (&str, &str) = ("unsafe", "-unsafe");
const BRANCH: Word = Suffix("branch", &[STABLE, DEVELOPER]);

const INDEX_LOG: Word = Group(&[Fixed("-t"), Extension("log", "ilg")]);
const INDEX_INPUT: Word = Extension("input", "idx");
const INDEX_OUTPUT: Word = Group(&[Fixed("-o"), Extension("output", "ind")]);
const QUIET: Word = Switch("quiet", "-q", "");
const XINDY: Word = Group(&[
    Each("-M", "modules"),
    Flag("-C", "codepage", ANY, None),
    Flag("-L", "language", ANY, None),
    INDEX_LOG,
    INDEX_OUTPUT,
    Options,
    INDEX_INPUT,
]);
const DVI_TO_PDF: Word = Group(&[Stem(".dvi"), Fixed("-o"), Output(".pdf"), Options]);
const ASYMPTOTE_ENGINES: &[&str] =
    &["latex", "pdflatex", "xelatex", "lualatex", "tex", "pdftex", "luatex", "context", "none"];
const LATEXMK_ENGINE: Word = Mapped(
    "engine",
    &[("latex", "-dvi"), ("pdflatex", "-pdf"), ("xelatex", "-xelatex"), ("lualatex", "-lualatex")],
);
const ANY: &[&str] = &[];

const fn rule(name: &'static str, title: &'static str, task: &'static str, action: Action) -> Rule {
    Rule { name, title, task, action }
}

#[rustfmt::skip]
pub const RULES: &[Rule] = &[
    rule("asymptote", "Asymptote", "Asymptote", Run(&[
        Fixed("asy"), Joined("-", "color", &["bw", "cmyk", "rgb", "gray"]),
        Flag("-tex", "engine", ASYMPTOTE_ENGINES, Some("latex")), Switch("twice", "-twice", ""),
        Flag("-f", "format", ANY, None), Flag("-o", "output", ANY, None), Options, File,
    ])),
    rule("biber", "Biber", "The Biber reference management software", Run(&[
        Fixed("biber"), IfTrue("tool", &[Fixed("--tool"), Options], &[Options, Stem("")]),
    ])),
    rule("bibtex", "BibTeX", "The BibTeX reference management software", Run(&[
        Fixed("bibtex"), Options, Stem(""),
    ])),
    rule("bibtex8", "BibTeX8", "An 8-bit implementation of BibTeX 0.99", Run(&[
        Fixed("bibtex8"), Options, Stem(""),
    ])),
    rule("clean", "Clean", "Cleaning feature", Clean),
    rule("copy", "Copy", "The OS copy call", Copy),
    rule("dvipdfm", "DVIPDFM", "The DVIPDFM program", Run(&[Fixed("dvipdfm"), DVI_TO_PDF])),
    rule("dvipdfmx", "DVIPDFMX", "The DVIPDFMX program", Run(&[Fixed("dvipdfmx"), DVI_TO_PDF])),
    rule("dvips", "DVIPS", "The DVIPS program", Run(&[
        Fixed("dvips"), Stem(".dvi"), Fixed("-o"), Output(".ps"), Options,
    ])),
    rule("halt", "Halt", "The halt trigger", Halt),
    rule("latex", "LaTeX", "LaTeX engine", Run(&[Fixed("latex"), BRANCH, ENGINE])),
    rule("latexmk", "LaTeXmk", "Tool LaTeXmk", Run(&[
        Fixed("latexmk"),
        IfGiven("clean", &[Mapped("clean", &[("all", "-C"), ("partial", "-c")]), Options], &[
            IfGiven("program", &[Joined("-latex=", "program", ANY)], &[LATEXMK_ENGINE]), Options, File,
        ]),
    ])),
    rule("lualatex", "LuaLaTeX", "LuaLaTeX engine", Run(&[Fixed("lualatex"), BRANCH, ENGINE])),
    rule("luatex", "LuaTeX", "LuaTeX engine", Run(&[Fixed("luatex"), ENGINE])),
    rule("makeglossaries", "MakeGlossaries", "The MakeGlossaries software", Glossaries(&[
        Fixed("makeglossaries"), Mapped("clean", &[("partial", ""), ("all", "")]), Options, Stem(""),
    ])),
    rule("makeindex", "MakeIndex", "The MakeIndex software", Run(&[
        Fixed("makeindex"), Switch("german", "-g", ""), Flag("-s", "style", ANY, None),
        Mapped("order", &[("letter", "-l"), ("word", "")]), Options, INDEX_LOG, INDEX_INPUT, INDEX_OUTPUT,
    ])),
    rule("metapost", "Metapost", "Metapost", Run(&[
        Fixed("mpost"), Joined("-interaction=", "interaction", MODES),
        Joined("-numbersystem=", "numbersystem", &["scaled", "double", "binary", "decimal"]), Options, File,
    ])),
    rule("move", "Move", "The OS move call", Move),
    rule("nomencl", "Nomencl", "The Nomenclature software", Run(&[
        Fixed("makeindex"), Options, Stem(".nlo"), Flag("-s", "style", ANY, Some("nomencl.ist")),
        Fixed("-o"), Stem(".nls"),
    ])),
    rule("pdflatex", "PDFLaTeX", "PDFLaTeX engine", Run(&[Fixed("pdflatex"), BRANCH, ENGINE])),
    rule("pdftex", "PDFTeX", "PDFTeX engine", Run(&[Fixed("pdftex"), ENGINE])),
    rule("ps2pdf", "PS2PDF", "The PS2PDF program", Run(&[
        Fixed("ps2pdf"), Options, Stem(".ps"), Output(".pdf"),
    ])),
    rule("tex", "TeX", "TeX engine", Run(&[Fixed("tex"), INTERACTION, SHELL, Options, File])),
    rule("texindy", "TeXindy", "The TeXindy software", Run(&[
        Fixed("texindy"), QUIET, Flag("-I", "markup", &["latex", "xelatex", "omega"], None), XINDY,
    ])),
    rule("xelatex", "XeLaTeX", "XeLaTeX engine", Run(&[
        Fixed("xelatex"), Suffix("branch", &[STABLE, DEVELOPER, UNSAFE]), XETEX,
    ])),
    rule("xetex", "XeTeX", "XeTeX engine", Run(&[Fixed("xetex"), Suffix("branch", &[STABLE, UNSAFE]), XETEX])),
    rule("xindy", "Xindy", "The Xindy software", Run(&[
        Fixed("xindy"), QUIET, Flag("-I", "markup", &["latex", "xelatex", "omega", "xindy"], None), XINDY,
    ])),
];
