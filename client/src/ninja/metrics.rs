//! `-d stats`: where the time went, in ninja's table.

use std::fmt::Write;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Metrics(Vec<(&'static str, u32, Duration)>);

impl Metrics {
    /// Counts one more step of this name, which has just ended.
    pub fn add(&mut self, name: &'static str, began: Instant) {
        match self.0.iter_mut().find(|(known, ..)| *known == name) {
            Some((_, count, total)) => (*count, *total) = (*count + 1, *total + began.elapsed()),
            None => self.0.push((name, 1, began.elapsed())),
        }
    }

    pub fn table(&self) -> String {
        let width = self.0.iter().map(|(name, ..)| name.len()).max().unwrap_or(0);
        let mut text = format!("{:width$}\t{:6}\t{:9}\ttotal (ms)\n", "metric", "count", "avg (us)");
        for (name, count, total) in &self.0 {
            let micros = total.as_micros() as f64;
            let _ = writeln!(
                text,
                "{name:width$}\t{count:<6}\t{:<8.1}\t{:.1}",
                micros / f64::from(*count),
                micros / 1000.0
            );
        }
        text
    }
}
