//! Times the build of Lua, then that of a second checkout, which the cache serves.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{output, timed};
use crate::rounds::{Figure, Results, Round};
use crate::setup::{Setup, scratch};
use crate::{Result, report};

const BUILT: &str = "built and stored";
const SERVED: &str = "second checkout, from the cache";

const RULES: &str = "\
import glob
import lmake
lmake.config.caches.team = dict(tag='dir', dir='../cache', size=10**9)
class Cached(lmake.Rule):
    cache = 'team'
class Compile(Cached):
    targets = {'OBJ': '{File:.+}.o'}
    deps = {'SRC': '{File}.c'}
    cmd = 'gcc -O2 -Ilua -DLUA_USE_POSIX -c -o $OBJ $SRC'
class Archive(Cached):
    targets = {'LIB': 'liblua.a'}
    deps = {f'OBJ{n}': name[:-1] + 'o' for n, name in enumerate(sorted(glob.glob('lua/*.c')))}
    cmd = 'ar rcsD $LIB ' + ' '.join(deps.values())
class Link(Cached):
    targets = {'EXE': 'run'}
    deps = {'MAIN': 'main.o', 'LIB': 'liblua.a'}
    cmd = 'gcc -o $EXE $MAIN $LIB -lm'
";

const MAIN: &str = r#"#include "lauxlib.h"
#include "lualib.h"
int main(void) { luaL_openlibs(luaL_newstate()); return 0; }
"#;

/// The `lua-src` crate does not say where its files are, but Cargo does.
fn lua_sources() -> Result<PathBuf> {
    let mut command = Command::new(env!("CARGO"));
    command.args(["metadata", "--format-version=1", "--offline", "--filter-platform=host-tuple"]);
    let metadata = output(command.current_dir(env!("CARGO_MANIFEST_DIR")))?;
    let mut folders = metadata.split('"').filter_map(|text| text.strip_suffix("/Cargo.toml"));
    let folder = folders.find(|folder| folder.contains("/lua-src")).ok_or("Cargo has no lua-src")?;
    let mut versions = fs::read_dir(folder)?.flatten();
    let lua = versions.find(|version| version.file_name().to_string_lossy().starts_with("lua-5.4"));
    Ok(lua.ok_or("lua-src has no Lua 5.4")?.path())
}

/// In a new checkout, so with the start of the server and the reading of Lmakefile.py. With it, the output.
fn build(lmake: &Path, lua: &Path, root: &Path) -> Result<(Round, String)> {
    fs::create_dir(root)?;
    fs::write(root.join("Lmakefile.py"), RULES)?;
    fs::write(root.join("main.c"), MAIN)?;
    output(Command::new("cp").arg("-r").arg(lua).arg(root.join("lua")))?;
    output(Command::new("sh").args(["-c", "git init -q && git add ."]).current_dir(root))?;
    let (time, said) = timed(|| output(Command::new(lmake).arg("run").current_dir(root)))?;
    output(Command::new(lmake).arg("--stop").current_dir(root))?;
    Ok(([(Figure::Full, time)].into(), said))
}

pub fn run(setup: &Setup) -> Result<()> {
    let (lmake, lua) = (setup.program("lmake"), lua_sources()?);
    let (mut built, mut served) = (Vec::new(), Vec::new());
    for round in 1..=setup.rounds {
        eprintln!("cache: round {round} of {}", setup.rounds);
        let scratch = scratch()?;
        fs::create_dir(scratch.path().join("cache"))?;
        built.push(build(&lmake, &lua, &scratch.path().join("first"))?.0);
        let (second, said) = build(&lmake, &lua, &scratch.path().join("second"))?;
        if said.contains("in useful jobs") {
            return Err(format!("jobs ran in the second checkout:\n{said}").into());
        }
        served.push(second);
    }
    report::print("Lua, gcc -O2", &Results(vec![(BUILT.into(), built), (SERVED.into(), served)]), BUILT);
    Ok(())
}
