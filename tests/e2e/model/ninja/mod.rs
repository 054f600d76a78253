//! Random manifests. Each build must equal a clean one by the real ninja, and leave the next with no work to do.

mod edits;
mod manifest;
mod project;

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fs, thread};

use fastrand::Rng;
use nix::sys::signal::Signal;

use self::manifest::{LIBRARY, OUTAGE, library, manifest};
use self::project::{Kind, Project, output_name};
use super::for_each_seed;
use super::hold::Hold;
use super::user::UserFiles;
use crate::harness::{Background, Outcome, lacks_tool};
use crate::ninja::folder::{Folder, IDLE};

const STEPS: usize = 10;

struct World {
    out: Folder,
    random: Rng,
    project: Project,
    user: UserFiles,
    has_cache: bool,
    /// Edges that may have been cut short, so that nobody can tell their leftovers from an edit.
    doubted: BTreeSet<usize>,
    /// All that was done, to read after a failure.
    story: String,
}

/// The two numbers of a line that starts like `[1/2]`.
fn progress(line: &str) -> Option<(u32, u32)> {
    let (finished, total) = line.strip_prefix('[')?.split_once(']')?.0.split_once('/')?;
    finished.parse().ok().zip(total.parse().ok())
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, has_cache) = (Rng::with_seed(seed), seed % 4 == 3);
        let (out, project) = (Folder::with("", &[]), Project::random(&mut random, has_cache));
        project.sources.iter().for_each(|(name, number)| out.write(name, format!("{number}\n")));
        out.write(LIBRARY, library());
        out.remove("build.ninja");
        fs::create_dir(out.outside("cache")).unwrap();
        let story = format!("seed {seed}\n{}", manifest(&project, &out, false));
        let (user, doubted) = Default::default();
        let world = Self { out, random, project, user, has_cache, doubted, story };
        world.write_manifest();
        world
    }

    fn tell(&mut self, what: impl std::fmt::Display) {
        self.story += &format!("{what}\n");
    }

    #[track_caller]
    fn require(&self, holds: bool, promise: &str) {
        assert!(holds, "{}\nBROKEN: {promise}", self.story);
    }

    fn random_edge(&mut self) -> usize {
        self.random.usize(..self.project.edges.len())
    }

    /// None stands for all.
    fn random_goals(&mut self) -> Vec<usize> {
        (0..self.random.u32(..3)).map(|_| self.random_edge().max(self.random_edge())).collect()
    }

    fn ninja(&self, arguments: &str) -> Background {
        let mut command = self.out.shell(&format!("exec lmake-ninja {arguments}"));
        // A compiler's cache is no dependency, and nor must the holds be.
        command.env("CCACHE_DIR", self.out.outside("hold"));
        Background::start(command.envs(self.has_cache.then(|| ("LMAKE_CACHE", self.out.outside("cache")))))
    }

    fn start(&mut self, goals: &[usize]) -> Background {
        let goals: String = goals.iter().map(|&goal| format!(" {}", output_name(goal))).collect();
        let arguments = format!("-j{} -k{}{goals}", self.random.u32(1..5), self.random.u32(..3));
        self.ninja(&arguments)
    }

    /// Checks what must hold however a command ends.
    fn finish(&mut self, client: Background) -> Outcome {
        let outcome = client.finish();
        self.tell(&outcome);
        let mut counts = outcome.stdout.lines().filter_map(progress);
        self.require(counts.all(|(finished, total)| finished <= total), "no more jobs finish than the total");
        let lost = self.user.lost(&self.out);
        self.require(lost.is_none(), &format!("nothing of the user's is lost, such as {lost:?}"));
        for (name, number) in &self.project.sources {
            self.require(self.out.read(name) == format!("{number}\n"), &format!("{name} is left alone"));
        }
        outcome
    }

    /// By the real ninja, in `../clean`.
    fn clean_build(&self, needed: &BTreeSet<usize>) -> Outcome {
        let _ = fs::remove_dir_all(self.out.path("../clean"));
        self.out.write("../clean/build.ninja", manifest(&self.project, &self.out, true));
        let goals = needed.iter().map(|&index| output_name(index));
        self.out.run(self.out.command("ninja").env_remove("MAKEFLAGS").args(["-C", "../clean"]).args(goals))
    }

    fn check_result(&mut self, goals: &[usize], outcome: &Outcome) {
        let all: Vec<_> = (0..self.project.edges.len()).collect();
        let needed = self.project.needed(if goals.is_empty() { &all } else { goals });
        let clean = self.clean_build(&needed);
        self.require(outcome.code == clean.code, &format!("it ends like a clean build\n{clean}"));
        if outcome.code != Some(0) {
            return self.require(outcome.stdout.contains("FAILED: "), "the failed job is named");
        }
        for &index in &needed {
            let mut names = self.project.outputs(index);
            if let Kind::Stamp { is_traced } = self.project.edges[index].kind {
                names.push(project::side_name(index, is_traced));
            }
            for name in names {
                let found = fs::read_to_string(self.out.path(&name)).ok();
                let wanted = Some(self.out.read(format!("../clean/{name}")));
                self.require(
                    found == wanted,
                    &format!("{name} is {wanted:?} in a clean build, not {found:?}"),
                );
            }
            self.doubted.remove(&index);
        }
    }

    fn check_idle(&mut self, goals: &[usize]) {
        if self.random.u32(..8) == 0 {
            self.finish(self.out.start("--stop"));
        }
        let client = self.start(goals);
        let again = self.finish(client);
        self.require(again.code == Some(0) && again.stdout == IDLE, "the next build has no work to do");
    }

    fn build(&mut self, client_count: usize) {
        let goals: Vec<_> = (0..client_count).map(|_| self.random_goals()).collect();
        let clients: Vec<_> = goals.iter().map(|goals| self.start(goals)).collect();
        let outcomes: Vec<_> = clients.into_iter().map(|client| self.finish(client)).collect();
        goals.iter().zip(&outcomes).for_each(|(goals, outcome)| self.check_result(goals, outcome));
        for (goals, _) in goals.iter().zip(&outcomes).filter(|(_, outcome)| outcome.code == Some(0)) {
            self.check_idle(goals);
        }
    }

    /// Nothing is asked of this build but that it ends and loses nothing; the next must be right.
    fn disturbed_build(&mut self) {
        self.edit_source();
        let (goals, is_timed) = (self.random_goals(), self.random.u32(..3) == 0);
        let held: Vec<_> =
            (0..self.project.edges.len()).filter(|_| self.random.bool() && !is_timed).collect();
        let hold = Hold::new(&self.out, held.into_iter());
        let (mut client, fault) = (self.start(&goals), self.random.u32(..5));
        if is_timed {
            thread::sleep(Duration::from_micros(self.random.u64(..100_000)));
        }
        let is_running = is_timed || hold.wait(&self.out, &mut client);
        self.tell(format!("fault {fault} comes"));
        match fault {
            0 => self.edit_source(),
            1 => self.out.write(self.out.outside(OUTAGE), ""),
            2 => self.out.kill_server_if_any(),
            _ if is_running => client.signal(if fault == 3 { Signal::SIGINT } else { Signal::SIGKILL }),
            _ => {}
        }
        drop(hold);
        self.finish(client);
        let _ = fs::remove_file(self.out.outside(OUTAGE));
        self.doubted.extend((0..self.project.edges.len()).filter(|_| fault > 1));
        // Like ninja, an interrupt removes what a generator has just written.
        if !self.out.exists("build.ninja") && fault > 2 {
            self.write_manifest();
        }
    }

    /// A second build starts after an edit, while the first is held. It must not settle for the first one's runs.
    fn overtaken_build(&mut self) {
        let held = [self.random_edge(), self.random_edge()];
        let hold = Hold::new(&self.out, held.into_iter());
        let mut first = self.start(&[]);
        hold.wait(&self.out, &mut first);
        self.edit_source();
        let goals = self.random_goals();
        let second = self.start(&goals);
        thread::sleep(Duration::from_micros(self.random.u64(..100_000)));
        drop(hold);
        self.finish(first);
        let outcome = self.finish(second);
        self.check_result(&goals, &outcome);
    }

    fn step(&mut self) {
        (0..self.random.u32(1..4)).for_each(|_| self.edit());
        match self.random.u32(..10) {
            0..2 => self.disturbed_build(),
            2..4 => self.build(2),
            4 => self.overtaken_build(),
            _ => self.build(1),
        }
    }
}

#[test]
fn every_build_equals_a_clean_one_by_ninja_settles_and_loses_nothing() {
    if lacks_tool("ninja") {
        return;
    }
    for_each_seed("0..8", |seed| {
        let mut world = World::new(seed);
        (0..STEPS).for_each(|_| world.step());
        world.build(1);
    });
}
