//! Times CMake as it configures a project with many checks, for each of which it runs the build tool.

use std::fs;
use std::process::Command;

use crate::process::{output, running, timed, works_below};
use crate::rounds::{Figure, Results};
use crate::setup::{Setup, scratch};
use crate::{Result, report};

pub fn run(setup: &Setup, count: usize) -> Result<()> {
    let (title, mut servers) = (format!("CMake with {count} checks"), 0);
    let results = Results::take_turns(&title, setup.rounds, &["ninja", "lmake-ninja"], |&name| {
        let program = if name == "ninja" { setup.ninja()? } else { setup.program(name) };
        let scratch = scratch()?;
        fs::write(scratch.path().join("CMakeLists.txt"), project(count))?;
        let mut command = Command::new("cmake");
        command.args(["-G", "Ninja", "-S", ".", "-B", "out"]).current_dir(&scratch);
        command.arg(format!("-DCMAKE_MAKE_PROGRAM={}", program.display()));
        let (time, _) = timed(|| output(&mut command))?;
        servers += running("lmake-server")?.filter(|&pid| works_below(pid, scratch.path())).count();
        Ok([(Figure::Full, time)].into())
    })?;
    report::print(&title, &results, "ninja");
    println!("\nServers left: {servers}");
    Ok(())
}

/// One check in four looks for a header that is not there.
fn project(count: usize) -> String {
    let mut text =
        "cmake_minimum_required(VERSION 3.16)\nproject(checks C)\ninclude(CheckIncludeFile)\n".to_owned();
    for index in 0..count {
        let (header, wrong) = if index % 4 == 3 { ("absent.h", "") } else { ("stdio.h", "NOT") };
        text += &format!("check_include_file({header} HAS_{index})\n");
        text += &format!("if({wrong} HAS_{index})\n  message(FATAL_ERROR \"a check went wrong\")\nendif()\n");
    }
    text
}
