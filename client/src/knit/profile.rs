//! The time that each phase of a run takes, for `--cpuprofile`.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Profile {
    phases: Vec<(&'static str, Duration)>,
}

impl Profile {
    pub fn time<T>(&mut self, phase: &'static str, work: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let result = work();
        self.phases.push((phase, started.elapsed()));
        result
    }

    pub fn table(&self) -> String {
        let total = ("total", self.phases.iter().map(|(_, time)| *time).sum());
        let line =
            |(phase, time): &(&str, Duration)| format!("{phase:<24}{:>12.3} ms\n", time.as_secs_f64() * 1e3);
        self.phases.iter().chain([&total]).map(line).collect()
    }
}
