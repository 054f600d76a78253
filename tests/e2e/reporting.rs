//! A build as programs read it: `lmake --json` and `lmake --trace`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::cache::{cached, checkout};
use crate::harness::{COPY, Outcome, Repo};

#[track_caller]
fn objects(outcome: Outcome) -> Vec<Value> {
    assert_eq!(outcome.stderr, "");
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("no JSON: {line:?}"));
    let objects: Vec<Value> = outcome.stdout.lines().map(parse).collect();
    assert!(objects.iter().all(|object| object["event"].is_string()), "{objects:?}");
    objects
}

#[track_caller]
fn first<'a>(objects: &'a [Value], event: &str) -> &'a Value {
    objects
        .iter()
        .find(|object| object["event"] == event)
        .unwrap_or_else(|| panic!("no {event}: {objects:?}"))
}

fn printed(objects: &[Value]) -> String {
    objects.iter().filter_map(|object| object["text"].as_str()).collect()
}

/// The runs in `trace.json` beside the repository, by their start, each with its lane's name as `lane`.
pub fn traced_runs(repo: &Repo) -> Vec<Value> {
    let trace: Value = serde_json::from_str(&repo.read("../trace.json")).unwrap();
    let events = trace["traceEvents"].as_array().unwrap();
    let mut runs: Vec<_> = events.iter().filter(|event| event["ph"] == "X").cloned().collect();
    for run in &mut runs {
        let lane = events.iter().find(|event| event["name"] == "thread_name" && event["tid"] == run["tid"]);
        run["lane"] = lane.unwrap()["args"]["name"].clone();
    }
    runs
}

fn story<'a>(runs: impl IntoIterator<Item = &'a Value>) -> Vec<String> {
    let tell = |run: &Value| format!("{} {}", run["name"], run["args"]["outcome"]).replace('"', "");
    runs.into_iter().map(tell).collect()
}

fn critical_path(runs: &[Value]) -> Vec<String> {
    story(runs.iter().filter(|run| run["args"]["critical"] == true))
}

#[test]
fn json_tells_events_output_and_the_summary() {
    let rules = "
        print('reading')
        class Bad(Rule):
            target = 'bad'
            deps = {'A': 'a.copy'}
            cmd = 'echo live; echo \"no luck\" >&2; exit 3'";
    let repo = Repo::with(COPY, &[("a", "")]);
    repo.more_rules(rules);
    let objects = objects(repo.lmake_fails("--json -o bad"));
    let (done, failed) = (first(&objects, "done"), first(&objects, "failed"));
    assert!(done["name"] == "a.copy" && done["rule"] == "Copy" && done["seconds"].is_f64(), "{done}");
    assert_eq!((&failed["notes"], &failed["stderr"]), (&json!(["exit code 3"]), &json!("no luck\n")));
    assert!(printed(&objects).starts_with("reading\n"), "{objects:?}");
    assert_eq!(objects.last().unwrap()["counts"], json!({ "done": 1, "failed": 1 }));
    assert!(repo.read("LMAKE/last_output").contains("| SUMMARY |"));
}

#[test]
fn json_keeps_any_name_as_text() {
    let repo = Repo::with("class Any(Rule):\n    target = r'{Name:(?s:.*)}.made'\n    cmd = 'true'", &[]);
    let objects = objects(repo.sh(r#"lmake --json "$(printf 'a"\n\351.made')""#));
    assert_eq!(first(&objects, "done")["name"], "a\"\n\\xe9.made");
}

#[test]
fn json_tells_errors_of_the_server_of_the_client_and_of_usage() {
    let repo = Repo::with("raise ValueError('oops')", &[]);
    for (arguments, cause) in [("a", "oops"), ("-C absent", "absent"), ("--jbos 2", "--jbos"), ("-j 0", "0")]
    {
        let objects = objects(repo.lmake_refuses(&format!("{arguments} --json")));
        assert!(first(&objects, "error").to_string().contains(cause), "{objects:?}");
    }
}

#[test]
fn json_holds_all_that_a_knitfile_and_its_recipes_print() {
    let knitfile = "
        print('from', 'lua')
        io.stderr:write('to stderr\\n')
        os.execute('seq 30000')
        return b{
        $ out:
            echo from recipe; touch out
        }";
    let objects = objects(Repo::with_knitfile(knitfile, &[]).lmake("--json"));
    let printed = printed(&objects);
    assert!(printed.starts_with("from\tlua\nto stderr\n1\n") && printed.ends_with("30000\nfrom recipe\n"));
    assert_eq!(first(&objects, "done")["name"], "out");
}

#[test]
fn llmk_flow_has_json_and_a_trace() {
    let repo = Repo::bare();
    repo.write(
        "llmk.toml",
        "source = 'a'\n[programs.latex]\ncommand = 'cp'\nopts = ['-v']\nargs = ['%S', '%B.pdf']",
    );
    repo.write("a.tex", "");
    let objects = objects(repo.sh("mkdir sub; cd sub; lmake --json --trace ../../trace.json"));
    assert_eq!(first(&objects, "done")["name"], "../a.tex");
    assert!(printed(&objects).contains("a.pdf"), "{objects:?}");
    assert_eq!(critical_path(&traced_runs(&repo)), ["../a.tex done"]);
}

#[test]
fn trace_has_a_lane_for_each_slot_and_marks_the_chain_that_ended_last() {
    let repo = Repo::with(COPY, &[("a", ""), ("b", "")]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!(
        "class Slow(Rule):\n    target = 'slow'\n    cmd = '{}'\n\
         class All(Rule):\n    target = 'all'\n    deps = dict(A='a.copy.copy', S='slow.copy', B='b.copy')\n    cmd = ':'",
        gate.wait()
    ));
    let build = repo.start("-j 2 --trace ../trace.json all");
    gate.reached();
    for name in ["a.copy.copy", "b.copy"] {
        crate::harness::wait_for(name, || {
            let is_done = |line: &str| line.starts_with("done") && line.ends_with(name);
            repo.read("LMAKE/last_output").lines().any(is_done)
        });
    }
    gate.open();
    build.finish().exits(0);
    let runs = traced_runs(&repo);
    assert_eq!(runs.len(), 6);
    assert_eq!(critical_path(&runs), ["slow done", "slow.copy done", "all done"]);
    let lanes: BTreeSet<_> = runs.iter().filter_map(|run| run["lane"].as_str()).collect();
    assert_eq!(Vec::from_iter(lanes), ["slot 1", "slot 2"]);
    for (rank, run) in runs.iter().enumerate() {
        let end = run["ts"].as_u64().unwrap() + run["dur"].as_u64().unwrap();
        assert!(
            runs[rank + 1..]
                .iter()
                .all(|later| later["tid"] != run["tid"] || later["ts"].as_u64() >= Some(end))
        );
    }

    repo.write("b", "new");
    repo.lmake("--trace ../trace.json b.copy");
    let args = json!({ "rule": "Copy", "outcome": "done", "reason": "dep changed b", "critical": true });
    assert_eq!(traced_runs(&repo)[0]["args"], args);
    repo.lmake("--trace ../trace.json b.copy");
    assert!(traced_runs(&repo).is_empty());
}

#[test]
fn trace_holds_reruns_and_failures() {
    let repo = Repo::with(COPY, &[("a", "")]);
    repo.more_rules("class Late(Rule):\n    target = 'late'\n    cmd = 'cat a.copy; false'");
    repo.lmake_fails("--trace ../trace.json late");
    let runs = traced_runs(&repo);
    assert_eq!(story(&runs), ["late rerun", "a.copy done", "late failed"]);
    assert_eq!(critical_path(&runs), ["a.copy done", "late failed"]);
}

#[test]
fn trace_shows_hits_in_a_lane_of_their_own() {
    let origin = cached("class Out(Cached):\n    target = 'out'\n    cmd = 'echo'", &[]);
    origin.lmake("out");
    let repo = checkout(&origin);
    repo.lmake("--trace ../trace.json out");
    let runs = traced_runs(&repo);
    assert_eq!(story(&runs), ["out hit_done"]);
    assert_eq!(runs[0]["lane"], "cache 1");
}

#[test]
fn trace_is_written_after_ctrl_c() {
    let (rules, knit) = (Repo::with(COPY, &[("a", "")]), Repo::with_knit_rules("", &[]));
    let gate = rules.gate("gate");
    let wait = gate.wait();
    rules.more_rules(&format!(
        "class Slow(Rule):\n    target = 'slow'\n    dep = 'a.copy'\n    cmd = '{wait}'"
    ));
    knit.write("wait.sh", wait);
    knit.write("Knitfile", "return b{\n$ slow: a.copy\n    sh wait.sh\n$ a.copy:V:\n    true\n}");
    for repo in [&rules, &knit] {
        gate.close();
        let build = repo.start("--trace ../trace.json slow");
        gate.reached();
        build.interrupt();
        build.finish().exits(130);
        assert_eq!(critical_path(&traced_runs(repo)), ["a.copy done", "slow killed"]);
    }
}

#[test]
fn trace_that_cannot_be_written_is_refused_before_the_build() {
    let repo = Repo::with(COPY, &[("a", "")]);
    for file in ["absent/trace.json", ".", "/dev/full"] {
        repo.lmake_refuses(&format!("--trace {file} a.copy")).says("cannot write the trace");
    }
    assert!(!repo.exists("a.copy"));
}

#[test]
fn trace_overwrites_only_a_trace() {
    let repo = Repo::with(COPY, &[("a", "mine")]);
    repo.lmake_refuses("--trace a a.copy").says("would overwrite a");
    repo.holds("a", "mine");
    repo.write("empty.json", "");
    for file in ["timeline", "timeline", "empty.json"] {
        repo.lmake(&format!("--trace {file} a.copy"));
        assert!(repo.read(file).contains("traceEvents"));
    }
}

#[test]
fn cleaning_ends_with_a_summary_for_programs_only() {
    let repo = Repo::with(COPY, &[("a", "")]);
    repo.lmake("a.copy.copy");
    repo.write("a.copy", "mine");
    repo.lmake("--clean -n").never_says("SUMMARY");
    for counts in [json!({"kept": 1, "removed": 1}), json!({"kept": 1})] {
        let last = objects(repo.lmake("--clean --json")).pop().unwrap();
        assert_eq!((&last["event"], &last["counts"]), (&json!("summary"), &counts));
    }
}
