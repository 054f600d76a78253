//! What a command did, and the checks that tests chain on it.

use std::fmt;

const SUMMARY_LINE: &str = "| SUMMARY |";
const JOB_RAN: [&str; 6] = ["done", "steady", "failed", "rerun", "may_rerun", "timeout"];

pub struct Outcome {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// One line of the console. Its name is its last word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<'a> {
    pub keyword: &'a str,
    pub rule: &'a str,
    pub name: &'a str,
}

impl Outcome {
    pub fn events(&self) -> Vec<Event<'_>> {
        let lines = self.stdout.lines().take_while(|&line| line != SUMMARY_LINE);
        let events = lines.filter(|line| !line.starts_with(' ')).filter_map(|line| {
            let mut words = line.split_whitespace();
            Some(Event { keyword: words.next()?, rule: words.next()?, name: words.last()? })
        });
        events.collect()
    }

    /// The names of the jobs that ran, sorted, once for each run.
    pub fn jobs_run(&self) -> Vec<&str> {
        let runs =
            self.events().into_iter().filter(|event| event.rule != "src" && JOB_RAN.contains(&event.keyword));
        let mut names: Vec<_> = runs.map(|event| event.name).collect();
        names.sort_unstable();
        names
    }

    pub fn summary(&self) -> &str {
        self.stdout.split_once(SUMMARY_LINE).map_or("", |(_, summary)| summary)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code), "expected exit code {code}\n{self}");
        self
    }

    /// Jobs ran this many times, however they ended.
    #[track_caller]
    pub fn ran(self, count: usize) -> Self {
        assert!(self.jobs_run().len() == count, "expected {count} runs\n{self}");
        self
    }

    /// These jobs ran, in any order, and no other.
    #[track_caller]
    pub fn ran_only(self, names: &[&str]) -> Self {
        let mut names = names.to_vec();
        names.sort_unstable();
        assert!(self.jobs_run() == names, "expected runs of {names:?}\n{self}");
        self
    }

    /// This many events have `keyword`, leaving out those of sources.
    #[track_caller]
    pub fn count(self, keyword: &str, count: usize) -> Self {
        let seen =
            self.events().iter().filter(|event| event.keyword == keyword && event.rule != "src").count();
        assert!(seen == count, "expected {count} x {keyword}\n{self}");
        self
    }

    /// There is such an event, for a job or a source.
    #[track_caller]
    pub fn event(self, keyword: &str, name: &str) -> Self {
        let is_seen = self.events().iter().any(|event| event.keyword == keyword && event.name == name);
        assert!(is_seen, "expected the event `{keyword} {name}`\n{self}");
        self
    }

    /// These lines are the whole of stdout.
    #[track_caller]
    pub fn prints(self, lines: &[&str]) -> Self {
        assert!(self.stdout.lines().eq(lines.iter().copied()), "expected the lines {lines:?}\n{self}");
        self
    }

    /// On stdout or on stderr.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "expected {text:?}\n{self}");
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(
            !self.stdout.contains(text) && !self.stderr.contains(text),
            "did not expect {text:?}\n{self}"
        );
        self
    }

    #[track_caller]
    pub fn summary_says(self, text: &str) -> Self {
        assert!(self.summary().contains(text), "expected {text:?} in the summary\n{self}");
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(
            formatter,
            "$ {command:.300}\nexit code: {code:?}\n--- stdout\n{stdout:.6000}--- stderr\n{stderr:.6000}"
        )
    }
}
