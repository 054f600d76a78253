//! `LMAKE.example`, as a copy with no git.

use crate::harness::Repo;

#[test]
fn example_builds_passes_its_test_and_follows_its_generated_header() {
    let repo = Repo::bare();
    let mut copy = repo.command("sh");
    copy.args(["-ec", "cd \"$1\"/LMAKE.example; cp --parents $(grep -v '^#' Manifest) \"$OLDPWD\"", "sh"]);
    repo.run(copy.arg(env!("CARGO_MANIFEST_DIR"))).exits(0);
    repo.lmake("build/convert.ok").count("done", 7);
    repo.sh("build/convert 26.2 mile km").says("42.1648 km");
    repo.lmake("build/convert.ok").ran(0);

    repo.edit("units.txt", "0.3048", "0.3");
    let rebuilt =
        ["build/unit_table.h", "build/units.o", "build/libunits.a", "build/convert", "build/convert.ok"];
    repo.lmake_fails("build/convert.ok").ran_only(&rebuilt).says("1 foot inch gives 11.811 inch");
}
