//! What the manual page and the completions say of the options. `arguments` parses them, as ninja does.

use clap::{Arg, ArgAction, Command};

const EXAMPLES: &str = "\
Examples:
  cmake -G Ninja -B build -DCMAKE_MAKE_PROGRAM=lmake-ninja  have CMake use it
  lmake-ninja -C build                                      build the default targets
  lmake-ninja -C build -t missingdeps                       show what the manifest forgot

LMAKE_CACHE names a directory of shared results, and LMAKE_BACKEND=slurm or sge sends the jobs to a cluster.";

/// The letter or the long name, the name of its value, and its help.
const OPTIONS: [(&str, &str, &str); 14] = [
    ("C", "DIR", "Change to this directory first"),
    ("f", "FILE", "Read this manifest [default: build.ninja]"),
    ("j", "N", "Run so many jobs at once; 0 for any number"),
    ("k", "N", "Keep going until so many jobs have failed; 0 for any number [default: 1]"),
    ("l", "N", "Start no further job while the load average is above this"),
    ("n", "", "Show the jobs, and run none"),
    ("v", "", "Show each command in full"),
    ("quiet", "", "Show only what the jobs print"),
    ("d", "MODE", "Turn on a mode for debugging; `-d list` names them"),
    ("w", "FLAG", "Adjust a warning; `-w list` names them"),
    ("t", "TOOL", "Run a tool, with the arguments that follow; `-t list` names them"),
    ("watch", "", "Build again whenever something changes"),
    ("json", "", "Print one JSON object for each event, and nothing else"),
    ("trace", "FILE", "Write the timeline of the build to this file"),
];

pub fn command() -> Command {
    let option = |(name, value, help): (&'static str, &'static str, &'static str)| {
        let option = match name.parse::<char>() {
            Ok(letter) => Arg::new(name).short(letter),
            Err(_) => Arg::new(name).long(name),
        };
        if value.is_empty() { option.action(ArgAction::SetTrue) } else { option.value_name(value) }.help(help)
    };
    Command::new(super::PROGRAM)
        .about("Builds a build.ninja as ninja does, and traces what each job reads")
        .after_help(EXAMPLES)
        .args(OPTIONS.map(option))
        .arg(Arg::new("targets").value_name("TARGET").num_args(0..).help("What to build"))
}
