//! The command line of `lmake-knit`, which is Knit's.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{Arg, Parser};

const EXAMPLES: &str = "\
Examples:
  lmake-knit                    build the Knitfile's first target
  lmake-knit -j4 prog debug=1   build prog, 4 rules at a time, with cli.debug set
  lmake-knit prog -t status     tell what is stale, and why
  lmake-knit :all -t clean      remove all that was built

A flag with no value also takes =true and =false. Most flags have a key in .knit.toml.

Exit codes: 0 built or nothing to be done, 1 any error, 130 interrupted.";

/// Builds the targets of the nearest Knitfile, and traces what their recipes read
#[derive(Parser, Default)]
#[command(name = "lmake-knit", after_help = EXAMPLES, args_override_self = true, mut_args = switch)]
pub struct Arguments {
    /// Targets, named from the current directory, and variables for the `cli` table
    #[arg(value_name = "TARGET|NAME=VALUE")]
    pub words: Vec<OsString>,
    /// The Knitfile to look for, here and in each directory above [default: knitfile]
    #[arg(short, long, value_name = "NAME", value_hint = clap::ValueHint::FilePath)]
    pub file: Option<OsString>,
    /// Change to this directory first
    #[arg(short = 'C', long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    pub directory: Option<OsString>,
    /// Run at most this many rules at a time [default: one for each processor]
    #[arg(short = 'j', long, value_name = "N", allow_negative_numbers = true)]
    pub threads: Option<i64>,
    /// Print the commands, and run none
    #[arg(short = 'n', long, value_name = SWITCH)]
    pub dry_run: Option<bool>,
    /// Run every rule that the targets need, stale or not
    #[arg(short = 'B', long, value_name = SWITCH)]
    pub always_build: Option<bool>,
    /// Treat these files as changed
    #[arg(short, long, value_name = "FILES", value_delimiter = ',')]
    pub updated: Vec<OsString>,
    /// Print neither commands nor what a tool has to say
    #[arg(short, long, value_name = SWITCH)]
    pub quiet: Option<bool>,
    /// How to show the build: basic, steps or progress [default: basic]
    #[arg(short, long)]
    pub style: Option<String>,
    /// Compare the contents of files; with =false, their dates [default: true]
    #[arg(long, value_name = SWITCH)]
    pub hash: Option<bool>,
    /// After a failure, still run the rules that do not need the failed one
    #[arg(long, value_name = SWITCH)]
    pub keep_going: Option<bool>,
    /// The shell that runs each line of a recipe [default: sh]
    #[arg(long, value_name = "PROGRAM")]
    pub shell: Option<OsString>,
    /// Keep the state below this directory; `.` means .knit beside the Knitfile [default: the user's cache]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    pub cache: Option<OsString>,
    /// Count what recipes read as prerequisites; =false lets them use sudo [default: true]
    #[arg(long, value_name = SWITCH)]
    pub trace: Option<bool>,
    /// Run a tool in place of the build, with all the words that follow; `-t list` names the tools
    #[arg(short, long, value_name = "TOOL", num_args = 1.., allow_hyphen_values = true)]
    pub tool: Vec<OsString>,
    /// Tell why each rule is stale
    #[arg(short = 'D', long, value_name = SWITCH)]
    pub debug: Option<bool>,
    /// Write the time that each phase took to this file, as text
    #[arg(long, value_name = "FILE")]
    pub cpuprofile: Option<PathBuf>,
    /// Print the version
    #[arg(short, long, value_name = SWITCH)]
    pub version: Option<bool>,
}

const SWITCH: &str = "BOOL";

/// Makes `--flag` mean `--flag=true`, and leaves the next word alone.
fn switch(argument: Arg) -> Arg {
    if argument.get_value_names().is_none_or(|names| names != [SWITCH]) {
        return argument;
    }
    let argument = argument.num_args(0..=1).require_equals(true).default_missing_value("true");
    argument.value_parser(BoolishValueParser::new()).hide_possible_values(true)
}
