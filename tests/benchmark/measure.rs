//! Takes each tool through the builds of a generated tree, and checks the result of each.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use crate::process::timed;
use crate::project::{Build, CLOCK_TICK, Project};
use crate::rounds::{Figure, Results, Round, Sample};
use crate::setup::{Setup, scratch};
use crate::tool::{Tool, build_directly};
use crate::tree::{READERS_OF_EDITED_HEADER, SOURCES, Shape, Tree};
use crate::{Result, report};

/// In each round, a short build is repeated this often, or for this long.
const REPEATS: usize = 5;
const REPEAT_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Work {
    Everything,
    AfterEdit,
    Nothing,
    /// What a kept tree lacks, if anything.
    Unknown,
}

struct Bench<'a> {
    tree: Tree,
    project: Project<'a>,
}

pub fn run(setup: &Setup, shape: Shape, tools: &[Tool], figures: &[Figure]) -> Result<Results> {
    let scratch = scratch()?;
    let folder = setup.keep.as_deref().unwrap_or(scratch.path());
    fs::create_dir_all(folder)?;
    let folder = folder.canonicalize()?;
    let benches: Vec<_> =
        tools.iter().map(|&tool| Bench::prepare(setup, &folder, shape, tool)).collect::<Result<_>>()?;
    let title = format!("{shape}, {} at a time", setup.parallelism);
    let results = Results::take_turns(&title, setup.rounds, &benches, |bench| bench.round(figures))?;
    report::print(&title, &results, "ninja");
    Ok(results)
}

impl<'a> Bench<'a> {
    fn prepare(setup: &'a Setup, folder: &Path, shape: Shape, tool: Tool) -> Result<Self> {
        eprintln!("{shape}: preparing the tree for {tool}");
        let tree = Tree::prepare(folder, shape, &tool.name(), tool.has_build_folder())?;
        tool.write_build_file(&tree)?;
        let project = Project::new(setup, tool, tree.root.clone())?;
        project.stop_server()?;
        Ok(Self { tree, project })
    }

    /// No server is left running, to take memory or watches from the next tool.
    fn round(&self, figures: &[Figure]) -> Result<Round> {
        let (tool, mut round) = (self.project.tool, Round::new());
        let mut memory = if figures.contains(&Figure::Full) || figures.contains(&Figure::ServerTime) {
            round = self.full_build()?;
            round.get(&Figure::Memory).map_or(0.0, |sample| sample.value)
        } else {
            self.build(Work::Unknown)?.memory
        };
        if tool != Tool::Floor && figures != [Figure::Full] {
            // What a tool puts off until the build after a full one is no part of a no-op.
            memory = memory.max(self.build(Work::Nothing)?.memory);
        }
        for figure in [Figure::Warm, Figure::Edit, Figure::Cold] {
            let applies = tool != if figure == Figure::Edit { Tool::None } else { Tool::Floor };
            if applies && figures.contains(&figure) {
                let builds = self.repeat(figure)?;
                memory = builds.iter().map(|build| build.memory).fold(memory, f64::max);
                let times: Vec<_> = builds.iter().map(|build| build.time).collect();
                round.extend(Sample::of_repeats(&times).map(|sample| (figure, sample)));
            }
        }
        if tool != Tool::Floor {
            round.insert(Figure::Memory, memory.into());
        }
        round.extend(self.project.sizes()?);
        round.retain(|figure, _| figures.contains(figure));
        Ok(round)
    }

    fn full_build(&self) -> Result<Round> {
        self.project.remove_state()?;
        self.tree.remove_outputs()?;
        if self.project.tool == Tool::Floor {
            nix::unistd::sync();
            return Ok([(Figure::Full, self.build(Work::Everything)?.time)].into());
        }
        let round = self.project.first_build(self.tree.shape.jobs() + 1)?;
        self.tree.check()?;
        Ok(round)
    }

    fn repeat(&self, figure: Figure) -> Result<Vec<Build>> {
        let once = |_| {
            if figure == Figure::Cold {
                self.project.stop_server()?;
            }
            if figure == Figure::Edit {
                thread::sleep(CLOCK_TICK);
                self.tree.edit_header()?;
            }
            self.build(if figure == Figure::Edit { Work::AfterEdit } else { Work::Nothing })
        };
        let started = Instant::now();
        (0..REPEATS).take_while(|_| started.elapsed() < REPEAT_TIME).map(once).collect()
    }

    fn build(&self, work: Work) -> Result<Build> {
        let (programs, sources) = match work {
            Work::Everything => (self.tree.shape.programs, SOURCES),
            Work::AfterEdit => (1, READERS_OF_EDITED_HEADER),
            Work::Unknown if self.tree.check().is_err() => (self.tree.shape.programs, SOURCES),
            Work::Unknown | Work::Nothing => (0, 0),
        };
        let build = match (self.project.tool, work) {
            (Tool::Floor, _) => {
                let (time, ()) =
                    timed(|| build_directly(&self.tree, programs, sources, self.project.parallelism))?;
                Build { time, memory: 0.0 }
            }
            (_, Work::Unknown) => self.project.build(None)?,
            (_, Work::Nothing) => self.project.build(0)?,
            _ => self.project.build(programs * (sources + 1) + 1)?,
        };
        self.tree.check()?;
        Ok(build)
    }
}

impl fmt::Display for Bench<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.project.tool.fmt(formatter)
    }
}
