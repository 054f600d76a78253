//! Times trivial jobs with a Python `cmd`, beside as many starts of the interpreter.

use std::process::Command;

use crate::process::{run_all, timed};
use crate::project::{Project, alike_jobs};
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, scratch};
use crate::tool::Tool;
use crate::{Result, report};

pub const PEER: &str = "python3 -c pass";

pub fn run(setup: &Setup, jobs: usize) -> Result<Results> {
    let title = format!("{jobs} trivial jobs with a Python cmd, {} at a time", setup.parallelism);
    let start_python = |_| {
        let mut command = Command::new(&setup.python);
        command.args(["-c", "pass"]);
        command
    };
    let results = Results::take_turns(&title, setup.rounds, &[PEER, &Tool::Auto.to_string()], |&name| {
        if name == PEER {
            let (time, succeeded) = timed(|| Ok(run_all(jobs, setup.parallelism, start_python)))?;
            return if succeeded == jobs {
                Ok([(Figure::Full, time)].into())
            } else {
                Err("it failed".into())
            };
        }
        let scratch = scratch()?;
        let project = Project::new(setup, Tool::Auto, scratch.path().join("project"))?;
        project.write_rules(&alike_jobs("def cmd():\n        pass", jobs), &[])?;
        project.first_build(jobs + 1)
    })?;
    report::print(&title, &results, PEER);
    Ok(results)
}
