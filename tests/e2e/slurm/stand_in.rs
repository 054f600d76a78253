//! Against scripts that stand in for Slurm's commands, for what a real one does not do on demand.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::{env, fs};

use super::REMOTE;
use crate::harness::{Background, Outcome, Repo, dedent, skip, wait_for};

/// Each submission leaves `ID.script`, and is listed in the state that `state` holds.
const COMMANDS: [(&str, &str); 3] = [
    (
        "sbatch",
        "id=1; until mkdir $D/$id 2>/dev/null; do id=$((id + 1)); done; cat > $D/$id/script
         echo \"$@\" >> $D/sbatch.log; . $D/hook; mv $D/$id/script $D/$id.script; echo \"$id;cluster\"",
    ),
    (
        "squeue",
        "echo >> $D/squeue.log; state=$(cat $D/state); [ $state != down ] || exit 1
         for job in $D/*/; do echo $(basename $job) $state None; done",
    ),
    ("scancel", "echo \"$@\" >> $D/scancel.log"),
];

struct Site {
    repo: Repo,
    folder: String,
}

impl Site {
    fn new(more: &str) -> Self {
        let work = "class Work(Remote):\n    target = 'out{N:[0-9]*}'\n    cmd = 'echo $cpu'\n";
        let repo = Repo::with(&format!("{REMOTE}{work}{}", dedent(more)), &[]);
        let site = Self { folder: repo.outside("slurm"), repo };
        for (name, script) in COMMANDS {
            site.set(name, &format!("#!/bin/sh\nD={}\n{script}\n", site.folder));
        }
        site.repo.sh(&format!("chmod +x {}/*", site.folder));
        site.set("hook", "");
        site.set("state", "PENDING");
        site
    }

    fn set(&self, name: &str, text: &str) {
        self.repo.write(format!("{}/{name}", self.folder), text);
    }

    fn get(&self, name: &str) -> String {
        fs::read_to_string(format!("{}/{name}", self.folder)).unwrap_or_default()
    }

    fn start(&self, arguments: &str) -> Background {
        let script = format!("PATH={}:$PATH exec lmake {arguments}", self.folder);
        Background::start(self.repo.command("sh").args(["-c", &script]))
    }

    fn script(&self, id: u32) -> String {
        wait_for("a submission", || !self.get(&format!("{id}.script")).is_empty());
        self.get(&format!("{id}.script"))
    }

    /// Does what a node would.
    fn run(&self, id: u32) -> Outcome {
        self.repo.try_sh(&self.script(id))
    }

    fn wait_for_surveys(&self) {
        let before = self.get("squeue.log").len();
        wait_for("looks at the queue", || self.get("squeue.log").len() > before + 2);
    }
}

#[test]
fn resources_and_their_defaults_become_options() {
    let site = Site::new(
        "
        lmake.config.backends.slurm.update(account='team', qos='low', address='lo')
        Work.resources = {'cpu': '3<5', 'qos': 'q{N}', 'gpus': 'volta:2'}
        ",
    );
    let build = site.start("out7");
    site.run(1).exits(0);
    build.finish().exits(0).ran(1);
    site.repo.holds("out7", "3\n");
    let options = site.get("sbatch.log");
    for option in ["--cpus-per-task=3", "--qos=q7", "--gpus=volta:2", "--account=team", "--no-requeue"] {
        assert!(options.contains(option), "no {option} in {options}");
    }
    assert!(!options.contains("--mem") && !options.contains("low"), "{options}");
    site.repo.more_rules("Work.resources = {'partiton': 'a'}");
    site.repo.lmake_refuses("out7").says("consider : partition");
}

#[test]
fn lost_job_is_submitted_a_bounded_number_of_times() {
    let site = Site::new("lmake.config.backends.slurm.retries = 2");
    site.set("state", "NODE_FAIL");
    site.start("out").finish().exits(1).count("rerun", 2).says("NODE_FAIL").says("retries");
    assert_eq!(site.get("sbatch.log").lines().count(), 3);
}

#[test]
fn trace_shows_every_submission_in_a_remote_lane() {
    let site = Site::new("lmake.config.backends.slurm.retries = 1");
    site.set("state", "NODE_FAIL");
    site.start("--trace ../trace.json out").finish().exits(1);
    let runs = crate::reporting::traced_runs(&site.repo);
    assert_eq!(Vec::from_iter(runs.iter().map(|run| &run["args"]["outcome"])), ["rerun", "failed"]);
    assert!(runs.iter().all(|run| run["lane"] == "remote 1"), "{runs:?}");
}

#[test]
fn limits_of_slurm_are_failures_and_not_losses() {
    for (state, words) in [("TIMEOUT", "time limit"), ("OUT_OF_MEMORY", "out of memory")] {
        let site = Site::new("");
        site.set("state", state);
        site.start("out").finish().exits(1).says(words);
        assert_eq!(site.get("sbatch.log").lines().count(), 1);
    }
}

#[test]
fn failing_squeue_loses_no_job_and_the_queue_is_capped() {
    let site = Site::new("lmake.config.backends.slurm.max_jobs = 2");
    site.set("state", "down");
    let build = site.start("out1 out2 out3");
    site.script(2);
    site.wait_for_surveys();
    assert_eq!(site.get("sbatch.log").lines().count(), 2);
    (1..=3).for_each(|id| drop(site.run(id).exits(0)));
    build.finish().exits(0).ran(3);
}

#[test]
fn job_that_another_cluster_of_the_federation_has_taken_is_not_lost() {
    let site = Site::new("");
    site.set("state", "REVOKED");
    let build = site.start("out");
    site.script(1);
    site.wait_for_surveys();
    site.run(1).exits(0);
    build.finish().exits(0).ran(1);
}

/// A script for the node, in which the repository is the copy `../view`.
fn in_view(id: u32) -> String {
    format!("unshare -rm sh -c 'mount --bind ../view .; cd /; sh $OLDPWD/../slurm/{id}.script'")
}

#[test]
fn job_waits_for_its_inputs_to_reach_the_node_and_the_server_for_its_targets() {
    let site = Site::new("Work.dep, Work.cmd = 'a', 'cat'");
    let repo = &site.repo;
    repo.add("a", "old");
    if repo.try_sh("cp -a . ../view; unshare -rm mount --bind ../view .").code != Some(0) {
        return skip("there are no mount namespaces");
    }
    repo.write("a", "new");
    let mut build = site.start("out");
    site.script(1);
    let node = Background::start(repo.command("sh").args(["-c", &in_view(1)]));
    build.wait_to_say("to see the same files");
    assert!(!repo.exists("../view/out"));
    repo.write("out", "ne");
    repo.write("../view/a", "new");
    wait_for("the job", || repo.exists("../view/out") && repo.read("../view/out") == "new");
    site.wait_for_surveys();
    assert!(build.is_running());
    repo.write("out", "new");
    build.finish().exits(0).ran(1);
    node.finish().exits(0);
    repo.lmake("out").ran(0);

    repo.more_rules("\nlmake.config.backends.slurm.max_file_delay = 0.2");
    repo.write("a", "newer");
    let build = site.start("out");
    site.script(2);
    repo.sh(&in_view(2));
    build.finish().exits(1).says("different versions of a").says("max_file_delay");
}

#[test]
fn only_the_secret_opens_the_port_which_closes_with_the_last_job() {
    let site = Site::new("");
    let build = site.start("out1 out2");
    let script = site.script(1);
    site.script(2);
    let (address, secret) = (script.split('\'').nth(3).unwrap(), script.lines().nth(2).unwrap());
    assert!(!site.get("sbatch.log").contains(&secret[32..64]));
    let mut caller = TcpStream::connect(address).unwrap();
    caller.write_all(format!("{}{}", &secret[..32], "0".repeat(32)).as_bytes()).unwrap();
    assert_eq!(caller.read(&mut [0]).unwrap(), 0);
    site.run(1).exits(0);
    site.run(1).exits(1).says("does not know this job");
    site.run(2).exits(0);
    build.finish().exits(0).ran(2);
    let port: u16 = address.rsplit(':').next().unwrap().parse().unwrap();
    let listening = format!("0100007F:{port:04X} 00000000:0000 0A");
    wait_for("the port to close", || !fs::read_to_string("/proc/net/tcp").unwrap().contains(&listening));
}

#[test]
fn stop_cancels_a_submission_in_flight() {
    let site = Site::new("");
    let gate = site.repo.gate("gate");
    site.set("hook", &gate.wait());
    let build = site.start("out");
    gate.reached();
    let stop = site.start("--stop");
    build.wait_to_say("stopped");
    gate.open();
    stop.finish().exits(0);
    assert_eq!(site.get("scancel.log"), "--quiet 1\n");
}

#[test]
fn outputs_reach_the_server_and_nothing_stays_on_the_node() {
    let site =
        Site::new("lmake.config.console.host_length = 64\nWork.cmd = 'touch $TMPDIR/x; seq 99999 >&2'");
    let node = site.repo.outside("node");
    site.repo.more_rules(&format!("\nlmake.remote_admin_dir = '{node}'"));
    let build = site.start("out");
    site.run(1).exits(0);
    build.finish().exits(1).says(&nix::unistd::gethostname().unwrap().to_string_lossy());
    site.repo.lshow("-e out").says("99999");
    assert_eq!(fs::read_dir(format!("{node}/tmp")).unwrap().count(), 0);
}

#[test]
fn node_may_have_its_own_copy_of_a_program_and_the_cache_gets_only_what_the_servers_would_make() {
    let site = Site::new("");
    let (repo, tool) = (&site.repo, site.repo.outside("bin/tool"));
    if repo.try_sh("mkdir ../bin ../node ../cache; unshare -rm mount --bind ../node ../bin").code != Some(0) {
        return skip("there are no mount namespaces");
    }
    repo.more_rules(&format!(
        "lmake.config.caches.team = dict(tag='dir', dir='../cache', size=10**8)\n\
         Work.cache = 'team'\nWork.cmd = '{tool}; lcheck_deps'\n"
    ));
    repo.sh(&format!("printf '#!/bin/sh\\necho one' > {tool}; chmod +x {tool}; cp {tool} ../node"));
    let build_on_node = |id: u32, target: &str| {
        let build = site.start(target);
        site.script(id);
        repo.sh(&format!("unshare -rm sh -c 'mount --bind ../node ../bin; sh ../slurm/{id}.script'"));
        build.wait_to_say("SUMMARY");
        build.finish().exits(0).ran(1);
    };
    build_on_node(1, "out1");
    repo.edit("../node/tool", "one", "two");
    build_on_node(2, "out2");
    repo.lmake("out1 out2").ran(0);
    repo.holds("out2", "two\n");
    repo.sh("rm out1 out2");
    repo.lmake("--local out1 out2").ran_only(&["out2"]).event("hit_steady", "out1");
    repo.edit(&tool, "one", "three");
    repo.lmake("--local out1").ran(1);
}

#[test]
fn jobserver_on_a_node_has_the_jobs_own_cpus() {
    let site = Site::new(
        "
        Work.jobserver, Work.resources = True, {'cpu': 3}
        Work.cmd = 'echo -n . >&${MAKEFLAGS##*,}; tokens=${MAKEFLAGS##*=}; read -d . -u ${tokens%,*}; echo $REPLY'
        ",
    );
    let build = site.start("out");
    site.run(1).exits(0);
    build.finish().exits(0);
    site.repo.holds("out", "++\n");
}

#[test]
fn without_slurm_the_way_out_is_local() {
    let site = Site::new(
        "lmake.config.backends.local.cpu = 2\nWork.resources = {'cpu': 64, 'mem': 10**9, 'qos': 'a'}",
    );
    let repo = &site.repo;
    repo.sh("mkdir ../bin; ln -s $(python3 -c 'import sys; print(sys.executable)') ../bin/python3");
    repo.sh("ln -s $(command -v git) ../bin");
    let path = env::join_paths([crate::harness::programs(), repo.outside("bin").as_ref()]).unwrap();
    let lmake = |arguments: &[&str]| repo.run(repo.command("lmake").args(arguments).env("PATH", &path));
    lmake(&["out"]).exits(1).says("not installed").says("lmake --local");
    lmake(&["--local", "out"]).exits(0).ran(1);
    repo.holds("out", "2\n");
    lmake(&["out"]).exits(0).ran(0);
    repo.edit("Lmakefile.py", "backend = 'slurm'", "pass");
    repo.edit("Lmakefile.py", ", 'qos': 'a'", "");
    lmake(&["out"]).exits(0).ran(0);
}
