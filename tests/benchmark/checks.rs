//! Times CMake as it configures a project with many checks, for each of which it runs the build tool.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Result;
use crate::measure::median;
use crate::report::{line, seconds, table};

pub fn run(count: usize, ninja: &Path, lmake: &Path, runs: usize) -> Result<String> {
    let scratch = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir()?;
    let folder = scratch.path().canonicalize()?;
    fs::write(folder.join("CMakeLists.txt"), project(count))?;
    let programs = [ninja.to_owned(), lmake.with_file_name("lmake-ninja")];
    let (mut times, mut server_count) = ([Vec::new(), Vec::new()], 0);
    for run in 0..runs {
        // Neither is always the one that finds the caches warm.
        for index in [run % 2, 1 - run % 2] {
            eprintln!("{count} checks: run {} of {runs}, {}", run + 1, programs[index].display());
            let build = folder.join(format!("out-{run}-{index}"));
            times[index].push(configure(&folder, &build, &programs[index])?);
            server_count += servers_below(&build)?;
        }
    }
    let [theirs, ours] = times.map(median);
    let titles = ["ninja", "lmake-ninja", "Ratio", "Servers left"].map(String::from);
    let cells = [seconds(theirs), seconds(ours), format!("{:.2}", ours / theirs), server_count.to_string()];
    Ok(table(vec![line("CMake", titles.into_iter()), line(format!("{count} checks"), cells.into_iter())]))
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

fn configure(source: &Path, build: &Path, program: &Path) -> Result<f64> {
    let mut command = Command::new("cmake");
    command.args(["-G", "Ninja", "-S"]).arg(source).arg("-B").arg(build);
    command.arg(format!("-DCMAKE_MAKE_PROGRAM={}", program.display()));
    command.env_remove("MAKEFLAGS").env_remove("LD_LIBRARY_PATH");
    let started = Instant::now();
    let output = command.output().map_err(|error| format!("cannot run cmake: {error}"))?;
    if !output.status.success() {
        return Err(format!("cmake failed:\n{}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(started.elapsed().as_secs_f64())
}

/// A server works in the folder that it serves.
fn servers_below(folder: &Path) -> Result<usize> {
    let is_server = |process: &Path| {
        fs::read_link(process.join("exe")).is_ok_and(|program| program.ends_with("lmake-server"))
            && fs::read_link(process.join("cwd")).is_ok_and(|directory| directory.starts_with(folder))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter(|process| is_server(&process.path())).count())
}
