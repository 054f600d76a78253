//! The flags of targets and of static dependencies. Each test has a job with the flag, and one without.

use crate::harness::{COPY, Repo};

/// Each job makes `NAME`, runs `command` with `$name` set, and has the given entry for `NAME.side`.
fn side_targets(command: &str, jobs: &[(&str, &str)], files: &[(&str, &str)]) -> Repo {
    let mut rules = COPY.to_owned();
    for (name, flags) in jobs {
        rules += &format!(
            "class {name}(Rule):\n    target = '{name}'\n    targets = {{'SIDE': ('{name}.side', {flags})}}\n    \
             job_name = '{name}'\n    cmd = '{command}'\n"
        );
    }
    Repo::with(&rules, files)
}

#[test]
fn only_a_matching_target_selects_its_rule() {
    let repo = side_targets("touch $SIDE", &[("on", ""), ("off", "'-Match'")], &[]);
    repo.lmake("on.side").ran(1);
    repo.lmake_fails("off.side").ran(0).says("no rule match off.side");
    repo.lmake("off");
    assert!(repo.exists("off.side"));
}

#[test]
fn phony_target_need_not_exist() {
    let repo = side_targets("true", &[("on", "'Phony'"), ("off", "")], &[]);
    repo.lmake("on.side").ran(1);
    repo.lmake("on.side").ran(0);
    repo.lmake_fails("off.side").says("missing target off.side");
}

#[test]
fn incremental_target_keeps_its_content_from_run_to_run() {
    let repo = side_targets("cat in >> $SIDE", &[("on", "'incremental'"), ("off", "")], &[("in", "1")]);
    repo.lmake("on off");
    repo.write("in", "2");
    repo.lmake("on off");
    repo.holds("on.side", "12");
    repo.holds("off.side", "2");
    repo.lmake("on off").ran(0);
}

#[test]
fn manual_ok_lets_a_job_overwrite_an_edit() {
    let repo = side_targets("cat in > $SIDE", &[("on", "'manual_ok'"), ("off", "")], &[("in", "1")]);
    repo.lmake("on off");
    repo.sh("echo edited | tee on.side off.side; printf 2 > in");
    repo.lmake_fails("on off").ran_only(&["on"]).event("manual", "off.side");
    repo.holds("on.side", "2");
    repo.holds("off.side", "edited\n");
}

#[test]
fn source_ok_lets_a_job_write_a_source() {
    let files = [("on.side", "old"), ("off.side", "old")];
    let repo = side_targets("printf new > $SIDE", &[("on", "'SourceOk'"), ("off", "")], &files);
    repo.lmake("on.side.copy");
    repo.lmake("on");
    repo.lmake("on.side.copy").event("new", "on.side");
    repo.holds("on.side.copy", "new");
    repo.lmake_fails("off").says("off.side");
}

#[test]
fn target_without_write_must_not_be_written() {
    let jobs = [("on", "'-Match'"), ("off", "'-Match', '-Write'")];
    let repo = side_targets("echo > $SIDE", &jobs, &[]);
    repo.lmake("on");
    repo.lmake_fails("off").says("unexpected write to off.side");
}

#[test]
fn target_that_is_only_read_is_a_dependency_unless_told_otherwise() {
    let rules = "
        class Usual(Rule):
            target = 'usual'
            targets = {'DATA': ('data/{*:.+}', '-Match')}
            cmd = 'cat data/read; test -e data/probed; true'
        class NoDep(Usual):
            target = 'no-dep'
            targets = {'DATA': ('data/{*:.+}', '-Match', '-Dep', '-Write')}
        class NoStat(Usual):
            target = 'no-stat'
            targets = {'DATA': ('data/{*:.+}', '-Match', '-Stat')}
    ";
    let repo = Repo::with(rules, &[("data/read", "1")]);
    let all = "usual no-dep no-stat";
    repo.lmake(all);
    repo.write("data/read", "2");
    repo.lmake(all).ran_only(&["usual", "no-stat"]);
    repo.add("data/probed", "");
    repo.lmake(all).ran_only(&["usual"]);
}

#[test]
fn target_without_crc_is_never_found_steady() {
    let jobs = [("on", "'-Match'"), ("off", "'-Match', '-Crc'")];
    let repo = side_targets("cat in > /dev/null; echo same > $SIDE", &jobs, &[("in", "1")]);
    repo.lmake("on off");
    repo.write("in", "2");
    repo.lmake("on off").event("steady", "on").event("done", "off");
}

#[test]
fn star_flag_passes_a_file_that_was_not_made_on_to_the_next_rule() {
    let repo = side_targets("true", &[("on", "'Star'"), ("off", "")], &[]);
    repo.more_rules("class Next(Rule):\n    prio = -1\n    target = '{:.+}.side'\n    cmd = 'printf next'");
    repo.lmake("on.side").ran_only(&["on", "on.side"]);
    repo.holds("on.side", "next");
    repo.lmake_fails("off.side").ran_only(&["off"]);
}

#[test]
fn warning_tells_when_another_jobs_file_is_removed() {
    let repo = side_targets("touch $SIDE", &[("on", "'Warning'"), ("off", "")], &[]);
    repo.more_rules(
        "
        class Other(Rule):
            target = 'other'
            targets = {'SIDE': ('{*:.+}.side', '-Match')}
            cmd = 'echo other | tee on.side off.side'
        ",
    );
    repo.lmake("other");
    repo.lmake("on").says("on.side");
    repo.lmake("off").never_says("off.side");
}

#[test]
fn essential_is_only_a_mark() {
    let repo = side_targets("touch $SIDE", &[("on", ""), ("off", "'-Essential'")], &[("in", "")]);
    repo.more_rules("on.deps = {'IN': 'in'}\noff.deps = {'IN': ('in', '-Essential')}");
    repo.lmake("on off");
    for view in ["-t", "-d"] {
        repo.lshow(&format!("{view} on")).never_says("-essential");
        repo.lshow(&format!("{view} off")).says("-essential");
    }
}

#[test]
fn first_matching_target_gives_the_flags_and_post_targets_come_last_in_reverse() {
    let rules = "
        class Base(Rule):
            post_targets = {'ANY': ('{*:.+}.log', '-Match', '-Write')}
        class Job(Base):
            post_target = '{Log:.+}.out'
            post_targets = {'GOOD': ('good{*:.*}.log', '-Match')}
            cmd = 'echo > $Log.log; printf out'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("good1.out");
    repo.holds("good1.out", "out");
    repo.lmake_fails("bad.out").says("unexpected write to bad.log");
}

#[test]
fn dependency_flags_relax_what_a_rule_needs() {
    let rules = "
        class Broken(Rule):
            target = 'broken'
            cmd = 'false'
        for label, entry in {
            'strict': 'broken', 'tolerant': ('broken', '-Error'),
            'needy': 'absent', 'hopeful': ['absent', '-required'],
        }.items():
            class Job(Rule):
                name = target = label
                deps = {'IN': entry}
                cmd = ''
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("strict").event("dep_err", "strict");
    repo.lmake_fails("needy").ran(0);
    repo.lmake("tolerant hopeful").ran_only(&["tolerant", "hopeful"]);
    repo.add("absent", "");
    repo.lmake("needy hopeful").ran_only(&["needy", "hopeful"]);
}
