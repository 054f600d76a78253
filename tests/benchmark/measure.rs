//! Takes one tool through its builds, times them, and checks that each did the work expected.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::libc;

use crate::Result;
use crate::tool::{Tool, build_directly};
use crate::tree::{NINJA_STATE, READERS_OF_EDITED_HEADER, SOURCES, Shape, TOP_TARGET, Tree};

/// In each round, a short build is repeated this often, or for this long.
const REPEATS: usize = 5;
const REPEAT_TIME: Duration = Duration::from_secs(2);
/// make and ninja need an edit to have a later date than the last build.
const CLOCK_TICK: Duration = Duration::from_millis(50);
const MEMORY_PERIOD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Figure {
    /// A build from nothing
    Full,
    /// Nothing to do, with the server running
    Warm,
    /// Nothing to do, with the server stopped
    Cold,
    /// One header edited: five compiles, a link and the top job
    Edit,
    /// The peak resident size of the tool, or of lmake's server, over the builds that are run
    Memory,
}

/// In seconds, or in bytes.
#[derive(Default)]
pub struct Samples(BTreeMap<Figure, Vec<f64>>);

impl Samples {
    fn add(&mut self, figure: Figure, value: f64) {
        self.0.entry(figure).or_default().push(value);
    }

    pub fn median(&self, figure: Figure) -> Option<f64> {
        self.0.get(&figure).cloned().map(median)
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    Everything,
    AfterEdit,
    Nothing,
    /// What a kept tree lacks, if anything.
    Unknown,
}

pub struct Bench {
    pub tool: Tool,
    tree: Tree,
    lmake: PathBuf,
    ninja: PathBuf,
    parallelism: usize,
    peak_memory: u64,
}

impl Bench {
    pub fn prepare(
        folder: &Path,
        shape: Shape,
        tool: Tool,
        lmake: &Path,
        ninja: &Path,
        parallelism: usize,
    ) -> Result<Self> {
        let tree = Tree::prepare(folder, shape, &tool.name(), tool.has_build_folder())?;
        tool.write_build_file(&tree)?;
        Ok(Self { tool, tree, lmake: lmake.to_owned(), ninja: ninja.to_owned(), parallelism, peak_memory: 0 })
    }

    /// No server is left running, to take memory or watches from the next tool.
    pub fn round(&mut self, figures: &[Figure], samples: &mut Samples) -> Result<()> {
        self.stop_server()?;
        let outcome = self.measure(figures, samples);
        outcome.and(self.stop_server())
    }

    fn measure(&mut self, figures: &[Figure], samples: &mut Samples) -> Result<()> {
        self.peak_memory = 0;
        let is_floor = self.tool == Tool::Floor;
        if figures.contains(&Figure::Full) {
            self.tree.clean()?;
            // Or this tool would pay for the writes of the one before.
            nix::unistd::sync();
            samples.add(Figure::Full, self.build(Work::Everything)?);
        } else {
            self.build(Work::Unknown)?;
        }
        let wants_memory = figures.contains(&Figure::Memory) && !is_floor;
        if !is_floor && figures != [Figure::Full] {
            // What a tool puts off until the build after a full one is no part of a no-op.
            self.build(Work::Nothing)?;
        }
        for figure in [Figure::Warm, Figure::Edit, Figure::Cold] {
            let applies = if figure == Figure::Edit { self.tool != Tool::None } else { !is_floor };
            if applies && figures.contains(&figure) {
                self.repeat(figure, samples)?;
            }
        }
        if wants_memory {
            samples.add(Figure::Memory, self.peak_memory as f64);
        }
        Ok(())
    }

    fn repeat(&mut self, figure: Figure, samples: &mut Samples) -> Result<()> {
        let started = Instant::now();
        for _ in (0..REPEATS).take_while(|_| started.elapsed() < REPEAT_TIME) {
            if figure == Figure::Cold {
                self.stop_server()?;
            }
            if figure == Figure::Edit {
                thread::sleep(CLOCK_TICK);
                self.tree.edit_header()?;
            }
            samples.add(
                figure,
                self.build(if figure == Figure::Edit { Work::AfterEdit } else { Work::Nothing })?,
            );
        }
        Ok(())
    }

    /// Gives its length in seconds.
    fn build(&mut self, work: Work) -> Result<f64> {
        let (time, jobs) =
            if self.tool == Tool::Floor { self.run_floor(work)? } else { self.run_tool(work)? };
        let expected = match work {
            Work::Everything => self.tree.shape.jobs() + 1,
            Work::AfterEdit => READERS_OF_EDITED_HEADER + 2,
            Work::Nothing => 0,
            Work::Unknown => jobs,
        };
        if jobs != expected {
            return Err(format!("{jobs} jobs ran instead of {expected}{}", self.end_of_log()).into());
        }
        self.tree.check()?;
        Ok(time.as_secs_f64())
    }

    fn run_floor(&self, work: Work) -> Result<(Duration, usize)> {
        let (programs, sources) = match work {
            Work::AfterEdit => (1, READERS_OF_EDITED_HEADER),
            Work::Unknown if self.tree.check().is_ok() => (0, 0),
            _ => (self.tree.shape.programs, SOURCES),
        };
        let started = Instant::now();
        let jobs = build_directly(&self.tree, programs, sources, self.parallelism)?;
        Ok((started.elapsed(), jobs))
    }

    fn run_tool(&mut self, work: Work) -> Result<(Duration, usize)> {
        let is_lmake = self.tool.has_server();
        let program = match self.tool {
            Tool::Knit => self.lmake.with_file_name("lmake-knit"),
            Tool::LmakeNinja => self.lmake.with_file_name("lmake-ninja"),
            Tool::Ninja => self.ninja.clone(),
            _ if is_lmake => self.lmake.clone(),
            _ => self.tool.name().into(),
        };
        let log = File::create(self.log())?;
        let mut command = self.command(&program);
        command.args(["-j", &self.parallelism.to_string(), TOP_TARGET]);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        for name in ["MAKEFLAGS", "NINJA_STATUS", "LD_LIBRARY_PATH"] {
            command.env_remove(name);
        }
        let started = Instant::now();
        let child = command.spawn().map_err(|error| format!("cannot run {}: {error}", program.display()))?;
        let (status, memory) =
            if is_lmake || work == Work::Nothing { wait_alone(&child)? } else { wait_and_sample(child)? };
        let time = started.elapsed();
        if !status.success() {
            return Err(format!("the build failed ({status}){}", self.end_of_log()).into());
        }
        let memory = match self.tool {
            Tool::Knit => memory_below(&self.tree.cache())?,
            Tool::LmakeNinja => memory_below(&self.tree.root.join(NINJA_STATE))?,
            _ if is_lmake => server_memory(&self.tree.root)?,
            _ => memory,
        };
        self.peak_memory = self.peak_memory.max(memory);
        let lines = BufReader::new(File::open(self.log())?).lines().map_while(io::Result::ok);
        Ok((time, lines.filter(|line| self.tool.reports_job(line)).count()))
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.tree.root).env("XDG_CACHE_HOME", self.tree.cache());
        command
    }

    fn stop_server(&self) -> Result<()> {
        // Until its first build, nothing marks the folder of lmake-ninja as one to serve.
        let is_unknown = self.tool == Tool::LmakeNinja && !self.tree.root.join(NINJA_STATE).exists();
        if self.tool.has_server()
            && !is_unknown
            && !self.command(&self.lmake).arg("--stop").status()?.success()
        {
            return Err("cannot stop the server".into());
        }
        Ok(())
    }

    fn log(&self) -> PathBuf {
        self.tree.root.with_extension("log")
    }

    fn end_of_log(&self) -> String {
        let text = fs::read_to_string(self.log()).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(20)..].iter().map(|line| format!("\n  {line}")).collect()
    }
}

pub fn server_memory(root: &Path) -> Result<u64> {
    memory_in(&root.join("LMAKE"))
}

fn memory_below(folder: &Path) -> Result<u64> {
    memory_in(&find_state(folder).ok_or("the server left no state")?)
}

/// The folder below this one that a server has for its own.
fn find_state(folder: &Path) -> Option<PathBuf> {
    if folder.join("server.pid").exists() {
        return Some(folder.to_owned());
    }
    fs::read_dir(folder).ok()?.flatten().find_map(|entry| find_state(&entry.path()))
}

fn memory_in(state: &Path) -> Result<u64> {
    let pid = fs::read_to_string(state.join("server.pid"))?.trim().parse()?;
    Ok(peak_memory(pid).ok_or("the server is gone")?)
}

fn peak_memory(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes: u64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

/// The kernel's figure for memory is exact, but covers children too.
fn wait_alone(child: &Child) -> io::Result<(ExitStatus, u64)> {
    let mut status = 0;
    // SAFETY: zero is a valid `rusage`, and both pointers outlive the call.
    let (waited, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        (libc::wait4(child.id() as libc::pid_t, &mut status, 0, &mut usage), usage)
    };
    if waited < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((ExitStatus::from_raw(status), (usage.ru_maxrss as u64) << 10))
}

/// For a tool whose children, such as compilers, may be larger than itself.
fn wait_and_sample(mut child: Child) -> io::Result<(ExitStatus, u64)> {
    let pid = child.id();
    let (running, ended) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let mut peak = 0;
        while ended.recv_timeout(MEMORY_PERIOD) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(peak_memory(pid).unwrap_or(0));
        }
        peak
    });
    let status = child.wait()?;
    drop(running);
    Ok((status, sampler.join().unwrap_or(0)))
}
