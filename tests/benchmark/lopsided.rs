//! Many short jobs and one long chain, which is listed last: what starting the longest chain first gains.

use crate::project::{Project, TOP_TARGET};
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::{Result, report};

const LONG_JOBS: usize = 4;
const LONG_SECONDS: f64 = 0.5;
/// For each slot but one. They take as long as the chain does.
const SHORT_JOBS: usize = 40;
const SHORT_SECONDS: f64 = LONG_JOBS as f64 * LONG_SECONDS / SHORT_JOBS as f64;
/// The first job of each chain needs it.
const SOURCE: &str = "edited";

struct Job {
    target: String,
    /// Separated by spaces.
    deps: String,
    command: String,
}

/// The short jobs are in chains of `depth`.
fn jobs(short_jobs: usize, depth: usize) -> Vec<Job> {
    let short = (0..short_jobs / depth).map(|index| (format!("brief{index}"), depth, SHORT_SECONDS));
    let (mut jobs, mut ends) = (Vec::new(), Vec::new());
    for (name, length, seconds) in short.chain([("long".to_owned(), LONG_JOBS, LONG_SECONDS)]) {
        let mut last = SOURCE.to_owned();
        for target in (0..length).map(|step| format!("{name}_{step}")) {
            let command = format!("sleep {seconds} && cat {last}");
            jobs.push(Job { deps: std::mem::replace(&mut last, target.clone()), target, command });
        }
        ends.push(last);
    }
    jobs.push(Job { target: TOP_TARGET.into(), deps: ends.join(" "), command: "true".into() });
    jobs
}

fn write(project: &Project, jobs: &[Job]) -> Result<()> {
    let describe = |Job { target, deps, command }: &Job| match project.tool {
        Tool::Make => format!("{target}: {deps}\n\t{command} > $@\n"),
        Tool::Ninja | Tool::LmakeNinja => {
            format!("rule {target}\n  command = {command} > $out\nbuild {target}: {target} {deps}\n")
        }
        _ => format!(
            "class Job_{target}(Rule):\n    target = '{target}'\n    cmd = '{command}'\n    \
             deps = {{f'D{{n}}': name for n, name in enumerate('{deps}'.split())}}\n"
        ),
    };
    let text: String = jobs.iter().map(describe).collect();
    project.write(SOURCE, "before")?;
    match project.tool {
        Tool::Make => project.write("Makefile", &text),
        Tool::Ninja | Tool::LmakeNinja => project.write("build.ninja", &text),
        _ => project.write_rules(&text, &[SOURCE.into()]),
    }
}

pub fn run(setup: &Setup) -> Result<()> {
    let short_jobs = SHORT_JOBS * (setup.parallelism - 1).max(1);
    // A tool that counts the jobs of each chain finds the long one in the first case; the second takes times.
    for (depth, arrangement) in
        [(1, "independent".into()), (LONG_JOBS + 1, format!("in chains of {}", LONG_JOBS + 1))]
    {
        let jobs = jobs(short_jobs, depth);
        let title = format!(
            "A chain of {LONG_JOBS} sleeps of {LONG_SECONDS} s after {short_jobs} of {SHORT_SECONDS} s ({arrangement}), \
             {} at a time",
            setup.parallelism
        );
        let tools = [Tool::Ninja, Tool::Make, Tool::Auto, Tool::LmakeNinja];
        let results = Results::take_turns(&title, setup.rounds, &tools, |&tool| {
            let scratch = scratch()?;
            let project = Project::new(setup, tool, scratch.path().join("project"))?;
            write(&project, &jobs)?;
            let first = project.build(jobs.len())?.time;
            project.edit(SOURCE, "after")?;
            Ok([(Figure::Full, first), (Figure::Rebuild, project.build(jobs.len())?.time)].into())
        })?;
        report::print(&title, &results, "ninja");
    }
    Ok(())
}
