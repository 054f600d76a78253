//! Runs the unit tests of the Python package.

use crate::harness::Repo;

#[test]
fn unit_tests_of_the_python_package_pass() {
    let repo = Repo::bare();
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/server/python/tests");
    let outcome = repo.run(repo.command("python3").args(["-B", "-m", "unittest"]).current_dir(tests));
    outcome.exits(0).says("\nOK").never_says("Ran 0 tests");
}
