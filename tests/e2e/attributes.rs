//! The attributes that say how a job runs.

use crate::harness::{COPY, Repo, skip};

#[test]
fn name_and_job_name_are_what_reports_show() {
    let rules = "
        class Base(Rule):
            virtual = True
            name = 'not-inherited'
            targets = {'OUT': '{File:.+}.out'}
            cmd = 'touch $OUT'
        class Named(Base):
            name = 'my-rule'
            job_name = 'all-of-{File}-{*:.+}'
        class Plain(Base):
            targets = {'OUT': '{File:.+}.plain'}
    ";
    let repo = Repo::with(rules, &[]);
    let built = repo.lmake("a.out a.plain").event("done", "all-of-a-*").event("done", "a.plain");
    built.says("my-rule").says("Plain").never_says("not-inherited");
    repo.edit("Lmakefile.py", "virtual = True", "virtual = False");
    repo.lmake_fails("b.out").event("multi", "b.out");
}

#[test]
fn combined_attributes_follow_the_diamond_rule() {
    let rules = "
        class Top(Rule):
            combine = {'options', 'tags'}
            options = ['top']
            tags = {'a', 'b'}
            env = {'WHO': 'top', 'GONE': 'top'}
            deps = {'IN': 'missing'}
        class Left(Top):
            options = ['left']
            env = {'GONE': None}
        class Right(Top):
            tags = {'-a', 'c'}
            environ = {'WHO': 'right'}
            deps = {'IN': 'in'}
        class Both(Left, Right):
            target = 'both'
            def cmd():
                import os
                print(options, sorted(tags), os.getenv('WHO'), os.getenv('GONE'), IN)
        class Apart(Top):
            combine = {'-deps', '-options'}
            options = ['own']
            deps = {}
            target = 'apart'
            def cmd():
                print(options, deps)
    ";
    let repo = Repo::with(rules, &[("in", "")]);
    repo.lmake("both apart");
    repo.holds("both", "['top', 'left'] ['b', 'c'] right None in\n");
    repo.holds("apart", "['own'] {}\n");
}

#[test]
fn shell_commands_share_one_shell_and_get_the_variables_they_name() {
    let rules = r#"
        class Base(Rule):
            def cmd(): pass
            cmd.shell = 'greeting=hello'
        class Job(Base):
            target = '{Word:[a-z]+}.out'
            dep = 'in'
            deps = {'UNNAMED': 'in'}
            job_tokens = '{len(Word)}'
            cmd = 'echo $greeting $Word $(cat) $cpu $job_tokens; env | grep -c ^UNNAME; true'
        class Strict(Rule):
            target = 'strict'
            shell = Rule.shell + ('-e',)
            cmd = 'false; true'
        class Optimized(Rule):
            target = 'optimized'
            python = (*Rule.python, '-O')
            def cmd():
                assert False
    "#;
    let repo = Repo::with(rules, &[("in", "input")]);
    repo.lmake("you.out optimized");
    repo.holds("you.out", "hello you input 1 3\n0\n");
    repo.lmake_fails("strict");
}

#[test]
fn jobs_get_their_own_environment_and_its_tags_decide_what_reruns() {
    let rules = r#"
        class Base(Rule):
            env = {'CODE': 'c1', 'MEANS': ('r1', 'Resources'), 'LOOKS': ('n1', 'none')}
        class Good(Base):
            target = 'good'
            cmd = '''
                echo $CODE $MEANS $LOOKS ${LEAK:-clean} $(cat)
                [ $HOME = $ROOT_DIR -a $HOME = $PWD -a -d $TMPDIR ] && : ${USER:?} ${SEQUENCE_ID:?} ${SMALL_ID:?}
            '''
        class Bad(Base):
            target = 'bad'
            cmd = 'false'
    "#;
    let repo = Repo::with(rules, &[]);
    repo.sh("LEAK=dirty lmake good");
    repo.holds("good", "c1 r1 n1 clean\n");
    repo.lmake_fails("bad");
    for (old, new, runs) in [("n1", "n2", &[][..]), ("r1", "r2", &["bad"]), ("c1", "c2", &["bad", "good"])] {
        repo.edit("Lmakefile.py", old, new);
        repo.lmake_fails("good bad").ran_only(runs);
    }
}

#[test]
fn cwd_moves_the_job_its_targets_and_its_deps() {
    let rules = "
        class Job(Rule):
            cwd = 'sub'
            targets = {'OUT': 'out', 'TOP': '/top'}
            deps = {'NEAR': 'in', 'FAR': '/in'}
            cmd = 'echo $OUT $TOP $NEAR $FAR > $TOP; cat in $FAR > out'
    ";
    let repo = Repo::with(rules, &[("in", "far"), ("sub/in", "near")]);
    repo.lmake("sub/out");
    repo.holds("sub/out", "nearfar");
    repo.holds("top", "out ../top in ../in\n");
}

#[test]
fn chroot_changes_what_the_job_sees() {
    let repo = Repo::new();
    if repo.try_sh("chroot / true || unshare -Ur true").code != Some(0) {
        return skip("this user cannot chroot");
    }
    let jail = repo.outside("jail");
    let program = "#include <unistd.h>\nint main(void) { return access(\"/marker\", F_OK); }";
    repo.write(format!("{jail}/probe.c"), program);
    repo.sh(&format!(
        "cd {jail}; cc -static -o probe probe.c; touch marker; mkdir -p .{}",
        repo.root.display()
    ));
    repo.rules(&format!(
        "
        class Inside(Rule):
            target = 'inside'
            chroot = '{jail}'
            shell = ('/probe',)
            cmd = ''
        class Outside(Inside):
            target = 'outside'
            chroot = None
            shell = ('{jail}/probe',)
        "
    ));
    repo.lmake("inside");
    repo.lmake_fails("outside").event("failed", "outside");
}

#[test]
fn stderr_fails_a_job_unless_allowed_and_is_cut_to_its_length() {
    let rules = "
        class Loud(Rule):
            target = 'loud'
            cmd = 'printf \"line%s\\\\n\" 1 2 3 >&2'
        class Allowed(Loud):
            target = 'allowed'
            allow_stderr = True
        Allowed.stderr_len = 2
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("loud").says("non-empty stderr").says("line3");
    repo.lmake("allowed").says("line2").never_says("line3");
    repo.lshow("-e allowed").says("line3");
}

#[test]
fn auto_mkdir_lets_a_job_enter_a_directory_that_is_yet_to_be_built() {
    let rules = "
        class Made(Rule):
            target = '{Directory:[a-z]+}/made'
            cmd = 'echo made'
        class Enters(Rule):
            target = '{Directory:[a-z]+}.plain'
            cmd = 'cd $Directory && cat made'
        class Creates(Enters):
            target = '{Directory:[a-z]+}.auto'
            auto_mkdir = True
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("one.plain");
    repo.lmake("two.auto");
    repo.holds("two.auto", "made\n");
}

#[test]
fn tracing_attributes_choose_what_becomes_a_dependency() {
    let rules = "
        class Usual(Rule):
            target = 'usual'
            cmd = 'test -e probed; cat read; ls listed'
        class NoStat(Usual):
            target = 'no-stat'
            ignore_stat = True
        class NoListing(Usual):
            target = 'no-listing'
            track_listings = False
        class Blind(Usual):
            target = 'blind'
            autodep = 'None'
    ";
    let repo = Repo::with(rules, &[("read", "1"), ("listed/a", "")]);
    let all = "usual no-stat no-listing blind";
    repo.lmake(all);
    repo.add("probed", "");
    repo.lmake(all).ran_only(&["usual", "no-listing"]);
    repo.add("listed/b", "");
    repo.lmake(all).ran_only(&["usual", "no-stat"]);
    repo.write("read", "2");
    repo.lmake(all).ran_only(&["usual", "no-stat", "no-listing"]);
}

#[test]
fn each_autodep_method_traces_with_its_own_mechanism() {
    let rules = r#"
        for method in ('LdPreload', 'ld_audit', 'Ptrace'):
            class Job(Rule):
                name = target = autodep = method
                cmd = 'echo ${LD_PRELOAD:+preload}${LD_AUDIT:+audit} $(grep -c "TracerPid:.0" /proc/$$/status; cat in)'
    "#;
    let repo = Repo::with(rules, &[("in", "a")]);
    repo.lmake("LdPreload ld_audit Ptrace");
    repo.write("in", "b");
    repo.lmake("LdPreload ld_audit Ptrace").ran(3);
    repo.holds("LdPreload", "preload 1 b\n");
    repo.holds("ld_audit", "audit 1 b\n");
    repo.holds("Ptrace", "0 b\n");
}

#[test]
fn keep_tmp_spares_the_temporary_directory_until_the_next_run() {
    let rules = "
        class Washed(Rule):
            target = 'washed'
            cmd = 'touch $TMPDIR/$(cat in); printf $TMPDIR'
        class Kept(Washed):
            target = 'kept'
            keep_tmp = True
    ";
    let repo = Repo::with(rules, &[("in", "first")]);
    let has = |job: &str, file: &str| repo.exists(format!("{}/{file}", repo.read(job)));
    repo.lmake("washed kept");
    assert!(has("kept", "first") && !has("washed", "first"));
    repo.write("in", "second");
    repo.lmake("kept");
    assert!(has("kept", "second") && !has("kept", "first"));
}

#[test]
fn forced_job_runs_in_every_build_and_its_readers_only_if_it_changed() {
    let repo = Repo::with(COPY, &[]);
    repo.more_rules("class Always(Rule):\n    target = 'always'\n    force = True\n    cmd = 'echo same'");
    repo.lmake("always.copy").ran(2);
    repo.lmake("always.copy").ran_only(&["always"]).event("steady", "always");
}

#[test]
fn timeout_kills_a_job_with_its_signals() {
    let repo = Repo::new();
    let (gate, caught) = (repo.gate("gate"), repo.outside("caught"));
    repo.rules(&format!(
        "
        import signal
        class Hangs(Rule):
            target = 'hangs'
            timeout = 0.1
            cmd = 'sleep 1000'
        class Traps(Rule):
            target = 'traps'
            kill_sigs = (signal.SIGUSR1,)
            cmd = 'trap \"echo usr1 > {caught}; exit\" USR1; {}'
        ",
        gate.wait()
    ));
    repo.lmake_fails("hangs").event("timeout", "hangs");
    let build = repo.start("traps");
    gate.reached();
    build.interrupt();
    build.finish().exits(130);
    repo.holds(&caught, "usr1\n");
}

#[test]
fn start_delay_holds_back_the_start_line() {
    let repo = Repo::new();
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "
        class Quiet(Rule):
            target = 'quiet'
            start_delay = 1000
            cmd = '{}'
        class Announced(Quiet):
            target = 'announced'
            dep = 'quiet'
            start_delay = 0.01
        ",
        gate.wait()
    ));
    let build = repo.start("quiet");
    gate.reached();
    gate.open();
    build.finish().exits(0).count("start", 0);
    gate.close();
    let build = repo.start("announced");
    build.wait_to_say("start");
    gate.open();
    build.finish().exits(0).event("start", "announced");
}

#[test]
fn local_backend_and_a_cache_that_keeps_nothing_are_accepted_and_an_unknown_backend_is_not() {
    let rules = "
        lmake.config.caches.team = {'tag': 'none'}
        class Job(Rule):
            target = 'out'
            backend = 'local'
            cache = 'team'
            cmd = ''
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("out").ran(1);
    repo.edit("Lmakefile.py", "'local'", "'lsf'");
    repo.lmake_refuses("out").says("backend in rule Job");
}
