//! Resources, which bound what runs at once, and tokens, which weigh jobs in the ETA.

use crate::harness::Repo;

#[test]
fn jobs_never_hold_more_of_a_resource_than_there_is() {
    let repo = Repo::new();
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "
        lmake.config.backends.local = {{'cpu': 8, 'mem': 800, 'licence': 3}}
        class Holder(Rule):
            target = 'holder'
            resources = {{'licence': 2}}
            cmd = '{}'
        class Job(Rule):
            target = '{{Least:.}}-{{Most:.}}'
            resources = {{'licence': '{{Least}}<{{Most}}'}}
            cmd = 'echo $licence $cpu $mem'
        ",
        gate.wait()
    ));
    let holder = repo.start("holder");
    gate.reached();
    let greedy = repo.start("2-9 1-8");
    greedy.wait_to_say("done");
    repo.holds("1-8", "1 1 100\n");
    assert!(!repo.exists("2-9"));
    gate.open();
    holder.finish().exits(0);
    greedy.finish().exits(0);
    repo.holds("2-9", "3 1 100\n");
}

#[test]
fn resources_can_be_computed_from_a_dependency_and_only_rerun_failures() {
    let rules = "
        lmake.config.backends.local.mem = 100
        class Job(Rule):
            target = '{File:.+}.out'
            deps = {'SIZE': '{File}.size'}
            resources = {'mem': '{int(open(SIZE).read()) * 2}'}
            def cmd():
                print(mem, resources['mem'])
                return mem < 10
    ";
    let repo = Repo::with(rules, &[("big.size", "20"), ("small.size", "4")]);
    repo.lmake_fails("big.out small.out").count("failed", 1);
    repo.holds("big.out", "40 40\n");
    repo.edit("Lmakefile.py", "* 2", "* 3");
    repo.lmake("big.out small.out").ran_only(&["small.out"]);
}

#[test]
fn job_that_can_never_get_its_resources_fails_and_says_why() {
    let rules = "
        lmake.config.backends.local.cpu = 2
        class Huge(Rule):
            target = 'huge'
            resources = {'cpu': 3}
            cmd = ''
        class Exotic(Rule):
            target = 'exotic'
            resources = {'gpu': 1}
            cmd = ''
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("huge").says("Huge").says("cpu");
    repo.lmake_fails("exotic").says("Exotic").says("gpu");
    repo.more_rules("lmake.config.backends.local.update(cpu=3, gpu=1)");
    repo.lmake("huge exotic");
}

/// Prints the first progress line of `lmake $@`, which only a terminal gets.
const FIRST_PROGRESS: &str = r#"
import os, pty, re, signal, sys
child, terminal = pty.fork()
if child == 0:
    os.execvpe('lmake', ['lmake', *sys.argv[1:]], {**os.environ, 'TERM': 'xterm', 'NO_COLOR': '1'})
screen = b''
while not (found := re.search(rb'\d left.*?\(in .*?\)', screen)):
    screen += os.read(terminal, 1000)
print(found[0].decode())
os.kill(child, signal.SIGKILL)
os.wait()
"#;

#[test]
fn tokens_weigh_a_waiting_job_in_the_eta() {
    let repo = Repo::new();
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "
        lmake.config.backends.local.cpu = 1
        class Blocker(Rule):
            target = 'blocker'
            cmd = '{}'
        for tokens, shared in ((1, 1), (200, 1), (200, 200)):
            class Job(Rule):
                name = target = f'{{tokens}}-{{shared}}'
                job_tokens = tokens
                n_tokens = shared
                cmd = ''
        ",
        gate.wait()
    ));
    let _blocker = repo.start("blocker");
    gate.reached();
    let time_left = |target: &str| {
        let line = repo.run(repo.command("python3").args(["-c", FIRST_PROGRESS, target])).exits(0).stdout;
        line.split_once("(in ").unwrap().1.to_owned()
    };
    let usual = time_left("1-1");
    assert_ne!(time_left("200-1"), usual);
    assert_eq!(time_left("200-200"), usual);
}

#[test]
fn eta_spreads_jobs_over_the_slots_but_not_a_chain() {
    let repo = Repo::new();
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "
        lmake.config.backends.local.cpu = 8
        class Wide(Rule):
            target = 'wide{{Rank:.}}'
            dep = 'first'
            cmd = ''
        class First(Rule):
            target = 'first'
            cmd = '{}'
        class Deep(Rule):
            target = '{{File:.+}}+'
            dep = '{{File}}'
            cmd = ''
        ",
        gate.wait()
    ));
    let seconds_left = |targets: &str| {
        let mut command = repo.command("python3");
        let line = repo.run(command.args(["-c", FIRST_PROGRESS]).args(targets.split(' '))).exits(0).stdout;
        line.split_once("(in ").unwrap().1.trim_end_matches(['s', ')', '\n']).parse::<f64>().unwrap()
    };
    // A job that has never run is taken to last a second.
    assert!(seconds_left("wide1 wide2 wide3 wide4 wide5 wide6") < 3.0);
    assert!(seconds_left("first++++++") >= 6.0);
}
