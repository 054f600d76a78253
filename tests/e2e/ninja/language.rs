//! Ninja's language, as the tools and the errors show it. The expected texts are those of ninja 1.13.

use crate::harness::{Repo, dedent};

fn folder(manifest: &str) -> Repo {
    let repo = Repo::bare();
    repo.write("build.ninja", dedent(manifest) + "\n");
    repo
}

#[track_caller]
fn refuses(repo: &Repo, arguments: &str, stderr: &str) {
    assert_eq!(repo.try_sh(&format!("lmake-ninja {arguments}")).exits(1).stderr, stderr);
}

#[test]
fn include_shares_the_scope_and_subninja_has_its_own() {
    let repo = folder(
        "
        rule say
          command = echo $who $more > $out
        who = top
        include shared.ninja
        subninja part.ninja
        build plain: say
        build own$ name: say
          who = ${who}-$
                cost$:$$5",
    );
    repo.write("shared.ninja", "more = included\r\n");
    repo.write("part.ninja", "who = part\nbuild part: say\nrule say\n  command = other\nbuild last: say\n");
    repo.sh("lmake-ninja -t commands").prints(&[
        "echo part included > part",
        "other",
        "echo top included > plain",
        "echo top-cost:$5 included > 'own name'",
    ]);
}

#[test]
fn an_error_names_the_included_file_and_follows_the_warnings() {
    let repo = folder("build a: phony a\ninclude part.ninja");
    let warning =
        "ninja: warning: phony target 'a' names itself as an input; ignoring [-w phonycycle=warn]\n";
    let missing = "ninja: error: build.ninja:2: loading 'part.ninja': No such file or directory\n\
                   include part.ninja\n                  ^ near here\n";
    refuses(&repo, "-t targets", &format!("{warning}{missing}"));
    repo.write("part.ninja", format!("\nbuild b: cc {}\n", "x".repeat(80)));
    let context = format!("build b: cc {}...\n         ^ near here\n", "x".repeat(60));
    let expected = format!("ninja: error: part.ninja:2: unknown build rule 'cc'\n{context}");
    refuses(&repo, "-w phonycycle=err -t targets", &expected);
}

#[test]
fn a_manifest_for_a_later_ninja_is_refused() {
    let expected = "ninja: fatal: ninja version (1.13.0) incompatible with build file ninja_required_version version (1.14).\n";
    refuses(&folder("ninja_required_version = 1.14"), "-t rules", expected);
    folder("ninja_required_version = 1.13.7").sh("lmake-ninja -t rules").prints(&["phony"]);
}

#[test]
fn a_missing_manifest_is_named() {
    refuses(&Repo::bare(), "-f x -t rules", "ninja: error: loading 'x': No such file or directory\n");
}

#[test]
fn names_need_not_be_text() {
    let repo = Repo::bare();
    repo.write("build.ninja", b"build \xff: phony\n");
    repo.sh(r"lmake-ninja -t targets | cmp - <(printf '\xff: phony\n')");
}

#[test]
fn a_dyndep_file_adds_inputs_and_outputs() {
    let repo = folder("rule r\n  command = x\nbuild a: r || dd\n  dyndep = dd");
    repo.write("dd", "ninja_dyndep_version = 1\nbuild a | extra: dyndep | module\n");
    let expected =
        "a:\n  input: r\n    | module\n    || dd\n  outputs:\nmodule:\n  outputs:\n    a\n    extra\n";
    assert_eq!(repo.sh("lmake-ninja -t query a module").stdout, expected);
    repo.write("dd", "build a: dyndep\n");
    repo.sh("lmake-ninja -t query a").says("ninja: warning: dd:1: expected 'ninja_dyndep_version = ...'\n");
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let chain: String = (0..20_000).map(|link| format!("build n{}: r n{link}\n", link + 1)).collect();
    let repo = folder(&format!("rule r\n  command = x\n{chain}"));
    repo.sh("ulimit -s 512
        for tool in commands inputs graph missingdeps 'clean n20000' 'compdb-targets n20000'; do
            lmake-ninja -t $tool > /dev/null
        done");
}
