//! A random flow of small numbers, as rules for lmake and as a function that a clean build must equal.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::hold;
use crate::harness::Repo;

pub const SOURCE_COUNT: usize = 6;
/// The first sources always exist; the others come and go.
pub const FIXED_SOURCE_COUNT: usize = 3;
/// A job that reads this fails.
pub const POISON: u32 = 9;
/// So few that a job often makes the same value again.
pub const MODULUS: u32 = 4;
/// What a target holds while its job runs, and after it fails.
pub const UNFINISHED: u32 = 8;

pub fn source_name(index: usize) -> String {
    format!("src/s{index}")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Number(u32),
    Absent,
    Error,
}

pub enum Read {
    Static(String),
    Hidden(String),
    /// What it reads depends on what it has read so far.
    Either(String, String),
}

pub struct Job {
    pub reads: Vec<Read>,
    /// It makes `pN/0` or `pN/1`, instead of `tN`.
    pub is_star: bool,
    pub salt: u32,
}

pub struct Flow {
    pub jobs: Vec<Job>,
    pub sources: BTreeMap<String, u32>,
}

impl Flow {
    pub fn random(random: &mut Rng) -> Self {
        let sources = (0..SOURCE_COUNT).filter(|&index| index < FIXED_SOURCE_COUNT || index % 2 == 0);
        let mut flow =
            Self { jobs: Vec::new(), sources: sources.map(|index| (source_name(index), 1)).collect() };
        for _ in 0..random.usize(4..12) {
            let targets: Vec<_> = (0..flow.jobs.len()).flat_map(|job| flow.targets(job)).collect();
            let pick = |random: &mut Rng, source_count| match random.choice(&targets) {
                Some(target) if random.u32(..3) > 0 => target.clone(),
                _ => source_name(random.usize(..source_count)),
            };
            let reads = (0..random.usize(1..5)).map(|_| match random.u32(..4) {
                0 => Read::Static(pick(random, FIXED_SOURCE_COUNT)),
                1 => Read::Either(pick(random, SOURCE_COUNT), pick(random, SOURCE_COUNT)),
                _ => Read::Hidden(pick(random, SOURCE_COUNT)),
            });
            let mut reads: Vec<_> = reads.collect();
            reads.sort_by_key(|read| !matches!(read, Read::Static(_)));
            flow.jobs.push(Job { reads, is_star: random.u32(..5) == 0, salt: 0 });
        }
        flow
    }

    pub fn targets(&self, job: usize) -> Vec<String> {
        if self.jobs[job].is_star {
            vec![format!("p{job}/0"), format!("p{job}/1")]
        } else {
            vec![format!("t{job}")]
        }
    }

    /// Each run adds a line to `../log`: the job, its salt, and `FILE=VALUE` for each file that it read.
    pub fn rules(&self, repo: &Repo) -> String {
        let log = repo.outside("log");
        let mut rules = format!(
            "class Base(Rule):\n    cmd = '''\n\
             take() {{ v=none; if [ -e $1 ]; then read v rest < $1; fi; trace=\"$trace $1=$v\"\n\
             case $v in {POISON}) bad=1;; [0-8]) sum=$((3 * sum + v + 1));; esac; }}\n\
             check() {{ if [ -n \"$bad\" ]; then echo $trace >> {log}; exit 1; fi; }}'''\n"
        );
        for (index, job) in self.jobs.iter().enumerate() {
            let mut script = format!("trace=\"{index} {}\"; sum={}", job.salt, job.salt);
            if !job.is_star && index % 2 == 1 {
                script += &format!("; echo {UNFINISHED} > t{index}");
            }
            let mut deps = String::new();
            for (rank, read) in job.reads.iter().enumerate() {
                script += &match read {
                    Read::Static(file) => {
                        deps += &format!("'D{rank}': '{file}', ");
                        format!("; take {file}")
                    }
                    Read::Hidden(file) => format!("; check; take {file}"),
                    Read::Either(even, odd) => {
                        format!("; check; if ((sum % 2)); then take {odd}; else take {even}; fi")
                    }
                };
            }
            let (pattern, file) = match job.is_star {
                true => (format!("p{index}/{{*:[01]}}"), format!("p{index}/$((sum / {MODULUS} % 2))")),
                false => (format!("t{index}"), format!("t{index}")),
            };
            script += &format!("; {}", hold::point(repo, index));
            rules += &format!(
                "class J{index}(Base):\n    targets = {{'OUT': '{pattern}'}}\n    deps = {{{deps}}}\n    \
                 cmd = '{script}; check; echo $trace >> {log}; echo $((sum % {MODULUS})) > {file}'\n"
            );
        }
        rules
    }

    /// `Absent` if the rule does not apply, for want of a static dependency.
    fn sum(&self, job: usize) -> Value {
        let reads = &self.jobs[job].reads;
        if reads.iter().any(|read| matches!(read, Read::Static(file) if !self.is_buildable(file))) {
            return Value::Absent;
        }
        let mut sum = self.jobs[job].salt;
        for read in reads {
            let file = match read {
                Read::Static(file) | Read::Hidden(file) => file,
                Read::Either(even, odd) => [even, odd][sum as usize % 2],
            };
            match self.value(file) {
                Value::Error | Value::Number(POISON) => return Value::Error,
                Value::Number(number) => sum = 3 * sum + number + 1,
                Value::Absent => {}
            }
        }
        Value::Number(sum)
    }

    fn is_buildable(&self, file: &str) -> bool {
        self.value(file) != Value::Absent
    }

    pub fn maker(&self, file: &str) -> Option<usize> {
        (0..self.jobs.len()).find(|&job| self.targets(job).iter().any(|target| target == file))
    }

    /// What a clean build gives.
    pub fn value(&self, file: &str) -> Value {
        let Some(job) = self.maker(file) else {
            return self.sources.get(file).map_or(Value::Absent, |&number| Value::Number(number));
        };
        match self.sum(job) {
            Value::Number(sum)
                if self.jobs[job].is_star && file != format!("p{job}/{}", sum / MODULUS % 2) =>
            {
                Value::Absent
            }
            Value::Number(sum) => Value::Number(sum % MODULUS),
            other => other,
        }
    }
}
