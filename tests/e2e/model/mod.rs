//! Random flows, edits and faults, checked against a model: each build equals a clean one, no job runs
//! without cause, and nothing that the user wrote is lost. `LMAKE_SEEDS=FIRST..END` chooses other seeds.

mod flow;
mod hold;
mod knit;
mod ninja;
mod user;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{env, fs, thread};

use fastrand::Rng;

use crate::harness::{Background, Outcome, Repo};
use flow::{FIXED_SOURCE_COUNT, Flow, POISON, SOURCE_COUNT, Value, source_name};
use hold::Hold;
use user::UserFiles;

const STEPS: usize = 14;

struct World {
    repo: Repo,
    random: Rng,
    flow: Flow,
    user: UserFiles,
    watch: bool,
    has_cache: bool,
    /// The line that each job logged when it last ran.
    last_runs: BTreeMap<usize, String>,
    /// Jobs that may run once with nothing changed: their target was spoilt, or their run was.
    excused: BTreeSet<usize>,
    /// All that was done, to read after a failure.
    story: String,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (flow, watch) = (Flow::random(&mut random), random.u32(..5) > 0);
        let (last_runs, excused) = Default::default();
        let world = Self {
            repo: Repo::bare(),
            random,
            flow,
            user: UserFiles::default(),
            watch,
            has_cache: seed % 4 == 3,
            last_runs,
            excused,
            story: format!("seed {seed}\n"),
        };
        world.flow.sources.iter().for_each(|(name, number)| world.repo.write(name, format!("{number}\n")));
        world.write_manifest();
        world.write_rules();
        world
    }

    fn write_rules(&self) {
        let watch = if self.watch { "True" } else { "False" };
        let rules = self.flow.rules(&self.repo);
        // With a new `repo` key each time, a job comes to have several entries.
        let cache = format!(
            "config.caches.team = dict(tag='dir', dir='..', repo={}, size=10**7)\nRule.cache = 'team'\n",
            self.story.len()
        );
        let cache = if self.has_cache { &cache } else { "" };
        self.repo.write(
            "Lmakefile.py",
            format!("from lmake import Rule, config\nconfig.watch = {watch}\n{cache}{rules}"),
        );
    }

    fn write_manifest(&self) {
        self.repo
            .write("Manifest", self.flow.sources.keys().map(|name| format!("{name}\n")).collect::<String>());
    }

    fn tell(&mut self, what: impl std::fmt::Display) {
        self.story += &format!("{what}\n");
    }

    #[track_caller]
    fn require(&self, holds: bool, promise: &str) {
        assert!(holds, "{}\n{}\nBROKEN: {promise}", self.repo.read("Lmakefile.py"), self.story);
    }

    fn edit_source(&mut self) {
        let name = self.random.choice(self.flow.sources.keys().cloned().collect::<Vec<_>>()).unwrap();
        let number = if self.random.u32(..10) == 0 { POISON } else { self.random.u32(..4) };
        let (path, text, style) = (self.repo.path(&name), format!("{number}\n"), self.random.u32(..4));
        match style {
            0 => fs::write(&path, text).unwrap(),
            1 => {
                let modified = path.metadata().unwrap().modified().unwrap();
                fs::write(&path, text).unwrap();
                fs::File::open(&path).unwrap().set_modified(modified).unwrap();
            }
            2 => {
                self.repo.write(self.repo.outside("saved"), text);
                fs::rename(self.repo.outside("saved"), &path).unwrap();
            }
            _ => drop(self.repo.sh(&format!(
                "cp -a src ../new; echo {number} > ../new/{}; rm -rf ../old; mv src ../old; mv ../new src",
                name.trim_start_matches("src/")
            ))),
        }
        self.tell(format!("{name} = {number}, in style {style}"));
        self.flow.sources.insert(name, number);
    }

    fn add_or_remove_source(&mut self) {
        let name = source_name(self.random.usize(FIXED_SOURCE_COUNT..SOURCE_COUNT));
        if self.flow.sources.remove(&name).is_some() {
            self.repo.remove(&name);
        } else {
            self.repo.write(&name, "2\n");
            self.flow.sources.insert(name.clone(), 2);
        }
        self.write_manifest();
        self.tell(format!("{name} comes or goes"));
    }

    fn random_target(&mut self) -> String {
        let job = self.random.usize(..self.flow.jobs.len()).max(self.random.usize(..self.flow.jobs.len()));
        self.random.choice(self.flow.targets(job)).unwrap()
    }

    fn spoil_target(&mut self) {
        let target = self.random_target();
        let job = self.flow.maker(&target).unwrap();
        let is_star = self.flow.jobs[job].is_star;
        let name = match self.random.u32(..8) {
            0 if is_star => Some(format!("p{job}/notes")),
            // What is left of a rule that no longer applies would be dangling.
            _ if self.flow.value(&target) == Value::Absent => None,
            0 => {
                self.user.remove(&self.repo, &target);
                Some(format!("{target}/notes"))
            }
            1..3 => None,
            // A star job may write over a file that lmake does not know to be its target.
            _ => (!is_star || self.repo.exists(&target)).then(|| target.clone()),
        };
        match &name {
            Some(name) => self.user.write(&self.repo, name),
            None => self.user.remove(&self.repo, &target),
        }
        self.excused.insert(job);
        self.tell(name.map_or(format!("{target} is removed"), |name| format!("{name} is written by hand")));
    }

    fn clean(&mut self) {
        let target = if self.random.bool() { self.random_target() } else { String::new() };
        self.tell(self.repo.try_lmake(&format!("--clean {target}")));
        self.excused.extend(0..self.flow.jobs.len());
        self.check_nothing_is_lost();
    }

    fn check_nothing_is_lost(&self) {
        let lost = self.user.lost(&self.repo);
        self.require(lost.is_none(), &format!("nothing of the user's is lost, such as {lost:?}"));
        for (name, number) in &self.flow.sources {
            let is_intact = fs::read_to_string(self.repo.path(name)).ok() == Some(format!("{number}\n"));
            self.require(is_intact, &format!("the source {name} is left alone"));
        }
    }

    fn change_rule(&mut self) {
        let job = self.random.usize(..self.flow.jobs.len());
        self.flow.jobs[job].salt += 1;
        self.write_rules();
        self.tell(format!("J{job} changes"));
    }

    fn start(&mut self, target: &str) -> Background {
        self.repo.start(&format!("-m -j {} {target}", self.random.u32(1..4)))
    }

    fn take_runs(&mut self) -> Vec<(usize, String)> {
        let log = fs::read_to_string(self.repo.outside("log")).unwrap_or_default();
        self.repo.write(self.repo.outside("log"), "");
        self.tell(&log);
        log.lines().map(|line| (line.split(' ').next().unwrap().parse().unwrap(), line.to_owned())).collect()
    }

    /// Whether a job that logged this line would now read the same.
    fn is_current(&self, job: usize, line: &str) -> bool {
        let mut words = line.split(' ').skip(1);
        words.next() == Some(&self.flow.jobs[job].salt.to_string())
            && words.filter_map(|word| word.split_once('=')).all(|(file, seen)| match self.flow.value(file) {
                Value::Number(number) => seen == number.to_string(),
                Value::Absent => seen == "none",
                Value::Error => false,
            })
    }

    fn check_causes(&mut self, outcomes: &[Outcome]) {
        // A job that reads a file while another writes it cannot know what it read.
        let events = outcomes.iter().flat_map(Outcome::events);
        let unsure = events.filter(|event| ["rerun", "may_rerun", "dep_err"].contains(&event.keyword));
        let unsure: Vec<usize> = unsure.map(|event| event.rule[1..].parse().unwrap()).collect();
        // A hit leaves no line in the log, and is reported as a rerun if it is thrown away.
        for event in outcomes.iter().flat_map(Outcome::events) {
            if self.has_cache && ["hit_done", "hit_steady", "rerun", "dep_err"].contains(&event.keyword) {
                self.last_runs.remove(&event.rule[1..].parse().unwrap());
            }
        }
        let mut has_run = BTreeSet::new();
        for (job, line) in self.take_runs() {
            let is_again = !has_run.insert(job);
            let is_excused = self.excused.remove(&job) || (is_again && unsure.contains(&job));
            let last = self.last_runs.insert(job, line);
            self.require(
                is_excused || last.is_none_or(|last| !self.is_current(job, &last)),
                &format!("J{job} ran without cause"),
            );
        }
        let ends_unsure = |job: &usize| {
            let is_last_unsure = |outcome: &Outcome| {
                let last = outcome.events().into_iter().rfind(|event| event.rule == format!("J{job}"));
                last.is_some_and(|event| event.keyword == "dep_err")
            };
            has_run.contains(job) && outcomes.iter().any(is_last_unsure)
        };
        self.excused.extend(unsure.into_iter().filter(ends_unsure));
    }

    fn check_result(&mut self, target: &str, outcome: &Outcome) {
        match self.flow.value(target) {
            Value::Number(number) => {
                self.require(outcome.code == Some(0), &format!("{target} can be built"));
                self.require(
                    self.repo.read(target) == format!("{number}\n"),
                    &format!("{target} is {number} in a clean build"),
                );
            }
            value => {
                self.require(outcome.code == Some(1), &format!("{target} is {value:?} in a clean build"))
            }
        }
    }

    /// What a rule made before it ceased to apply is dangling, and the user removes it.
    fn remove_orphans(&mut self) {
        for job in 0..self.flow.jobs.len() {
            let targets = self.flow.targets(job);
            if targets.iter().all(|target| self.flow.value(target) == Value::Absent) {
                for target in targets.iter().filter(|target| self.repo.exists(target)) {
                    self.user.remove(&self.repo, target);
                    self.excused.insert(job);
                }
            }
        }
    }

    fn build(&mut self, client_count: usize) {
        self.remove_orphans();
        let targets: Vec<_> = (0..client_count).map(|_| self.random_target()).collect();
        let clients: Vec<_> = targets.iter().map(|target| self.start(target)).collect();
        let outcomes: Vec<_> = clients.into_iter().map(Background::finish).collect();
        outcomes.iter().for_each(|outcome| self.tell(outcome));
        self.check_nothing_is_lost();
        self.check_causes(&outcomes);
        targets.iter().zip(&outcomes).for_each(|(target, outcome)| self.check_result(target, outcome));
    }

    /// Nothing is asked of this build but that it ends and loses nothing; the next must be right.
    fn disturbed_build(&mut self, fault: u32) {
        let (target, is_timed) = (self.random_target(), self.random.bool());
        let held: Vec<_> = (0..self.flow.jobs.len()).filter(|_| self.random.bool() && !is_timed).collect();
        let hold = Hold::new(&self.repo, held.into_iter());
        // Without `-m`, a hand edit may stop the build.
        let mut client = if fault == 3 { self.repo.start(&target) } else { self.start(&target) };
        if is_timed {
            thread::sleep(Duration::from_micros(self.random.u64(..40_000)));
        }
        let is_running = is_timed || hold.wait(&self.repo, &mut client);
        match fault {
            0 => self.edit_source(),
            1 if is_running => client.interrupt(),
            2 => self.repo.kill_server_if_any(),
            _ => {}
        }
        drop(hold);
        let outcome = client.finish();
        self.tell(format!("with fault {fault}: {outcome}"));
        self.check_nothing_is_lost();
        self.take_runs();
        self.excused.extend(0..self.flow.jobs.len());
    }

    fn step(&mut self) {
        for _ in 0..self.random.u32(..3) {
            match self.random.u32(..15) {
                0..6 => self.edit_source(),
                6..11 => self.spoil_target(),
                11 => self.add_or_remove_source(),
                12 => self.change_rule(),
                13 => self.clean(),
                _ => drop(self.repo.lmake("--stop")),
            }
        }
        match self.random.u32(..20) {
            fault @ 0..4 => self.disturbed_build(fault),
            4..8 => self.build(3),
            _ => self.build(1),
        }
    }
}

fn for_each_seed(default_seeds: &str, check: impl Fn(u64) + Sync) {
    let seeds = env::var("LMAKE_SEEDS").unwrap_or(default_seeds.into());
    let (first, end) = seeds.split_once("..").expect("LMAKE_SEEDS is FIRST..END");
    let (next, end) = (AtomicU64::new(first.parse().unwrap()), end.parse().unwrap());
    let failed = Mutex::new(Vec::new());
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < end
        {
            if panic::catch_unwind(AssertUnwindSafe(|| check(seed))).is_err() {
                failed.lock().unwrap().push(seed);
            }
        }
    };
    thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(drop));
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
fn every_build_equals_a_clean_one_no_job_runs_without_cause_and_nothing_is_lost() {
    for_each_seed("0..16", |seed| {
        let mut world = World::new(seed);
        (0..STEPS).for_each(|_| world.step());
        world.build(2);
    });
}
