//! Times lmake beside ninja and make, on generated C projects. Run `cargo bench -- --help`.

#![allow(clippy::disallowed_methods, reason = "it writes only in folders of its own")]

mod cache;
mod checks;
mod growth;
mod measure;
mod paper;
mod report;
mod slurm;
mod tool;
mod tree;

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, thread};

use clap::{Parser, ValueEnum};

use crate::growth::Growth;
use crate::measure::{Bench, Figure, Samples};
use crate::tool::Tool;
use crate::tree::Shape;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Past this many jobs, the other tracing methods are left out unless they are asked for.
const LARGE_TREE: usize = 20_000;

const EXAMPLES: &str = "\
Examples:
  cargo bench
  cargo bench -- --growth
  cargo bench -- --paper
  cargo bench -- --slurm
  cargo bench -- --cache
  cargo bench -- --cmake-checks 100
  cargo bench -- --tools ninja,lmake-ninja --ninja ~/.local/bin/ninja
  cargo bench -- --trees gcc:1200 --tools ninja,auto,ld_preload --figures full
  cargo bench -- --trees stand-in:120000 --tools ninja,auto --figures warm,cold --keep /var/tmp/trees";

/// Times lmake beside ninja and make, and prints medians with their ratios to ninja
#[derive(Parser)]
#[command(bin_name = "cargo bench --", after_help = EXAMPLES)]
struct Options {
    /// Each is `stand-in:JOBS` or `gcc:JOBS`; a program takes 12 jobs
    #[arg(long, value_delimiter = ',', default_value = "stand-in:12000,stand-in:120000,gcc:1200")]
    trees: Vec<Shape>,
    /// By default all, but on a large tree lmake only runs with `auto`, `knit` and `lmake-ninja`
    #[arg(long, value_delimiter = ',')]
    tools: Vec<Tool>,
    #[arg(long, value_delimiter = ',', default_value = "full,warm,cold,edit,memory")]
    figures: Vec<Figure>,
    /// Instead, time lmake alone on flows of extreme shapes
    #[arg(long, value_delimiter = ',', num_args = 0.., default_missing_value = "rules,deps,stars,headers,large,rounds")]
    growth: Vec<Growth>,
    /// Instead, time the LaTeX front ends beside llmk, arara and latexmk
    #[arg(long)]
    paper: bool,
    /// Instead, time 200 jobs beside bare sbatch, on the Slurm of SLURM_CONF or, as root, on one of its own
    #[arg(long)]
    slurm: bool,
    /// Instead, time the build of Lua, and a second checkout that a cache serves
    #[arg(long)]
    cache: bool,
    /// Instead, time CMake as it configures a project with this many checks, with ninja and with lmake-ninja
    #[arg(long, value_name = "N")]
    cmake_checks: Option<usize>,
    /// The ninja to compare with; by default, the one in PATH
    #[arg(long, value_name = "PATH")]
    ninja: Option<PathBuf>,
    /// How many times the tools take turns
    #[arg(long, default_value = "3")]
    runs: NonZero<usize>,
    /// Jobs at a time; by default, one for each processor
    #[arg(short, long)]
    jobs: Option<NonZero<usize>>,
    /// Put the trees here and leave them, built, for the next run
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Take lmake's programs from this folder
    #[arg(long, value_name = "DIR")]
    binaries: Option<PathBuf>,
    /// Cargo passes this to every benchmark.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

impl Options {
    /// Gives an absolute path, and prints the program's version.
    fn find_ninja(&self) -> Result<PathBuf> {
        let folders = env::var_os("PATH").unwrap_or_default();
        let in_path =
            || env::split_paths(&folders).map(|folder| folder.join("ninja")).find(|it| it.is_file());
        let ninja =
            std::path::absolute(self.ninja.clone().or_else(in_path).ok_or("there is no ninja in PATH")?)?;
        let answer = Command::new(&ninja).arg("--version").output();
        let version = answer.map_err(|error| format!("cannot run {}: {error}", ninja.display()))?.stdout;
        println!("ninja is {}, version {}", ninja.display(), String::from_utf8_lossy(&version).trim());
        Ok(ninja)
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
    let built = Path::new(env!("CARGO_BIN_EXE_lmake"));
    let lmake = options.binaries.as_ref().map_or_else(|| built.to_owned(), |folder| folder.join("lmake"));
    let lmake = lmake.canonicalize().map_err(|error| format!("{}: {error}", lmake.display()))?;
    if !options.growth.is_empty() {
        println!("{}", growth::run(&options.growth, &lmake)?);
        return Ok(());
    }
    if options.cache {
        println!("{}", cache::run(&lmake, options.runs.get())?);
        return Ok(());
    }
    if options.slurm {
        println!("{}", slurm::run(&lmake)?);
        return Ok(());
    }
    if options.paper {
        println!("{}", paper::run(&lmake, options.runs.get())?);
        return Ok(());
    }
    if let Some(count) = options.cmake_checks {
        println!("\n{}", checks::run(count, &options.find_ninja()?, &lmake, options.runs.get())?);
        return Ok(());
    }
    let needs_ninja = options.tools.is_empty() || options.tools.contains(&Tool::Ninja);
    let ninja = if needs_ninja { options.find_ninja()? } else { PathBuf::new() };
    let parallelism = options.jobs.map_or_else(thread::available_parallelism, Ok)?.get();
    let mut results = Vec::new();
    for &shape in &options.trees {
        let scratch = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir()?;
        let folder = options.keep.as_deref().unwrap_or(scratch.path());
        fs::create_dir_all(folder)?;
        let mut benches = Vec::new();
        for tool in options.tools_for(shape) {
            eprintln!("{shape}: preparing the tree for {tool}");
            let bench = Bench::prepare(&folder.canonicalize()?, shape, tool, &lmake, &ninja, parallelism)?;
            benches.push((bench, Samples::default()));
        }
        for run in 1..=options.runs.get() {
            for (bench, samples) in &mut benches {
                let tool = bench.tool;
                eprintln!("{shape}: run {run} of {}, {tool}", options.runs);
                bench
                    .round(&options.figures, samples)
                    .map_err(|error| format!("{shape}, {tool}: {error}"))?;
            }
        }
        let rows: Vec<_> = benches.into_iter().map(|(bench, samples)| (bench.tool, samples)).collect();
        println!("\n{shape}, {parallelism} at a time: medians of {} runs (ratio to ninja)\n", options.runs);
        println!("{}", report::by_tool(&options.figures, &rows));
        results.push((shape, rows));
    }
    for (tool, title) in [(Tool::Auto, "lmake with its default tracing"), (Tool::LmakeNinja, "lmake-ninja")] {
        if let Some(table) = report::headline(tool, &options.figures, &results) {
            println!("{title}, as ratios to ninja\n\n{table}");
        }
    }
    Ok(())
}
