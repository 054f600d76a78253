//! A random project: its sources, its edges, and which files each edge reads.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::model::flow::{FIXED_SOURCE_COUNT, SOURCE_COUNT};

pub const HEADER_COUNT: usize = 2;

pub fn source_name(index: usize) -> String {
    format!("../src/s{index}")
}

#[derive(Clone, Copy, PartialEq)]
pub enum File {
    Source(usize),
    Output(usize),
    /// It stands for the first where the edge has only one.
    SecondOutput(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Explicit,
    Implicit,
    /// An implicit input that the job does not open.
    Unopened,
    OrderOnly,
    /// The manifest does not name it. The job fails without it if it `is_needed`.
    Forgotten {
        is_needed: bool,
    },
    /// Forgotten, and read only while this source is odd.
    Sometimes(usize),
    /// Read, and named by the edge's dyndep file, while this source is odd.
    Scanned(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    Restat,
    Phony,
    /// Its output is empty, and its result is in an undeclared file. If no trace shows that one, only the date of
    /// the stamp can tell of a change.
    Stamp {
        is_traced: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Depfile {
    Kept,
    Gcc,
}

pub struct Edge {
    pub kind: Kind,
    pub inputs: Vec<(Link, File)>,
    /// It is looked for in `first`, then in `second`.
    pub header: Option<usize>,
    pub lists_headers: bool,
    pub has_second_output: bool,
    pub has_response_file: bool,
    pub writes_log: bool,
    pub depfile: Option<Depfile>,
    pub pool: Option<&'static str>,
    pub validation: Option<usize>,
    pub salt: u32,
}

impl Edge {
    /// A cache knows only what the trace shows.
    pub fn random(random: &mut Rng, index: usize, has_cache: bool) -> Self {
        let kind = match random.u32(..10) {
            0 if index > 0 => Kind::Phony,
            1 => Kind::Stamp { is_traced: has_cache || random.bool() },
            2..4 => Kind::Restat,
            _ => Kind::Plain,
        };
        let pool =
            [Some("narrow"), Some("narrow"), Some("console")].get(random.usize(..12)).copied().flatten();
        let input = |random: &mut Rng| {
            let link = match random.u32(..if kind == Kind::Phony { 7 } else { 12 }) {
                0..3 => Link::Explicit,
                3 => Link::Implicit,
                4 => Link::Unopened,
                5..7 => Link::OrderOnly,
                // A failure on the terminal cannot be taken back.
                7..10 => Link::Forgotten { is_needed: random.bool() && pool != Some("console") },
                10 => Link::Sometimes(random.usize(..FIXED_SOURCE_COUNT)),
                _ => Link::Scanned(random.usize(..FIXED_SOURCE_COUNT)),
            };
            let may_be_absent = matches!(link, Link::Forgotten { is_needed: false } | Link::Sometimes(_));
            let file = match random.u32(..5) {
                0..2 if index > 0 => File::Output(random.usize(..index)),
                2 if index > 0 => File::SecondOutput(random.usize(..index)),
                _ => File::Source(
                    random.usize(..if may_be_absent { SOURCE_COUNT } else { FIXED_SOURCE_COUNT }),
                ),
            };
            (link, file)
        };
        Self {
            kind,
            inputs: (0..random.usize(1..5)).map(|_| input(random)).collect(),
            header: (random.u32(..3) == 0).then(|| random.usize(..HEADER_COUNT)),
            lists_headers: random.u32(..10) == 0,
            has_second_output: matches!(kind, Kind::Plain | Kind::Restat) && random.u32(..3) == 0,
            has_response_file: random.u32(..5) == 0,
            writes_log: random.u32(..5) == 0,
            depfile: [Depfile::Kept, Depfile::Gcc].get(random.usize(..5)).copied(),
            pool,
            validation: (random.u32(..8) == 0).then(|| random.usize(..index + 4)),
            salt: 0,
        }
    }

    /// Its dyndep file is then what declares its second output.
    pub fn is_scanned(&self) -> bool {
        self.inputs.iter().any(|(link, _)| matches!(link, Link::Scanned(_)))
    }
}

impl File {
    pub fn maker(self) -> Option<usize> {
        match self {
            Self::Source(_) => None,
            Self::Output(index) | Self::SecondOutput(index) => Some(index),
        }
    }
}

pub fn output_name(index: usize) -> String {
    if index % 3 == 2 { format!("deep/o{index}") } else { format!("o{index}") }
}

pub fn side_name(index: usize, is_traced: bool) -> String {
    format!("{}side{index}", if is_traced { "" } else { ".ninja_" })
}

pub struct Project {
    pub edges: Vec<Edge>,
    pub sources: BTreeMap<String, u32>,
    pub has_generator: bool,
}

impl Project {
    pub fn random(random: &mut Rng, has_cache: bool) -> Self {
        let headers = (0..HEADER_COUNT).map(|index| format!("../src/second/h{index}"));
        Self {
            edges: (0..random.usize(4..11)).map(|index| Edge::random(random, index, has_cache)).collect(),
            sources: (0..=FIXED_SOURCE_COUNT).map(source_name).chain(headers).map(|name| (name, 1)).collect(),
            has_generator: random.u32(..3) == 0,
        }
    }

    pub fn name(&self, link: Link, file: File) -> String {
        let is_known = |edge: &Edge| !edge.is_scanned() || matches!(link, Link::Scanned(_));
        match file {
            File::Source(index) => source_name(index),
            File::SecondOutput(index)
                if self.edges[index].has_second_output && is_known(&self.edges[index]) =>
            {
                output_name(index) + ".more"
            }
            File::Output(index) | File::SecondOutput(index) => output_name(index),
        }
    }

    /// The declared files that its commands write.
    pub fn outputs(&self, index: usize) -> Vec<String> {
        let edge = &self.edges[index];
        let first = (edge.kind != Kind::Phony).then(|| output_name(index));
        let second = edge.has_second_output.then(|| output_name(index) + ".more");
        [first, second, edge.is_scanned().then(|| format!("scan{index}"))].into_iter().flatten().collect()
    }

    pub fn is_active(&self, link: Link) -> bool {
        match link {
            Link::Sometimes(source) | Link::Scanned(source) => self.sources[&source_name(source)] % 2 == 1,
            _ => true,
        }
    }

    /// The edges that the manifest may put just before this one.
    fn needs(&self, index: usize) -> impl Iterator<Item = (Link, usize)> {
        let inputs = self.edges[index].inputs.iter().filter_map(|&(link, file)| Some((link, file.maker()?)));
        inputs.filter(|(link, _)| !matches!(link, Link::Forgotten { .. } | Link::Sometimes(_)))
    }

    /// Whether the manifest leads from `index` to `goal` through a `restat` edge.
    fn may_cut_off(&self, index: usize, goal: usize, has_met_restat: bool) -> bool {
        self.needs(index).any(|(_, need)| match need == goal {
            true => has_met_restat,
            false => self.may_cut_off(need, goal, has_met_restat || self.edges[need].kind == Kind::Restat),
        })
    }

    /// What the job of `reader` opens for one of its inputs: only files for which a rebuild is promised.
    pub fn opened(&self, reader: usize, link: Link, file: File) -> Vec<String> {
        let Some(maker) = file.maker().filter(|_| link != Link::Unopened) else {
            return (link != Link::Unopened).then(|| self.name(link, file)).into_iter().collect();
        };
        let is_input = matches!(link, Link::Explicit | Link::Implicit | Link::Scanned(_));
        match self.edges[maker].kind {
            _ if !is_input && self.may_cut_off(reader, maker, false) => Vec::new(),
            Kind::Plain | Kind::Restat => vec![self.name(link, file)],
            _ if !is_input && link != Link::OrderOnly => Vec::new(),
            Kind::Stamp { is_traced } if is_traced || is_input => vec![side_name(maker, is_traced)],
            Kind::Stamp { .. } => Vec::new(),
            Kind::Phony => {
                let inner = self.edges[maker].inputs.iter().filter(|(inner, _)| *inner != Link::OrderOnly);
                let link = if is_input { Link::Implicit } else { link };
                inner.flat_map(|&(_, file)| self.opened(reader, link, file)).collect()
            }
        }
    }

    pub fn validation(&self, index: usize) -> Option<usize> {
        self.edges[index].validation.filter(|&other| other != index && other < self.edges.len())
    }

    /// The edges that the manifest and its dyndep files ask for.
    pub fn needed(&self, goals: &[usize]) -> BTreeSet<usize> {
        let (mut needed, mut waiting) = (BTreeSet::new(), goals.to_vec());
        while let Some(index) = waiting.pop() {
            if needed.insert(index) {
                waiting.extend(
                    self.needs(index).filter(|&(link, _)| self.is_active(link)).map(|(_, need)| need),
                );
                waiting.extend(self.validation(index));
            }
        }
        needed
    }
}
