//! What the job commands tell the runner, and what `autodep` prints.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::{DepState, Ending, FromRunner, Method, ToRunner};

use super::rig::Rig;
use crate::harness::Repo;

#[test]
fn ldepend_gives_flags_parallel_groups_and_levels() {
    let mut rig = Rig::new(Method::None, "mkdir sub");
    let script = r"ldepend a b; lcritical_barrier; cd sub; ldepend -e c; ldepend -r d; ldepend -s ../e
                   printf 'f\0-g\nh\0' | ldepend -0ers; ldepend -ers c; ldepend -er ../e";
    let trace = rig.sh(script).is("a< b< sub/c< sub/d< sub? e< sub/f< sub/-g\nh<");
    let all = DepFlags::all();
    let facts: Vec<_> = trace
        .0
        .accesses
        .iter()
        .map(|access| (access.dep_flags.unwrap_or(DepFlags::TRACED), access.parallel, access.level))
        .collect();
    let expected = [
        (all, false, 0),
        (all, true, 0),
        (all - DepFlags::ERROR, false, 1),
        (all - DepFlags::REQUIRED, false, 1),
        // `../e` goes through `sub`, which so opens its group.
        (DepFlags::TRACED, false, 1),
        (all, true, 1),
        (DepFlags::empty(), false, 1),
        (DepFlags::empty(), true, 1),
    ];
    assert_eq!(facts, expected);
}

#[test]
fn verbose_ldepend_prints_what_the_server_says() {
    let mut rig = Rig::new(Method::Auto, "ln -s a link");
    let local = Checksum::of_bytes(b"");
    let records =
        format!("ok 0000000000000001 link\0ok {local} {}/x\0unknown 0000000000000002 b\0", rig.spec.tmp);
    let lines = format!("0000000000000001 link\n{local} {}/x\n0000000000000002 b\n", rig.spec.tmp);
    for (options, expected) in [("-0v", records), ("-v", lines)] {
        rig.start(&format!(": > $TMPDIR/x; ldepend {options} link $TMPDIR/x b"));
        assert!(matches!(rig.receive(), FromRunner::AskDeps(names) if names == ["a", "b"]));
        let states =
            [(Some(true), 1), (None, 2)].map(|(ok, checksum)| DepState { ok, checksum: Checksum(checksum) });
        rig.send(ToRunner::DepStates(states.into()));
        rig.finish().went_well();
        assert_eq!(rig.stdout(), expected);
    }
}

#[test]
fn ltarget_gives_flags_and_unlinks() {
    let mut rig = Rig::new(Method::None, "echo > stays");
    let trace = rig
        .sh("ltarget -cdempstw on; : > on; ltarget -CDEMPSTW off; ltarget -c off; ltarget -u stays")
        .is("on> off! stays!");
    let all = TargetFlags::all()
        - (TargetFlags::INCREMENTAL | TargetFlags::MATCH | TargetFlags::STAR | TargetFlags::WARNING);
    let flags = |name| (trace.access(name).flags_on, trace.access(name).flags_off);
    assert_eq!(
        [flags("on"), flags("off")],
        [(all, TargetFlags::empty()), (TargetFlags::CRC, all - TargetFlags::CRC)]
    );
    assert_eq!(rig.try_sh("ltarget --crc --no-crc x").0.ending, Ending::Exited(2));
}

#[test]
fn lcheck_deps_waits_for_the_server_which_may_end_the_job() {
    let mut rig = Rig::new(Method::Auto, "echo > data");
    for (is_fine, ending) in [(false, Ending::DepsOutOfDate), (true, Ending::Exited(0))] {
        rig.start("cat data; lcheck_deps; : > heavy");
        let FromRunner::CheckDeps(accesses) = rig.receive() else { panic!("the runner did not ask") };
        assert!(accesses.iter().any(|access| access.name == "data"));
        rig.send(ToRunner::DepsChecked(is_fine));
        assert_eq!((rig.finish().0.ending, rig.repo.exists("heavy")), (ending, is_fine));
    }
}

#[test]
fn job_commands_outside_a_job_say_so_and_have_examples() {
    let repo = Repo::bare();
    for command in ["ldepend", "ltarget", "lcheck_deps", "lcritical_barrier"] {
        repo.try_sh(&format!("env -u LMAKE_AUTODEP_ENV {command}")).exits(2).says("not in a job");
        repo.try_sh(&format!("LMAKE_AUTODEP_ENV=nonsense {command}")).exits(2).says("not in a job");
        repo.sh(&format!("{command} --help")).says("Example");
    }
}

#[test]
fn autodep_lists_targets_and_deps_and_passes_the_exit_code() {
    let repo = Repo::bare();
    repo.sh("mkdir sub; : > Lmakefile.py; echo > sub/log; echo > old; ln -s sub link");
    let script = "echo >> log; rm ../old; ldepend a b c; lcritical_barrier; test -e ../link/d || exit 3";
    repo.try_sh(&format!("cd sub; autodep -o ../../list sh -c '{script}'")).exits(3);
    let targets = "targets :\n  read,write  sub/log\n  read,unlink old\n";
    repo.holds(
        "../list",
        &format!("{targets}deps :\n  / sub/a\n  | sub/b\n  \\ sub/c\n    link\n    sub/d\n"),
    );
    repo.sh("autodep -m none cat link/log").never_says("log");
    repo.sh("autodep -s none cat link/log").says("link/log");
    repo.sh("autodep -i test -e link").never_says("link");
    repo.sh("autodep -d sh -c 'cd new'; test -d new");
    repo.try_sh("autodep -m guess true").exits(2).says("ld_preload");
}
