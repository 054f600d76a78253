//! `lmake-knit`.

mod command;
mod configuration;
mod language;
mod resident;
mod rules;
mod staleness;
mod tools;
mod tracing;

use crate::harness::{Outcome, Repo, dedent};

impl Repo {
    /// A folder without git, whose Knitfile returns a buildset of `rules`, less their common indent.
    pub fn with_knit_rules(rules: &str, files: &[(&str, &str)]) -> Self {
        Self::with_knitfile(&format!("return b{{\n{}}}\n", dedent(rules)), files)
    }

    pub fn with_knitfile(text: &str, files: &[(&str, &str)]) -> Self {
        let repo = Self::bare();
        repo.write("Knitfile", dedent(text));
        files.iter().for_each(|(name, text)| repo.write(name, text));
        repo
    }

    /// One job at a time, whatever the exit code. The arguments are shell text.
    pub fn try_knit(&self, arguments: &str) -> Outcome {
        self.try_sh(&format!("lmake-knit -j1 {arguments}"))
    }

    #[track_caller]
    pub fn knit(&self, arguments: &str) -> Outcome {
        self.try_knit(arguments).exits(0)
    }
}
