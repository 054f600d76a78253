//! The functions, constants and base classes of the `lmake` module.

use crate::harness::{COPY, Repo, dedent, lacks_tool};

fn with_copy(rules: &str, files: &[(&str, &str)]) -> Repo {
    Repo::with(&(COPY.to_owned() + &dedent(rules)), files)
}

#[test]
fn constants_and_helpers_serve_makefiles_and_jobs_alike() {
    let rules = "
        import os, sys
        lmake.version(0, 1)
        assert sys.reading_makefiles and lmake.root_dir == os.getcwd()
        SETTINGS = lmake.pdict(size=lmake.Kilo)
        SETTINGS.more = lmake.Giga // lmake.Mega
        class Job(Rule):
            cwd = 'sub/deep'
            target = 'out'
            def cmd():
                print(SETTINGS['more'] == SETTINGS.size, hasattr(sys, 'reading_makefiles'), hasattr(lmake, 'Rule'))
                print(os.path.relpath(lmake.root_dir), os.path.relpath(lmake.search_root_dir()))
                print(lmake.has_ld_preload, lmake.no_crc != lmake.crc_no_file)
    ";
    let repo = Repo::with(rules, &[("sub/Lmakefile.py", "")]);
    repo.lmake("sub/deep/out");
    repo.holds("sub/deep/out", "True False False\n../.. ..\nTrue True\n");
    repo.edit("Lmakefile.py", "version(0, 1)", "version(1, 0)");
    repo.lmake_refuses("").says("1.0 is required");
}

#[test]
fn depend_builds_files_and_can_report_on_them() {
    let rules = "
        class Broken(Rule):
            target = 'broken'
            cmd = 'false'
        class Job(Rule):
            target = '{How:strict|needy|relaxed}'
            def cmd():
                lmake.depend(['a.copy', '-odd name\\n'], essential=False)
                broken = lmake.depend('broken', error=How == 'strict', verbose=True)['broken']
                absent = lmake.depend('absent', required=How == 'needy', verbose=True)['absent']
                print(*lmake.depend('a.copy', verbose=True)['a.copy'], broken[0], int(absent[1], 16) == lmake.crc_no_file)
    ";
    let repo = with_copy(rules, &[("a", "1"), ("-odd name\n", "")]);
    repo.lmake("relaxed");
    repo.holds("relaxed", &format!("True {} False True\n", repo.sh("xxhsum a").stdout.trim()));
    repo.lshow("-d relaxed").says("-essential");
    repo.lmake_fails("strict").summary_says("broken");
    repo.lmake_fails("needy").summary_says("absent");
    repo.write("-odd name\n", "changed");
    repo.lmake("relaxed").ran_only(&["relaxed"]);
}

#[test]
fn target_reports_writes_and_changes_their_flags() {
    let rules = "
        class Blind(Rule):
            autodep = 'none'
            targets = {'PARTS': 'part{*:.}'}
            def cmd():
                for name in ('part1', 'part2', 'part3'):
                    open(name, 'w').close()
                lmake.target('part1', 'part2')
        class Source(Rule):
            target = '{How:allowed|denied}'
            def cmd():
                lmake.target(['source'], write=True, source_ok=How == 'allowed', manual_ok=True)
                lmake.target('source', crc=False, dep=False, essential=False, stat=False)
                print(How, file=open('source', 'w'))
        class Removes(Rule):
            targets = {'OUT': 'removed'}
            def cmd():
                lmake.target(OUT, unlink=True, phony=True)
    ";
    let repo = Repo::with(rules, &[("source", "")]);
    repo.lmake("part1 part2 removed").ran(2);
    repo.lmake_fails("part3");
    repo.lmake("allowed");
    repo.lshow("-t allowed").says("-crc").says("-dep").says("-essential").says("-stat").says("manual_ok");
    repo.lmake_fails("denied").says("source");
}

#[test]
fn check_deps_and_critical_barrier_spare_needless_work() {
    let repo = with_copy("", &[("list", "a.copy"), ("a", "1"), ("b", "1")]);
    let heavy = repo.outside("heavy");
    repo.more_rules(&format!(
        "
        class Job(Rule):
            target = 'out'
            def cmd():
                names = open('list').read().split()
                lmake.critical_barrier()
                lmake.depend(names)
                lmake.check_deps()
                print(*names, file=open('{heavy}', 'a'))
        "
    ));
    repo.lmake("out").count("rerun", 1);
    repo.sh("printf b.copy > list; printf 2 > a");
    repo.lmake("out").ran_only(&["out", "b.copy", "out"]);
    repo.holds(&heavy, "a.copy\nb.copy\n");
}

#[test]
fn job_functions_outside_a_job_say_so() {
    let script = "PYTHONPATH=$(lmake --python-path) python3 -B -c 'import lmake; lmake.depend(\"a\")'";
    Repo::new().try_sh(script).exits(1).says("only works inside a job");
}

#[test]
fn base_classes_each_allow_what_a_plain_rule_does_not() {
    let rules = "
        for base, command in {
            lmake.GitRule: 'git ls-files',
            lmake.HomelessRule: 'echo > ~/.history; [ $HOME = $TMPDIR ]',
            lmake.DirtyRule: 'cat in >> stray',
        }.items():
            class Plain(Rule):
                name = target = 'plain-' + base.__name__
                cmd = command
            class Special(base, Plain):
                name = target = base.__name__
    ";
    let repo = Repo::with(rules, &[("in", "1")]);
    let special = "GitRule HomelessRule DirtyRule";
    repo.lmake(special).ran(3);
    repo.holds("GitRule", "Lmakefile.py\nin\n");
    repo.add("in", "2");
    repo.lmake(special).ran_only(&["DirtyRule"]);
    repo.lmake_fails("plain-GitRule").says("dangling");
    repo.lmake_fails("plain-HomelessRule").says("unexpected write to .history");
    repo.lmake_fails("plain-DirtyRule").says("stray");
}

#[test]
fn rust_rule_runs_cargo_and_rustc_and_follows_their_modules() {
    if lacks_tool("cargo") {
        return;
    }
    let rules = "
        class Cargo(lmake.RustRule):
            target = 'by-cargo'
            targets = {'LOCK': ('Cargo.lock', '-Match'), 'BUILD': ('target/{*:.+}', '-Match', 'Incremental')}
            cmd = 'cargo build --offline && target/debug/hello'
        class Rustc(lmake.RustRule):
            target = 'by-rustc'
            cmd = 'rustc -o $TMPDIR/hello src/main.rs && $TMPDIR/hello'
    ";
    let files = [
        ("Cargo.toml", "[package]\nname = 'hello'\nedition = '2021'\n[workspace]\n"),
        ("src/main.rs", "mod word;\nfn main() { print!(\"{}\", word::WORD); }"),
        ("src/word.rs", "pub const WORD: &str = \"one\";"),
    ];
    let repo = Repo::with(rules, &files);
    repo.lmake("by-cargo by-rustc");
    repo.lmake("by-cargo by-rustc").ran(0);
    repo.edit("src/word.rs", "one", "two");
    repo.lmake("by-cargo by-rustc");
    repo.holds("by-cargo", "two");
    repo.holds("by-rustc", "two");
}
