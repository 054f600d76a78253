//! A real Slurm whose node has a network of its own, and sees the repository through a mount that caches contents,
//! attributes and absent names for a minute. `LMAKE_ROUNDS` asks for more rounds of edit and build.

use super::cluster::{Cluster, Place};
use crate::harness::{Host, Outcome, Repo, lacks_root, lacks_tool};

const RULES: &str = "
    lmake.config.backends.slurm.address = '192.0.2.1'
    class Made(Rule):
        target = 'made'
        dep = 'seed'
        cmd = 'cat'
    class Work(Rule):
        backend = 'slurm'
        target = 'out'
        deps = {'DECLARED': 'declared', 'MADE': 'made'}
        cmd = 'cat $DECLARED $MADE; for place in first second; do cat $place/$(cat choice) 2>/dev/null && break; done'
";
const CACHING: &str = "attr_timeout=60,entry_timeout=60,negative_timeout=60,kernel_cache,nonempty";

struct Site {
    cluster: Cluster,
    hosts: [Host; 2],
    repo: Repo,
}

impl Site {
    fn new() -> Option<Self> {
        if ["slurmctld", "slurmd", "munged", "bindfs", "ip"].into_iter().any(lacks_tool) || lacks_root() {
            return None;
        }
        let names = ["declared", "seed", "second/x", "second/y", "second/z", "first/keep"];
        let repo = Repo::with(RULES, &names.map(|name| (name, "0\n")));
        repo.add("choice", "x");
        let hosts = [Host::new(), Host::new()];
        let [near, far] = hosts.each_ref().map(Host::process);
        repo.sh(&format!("ip link add wire netns {near} type veth peer name wire netns {far}"));
        let places = [(&hosts[0], "192.0.2.1"), (&hosts[1], "192.0.2.2")].map(|(host, address)| {
            let script = format!("ip address add {address}/24 dev wire; ip link set wire up");
            host.start(repo.command("env"), &script).finish().exits(0);
            Place { address, way_in: host.way_in() }
        });
        let mount = format!("bindfs -o {CACHING} $PWD $PWD");
        hosts[1].start(repo.command("env"), &mount).finish().exits(0);
        Some(Self { cluster: Cluster::start_at(places[0].clone(), &places[1]).unwrap(), hosts, repo })
    }

    fn on(&self, host: usize, script: &str) -> Outcome {
        let mut command = self.repo.command("env");
        command.env("SLURM_CONF", self.cluster.configuration());
        self.hosts[host].start(command, script).finish()
    }

    /// Gives the number of rounds that did not end with what a clean build gives. Before each edit, the node reads
    /// every file, as other work there would.
    fn wrong_rounds(&self, rounds: u32, is_checked: bool) -> usize {
        let (repo, mut random) = (&self.repo, fastrand::Rng::with_seed(7));
        let is_wrong =
            |round: u32| {
                self.on(1, "cat declared made choice {first,second}/{x,y,z} || true");
                let (text, choice) = (format!("{}\n", round % 90 + 10), ["x", "y", "z"][random.usize(..3)]);
                match round % 6 {
                    0 => repo.write("declared", text),
                    1 => repo.write("seed", text),
                    2 => repo.write(format!("second/{}", repo.read("choice")), text),
                    // The next run finds a file that no earlier one knew of.
                    3 => drop((repo.add(format!("first/{choice}"), text), repo.write("choice", choice))),
                    4 => drop(repo.sh(&format!(
                        "printf '{text}' > new; mv new second/{choice}; printf {choice} > choice"
                    ))),
                    _ => drop(repo.sh("git rm -qf --ignore-unmatch first/{x,y,z}")),
                }
                let found = ["first", "second"].map(|place| format!("{place}/{}", repo.read("choice")));
                let found = found.into_iter().find(|name| repo.exists(name)).unwrap();
                let expected = ["declared", "seed", &found].map(|name| repo.read(name)).concat();
                let build = self.on(0, "lmake out");
                let is_right = build.code == Some(0) && repo.read("out") == expected;
                assert!(is_right || !is_checked, "round {round}: expected {expected:?}\n{build}");
                // A build that fails misleads nobody.
                !is_right && build.code == Some(0)
            };
        (0..rounds).map(is_wrong).filter(|&is_wrong| is_wrong).count()
    }
}

#[test]
fn node_with_stale_caches_gives_no_stale_result_unless_the_checks_are_off() {
    let Some(site) = Site::new() else { return };
    let rounds = std::env::var("LMAKE_ROUNDS").map_or(18, |rounds| rounds.parse().unwrap());
    site.wrong_rounds(rounds, true);
    site.on(0, "lmake out").exits(0).ran(0);
    site.repo.more_rules("\nlmake.config.backends.slurm.max_file_delay = 0");
    assert!(site.wrong_rounds(2, false) > 0, "the mount does not cache, so this test proves nothing");
}

#[test]
fn edge_that_read_an_old_version_of_a_file_that_it_found_runs_again_in_the_same_build() {
    let Some(site) = Site::new() else { return };
    let manifest =
        "rule run\n  command = mkdir -p deep; cat ../$$(cat $in) > $out\nbuild deep/out: run name\n";
    site.repo.write("build/build.ninja", manifest);
    site.on(0, "hostname near; echo 192.0.2.1 near > ../hosts; mount --bind ../hosts /etc/hosts").exits(0);
    for (name, text) in [("declared", "1\n"), ("seed", "2\n"), ("first/new", "3\n")] {
        site.on(1, &format!("cat {name} build/name || true"));
        site.repo.write(name, text);
        site.repo.write("build/name", name);
        site.on(0, "LMAKE_BACKEND=slurm lmake-ninja -C build").exits(0).never_says("FAILED");
        site.repo.holds("build/deep/out", text);
    }
    site.on(0, "LMAKE_BACKEND=slurm lmake-ninja -C build").exits(0).says("no work to do");
}
