//! `lshow`.

mod document;
mod dot;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use clap::Parser;
use lmake_proto::Name;
use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::path::as_path;
use lmake_proto::report::{Answer, CommandReport, DepKind, DepReport, Question, Report, TargetReport};
use lmake_proto::request::{Action, Exit};

use self::document::Document;
use super::locate::{self, Found};
use super::replay;
use crate::console::{Console, Page, Tone};
use crate::error::{Error, Result};
use crate::escape::{printable, printable_path};
use crate::launch;
use crate::location::Location;
use crate::session::Session;

const EXAMPLES: &str = "\
Examples:
  lshow -d main.o        what the compiler read
  lshow -D config.h      which jobs read this header
  lshow --compdb > compile_commands.json
  lshow --graph dot prog | dot -Tsvg > flow.svg
  lshow -S main.o | sh   run the job by hand";

/// Shows what lmake knows of the jobs that make some files
#[derive(Parser)]
#[command(name = "lshow", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// The files to tell about, named from the current directory
    #[arg(required_unless_present = "compdb")]
    files: Vec<OsString>,
    #[command(flatten)]
    view: View,
    /// Print the answers and the errors as one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum GraphFormat {
    /// For Graphviz
    Dot,
}

#[derive(clap::Args)]
#[group(multiple = false)]
struct View {
    /// Every dependency, with the files that were looked for and not found
    #[arg(short, long)]
    all_deps: bool,
    /// The dependencies that exist
    #[arg(short, long)]
    deps: bool,
    /// The jobs that depend on these files
    #[arg(short = 'D', long)]
    inv_deps: bool,
    /// Why the job ran, for how long, and how it ended (the default)
    #[arg(short, long)]
    info: bool,
    /// The chain from the last rebuild down to the edit that caused it
    #[arg(short, long)]
    why: bool,
    /// The job's script
    #[arg(short, long)]
    script: bool,
    /// A script for `sh` that does the job again
    #[arg(short = 'S', long)]
    exec_script: bool,
    /// The job's environment
    #[arg(short = 'E', long)]
    env: bool,
    /// What the job wrote to stderr
    #[arg(short = 'e', long)]
    stderr: bool,
    /// What the job wrote to stdout
    #[arg(short = 'o', long)]
    stdout: bool,
    /// The job's targets
    #[arg(short, long)]
    targets: bool,
    /// compile_commands.json, from the compilers that the jobs below these files called, or all jobs
    #[arg(long)]
    compdb: bool,
    /// A drawing of the flow below these files
    #[arg(long, value_name = "FORMAT")]
    graph: Option<GraphFormat>,
}

impl View {
    fn is_about_a_flow(&self) -> bool {
        self.compdb || self.graph.is_some()
    }

    fn question(&self) -> Question {
        match self {
            Self { all_deps: true, .. } | Self { deps: true, .. } => Question::Deps,
            Self { inv_deps: true, .. } => Question::Readers,
            Self { script: true, .. } | Self { exec_script: true, .. } | Self { env: true, .. } => {
                Question::Command
            }
            Self { why: true, .. } => Question::Why,
            Self { stderr: true, .. } => Question::Stderr,
            Self { stdout: true, .. } => Question::Stdout,
            Self { targets: true, .. } => Question::Targets,
            Self { compdb: true, .. } => Question::Compilations,
            Self { graph: Some(GraphFormat::Dot), .. } => Question::Drawing,
            _ => Question::Info,
        }
    }
}

/// Under `--json`, even a command line that cannot be parsed gets its document.
pub fn document_bad_usage() {
    if std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json")
        && let Err(error) = Arguments::try_parse()
        && error.use_stderr()
    {
        let (text, mut document) = (error.to_string(), Document::default());
        let lines = text.trim_start_matches("error: ").lines().filter(|line| !line.is_empty());
        document.add_error(&lines.map(Line::new).collect::<Vec<_>>());
        // The exit code and stderr are about to tell the same.
        let _ = document.print();
    }
}

/// If some name is no file, it may be a group such as `all`, of which there is no record.
fn members(Found { location, front_end }: &Found, names: &[Name]) -> Option<Vec<Name>> {
    names.iter().find(|name| !location.root.join(as_path(name)).is_file())?;
    (front_end.as_ref()?.members)(&location.project()?, names).filter(|members| !members.is_empty())
}

pub fn run(Arguments { files, view, json }: Arguments) -> Result<Exit> {
    let prepared = locate::of_files(&files).and_then(|found| {
        let names = found.location.names(&files)?;
        let members = (view.is_about_a_flow() || view.why).then(|| members(&found, &names)).flatten();
        Ok((Action::Show { question: view.question(), files: members.unwrap_or(names) }, found.location))
    });
    if json {
        let mut document = Document::default();
        let outcome = prepared.and_then(|(action, location)| document.fill(&location, &view, action));
        let outcome = outcome.inspect_err(|error| document.add_error(error.lines()));
        return document.print().and(outcome);
    }
    let (action, location) = prepared?;
    let console = Console::for_query("lshow", &location.directory);
    Session::default().run_with_reports(&location, console, action, |console, report| {
        show(console, &location, &view, report)
    })
}

fn exec_script(title: &str, root: &Path, command: &CommandReport) -> Result<Vec<u8>> {
    Ok(replay::script(title, root, &launch::sibling("autodep")?, command))
}

fn unreadable_output(file: &Path, error: &io::Error) -> Error {
    Error::failure(format!("cannot read {}: {error}", printable_path(file)))
        .hint("to get the job's output back, `lforget` its target and build it again")
}

fn show(console: &mut Console, location: &Location, view: &View, report: Report) -> Result<()> {
    let (page, root) = (console.answer(), &location.root);
    let title = page.job(&report.job);
    let is_for_a_program = view.exec_script || view.is_about_a_flow();
    if !is_for_a_program {
        page.line(Tone::Plain, &title);
    }
    match report.answer {
        Answer::Compilations(calls) => {
            page.verbatim(format!("{:#}\n", document::compile_commands(&calls)).as_bytes());
            if calls.is_empty() {
                console
                    .notice(&Line::new("no call of a compiler is on record: build first, with tracing on"));
            }
        }
        Answer::Drawing(drawing) => page.verbatim(dot::dot(&drawing, &location.directory).as_bytes()),
        Answer::Deps(mut deps) => {
            if !view.all_deps {
                keep_existing(&mut deps);
            }
            show_deps(page, &deps);
        }
        Answer::Readers(jobs) => jobs.iter().for_each(|job| page.indented(Tone::Plain, &page.job(job))),
        Answer::Info(facts) => show_info(page, &facts),
        Answer::Command(command) if view.exec_script => page.verbatim(&exec_script(&title, root, &command)?),
        Answer::Command(command) if view.env => show_environment(page, &command),
        Answer::Command(command) => match &command.command.script {
            Some(script) => page.job_output(script),
            None => page.job_output(&replay::words(&command.command.arguments)),
        },
        Answer::Output(Some(file)) => {
            let file = root.join(as_path(&file));
            show_output(console, &file).map_err(|error| unreadable_output(&file, &error))?;
        }
        Answer::Output(None) => {}
        Answer::Targets(targets) => show_targets(page, &targets),
    }
    Ok(())
}

fn is_absent(dep: &DepReport) -> bool {
    dep.kind == DepKind::Absent || dep.kind == DepKind::Outside && !as_path(&dep.name).exists()
}

fn keep_existing(deps: &mut Vec<DepReport>) {
    let mut group_is_open = false;
    deps.retain_mut(|dep| {
        // When the first of a parallel group is dropped, the next one starts it.
        dep.parallel &= group_is_open;
        let exists = !is_absent(dep);
        group_is_open = exists || dep.parallel;
        exists
    });
}

/// The key, then what is unusual, in brackets.
fn label(key: Option<&str>, remarks: &[String]) -> String {
    let key = printable(key.unwrap_or_default().as_bytes());
    let remarks = if remarks.is_empty() { String::new() } else { format!("({})", remarks.join(",")) };
    format!("{key} {remarks}").trim().to_owned()
}

/// The width of a column, with the space after it. A column of blanks takes no room.
fn column_width(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.is_empty()).map(|cell| cell.chars().count() + 1).max().unwrap_or(0)
}

fn dep_label(dep: &DepReport) -> String {
    let mut remarks = Vec::new();
    if is_absent(dep) {
        remarks.push("no file".to_owned());
    } else if dep.kind == DepKind::Listing {
        remarks.push("listed".to_owned());
    }
    if dep.flags != DepFlags::TRACED {
        remarks
            .extend(dep.flags.complement().iter_names().map(|(name, _)| format!("-{}", name.to_lowercase())));
    }
    label(dep.key.as_deref(), &remarks)
}

fn show_deps(page: &mut Page, deps: &[DepReport]) {
    let labels: Vec<_> = deps.iter().map(dep_label).collect();
    let width = column_width(&labels);
    for (index, (dep, label)) in deps.iter().zip(&labels).enumerate() {
        let origin = if dep.key.is_some() { 'S' } else { ' ' };
        let bracket = match (dep.parallel, deps.get(index + 1).is_some_and(|next| next.parallel)) {
            (false, false) => ' ',
            (false, true) => '/',
            (true, true) => '|',
            (true, false) => '\\',
        };
        let level = "  ".repeat(dep.level as usize);
        let tone = if is_absent(dep) { Tone::HiddenNote } else { Tone::Plain };
        page.indented(tone, &format!("{origin}{bracket} {label:width$}{level}{}", page.name(&dep.name)));
    }
}

fn target_label(target: &TargetReport) -> String {
    use TargetFlags as Flag;
    let usual = Flag::CRC | Flag::DEP | Flag::ESSENTIAL | Flag::MATCH | Flag::STAT | Flag::WRITE;
    let flags = (target.flags ^ usual).iter_names().map(|(name, flag)| {
        format!("{}{}", if usual.contains(flag) { "-" } else { "" }, name.to_lowercase())
    });
    let remarks: Vec<_> = (!target.exists).then(|| "absent".to_owned()).into_iter().chain(flags).collect();
    label(target.key.as_deref(), &remarks)
}

fn show_targets(page: &mut Page, targets: &[TargetReport]) {
    let labels: Vec<_> = targets.iter().map(target_label).collect();
    let width = column_width(&labels);
    for (target, label) in targets.iter().zip(&labels) {
        let tone = if target.exists { Tone::Plain } else { Tone::HiddenNote };
        page.indented(tone, &format!("{label:width$}{}", page.name(&target.name)));
    }
}

fn show_info(page: &mut Page, facts: &[(String, Line)]) {
    let width = facts.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    for (label, value) in facts {
        page.indented(Tone::Plain, &format!("{label:width$} : {}", page.text(value)));
    }
}

fn show_environment(page: &mut Page, report: &CommandReport) {
    if report.has_callers_environment {
        page.indented(Tone::Plain, "(that of the command that starts the build)");
    }
    let fixed = report.environment.iter().map(|(name, value)| (name, printable(value)));
    let temporary = report.tmp_variables.iter().map(|name| (name, "(a new directory for each run)".into()));
    let mut variables: Vec<_> = fixed.chain(temporary).collect();
    variables.sort();
    for (name, value) in variables {
        page.indented(Tone::Plain, &format!("{}={value}", printable(name)));
    }
}

fn show_output(console: &mut Console, file: &Path) -> io::Result<()> {
    let mut reader = BufReader::new(File::open(file)?);
    let mut line = Vec::new();
    while !console.is_useless() && reader.read_until(b'\n', &mut line)? > 0 {
        console.answer().job_output(&line);
        line.clear();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::Palette;

    fn dep(name: &str, kind: DepKind, parallel: bool, level: u32) -> DepReport {
        DepReport { name: name.into(), key: None, kind, flags: DepFlags::TRACED, parallel, level }
    }

    #[test]
    fn hiding_an_absent_dependency_does_not_merge_two_groups() {
        let mut deps = vec![
            DepReport { key: Some("SRC".into()), ..dep("list", DepKind::File, false, 0) },
            dep("gone", DepKind::Absent, false, 1),
            dep("a", DepKind::File, true, 1),
            dep("b", DepKind::File, true, 1),
        ];
        keep_existing(&mut deps);
        let mut page = Page::new(b"", Palette::default());
        show_deps(&mut page, &deps);
        assert_eq!(String::from_utf8(page.take()).unwrap(), "  S  SRC list\n   /       a\n   \\       b\n");
    }
}
