//! The performance targets: runs what each needs, and says which are met.

use crate::growth::{self, Growth};
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, find};
use crate::tool::Tool;
use crate::tree::{Compiler, Shape};
use crate::{Result, measure, paper, python, report, store, texinputs};

/// One run, which may serve several rows. The numbers are sizes.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Tree(Compiler, usize),
    Python(usize),
    Texinputs(usize),
    Paper,
    Headers(usize),
    Store(usize),
}

#[derive(Clone, Copy)]
enum Subject {
    Tool(Tool),
    Program(&'static str),
}

#[derive(Clone, Copy)]
enum Limit {
    /// To the peer of the part.
    Ratio(f64),
    /// In seconds, or in bytes.
    Value(f64),
}

/// Its name, which several rows may share, comes first.
struct Row(&'static str, Part, Figure, Subject, Limit);

const GCC: Part = Part::Tree(Compiler::Gcc, 1200);
const CXX: Part = Part::Tree(Compiler::Cxx, 48);
const STAND_IN: Part = Part::Tree(Compiler::StandIn, 12_000);
const LARGE: Part = Part::Tree(Compiler::StandIn, 120_000);
const RULES: Subject = Subject::Tool(Tool::Auto);
const LMAKE_NINJA: Subject = Subject::Tool(Tool::LmakeNinja);
const REFERENCES: [Tool; 2] = [Tool::Make, Tool::Floor];

const ROWS: &[Row] = &[
    Row("gcc-full", GCC, Figure::Full, RULES, Limit::Ratio(0.98)),
    Row("gcc-full", GCC, Figure::Full, LMAKE_NINJA, Limit::Ratio(0.98)),
    Row("gcc-edit", GCC, Figure::Edit, RULES, Limit::Ratio(0.95)),
    Row("gcc-edit", GCC, Figure::Edit, Subject::Tool(Tool::PythonTop), Limit::Ratio(1.0)),
    Row("gcc-cold", GCC, Figure::Cold, RULES, Limit::Ratio(1.0)),
    Row("c++", CXX, Figure::Full, RULES, Limit::Ratio(1.0)),
    Row("c++", CXX, Figure::Full, LMAKE_NINJA, Limit::Ratio(1.0)),
    Row("stand-in", STAND_IN, Figure::Full, RULES, Limit::Ratio(0.6)),
    Row("large-full", LARGE, Figure::Full, RULES, Limit::Ratio(0.6)),
    Row("knit", STAND_IN, Figure::Full, Subject::Tool(Tool::Knit), Limit::Ratio(0.9)),
    Row("memory", STAND_IN, Figure::Memory, RULES, Limit::Ratio(0.9)),
    Row("large-cold", LARGE, Figure::Cold, RULES, Limit::Ratio(0.25)),
    Row("python", Part::Python(1000), Figure::Full, RULES, Limit::Ratio(0.5)),
    Row("texinputs", Part::Texinputs(930), Figure::Full, Subject::Program("autodep"), Limit::Ratio(1.15)),
    Row("paper", Part::Paper, Figure::Full, Subject::Program("lmake-llmk"), Limit::Ratio(1.03)),
    Row("headers-store", Part::Headers(2000), Figure::Store, RULES, Limit::Value(5e6)),
    Row("c++-store", Part::Store(2000), Figure::Store, RULES, Limit::Value(20e6)),
    Row("server-time", STAND_IN, Figure::ServerTime, RULES, Limit::Value(0.12e-3)),
];

pub fn names() -> Vec<&'static str> {
    let mut names: Vec<_> = ROWS.iter().map(|row| row.0).collect();
    names.dedup();
    names
}

enum Outcome {
    Measured(Results),
    Lacks(&'static str),
    Failed,
}

impl Part {
    fn shrunk(self, factor: usize) -> Self {
        match self {
            Self::Tree(compiler, jobs) => Self::Tree(compiler, jobs.div_ceil(factor)),
            Self::Python(jobs) => Self::Python(jobs.div_ceil(factor)),
            Self::Texinputs(directories) => Self::Texinputs(directories.div_ceil(factor)),
            Self::Paper => Self::Paper,
            Self::Headers(jobs) => Self::Headers(jobs.div_ceil(factor)),
            Self::Store(jobs) => Self::Store(jobs.div_ceil(factor)),
        }
    }

    fn title(self) -> String {
        match self {
            Self::Tree(compiler, jobs) => Shape::new(compiler, jobs).to_string(),
            Self::Python(jobs) => format!("{jobs} Python jobs"),
            Self::Texinputs(directories) => format!("{directories} directories in TEXINPUTS"),
            Self::Paper => "A paper".into(),
            Self::Headers(jobs) => format!("{jobs} jobs with 300 headers"),
            Self::Store(jobs) => format!("{jobs} c++ jobs, five builds"),
        }
    }

    fn peer(self) -> &'static str {
        match self {
            Self::Python(_) => python::PEER,
            Self::Texinputs(_) => texinputs::PEER,
            Self::Paper => "llmk",
            _ => "ninja",
        }
    }

    /// A program that it needs, and that is absent.
    fn lacks(self, setup: &Setup) -> Option<&'static str> {
        let program = match self {
            Self::Tree(..) if setup.ninja().is_err() => return Some("ninja"),
            Self::Paper if paper::words(setup, "llmk").is_none() => return Some("llmk"),
            Self::Tree(Compiler::Gcc, _) => "gcc",
            Self::Tree(Compiler::Cxx, _) | Self::Store(_) => "g++",
            Self::Texinputs(_) | Self::Paper => "pdflatex",
            _ => return None,
        };
        find(program).is_none().then_some(program)
    }

    fn run(self, setup: &Setup, rows: &[&Row], references: &[Tool]) -> Result<Results> {
        match self {
            Self::Tree(compiler, jobs) => {
                let (mut tools, mut figures) = ([&[Tool::Ninja], references].concat(), Vec::new());
                for &&Row(_, _, figure, subject, _) in rows {
                    if let Subject::Tool(tool) = subject {
                        tools.push(tool);
                    }
                    figures.push(figure);
                }
                if figures.contains(&Figure::Memory) {
                    // The peak is that of all kinds of build.
                    figures.extend([Figure::Full, Figure::Warm, Figure::Edit, Figure::Cold]);
                }
                if figures.contains(&Figure::Full) {
                    // These come with it.
                    figures.extend([Figure::Memory, Figure::State, Figure::Store, Figure::ServerTime]);
                }
                tools.sort();
                tools.dedup();
                measure::run(setup, Shape::new(compiler, jobs), &tools, &figures)
            }
            Self::Python(jobs) => python::run(setup, jobs),
            Self::Texinputs(directories) => texinputs::run(setup, directories),
            Self::Paper => paper::run(setup, &["llmk", "lmake-llmk"]),
            Self::Headers(jobs) => {
                let turn = |_: &Tool| growth::measure(setup, Growth::Headers, jobs);
                let results = Results::take_turns(&self.title(), 1, &[Tool::Auto], turn)?;
                report::print(&self.title(), &results, "");
                Ok(results)
            }
            Self::Store(jobs) => store::run(setup, jobs),
        }
    }
}

fn line(row: &Row, outcome: &Outcome, shrink: usize) -> [String; 9] {
    let &Row(name, part, figure, subject, limit) = row;
    let subject = match subject {
        Subject::Tool(tool) => tool.to_string(),
        Subject::Program(program) => program.to_owned(),
    };
    let (most, target) = match limit {
        Limit::Ratio(most) => (most, format!("{most:.2} of {}", part.peer())),
        Limit::Value(most) => (most, figure.show(most)),
    };
    let spread = |name: &str| match (outcome, limit) {
        (Outcome::Measured(results), Limit::Ratio(_)) => results.ratio(name, part.peer(), figure),
        (Outcome::Measured(results), Limit::Value(_)) => results.value(name, figure),
        _ => None,
    };
    let show = |value| if let Limit::Ratio(_) = limit { report::ratio(value) } else { figure.show(value) };
    let verdict = match (outcome, spread(&subject)) {
        (Outcome::Lacks(program), _) => format!("{program} is absent"),
        (_, None) => "failed".into(),
        _ if shrink > 1 => "too small to tell".into(),
        (_, Some(measured)) => if measured.median <= most { "met" } else { "missed" }.into(),
    };
    let measured = spread(&subject).map(|spread| spread.show(show)).unwrap_or_default();
    let [make, floor] = REFERENCES
        .map(|tool| spread(&tool.to_string()).map(|spread| show(spread.median)).unwrap_or_default());
    [
        name.into(),
        part.shrunk(shrink).title(),
        figure.title().into(),
        subject,
        target,
        measured,
        verdict,
        make,
        floor,
    ]
}

/// With no names, all rows; with no tools, both make and the floor. A part that fails does not stop the others.
pub fn run(setup: &Setup, names: &[String], tools: &[Tool], shrink: usize) -> Result<()> {
    let rows: Vec<_> =
        ROWS.iter().filter(|row| names.is_empty() || names.iter().any(|name| name == row.0)).collect();
    let mut references: Vec<_> =
        REFERENCES.into_iter().filter(|tool| tools.is_empty() || tools.contains(tool)).collect();
    references.retain(|&tool| tool != Tool::Make || find("make").is_some());
    let (mut outcomes, mut lines): (Vec<(Part, Outcome)>, _) = (Vec::new(), Vec::new());
    for &row @ &Row(_, part, ..) in &rows {
        if outcomes.iter().all(|known| known.0 != part) {
            let served: Vec<_> = rows.iter().copied().filter(|row| row.1 == part).collect();
            let outcome = match part.lacks(setup) {
                Some(program) => Outcome::Lacks(program),
                None => (part.shrunk(shrink).run(setup, &served, &references))
                    .inspect_err(|error| eprintln!("benchmark: {error}"))
                    .map_or(Outcome::Failed, Outcome::Measured),
            };
            outcomes.push((part, outcome));
        }
        lines.extend(outcomes.iter().find(|known| known.0 == part).map(|known| line(row, &known.1, shrink)));
    }
    let headings = ["Row", "Project", "Figure", "Tool", "Target", "Measured", "Verdict", "make", "floor"];
    report::print_table("Targets", headings, &lines);
    if outcomes.iter().any(|known| matches!(known.1, Outcome::Failed)) {
        return Err("some parts failed".into());
    }
    Ok(())
}
