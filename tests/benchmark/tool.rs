//! The contenders: how each is told about the tree, and how it reports a job.

use std::fmt;
use std::fs;
use std::io::Write;
use std::process::Command;

use clap::ValueEnum;

use crate::Result;
use crate::process::run_all;
use crate::project::TOP_TARGET;
use crate::tree::{SOURCES, Tree, executable, objects};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Tool {
    Ninja,
    Make,
    /// The same commands with no build system, and no shell
    Floor,
    /// lmake with its default tracing
    #[value(alias = "lmake")]
    Auto,
    /// The same, where the top job has a Python `cmd`
    PythonTop,
    /// lmake with no tracing, which cannot see an edited header
    None,
    LdPreload,
    LdAudit,
    Ptrace,
    /// lmake-knit, on a Knitfile that lists no header
    Knit,
    /// lmake-ninja, on the same build.ninja as ninja
    #[value(name = "lmake-ninja")]
    LmakeNinja,
}

impl Tool {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// For an Lmakefile.py, the value of `autodep`.
    pub fn method(self) -> Option<String> {
        match self {
            Self::Ninja | Self::Make | Self::Floor | Self::Knit | Self::LmakeNinja => None,
            Self::PythonTop => Some(Self::Auto.name()),
            _ => Some(self.name()),
        }
    }

    pub fn has_server(self) -> bool {
        matches!(self, Self::Knit | Self::LmakeNinja) || self.method().is_some()
    }

    /// The generators of a build.ninja put it in a folder of its own.
    pub fn has_build_folder(self) -> bool {
        matches!(self, Self::Ninja | Self::LmakeNinja)
    }

    pub fn write_build_file(self, tree: &Tree) -> Result<()> {
        match self {
            Self::Ninja | Self::LmakeNinja => write_ninja_file(tree),
            Self::Make => write_makefile(tree),
            Self::Floor => Ok(()),
            Self::Knit => write_knitfile(tree),
            _ => write_lmakefile(tree, self),
        }
    }

    /// Whether this line of its output stands for one run of a job.
    pub fn reports_job(self, line: &str) -> bool {
        match self {
            Self::Ninja | Self::LmakeNinja => line.starts_with('['),
            Self::Make | Self::Floor => !line.starts_with("make"),
            Self::Knit => !line.starts_with("Knitfile:"),
            _ => {
                let mut words = line.split(' ').filter(|word| !word.is_empty());
                matches!(words.next(), Some("done" | "steady" | "rerun" | "may_rerun"))
                    && words.next() != Some("src")
            }
        }
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let prefix = if self.has_server() && *self != Self::LmakeNinja { "lmake, " } else { "" };
        write!(formatter, "{prefix}{}", self.name())
    }
}

fn joined(names: impl Iterator<Item = String>) -> String {
    names.collect::<Vec<_>>().join(" ")
}

fn write_ninja_file(tree: &Tree) -> Result<()> {
    let (compile, suffix) = (tree.compile_words().join(" "), tree.shape.suffix());
    let (compiler, mut file) = (&tree.compiler, tree.create("build.ninja")?);
    writeln!(file, "rule compile\n  command = {compile} -c -MMD -MF $out.d -o $out $in")?;
    writeln!(file, "  depfile = $out.d\n  deps = gcc")?;
    writeln!(file, "rule link\n  command = {compiler} -o $out $in")?;
    writeln!(file, "rule top\n  command = echo built > $out")?;
    for program in 0..tree.shape.programs {
        for index in 0..SOURCES {
            writeln!(file, "build p{program}/s{index}.o: compile ../src/p{program}/s{index}.{suffix}")?;
        }
        writeln!(file, "build {}: link {}", executable(program), joined(objects(program)))?;
    }
    writeln!(file, "build {TOP_TARGET}: top {}", joined((0..tree.shape.programs).map(executable)))?;
    Ok(file.flush()?)
}

fn write_makefile(tree: &Tree) -> Result<()> {
    let (compile, suffix) = (tree.compile_words().join(" "), tree.shape.suffix());
    let (compiler, mut file) = (&tree.compiler, tree.create("Makefile")?);
    writeln!(file, "MAKEFLAGS += --no-builtin-rules")?;
    writeln!(file, "{TOP_TARGET}: {}\n\techo built > $@", joined((0..tree.shape.programs).map(executable)))?;
    writeln!(file, "%.o: %.{suffix}\n\t{compile} -c -MMD -MF $@.d -o $@ $<")?;
    for program in 0..tree.shape.programs {
        writeln!(file, "{}: {}\n\t{compiler} -o $@ $^", executable(program), joined(objects(program)))?;
    }
    writeln!(file, "-include $(wildcard p*/*.d)")?;
    Ok(file.flush()?)
}

fn write_lmakefile(tree: &Tree, tool: Tool) -> Result<()> {
    let method = tool.method().unwrap_or_default();
    let top =
        if tool == Tool::PythonTop { "def cmd():\n        print('built')" } else { "cmd = 'echo built'" };
    let (compile, suffix) = (tree.compile_words().join(" "), tree.shape.suffix());
    let (compiler, programs) = (&tree.compiler, tree.shape.programs);
    let text = format!(
        "import lmake

class Base(lmake.Rule):
    autodep = '{method}'

class Compile(Base):
    targets = {{'OBJ': '{{File:.+}}.o'}}
    deps = {{'SRC': '{{File}}.{suffix}'}}
    cmd = '{compile} -c -o $OBJ $SRC'

class Link(Base):
    targets = {{'EXE': '{{Dir:p[0-9]+}}/prog'}}
    deps = {{f'OBJ{{n}}': f'{{{{Dir}}}}/s{{n}}.o' for n in range({SOURCES})}}
    cmd = '{compiler} -o $EXE ' + ' '.join('$' + key for key in deps)

class Top(Base):
    target = '{TOP_TARGET}'
    deps = {{f'EXE{{n}}': f'p{{n}}/prog' for n in range({programs})}}
    {top}
"
    );
    Ok(fs::write(tree.root.join("Lmakefile.py"), text)?)
}

fn write_knitfile(tree: &Tree) -> Result<()> {
    let (compile, suffix) = (tree.compile_words().join(" "), tree.shape.suffix());
    let (compiler, programs) = (&tree.compiler, tree.shape.programs);
    let text = format!(
        "local programs, links = {{}}, {{}}
for number = 0, {programs} - 1 do
    local program, objects = 'p' .. number .. '/prog', {{}}
    for index = 0, {SOURCES} - 1 do
        table.insert(objects, 'p' .. number .. '/s' .. index .. '.o')
    end
    table.insert(programs, program)
    table.insert(links, r{{
        $ $program: $objects
            {compiler} -o $output $input
    }})
end

return b{{
    $ {TOP_TARGET}: $programs
        echo built > $output
    $ %.o: %.{suffix}
        {compile} -c -o $output $input
    links
}}
"
    );
    Ok(fs::write(tree.root.join("Knitfile"), text)?)
}

/// Compiles the first `sources` of each program, and links them.
pub fn build_directly(tree: &Tree, programs: usize, sources: usize, parallelism: usize) -> Result<()> {
    let (compile, suffix) = (tree.compile_words(), tree.shape.suffix());
    let command = |arguments: Vec<String>| {
        let mut command = Command::new(&tree.compiler);
        command.args(arguments).current_dir(&tree.root);
        command
    };
    let compiled = run_all(programs * sources, parallelism, |job| {
        let stem = format!("p{}/s{}", job / sources, job % sources);
        command(
            [&compile[1..], &["-c".into(), "-o".into(), format!("{stem}.o"), format!("{stem}.{suffix}")]]
                .concat(),
        )
    });
    let linked = run_all(programs, parallelism, |program| {
        command(["-o".into(), executable(program)].into_iter().chain(objects(program)).collect())
    });
    if compiled + linked != programs * (sources + 1) {
        return Err("a command failed".into());
    }
    Ok(fs::write(tree.root.join(TOP_TARGET), "built\n")?)
}
