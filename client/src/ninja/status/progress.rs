//! Counts a build's edges, foresees its end, and fills in the placeholders of `NINJA_STATUS`.

use std::collections::VecDeque;

/// Some edges, and how long those of them that have run before took then.
#[derive(Clone, Copy, Default)]
pub struct Edges {
    pub count: u32,
    pub known_count: u32,
    pub known_millis: u64,
}

impl Edges {
    pub fn one(previous_millis: Option<u32>) -> Self {
        let known_count = previous_millis.is_some().into();
        Self { count: 1, known_count, known_millis: previous_millis.unwrap_or(0).into() }
    }

    pub fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.known_count = self.known_count.saturating_add(other.known_count);
        self.known_millis = self.known_millis.saturating_add(other.known_millis);
    }

    pub fn remove(&mut self, other: Self) {
        self.count = self.count.saturating_sub(other.count);
        self.known_count = self.known_count.saturating_sub(other.known_count);
        self.known_millis = self.known_millis.saturating_sub(other.known_millis);
    }
}

#[derive(Default)]
pub struct Progress {
    pub started: u32,
    pub running: u32,
    pub finished: Edges,
    /// Running edges included.
    pub remaining: Edges,
    /// The sum of the finished edges' durations.
    pub spent_millis: u64,
    pub now_millis: u32,
    /// How many ends the current rate is taken over.
    window: usize,
    /// The number of finished edges, and when a line first showed it.
    recent: VecDeque<(u32, u32)>,
    current_rate: Option<f64>,
}

impl Progress {
    pub fn new(window: usize) -> Self {
        Self { window, ..Self::default() }
    }

    /// An `Err` is the letter of an unknown placeholder.
    pub fn format(&mut self, format: &[u8]) -> Result<Vec<u8>, u8> {
        let (mut line, mut bytes) = (Vec::new(), format.iter().copied());
        while let Some(byte) = bytes.next() {
            match byte {
                b'%' => line.extend(self.placeholder(bytes.next().unwrap_or(0))?.bytes()),
                _ => line.push(byte),
            }
        }
        Ok(line)
    }

    fn placeholder(&mut self, letter: u8) -> Result<String, u8> {
        let finished = self.finished.count;
        let total = finished.saturating_add(self.remaining.count).max(self.started);
        let elapsed = f64::from(self.now_millis) / 1e3;
        let unknown = || "?".to_owned();
        Ok(match letter {
            b'%' => "%".into(),
            b's' => self.started.to_string(),
            b't' => total.to_string(),
            b'r' => self.running.to_string(),
            b'u' => (total - self.started).to_string(),
            b'f' => finished.to_string(),
            b'o' if finished == 0 && self.now_millis == 0 => "-nan".into(),
            b'o' => format!("{:.1}", f64::from(finished) / elapsed),
            b'c' => self.current_rate().map_or_else(unknown, |rate| format!("{rate:.1}")),
            b'p' => format!("{:3}%", 100 * u64::from(finished) / u64::from(total.max(1))),
            b'P' => format!("{:3}%", (100.0 * self.share_done()) as u32),
            b'e' => format!("{elapsed:.3}"),
            b'E' => self.seconds_left().map_or_else(unknown, |left| format!("{left:.3}")),
            b'w' => self.clock(elapsed),
            b'W' => self.seconds_left().map_or_else(unknown, |left| self.clock(left)),
            _ => return Err(letter),
        })
    }

    /// The time spent and the time left both show hours if one of them needs to.
    fn clock(&self, seconds: f64) -> String {
        let seconds = seconds as u64;
        if self.now_millis >= 3_600_000 || self.seconds_left().is_some_and(|left| left >= 3600.0) {
            format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        } else {
            format!("{:02}:{:02}", seconds / 60, seconds % 60)
        }
    }

    fn current_rate(&mut self) -> Option<f64> {
        if self.recent.back().is_none_or(|&(count, _)| count != self.finished.count) {
            if self.recent.len() == self.window {
                self.recent.pop_front();
            }
            self.recent.push_back((self.finished.count, self.now_millis));
            let span = self.now_millis.saturating_sub(self.recent[0].1);
            if span > 0 {
                self.current_rate = Some(self.recent.len() as f64 / (f64::from(span) / 1e3));
            }
        }
        self.current_rate
    }

    fn seconds_left(&self) -> Option<f64> {
        let (share, now) = (self.share_done(), f64::from(self.now_millis));
        (share > 0.0).then(|| (now / share - now) / 1e3)
    }

    /// Of the sum of all durations. An edge with no usable history is taken to be an average one.
    fn share_done(&self) -> f64 {
        let foreseen = if self.is_history_usable() { self.remaining } else { Edges::default() };
        let timed_count = f64::from(self.finished.count) + f64::from(foreseen.known_count);
        let timed_millis = self.spent_millis as f64 + foreseen.known_millis as f64;
        if timed_count == 0.0 || timed_millis == 0.0 {
            return 0.0;
        }
        let untimed_count = f64::from(self.remaining.count.saturating_sub(foreseen.known_count));
        self.spent_millis as f64 / (timed_millis + timed_millis / timed_count * untimed_count)
    }

    /// A build that a compiler's cache served says nothing of one that it does not, and the other way round.
    fn is_history_usable(&self) -> bool {
        if self.remaining.known_count == 0 || self.remaining.known_millis == 0 {
            return false;
        }
        let mut all = self.finished;
        all.add(self.remaining);
        let is_too_early = self.now_millis < 15_000 || 20 * u64::from(self.finished.count) < all.count.into();
        let now = self.spent_millis as f64 / f64::from(self.finished.count);
        let before = all.known_millis as f64 / f64::from(all.known_count);
        is_too_early || now.max(before) < 10.0 * now.min(before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One edge of four has finished, in `spent_millis`. Each took `previous_millis` before.
    fn line(format: &str, spent_millis: u32, previous_millis: Option<u32>) -> String {
        let mut progress = Progress { started: 2, running: 2, now_millis: spent_millis, ..Progress::new(2) };
        progress.spent_millis = spent_millis.into();
        progress.finished = Edges::one(previous_millis);
        (0..3).for_each(|_| progress.remaining.add(Edges::one(previous_millis)));
        String::from_utf8(progress.format(format.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn placeholders_are_filled_in() {
        for (format, spent, previous, expected) in [
            ("%s %t %r %u %f %p %%", 500, None, "2 4 2 2 1  25% %"),
            ("%o %c %e %w", 500, None, "2.0 ? 0.500 00:00"),
            ("%E %W %P", 0, None, "? ?   0%"),
            ("%E %W %P", 30_000, None, "90.000 01:30  25%"),
            ("%E %P", 1_000, Some(3_000), "9.000  10%"),
            ("%E", 20_000, Some(10), "60.000"),
            ("%w %W", 1_800_000, None, "0:30:00 1:30:00"),
        ] {
            assert_eq!(line(format, spent, previous), expected);
        }
        assert_eq!(Progress::new(1).format(b"%x"), Err(b'x'));
    }
}
