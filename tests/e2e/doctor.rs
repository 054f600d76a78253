//! `lmake --doctor`.

use serde_json::Value;

use crate::harness::{COPY, Outcome, Repo};

/// The status of each check, by name.
fn statuses(outcome: &Outcome) -> Vec<(String, String)> {
    let document: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome}"));
    assert_eq!(document["ok"], outcome.code == Some(0));
    let entry = |check: &Value| {
        let status = check["status"].as_str().unwrap();
        assert_eq!(check["way_out"].is_string(), matches!(status, "warning" | "failed"), "{check}");
        (check["name"].as_str().unwrap().to_owned(), status.to_owned())
    };
    document["checks"].as_array().unwrap().iter().map(entry).collect()
}

#[track_caller]
fn finds(outcome: Outcome, expected: &[(&str, &str)]) -> Outcome {
    let found = statuses(&outcome);
    for &(name, status) in expected {
        assert!(found.contains(&(name.into(), status.into())), "{name} is not {status}\n{outcome}");
    }
    outcome
}

#[test]
fn it_works_outside_any_project_and_leaves_nothing() {
    let repo = Repo::bare();
    repo.lmake("--doctor").says("ok      tracing auto").says("watches").says("file system");
    let expected =
        [("tracing auto", "ok"), ("tracing ld_preload", "ok"), ("python", "ok"), ("cache", "unused")];
    finds(repo.lmake("--doctor --json"), &expected);
    assert_eq!(repo.sh("ls -A").stdout, "");
    repo.lmake_refuses("--doctor out");
}

#[test]
fn it_checks_the_makefile_and_the_caches_and_backends_of_its_rules() {
    let repo = Repo::with(COPY, &[]);
    repo.more_rules(
        "lmake.config.caches.team = dict(tag='dir', dir='../cache', size=10**8)\nCopy.cache = 'team'\n",
    );
    finds(repo.lmake("--doctor --json"), &[("Lmakefile.py", "ok"), ("cache team", "warning")])
        .says("is missing");
    repo.more_rules("lmake.config.backends.sge.bin = '/absent'\nCopy.backend = 'sge'\n");
    let outcome = repo.try_sh("mkdir ../cache; lmake --doctor --json").exits(1);
    finds(outcome, &[("cache team", "ok"), ("backend sge", "failed")]).says("no qstat in /absent");
    repo.more_rules("1 / 0\n");
    repo.lmake_fails("--doctor").says("failed  Lmakefile.py").says("ZeroDivisionError").says("tracing auto");
}

#[test]
fn it_names_what_the_kernel_forbids() {
    let repo = Repo::bare();
    for (calls, code, status) in
        [("forbid(SYS_seccomp);", 0, "warning"), ("forbid(SYS_seccomp); forbid(SYS_ptrace);", 1, "failed")]
    {
        let head = include_str!("tracing/head.c");
        repo.write(
            "../restrict.c",
            format!("{head}int main(int n, char **words) {{ {calls} execvp(words[1], words + 1); }}"),
        );
        let outcome =
            repo.try_sh("cc -w -pthread -o ../restrict ../restrict.c; ../restrict lmake --doctor --json");
        finds(outcome.exits(code), &[("tracing auto", status), ("tracing ld_preload", "ok")]).says("seccomp");
    }
}
