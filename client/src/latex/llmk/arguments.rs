//! The command line of `lmake-llmk`, which is llmk's.

use std::ffi::OsString;

use clap::Parser;

const EXAMPLES: &str = "\
Examples:
  lmake-llmk            build the sources that llmk.toml names
  lmake-llmk paper      build paper.tex, as its magic comments say
  lmake-llmk -nv paper  show the commands, and when each would run
  lmake-llmk -j4 -s     build 4 sources at a time, without TeX's chatter

A file whose name starts with `-` goes after `--`.
A document is built only if something that it read has changed.

Exit codes: 0 success, 1 general error, 2 a program failed, 3 bad TOML, 4 a value of the wrong type,
130 interrupted.";

/// Builds LaTeX documents by their llmk workflows, and only when needed
#[derive(Parser, Default)]
#[command(name = "lmake-llmk", after_help = EXAMPLES, args_override_self = true)]
pub struct Arguments {
    /// Sources, with or without .tex, to build by their magic comments [default: those of llmk.toml]
    #[arg(value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    pub files: Vec<OsString>,
    /// Remove temporary files, such as aux and log files
    #[arg(short, long, overrides_with = "clobber")]
    pub clean: bool,
    /// Remove all generated files, PDFs included
    #[arg(short = 'C', long)]
    pub clobber: bool,
    /// Print the debug messages of one category: config, parser, run, fdb, programs or all
    #[arg(short = 'd', value_name = "CATEGORY")]
    pub categories: Vec<String>,
    /// Print all debug messages, or those of one category
    #[arg(short = 'D', long, value_name = "CATEGORY")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "all")]
    pub debug: Vec<String>,
    /// Show the commands, or the files to remove, and do nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Print no warnings
    #[arg(short, long, overrides_with = "verbose")]
    pub quiet: bool,
    /// Hide what the programs print
    #[arg(short, long)]
    pub silent: bool,
    /// Tell of each command, and of each document that is up to date
    #[arg(short, long)]
    pub verbose: bool,
    /// Build even the documents that are up to date
    #[arg(long)]
    pub force: bool,
    /// Build again whenever something that the build read changes, until Ctrl-C
    #[arg(long, conflicts_with_all = ["clean", "clobber", "dry_run"])]
    pub watch: bool,
    /// Build at most this many sources at a time [default: 1]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub jobs: Option<u32>,
    /// Print the version
    #[arg(short = 'V', long)]
    pub version: bool,
}
