//! What a runner does before, around and after a job.

use std::fs;
use std::time::Duration;

use lmake_proto::checksum::Checksum;
use lmake_proto::job::{Clear, Ending, FromRunner, KEPT_OUTPUT_SIZE, Method, SHOWN_STDERR_SIZE, ToRunner};
use lmake_proto::removal::{Made, Proof};
use lmake_proto::stamp::Status;
use nix::sys::signal::Signal;

use super::rig::{COMPLETE_METHODS, Rig, Runner, TRACING_METHODS};
use crate::harness::{is_alive, wait_for};

#[test]
fn known_targets_are_removed_and_others_quarantined() {
    let mut rig = Rig::new(Method::None, "echo 1 > ours; mkdir -p bare/deep");
    let made = Made { stamp: Status::of(&rig.repo.path("ours")).unwrap().stamp, content: Checksum::UNKNOWN };
    rig.spec.clear = ["ours", "bare", "d/theirs", "absent"]
        .map(|name| Clear { name: name.into(), proof: Proof::Made(made) })
        .into();
    rig.spec.directories = vec!["made/deep".into()];
    for (text, place) in [("first", "LMAKE/quarantine/d/theirs"), ("second", "LMAKE/quarantine/~1/d/theirs")]
    {
        rig.repo.write("d/theirs", text);
        let trace = rig.sh("test ! -e ours -a ! -e bare -a ! -e d/theirs -a -d made/deep");
        assert_eq!(trace.0.quarantined, [("d/theirs".into(), place.into())]);
        rig.repo.holds(place, text);
    }
}

#[test]
fn streams_and_directory_are_as_the_command_says() {
    let mut rig = Rig::new(Method::Auto, "mkdir sub; echo in > input; echo near > sub/near");
    let command = &mut rig.spec.command;
    (command.directory, command.stdin, command.stdout) =
        ("sub".into(), Some("input".into()), Some("out".into()));
    assert!(!rig.try_run(&["/bin/cat", "-", "near"]).went_well().is("input< out> sub/near<").0.has_stdout);
    rig.repo.holds("out", "in\nnear\n");
    assert!(!rig.repo.exists("../outputs"));
}

#[test]
fn expected_target_is_reported_with_no_trace_and_only_wanted_ones_are_hashed() {
    let mut rig = Rig::new(Method::None, "echo > kept");
    rig.spec.expected = ["a", "b", "kept", "missing"].map(Into::into).into();
    rig.spec.hash_only = Some(vec!["a".into()]);
    let trace = rig.sh("echo 1 > a; echo 2 > b; cat kept").is("a> b>");
    let checksum = |name| trace.access(name).written.unwrap().after.unwrap().1;
    assert_eq!((checksum("a"), checksum("b")), (Checksum::of_bytes(b"1\n"), Checksum::UNKNOWN));
}

#[test]
fn tmp_starts_empty_and_is_kept_only_on_request() {
    let mut rig = Rig::new(Method::Auto, "");
    for keep_tmp in [false, true, false, true] {
        rig.spec.keep_tmp = keep_tmp;
        rig.sh(r#"test -z "$(ls -A $TMPDIR)"; mkdir $TMPDIR/d; : > $TMPDIR/d/x; chmod 500 $TMPDIR/d"#).is("");
        assert_eq!(rig.repo.exists("../tmp/d/x"), keep_tmp);
    }
    rig.spec.keep_tmp = false;
    rig.sh("rmdir $TMPDIR");
    rig.sh("test -d $TMPDIR");
}

#[test]
fn job_inherits_no_signal_state_and_no_descriptor() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "");
        rig.runner = Runner::start(&["sh", "-c", r#"trap '' INT HUP USR1; exec "$0" 9< /dev/null"#]);
        rig.try_run(&["grep", "-c", "^Sig\\(Blk\\|Ign\\):.0*$", "/proc/self/status"]).went_well();
        assert_eq!(rig.stdout(), "2\n");
        rig.try_run(&["ls", "/proc/self/fd"]).went_well();
        assert_eq!(rig.stdout(), "0\n1\n2\n3\n");
    }
}

#[test]
fn endings_tell_how_the_job_ended() {
    for method in COMPLETE_METHODS {
        let mut rig = Rig::new(method, "echo 'exit 4' > bare; chmod +x bare; : > plain");
        assert_eq!(rig.try_sh("exit 3").0.ending, Ending::Exited(3));
        assert_eq!(rig.try_sh("kill -TERM 0").0.ending, Ending::Signaled(15));
        assert_eq!(rig.try_run(&["./bare"]).0.ending, Ending::Exited(4));
        rig.try_run(&["no-such-program"]).broke("cannot find the program no-such-program");
        rig.try_run(&["./plain"]).broke("cannot run ./plain").is("plain<");
        rig.try_run(&["true", "a\0b"]).broke("NUL");
        rig.spec.command.directory = "nowhere".into();
        rig.try_run(&["true"]).broke("cannot enter nowhere");
    }
}

#[test]
fn huge_script_runs_and_huge_output_is_cut() {
    let mut rig = Rig::new(Method::Auto, "");
    rig.sh(&format!(r#"test -z "$(ls -A $TMPDIR)"; echo {}"#, "x".repeat(300_000))).is("");
    assert_eq!(rig.stdout().len(), 300_001);
    let trace = rig.try_sh("head -c 70000000 /dev/zero >&2");
    assert_eq!((trace.0.stderr.len(), trace.0.has_stdout), (SHOWN_STDERR_SIZE, false));
    assert_eq!(fs::metadata(rig.repo.outside("outputs/job.stderr")).unwrap().len(), KEPT_OUTPUT_SIZE);
}

#[test]
fn output_that_cannot_be_saved_breaks_the_job() {
    Rig::new(Method::Auto, ": > ../outputs").try_sh("echo lost").broke("cannot save the job's output");
}

#[test]
fn live_output_comes_in_whole_lines_while_the_job_runs() {
    let mut rig = Rig::new(Method::Auto, "");
    let gate = rig.repo.gate("gate");
    rig.spec.live_output = true;
    rig.start(&format!("printf 'one\\ntw'; {}; printf o", gate.wait()));
    assert!(matches!(rig.receive(), FromRunner::Output(lines) if lines == "one\n"));
    gate.open();
    assert!(matches!(rig.receive(), FromRunner::Output(lines) if lines == "two\n"));
    rig.finish().went_well();
}

#[test]
fn kill_takes_even_the_processes_that_left_the_session() {
    for method in COMPLETE_METHODS {
        let mut rig = Rig::new(method, "");
        let (near, far) = (rig.repo.gate("near"), rig.repo.gate("far"));
        rig.start(&format!("(setsid sh -c '{}' &); {}", far.wait(), near.wait()));
        let processes = [near.reached(), far.reached()];
        rig.send(ToRunner::Kill);
        let trace = rig.finish();
        assert_eq!(
            (trace.0.ending, trace.0.retired, processes.map(is_alive)),
            (Ending::Killed, false, [false; 2])
        );
        rig.send(ToRunner::Kill);
        rig.sh("true");
    }
}

#[test]
fn kill_signals_come_before_sigkill() {
    let mut rig = Rig::new(Method::Auto, "");
    let gate = rig.repo.gate("gate");
    rig.spec.kill_signals = [Signal::SIGUSR1 as i32].into_iter().chain([0; 100]).collect();
    rig.start(&format!("set +e; trap 'echo warned > note; exit' USR1; {}", gate.wait()));
    gate.reached();
    rig.send(ToRunner::Kill);
    assert_eq!(rig.finish().has("note>").0.ending, Ending::Killed);
}

#[test]
fn job_that_lasts_too_long_times_out() {
    let mut rig = Rig::new(Method::Auto, "");
    rig.spec.timeout = Some(Duration::from_millis(1));
    assert_eq!(rig.try_sh(&rig.repo.gate("never").wait()).0.ending, Ending::TimedOut);
}

#[test]
fn runner_that_loses_its_server_kills_its_job_and_exits() {
    let mut rig = Rig::new(Method::Auto, "");
    let gate = rig.repo.gate("gate");
    rig.start(&gate.wait());
    let job = gate.reached();
    assert_eq!(nix::unistd::getsid(Some(job)).unwrap().as_raw() as u32, rig.runner.process.id());
    drop(rig.runner);
    assert!(!is_alive(job));
}

#[test]
fn straggler_that_holds_stdout_is_killed_before_the_result() {
    let mut rig = Rig::new(Method::Auto, "");
    let gate = rig.repo.gate("gate");
    let started = format!("until [ -s {} ]; do :; done", rig.repo.outside("pid"));
    let trace = rig.sh(&format!("sh -c 'echo $$ > ../pid; {}; : > late' & {started}", gate.wait()));
    let straggler = nix::unistd::Pid::from_raw(rig.repo.read("../pid").trim().parse().unwrap());
    assert!(!is_alive(straggler) && !trace.0.retired);
    assert!(trace.0.warning.unwrap().contains("setsid"));
}

#[test]
fn server_started_by_a_job_outlives_it_and_keeps_working() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "echo alive > data");
        let (server, job) = (rig.repo.gate("server"), rig.repo.gate("job"));
        let later = "echo chatter; env -i /bin/cat data > ../draft; mv ../draft ../proof";
        rig.start(&format!("setsid sh -c '{}; {later}' & {}", server.wait(), job.wait()));
        server.reached();
        job.open();
        assert!(rig.finish().went_well().0.retired);
        server.open();
        wait_for("the runner to exit", || rig.runner.process.try_wait().unwrap().is_some());
        rig.repo.holds("../proof", "alive\n");
    }
}
