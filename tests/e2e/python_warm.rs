//! Jobs that are forked from a warm interpreter: they must be as fresh ones, in what they see and in what is recorded.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Repo, dedent, is_alive, wait_for};

/// `warm-N.WHAT` and `fresh-N.WHAT` print whether they were forked, and then call the function `WHAT`.
const RULES: &str = r#"
import os, sys
def nothing(): pass
class Base(Rule):
    python = (os.path.join(lmake.root_dir, '../venv/bin/python'),)
    allow_stderr = True
    def cmd():
        with open('/proc/self/environ') as first:
            print('fresh' if f"SEQUENCE_ID={os.environ['SEQUENCE_ID']}\0" in first.read() else 'forked', flush=True)
        return STEPS[What]()
"#;
const LAST_RULES: &str = r#"
STEPS = {name: step for name, step in globals().items() if type(step) is type(nothing)}
class Warm(Base):
    target = r'warm-{:\d+}.{What:\w+}'
class Fresh(Base):
    target = r'fresh-{:\d+}.{What:\w+}'
    python = (*Base.python, '-Xunusual')
"#;

struct Project {
    repo: Repo,
    count: std::cell::Cell<u32>,
}

impl Project {
    fn new(code: &str) -> Self {
        let repo = Repo::with(&[RULES, &dedent(code), LAST_RULES].concat(), &[]);
        repo.sh("python3 -m venv --without-pip ../venv");
        repo.sh("cd ..; ln -s venv/lib/python*/site-packages site");
        Self { repo, count: 0.into() }
    }

    fn next(&self, how: &str, what: &str) -> String {
        self.count.update(|count| count + 1);
        format!("{how}-{}.{what}", self.count.get())
    }

    fn run(&self, what: &str) -> String {
        let target = self.next("warm", what);
        self.repo.lmake(&format!("-j1 {target}"));
        self.repo.read(target)
    }

    fn is_forked(&self) -> bool {
        self.run("nothing") == "forked\n"
    }

    /// The first start-ups write bytecode, and teach the runner a better filter.
    #[track_caller]
    fn warm_up(&self) {
        assert!((0..20).any(|_| self.is_forked()), "no job is forked");
    }

    #[track_caller]
    fn never_forks(&self) {
        assert!(!(0..6).any(|_| self.is_forked()));
    }

    /// What a forked job prints. A fresh one, and one that leaves an interpreter, must print and read the same.
    #[track_caller]
    fn compare(&self, what: &str) -> String {
        let observe = |how: &str, first_line: &str| {
            let target = self.next(how, what);
            let code = self.repo.try_lmake(&format!("-j1 {target}")).code;
            let [errors, deps] = ["-e", "-a"].map(|option| {
                let shown = self.repo.lshow(&format!("{option} {target}")).stdout;
                shown.split_once('\n').unwrap_or_default().1.to_owned()
            });
            let printed = self.repo.read(&target);
            (printed.strip_prefix(first_line).expect(first_line).to_owned() + &errors, deps, code)
        };
        self.warm_up();
        let forked = observe("warm", "forked\n");
        assert_eq!(forked, observe("fresh", "fresh\n"));
        self.interpreters().into_iter().for_each(|process| kill(process, Signal::SIGKILL).unwrap());
        assert_eq!(forked, observe("warm", "fresh\n"));
        forked.0
    }

    fn interpreters(&self) -> Vec<Pid> {
        let root = format!("ROOT_DIR={}\0", self.repo.root.display());
        let is_ours = |process: &i32| {
            let holds = |file, text| {
                std::fs::read_to_string(format!("/proc/{process}/{file}")).is_ok_and(|it| it.contains(text))
            };
            holds("environ", root.as_str()) && holds("cmdline", "with Job(")
        };
        let names = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_ours).map(Pid::from_raw).collect()
    }
}

const WORD: &str = "def word(): print(getattr(sys, 'word', None))";

#[test]
fn forked_job_sees_what_a_fresh_one_does() {
    let project = Project::new(
        r#"
        def look():
            modules, main = sorted(sys.modules), sorted(vars(sys.modules['__main__']))
            caches = [(name, type(finder).__name__) for name, finder in sys.path_importer_cache.items()]
            print(modules, main, caches, sys.argv, sys.path, sys.flags, os.getcwd(), os.umask(0))
            print(getattr(sys, 'orig_argv', ['_lmake_job'])[-1][:10], sorted(os.listdir('/proc/self/fd')))
            for stream in sys.stdin, sys.stdout, sys.stderr:
                print(stream, stream.buffer, stream.seekable(), stream.line_buffering, stream.write_through)
                print(stream.errors, os.get_blocking(stream.fileno()), os.get_inheritable(stream.fileno()))
            print(sys.stdout.tell() - os.path.getsize('/proc/self/fd/1'), repr(sys.stdin.read()))
            print([line for line in open('/proc/self/status') if line.startswith(('SigB', 'SigI', 'SigC', 'Thr'))])
            print(os.getpgrp() == os.getpid(), os.getsid(0) == os.getppid(), os.listdir(os.environ['TMPDIR']))
            import ctypes, subprocess, threading
            signal = ctypes.c_int()
            ctypes.CDLL(None).prctl(2, ctypes.byref(signal))
            print(signal, threading.main_thread().native_id == os.getpid())
            inherited = subprocess.check_output(['env', '-0'], text=True).split('\0')[:-1]
            print(list(os.environ), dict(each.split('=', 1) for each in inherited) == os.environ)
        "#,
    );
    assert!(project.compare("look").contains("c_int(9) True"));
}

#[test]
fn forked_job_has_the_dependencies_of_a_fresh_one_under_each_setting() {
    for setting in [
        "",
        "lmake.config.track_outside = 'all'",
        "lmake.config.track_outside = 'none'",
        "lmake.config.link_support = 'none'",
        "Base.ignore_stat = True; Base.track_listings = False",
        "Base.env = {'PYTHONPATH': Rule.env['PYTHONPATH'] + ':lib', 'LD_LIBRARY_PATH': 'lib'}",
        "Base.python = ('python',); Base.env = {'PATH': 'lib:/nowhere:' + lmake.root_dir + '/../venv/bin'}",
    ] {
        let project = Project::new(&format!("{setting}\ndef reads(): print(open('lib/data').read())"));
        project.repo.add("lib/data", "text");
        project.compare("reads");
    }
}

#[test]
fn forked_job_ends_as_a_fresh_one_does() {
    let project = Project::new(
        r#"
        def raises(): raise ValueError('no')
        def exits(): sys.exit(3)
        def interrupted(): raise KeyboardInterrupt
        def killed(): os.kill(os.getpid(), 15)
        def handlers():
            import atexit, threading, time
            atexit.register(print, 'handler')
            threading.Thread(target=lambda: (threading.main_thread().join(), print('thread'))).start()
        def unclosed():
            os.kept = open(1, 'w', closefd=False)
            os.kept.write('flushed')
        def finalized():
            sys.kept = type('Kept', (), {'__del__': lambda self, write=os.write: write(1, b'deleted')})()
        def referred():
            import weakref
            sys.kept = type('Kept', (), {})()
            os.reference = weakref.ref(sys.kept, lambda _, write=os.write: write(1, b'called'))
        def native():
            import ctypes
            ctypes.CDLL(None).printf(b'buffered')
        def frozen():
            import gc
            unclosed()
            gc.freeze()
        def full():
            print('lost')
            os.dup2(os.open('/dev/full', os.O_WRONLY), 1)
        def straggler():
            os.system('(sleep 0.2; echo late) &')
        "#,
    );
    for (what, text) in [
        ("raises", "ValueError: no"),
        ("exits", ""),
        ("interrupted", "KeyboardInterrupt"),
        ("killed", ""),
        ("handlers", "thread\nhandler\n"),
        ("unclosed", "flushed"),
        ("finalized", "deleted"),
        ("referred", ""),
        ("native", "buffered"),
        ("frozen", "flushed"),
        ("full", "No space left"),
        ("straggler", "late"),
    ] {
        assert!(project.compare(what).contains(text), "{what}");
    }
}

#[test]
fn job_that_leaves_nothing_to_tidy_up_skips_that() {
    let project = Project::new(
        "
        def listen():
            sys.addaudithook(lambda event, _, write=os.write: event.startswith('cpython.') and write(1, b'tidy'))
        ",
    );
    project.warm_up();
    assert_eq!(project.run("listen"), "forked\n");
    project.repo.lmake("fresh-0.listen");
    assert!(project.repo.read("fresh-0.listen").contains("tidy"));
}

#[test]
fn nothing_passes_from_one_job_to_the_next() {
    let project = Project::new(&format!(
        r#"
        def spoil():
            sys.word = os.environ['WORD'] = 'spoilt'
            os.set_blocking(2, False)
            os.chdir('/')
            open(os.environ['TMPDIR'] + '/left', 'w').close()
        def look():
            print(hasattr(sys, 'word'), os.getenv('WORD'), os.get_blocking(2), os.listdir(os.environ['TMPDIR']))
        def draw():
            import random
            print(random.random())
        def number(): print(os.environ['SEQUENCE_ID'])
        {WORD}"#
    ));
    project.repo.write("../site/early.pth", "import random, threading");
    project.warm_up();
    project.run("spoil");
    assert_eq!(project.run("look"), "forked\nFalse None True []\n");
    assert_ne!(project.run("draw"), project.run("draw"));
    assert_ne!(project.run("number"), project.run("number"));
    assert!(project.is_forked());
}

#[test]
fn forked_job_has_its_own_input_and_output_and_job_commands() {
    let project = Project::new(
        r#"
        def declares(): print(lmake.depend('data', verbose=True)['data'][0])
        class Piped(Base):
            targets = {'OUT': '{What:piped}'}
            dep = 'data'
        def piped(): open('piped', 'w').write(f'{input()} {sys.stdin.seekable()} {sys.stdout.seekable()}')
        "#,
    );
    project.repo.add("data", "typed");
    assert!(project.compare("declares").starts_with("True"));
    project.repo.lmake("-j1 piped");
    project.repo.holds("piped", "typed True False");
    project.repo.lshow("-o piped").says("forked");
}

#[test]
fn timeout_kills_the_job_and_spares_the_interpreter() {
    let project = Project::new(
        "
        class Slow(Base):
            target = '{What:slow}'
            timeout = 0.3
        def slow(): os.system('sleep 1000')
        ",
    );
    project.warm_up();
    project.repo.lmake_fails("-j1 slow").says("time");
    assert!(project.is_forked());
}

#[test]
fn change_to_what_the_start_up_read_missed_or_listed_is_seen() {
    for setting in ["", "Base.ignore_stat = True; Base.track_listings = False"] {
        let project = Project::new(&format!("{setting}\n{WORD}"));
        let pth = "import sys; sys.word = 'one'";
        for (name, text, word) in [
            ("../site/a.pth", pth, "one"),
            ("../site/a.pth", &pth.replace("one", "two"), "two"),
            ("../site/a.pth", "import early", ""),
            ("../site/early.py", "import sys; sys.word = 'module'", "module"),
            ("../site/early.py", "import sys, os; sys.word = os.path.exists('flag')", "False"),
            ("flag", "", "True"),
        ] {
            if word.is_empty() {
                project.repo.write("../site/early.py", "");
            }
            project.warm_up();
            project.repo.write(name, text);
            if name == "flag" {
                project.repo.track(name);
            }
            assert!(project.run("word").ends_with(&format!("{word}\n")), "{text}");
        }
    }
}

#[test]
fn library_that_appears_where_the_loader_looked_is_seen() {
    let project = Project::new(
        "
        Base.env = {'LD_LIBRARY_PATH': lmake.root_dir + '/../libraries'}
        def mapped(): print('/libraries/' in open('/proc/self/maps').read())
        ",
    );
    project.repo.sh("mkdir ../libraries");
    project.warm_up();
    project.repo.sh("cp $(ldd ../venv/bin/python | grep -o '/[^ ]*/libm.so.6') ../libraries");
    assert_eq!(project.run("mapped"), "fresh\nTrue\n");
}

#[test]
fn other_program_environment_directory_or_umask_gets_another_start_up() {
    let project = Project::new(&format!(
        "
        class Variable(Base):
            target = 'variable.{{What:word}}'
            env = {{'WORD': 'set'}}
        class Elsewhere(Base):
            target = 'elsewhere.{{What:word}}'
            cwd = 'sub'
        {WORD}"
    ));
    let repo = &project.repo;
    let word = "os.getenv('WORD'), os.path.basename(os.getcwd()), oct(os.umask(0o22))";
    repo.write("../site/a.pth", format!("import os, sys; sys.word = getattr(sys, 'word', ({word}))"));
    project.warm_up();
    repo.sh("umask 22; lmake -j1 variable.word sub/elsewhere.word; umask 77; lmake -j1 warm-0.word");
    repo.holds("variable.word", "fresh\n('set', 'repo', '0o22')\n");
    repo.holds("sub/elsewhere.word", "fresh\n(None, 'sub', '0o22')\n");
    repo.holds("warm-0.word", "fresh\n(None, 'repo', '0o77')\n");
    project.warm_up();
    repo.sh("cd ../venv/bin; cp -L python copy; mv copy python");
    assert!(!project.is_forked());
}

#[test]
fn start_up_that_a_copy_would_not_repeat_runs_once_for_each_job() {
    for code in [
        "sys.stderr.write('hello')",
        "open(sys.prefix + '/log', 'a').close()",
        "sys.kept = open(os.__file__)",
        "os.system('true')",
        "os.chdir(os.getcwd())",
        "import _thread, time; _thread.start_new_thread(time.sleep, (100,))",
        "import signal; signal.alarm(100)",
        "import mmap; sys.kept = mmap.mmap(-1, 10)",
        "import random; random.seed(1)",
        "sys.word = os.environ['SEQUENCE_ID']",
        "sys.word = os.getpid()",
        "sys.word = open('/proc/self/stat').read()",
    ] {
        let project = Project::new("");
        project.repo.write("../site/a.pth", format!("import os, sys; {code}"));
        project.never_forks();
    }
    let project = Project::new("");
    project.repo.write("../site/a.pth", "import early");
    project.repo.write("../site/early.py", "print('hello')");
    (0..6).for_each(|_| assert_eq!(project.run("nothing"), "hello\nfresh\n"));
}

#[test]
fn other_methods_wrappers_and_the_jobserver_start_afresh() {
    for setting in ["autodep = 'ptrace'", "autodep = 'ld_preload'", "autodep = 'none'", "jobserver = True"] {
        Project::new(&format!("Base.{setting}")).never_forks();
    }
    let project = Project::new("Base.python = (lmake.root_dir + '/../python',)");
    project.repo.write("../python", "#!/bin/sh\nexec ../venv/bin/python \"$@\"");
    project.repo.sh("chmod +x ../python");
    project.never_forks();
}

#[test]
fn interpreter_that_is_killed_or_stopped_is_replaced_and_none_outlives_the_server() {
    let project = Project::new("");
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        project.warm_up();
        let [interpreter] = project.interpreters()[..] else { panic!("there is not one interpreter") };
        kill(interpreter, signal).unwrap();
        assert!(!project.is_forked());
        assert!(!is_alive(interpreter));
    }
    project.warm_up();
    project.repo.kill_server();
    wait_for("the interpreter to go", || project.interpreters().is_empty());
}
