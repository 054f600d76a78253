//! The generated project: programs of 11 sources and 11 headers, and one job that needs them all.

use std::fmt;
use std::fs::{self, File};
use std::io::{BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use crate::Result;
use crate::project::TOP_TARGET;

pub const SOURCES: usize = 11;
const INCLUDES: usize = 5;
const JOBS_PER_PROGRAM: usize = SOURCES + 1;
/// In the first program. Sources 0 to `INCLUDES - 1` read it.
const EDITED_HEADER: usize = INCLUDES - 1;
pub const READERS_OF_EDITED_HEADER: usize = INCLUDES;
/// For C++. The compiler looks in each for every standard header.
const INCLUDE_DIRECTORIES: usize = 30;
/// Every C++ source reads it.
pub const COMMON_HEADER: &str = "include/d0/library0.h";

const CXX_PROLOGUE: &str = r#"#include <algorithm>
#include <iostream>
#include <map>
#include <memory>
#include <string>
#include <vector>
#include "library0.h"
static int tally(std::vector<int> values) {
    std::sort(values.begin(), values.end());
    auto totals = std::make_unique<std::map<std::string, int>>();
    for (int value : values) (*totals)["all"] += value;
    return totals->at("all");
}
"#;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compiler {
    StandIn,
    Gcc,
    Cxx,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    pub compiler: Compiler,
    pub programs: usize,
}

impl Shape {
    pub fn new(compiler: Compiler, jobs: usize) -> Self {
        Self { compiler, programs: jobs.div_ceil(JOBS_PER_PROGRAM).max(1) }
    }

    /// Without the top job.
    pub fn jobs(self) -> usize {
        self.programs * JOBS_PER_PROGRAM
    }

    pub fn compiler_name(self) -> &'static str {
        match self.compiler {
            Compiler::StandIn => "stand-in",
            Compiler::Gcc => "gcc",
            Compiler::Cxx => "c++",
        }
    }

    pub fn suffix(self) -> &'static str {
        if self.compiler == Compiler::Cxx { "cpp" } else { "c" }
    }

    fn include_directories(self) -> impl Iterator<Item = String> {
        let count = if self.compiler == Compiler::Cxx { INCLUDE_DIRECTORIES } else { 0 };
        (0..count).map(|index| format!("include/d{index}"))
    }
}

impl FromStr for Shape {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let (compiler, jobs) = match text.split_once(':') {
            Some(("stand-in", jobs)) => (Compiler::StandIn, jobs),
            Some(("gcc", jobs)) => (Compiler::Gcc, jobs),
            Some(("c++", jobs)) => (Compiler::Cxx, jobs),
            _ => return Err("write stand-in:JOBS, gcc:JOBS or c++:JOBS".into()),
        };
        let jobs: usize = jobs.parse().map_err(|_| format!("{jobs} is not a number of jobs"))?;
        Ok(Self::new(compiler, jobs))
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {} jobs", self.jobs(), self.compiler_name())
    }
}

pub struct Tree {
    /// Where the tool runs, and its outputs go.
    pub root: PathBuf,
    /// The root too, or `../src` from there.
    sources: PathBuf,
    pub shape: Shape,
    /// As build files name it.
    pub compiler: String,
}

impl Tree {
    /// Reuses the sources that an earlier run left in `folder`.
    pub fn prepare(folder: &Path, shape: Shape, owner: &str, has_build_folder: bool) -> Result<Self> {
        let compiler = match shape.compiler {
            Compiler::Gcc => "gcc".to_owned(),
            Compiler::Cxx => "g++".to_owned(),
            Compiler::StandIn => stand_in(folder)?,
        };
        let root = folder.join(format!("{}-{}-{owner}", shape.compiler_name(), shape.jobs()));
        let (root, sources) =
            if has_build_folder { (root.join("out"), root.join("src")) } else { (root.clone(), root) };
        fs::create_dir_all(&root)?;
        let tree = Self { root, sources, shape, compiler };
        if !tree.sources.join("Manifest").exists() {
            tree.write_sources()?;
        }
        Ok(tree)
    }

    /// The compiler, then the flags that it has for every source.
    pub fn compile_words(&self) -> Vec<String> {
        let prefix = if self.sources == self.root { "" } else { "../src/" };
        let flags = self.shape.include_directories().map(|directory| format!("-I{prefix}{directory}"));
        [self.compiler.clone()].into_iter().chain(flags).collect()
    }

    pub fn create(&self, name: &str) -> Result<BufWriter<File>> {
        Ok(BufWriter::new(File::create(self.root.join(name))?))
    }

    fn write_sources(&self) -> Result<()> {
        fs::create_dir_all(&self.sources)?;
        let mut manifest = BufWriter::new(File::create(self.sources.join("Manifest.partial"))?);
        writeln!(manifest, "Lmakefile.py\nManifest")?;
        for (index, directory) in self.shape.include_directories().enumerate() {
            fs::create_dir_all(self.sources.join(&directory))?;
            let name = format!("{directory}/library{index}.h");
            fs::write(self.sources.join(&name), "#pragma once\n")?;
            writeln!(manifest, "{name}")?;
        }
        for program in 0..self.shape.programs {
            fs::create_dir_all(self.sources.join(format!("p{program}")))?;
            for index in 0..SOURCES {
                let (source_name, header_name) = (
                    format!("p{program}/s{index}.{}", self.shape.suffix()),
                    format!("p{program}/h{index}.h"),
                );
                fs::write(self.sources.join(&source_name), source(self.shape.compiler, program, index))?;
                fs::write(self.sources.join(&header_name), header(program, index, 0))?;
                writeln!(manifest, "{source_name}\n{header_name}")?;
            }
        }
        manifest.flush()?;
        Ok(fs::rename(self.sources.join("Manifest.partial"), self.sources.join("Manifest"))?)
    }

    pub fn remove_outputs(&self) -> Result<()> {
        let outputs = (0..self.shape.programs).flat_map(|program| {
            let compiled = objects(program).flat_map(|object| [format!("{object}.d"), object]);
            compiled.chain([executable(program)])
        });
        for name in outputs.chain([TOP_TARGET.to_owned()]) {
            match fs::remove_file(self.root.join(name)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    fn edited_header(&self) -> PathBuf {
        self.sources.join(format!("p0/h{EDITED_HEADER}.h"))
    }

    fn edited_value(&self) -> Result<usize> {
        let text = fs::read_to_string(self.edited_header())?;
        Ok(text.split_whitespace().last().unwrap_or_default().parse()?)
    }

    pub fn edit_header(&self) -> Result<()> {
        Ok(fs::write(self.edited_header(), header(0, EDITED_HEADER, self.edited_value()? + 1))?)
    }

    /// Checks that the first program was made from the header as it is now.
    pub fn check(&self) -> Result<()> {
        let (program, value) = (self.root.join(executable(0)), self.edited_value()?);
        let is_fresh = match self.shape.compiler {
            Compiler::Gcc | Compiler::Cxx => {
                Command::new(program).output()?.stdout == format!("{}\n", value * INCLUDES).as_bytes()
            }
            Compiler::StandIn => {
                fs::read_to_string(program)?.matches(&header(0, EDITED_HEADER, value)).count() == INCLUDES
            }
        };
        let is_whole =
            [TOP_TARGET, &executable(self.shape.programs - 1)].map(|name| self.root.join(name).exists());
        if is_fresh && is_whole == [true; 2] { Ok(()) } else { Err("the build's result is wrong".into()) }
    }
}

pub fn executable(program: usize) -> String {
    format!("p{program}/prog")
}

pub fn objects(program: usize) -> impl Iterator<Item = String> {
    (0..SOURCES).map(move |index| format!("p{program}/s{index}.o"))
}

fn header(program: usize, index: usize, value: usize) -> String {
    format!("#pragma once\nint p{program}_f{index}(void);\n#define VALUE{index} {value}\n")
}

fn source(compiler: Compiler, program: usize, index: usize) -> String {
    let included = || (0..INCLUDES).map(|offset| (index + offset) % SOURCES);
    let includes: String = included().map(|header| format!("#include \"h{header}.h\"\n")).collect();
    let mut terms: Vec<_> = included().map(|header| format!("VALUE{header}")).collect();
    if index + 1 < SOURCES {
        terms.push(format!("p{program}_f{}()", index + 1));
    }
    let (prologue, sum) = match compiler {
        Compiler::Cxx => (CXX_PROLOGUE, format!("tally({{{}}})", terms.join(", "))),
        _ => ("", terms.join(" + ")),
    };
    let mut text = format!("{prologue}{includes}int p{program}_f{index}(void) {{ return {sum}; }}\n");
    if index == 0 {
        text += &format!("#include <stdio.h>\nint main(void) {{ printf(\"%d\\n\", p{program}_f0()); }}\n");
    }
    text
}

/// A kept one is not built again, as lmake would take it for an upgraded compiler.
fn stand_in(folder: &Path) -> Result<String> {
    let (source, program) = (folder.join("stand-in.c"), folder.join("stand-in"));
    let name =
        program.to_str().filter(|name| name.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)));
    let name = name.ok_or("the trees' folder must have a name that needs no quotes; see --keep")?;
    if !program.exists() {
        fs::write(&source, include_str!("stand-in.c"))?;
        let status = Command::new("cc").args(["-O2", "-o", name]).arg(source).status();
        if !status.is_ok_and(|status| status.success()) {
            return Err("cannot build the stand-in compiler: is `cc` installed?".into());
        }
    }
    Ok(name.to_owned())
}
