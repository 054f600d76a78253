//! Sources from git where it is not at its simplest: in a hook, a worktree, a sparse checkout or another user's tree.

use crate::harness::{COPY, Repo};

const GIT: &str = "git -c user.name=a -c user.email=a@b -c protocol.file.allow=always";

/// The project is in `sub`, and all is committed.
fn project_below_the_top() -> Repo {
    let repo = Repo::with(COPY, &[("sub/a", "1"), ("other", "")]);
    repo.sh(&format!("git mv Lmakefile.py sub; {GIT} commit -qm one"));
    repo
}

fn pre_commit(repo: &Repo, script: &str) {
    repo.write(".git/hooks/pre-commit", format!("#!/bin/sh -e\n{script}\n"));
    repo.sh("chmod +x .git/hooks/pre-commit");
}

#[test]
fn hook_of_a_worktree_builds_a_subdirectory() {
    let repo = project_below_the_top();
    repo.sh("git worktree add -q ../tree");
    for (word, build) in [("2", "lmake -C sub a.copy"), ("3", "cd sub; lmake a.copy")] {
        pre_commit(&repo, build);
        let commit = format!("printf {word} > sub/a; {GIT} commit -qam more");
        repo.sh(&format!("cd ../tree; trap 'lmake -C sub --stop' EXIT; {commit}"));
        repo.holds("../tree/sub/a.copy", word);
        repo.holds("../tree/sub/LMAKE/sources", "Lmakefile.py\na\n");
    }
}

#[test]
fn hook_sees_the_index_of_the_commit_and_later_builds_the_usual_one() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.sh(&format!("{GIT} commit -qm one"));
    repo.add("staged", "");
    repo.lmake("staged.copy");
    pre_commit(&repo, "lmake a.copy");
    repo.sh(&format!("printf 2 > a; {GIT} commit -qm two a"));
    repo.holds("LMAKE/sources", "Lmakefile.py\na\n");
    repo.lmake("staged.copy a.copy").ran(0);
    repo.holds("LMAKE/sources", "Lmakefile.py\na\nstaged\n");
}

#[test]
fn hook_builds_another_repository_with_the_sources_of_that_one() {
    let (repo, other) = (project_below_the_top(), Repo::with(COPY, &[("b", "other")]));
    repo.sh("git worktree add -q ../tree");
    pre_commit(&repo, &format!("lmake -C {} b.copy", other.root.display()));
    for place in [".", "../tree"] {
        repo.sh(&format!("cd {place}; printf 2 > other; {GIT} commit -qam two"));
        other.holds("LMAKE/sources", "Lmakefile.py\nb\n");
    }
}

#[test]
fn relative_git_variables_count_from_where_lmake_started() {
    let repo = project_below_the_top();
    let build = |variables: &str| {
        repo.sh(&format!("trap 'lmake -C sub --stop' EXIT; {variables} lmake -C sub a.copy"));
        repo.holds("sub/LMAKE/sources", "Lmakefile.py\na\n");
    };
    build("GIT_DIR=.git GIT_INDEX_FILE=.git/index");
    repo.sh("mv .git ../elsewhere");
    build("GIT_DIR=../elsewhere GIT_WORK_TREE=.");
}

fn sparse_checkout(options: &str) -> Repo {
    let rules = "
class Read(Rule):
    target = 'read'
    cmd = 'cat far/deep/b'
class List(Rule):
    target = 'list'
    cmd = 'ls | grep -x -e far -e near'
";
    let repo = Repo::with(&[COPY, rules].concat(), &[("near/a", "1"), ("far/deep/b", "2")]);
    repo.sh(&format!("{GIT} commit -qm one; git sparse-checkout set {options} near"));
    repo
}

#[test]
fn sparse_checkout_builds_what_it_has_and_says_how_to_get_the_rest() {
    for options in ["--no-sparse-index", "--sparse-index"] {
        let repo = sparse_checkout(options);
        repo.lmake("near/a.copy list").ran(2);
        repo.lmake("near/a.copy list").ran(0);
        for target in ["far/deep/b.copy", "read"] {
            repo.lmake_fails(target)
                .says("outside the sparse checkout")
                .says("git sparse-checkout add far/deep");
        }
        repo.sh("git sparse-checkout add far/deep");
        repo.lmake("far/deep/b.copy read list").ran(3);
        repo.holds("list", "far\nnear\n");
        repo.remove("far/deep/b");
        repo.lmake_fails("far/deep/b.copy").says("missing source").never_says("sparse");
    }
}

#[test]
fn submodule_outside_a_sparse_checkout_is_not_missed() {
    let repo = sparse_checkout("");
    repo.sh(&format!(
        "git sparse-checkout disable; git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),far/module
         mkdir far/module; {GIT} commit -qm two; git sparse-checkout set near"
    ));
    repo.lmake("near/a.copy").ran(1);
    repo.lmake_fails("far/deep/b.copy").says("git sparse-checkout add far/deep");
}

#[test]
fn repository_of_another_user_is_refused_until_git_trusts_it() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    // Only root could give the repository away, so git's own switch for tests stands in.
    let settings = format!(
        "export GIT_TEST_ASSUME_DIFFERENT_OWNER=1 GIT_CONFIG_NOSYSTEM=1 GIT_CONFIG_GLOBAL={}",
        repo.outside("gitconfig")
    );
    let way_out = format!("git config --global --add safe.directory {}", repo.root.display());
    let refusal = repo.try_sh(&format!("{settings}; lmake a.copy")).exits(2);
    refusal.says("another user owns").says(&way_out).never_says("git init");
    repo.sh(&format!("{settings}; {way_out}; lmake a.copy")).ran(1);
}
