//! The command line of `lmake-arara`.

use std::ffi::OsString;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
use clap::builder::{OsStringValueParser, PathBufValueParser, TypedValueParser};
use clap::{Parser, ValueHint, value_parser};

const EXAMPLES: &str = "\
Examples:
  lmake-arara paper              follow the directives of paper.tex, such as `% arara: pdflatex`
  lmake-arara -n paper           show the commands, and run none
  lmake-arara -j 4 project.lua   build the projects of a Lua file, four files at a time";

/// Run the arara directives of TeX files, unless nothing that they read has changed
#[derive(Clone, Debug, Parser)]
#[command(
    name = "lmake-arara",
    version = concat!(env!("CARGO_PKG_VERSION"), ", for arara 7.0.4"),
    args_override_self = true,
    after_help = EXAMPLES
)]
pub struct Arguments {
    /// Files with directives, whose extension may be left out, or one Lua project file
    #[arg(value_name = "FILE", required = true, value_hint = ValueHint::FilePath)]
    pub files: Vec<PathBuf>,
    /// Show what the programs print, and let them read the terminal
    #[arg(short, long, overrides_with = "silent")]
    pub verbose: bool,
    /// Hide what the programs print (the default)
    #[arg(short, long, overrides_with = "verbose")]
    pub silent: bool,
    /// List the commands of each directive once, and run none
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Run programs in this directory, and look there for files and the configuration
    #[arg(short = 'd', long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    #[arg(value_parser = PathBufValueParser::new().try_map(directory))]
    pub working_directory: Option<PathBuf>,
    /// Look for directives past the header
    #[arg(short, long)]
    pub whole_file: bool,
    /// Run a `while` or `until` directive at most this many times [default: 10]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_loops: Option<u32>,
    /// Put first the directives of this preamble of the configuration
    #[arg(short, long, value_name = "NAME")]
    pub preamble: Option<String>,
    /// Stop a program that runs for longer than this many milliseconds
    #[arg(short, long, value_name = "MS", value_parser = value_parser!(u64).range(1..))]
    pub timeout: Option<u64>,
    /// Give a value to getSession().get('arg:KEY')
    #[arg(short = 'P', long, value_name = "KEY=VALUE")]
    #[arg(value_parser = OsStringValueParser::new().try_map(property))]
    pub call_property: Vec<(BString, BString)>,
    /// Write the commands and what they print to arara.log
    #[arg(short, long)]
    pub log: bool,
    /// Guess no extension, and leave @{...} in options as it is
    #[arg(short = 'S', long)]
    pub safe_run: bool,
    /// The language of messages; any but `en` gets English and a notice
    #[arg(short = 'L', long, value_name = "CODE")]
    pub language: Option<String>,
    /// Run the directives even of files that are up to date
    #[arg(long)]
    pub force: bool,
    /// Build again whenever something that the build read changes, until Ctrl-C
    #[arg(long, conflicts_with_all = ["dry_run"])]
    pub watch: bool,
    /// Build up to this many files at a time
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    pub jobs: u32,
}

fn directory(path: PathBuf) -> Result<PathBuf, &'static str> {
    if path.is_dir() { Ok(path) } else { Err("there is no such directory") }
}

fn property(text: OsString) -> Result<(BString, BString), &'static str> {
    let (key, value) = text.as_encoded_bytes().split_once_str("=").ok_or("write it as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}
