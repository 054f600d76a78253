//! Flows of extreme shapes, each at two sizes: the cost of one item should not grow with their number.

use std::fs::{self, File};
use std::io::Write;

use clap::ValueEnum;

use crate::project::{Project, alike_jobs, top_rule};
use crate::rounds::{Figure, Round};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::{Result, report};

/// The small flow is this many times smaller.
const SCALE: usize = 10;
const HEADERS: usize = 300;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Growth {
    /// 1,000 rules, with a job each
    Rules,
    /// One job with 100,000 dependencies
    Deps,
    /// One job with 50,000 star targets
    Stars,
    /// 2,000 jobs that read 300 headers each
    Headers,
    /// 50 jobs that read one file of 2 GB
    Large,
    /// 1,000 rounds of an edit and a build
    Rounds,
}

/// Every flow has the source `edited`, which all its work depends on. Gives the number of jobs.
fn write(project: &Project, growth: Growth, count: usize) -> Result<usize> {
    let mut sources = vec!["edited".to_owned()];
    let mut add_sources = |count: usize| -> Result<()> {
        fs::create_dir(project.root.join("in"))?;
        sources.extend((0..count).map(|index| format!("in/{index}")));
        Ok(sources[1..].iter().try_for_each(|name| fs::write(project.root.join(name), name))?)
    };
    let (rules, jobs) = match growth {
        Growth::Rules => {
            let rules = format!(
                "for n in range({count}):\n    class Out(Rule):\n        name = f'Out{{n}}'\n        \
                 target = f'{{{{Name:[a-z]+}}}}{{n}}'\n        cmd = 'cat edited'\n"
            );
            (rules + &top_rule("out{n}", count), count + 1)
        }
        Growth::Deps => {
            add_sources(count)?;
            let command = format!("seq -f in/%.0f 0 {} | xargs cat edited", count - 1);
            (format!("class Top(Rule):\n    target = 'all'\n    cmd = '{command}'\n"), 1)
        }
        Growth::Stars => {
            let rule = format!(
                "class Split(Rule):\n    targets = {{'PARTS': 'part/{{*:[0-9]+}}'}}\n    \
                 cmd = 'read v < edited; for ((n = 0; n < {count}; n++)); do echo $v > part/$n; done'\n"
            );
            (rule + &top_rule("part/{n}", count), 2)
        }
        Growth::Headers => {
            add_sources(HEADERS)?;
            (alike_jobs(&format!("cmd = 'cat {}'", sources.join(" ")), count), count + 1)
        }
        Growth::Large => {
            let mut file = File::create(project.root.join("large"))?;
            (0..count * 40).try_for_each(|_| file.write_all(&[7; 1_000_000]))?;
            sources.push("large".into());
            (alike_jobs("cmd = 'head -c 9 edited large'", count), count + 1)
        }
        Growth::Rounds => (alike_jobs("cmd = 'cat edited'", 10), 11),
    };
    project.write("edited", "0\n")?;
    project.write_rules(&rules, &sources)?;
    Ok(jobs)
}

pub fn measure(setup: &Setup, growth: Growth, count: usize) -> Result<Round> {
    let scratch = scratch()?;
    let project = Project::new(setup, Tool::Auto, scratch.path().join("project"))?;
    let jobs = write(&project, growth, count)?;
    let mut round = project.first_build(jobs)?;
    project.build(0)?;
    round.insert(Figure::Warm, project.build(0)?.time);
    for edit in 1..=if growth == Growth::Rounds { count } else { 1 } {
        project.edit("edited", &format!("{edit}\n"))?;
        let build = project.build(jobs)?;
        round.extend([(Figure::Rebuild, build.time), (Figure::Memory, build.memory.into())]);
    }
    round.extend(project.sizes()?);
    round.insert(Figure::Cold, project.build(0)?.time);
    Ok(round)
}

pub fn run(setup: &Setup, shapes: &[Growth], shrink: usize) -> Result<()> {
    let figures = [Figure::Full, Figure::Warm, Figure::Rebuild, Figure::Cold, Figure::Memory, Figure::Store];
    let mut lines = Vec::new();
    for &growth in shapes {
        let (name, count) = match growth {
            Growth::Rules => ("Rules", 1000),
            Growth::Deps => ("Dependencies of one job", 100_000),
            Growth::Stars => ("Star targets of one job", 50_000),
            Growth::Headers => ("Jobs with 300 headers", 2000),
            Growth::Large => ("Readers of one file, of 40 MB for each", 50),
            Growth::Rounds => ("Rounds of edit and build", 1000),
        };
        for count in [count / SCALE, count].map(|count| count.div_ceil(shrink)) {
            eprintln!("{name}: {count}");
            let round = measure(setup, growth, count)?;
            let cell =
                |figure: Figure| round.get(&figure).map(|it| figure.show(it.value)).unwrap_or_default();
            let [full, warm, redone, cold, memory, store] = figures.map(cell);
            lines.push([name.into(), count.to_string(), full, warm, redone, cold, memory, store]);
        }
    }
    let [full, warm, redone, cold, memory, store] = figures.map(Figure::title);
    report::print_table(
        "Extreme shapes",
        ["Shape", "Count", full, warm, redone, cold, memory, store],
        &lines,
    );
    Ok(())
}
