//! Times pdflatex, traced and not, where it lists many directories for each file that it looks for.

use std::fs;
use std::path::Path;

use crate::process::{output, timed};
use crate::project::Project;
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::{Result, report};

pub const PEER: &str = "untraced";
/// A directory and those below it.
const GROUP: usize = 31;

/// With no auxiliary file, one run is enough.
const DOCUMENT: &str = r"\documentclass{article}
\usepackage{amsmath,amssymb,amsthm,booktabs,array,url,calc,ifthen}
\nofiles
\begin{document}
The moss grows where the light is low: $\sum_i x_i^2 \le 1$.
\end{document}
";

fn write(project: &Project, directories: usize) -> Result<()> {
    for index in 0..directories {
        let group = project.root.join(format!("styles/g{}", index / GROUP));
        let folder = if index % GROUP == 0 { group } else { group.join(format!("d{index}")) };
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("unused{index}.sty")), "")?;
    }
    project.write("llmk.toml", "source = \"paper.tex\"\nlatex = \"pdflatex\"\n")?;
    project.write("paper.tex", DOCUMENT)
}

pub fn run(setup: &Setup, directories: usize) -> Result<Results> {
    let scratch = scratch()?;
    let project = Project::new(setup, Tool::Auto, scratch.path().join("paper"))?;
    write(&project, directories)?;
    let title = format!("pdflatex with {directories} directories in TEXINPUTS");
    let results = Results::take_turns(&title, setup.rounds, &[PEER, "autodep", "lmake-llmk"], |&name| {
        let program = if name == PEER { Path::new("pdflatex").to_owned() } else { setup.program(name) };
        let mut command = project.command(&program);
        command.env("TEXINPUTS", "styles//:").args(match name {
            PEER => &["-interaction=nonstopmode", "paper"][..],
            "autodep" => &["pdflatex", "-interaction=nonstopmode", "paper"],
            _ => &[],
        });
        let (time, said) = timed(|| output(&mut command))?;
        let runs = said.matches("Output written on").count();
        if runs != 1 {
            return Err(format!("TeX ran {runs} times instead of once").into());
        }
        project.remove_state()?;
        fs::remove_file(project.root.join("paper.pdf"))?;
        fs::remove_file(project.root.join("paper.log"))?;
        Ok([(Figure::Full, time)].into())
    })?;
    report::print(&title, &results, PEER);
    Ok(results)
}
