//! The backend for Grid Engine, against a real cell of one node.

use crate::harness::{Background, Host, Repo, dedent, lacks_root, lacks_tool, wait_for};

struct Cell {
    _daemons: Background,
    host: Host,
    repo: Repo,
}

impl Cell {
    fn new(rules: &str) -> Option<Self> {
        if ["sge_qmaster", "sge_execd", "qsub", "ip"].into_iter().any(lacks_tool) || lacks_root() {
            return None;
        }
        let (repo, host) = (Repo::new(), Host::new());
        let root = repo.outside("cell");
        repo.rules(&format!(
            "lmake.config.heartbeat = 0.5\nlmake.config.backends.sge = dict(root='{root}', address='')\n\
             class Remote(Rule):\n    backend = 'sge'\n{}",
            dedent(rules)
        ));
        let daemons =
            host.start(repo.command("env"), &format!("export SGE_ROOT={root}\n{}", include_str!("cell.sh")));
        daemons.wait_to_say("the cell is ready");
        Some(Self { _daemons: daemons, host, repo })
    }

    fn start(&self, script: &str) -> Background {
        self.host.start(self.repo.command("env"), script)
    }

    /// What one of Grid Engine's commands prints.
    fn ask(&self, script: &str) -> String {
        self.start(&format!("export SGE_ROOT={}; {script}", self.repo.outside("cell"))).finish().stdout
    }
}

#[test]
fn fifty_jobs_are_traced_and_shown_like_local_ones() {
    let rules = "
        lmake.config.backends.sge.update(mem_resource='h_vmem', default_prio=-5, repo_key='my repo', n_max_queued_jobs=16)
        class Work(Remote):
            target = 'out{N:[0-9]+}'
            resources = {'mem': 4000, 'soft': '-q all.q'}
            timeout = 90
            cmd = 'echo $N $mem $(cat a) $JOB_ID'
        class All(Rule):
            target = 'all'
            deps = {f'D{n}': f'out{n}' for n in range(50)}
            cmd = 'cat out7 out49'
        class Astray(Remote):
            target = 'astray'
            resources = {'unheard_of': 1}
            cmd = ''
    ";
    let Some(cell) = Cell::new(rules) else { return };
    let lmake = |arguments: &str| cell.start(&format!("lmake {arguments}")).finish();
    cell.repo.add("a", "one");
    lmake("all").exits(0).count("done", 51).ran(51);
    cell.repo.holds("all", "7 4000 one\n49 4000 one\n");
    lmake("all").exits(0).ran(0);
    cell.start("lshow -i out7").finish().says("job id").says("sge");
    cell.repo.write("a", "two");
    lmake("out7").exits(0).ran(1);
    cell.repo.holds("out7", "7 4000 two\n");
    lmake("astray").exits(1).says("unknown resource").says("--local");
    lmake("--doctor").says("backend sge").says("its queue answers");
    wait_for("the accounts", || cell.ask("qacct -j").contains("my_repo-"));
    assert!(cell.ask("qacct -j").contains("h_vmem=4000M"));
}

#[test]
fn deleted_job_runs_again_and_no_way_out_leaves_jobs_in_the_queue() {
    let Some(cell) = Cell::new("") else { return };
    let (repo, gate) = (&cell.repo, cell.repo.gate("gate"));
    repo.more_rules(&format!(
        "
        class Work(Remote):
            target = 'out'
            cmd = 'echo x >> ../starts; {}'
        class Held(Remote):
            target = 'held'
            resources = {{'hard': '-h'}}
            cmd = ''
        class Broken(Remote):
            target = 'broken'
            resources = {{'hard': '-i /absent/input'}}
            cmd = ''
        ",
        gate.wait()
    ));
    let queued =
        |count: usize| wait_for("the queue", || cell.ask("qstat | tail -n +3").lines().count() == count);

    let build = cell.start("lmake out held");
    gate.reached();
    cell.ask("qdel $(qstat -s r | awk 'NR > 2 { print $1 }')");
    build.wait_to_say("was lost");
    build.wait_to_say("on hold");
    wait_for("a second start", || repo.read("../starts") == "x\nx\n");
    cell.start("lmake --stop").finish().exits(0);
    build.finish();
    queued(0);

    cell.start("lmake broken").finish().exits(1).says("could not start it");
    queued(0);

    let build = cell.start("lmake held");
    queued(1);
    cell.start("kill -9 $(cat LMAKE/server.pid)").finish().exits(0);
    build.finish();
    gate.open();
    cell.start("lmake out").finish().exits(0).ran(1);
    queued(0);
    wait_for("the batches to go", || repo.sh("ls LMAKE/batches").stdout.is_empty());
}
