//! Killed processes, a damaged store and a full disk. None may give a stale result or lose a file.

use crate::harness::programs;
use std::time::Duration;
use std::{fs, thread};

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};

use crate::harness::{Background, COPY, Gate, Repo, is_alive, skip, wait_for};

/// A build that is halfway through writing `slow` and `parts/1`, and its job's shell.
fn halfway(config: &str) -> (Repo, Gate, Background, Pid) {
    let repo = Repo::with("", &[("a", "1")]);
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "{config}\n{COPY}\nclass Slow(Rule):\n    targets = {{'OUT': 'slow', 'PARTS': 'parts/{{*:.}}'}}\n    dep = 'a.copy'\n    \
         cmd = 'cat | tee -a slow >> parts/1; {}; echo whole | tee -a slow >> parts/1'\n",
        gate.wait()
    ));
    let build = repo.start("slow");
    let job = gate.reached();
    (repo, gate, build, job)
}

#[track_caller]
fn recovers(repo: &Repo, gate: &Gate, job: Pid) {
    wait_for("the job to die", || !is_alive(job));
    gate.open();
    repo.lmake("slow").never_says("manual").never_says("a.copy");
    repo.holds("slow", "1whole\n");
    repo.holds("parts/1", "1whole\n");
    repo.lmake("slow parts/1").ran(0);
}

#[test]
fn killed_server_costs_only_the_running_job() {
    let (repo, gate, build, job) = halfway("");
    repo.kill_server();
    build.finish().exits(1);
    recovers(&repo, &gate, job);
}

#[test]
fn killed_runner_takes_its_job_with_it() {
    let (repo, gate, build, job) = halfway("");
    kill(getsid(Some(job)).unwrap(), Signal::SIGKILL).unwrap();
    build.finish().exits(1).count("killed", 1);
    recovers(&repo, &gate, job);
}

#[test]
fn stopped_runner_is_found_by_the_heartbeat() {
    let (repo, gate, build, job) = halfway("lmake.config.heartbeat = 0.1");
    kill(getsid(Some(job)).unwrap(), Signal::SIGSTOP).unwrap();
    build.finish().exits(1).count("killed", 1);
    recovers(&repo, &gate, job);
}

#[test]
fn killed_client_takes_its_job_with_it() {
    let (repo, gate, build, job) = halfway("");
    build.signal(Signal::SIGKILL);
    recovers(&repo, &gate, job);
}

/// `LMAKE_KILLS` sets how many.
#[test]
fn kills_of_the_server_at_random_moments_each_end_in_a_right_build() {
    let wanted = std::env::var("LMAKE_KILLS").map_or(20, |count| count.parse().unwrap());
    let rules = "
        class Part(Rule):
            targets = {'OUT': 'part{N:[0-9]}'}
            cmd = 'read v < a; printf $v >> $OUT; printf $N >> $OUT'
        class Whole(Rule):
            target = 'whole'
            cmd = 'cat part0 part1 part2 part3 part4 part5'
    ";
    let repo = Repo::with(rules, &[("a", "0\n")]);
    let mut random = Rng::with_seed(1);
    // The window follows the length of a build, whatever the machine's speed.
    let (mut window, mut kills, mut round) = (50_000, 0, 0);
    while kills < wanted {
        round += 1;
        repo.write("a", format!("{round}\n"));
        if round % 4 == 0 {
            repo.lmake("--stop");
        }
        let build = repo.start("whole");
        thread::sleep(Duration::from_micros(random.u64(..window)));
        repo.kill_server_if_any();
        let was_hit = build.finish().code != Some(0);
        kills += u32::from(was_hit);
        window = if was_hit { window + window / 20 } else { window - window / 5 }.clamp(5_000, 300_000);
        repo.lmake("whole").never_says("damaged");
        repo.holds("whole", &(0..6).map(|part| format!("{round}{part}")).collect::<String>());
    }
}

fn store_files(repo: &Repo) -> Vec<String> {
    repo.sh("find LMAKE/db -type f -size +0").stdout.lines().map(str::to_owned).collect()
}

#[test]
fn damaged_store_is_set_aside_and_frozen_marks_survive() {
    let repo = Repo::with(COPY, &[("a", "0"), ("b", "old")]);
    repo.lmake("a.copy b.copy");
    repo.sh("lfreeze -a b.copy; printf new > b");
    let mut random = Rng::with_seed(2);
    for round in 0..6 {
        repo.lmake("a.copy");
        if round % 2 == 0 {
            repo.kill_server()
        } else {
            drop(repo.lmake("--stop"))
        }
        for file in store_files(&repo) {
            let mut bytes = fs::read(repo.path(&file)).unwrap();
            match round / 2 {
                0 => bytes.truncate(bytes.len() / 2),
                1 => random.fill(&mut bytes),
                _ if file.ends_with("format") => continue,
                _ => bytes.iter_mut().step_by(7).for_each(|byte| *byte ^= 1),
            }
            repo.write(&file, bytes);
        }
        repo.write("a", format!("{round}!"));
        let outcome = repo.lmake("a.copy b.copy").says("frozen");
        assert_eq!(outcome.stderr.lines().filter(|line| line.contains("damaged")).count(), 1, "{outcome}");
        repo.holds("a.copy", &format!("{round}!"));
        repo.holds("b.copy", "old");
    }
    repo.sh("grep -rqx 0 LMAKE/quarantine");
}

#[test]
fn store_from_a_newer_lmake_is_refused_and_left_untouched() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.sh(
        "lmake a.copy; lmake --stop; echo lmake store format 99 > LMAKE/db/format; cp -a LMAKE/db ../before",
    );
    repo.lmake_fails("a.copy").says("newer lmake");
    repo.sh("lmake --stop; diff -r LMAKE/db ../before");
}

/// The archive has a snapshot with segments, and a journal with more.
#[test]
fn store_of_format_2_opens_whole() {
    let repo = Repo::with(COPY, &[("a", "1"), ("b", "2")]);
    repo.more_rules("class Search(Rule):\n    target = '{N:.}.found'\n    cmd = 'true'\n");
    repo.write("a.copy", "1");
    repo.sh(&format!(
        "mkdir LMAKE; tar -C LMAKE -xf {}/tests/data/store-2.tar.gz",
        env!("CARGO_MANIFEST_DIR")
    ));
    repo.lshow("-i a.copy").says("exec time").never_says("damaged");
    for (target, last) in [("1.found", "a"), ("2.found", "b")] {
        let missed = (1..=300).map(|number| format!("missing-{number}"));
        let shown = repo.lshow(&format!("-a {target}")).stdout;
        let deps: Vec<_> =
            shown.split_whitespace().filter(|&it| it.starts_with("missing-") || it == last).collect();
        assert_eq!(deps, missed.chain([last.to_owned()]).collect::<Vec<_>>());
    }
    repo.lmake("a.copy").count("steady", 1).never_says("quarantine");
}

#[test]
fn store_of_format_1_opens_whole() {
    let repo = Repo::with(COPY, &[("a", "1"), ("a.copy", "1")]);
    repo.sh(&format!(
        "git rm -q --cached a.copy; mkdir LMAKE; tar -C LMAKE -xf {}/tests/data/store-1.tar.gz",
        env!("CARGO_MANIFEST_DIR")
    ));
    assert_eq!(repo.deps("a.copy"), ["a"]);
    repo.lshow("-i a.copy").says("it had never run").never_says("damaged");
    repo.lshow("-i a.copy.copy").says("exec time");
    repo.sh("lfreeze -l").says("thawed.later");
    // The repository has moved, so the job runs again, but over a file that is known to be its own.
    repo.lmake("a.copy").count("steady", 1).never_says("quarantine");
    repo.holds("LMAKE/db/format", "lmake store format 2\n");
    repo.lmake("--stop");
    repo.lmake("a.copy").ran(0);
}

/// The archive holds a repository, a Knit folder and a cache, as the first release left them in `/mnt`.
#[test]
fn state_of_the_first_release_opens_with_nothing_to_run() {
    let repo = Repo::bare();
    if repo.try_sh("unshare -Urm mount -t tmpfs none /mnt").code != Some(0) || programs().starts_with("/mnt")
    {
        return skip("there is no private /mnt to be had");
    }
    let story = concat!(
        "mount -t tmpfs none /mnt; cd /mnt; tar -xf ", env!("CARGO_MANIFEST_DIR"), "/tests/data/release-1.tar.gz
        cd /mnt/rules; trap 'cd /mnt/rules; lmake --stop; kill $(cat /mnt/knit/.knit/Knitfile/server.pid)' EXIT
        lmake out | grep 'none ran'; lfreeze -l | grep -c b.copy
        rm out; lmake out | grep -c ^hit_; cat out; echo
        cd /mnt/knit; lmake-knit --cache . --trace=false 2>&1 | grep -c 'nothing to be done'"
    );
    let outcome = repo.run(repo.command("unshare").args(["-Urm", "bash", "-ec", story]));
    outcome.prints(&["jobs : none ran", "1", "1", "1mine3", "1"]);
}

#[test]
fn full_disk_is_a_clear_error_and_the_store_still_opens() {
    let repo = Repo::with(COPY, &[("a", "1"), ("b", "1")]);
    repo.more_rules("class Big(Rule):\n    target = '{:.+}.big'\n    cmd = 'cat a'\n");
    let mount = "mkdir -p ../small; mount -t tmpfs -o size=16m none ../small";
    if repo.try_sh(&format!("unshare -Urm sh -ec '{mount}'")).code != Some(0) {
        return skip("user namespaces are not available");
    }
    repo.write(
        repo.outside("story"),
        format!(
            "
        {mount}; cp -a . ../small; cd ../small; trap 'lmake --stop' EXIT
        lmake a.copy b.copy
        for restart in true 'lmake --stop' 'kill -9 $(cat LMAKE/server.pid)'; do
            eval $restart
            head -c 2M /dev/urandom > a
            cat /dev/zero > filler 2> /dev/null || true
            for try in $(seq 20); do
                if lmake $try.big > ../said 2>&1; then exit 3; fi
                grep -q 'No space left' ../said || {{ cat ../said; exit 4; }}
            done
            rm filler
            lmake 1.big 20.big b.copy
            cmp a 1.big; rm *.big
        done
    "
        ),
    );
    let outcome = repo.sh("unshare -Urm bash -e ../story").never_says("damaged");
    assert_eq!(outcome.jobs_run().iter().filter(|&&name| name == "b.copy").count(), 1);
    assert!(!outcome.summary().contains("b.copy"), "{outcome}");
}

#[test]
fn users_file_that_a_job_added_to_is_never_removed() {
    let rules = "
        class Note(Rule):
            targets = {'OUT': 'out', 'NOTES': ('notes', '-Match', 'Incremental')}
            cmd = 'touch out; echo job >> notes'
    ";
    let repo = Repo::with(rules, &[]);
    repo.write("notes", "mine\n");
    repo.lmake("out");
    repo.rules("class Note(Rule):\n    target = 'out'\n    cmd = 'true'\n");
    repo.lmake("out").ran(1);
    repo.holds("notes", "mine\njob\n");
}

#[test]
fn jobs_that_write_one_file_at_once_are_put_in_order() {
    let repo = Repo::with("", &[]);
    let (official, intruder) = (repo.gate("official"), repo.gate("intruder"));
    repo.rules(&format!(
        "class Official(Rule):\n    targets = {{'OUT': 'file'}}\n    cmd = 'echo right > file; {}'\n\
         class Intruder(Rule):\n    targets = {{'OUT': 'other', 'SIDE': ('f{{*:.+}}', '-Match')}}\n    \
         cmd = '{}; echo wrong > file; touch other'\n",
        official.wait(),
        intruder.wait()
    ));
    let build = repo.start("-j 2 file other");
    official.reached();
    intruder.open();
    build.wait_to_say("done");
    official.open();
    build.finish().exits(0);
    repo.holds("file", "right\n");
}
