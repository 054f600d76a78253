//! What the runner reports for each way of reaching a file.

use lmake_proto::checksum::Checksum;
use lmake_proto::job::{LinkSupport, Method, Seen, TrackOutside};
use lmake_proto::stamp::Status;

use super::rig::{COMPLETE_METHODS, Rig, TRACING_METHODS};

const LINKS: &str = "mkdir -p v1/deep; echo 1 > v1/data; ln -s data v1/alias; ln -s v1 current";

#[test]
fn every_method_sees_reads_writes_links_and_absent_files() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, LINKS);
        let trace =
            rig.sh("cat current/alias > out; ! test -e no/such/file; : > gone; rm gone; : > $TMPDIR/x");
        let trace = trace.is("out> current< v1/alias< v1/data< no/such/file? gone!");
        assert_eq!(trace.0.method, method);
        assert_eq!(trace.access("v1/data").seen, Status::of(&rig.repo.path("v1/data")).into());
        assert_eq!(trace.access("gone").seen, Seen::Absent);
        assert_eq!(trace.access("out").written.unwrap().after.unwrap().1, Checksum::of_bytes(b"1\n"));
    }
}

#[test]
fn seen_is_the_file_before_the_jobs_own_write() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "echo old > log; echo old > plain");
        let before = Seen::from(Status::of(&rig.repo.path("log")));
        let trace = rig.sh("echo new >> log; echo new > plain; cat plain").is("log<> plain>");
        assert_eq!(trace.access("log").seen, before);
    }
}

#[test]
fn attempt_that_changes_nothing_is_not_a_write() {
    for method in TRACING_METHODS {
        let mut rig =
            Rig::new(method, "echo 1 > opened; echo 1 > tool; chmod +x tool; echo 1 > linked; : > mode");
        rig.sh("rm -f absent; : <> opened; chmod +x tool mode; ln linked twin; ! (: > no/dir) 2> /dev/null")
            .has("absent? opened< tool? mode<> linked< twin?> no/dir?");
    }
}

#[test]
fn read_is_resolved_among_the_links_that_it_met() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "mkdir a b; echo > a/x; echo > b/x; echo > b/y");
        rig.sh("ln -s $PWD/a $TMPDIR/l; cat $TMPDIR/l/x; rm $TMPDIR/l; ln -s $PWD/b $TMPDIR/l; cd $TMPDIR/l; cat y")
            .is("a/x< b? b/y<");
    }
}

#[test]
fn link_that_arrives_with_a_renamed_directory_is_followed() {
    let script = "mkdir $TMPDIR/old; ln -s $PWD/data $TMPDIR/old/link; ! test -e $TMPDIR/new/link
                  mv $TMPDIR/old $TMPDIR/new; cat $TMPDIR/new/link";
    Rig::new(Method::Auto, "echo > data").sh(script).is("data<");
}

#[test]
fn renamed_directory_takes_all_its_files() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "mkdir -p old/deep; echo > old/deep/x; ln -s deep old/link");
        rig.sh("mv old new; ln -s new old; mkdir $TMPDIR/t; echo > $TMPDIR/t/y; mv $TMPDIR/t unpacked")
            .has("old/deep/x<! new/deep/x> old/link<! new/link> unpacked/y>");
    }
}

#[test]
fn paths_through_proc_and_descriptors_are_followed() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, LINKS);
        rig.sh("exec 7< v1/deep; cd v1; ! cat /proc/self/cwd/one 2> /dev/null; cd /; cat /dev/fd/7/../data")
            .has("v1/one< v1/data<");
    }
}

#[test]
fn link_to_proc_is_followed_or_the_trace_says_that_it_is_not() {
    let (setup, script) = ("echo > data; ln -s /proc/self/cwd here", "cat here/data");
    Rig::new(Method::Ptrace, setup).sh(script).is("here< data<");
    Rig::new(Method::Auto, setup).try_sh(script).gave_up("/proc/self/cwd");
}

#[test]
fn programs_interpreters_and_libraries_count() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(
            method,
            "mkdir bin lib; cp /bin/sh shell; echo '#!./shell' > bin/tool; chmod +x bin/tool",
        );
        rig.repo.sh("for name in linked opened; do cc -shared -xc /dev/null -o lib/lib$name.so; done");
        rig.compile(
            "user",
            "-Wl,--no-as-needed -Llib -llinked -ldl",
            r#"must(dlopen("libopened.so", RTLD_NOW));"#,
        );
        rig.sh("LD_LIBRARY_PATH=first:lib ../user")
            .has("first/liblinked.so< lib/liblinked.so< lib/libopened.so<");
        rig.sh("PATH=first:bin /usr/bin/env tool").is("first/tool< bin/tool< shell<");
        rig.spec.environment = vec![("PATH".into(), "first:bin".into())];
        rig.try_run(&["tool"]).went_well().is("first/tool< bin/tool< shell<");
    }
}

#[test]
fn calls_through_the_global_offset_table_and_temporary_names_are_seen() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "");
        let body = r#"char name[] = "draft-XXXXXX"; fopen("wanted", "r"); must(mkstemp(name) >= 0 && !rename(name, "out"));"#;
        rig.compile("tool", "-fno-plt -Wl,-z,now", body);
        let trace = rig.sh("../tool").has("wanted< out>");
        assert!(
            trace
                .0
                .accesses
                .iter()
                .all(|access| access.seen == Seen::Absent || access.name.starts_with(b"/"))
        );
    }
}

#[test]
fn raw_system_calls_of_every_age_are_seen_in_every_kind_of_program() {
    let body = r#"
        char buffer[512];
        int directory = open("d", O_PATH), unnamed = open("d", O_TMPFILE | O_WRONLY, 0600);
        unsigned long long how[3] = {O_RDONLY, 0, 0}, confined[3] = {O_RDONLY, 0, 0x10};
        syscall(SYS_openat, directory, "openat", O_RDONLY);
        syscall(437, directory, "openat2", how, sizeof how);
        syscall(437, directory, "/../confined", confined, sizeof how);
        syscall(SYS_statx, directory, "statx", AT_EMPTY_PATH, 0, buffer);
        syscall(439, directory, "faccessat2", 0, 0);
        syscall(SYS_readlinkat, directory, "readlinkat", buffer, 1);
        syscall(SYS_getxattr, "getxattr", "user.x", buffer, 1);
        syscall(SYS_execveat, directory, "execveat", 0, 0, 0);
        must(!syscall(SYS_renameat2, directory, "left", AT_FDCWD, "right", RENAME_EXCHANGE));
        must(!syscall(SYS_truncate, "cut", 1) && !syscall(SYS_fchmod, open("mode", O_RDONLY), 0755));
        sprintf(buffer, "/proc/self/fd/%d", unnamed);
        must(!syscall(SYS_linkat, AT_FDCWD, buffer, directory, "named", AT_SYMLINK_FOLLOW));
        must(!syscall(SYS_fchdir, directory));
        syscall(SYS_faccessat, AT_FDCWD, "after", 0);
        must(syscall(425, 1, buffer) < 0 && errno == ENOSYS);"#;
    for options in ["", "-static", "-m32", "-m32 -static"] {
        for method in COMPLETE_METHODS {
            let mut rig =
                Rig::new(method, "mkdir d; echo 1 > d/left; echo 2 > right; echo 33 > cut; : > mode");
            if options.contains("-m32") && !cfg!(target_arch = "x86_64") || rig.cannot_compile(options) {
                continue;
            }
            rig.compile("tool", options, body);
            rig.sh("../tool").is(
                "d? d/openat< d/openat2< d/confined< d/statx? d/faccessat2? d/readlinkat? getxattr? d/execveat< \
                 d/left<> right<> cut<> mode<> d/named?> d/after?",
            );
        }
    }
}

#[test]
fn stat_with_the_empty_path_flag_and_a_real_path_is_seen_however_many_jobs_came_before() {
    let mut rig = Rig::new(Method::Auto, "");
    let body = r#"
        static char name[9]; struct stat status;
        strcpy(name, words[1]), fstat(0, &status), fstatat(open(".", O_PATH), name, &status, AT_EMPTY_PATH);"#;
    rig.compile("tool", "", body);
    for _ in 0..3 {
        rig.sh("env -i ../tool ''").is("");
        rig.sh("env -i ../tool real").is("real?");
    }
}

#[test]
fn static_program_makes_an_ld_audit_trace_incomplete() {
    let mut rig = Rig::new(Method::LdAudit, "");
    if rig.cannot_compile("-static") {
        return;
    }
    rig.try_sh("../probe").gave_up("probe is statically linked");
    rig.try_run(&["../probe"]).gave_up("probe is statically linked");
}

#[test]
fn go_program_is_traced_by_the_complete_methods_and_refused_by_ld_audit() {
    if crate::harness::lacks_tool("go") {
        return;
    }
    let script = "HOME=$TMPDIR go list -e . > /dev/null";
    let setup = "echo 'module x' > go.mod; echo 'package x' > x.go";
    for method in COMPLETE_METHODS {
        Rig::new(method, setup).sh(script).has("go.mod< x.go<");
    }
    Rig::new(Method::LdAudit, setup).try_sh(script).gave_up("ld_audit cannot trace it");
}

#[test]
fn rustc_is_traced_by_every_method() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "echo 'mod part;' > lib.rs; : > part.rs");
        if method == Method::LdAudit {
            rig.spec
                .environment
                .push(("GLIBC_TUNABLES".into(), "glibc.rtld.optional_static_tls=65536".into()));
        }
        let rustc = std::path::Path::new(env!("CARGO")).with_file_name("rustc");
        let script = format!("{} --crate-type=lib --emit=metadata -o out lib.rs", rustc.display());
        rig.sh(&script).has("lib.rs< part.rs< part/mod.rs?");
    }
}

#[test]
fn link_support_says_which_links_are_followed() {
    for (level, expected) in [
        (LinkSupport::None, "current/alias<"),
        (LinkSupport::File, "current/alias< current/data<"),
        (LinkSupport::Full, "current< v1/alias< v1/data<"),
    ] {
        let mut rig = Rig::new(Method::Auto, LINKS);
        rig.spec.tracing.link_support = level;
        rig.sh("cat current/alias").is(expected);
    }
}

#[test]
fn stats_and_listings_can_be_left_out() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "mkdir d");
        rig.sh("! test -e looked; echo d/* *").is("looked? d/ /");
        (rig.spec.tracing.ignore_stat, rig.spec.tracing.track_listings) = (true, false);
        rig.sh("! test -e looked; echo d/* *").is("");
    }
}

#[test]
fn auto_mkdir_lets_a_job_enter_a_missing_directory() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "");
        let script = "cd a/b 2> /dev/null || true; ! test -e file";
        rig.sh(script).has("file?");
        rig.spec.tracing.auto_mkdir = true;
        rig.sh(script).has("a/b/file?");
    }
}

#[test]
fn track_outside_picks_programs_or_all_files() {
    for method in TRACING_METHODS {
        let mut rig =
            Rig::new(method, "cp /bin/sh ../real; ln -s real ../tool; echo > ../data; mkdir ../listed");
        let script = "../tool -c 'cat ../data; echo ../listed/*; test -e ../absent'  || lcritical_barrier
                      env ../missing 2> /dev/null || cat /proc/self/stat; echo > ../written; cat ../written";
        let names =
            ["tool", "missing", "data", "absent", "listed", "written"].map(|name| rig.repo.outside(name));
        for (level, count) in [(TrackOutside::None, 0), (TrackOutside::Programs, 2), (TrackOutside::All, 5)] {
            rig.spec.tracing.track_outside = level;
            let trace = rig.sh(script);
            let found: Vec<&String> = names.iter().filter(|name| trace.find(name).is_some()).collect();
            assert_eq!(found, names[..count].iter().collect::<Vec<_>>(), "{method:?}");
            let all: Vec<String> = trace.0.accesses.iter().map(|access| access.name.to_string()).collect();
            assert!(
                !all.iter().any(|name| name.starts_with("/proc") || name.contains("lmake-preload")),
                "{all:?}"
            );
            assert!(
                level == TrackOutside::All || !all.iter().any(|name| name.ends_with("lcritical_barrier"))
            );
            if level == TrackOutside::All {
                assert_eq!(trace.access(&names[0]).seen, Status::of(&rig.repo.path("../real")).into());
                assert!(trace.access(&names[4]).listed && trace.access(&names[3]).seen == Seen::Absent);
            }
            rig.repo.remove("../written");
        }
    }
}

#[test]
fn outside_link_that_changes_between_jobs_is_followed_anew() {
    let mut rig = Rig::new(Method::Auto, "mkdir ../far; echo > ../far/x; echo > a; echo > b");
    for round in 0..20 {
        let name = ["a", "b"][round % 2];
        rig.repo.sh(&format!("ln -sf $PWD/{name} ../far/x"));
        rig.sh("cat ../far/x").is(&format!("{name}<"));
        rig.sh("cat ../far/x").is(&format!("{name}<"));
    }
}

#[test]
fn file_replaced_after_the_job_read_it_is_never_taken_for_what_was_read() {
    let mut rig = Rig::new(Method::Auto, "echo old > data; echo new > ../data; mkfifo ../read ../go");
    let (old, new) = (Status::of(&rig.repo.path("data")), "mv ../data data; echo > absent");
    // Pipes that are already open wake nobody, so the runner is most likely still asleep during the change.
    rig.start("exec 3> ../read 4< ../go; read x < data; ! test -e absent; echo >&3; read x <&4");
    rig.repo.sh(&format!("exec 3< ../read 4> ../go; read x <&3; {new}; echo >&4"));
    let trace = rig.finish().went_well();
    assert!([Seen::Unknown, old.into()].contains(&trace.access("data").seen));
    assert!([Seen::Unknown, Seen::Absent].contains(&trace.access("absent").seen));
}

#[test]
fn job_in_a_chroot_with_no_shim_is_traced() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "echo > data; ln -s /repo/data link");
        if rig.cannot_compile("-static") {
            return;
        }
        if !rig.repo.command("unshare").args(["-r", "true"]).status().is_ok_and(|status| status.success()) {
            return crate::harness::skip("user namespaces are forbidden");
        }
        let body =
            r#"must(open("/../repo/link", O_RDONLY) >= 0 && creat("out", 0666) >= 0 && access("/bin", 0));"#;
        rig.compile("tool", "-static", body);
        rig.spec.command.chroot = Some("..".into());
        let trace = rig.try_run(&["/tool"]).went_well().is("link< data< out>");
        trace.access(&rig.repo.outside("tool"));
    }
}
