//! A folder that one tool builds: runs the tool there, checks how many jobs ran, and weighs what it keeps.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use crate::Result;
use crate::process::{output, own_time, peak_memory, timed, wait_alone, wait_and_sample};
use crate::rounds::{Figure, Round, Sample};
use crate::setup::Setup;
use crate::tool::Tool;

pub const TOP_TARGET: &str = "all";
/// Where lmake-ninja keeps what it knows.
const NINJA_STATE: &str = ".ninja_lmake";
/// make and ninja need an edit to have a later date than the last build.
pub const CLOCK_TICK: Duration = Duration::from_millis(50);

/// Dropping it stops its server.
pub struct Project<'a> {
    setup: &'a Setup,
    pub tool: Tool,
    pub root: PathBuf,
    pub parallelism: usize,
}

pub struct Build {
    pub time: Sample,
    /// The peak so far of the server, or else that of the tool.
    pub memory: f64,
}

impl<'a> Project<'a> {
    /// The log and the tool's cache go beside `root`.
    pub fn new(setup: &'a Setup, tool: Tool, root: PathBuf) -> Result<Self> {
        fs::create_dir_all(&root)?;
        Ok(Self { setup, tool, root, parallelism: setup.parallelism })
    }

    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        Ok(fs::write(self.root.join(name), text)?)
    }

    pub fn write_rules(&self, rules: &str, sources: &[String]) -> Result<()> {
        self.write("Manifest", &format!("Lmakefile.py\n{}", sources.join("\n")))?;
        self.write("Lmakefile.py", &format!("from lmake import Rule, config\n{rules}"))
    }

    pub fn edit(&self, name: &str, text: &str) -> Result<()> {
        if !self.tool.has_server() {
            thread::sleep(CLOCK_TICK);
        }
        self.write(name, text)
    }

    /// Fails if the number of jobs that ran is not the one expected.
    pub fn build(&self, expected: impl Into<Option<usize>>) -> Result<Build> {
        let expected = expected.into();
        let program = match self.tool {
            Tool::Ninja => self.setup.ninja()?,
            Tool::Make => "make".into(),
            Tool::Knit => self.setup.program("lmake-knit"),
            Tool::LmakeNinja => self.setup.program("lmake-ninja"),
            _ => self.setup.program("lmake"),
        };
        let log = File::create(self.log())?;
        let mut command = self.command(&program);
        command.args(["-j", &self.parallelism.to_string(), TOP_TARGET]);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let has_no_child = self.tool.has_server() || expected == Some(0);
        let (time, (status, memory)) = timed(|| {
            let child =
                command.spawn().map_err(|error| format!("cannot run {}: {error}", program.display()))?;
            Ok(if has_no_child { wait_alone(&child)? } else { wait_and_sample(child)? })
        })?;
        if !status.success() {
            return Err(format!("the build failed ({status}){}", self.end_of_log()).into());
        }
        let lines = BufReader::new(File::open(self.log())?).lines().map_while(io::Result::ok);
        let jobs = lines.filter(|line| self.tool.reports_job(line)).count();
        if let Some(expected) = expected.filter(|&expected| expected != jobs) {
            return Err(format!("{jobs} jobs ran instead of {expected}{}", self.end_of_log()).into());
        }
        let memory = if self.tool.has_server() {
            peak_memory(self.server()?).ok_or("the server is gone")?
        } else {
            memory
        };
        Ok(Build { time, memory: memory as f64 })
    }

    /// The figures of a build from nothing, which starts the server.
    pub fn first_build(&self, jobs: usize) -> Result<Round> {
        // Or this tool would pay for the writes of the one before.
        nix::unistd::sync();
        let Build { time, memory } = self.build(jobs)?;
        let mut round = Round::from([(Figure::Full, time), (Figure::Memory, memory.into())]);
        if self.tool.has_server() {
            round.insert(Figure::ServerTime, (own_time(self.server()?)? / jobs as f64).into());
        }
        Ok(round)
    }

    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.root).env("XDG_CACHE_HOME", self.cache());
        command
    }

    pub fn stop_server(&self) -> Result<()> {
        if self.find_in_state("server.pid").is_some() {
            output(self.command(&self.setup.program("lmake")).arg("--stop"))?;
        }
        Ok(())
    }

    /// Stops the server, and gives the sizes of what the tool then has on disk.
    pub fn sizes(&self) -> Result<Round> {
        self.stop_server()?;
        let mut round = Round::new();
        for (figure, paths) in
            [(Figure::State, self.state()), (Figure::Store, Vec::from_iter(self.find_in_state("db")))]
        {
            if !paths.is_empty() {
                let listed = output(Command::new("du").args(["-s", "--block-size=1"]).args(paths))?;
                let sizes = listed.lines().filter_map(|line| line.split('\t').next()?.parse::<f64>().ok());
                round.insert(figure, sizes.sum::<f64>().into());
            }
        }
        Ok(round)
    }

    pub fn remove_state(&self) -> Result<()> {
        self.stop_server()?;
        for path in self.state() {
            if path.is_dir() { fs::remove_dir_all(path)? } else { fs::remove_file(path)? }
        }
        Ok(())
    }

    fn state(&self) -> Vec<PathBuf> {
        let inside = ["LMAKE", NINJA_STATE, ".ninja_log", ".ninja_deps"].map(|name| self.root.join(name));
        inside.into_iter().chain([self.cache()]).filter(|path| path.exists()).collect()
    }

    /// It stands for the user's cache directory, where the state of a Knitfile or of a document is.
    fn cache(&self) -> PathBuf {
        self.root.with_extension("cache")
    }

    fn find_in_state(&self, name: &str) -> Option<PathBuf> {
        self.state().iter().find_map(|folder| find_below(folder, name))
    }

    pub fn server(&self) -> Result<u32> {
        let file = self.find_in_state("server.pid").ok_or("the server left no state")?;
        Ok(fs::read_to_string(file)?.trim().parse()?)
    }

    fn log(&self) -> PathBuf {
        self.root.with_extension("log")
    }

    fn end_of_log(&self) -> String {
        let text = fs::read_to_string(self.log()).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(20)..].iter().map(|line| format!("\n  {line}")).collect()
    }
}

impl Drop for Project<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.stop_server() {
            eprintln!("benchmark: {error}");
        }
    }
}

fn find_below(folder: &Path, name: &str) -> Option<PathBuf> {
    let deeper = || fs::read_dir(folder).ok()?.flatten().find_map(|entry| find_below(&entry.path(), name));
    Some(folder.join(name)).filter(|path| path.exists()).or_else(deeper)
}

/// A rule for the top target. It needs `name`, an f-string, for each `n` below `count`.
pub fn top_rule(name: &str, count: usize) -> String {
    format!(
        "class Top(Rule):\n    target = '{TOP_TARGET}'\n    \
         deps = {{f'D{{n}}': f'{name}' for n in range({count})}}\n    cmd = 'true'\n"
    )
}

/// Rules for `out0` and so on, which have this line for their command, and for the top target.
pub fn alike_jobs(line: &str, count: usize) -> String {
    format!("class Out(Rule):\n    target = 'out{{N:[0-9]+}}'\n    {line}\n{}", top_rule("out{n}", count))
}
