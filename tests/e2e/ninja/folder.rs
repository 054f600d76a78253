//! A build folder `out`, with its sources in `../src`.

use std::ops::Deref;
use std::process::Command;

use crate::harness::{Background, Outcome, Repo, dedent};

pub const RULES: &str = "\
rule run
  command = $cmd
  description = $out
rule copy
  command = cat $in > $out
  description = $out
";
pub const IDLE: &str = "ninja: no work to do.\n";

pub struct Folder(Repo);

impl Deref for Folder {
    type Target = Repo;

    fn deref(&self) -> &Repo {
        &self.0
    }
}

/// The descriptions on the status lines, in order.
pub fn jobs(outcome: &Outcome) -> Vec<&str> {
    let lines = outcome.stdout.lines().filter(|line| line.starts_with('['));
    lines.filter_map(|line| Some(line.split_once("] ")?.1)).collect()
}

impl Folder {
    pub fn with(edges: &str, sources: &[(&str, &str)]) -> Self {
        let mut repo = Repo::bare();
        repo.root.push("out");
        let folder = Self(repo);
        folder.manifest(edges);
        sources.iter().for_each(|(name, text)| folder.source(name, text));
        folder
    }

    pub fn manifest(&self, edges: &str) {
        self.write("build.ninja", RULES.to_owned() + &dedent(edges));
    }

    /// With a date that differs from all earlier ones.
    pub fn source(&self, name: &str, text: &str) {
        std::thread::sleep(std::time::Duration::from_millis(12));
        self.write(format!("../src/{name}"), text);
    }

    /// A line for the shell, in which `ninja` is ours.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = self.command("bash");
        for variable in
            ["MAKEFLAGS", "NINJA_STATUS", "CLICOLOR_FORCE", "LMAKE_CACHE", "PYTHONDONTWRITEBYTECODE"]
        {
            command.env_remove(variable);
        }
        command.args(["-ec", &format!("ninja() {{ lmake-ninja \"$@\"; }}; {line}")]);
        command
    }

    pub fn try_line(&self, line: &str) -> Outcome {
        self.run(&mut self.shell(line))
    }

    pub fn start_ninja(&self, arguments: &str) -> Background {
        Background::start(&mut self.shell(&format!("exec lmake-ninja {arguments}")))
    }

    /// The line succeeds and runs these jobs, in any order.
    #[track_caller]
    pub fn runs(&self, line: &str, expected: &str) -> Outcome {
        let outcome = self.try_line(line).exits(0);
        let (mut ran, mut expected) = (jobs(&outcome), expected.split_whitespace().collect::<Vec<_>>());
        ran.sort_unstable();
        expected.sort_unstable();
        assert!(
            ran == expected && (!ran.is_empty() || outcome.stdout.ends_with(IDLE)),
            "expected {expected:?}\n{outcome}"
        );
        outcome
    }

    /// A plain build runs these jobs, and the next has no work to do, even for a new server.
    #[track_caller]
    pub fn builds(&self, expected: &str) -> Outcome {
        let outcome = self.runs("ninja", expected);
        self.is_idle();
        outcome
    }

    #[track_caller]
    pub fn is_idle(&self) {
        self.runs("ninja", "");
        self.runs("lmake --stop; ninja", "");
    }
}
