//! A traced job behaves as it does untraced, and a runner makes do with what the machine allows.

use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use lmake_proto::job::{Method, Seen, TrackOutside};

use super::rig::{COMPLETE_METHODS, Rig, Runner, TRACING_METHODS};
use crate::harness::{programs, skip};

#[test]
fn bad_pointer_huge_path_and_link_loop_get_the_kernels_error() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "ln -s loop loop");
        let body = r#"
            static char huge[100000]; struct stat status; char *volatile bad = (char *)8;
            memset(huge, 'x', sizeof huge - 1);
            must(open(bad, O_RDONLY) < 0 && errno == EFAULT && creat(bad, 0) < 0 && errno == EFAULT);
            must(stat(bad, &status) && errno == EFAULT && rename("loop", bad) && errno == EFAULT);
            must(syscall(SYS_openat, AT_FDCWD, bad, 0) < 0 && errno == EFAULT && execv(bad, words) && errno == EFAULT);
            must(open(huge, O_RDONLY) < 0 && errno == ENAMETOOLONG && unlink(huge) && errno == ENAMETOOLONG);
            must(syscall(SYS_openat, AT_FDCWD, huge, 0) < 0 && errno == ENAMETOOLONG);
            must(open("loop", O_RDONLY) < 0 && errno == ELOOP && openat(99, "x", 0) < 0 && errno == EBADF);
            must(open("", O_RDONLY) < 0 && errno == ENOENT);
            errno = 77; must(!lstat("loop", &status) && creat("out", 0666) >= 0 && errno == 77);"#;
        rig.compile("tool", "", body);
        rig.sh("../tool").is("loop< out>");
    }
}

#[test]
fn realpath_and_fopen_give_what_the_c_library_gives() {
    let mut rig = Rig::new(
        Method::Auto,
        "mkdir -p d/e; echo text > d/f; ln -s d/e link; ln -s nowhere/x dangling
        ln -s / root; ln -s loop loop; ln -s link/../f to-file",
    );
    let body = r#"
        char *paths[] = {"", ".", "d/f", "d/f/", "d/f/x", "link/../f", "link/no/more", "d/no/more", "dangling",
                         "d/e/.././/no/../f", "d/f/..", "d/f/.", "link/", "link/.x", "/", "/..", "root/dev/../dev/null",
                         "d/e/../e/../f", "d/e/././/", "no/a/b/c/d", "d/e/./../no/", "/no/a/b/c", "d/e/../e/no/.",
                         "loop", "to-file/", "d/../../../../../../../../.."};
        for (int index = 0; index < 2 * sizeof paths / sizeof *paths; index++) {
            char path[PATH_MAX], found[PATH_MAX] = "", line[9] = "", *made;
            sprintf(path, "%s%s%s", index % 2 ? getcwd(0, 0) : "", index % 2 ? "/" : "", paths[index / 2]);
            int error = realpath(path, found) ? 0 : errno;
            printf("%s: %s %d %s ", path, found, error, (made = realpath(path, 0)) ? made : strerror(errno));
            FILE *file = fopen(path, index % 2 ? "re" : "rb");
            if (file) fgets(line, 5, file), printf("%s %ld %d\n", line, ftell(file), fcntl(fileno(file), F_GETFD));
            else puts(strerror(errno));
        }"#;
    rig.compile("tool", "", body);
    rig.repo.sh("../tool > ../untraced");
    rig.sh("../tool").has("link< d/f< d/no/more< dangling< nowhere/x<");
    rig.repo.holds("../untraced", &rig.stdout());
}

#[test]
fn threads_vfork_signals_and_closed_descriptors_lose_nothing() {
    for method in TRACING_METHODS {
        let mut rig = Rig::new(method, "echo > redirected; echo > present");
        let body = r#"
            pthread_t threads[3]; char *prefixes[] = {"a", "b", "c"}; struct stat status; pid_t child;
            for (int index = 0; index < 3; index++) pthread_create(threads + index, 0, read_many, prefixes[index]);
            for (int index = 0; index < 3; index++) pthread_join(threads[index], 0);

            struct sigaction action = {.sa_handler = read_in_handler};
            struct itimerval often = {{0, 3000}, {0, 3000}}, never = {0};
            sigaction(SIGALRM, &action, 0), setitimer(ITIMER_REAL, &often, 0);
            while (signals_taken < 30) must(!stat("present", &status) && !close(creat("out", 0666)));
            setitimer(ITIMER_REAL, &never, 0);

            if (!vfork()) chdir("/"), open("lmake-absent", O_RDONLY), execl("/bin/true", "true", NULL), _exit(1);
            posix_spawn_file_actions_t actions;
            posix_spawn_file_actions_init(&actions);
            posix_spawn_file_actions_addopen(&actions, 0, "redirected", O_RDONLY, 0);
            must(!posix_spawn(&child, "/bin/true", &actions, 0, words, environ));
            while (wait(0) > 0) {}

            clearenv();
            for (int descriptor = 3; descriptor < 200; descriptor++) dup2(1, descriptor);
            close(3);
            must(creat("last", 0666) == 3);
            open("killed", O_RDONLY), raise(SIGKILL);"#;
        rig.compile("tool", "", body);
        let trace =
            rig.try_run(&["../tool"]).has("a0< b1500< c2999< in-handler< out> redirected< last> killed<");
        assert_eq!(
            (trace.inside().len(), trace.0.incomplete, trace.0.has_stdout),
            (9006, None, false),
            "{method:?}"
        );
    }
}

#[test]
fn signal_never_interrupts_a_call_that_it_would_not_interrupt_untraced() {
    let mut rig = Rig::new(Method::Auto, "mkdir d; : > d/x");
    let body = r#"
        struct sigaction action = {.sa_handler = read_in_handler};
        struct itimerval often = {{0, 200}, {0, 200}};
        sigaction(SIGALRM, &action, 0), setitimer(ITIMER_REAL, &often, 0);
        while (signals_taken < 2000) {
            DIR *directory = opendir("d");
            must(directory && readdir(directory) && readdir(directory) && readdir(directory));
            must(!fchmod(dirfd(directory), 0755) && !closedir(directory) && !eaccess("d/x", R_OK));
            must(!mkdir("e", 0777) && !remove("e") && execv("absent", words) && errno == ENOENT);
        }"#;
    rig.compile("tool", "", body);
    rig.sh("../tool").has("d/ d/x? absent<");
}

#[test]
fn directory_streams_give_what_the_c_library_gives() {
    let setup =
        "mkdir large opened unread; seq -f large/a-name-that-fills-buffers-%.0f 3000 | xargs touch; : > file";
    let mut rig = Rig::new(Method::Auto, setup);
    let body = r#"
        DIR *large = opendir("large"), *opened = fdopendir(open("opened", O_RDONLY));
        struct dirent *entry, room;
        long place = 0;
        errno = 77;
        for (int index = 0; entry = readdir(large); index++) {
            puts(entry->d_name);
            if (index == 1500) place = telldir(large);
        }
        must(errno == 77 && !readdir(large));
        seekdir(large, place), puts(readdir(large)->d_name);
        must(!readdir_r(large, &room, &entry));
        puts(room.d_name);
        rewinddir(large), puts(readdir(large)->d_name);
        must(fcntl(dirfd(large), F_GETFD) == FD_CLOEXEC && !closedir(large));
        must(readdir(opened) && readdir(opened) && !readdir(opened) && fdopendir(open("unread", O_RDONLY)));
        must(!opendir("absent") && errno == ENOENT && !opendir("file") && errno == ENOTDIR);"#;
    rig.compile("tool", "", body);
    rig.repo.sh("../tool > ../untraced");
    rig.sh("../tool").has("large/ opened/ unread< absent? file?");
    assert_eq!(rig.stdout(), rig.repo.read("../untraced"));
}

#[test]
fn search_for_a_program_notes_its_misses_and_goes_past_what_cannot_run() {
    let setup =
        "mkdir empty locked good; echo > locked/tool; echo 'echo $0 $1' > good/tool; chmod +x good/tool";
    let mut rig = Rig::new(Method::Auto, setup);
    rig.compile("search", "", "execvp(words[1], words + 1); must(errno == ENOENT);");
    for middle in ["$PWD/gone", "$PWD/locked", "locked"] {
        let trace = rig.sh(&format!("PATH=$PWD/empty:{middle}:$PWD/good ../search tool word"));
        trace.has(&format!("empty/tool< {}/tool< good/tool<", middle.trim_start_matches("$PWD/")));
        assert_eq!(rig.stdout(), format!("{}/good/tool word\n", rig.repo.root.display()));
    }
    rig.sh("PATH=$PWD/empty ../search other").has("empty/other<");
}

#[test]
fn locales_that_the_c_library_opens_are_seen() {
    let mut rig = Rig::new(Method::Auto, "mkdir locales; echo > present");
    let body = r#"
        struct dirent **entries;
        must(!setlocale(LC_CTYPE, "") && scandir("locales", &entries, 0, 0) == 2);
        must(scandir("present", &entries, 0, 0) < 0 && errno == ENOTDIR);"#;
    rig.compile("tool", "", body);
    rig.sh("LC_ALL=xx LOCPATH=$PWD/locales ../tool").has("locales/xx/LC_CTYPE< locales/ present?");
}

#[test]
fn what_a_runner_learns_from_one_job_hides_nothing_from_the_next() {
    let mut rig = Rig::new(Method::Auto, "mkdir include; sleep 0.02");
    rig.spec.tracing.track_outside = TrackOutside::All;
    let probe = "cat $PWD/include/a $PWD/include/bits/b 2>/dev/null || true";
    for _ in 0..3 {
        let trace = rig.sh(probe).has("include/a< include/bits/b<");
        assert_eq!(trace.access("include/a").seen, Seen::Absent);
        trace.access("/etc/ld.so.cache");
    }
    rig.repo.sh("ln -s ../gone include/a; ln -s ../other include/bits");
    rig.sh(probe).has("include/a< gone< include/bits< other/b<");
    rig.sh(&format!("{probe}; rm include/bits; ln -s ../third include/bits; {probe}"))
        .has("other/b< third/b<");
}

#[test]
fn process_that_becomes_another_user_is_traced_but_refused_by_the_socket() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can become another user");
    }
    let mut rig = Rig::new(Method::Auto, "chmod 755 . ..; echo > data");
    rig.compile("nobody", "", "must(!setgid(65534) && !setuid(65534)); execvp(words[1], words + 1);");
    rig.sh("../nobody /bin/cat data").is("data<");
    let body = r#"
        struct sockaddr_un address = {AF_UNIX}; char answer;
        char *name = strrchr(getenv("LMAKE_AUTODEP_ENV"), ':') + 1;
        int connection = socket(AF_UNIX, SOCK_STREAM, 0);
        strcpy(address.sun_path + 1, name);
        must(!setuid(65534) && !connect(connection, (void *)&address, 3 + strlen(name)));
        must(read(connection, &answer, 1) <= 0);"#;
    rig.compile("caller", "", body);
    let trace = rig.try_sh("../caller");
    assert_eq!(trace.0.stderr, "");
    trace.gave_up("another user");
}

#[test]
fn mount_that_hides_the_repositorys_names_makes_the_trace_incomplete() {
    let mut rig = Rig::new(Method::Auto, "mkdir sub ../view ../other; echo > sub/data");
    if !rig.repo.command("unshare").args(["-rm", "true"]).status().is_ok_and(|status| status.success()) {
        return skip("user namespaces are forbidden");
    }
    rig.sh("unshare -rm sh -c 'mount --bind ../other ../view; cat sub/data'").has("sub/data<");
    rig.try_sh("unshare -rm sh -c 'mount --bind sub ../view; cat ../view/data'").gave_up("mounts");
}

#[test]
fn more_reports_than_the_journal_holds_all_arrive() {
    for method in [Method::Auto, Method::LdPreload] {
        let mut rig = Rig::new(method, "");
        // The runner is stopped until the journal is full, which is when this process first has to wait.
        let body = r#"
            char name[4000], state[64], letter = 0; pid_t runner = getppid(), writer = getpid();
            sprintf(state, "/proc/%d/stat", writer);
            int file = open(state, O_RDONLY);
            kill(runner, SIGSTOP);
            if (!fork()) {
                while (letter != 'S' && letter != 'D' && pread(file, state, 63, 0) > 0) letter = strrchr(state, ')')[2];
                kill(runner, SIGCONT), _exit(0);
            }
            memset(name, '/', sizeof name), name[0] = '.';
            for (int index = 0; index < 6000; index++) sprintf(name + 3900, "%d", index), access(name, F_OK);
            wait(0);"#;
        rig.compile("tool", "", body);
        assert_eq!(rig.try_run(&["../tool"]).went_well().inside().len(), 6000);
        rig.sh("! test -e next").is("next?");
    }
}

#[test]
fn sanitized_programs_run() {
    for options in ["-fsanitize=address", "-fsanitize=undefined"] {
        for method in [Method::Auto, Method::LdPreload] {
            let mut rig = Rig::new(method, "");
            if rig.cannot_compile(options) {
                return;
            }
            rig.compile("tool", options, r#"open("a", O_RDONLY); fopen("b", "r"); realpath("c", 0);"#);
            rig.sh("../tool").is("a< b< c?");
        }
    }
}

#[test]
fn jobs_own_preloaded_library_keeps_working() {
    for method in [Method::Auto, Method::Ptrace, Method::LdPreload] {
        let mut rig = Rig::new(method, "echo swapped > real");
        let wrapper = r#"
            #define _GNU_SOURCE
            #include <dlfcn.h>
            #include <string.h>
            int open(const char *path, int flags, int mode) {
                int (*next)(const char *, int, int) = dlsym(RTLD_NEXT, "open");
                return next(strcmp(path, "asked") ? path : "real", flags, mode);
            }"#;
        rig.repo.write("../wrapper.c", wrapper);
        rig.repo.sh("cc -shared -fPIC -o ../wrapper.so ../wrapper.c -ldl");
        rig.compile("tool", "", r#"must(open("asked", O_RDONLY) >= 0);"#);
        rig.spec.environment.push(("LD_PRELOAD".into(), rig.repo.outside("wrapper.so").into()));
        rig.sh("../tool").is("real<");
    }
}

#[test]
fn garbage_on_the_socket_fails_that_job_alone() {
    let mut rig = Rig::new(Method::Auto, "");
    for garbage in [&b"hello"[..], b"LMKs\x03\0\0\0abc", b"LMKc\x02\0\0\0\xff\xff", b"LMKc\xff\xff\xff\xff"] {
        let gate = rig.repo.gate("gate");
        gate.close();
        rig.start(&format!("printf %s ${{LMAKE_AUTODEP_ENV##*:}} > ../socket; {}", gate.wait()));
        gate.reached();
        let address = SocketAddr::from_abstract_name(rig.repo.read("../socket")).unwrap();
        let _silent = UnixStream::connect_addr(&address).unwrap();
        UnixStream::connect_addr(&address).unwrap().write_all(garbage).unwrap();
        gate.open();
        rig.finish().gave_up("garbage");
        rig.sh("ldepend a").is("a<");
    }
}

/// A rig whose runner cannot make these system calls.
fn restricted(method: Method, forbidden: &[&str]) -> Rig {
    let mut rig = Rig::new(method, "echo > data");
    let calls: String = forbidden.iter().map(|name| format!("forbid(SYS_{name});")).collect();
    rig.compile("restrict", "", &format!("{calls} execv(words[1], words + 1);"));
    rig.runner = Runner::start(&[&rig.repo.outside("restrict")]);
    rig
}

#[test]
fn with_no_net_auto_falls_back_to_ptrace_and_the_reverse() {
    for (wanted, forbidden, used) in
        [(Method::Auto, "seccomp", Method::Ptrace), (Method::Ptrace, "ptrace", Method::Auto)]
    {
        let trace = restricted(wanted, &[forbidden]).sh("env -i /bin/cat data").is("data<");
        assert_eq!((trace.0.method, trace.0.warning), (used, None));
    }
}

#[test]
fn with_neither_the_shim_traces_and_says_what_it_misses() {
    for forbidden in [&["seccomp", "ptrace"][..], &["process_vm_readv"]] {
        let trace = restricted(Method::Auto, forbidden).sh("cat data > out").is("out> data<");
        assert_eq!(trace.0.method, Method::LdPreload);
        assert!(trace.0.warning.unwrap().contains("static"));
    }
    let mut rig = restricted(Method::Auto, &["seccomp", "ptrace"]);
    if !rig.cannot_compile("-static") {
        rig.compile("static", "-static", "");
        rig.try_sh("../static").gave_up("static is statically linked, so ld_preload cannot trace it; allow");
    }
}

#[test]
fn with_no_shared_memory_tracing_still_works() {
    for method in TRACING_METHODS {
        restricted(method, &["shmget"]).sh("cat data > out").is("out> data<");
    }
}

#[test]
fn runner_inside_a_job_traces_its_own_job() {
    for outer in [Method::Auto, Method::Ptrace, Method::LdPreload, Method::LdAudit] {
        let mut rig = Rig::new(outer, "mkdir inner; echo > inner/data");
        for inner in ["auto", "ptrace", "ld_preload", "ld_audit"] {
            let autodep = programs().join("autodep");
            let script = format!(
                "cd inner; {} -m {inner} -o $TMPDIR/list cat data; cat $TMPDIR/list",
                autodep.display()
            );
            let trace = rig.sh(&script);
            assert_eq!(rig.stdout(), "\ntargets :\ndeps :\n  data\n", "{inner} in {outer:?}");
            if COMPLETE_METHODS.contains(&outer) {
                trace.has("inner/data<");
            }
        }
    }
}
