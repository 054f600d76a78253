//! `ldepend`, `lcheck_deps`, `lcritical_barrier` and `ltarget`, as a build sees them.

use crate::harness::{COPY, Repo};

/// Beside `Copy`, the target `broken` always fails, and each of `jobs` prints its target.
fn repo(jobs: &[(&str, &str)], files: &[(&str, &str)]) -> Repo {
    let mut rules = COPY.to_owned();
    for (name, command) in [("broken", "echo partial; false")].iter().chain(jobs) {
        rules += &format!("class {name}(Rule):\n    target = '{name}'\n    cmd = r'''{command} '''\n");
    }
    Repo::with(&rules, files)
}

#[test]
fn ldepend_builds_and_follows_a_file_that_is_never_opened() {
    let repo = repo(&[("out", "cd sub; ldepend a.copy")], &[("sub/a", "1")]);
    repo.lmake("out").event("done", "sub/a.copy");
    repo.lmake("out").ran(0);
    repo.write("sub/a", "2");
    repo.lmake("out").ran_only(&["sub/a.copy", "out"]);
}

#[test]
fn ldepend_flags_relax_what_is_asked_of_a_dependency() {
    let jobs = [
        ("strict", "ldepend broken"),
        ("tolerant", "ldepend -e broken"),
        ("needy", "ldepend nothing"),
        ("hopeful", "ldepend --no-required nothing"),
        ("discreet", "ldepend -s a"),
    ];
    let repo = repo(&jobs, &[("a", "1")]);
    repo.lmake_fails("strict").summary_says("broken");
    repo.lmake("tolerant");
    repo.lmake_fails("needy").summary_says("nothing");
    repo.lmake("hopeful discreet");
    repo.lshow("-d discreet").says("-essential");
    repo.add("nothing", "");
    repo.lmake("hopeful needy").ran_only(&["hopeful", "needy"]);
}

#[test]
fn ldepend_verbose_prints_checksums() {
    let repo = repo(&[("out", "ldepend -v a a.copy")], &[("a", "1")]);
    repo.lmake("out");
    let checksum = repo.sh("xxhsum a").stdout;
    repo.holds("out", &format!("{0} a\n{0} a.copy\n", checksum.trim()));
}

#[test]
fn change_in_a_parallel_dependency_does_not_hide_an_error_beside_it() {
    let jobs = [
        ("parallel", "echo parallel >> ../runs; ldepend a broken"),
        ("sequential", "echo sequential >> ../runs; ldepend a; ldepend broken"),
    ];
    let repo = repo(&jobs, &[("a", "1")]);
    repo.lmake_fails("parallel sequential");
    repo.write("a", "2");
    repo.remove("../runs");
    repo.lmake_fails("parallel sequential");
    repo.holds("../runs", "sequential\n");
    repo.lshow("-a parallel").says("   / ").says("   \\ ");
    repo.lshow("-a sequential").never_says("   / ");
}

#[test]
fn critical_barrier_spares_dependencies_that_are_no_longer_listed() {
    let jobs = [("suite", "all=$(cat list); lcritical_barrier; ldepend $all; cat $all")];
    let repo = repo(&jobs, &[("list", "a.copy b.copy"), ("a", "a"), ("b", "b"), ("c", "c")]);
    repo.lmake("suite");
    let shown = repo.lshow("-d suite").stdout;
    let column = |name: &str| shown.lines().find_map(|line| line.strip_suffix(name)).unwrap().len();
    assert!(column(" list") < column(" a.copy"), "{shown}");
    repo.write("list", "a.copy c.copy");
    repo.write("b", "changed");
    repo.lmake("suite");
    repo.holds("suite", "ac");
    repo.holds("b.copy", "b");
}

#[test]
fn check_deps_stops_a_job_before_its_heavy_part() {
    let repo =
        repo(&[("out", "ldepend a.copy; lcheck_deps; echo run >> ../heavy; cat a.copy")], &[("a", "1")]);
    repo.lmake("out").event("rerun", "out").event("done", "out");
    repo.holds("out", "1");
    repo.write("a", "2");
    repo.lmake("out").count("rerun", 0);
    repo.holds("../heavy", "run\nrun\n");
}

#[test]
fn ltarget_allows_and_forbids_writes() {
    let rules = "
        class Allowed(Rule):
            target = 'allowed'
            cmd = 'ltarget -w extra; echo x > extra'
        class Forbidden(Rule):
            targets = {'OUT': 'forbidden', 'LOG': 'logs/{*:.+}'}
            cmd = 'ltarget -W logs/a; touch $OUT logs/a'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("allowed");
    repo.lshow("-t allowed").says(" extra\n");
    repo.lmake_fails("forbidden").says("unexpected write to logs/a");
}

#[test]
fn ltarget_reports_for_a_job_that_is_not_traced() {
    let rules = "
        class Blind(Rule):
            targets = {'PART': 'parts/{*:.+}'}
            autodep = 'none'
            cmd = 'touch parts/told parts/gone; ltarget parts/told parts/gone; rm parts/gone; ltarget -u parts/gone'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("parts/told").ran(1);
    repo.lmake_fails("parts/gone").ran(0);
}

#[test]
fn ltarget_phony_decides_whether_a_target_may_be_absent() {
    let rules = "
        class Optional(Rule):
            targets = {'OUT': 'optional'}
            cmd = 'ltarget -u -p $OUT'
        class Required(Rule):
            targets = {'OUT': ('required', 'Phony')}
            cmd = 'ltarget -u -P $OUT'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("optional");
    repo.lmake_fails("required").says("missing target required");
}

#[test]
fn ltarget_source_ok_decides_whether_a_source_may_be_written() {
    let rules = "
        class May(Rule):
            target = 'may'
            cmd = 'ltarget -s -w a; echo new > a'
        class MayNot(Rule):
            targets = {'OUT': 'may_not', 'SOURCE': ('{*:b}', '-Match', 'SourceOk', 'Incremental')}
            cmd = 'ltarget -S b; echo new > b; touch $OUT'
    ";
    let repo = Repo::with(rules, &[("a", "old"), ("b", "old")]);
    repo.lmake("may");
    repo.holds("a", "new\n");
    repo.lmake_fails("may_not").event("failed", "may_not");
}

#[test]
fn ltarget_manual_ok_decides_whether_an_edit_is_protected() {
    let rules = "
        class Loose(Rule):
            targets = {'OUT': 'loose'}
            cmd = 'ltarget -m $OUT; cat in > $OUT'
        class Strict(Rule):
            targets = {'OUT': ('strict', 'ManualOk')}
            cmd = 'ltarget -M $OUT; cat in > $OUT'
    ";
    let repo = Repo::with(rules, &[("in", "1")]);
    repo.lmake("loose strict");
    repo.sh("echo edited | tee loose strict in");
    repo.lmake("loose").ran(1);
    repo.lmake_fails("strict").event("manual", "strict");
}

#[test]
fn ltarget_turns_each_recorded_flag_on_and_off() {
    let rules = "
        class Flags(Rule):
            targets = {
                'OUT': 'out',
                'USUAL': ('{*:usual}', '-Match'),
                'BARE': ('{*:bare}', '-Match', '-Crc', '-Dep', '-Essential', '-Stat'),
            }
            cmd = 'ltarget -C -D -E -T usual; ltarget -c -d -e -t bare; touch $OUT usual bare'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("out");
    let shown = repo.lshow("-t out").stdout;
    let line =
        |name: &str| shown.lines().find(|line| line.ends_with(name)).unwrap_or_else(|| panic!("{shown}"));
    for flag in ["-crc", "-dep", "-essential", "-stat"] {
        assert!(line(" usual").contains(flag) && !line(" bare").contains(flag), "{flag} in {shown}");
    }
}

#[test]
fn null_option_takes_names_from_stdin() {
    let command = r"printf 'a b\0' | ldepend -0; printf 'c d\0' | ltarget -w -0; touch 'c d'";
    let repo = repo(&[("out", command)], &[("a b", "1")]);
    repo.lmake("out");
    repo.lshow("-d out").says(" a b\n");
    repo.lshow("-t out").says(" c d\n");
}
