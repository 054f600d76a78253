//! Times lmake's LaTeX front ends beside llmk, arara and latexmk, on a paper with a bibliography.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{output, timed};
use crate::project::Project;
use crate::rounds::{Figure, Results, Round};
use crate::setup::{Setup, find, scratch};
use crate::tool::Tool;
use crate::{Result, report};

pub const TOOLS: [&str; 5] = ["llmk", "arara", "latexmk", "lmake-llmk", "lmake-arara"];
const SECTIONS: usize = 8;
const REFERENCES: usize = 40;

fn write_paper(folder: &Path) -> Result<()> {
    let mut body = String::new();
    for section in 0..SECTIONS {
        let next = (section + 1) % SECTIONS;
        let paragraph = |key| {
            let words = "The moss grows where the light is low and the stone is wet. ".repeat(12);
            format!(
                "{words}See section~\\ref{{s{next}}} and~\\cite{{r{key}}}: $\\sum_i x_i^2 \\le {key}$.\n\n"
            )
        };
        let text: String = (section..REFERENCES).step_by(SECTIONS).map(paragraph).collect();
        fs::write(
            folder.join(format!("s{section}.tex")),
            format!("\\section{{Part}}\\label{{s{section}}}\n{text}"),
        )?;
        body += &format!("\\input{{s{section}}}\n");
    }
    let entry = |key| {
        format!("@book{{r{key}, author={{Author {key}}}, title={{Title}}, publisher={{Press}}, year=1999}}\n")
    };
    fs::write(folder.join("paper.bib"), (0..REFERENCES).map(entry).collect::<String>())?;
    let directives =
        ["pdflatex", "bibtex", "pdflatex", "pdflatex"].map(|rule| format!("% arara: {rule}\n")).concat();
    let main = format!(
        "{directives}\\documentclass{{article}}\n\\usepackage{{amsmath,graphicx}}\n\\begin{{document}}\n{body}\
         \\bibliographystyle{{plain}}\\bibliography{{paper}}\n\\end{{document}}\n"
    );
    fs::write(folder.join("paper.tex"), main)?;
    Ok(fs::write(folder.join("llmk.toml"), "source = \"paper.tex\"\nlatex = \"pdflatex\"\n")?)
}

/// The tool's program and arguments, unless it is absent.
pub fn words(setup: &Setup, tool: &str) -> Option<(PathBuf, Vec<String>)> {
    Some(match tool {
        "llmk" => {
            // Debian ships the script without a command for it.
            let script = output(Command::new("kpsewhich").args(["-format=texmfscripts", "llmk.lua"])).ok()?;
            (find("texlua")?, vec![script.trim().into()])
        }
        "arara" => (find("java").and(find(tool))?, vec!["paper".into()]),
        "latexmk" => (find(tool)?, vec!["-pdf".into(), "paper".into()]),
        "lmake-arara" => (setup.program(tool), vec!["paper".into()]),
        _ => (setup.program(tool), vec![]),
    })
}

/// From clean, with no server and no state; then with nothing changed.
fn round(setup: &Setup, tool: &str) -> Result<Round> {
    let scratch = scratch()?;
    let project = Project::new(setup, Tool::Auto, scratch.path().join("paper"))?;
    write_paper(&project.root)?;
    let (program, arguments) = words(setup, tool).ok_or("it is absent")?;
    let build = || timed(|| output(project.command(&program).args(&arguments)));
    let (from_clean, _) = build()?;
    if fs::read_to_string(project.root.join("paper.log"))?.contains("undefined") {
        return Err("it left references unresolved".into());
    }
    let date = || project.root.join("paper.pdf").metadata()?.modified();
    let built = date()?;
    let (unchanged, _) = build()?;
    if tool.starts_with("lmake-") && date()? != built {
        return Err("it ran TeX for nothing".into());
    }
    Ok([(Figure::Full, from_clean), (Figure::Warm, unchanged)].into())
}

pub fn run(setup: &Setup, tools: &[&str]) -> Result<Results> {
    let (present, absent): (Vec<&str>, Vec<&str>) =
        tools.iter().partition(|tool| words(setup, tool).is_some());
    let results = Results::take_turns("A paper", setup.rounds, &present, |tool| round(setup, tool))?;
    report::print("A paper", &results, "llmk");
    // Of the three, only latexmk tries to do nothing when nothing changed.
    for tool in present.iter().filter(|tool| tool.starts_with("lmake-")) {
        if let Some(ratio) = results.ratio(tool, "latexmk", Figure::Warm) {
            println!("\nThe no-op of {tool} took {} of latexmk's.", ratio.show(report::ratio));
        }
    }
    if !absent.is_empty() {
        println!("\nAbsent: {}", absent.join(", "));
    }
    Ok(results)
}
