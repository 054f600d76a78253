//! What lmake-ninja says of its command line, before it reads a manifest. The texts are those of ninja 1.13.

use crate::harness::Repo;

#[test]
fn the_version_is_one_that_generators_know() {
    Repo::bare().sh("lmake-ninja --vers").prints(&["1.13.0"]);
}

#[test]
fn a_bad_value_gets_one_line_on_stderr() {
    let repo = Repo::bare();
    for (options, line) in [
        ("-j many", "fatal: invalid -j parameter"),
        ("-j -1", "fatal: invalid -j parameter"),
        ("-kx", "fatal: -k parameter not numeric; did you mean -k 0?"),
        ("-l x", "fatal: -l parameter not numeric: did you mean -l 0.0?"),
        ("-d explan", "error: unknown debug setting 'explan', did you mean 'explain'?"),
        ("-w everything", "error: unknown warning flag 'everything'"),
    ] {
        let outcome = repo.try_sh(&format!("lmake-ninja {options}")).exits(1).prints(&[]);
        assert_eq!(outcome.stderr, format!("ninja: {line}\n"));
    }
}

#[test]
fn a_bad_option_gets_the_usage_which_leaves_out_our_additions() {
    (Repo::bare().try_sh("lmake-ninja -j7 --wat").exits(1).prints(&[]))
        .says("lmake-ninja: unrecognized option '--wat'\nusage: ninja [options] [targets...]\n")
        .says("[default=7 on this system]")
        .never_says("--watch");
}

#[test]
fn the_directory_is_announced_but_not_for_a_tool_or_when_quiet() {
    let repo = Repo::bare();
    let enter = |options: &str| {
        (repo.try_sh(&format!("lmake-ninja -C absent {options}")).exits(1))
            .says("ninja: fatal: chdir to 'absent' - No such file or directory\n")
    };
    enter("").prints(&["ninja: Entering directory `absent'"]);
    enter("--quiet").prints(&[]);
    enter("-t clean").prints(&[]);
}

#[test]
fn a_full_or_closed_stream_is_no_crash() {
    let repo = Repo::bare();
    repo.sh("lmake-ninja --version > /dev/full; lmake-ninja --version >&-");
    repo.try_sh("lmake-ninja -h 2> /dev/full").exits(1);
}
