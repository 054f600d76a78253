//! Where one server saturates: very many jobs, and very many at a time.

use std::thread;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::process::{ancestors, proportional_memory, running};
use crate::project::{Project, TOP_TARGET, alike_jobs, top_rule};
use crate::rounds::{Figure, Results, Round};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::tree::{Compiler, Shape, Tree};
use crate::{Result, report};

/// One more job needs each group of this many.
const GROUP: usize = 1000;
const SLEEP_SECONDS: usize = 2;

pub fn many_jobs(setup: &Setup, jobs: usize) -> Result<()> {
    let (groups, group) = (jobs.div_ceil(GROUP), jobs.min(GROUP));
    let title = format!(
        "{} stand-in jobs with phony targets, which all read one source and its 5 headers, {} at a time",
        groups * group,
        setup.parallelism
    );
    let results = Results::take_turns(&title, 1, &[Tool::Auto], |&tool| {
        let scratch = scratch()?;
        let shape = Shape { compiler: Compiler::StandIn, programs: 1 };
        let tree = Tree::prepare(scratch.path(), shape, "scale", false)?;
        let project = Project::new(setup, tool, tree.root.clone())?;
        let rules = format!(
            "from lmake import Rule
class Compile(Rule):
    targets = {{'OBJ': ('g{{Group:[0-9]+}}/s{{N:[0-9]+}}.o', 'Phony')}}
    deps = {{'SRC': 'p0/s1.c'}}
    cmd = '{} -c -o /dev/null $SRC'
class Gather(Rule):
    target = 'g{{Group:[0-9]+}}/done'
    deps = {{f'OBJ{{n}}': f'g{{{{Group}}}}/s{{n}}.o' for n in range({group})}}
    cmd = 'true'
{}",
            tree.compiler,
            top_rule("g{n}/done", groups)
        );
        project.write("Lmakefile.py", &rules)?;
        let mut round = project.first_build(groups * (group + 1) + 1)?;
        project.build(0)?;
        let warm = project.build(0)?;
        round.extend(project.sizes()?);
        let cold = project.build(0)?;
        let memory = warm.memory.max(cold.memory).into();
        round.extend([(Figure::Warm, warm.time), (Figure::Cold, cold.time), (Figure::Memory, memory)]);
        Ok(round)
    })?;
    report::print(&title, &results, "");
    Ok(())
}

pub fn many_slots(setup: &Setup, slots: usize, jobs_per_slot: usize) -> Result<()> {
    let (_, most_descriptors) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_descriptors, most_descriptors)?;
    let (jobs, ideal) = (slots * jobs_per_slot, (jobs_per_slot * SLEEP_SECONDS) as f64);
    let title = format!("{jobs} jobs of `sleep {SLEEP_SECONDS}`, {slots} at a time");
    let mut results = Results::take_turns(&title, 1, &[Tool::Ninja, Tool::Auto], |&tool| {
        let scratch = scratch()?;
        let mut project = Project::new(setup, tool, scratch.path().join("project"))?;
        project.parallelism = slots;
        write_sleeps(&project, jobs)?;
        if !tool.has_server() {
            return project.first_build(jobs + 1);
        }
        // Once only, as it takes time from the build.
        let (round, memory) = thread::scope(|scope| {
            let sampler = scope.spawn(|| {
                thread::sleep(Duration::from_secs_f64(ideal / 2.0));
                runner_memory(project.server().ok()?)
            });
            (project.first_build(jobs + 1), sampler.join().ok().flatten())
        });
        let (mut round, memory) = (round?, memory.ok_or("no runner was there halfway through")?);
        round.insert(Figure::RunnerMemory, (memory as f64).into());
        Ok(round)
    })?;
    results.0.push(("ideal".into(), vec![Round::from([(Figure::Full, ideal.into())])]));
    report::print(&title, &results, "ninja");
    if let Some(ratio) = results.ratio(&Tool::Auto.to_string(), "ideal", Figure::Full) {
        println!("\nlmake took {} of the ideal time.", report::ratio(ratio.median));
    }
    Ok(())
}

fn write_sleeps(project: &Project, jobs: usize) -> Result<()> {
    if project.tool == Tool::Ninja {
        let edges: String = (0..jobs).map(|job| format!("build out{job}: sleep\n")).collect();
        let outputs: String = (0..jobs).map(|job| format!(" out{job}")).collect();
        let rules = format!(
            "rule sleep\n  command = sleep {SLEEP_SECONDS} > $out\nrule top\n  command = true > $out"
        );
        return project.write("build.ninja", &format!("{rules}\n{edges}build {TOP_TARGET}: top{outputs}\n"));
    }
    let rules = alike_jobs(&format!("cmd = 'sleep {SLEEP_SECONDS}'"), jobs);
    project.write_rules(&format!("config.backends.local.cpu = {}\n{rules}", project.parallelism), &[])
}

fn runner_memory(server: u32) -> Option<u64> {
    let is_ours = |&pid: &u32| ancestors(pid).any(|ancestor| ancestor == server);
    let runners: Vec<_> = running("lmake-runner").ok()?.filter(is_ours).collect();
    eprintln!("{} runners, halfway through the ideal time", runners.len());
    runners.into_iter().filter_map(proportional_memory).reduce(|sum, bytes| sum + bytes)
}
