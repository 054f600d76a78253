//! Times lmake beside its peers, on generated projects. Run `cargo bench -- --help`.

#![allow(clippy::disallowed_methods, reason = "it writes only in folders of its own")]

mod cache;
mod checks;
mod growth;
mod lopsided;
mod measure;
mod paper;
mod process;
mod project;
mod python;
mod report;
mod rounds;
mod scale;
mod setup;
mod slurm;
mod store;
mod targets;
mod texinputs;
mod tool;
mod tree;

use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, ValueEnum};

use crate::growth::Growth;
use crate::rounds::Figure;
use crate::setup::Setup;
use crate::tool::Tool;
use crate::tree::Shape;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Count = NonZero<usize>;

/// Past this many jobs, the variants of the rules are left out unless they are asked for.
const LARGE_TREE: usize = 20_000;
const DEFAULT_TREES: [&str; 3] = ["stand-in:12000", "stand-in:120000", "gcc:1200"];

const EXAMPLES: &str = "\
Examples:
  cargo bench
  cargo bench -- --targets --ninja ~/.local/bin/ninja
  cargo bench -- --targets gcc-full,gcc-edit,python --runs 3
  cargo bench -- --lopsided --paper --cmake-checks 100
  cargo bench -- --scale 100000 --slots 200
  cargo bench -- --trees gcc:1200 --tools ninja,auto,ld_preload --figures full
  cargo bench -- --trees stand-in:120000 --tools ninja,auto --figures warm,cold --keep /var/tmp/trees";

/// Times lmake beside its peers, and prints medians with their spreads and ratios
#[derive(Parser)]
#[command(bin_name = "cargo bench --", after_help = EXAMPLES)]
struct Options {
    /// How many times the tools take turns
    #[arg(long, default_value = "7")]
    runs: Count,
    /// Jobs at a time; by default, one for each processor
    #[arg(short, long)]
    jobs: Option<Count>,
    /// The ninja to compare with; by default, the one in PATH
    #[arg(long, value_name = "PATH")]
    ninja: Option<PathBuf>,
    /// Take lmake's programs from this folder
    #[arg(long, value_name = "DIR")]
    binaries: Option<PathBuf>,
    /// For trees, by default all; on a large one, the rules run only with `auto`. With --targets, which of `make`
    /// and `floor` run too
    #[arg(long, value_delimiter = ',')]
    tools: Vec<Tool>,
    /// For trees, by default all
    #[arg(long, value_delimiter = ',')]
    figures: Vec<Figure>,
    /// Put the trees here and leave them, built, for the next run
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Divide the sizes of --targets and --growth by this, for a quick look
    #[arg(long, value_name = "N", default_value = "1")]
    shrink: Count,
    /// How many jobs each slot of --slots runs
    #[arg(long, value_name = "N", default_value = "10")]
    jobs_per_slot: Count,
    #[command(flatten)]
    parts: Parts,
    /// Cargo passes this to every benchmark.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "What to run (by default, --trees stand-in:12000,stand-in:120000,gcc:1200)")]
struct Parts {
    /// Generated programs. Each is `stand-in:JOBS`, `gcc:JOBS` or `c++:JOBS`; a program takes 12 jobs
    #[arg(long, value_delimiter = ',')]
    trees: Vec<Shape>,
    /// The table of performance targets, or some of its rows
    #[arg(long, value_name = "ROWS", value_delimiter = ',', num_args = 0..)]
    #[arg(value_parser = PossibleValuesParser::new(targets::names()))]
    targets: Option<Vec<String>>,
    /// Many short jobs and one long chain
    #[arg(long)]
    lopsided: bool,
    /// Trivial jobs with a Python `cmd`, beside as many `python3 -c pass` [1000]
    #[arg(long, value_name = "JOBS", num_args = 0..=1, default_missing_value = "1000")]
    python: Option<Count>,
    /// pdflatex with many directories in TEXINPUTS, traced and not [930]
    #[arg(long, value_name = "DIRECTORIES", num_args = 0..=1, default_missing_value = "930")]
    texinputs: Option<Count>,
    /// The LaTeX front ends, beside llmk, arara and latexmk
    #[arg(long)]
    paper: bool,
    /// The build of Lua, and a second checkout that a cache serves
    #[arg(long)]
    cache: bool,
    /// CMake as it configures a project with this many checks, with ninja and with lmake-ninja
    #[arg(long, value_name = "N")]
    cmake_checks: Option<usize>,
    /// Once, the store after five full builds of C++ jobs [2000]
    #[arg(long, value_name = "JOBS", num_args = 0..=1, default_missing_value = "2000")]
    store: Option<Count>,
    /// Once, lmake alone on flows of extreme shapes
    #[arg(long, value_delimiter = ',', num_args = 0.., default_missing_value = "rules,deps,stars,headers,large,rounds")]
    growth: Vec<Growth>,
    /// Once, lmake alone on stand-in jobs that leave no file [1000000]
    #[arg(long, value_name = "JOBS", num_args = 0..=1, default_missing_value = "1000000")]
    scale: Option<Count>,
    /// Once, this many sleeping jobs at a time, beside ninja [1000]
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "1000")]
    slots: Option<Count>,
    /// Once, 200 jobs beside bare sbatch, on the Slurm of SLURM_CONF or, as root, on one of its own
    #[arg(long)]
    slurm: bool,
}

impl Options {
    fn trees(&self) -> Vec<Shape> {
        if self.parts == Parts::default() {
            DEFAULT_TREES.iter().flat_map(|text| text.parse()).collect()
        } else {
            self.parts.trees.clone()
        }
    }

    fn tools_for(&self, shape: Shape) -> Vec<Tool> {
        let is_wanted = |tool: &Tool| match self.tools.as_slice() {
            [] => shape.jobs() <= LARGE_TREE || tool.method().is_none() || *tool == Tool::Auto,
            tools => tools.contains(tool),
        };
        Tool::value_variants().iter().copied().filter(is_wanted).collect()
    }
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("benchmark: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let (setup, parts) = (&Setup::new(options)?, &options.parts);
    println!("{}", report::LEGEND);
    let figures = if options.figures.is_empty() { Figure::value_variants() } else { &options.figures };
    for shape in options.trees() {
        measure::run(setup, shape, &options.tools_for(shape), figures)?;
    }
    if parts.lopsided {
        lopsided::run(setup)?;
    }
    if let Some(jobs) = parts.python {
        python::run(setup, jobs.get())?;
    }
    if let Some(directories) = parts.texinputs {
        texinputs::run(setup, directories.get())?;
    }
    if parts.paper {
        paper::run(setup, &paper::TOOLS)?;
    }
    if parts.cache {
        cache::run(setup)?;
    }
    if let Some(count) = parts.cmake_checks {
        checks::run(setup, count)?;
    }
    if let Some(jobs) = parts.store {
        store::run(setup, jobs.get())?;
    }
    if !parts.growth.is_empty() {
        growth::run(setup, &parts.growth, options.shrink.get())?;
    }
    if let Some(jobs) = parts.scale {
        scale::many_jobs(setup, jobs.get())?;
    }
    if let Some(slots) = parts.slots {
        scale::many_slots(setup, slots.get(), options.jobs_per_slot.get())?;
    }
    if parts.slurm {
        println!("{}", slurm::run(&setup.program("lmake"))?);
    }
    if let Some(names) = &parts.targets {
        targets::run(setup, names, &options.tools, options.shrink.get())?;
    }
    Ok(())
}
