//! Times lmake's LaTeX front ends beside llmk, arara and latexmk, on a paper with a bibliography.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::Result;
use crate::measure::median;
use crate::report::{line, seconds, table};

const SECTIONS: usize = 8;
const REFERENCES: usize = 40;
const PEER_FROM_CLEAN: &str = "llmk";
const PEER_UNCHANGED: &str = "latexmk";

fn write_paper(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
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

/// Debian ships the script without a command for it.
fn llmk_script() -> Result<String> {
    let found = Command::new("kpsewhich").args(["-format=texmfscripts", "llmk.lua"]).output();
    let found = found
        .ok()
        .filter(|found| found.status.success())
        .ok_or("llmk is missing: install texlive-extra-utils")?;
    Ok(String::from_utf8(found.stdout)?.trim().to_owned())
}

fn time(words: &[String], folder: &Path, cache: &Path) -> Result<f64> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(folder).env("XDG_CACHE_HOME", cache).env_remove("LD_LIBRARY_PATH");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let began = Instant::now();
    let status = command.status().map_err(|error| format!("{}: {error}", words[0]))?;
    if !status.success() {
        return Err(format!("{} failed ({status})", words.join(" ")).into());
    }
    Ok(began.elapsed().as_secs_f64())
}

/// From clean, with no server and no state; then with nothing changed.
fn round(words: &[String], lmake: &Path) -> Result<[f64; 2]> {
    let scratch = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir()?;
    let (folder, cache) = (scratch.path().join("paper"), scratch.path().join("cache"));
    write_paper(&folder)?;
    let from_clean = time(words, &folder, &cache)?;
    let log = || fs::read_to_string(folder.join("paper.log"));
    if log()?.contains("undefined") {
        return Err(format!("{} left references unresolved", words[0]).into());
    }
    let date = || folder.join("paper.pdf").metadata()?.modified();
    let built = date()?;
    let unchanged = time(words, &folder, &cache)?;
    if words[0].contains("lmake-") {
        time(&[lmake.display().to_string(), "--stop".into()], &folder, &cache)?;
        if date()? != built {
            return Err(format!("{} ran TeX for nothing", words[0]).into());
        }
    }
    Ok([from_clean, unchanged])
}

pub fn run(lmake: &Path, runs: usize) -> Result<String> {
    let ours = |name: &str| lmake.with_file_name(name).display().to_string();
    let tools: [(&str, Vec<String>); 5] = [
        ("llmk", vec!["texlua".into(), llmk_script()?]),
        ("arara", vec!["arara".into(), "paper".into()]),
        ("latexmk", vec!["latexmk".into(), "-pdf".into(), "paper".into()]),
        ("lmake-llmk", vec![ours("lmake-llmk")]),
        ("lmake-arara", vec![ours("lmake-arara"), "paper".into()]),
    ];
    let mut samples = vec![Vec::new(); tools.len()];
    for run in 1..=runs {
        for ((name, words), samples) in tools.iter().zip(&mut samples) {
            eprintln!("paper: run {run} of {runs}, {name}");
            samples.push(round(words, lmake)?);
        }
    }
    let figure = |wanted: &str, index: usize| {
        let samples = tools
            .iter()
            .zip(&samples)
            .filter(|((name, _), _)| *name == wanted)
            .flat_map(|(_, samples)| samples);
        median(samples.map(|sample| sample[index]).collect())
    };
    let titles = [
        format!("From clean (ratio to {PEER_FROM_CLEAN})"),
        format!("Nothing changed (ratio to {PEER_UNCHANGED})"),
    ];
    let mut lines = vec![line("Tool", titles.into_iter())];
    for (name, _) in &tools {
        let cell = |(index, peer)| {
            format!("{} ({:.2})", seconds(figure(name, index)), figure(name, index) / figure(peer, index))
        };
        lines.push(line(name, [PEER_FROM_CLEAN, PEER_UNCHANGED].into_iter().enumerate().map(cell)));
    }
    Ok(table(lines))
}
