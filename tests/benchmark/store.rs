//! Weighs the store after several full builds of C++ jobs, each of which misses thousands of headers.

use crate::project::{Project, top_rule};
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::tree::{COMMON_HEADER, Compiler, SOURCES, Shape, Tree};
use crate::{Result, report};

const BUILDS: usize = 5;

pub fn run(setup: &Setup, jobs: usize) -> Result<Results> {
    let title = format!(
        "{jobs} C++ jobs after {BUILDS} full builds (each is `g++ -M`, which opens the headers that a compile does)"
    );
    let results = Results::take_turns(&title, 1, &[Tool::Auto], |&tool| {
        let scratch = scratch()?;
        let shape = Shape { compiler: Compiler::Cxx, programs: jobs.div_ceil(SOURCES) };
        let tree = Tree::prepare(scratch.path(), shape, "store", false)?;
        let project = Project::new(setup, tool, tree.root.clone())?;
        // The header is appended so that each edit changes every output, as it would change objects.
        let rules = format!(
            "from lmake import Rule
class Scan(Rule):
    target = '{{File:.+}}.o'
    deps = {{'SRC': '{{File}}.cpp'}}
    cmd = '{} -M $SRC && cat {COMMON_HEADER}'
{}",
            tree.compile_words().join(" "),
            top_rule(&format!("p{{n // {SOURCES}}}/s{{n % {SOURCES}}}.o"), jobs)
        );
        project.write("Lmakefile.py", &rules)?;
        let mut round = project.first_build(jobs + 1)?;
        for build in 2..=BUILDS {
            eprintln!("build {build} of {BUILDS}");
            project.edit(COMMON_HEADER, &format!("#define VERSION {build}\n"))?;
            let build = project.build(jobs + 1)?;
            round.extend([(Figure::Rebuild, build.time), (Figure::Memory, build.memory.into())]);
        }
        round.extend(project.sizes()?);
        round.insert(Figure::Cold, project.build(0)?.time);
        Ok(round)
    })?;
    report::print(&title, &results, "");
    Ok(results)
}
