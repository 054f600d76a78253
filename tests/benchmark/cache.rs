//! Times the build of Lua, then that of a second checkout, which the cache serves.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use crate::Result;
use crate::measure::median;
use crate::report::{line, seconds, table};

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

fn output(command: &mut Command) -> Result<String> {
    let output = command.env_remove("LD_LIBRARY_PATH").output()?;
    if !output.status.success() {
        return Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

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
fn build(lmake: &Path, lua: &Path, root: &Path) -> Result<(f64, String)> {
    fs::create_dir(root)?;
    fs::write(root.join("Lmakefile.py"), RULES)?;
    fs::write(root.join("main.c"), MAIN)?;
    output(Command::new("cp").arg("-r").arg(lua).arg(root.join("lua")))?;
    output(Command::new("sh").args(["-c", "git init -q && git add ."]).current_dir(root))?;
    let began = Instant::now();
    let said = output(Command::new(lmake).arg("run").current_dir(root))?;
    let elapsed = began.elapsed().as_secs_f64();
    output(Command::new(lmake).arg("--stop").current_dir(root))?;
    Ok((elapsed, said))
}

pub fn run(lmake: &Path, runs: usize) -> Result<String> {
    let lua = lua_sources()?;
    let (mut built, mut served) = (Vec::new(), Vec::new());
    for run in 1..=runs {
        eprintln!("cache: run {run} of {runs}");
        let scratch = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir()?;
        fs::create_dir(scratch.path().join("cache"))?;
        built.push(build(lmake, &lua, &scratch.path().join("first"))?.0);
        let (elapsed, said) = build(lmake, &lua, &scratch.path().join("second"))?;
        if said.contains("in useful jobs") {
            return Err(format!("jobs ran in the second checkout:\n{said}").into());
        }
        served.push(elapsed);
    }
    let (built, served) = (median(built), median(served));
    let titles = ["Built and stored", "Second checkout, from the cache (ratio)"].map(String::from);
    let cells = [seconds(built), format!("{} ({:.3})", seconds(served), served / built)];
    Ok(table(vec![line("Project", titles.into_iter()), line("Lua, gcc -O2", cells.into_iter())]))
}
