//! A real C library, built from an Lmakefile.py or a Knitfile that names no header.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cache::{cached, checkout};
use crate::harness::Repo;

const RULES: &str = "
    import glob
    class Compile(Rule):
        targets = {'OBJ': '{File:.+}.o'}
        deps = {'SRC': '{File}.c'}
        cmd = 'gcc -Ilua -DLUA_USE_POSIX -c -o $OBJ $SRC'
    class Archive(Rule):
        targets = {'LIB': 'liblua.a'}
        deps = {f'OBJ{n}': name[:-1] + 'o' for n, name in enumerate(sorted(glob.glob('lua/*.c')))}
        cmd = 'ar rcsD $LIB ' + ' '.join(deps.values())
    class Link(Rule):
        targets = {'EXE': 'run'}
        deps = {'MAIN': 'main.o', 'LIB': 'liblua.a'}
        cmd = 'gcc -o $EXE $MAIN $LIB -lm'
    class Run(Rule):
        target = '{File:.+}.out'
        deps = {'EXE': 'run', 'SCRIPT': '{File}.lua'}
        cmd = './$EXE $SCRIPT'
";

const KNITFILE: &str = "
    local knit = require('knit')
    local objects = knit.extrepl(knit.glob('lua/*.c'), '.c', '.o')
    return b{
        $ square.out: run square.lua
            ./run square.lua > $output
        $ run: main.o liblua.a
            gcc -o $output $input -lm
        $ liblua.a: $objects
            ar rcsD $output $input
        $ %.o: %.c
            gcc -Ilua -DLUA_USE_POSIX -c -o $output $input
    }
";

const MAIN: &str = r#"#include "lauxlib.h"
#include "lualib.h"
int main(int count, char **arguments) {
    lua_State *state = luaL_newstate();
    luaL_openlibs(state);
    return count != 2 || luaL_dofile(state, arguments[1]);
}
"#;

const SCRIPT: &str = "print(('%d squared is %d'):format(12, 12 * 12))";

/// The `lua-src` crate does not say where its files are, but Cargo does.
fn lua_sources(repo: &Repo) -> PathBuf {
    let mut command = repo.command(env!("CARGO"));
    command.args(["metadata", "--format-version=1", "--offline", "--filter-platform=host-tuple"]);
    let metadata = repo.run(command.current_dir(env!("CARGO_MANIFEST_DIR"))).exits(0).stdout;
    let manifest =
        metadata.split('"').find(|text| text.contains("/lua-src") && text.ends_with("/Cargo.toml"));
    let folders = fs::read_dir(Path::new(manifest.unwrap()).parent().unwrap()).unwrap().flatten();
    folders
        .into_iter()
        .find(|folder| folder.file_name().to_string_lossy().starts_with("lua-5.4"))
        .unwrap()
        .path()
}

fn headers<'a>(names: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
    names.filter(|name| name.ends_with(".h")).collect()
}

#[test]
fn lua_builds_with_the_headers_that_gcc_lists_and_an_edit_reruns_their_readers() {
    let repo = Repo::with(RULES, &[("main.c", MAIN), ("square.lua", SCRIPT)]);
    repo.run(repo.command("cp").arg("-r").arg(lua_sources(&repo)).arg("lua")).exits(0);
    repo.track("lua");
    repo.lmake("square.out");
    repo.holds("square.out", "12 squared is 144\n");

    let edited = "lua/lopcodes.h";
    let mut readers = Vec::new();
    let sources = repo.sh("ls main.c lua/*.c").stdout;
    for source in sources.lines() {
        let object = source.replace(".c", ".o");
        let listed = repo.sh(&format!("gcc -Ilua -DLUA_USE_POSIX -MM {source}")).stdout;
        let (expected, traced) = (headers(listed.split_whitespace()), repo.deps(&object));
        assert_eq!(headers(traced.iter().map(String::as_str)), expected, "for {object}");
        if expected.contains(edited) {
            readers.push(object);
        }
    }
    assert!((2..sources.lines().count()).contains(&readers.len()), "{readers:?}");
    repo.write(edited, repo.read(edited) + "/* a note */\n");
    repo.lmake("square.out").ran_only(&readers.iter().map(String::as_str).collect::<Vec<_>>());
}

#[test]
fn second_checkout_of_lua_is_served_wholly_from_the_cache() {
    let first = cached(&RULES.replace("(Rule)", "(Cached)"), &[("main.c", MAIN), ("square.lua", SCRIPT)]);
    first.run(first.command("cp").arg("-r").arg(lua_sources(&first)).arg("lua")).exits(0);
    first.track("lua");
    let jobs = first.lmake("square.out").jobs_run().len();
    let second = checkout(&first);
    second.lmake("square.out").ran(0).count("hit_done", jobs);
    second.sh("./run square.lua").prints(&["12 squared is 144"]);
    assert_eq!(second.deps("lua/lvm.o"), first.deps("lua/lvm.o"));
}

#[test]
fn lua_builds_from_a_knitfile_and_an_edited_header_reruns_exactly_its_readers() {
    let repo = Repo::with_knitfile(KNITFILE, &[("main.c", MAIN), ("square.lua", SCRIPT)]);
    repo.run(repo.command("cp").arg("-r").arg(lua_sources(&repo)).arg("lua")).exits(0);
    repo.sh("lmake-knit");
    repo.holds("square.out", "12 squared is 144\n");
    repo.knit("").prints(&[]);

    let edited = "lua/lopcodes.h";
    let sources = repo.sh("ls main.c lua/*.c").stdout;
    let reads_it =
        |source: &&str| repo.sh(&format!("gcc -Ilua -DLUA_USE_POSIX -MM {source}")).stdout.contains(edited);
    let readers: BTreeSet<_> = sources.lines().filter(reads_it).collect();
    assert!((2..sources.lines().count()).contains(&readers.len()), "{readers:?}");
    repo.write(edited, repo.read(edited) + "/* a note */\n");
    let commands = repo.sh("lmake-knit").stdout;
    let compiled: Vec<_> = commands.lines().filter_map(|command| command.split(' ').next_back()).collect();
    assert_eq!(compiled.len(), readers.len(), "{commands}");
    assert_eq!(BTreeSet::from_iter(compiled), readers);
}
