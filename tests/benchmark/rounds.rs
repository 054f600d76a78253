//! Has the contenders take turns, and works out medians and ratios from what they measure.

use std::collections::BTreeMap;
use std::fmt::Display;

use clap::ValueEnum;

use crate::Result;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Figure {
    /// A build from nothing
    Full,
    #[value(skip)]
    Rebuild,
    /// Nothing to do, with the server running
    Warm,
    /// Nothing to do, with the server stopped
    Cold,
    /// One header edited: five compiles, a link and the top job
    Edit,
    /// The peak resident size of the tool, or of lmake's server, over the builds that are run
    Memory,
    #[value(skip)]
    RunnerMemory,
    /// All that the tool keeps on disk, once its server has stopped
    State,
    /// The part of the state that is lmake's database
    Store,
    /// The server's own processor time over a full build, for each job
    ServerTime,
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// In seconds, or in bytes.
    pub value: f64,
    /// For the length of a build, the seconds for which processors were busy.
    pub processor: Option<f64>,
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self { value, processor: None }
    }
}

impl Sample {
    /// Processor times are counted in clock ticks, which only a mean evens out.
    pub fn of_repeats(repeats: &[Self]) -> Option<Self> {
        let processor: Option<f64> = repeats.iter().map(|sample| sample.processor).sum();
        let value = Spread::of(repeats.iter().map(|sample| sample.value))?.median;
        Some(Self { value, processor: processor.map(|sum| sum / repeats.len() as f64) })
    }
}

/// What one contender measured in one turn.
pub type Round = BTreeMap<Figure, Sample>;

#[derive(Clone, Copy)]
pub struct Spread {
    pub lowest: f64,
    pub median: f64,
    pub highest: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&lowest, &highest) = values.first().zip(values.last())?;
        Some(Self {
            lowest,
            median: (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0,
            highest,
        })
    }
}

/// The rounds of each contender, by its name.
pub struct Results(pub Vec<(String, Vec<Round>)>);

impl Results {
    /// Each round starts with the next contender, so that none always finds what the same other one left.
    pub fn take_turns<T: Display>(
        title: &str,
        rounds: usize,
        contenders: &[T],
        mut turn: impl FnMut(&T) -> Result<Round>,
    ) -> Result<Self> {
        let mut results: Vec<_> = contenders.iter().map(|it| (it.to_string(), Vec::new())).collect();
        for round in 0..rounds {
            for index in (0..contenders.len()).map(|place| (round + place) % contenders.len()) {
                let (name, taken) = &mut results[index];
                eprintln!("{title}: round {} of {rounds}, {name}", round + 1);
                taken.push(turn(&contenders[index]).map_err(|error| format!("{title}, {name}: {error}"))?);
            }
        }
        Ok(Self(results))
    }

    fn samples(&self, name: &str, figure: Figure) -> impl Iterator<Item = Sample> {
        let rounds = self.0.iter().filter(move |row| row.0 == name).flat_map(|row| &row.1);
        rounds.filter_map(move |round| round.get(&figure).copied())
    }

    pub fn value(&self, name: &str, figure: Figure) -> Option<Spread> {
        Spread::of(self.samples(name, figure).map(|sample| sample.value))
    }

    pub fn processor(&self, name: &str, figure: Figure) -> Option<f64> {
        Some(Spread::of(self.samples(name, figure).filter_map(|sample| sample.processor))?.median)
    }

    /// The ratio of the medians, between the lowest and the highest ratio within a round.
    pub fn ratio(&self, name: &str, peer: &str, figure: Figure) -> Option<Spread> {
        let pairs = self.samples(name, figure).zip(self.samples(peer, figure));
        let within_rounds = Spread::of(pairs.map(|(ours, theirs)| ours.value / theirs.value))?;
        let median = self.value(name, figure)?.median / self.value(peer, figure)?.median;
        Some(Spread { median, ..within_rounds })
    }
}
