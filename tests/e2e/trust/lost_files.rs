//! What no job made is never removed or overwritten.

use crate::harness::{COPY, Repo};

#[test]
fn failed_recipe_spares_what_it_did_not_make() {
    let rules = "$ test: prog\n    sh test/check.sh\n$ notes:B:\n    echo more >> notes; false\n$ half:\n    echo > half; false";
    let repo =
        Repo::with_knit_rules(rules, &[("test/check.sh", "exit 1\n"), ("prog", ""), ("notes", "mine\n")]);
    for target in ["test", "notes", "half"] {
        repo.try_knit(target).exits(1);
    }
    repo.holds("test/check.sh", "exit 1\n");
    repo.holds("notes", "mine\nmore\n");
    assert!(!repo.exists("half"));
}

#[test]
fn interrupted_recipe_spares_the_directory_of_its_name() {
    let repo = Repo::with_knit_rules("$ docs:B:\n    sh docs/make.sh", &[]);
    let gate = repo.gate("docs");
    repo.write("docs/make.sh", gate.wait());
    let build = crate::harness::Background::start(repo.command("lmake-knit").arg("docs"));
    gate.reached();
    build.interrupt();
    build.finish();
    repo.holds("docs/make.sh", &gate.wait());
}

#[test]
fn knit_clean_removes_only_what_recipes_made() {
    let rules =
        "$ all:V: site list\n$ site: page\n    mkdir -p site; cp page site/index\n$ list:\n    echo > list";
    let repo = Repo::with_knit_rules(rules, &[("page", "1")]);
    repo.knit("");
    repo.sh("echo mine > site/CNAME; echo mine > list");
    repo.knit("-t clean").says("keep");
    repo.sh("cat site/CNAME list; test ! -e site/index").prints(&["mine", "mine"]);
}

#[test]
fn report_replaces_only_an_earlier_report() {
    let repo = Repo::with(COPY, &[("package.json", "{\"a\": 1}")]);
    for command in ["lmake --trace package.json package.json.copy", "autodep -o package.json -- true"] {
        assert_ne!(repo.try_sh(command).says("package.json").code, Some(0));
    }
    repo.holds("package.json", "{\"a\": 1}");
    for _ in 0..2 {
        repo.lmake("--trace timeline package.json.copy");
    }
}

#[test]
fn target_behind_a_link_is_refused() {
    let rules = "class Make(Rule):\n    target = 'build/{Name:.+}'\n    cmd = 'echo made'";
    let repo = Repo::with(rules, &[("docs/notes", "mine")]);
    repo.sh("ln -s docs build; echo untracked > docs/draft");
    repo.lmake_fails("build/notes").says("rm build");
    repo.lmake_fails("build/draft");
    repo.sh("cat docs/draft docs/notes").prints(&["untracked", "mine"]);
}

#[test]
fn cleaning_spares_a_source_that_a_link_has_put_in_a_targets_place() {
    let rules = "class Make(Rule):\n    target = 'build/notes'\n    cmd = 'echo same'";
    let repo = Repo::with(rules, &[("docs/notes", "same\n")]);
    repo.lmake("build/notes");
    repo.sh("rm -r build; ln -s docs build");
    repo.lmake("--clean");
    repo.holds("docs/notes", "same\n");
}

#[test]
fn admin_directory_with_files_of_the_user_is_refused() {
    for (setting, file) in [("remote_admin_dir", "work/tmp/0/mine"), ("local_admin_dir", "work/db/mine")] {
        let repo = Repo::with(&format!("lmake.{setting} = 'work'\n{COPY}"), &[("a", "")]);
        repo.write(file, "mine");
        assert_ne!(repo.try_lmake("a.copy").says("work").code, Some(0));
        repo.holds(file, "mine");
    }
}

#[test]
fn edit_that_is_given_up_is_still_kept() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.lmake("a.copy");
    repo.write("a.copy", "mine");
    repo.lmake("-m a.copy").says("your edit of");
    repo.holds("LMAKE/quarantine/a.copy", "mine");
}

#[test]
fn hard_linked_targets_are_not_quarantined() {
    let rules = "
        class Build(Rule):
            targets = {'PROG': 'out/prog', 'REST': 'out/deps/{*:.+}'}
            cmd = 'cp a out/deps/prog-1; ln out/deps/prog-1 out/prog'
        class Install(Rule):
            targets = {'OUT': 'bin/prog'}
            cmd = 'ln out/prog $OUT'
        class Alias(Rule):
            targets = {'OUT': 'alias'}
            cmd = 'ln a $OUT'
    ";
    let repo = Repo::with(rules, &[("a", "")]);
    for round in ["1", "2", "3"] {
        repo.write("a", round);
        repo.lmake("bin/prog alias");
        repo.holds("bin/prog", round);
    }
    assert!(!repo.exists("LMAKE/quarantine"));
}
