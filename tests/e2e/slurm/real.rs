//! Against a real Slurm. It takes seconds to start one, so each test tells a longer story.

use super::REMOTE;
use super::cluster::Cluster;
use crate::harness::{Background, Repo, dedent, lacks_tool, skip, wait_for};
use crate::ninja::folder::Folder;

fn cluster() -> Option<Cluster> {
    if ["munged", "slurmctld", "slurmd", "sbatch"].into_iter().any(lacks_tool) {
        return None;
    }
    if !nix::unistd::geteuid().is_root() {
        skip("only root can start Slurm");
        return None;
    }
    Some(Cluster::start().unwrap())
}

fn start(repo: &Repo, cluster: &Cluster, arguments: &str) -> Background {
    let mut command = repo.command("lmake");
    Background::start(command.args(arguments.split(' ')).env("SLURM_CONF", cluster.configuration()))
}

#[test]
fn jobs_on_slurm_are_traced_and_shown_like_local_ones() {
    let Some(cluster) = cluster() else { return };
    let rules = "
        lmake.config.backends.slurm.partition = 'all'
        class Made(Rule):
            target = 'made'
            cmd = 'cat a'
        class Work(Remote):
            targets = {'OUT': 'out{N:[0-9]}'}
            resources = {'cpu': '{N}', 'mem': 300, 'licenses': 'simulator:1'}
            timeout = 90
            allow_stderr = True
            cmd = 'ldepend made; lcheck_deps; echo live; echo aside >&2; echo $(cat made) $cpu $SLURM_CONF > $OUT'
        class Astray(Remote):
            target = 'astray'
            resources = {'partition': 'nowhere'}
            cmd = ''
    ";
    let mut repo = Repo::with(&(REMOTE.to_owned() + &dedent(rules)), &[("a", "1")]);
    // To Slurm, this name is a pattern.
    repo.sh("mv ../repo ../50%jobs");
    repo.root = repo.outside("50%jobs").into();
    let lmake = |arguments| start(&repo, &cluster, arguments).finish();
    lmake("-o out2").exits(0).count("done", 2).says("live");
    repo.holds("out2", "1 2\n");
    lmake("out2").exits(0).ran(0);
    repo.lshow("-o out2").says("live");
    repo.lshow("-e out2").says("aside");
    repo.lshow("-i out2").says("job id").says("slurm");
    let jobs = cluster.ask("scontrol show jobs");
    for option in ["mem=300M", "CPUs/Task=2", "TimeLimit=00:02:00", "Licenses=simulator:1", "Requeue=0"] {
        assert!(jobs.contains(option), "no {option} in {jobs}");
    }
    repo.write("a", "2");
    lmake("out2").exits(0).ran(2);
    repo.holds("out2", "2 2\n");
    lmake("astray").exits(1).says("invalid partition");
}

#[test]
fn cancelled_job_runs_again_and_no_way_out_leaves_jobs_in_the_queue() {
    let Some(cluster) = cluster() else { return };
    let repo = Repo::new();
    let (gate, starts) = (repo.gate("gate"), repo.outside("starts"));
    let rules = format!(
        "
        class Work(Remote):
            target = 'out'
            cmd = 'echo x >> {starts}; {}'
        class Waits(Remote):
            target = 'waits'
            resources = {{'partition': 'closed'}}
            cmd = ''
        ",
        gate.wait()
    );
    repo.rules(&(REMOTE.to_owned() + &dedent(&rules)));
    let queued = |count| wait_for("the queue", || cluster.ask("squeue -h").lines().count() == count);

    let build = start(&repo, &cluster, "out waits");
    gate.reached();
    cluster.ask("scancel --me --state=RUNNING");
    build.wait_to_say("was lost (CANCELLED)");
    build.wait_to_say("PartitionDown");
    wait_for("a second start", || repo.read(&starts) == "x\nx\n");
    build.interrupt();
    build.finish().exits(130);
    queued(0);

    let build = start(&repo, &cluster, "waits");
    queued(1);
    repo.kill_server();
    build.finish();
    gate.open();
    start(&repo, &cluster, "out").finish().exits(0).ran(1);
    queued(0);
}

#[test]
fn build_says_why_it_waits_for_a_drained_node_long_before_the_heartbeat() {
    let Some(cluster) = cluster() else { return };
    let rules = "lmake.config.heartbeat = 1000\nclass Work(Remote):\n    target = 'out'\n    cmd = ''\n";
    let repo = Repo::with(&format!("{REMOTE}{rules}"), &[]);
    cluster.ask("scontrol update NodeName=n1 State=DRAIN Reason=repair");
    let build = start(&repo, &cluster, "out");
    build.wait_to_say("slurm holds jobs back");
    cluster.ask("scontrol update NodeName=n1 State=RESUME");
    build.finish().exits(0).ran(1);
}

#[test]
fn edges_of_a_manifest_run_on_slurm_unless_they_need_the_console() {
    let Some(cluster) = cluster() else { return };
    let edges = "
        build far: run
          cmd = echo $$(cat ../src/a) $$GREETING | tee far; echo far: ../src/a > far.d
          depfile = far.d
          deps = gcc
        build near: run far
          cmd = cat far > near
          pool = console";
    let out = Folder::with(edges, &[("a", "1")]);
    let line =
        format!("GREETING=hi LMAKE_BACKEND=slurm SLURM_CONF={} ninja", cluster.configuration().display());
    for text in ["2", "3"] {
        out.source("a", text);
        out.runs(&line, "far near").says(&format!("{text} hi"));
        out.holds("near", &format!("{text} hi\n"));
        out.runs(&line, "");
    }
    let jobs = cluster.ask("scontrol show jobs");
    assert!(jobs.matches("JobId=").count() == 2 && !jobs.contains("near"), "{jobs}");
    out.try_line("ninja -t deps").says("../src/a");
    out.is_idle();
}
