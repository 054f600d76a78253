//! Edits that are easy to miss. Each must be seen by a warm server, and by one that does not watch.

use std::fs;

use nix::sys::signal::{Signal, kill};

use crate::harness::{COPY, Repo, skip};

/// Runs `story` on a built `d/e/a.copy`, with and without inotify.
fn both_ways(story: impl Fn(&Repo)) {
    for watch in ["True", "False"] {
        let repo = Repo::with(&format!("lmake.config.watch = {watch}\n{COPY}"), &[("d/e/a", "1")]);
        follows(&repo, "1");
        story(&repo);
    }
}

#[track_caller]
fn follows(repo: &Repo, text: &str) {
    repo.lmake("d/e/a.copy");
    repo.holds("d/e/a.copy", text);
    repo.lmake("d/e/a.copy").ran(0);
}

#[test]
fn edit_that_keeps_size_and_mtime_is_seen_even_by_the_next_server() {
    both_ways(|repo| {
        repo.sh("cp -p d/e/a ../old; printf 2 > d/e/a; touch -r ../old d/e/a");
        follows(repo, "2");
        repo.sh("lmake --stop; printf 3 > d/e/a; touch -r ../old d/e/a");
        follows(repo, "3");
    });
}

#[test]
fn edits_with_no_pause_each_cost_one_run() {
    both_ways(|repo| {
        for number in 10..40 {
            repo.write("d/e/a", number.to_string());
            repo.lmake("d/e/a.copy").ran(1);
            repo.holds("d/e/a.copy", &number.to_string());
        }
    });
}

#[test]
fn wrong_dates_neither_hide_an_edit_nor_cause_a_run() {
    both_ways(|repo| {
        for (text, date) in [("2", "2099-01-01"), ("3", "1970-01-02")] {
            repo.sh(&format!("printf {text} > d/e/a; touch -d {date} d/e/a"));
            follows(repo, text);
        }
    });
}

#[test]
fn edit_through_a_memory_map_is_seen() {
    both_ways(|repo| {
        repo.sh(
            "python3 -c \"import mmap; f = open('d/e/a', 'r+b'); mmap.mmap(f.fileno(), 1)[0] = ord('2')\"",
        );
        follows(repo, "2");
    });
}

#[test]
fn write_to_an_already_dirty_mapping_is_seen_once_it_closes() {
    let repo = Repo::with(COPY, &[("d/e/a", "1")]);
    repo.write(repo.outside("map.py"), "import mmap, os\nfile = open('d/e/a', 'r+b')\nmap = mmap.mmap(file.fileno(), 1)\n\
        map[0] = ord('2')\nos.system('lmake d/e/a.copy; lmake --stop; lmake d/e/a.copy')\nmap[0] = ord('3')\n");
    repo.sh("python3 ../map.py");
    follows(&repo, "3");
}

#[test]
fn edit_through_a_hard_link_made_since_the_last_build_is_seen() {
    both_ways(|repo| {
        repo.sh("ln d/e/a ../alias; printf 2 > ../alias");
        follows(repo, "2");
        repo.sh("printf 3 > ../alias; rm ../alias");
        follows(repo, "3");
        repo.sh("ln d/e/a ../alias; printf 4 > ../alias; rm ../alias");
        follows(repo, "4");
    });
}

#[test]
fn job_that_hard_links_its_source_settles() {
    let rules = "class Link(Rule):\n    targets = {'OUT': 'out'}\n    dep = 'a'\n    cmd = 'ln a out'\n";
    let repo = Repo::with(rules, &[("a", "1")]);
    repo.lmake("out").ran(1);
    repo.lmake("out").ran(0);
    repo.write("a", "3");
    repo.lmake("out").ran(1);
    repo.sh("rm a; printf 2 > a");
    repo.lmake("out").ran(1);
    repo.holds("out", "2");
}

#[test]
fn swapped_renamed_and_linked_directories_are_followed() {
    both_ways(|repo| {
        repo.sh("cp -a d ../new; printf 2 > ../new/e/a; mv d ../old; mv ../new d");
        follows(repo, "2");
        repo.sh("mv d/e d/f; printf 3 > d/f/a; mv d/f d/e");
        follows(repo, "3");
        repo.sh("rm -r d");
        repo.lmake_fails("d/e/a.copy").says("missing source d/e/a");
        repo.write("d/e/a", "4");
        follows(repo, "4");
    });
}

#[test]
fn change_of_git_branch_brings_its_rules_and_sources() {
    both_ways(|repo| {
        let git = "git -c user.name=test -c user.email=test@example.org";
        repo.sh(&format!("{git} commit -qm one; git tag one; printf 2 > d/e/a; printf b > b; git add b"));
        repo.edit("Lmakefile.py", "'cat'", "'cat - b'");
        repo.sh(&format!("{git} commit -qam two"));
        follows(repo, "2b");
        repo.sh("git checkout -q one");
        follows(repo, "1");
        repo.lmake_fails("b.copy").says("no rule match b");
    });
}

#[test]
fn edit_after_the_job_read_the_file_is_not_lost() {
    for watch in ["True", "False"] {
        let repo = Repo::with("", &[("a", "1")]);
        let gate = repo.gate("gate");
        let rule = format!("class Slow(Rule):\n    target = 'out'\n    cmd = 'cat a; {}'\n", gate.wait());
        repo.rules(&format!("lmake.config.watch = {watch}\n{rule}"));
        let build = repo.start("out");
        gate.reached();
        repo.write("a", "2");
        gate.open();
        let first = build.finish();
        assert!(first.code == Some(1) || repo.read("out") == "2", "{first}");
        repo.lmake("out");
        repo.holds("out", "2");
    }
}

#[test]
fn edit_lost_in_an_overflowed_queue_is_seen() {
    let repo = Repo::with(COPY, &[("d/e/a", "1")]);
    follows(&repo, "1");
    let limit: usize = repo.read("/proc/sys/fs/inotify/max_queued_events").trim().parse().unwrap();
    kill(repo.server_pid(), Signal::SIGSTOP).unwrap();
    repo.write("noise", "");
    for _ in 0..limit / 4 + 1 {
        fs::rename(repo.path("noise"), repo.path("more")).unwrap();
        fs::rename(repo.path("more"), repo.path("noise")).unwrap();
    }
    repo.write("d/e/a", "2");
    kill(repo.server_pid(), Signal::SIGCONT).unwrap();
    follows(&repo, "2");
    assert!(repo.read("LMAKE/trace/server.log").contains("inotify lost events"));
    repo.write("d/e/a", "3");
    follows(&repo, "3");
}

#[test]
fn edits_are_seen_with_no_watch_left() {
    for limit in ["max_inotify_watches", "max_inotify_instances"] {
        let repo = Repo::with(COPY, &[("d/e/a", "1")]);
        let restrict = format!("echo {} > /proc/sys/user/{limit}", u8::from(limit.ends_with("watches")));
        if repo.try_sh(&format!("unshare -Ur sh -c '{restrict}'")).code != Some(0) {
            return skip("user namespaces are not available");
        }
        repo.sh(&format!("unshare -Ur sh -c '{restrict}; lmake d/e/a.copy'"));
        let server = repo.server_pid();
        for text in ["2", "3"] {
            repo.write("d/e/a", text);
            // From outside that namespace, a build would get a server of its own.
            let build = format!("nsenter --preserve-credentials -U -t {server} lmake d/e/a.copy");
            repo.sh(&build);
            repo.holds("d/e/a.copy", text);
            repo.sh(&build).ran(0);
        }
        assert_eq!(repo.server_pid(), server);
    }
}

#[test]
fn sly_edits_of_the_rules_and_of_what_they_read_are_seen() {
    let rules = "
        import glob, os, settings
        class Show(Rule):
            target = 'out'
            cmd = f'echo 1 {settings.WORD} {open(\"data\").read()} {os.getenv(\"MODE\")} {len(glob.glob(\"parts/*\"))}'
    ";
    let repo = Repo::with(rules, &[("settings.py", "WORD = 1"), ("data", "1"), ("parts/1", "")]);
    repo.lmake("out");
    for file in ["Lmakefile.py", "settings.py", "data"] {
        repo.sh(&format!("cp -p {file} ../old; sed s/1/2/ ../old > {file}; touch -r ../old {file}"));
        repo.lmake("out").ran(1);
    }
    repo.write("parts/2", "");
    repo.lmake("out").ran(1);
    repo.sh("MODE=2 lmake out");
    repo.holds("out", "2 2 2 2 2\n");
}

#[test]
fn file_that_an_f_string_read_is_an_input_of_the_rules() {
    let rules = "
        class Chosen(Rule):
            target = '{File:.+}.out'
            dep = '{open(File + \".choice\").read()}'
            cmd = 'cat'
    ";
    let repo = Repo::with(rules, &[("x.choice", "a"), ("a", "first"), ("b", "second")]);
    repo.lmake("x.out");
    repo.write("x.choice", "b");
    repo.lmake("x.out");
    repo.holds("x.out", "second");
    repo.sh("mv x.choice real; ln -s real x.choice; lmake x.out; printf a > real; lmake x.out");
    repo.holds("x.out", "first");
}

#[test]
fn input_that_is_a_link_depends_on_what_it_leads_to() {
    let repo = Repo::with(COPY, &[("a", "1")]);
    repo.sh("ln -s a.copy link; git add link");
    repo.lmake("link.copy");
    repo.write("a", "2");
    repo.lmake("link.copy");
    repo.holds("link.copy", "2");
}

#[test]
fn dependency_that_moves_to_another_key_reruns_the_job() {
    let rules = "
        FIRST, SECOND = 'a', ''
        class Show(Rule):
            target = 'out'
            deps = {'P': FIRST, 'Q': SECOND}
            cmd = 'echo P=$P Q=$Q'
    ";
    let repo = Repo::with(rules, &[("a", "")]);
    repo.lmake("out");
    repo.edit("Lmakefile.py", "'a', ''", "'', 'a'");
    repo.lmake("out");
    repo.holds("out", "P= Q=a\n");
}

#[test]
fn listing_follows_kinds_and_edits_during_the_job() {
    let repo = Repo::with("", &[("d/file", ""), ("d/sub/file", ""), ("d/other", "")]);
    let gate = repo.gate("gate");
    repo.rules(&format!(
        "class List(Rule):\n    target = 'out'\n    cmd = 'find d -maxdepth 1 ! -type l | sort; {}'\n",
        gate.wait()
    ));
    let build = repo.start("out");
    gate.reached();
    repo.sh("rm -r d/sub");
    gate.open();
    build.finish();
    repo.sh("git rm -qr --cached d/sub; lmake out");
    repo.holds("out", "d\nd/file\nd/other\n");
    repo.sh("ln -sf file d/other; lmake out");
    repo.holds("out", "d\nd/file\n");
}

#[test]
fn job_that_lists_directories_of_its_own_runs_once() {
    let rules = "
        class Scratch(Rule):
            target = 'scratch'
            cmd = 'd=$(mktemp -d -p .); touch $d/x; ls $d; rm -r $d'
        class Tree(Rule):
            targets = {'FILES': 'tree/{*:.+}'}
            cmd = 'mkdir tree/deep; touch tree/deep/x; find tree'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("scratch tree/deep/x").count("done", 2).ran(2);
    repo.lmake("scratch tree/deep/x").ran(0);
}

#[test]
fn targets_turn_from_directories_to_files_and_back() {
    let rules = "
        class Star(Rule):
            targets = {'FILES': 'star/{*:.+}'}
            cmd = 'name=star/$(cat name); mkdir -p $(dirname $name); touch $name'
        class Deep(Rule):
            target = 'x/file'
            dep = 'deep'
            cmd = 'cat'
        class Flat(Rule):
            target = 'x'
            dep = 'flat'
            cmd = 'cat'
    ";
    let repo = Repo::with(rules, &[("name", "x/file"), ("deep", "")]);
    repo.lmake("star/x/file x/file");
    repo.sh("echo x > name; git mv deep flat");
    repo.lmake("star/x x");
    repo.sh("echo x/file > name; git mv flat deep");
    repo.lmake("star/x/file x/file").never_says("quarantine");
}

#[test]
fn request_made_after_an_edit_gets_the_new_version_from_a_shared_job() {
    let repo = Repo::with(COPY, &[("a", "1"), ("b", "")]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!("class Slow(Rule):\n    target = 'out'\n    cmd = 'cat a; {}'\n", gate.wait()));
    let _first = repo.start("-j 2 out");
    gate.reached();
    repo.write("a", "2");
    let second = repo.start("-j 2 out b.copy");
    second.wait_to_say("done");
    gate.open();
    second.finish().exits(0);
    repo.holds("out", "2");
}

#[test]
fn reader_that_ignores_errors_sees_what_a_clean_build_would_leave() {
    let rules = "
        class Check(Rule):
            target = 'log'
            cmd = 'echo log; grep -q good a'
        class Report(Rule):
            target = '{File:.+}.report'
            deps = {'SRC': ('{File}', '-Error')}
            cmd = 'cat b; cat $SRC 2> /dev/null || echo none'
    ";
    let repo = Repo::with(COPY, &[("a", "good"), ("b", "1")]);
    repo.more_rules(rules);
    repo.lmake("log.report log.copy.report");
    repo.write("a", "bad");
    repo.lmake("log.report log.copy.report");
    repo.holds("log.copy.report", "1none\n");
    repo.remove("log");
    repo.lmake("log.report log.copy.report").ran(0);
    repo.write("b", "2");
    repo.lmake("log.report");
    repo.holds("log.report", "2log\n");
}

#[test]
fn include_directory_that_appears_is_searched() {
    let repo = Repo::c_project();
    repo.sh("git rm -qf first/keep");
    repo.lmake("prog.out");
    repo.add("first/n.h", "#define N 3\n");
    repo.lmake("prog.out");
    repo.holds("prog.out", "hi 3\n");
}

#[test]
fn large_file_is_hashed_aside_with_no_extra_run() {
    let rules = "class Count(Rule):\n    target = 'out'\n    cmd = 'tail -c 1 big'\n";
    let repo = Repo::with(rules, &[("big", &"1".repeat(3 << 20))]);
    repo.lmake("out").count("done", 1).ran(1);
    repo.sh("touch big");
    repo.lmake("out").ran(0);
    repo.sh("printf 2 >> big");
    repo.lmake("out").ran(1);
    repo.holds("out", "2");
}
