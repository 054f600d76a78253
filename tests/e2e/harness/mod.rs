//! A scratch repository, driven through the real binaries.

mod host;
mod outcome;
mod process;

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

pub use self::host::Host;
pub use self::outcome::Outcome;
pub use self::process::Background;

/// Only a hang lasts this long.
pub const PATIENCE: Duration = Duration::from_secs(300);

const HEADER: &str = "import lmake\nfrom lmake import AntiRule, PyRule, Rule\n";

/// Makes `X.copy` from `X`.
pub const COPY: &str = "
class Copy(Rule):
    target = '{File:(?s:.+)}.copy'
    dep = '{File}'
    cmd = 'cat'
";

const C_RULES: &str = "
class Compile(Rule):
    targets = {'OBJ': '{File:.+}.o'}
    deps = {'SRC': '{File}.c'}
    cmd = 'cc -Ifirst -Isecond -c -o $OBJ $SRC'
class Link(Rule):
    targets = {'EXE': 'prog'}
    deps = {'MAIN': 'main.o', 'WORD': 'lib/word.o'}
    cmd = 'cc -o $EXE $MAIN $WORD'
class Run(Rule):
    target = 'prog.out'
    deps = {'EXE': 'prog'}
    cmd = './$EXE'
";

const C_MAIN: &str = r#"#include <stdio.h>
#include <n.h>
const char *word(void);
int main(void) { printf("%s %d\n", word(), N); return 0; }
"#;

pub struct Repo {
    /// Absolute, with no symbolic link. A test that moves the repository sets it.
    pub root: PathBuf,
    scratch: PathBuf,
    _folder: TempDir,
}

impl Repo {
    /// An empty directory, without git.
    pub fn bare() -> Self {
        let folder = tempfile::Builder::new().prefix("lmake-test-").tempdir().unwrap();
        let scratch = folder.path().canonicalize().unwrap();
        fs::create_dir(scratch.join("repo")).unwrap();
        Self { root: scratch.join("repo"), scratch, _folder: folder }
    }

    /// An empty git repository.
    pub fn new() -> Self {
        let repo = Self::bare();
        repo.sh("git init -q --template=");
        repo
    }

    /// A git repository that tracks these files, and an Lmakefile.py with these rules.
    pub fn with(rules: &str, files: &[(&str, &str)]) -> Self {
        let repo = Self::new();
        repo.write_rules(rules);
        for (name, text) in files {
            repo.write(name, text);
        }
        repo.sh("git add -f .");
        repo
    }

    /// `prog.out` holds "hi 1", from `prog`, from `main.o` and `lib/word.o`. `main.c` finds `n.h` in
    /// `second`, after looking in `first`.
    pub fn c_project() -> Self {
        let word = "const char *word(void) { return \"hi\"; }\n";
        let header = "#define N 1\n";
        Self::with(
            C_RULES,
            &[("main.c", C_MAIN), ("lib/word.c", word), ("first/keep", ""), ("second/n.h", header)],
        )
    }

    /// Writes and tracks Lmakefile.py: two lines of imports, then `rules` less their common indent.
    pub fn rules(&self, rules: &str) {
        self.write_rules(rules);
        self.track("Lmakefile.py");
    }

    /// Appends to Lmakefile.py.
    pub fn more_rules(&self, rules: &str) {
        self.write("Lmakefile.py", self.read("Lmakefile.py") + &dedent(rules));
    }

    fn write_rules(&self, rules: &str) {
        self.write("Lmakefile.py", HEADER.to_owned() + &dedent(rules));
    }

    /// Writes a file, and tracks it in git.
    pub fn add(&self, name: impl AsRef<Path>, text: impl AsRef<[u8]>) {
        self.write(&name, text);
        self.track(name);
    }

    pub fn track(&self, name: impl AsRef<Path>) {
        self.run(self.command("git").args(["--literal-pathspecs", "add", "-f", "--"]).arg(name.as_ref()))
            .exits(0);
    }

    pub fn write(&self, name: impl AsRef<Path>, text: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Replaces `old`, which must be there.
    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} does not hold {old:?}");
        self.write(name, text.replace(old, new));
    }

    pub fn remove(&self, name: impl AsRef<Path>) {
        fs::remove_file(self.path(name)).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> String {
        match fs::read(self.path(&name)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => panic!("cannot read {:?}: {error}", name.as_ref()),
        }
    }

    #[track_caller]
    pub fn holds(&self, name: impl AsRef<Path>, text: &str) {
        assert_eq!(self.read(&name), text, "in {:?}", name.as_ref());
    }

    pub fn exists(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    /// An absolute name is left as it is, so the methods above also work on what `outside` gives.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// An absolute path beside the repository, as text to put in a rule.
    pub fn outside(&self, name: &str) -> String {
        self.scratch.join(name).to_str().unwrap().to_owned()
    }

    pub fn gate(&self, name: &str) -> Gate {
        Gate {
            reached: self.outside(&format!("{name}.reached")),
            opened: self.outside(&format!("{name}.opened")),
        }
    }

    /// A command that starts in the root, with lmake's programs first in its `PATH`.
    pub fn command(&self, program: &str) -> Command {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = env::join_paths(
            [programs(), python_folder()].map(Path::to_owned).into_iter().chain(env::split_paths(&inherited)),
        );
        let mut command = Command::new(program);
        command.current_dir(&self.root).env("PATH", path.unwrap()).env("RUST_BACKTRACE", "1");
        // Neither the developer's settings nor their cache have a part in a test.
        command.env("XDG_CACHE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/cache"));
        command.env("XDG_CONFIG_HOME", self.outside("config"));
        // Under a git hook, these would lead our `git add` to the developer's own repository.
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(b"GIT_")) {
            command.env_remove(name);
        }
        command
    }

    /// Runs a command to its end, whatever its exit code.
    pub fn run(&self, command: &mut Command) -> Outcome {
        Background::start(command).finish()
    }

    /// Runs a shell script, whatever its exit code.
    pub fn try_sh(&self, script: &str) -> Outcome {
        self.run(self.command("bash").args(["-ec", script]))
    }

    /// Runs a shell script, which must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.try_sh(script).exits(0)
    }

    /// Starts `lmake` in a process group of its own, as a shell does. Spaces separate the arguments.
    pub fn start(&self, arguments: &str) -> Background {
        Background::start(self.command("lmake").args(arguments.split_whitespace()))
    }

    /// A build, whatever its exit code.
    pub fn try_lmake(&self, arguments: &str) -> Outcome {
        self.start(arguments).finish()
    }

    /// A build that must succeed.
    #[track_caller]
    pub fn lmake(&self, arguments: &str) -> Outcome {
        self.try_lmake(arguments).exits(0)
    }

    /// A build that must exit 1.
    #[track_caller]
    pub fn lmake_fails(&self, arguments: &str) -> Outcome {
        self.try_lmake(arguments).exits(1)
    }

    /// A build that must exit 2, for bad usage or a bad Lmakefile.py.
    #[track_caller]
    pub fn lmake_refuses(&self, arguments: &str) -> Outcome {
        self.try_lmake(arguments).exits(2)
    }

    #[track_caller]
    pub fn lshow(&self, arguments: &str) -> Outcome {
        self.run(self.command("lshow").args(arguments.split_whitespace())).exits(0)
    }

    /// The existing dependencies of a job inside the repository, in order. Names must hold no space.
    #[track_caller]
    pub fn deps(&self, target: &str) -> Vec<String> {
        let shown = self.lshow(&format!("-d {target}")).stdout;
        let names = shown.lines().skip(1).filter_map(|line| line.split_whitespace().last());
        names.filter(|name| !name.starts_with('/')).map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn server_pid(&self) -> Pid {
        Pid::from_raw(self.read("LMAKE/server.pid").trim().parse().unwrap())
    }

    /// `kill -9`, and returns once the server is gone.
    pub fn kill_server(&self) {
        let server = self.server_pid();
        kill(server, Signal::SIGKILL).unwrap();
        wait_for("the server to die", || !is_alive(server));
    }

    /// For when the server may not have started yet, or `LMAKE/server.pid` may name a dead one.
    pub fn kill_server_if_any(&self) {
        let read = |state| fs::read_to_string(self.path(state).join("server.pid"));
        let server = read("LMAKE").or_else(|_| read(".ninja_lmake")).unwrap_or_default();
        if let Ok(server) = server.trim().parse().map(Pid::from_raw)
            && fs::read_link(format!("/proc/{server}/cwd")).is_ok_and(|directory| directory == self.root)
            && kill(server, Signal::SIGKILL).is_ok()
        {
            wait_for("the server to die", || !is_alive(server));
        }
    }
}

impl Drop for Repo {
    /// The server of a copy ends by itself, when its directory goes.
    fn drop(&mut self) {
        if self.root.exists() {
            Background::start(self.command("lmake").arg("--stop")).abandon_after(Duration::from_secs(20));
        }
    }
}

/// Holds a job at one point until the test lets it go. Its files are outside the repository.
pub struct Gate {
    reached: String,
    opened: String,
}

impl Gate {
    /// Shell code, free of quotes and braces, that waits at the gate. It gives up if the test is over.
    pub fn wait(&self) -> String {
        let Self { reached, opened } = self;
        format!("echo $$ > {reached}; while [ -e {reached} ] && [ ! -e {opened} ]; do sleep 0.02; done")
    }

    /// Waits until a job is at the gate, and gives the process of its shell.
    #[track_caller]
    pub fn reached(&self) -> Pid {
        let pid = || fs::read_to_string(&self.reached).ok()?.strip_suffix('\n')?.parse().ok();
        wait_for("a job to reach the gate", || pid().is_some());
        Pid::from_raw(pid().unwrap())
    }

    pub fn open(&self) {
        fs::write(&self.opened, "").unwrap();
    }

    /// Makes the gate as new, for the next job.
    pub fn close(&self) {
        for file in [&self.opened, &self.reached] {
            let _ = fs::remove_file(file);
        }
    }
}

/// The folder of lmake's programs.
pub fn programs() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_lmake")).parent().unwrap()
}

/// Where the real `python3` is. A version manager's stand-in would take most of the tests' time.
fn python_folder() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let python =
            Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output().unwrap();
        let folder = Path::new(str::from_utf8(&python.stdout).unwrap().trim()).parent().unwrap();
        // A system folder would bring its other programs ahead of the user's.
        if folder.join("sh").exists() { programs() } else { folder }.to_owned()
    })
}

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// A zombie is not.
pub fn is_alive(process: Pid) -> bool {
    let Ok(threads) = fs::read_dir(format!("/proc/{process}/task")) else { return false };
    threads.flatten().any(|thread| {
        let status = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        status.rsplit_once(") ").is_some_and(|(_, fields)| !fields.starts_with(['Z', 'X']))
    })
}

/// For `if lacks_tool("go") { return; }`. Under CI, an absent tool is a failure.
#[track_caller]
pub fn lacks_tool(tool: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_absent = !env::split_paths(&path).any(|folder| folder.join(tool).is_file());
    if is_absent {
        skip(&format!("{tool} is not installed"));
    }
    is_absent
}

/// For `if lacks_root() { return; }`. A container's root may be forbidden namespaces, which these tests need.
#[track_caller]
pub fn lacks_root() -> bool {
    let may_unshare =
        || Command::new("unshare").args(["-mn", "true"]).output().is_ok_and(|it| it.status.success());
    let is_lacking = !nix::unistd::geteuid().is_root() || !may_unshare();
    if is_lacking {
        skip("it needs root");
    }
    is_lacking
}

/// Says that the calling test is skipped; under CI, fails it.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(env::var_os("CI").is_none(), "CI must run every test, but {reason}");
    let message = format!("SKIPPED {}: {reason}\n", thread::current().name().unwrap_or("a test"));
    // `eprintln!` would be captured, and hidden with the output of a test that passes.
    std::io::Write::write_all(&mut std::io::stderr(), message.as_bytes()).unwrap();
}

/// Removes the indent that all lines share, and a leading line break.
pub fn dedent(text: &str) -> String {
    let lines = || text.strip_prefix('\n').unwrap_or(text).trim_end_matches(' ').lines();
    let indents =
        lines().filter(|line| !line.trim().is_empty()).map(|line| line.len() - line.trim_start().len());
    let indent = indents.min().unwrap_or(0);
    lines().map(|line| line.get(indent..).unwrap_or_default().to_owned() + "\n").collect()
}
