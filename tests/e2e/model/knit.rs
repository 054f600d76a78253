//! The same random flows as Knitfiles. A star job's target is then its directory.
//!
//! Unlike lmake, Knit lets a hand edit of a target stand until the recipe runs, and the recipe then replaces it.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{fs, thread};

use fastrand::Rng;
use nix::sys::signal::Signal;

use super::flow::{FIXED_SOURCE_COUNT, Flow, MODULUS, POISON, Read, SOURCE_COUNT, UNFINISHED, source_name};
use super::hold::{self, Hold};
use super::user::{HANDWRITTEN, UserFiles};
use super::{STEPS, for_each_seed};
use crate::harness::{Background, Repo};

struct World {
    repo: Repo,
    random: Rng,
    flow: Flow,
    user: UserFiles,
    /// All that was done, to read after a failure.
    story: String,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (flow, story) = (Flow::random(&mut random), format!("seed {seed}\n"));
        let mut world = Self { repo: Repo::bare(), random, flow, user: UserFiles::default(), story };
        world.flow.sources.iter().for_each(|(name, number)| world.repo.write(name, format!("{number}\n")));
        for job in 0..world.flow.jobs.len() {
            let (steps, log) = (world.steps(job), world.repo.outside("log"));
            let hold = hold::point(&world.repo, job);
            // A file that was only found absent with `stat` would not count, so `take` opens it.
            let functions = format!(
                "take() {{ v=none; read v rest 2>/dev/null < $1 || return 0; sum=$((3 * sum + v + 1)); }}\n\
                 check() {{ [ x$v != x{POISON} ] || exit 1; }}\n\
                 claim() {{ printf 'replaces %s\\n' $* >> {log}; }}\n\
                 hold() {{ {hold}; }}\n\
                 echo runs {job} >> {log}; sum=$1\n"
            );
            world.repo.write(format!("jobs/{job}"), format!("{functions}{steps}\n"));
            world.tell(format!("jobs/{job}: {steps}"));
        }
        world.write_knitfile();
        world
    }

    fn target(&self, job: usize) -> String {
        format!("{}{job}", if self.flow.jobs[job].is_star { 'p' } else { 't' })
    }

    /// Only a read that always happens can fail: which others do depends on the order of the recipes.
    fn steps(&self, job: usize) -> String {
        let files = self.flow.targets(job).join(" ");
        let claim = match self.flow.jobs[job].is_star {
            true => format!("claim {files}; mkdir -p p{job}; rm -f {files}; echo {UNFINISHED} > p{job}/0"),
            false => format!("claim {files}; echo {UNFINISHED} > t{job}"),
        };
        let reads = self.flow.jobs[job].reads.iter().map(|read| match read {
            Read::Static(file) | Read::Hidden(file) => format!("take {file}; check; "),
            Read::Either(even, odd) => {
                format!("if [ $((sum % 2)) = 1 ]; then take {odd}; else take {even}; fi; ")
            }
        });
        let reads: String = reads.collect();
        let output = match self.flow.jobs[job].is_star {
            true => format!("rm p{job}/0; echo $((sum % {MODULUS})) > p{job}/$((sum / {MODULUS} % 2))"),
            false => format!("echo $((sum % {MODULUS})) > t{job}"),
        };
        // Some recipes fail or are stopped with their target half written, and some before they touch it.
        match job % 2 {
            0 => format!("{reads}hold; {claim}; {output}"),
            _ => format!("{claim}; {reads}hold; {output}"),
        }
    }

    fn write_knitfile(&self) {
        let targets: Vec<_> = (0..self.flow.jobs.len()).map(|job| self.target(job)).collect();
        let mut text = format!("return b{{\n$ all:V: {}\n", targets.join(" "));
        for (index, job) in self.flow.jobs.iter().enumerate() {
            let declared = job.reads.iter().filter_map(|read| match read {
                Read::Static(file) => {
                    Some(self.flow.maker(file).map_or(file, |maker| &targets[maker]).as_str())
                }
                Read::Hidden(_) | Read::Either(..) => None,
            });
            let declared = declared.collect::<Vec<_>>().join(" ");
            text += &format!("$ {}: {declared}\n    sh jobs/{index} {}\n", targets[index], job.salt);
        }
        self.repo.write("Knitfile", text + "}\n");
    }

    /// The files after a clean build, but for the hand edits that still stand. `None` if a recipe fails.
    fn clean_build(&self) -> Option<BTreeMap<String, u32>> {
        let mut files = self.flow.sources.clone();
        for (index, job) in self.flow.jobs.iter().enumerate() {
            let mut sum = job.salt;
            for read in &job.reads {
                let file = match read {
                    Read::Static(file) | Read::Hidden(file) if files.get(file) == Some(&POISON) => {
                        return None;
                    }
                    Read::Static(file) | Read::Hidden(file) => file,
                    Read::Either(even, odd) => [even, odd][sum as usize % 2],
                };
                sum = files.get(file).map_or(sum, |number| 3 * sum + number + 1);
            }
            let targets = self.flow.targets(index);
            files.insert(targets[(sum / MODULUS) as usize % targets.len()].clone(), sum % MODULUS);
            let edited = targets.into_iter().filter(|name| self.user.stands_at(&self.repo, name));
            files.extend(edited.map(|name| (name, HANDWRITTEN)));
        }
        Some(files)
    }

    fn tell(&mut self, what: impl std::fmt::Display) {
        self.story += &format!("{what}\n");
    }

    #[track_caller]
    fn require(&self, holds: bool, promise: &str) {
        assert!(holds, "{}\n{}\nBROKEN: {promise}", self.repo.read("Knitfile"), self.story);
    }

    fn number_in(&self, name: &str) -> Option<u32> {
        fs::read_to_string(self.repo.path(name)).ok()?.split_whitespace().next()?.parse().ok()
    }

    fn random_job(&mut self) -> usize {
        self.random.usize(..self.flow.jobs.len())
    }

    fn edit_source(&mut self) {
        // Or most builds would fail, as each has all the rules for goals.
        let poisoned =
            self.flow.sources.iter().find(|(_, number)| **number == POISON).map(|(name, _)| name.clone());
        let name = poisoned.unwrap_or_else(|| source_name(self.random.usize(..SOURCE_COUNT)));
        if name >= source_name(FIXED_SOURCE_COUNT) && self.random.u32(..3) == 0 {
            self.flow.sources.remove(&name);
            self.user.remove(&self.repo, &name);
            return self.tell(format!("{name} goes"));
        }
        let number = if self.random.u32(..4) == 0 { POISON } else { self.random.u32(..4) };
        self.repo.write(&name, format!("{number}\n"));
        self.tell(format!("{name} = {number}"));
        self.flow.sources.insert(name, number);
    }

    fn spoil_target(&mut self) {
        let job = self.random_job();
        let (target, file) = (self.target(job), self.random.choice(self.flow.targets(job)).unwrap());
        if self.random.u32(..3) == 0 {
            self.user.remove(&self.repo, &target);
            return self.tell(format!("{target} is removed"));
        }
        // Knit asks no more of a directory than that it exists.
        if self.flow.jobs[job].is_star && !self.repo.exists(&target) {
            return;
        }
        let name =
            if self.flow.jobs[job].is_star && self.random.bool() { format!("{target}/notes") } else { file };
        self.user.write(&self.repo, &name);
        self.tell(format!("{name} is written by hand"));
    }

    fn change_rule(&mut self) {
        let job = self.random_job();
        self.flow.jobs[job].salt += 1;
        self.write_knitfile();
        self.tell(format!("the recipe of job {job} changes"));
    }

    fn start(&mut self, arguments: &str) -> Background {
        let options =
            format!("-j{}{}", self.random.u32(1..4), if self.random.bool() { " --keep-going" } else { "" });
        let words = options.split(' ').chain(arguments.split_whitespace());
        Background::start(self.repo.command("lmake-knit").args(words))
    }

    /// Gives the exit code, and whether a recipe ran.
    fn finish(&mut self, client: Background) -> (Option<i32>, bool) {
        let outcome = client.finish();
        self.tell(&outcome);
        let log = fs::read_to_string(self.repo.outside("log")).unwrap_or_default();
        self.repo.write(self.repo.outside("log"), "");
        for name in log.lines().filter_map(|line| line.strip_prefix("replaces ")) {
            self.user.excuse(&self.repo, name);
        }
        let lost = self.user.lost(&self.repo);
        self.require(lost.is_none(), &format!("nothing of the user's is lost, such as {lost:?}"));
        for (name, &number) in &self.flow.sources {
            self.require(self.number_in(name) == Some(number), &format!("the source {name} is left alone"));
        }
        (outcome.code, !log.is_empty())
    }

    fn run(&mut self, arguments: &str) -> (Option<i32>, bool) {
        let client = self.start(arguments);
        self.finish(client)
    }

    fn build(&mut self) {
        let (code, _) = self.run("all");
        let Some(files) = self.clean_build() else {
            return self.require(code == Some(1), "a clean build fails");
        };
        self.require(code == Some(0), "a clean build succeeds");
        for name in (0..self.flow.jobs.len()).flat_map(|job| self.flow.targets(job)) {
            let (found, wanted) = (self.number_in(&name), files.get(&name).copied());
            self.require(found == wanted, &format!("{name} is {wanted:?} in a clean build, not {found:?}"));
        }
        let again = self.run("all");
        self.require(again == (Some(0), false), "a second build runs nothing");
    }

    /// Nothing is asked of this build but that it ends and loses nothing; the next must be right.
    fn disturbed_build(&mut self) {
        self.edit_source();
        let jobs = [self.random_job(), self.random_job()];
        let is_timed = self.random.u32(..4) == 0;
        let hold = Hold::new(&self.repo, jobs.into_iter().filter(|_| !is_timed));
        let mut client = self.start("all");
        if is_timed {
            thread::sleep(Duration::from_micros(self.random.u64(..100_000)));
        }
        let fault = self.random.u32(..4);
        if is_timed || hold.wait(&self.repo, &mut client) {
            self.tell(format!("fault {fault} comes"));
            if fault == 0 {
                self.edit_source();
            } else {
                client.signal(if fault == 1 { Signal::SIGTERM } else { Signal::SIGINT });
            }
        }
        drop(hold);
        self.finish(client);
    }

    fn step(&mut self) {
        for _ in 0..self.random.u32(1..4) {
            match self.random.u32(..16) {
                0..5 => self.edit_source(),
                5..10 => self.spoil_target(),
                10..12 => self.change_rule(),
                12..14 => drop(self.run("all -t clean")),
                14 => drop(self.finish(self.repo.start("--clean"))),
                _ => drop(self.finish(self.repo.start("--stop"))),
            }
        }
        match self.random.u32(..10) {
            0..2 => self.disturbed_build(),
            // Its result depends on which makers of traced files are known by then.
            2 => {
                let job = self.random_job();
                self.run(&self.target(job));
            }
            _ => self.build(),
        }
    }
}

#[test]
fn every_build_equals_a_clean_one_settles_and_loses_nothing() {
    for_each_seed("0..8", |seed| {
        let mut world = World::new(seed);
        (0..STEPS).for_each(|_| world.step());
        world.build();
    });
}
