//! Where the list of sources comes from.

use crate::harness::{COPY, Repo};

const GIT: &str =
    "git() { command git -c user.name=a -c user.email=a@b -c protocol.file.allow=always \"$@\"; }";

#[test]
fn explicit_list_beats_a_manifest_which_beats_git() {
    let repo = Repo::with(COPY, &[("in-git", "")]);
    repo.sh("touch in-manifest in-list in-other; echo in-other > Other");
    let only_source_is = |source: &str| {
        repo.lmake(&format!("{source}.copy"));
        for other in
            ["in-git", "in-manifest", "in-list", "in-other"].into_iter().filter(|name| *name != source)
        {
            repo.lmake_fails(&format!("{other}.copy"));
        }
    };
    only_source_is("in-git");
    repo.write("Manifest", "\u{feff}# saved on Windows\r\n\r\n./in-manifest  \r\n");
    only_source_is("in-manifest");
    for (line, source) in [
        ("lmake.sources = ('in-list',)", "in-list"),
        ("lmake.git_sources()", "in-git"),
        ("lmake.manifest_sources('Other')", "in-other"),
        ("lmake.auto_sources(manifest='Absent')", "in-git"),
    ] {
        repo.more_rules(line);
        only_source_is(source);
    }
    repo.sh("git add in-list");
    repo.lmake("in-list.copy");
}

#[test]
fn edit_to_the_rules_keeps_the_list_unless_they_change_it() {
    let repo = Repo::with(COPY, &[("a", ""), ("b", ""), ("Manifest", "a\n")]);
    repo.lmake("a.copy");
    repo.remove("LMAKE/sources");
    repo.more_rules("# a remark");
    repo.lmake_fails("b.copy");
    assert!(!repo.exists("LMAKE/sources"));
    repo.more_rules("open('Manifest', 'w').write('b')");
    repo.lmake("b.copy");
    repo.holds("LMAKE/sources", "b\n");
    repo.rules(COPY);
    repo.remove("Manifest");
    repo.lmake("a.copy b.copy");
}

#[test]
fn submodules_and_worktrees_give_their_sources() {
    let mut repo = Repo::with(COPY, &[("a", "")]);
    repo.sh(&format!(
        "{GIT}; git init ../inner; cd ../inner; touch b; git add b; git commit -m b
        cd ../repo; git submodule add ../inner sub; git commit -m a; git worktree add ../second"
    ));
    repo.lmake("a.copy sub/b.copy");
    repo.sh("cd sub; touch c; git add c");
    repo.lmake("sub/c.copy");
    repo.more_rules("lmake.git_sources(recurse=False)");
    repo.lmake_fails("sub/b.copy");
    repo.lmake("--stop");

    repo.root = repo.outside("second").into();
    repo.lmake_refuses("a.copy").says("git submodule update");
    repo.more_rules("lmake.git_sources(ignore_missing_submodules=True)");
    repo.lmake("a.copy");
    repo.add("new", "");
    repo.lmake("new.copy");
}

#[test]
fn root_may_be_below_the_top_of_the_git_tree() {
    let mut repo = Repo::new();
    repo.add("below/a", "");
    repo.root.push("below");
    repo.rules(COPY);
    repo.lmake("a.copy");
    repo.add("b", "");
    repo.lmake("b.copy");
}
