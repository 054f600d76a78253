//! Flows of extreme shapes, each at two sizes: the cost of one item should not grow with their number.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use clap::ValueEnum;

use crate::Result;
use crate::measure::server_memory;
use crate::report::{line, megabytes, seconds, table};

/// The small flow is this many times smaller.
const SCALE: usize = 10;
const HEADERS: usize = 300;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Growth {
    /// 1,000 rules, with a job each
    Rules,
    /// One job with 100,000 dependencies
    Deps,
    /// One job with 50,000 star targets
    Stars,
    /// 2,000 jobs that read 300 headers each
    Headers,
    /// 50 jobs that read one file of 2 GB
    Large,
    /// 1,000 rounds of an edit and a build
    Rounds,
}

struct Flow {
    root: PathBuf,
    lmake: PathBuf,
}

/// A rule for `all` that needs `out0` and so on.
fn top(count: usize) -> String {
    format!(
        "class Top(Rule):\n    target = 'all'\n    deps = {{f'D{{n}}': f'out{{n}}' for n in range({count})}}\n    cmd = 'true'\n"
    )
}

fn each_output(command: &str) -> String {
    format!("class Out(Rule):\n    target = 'out{{N:[0-9]+}}'\n    cmd = '{command}'\n")
}

impl Flow {
    /// Every flow has the source `edited`, which all its work depends on.
    fn write(&self, growth: Growth, count: usize) -> Result<()> {
        let mut sources = vec!["edited".to_owned()];
        let mut add_sources = |count: usize| -> Result<()> {
            fs::create_dir(self.root.join("in"))?;
            sources.extend((0..count).map(|index| format!("in/{index}")));
            Ok(sources[1..].iter().try_for_each(|name| fs::write(self.root.join(name), name))?)
        };
        let rules = match growth {
            Growth::Rules => format!(
                "for n in range({count}):\n    class Out(Rule):\n        name = f'Out{{n}}'\n        \
                 target = f'{{{{Name:[a-z]+}}}}{{n}}'\n        cmd = 'cat edited'\n{}",
                top(count)
            ),
            Growth::Deps => {
                add_sources(count)?;
                format!(
                    "class Top(Rule):\n    target = 'all'\n    cmd = 'seq -f in/%.0f 0 {} | xargs cat edited'\n",
                    count - 1
                )
            }
            Growth::Stars => format!(
                "class Split(Rule):\n    targets = {{'PARTS': 'part/{{*:[0-9]+}}'}}\n    \
                 cmd = 'read v < edited; for ((n = 0; n < {count}; n++)); do echo $v > part/$n; done'\n\
                 class Top(Rule):\n    target = 'all'\n    deps = {{f'D{{n}}': f'part/{{n}}' for n in range({count})}}\n    cmd = 'true'\n"
            ),
            Growth::Headers => {
                add_sources(HEADERS)?;
                each_output(&format!("cat {}", sources.join(" "))) + &top(count)
            }
            Growth::Large => {
                let mut file = File::create(self.root.join("large"))?;
                (0..count * 40).try_for_each(|_| file.write_all(&[7; 1_000_000]))?;
                sources.push("large".into());
                each_output("head -c 9 edited large") + &top(count)
            }
            Growth::Rounds => each_output("cat edited") + &top(10),
        };
        self.edit(0)?;
        fs::write(self.root.join("Manifest"), sources.join("\n"))?;
        Ok(fs::write(self.root.join("Lmakefile.py"), format!("from lmake import Rule\n{rules}"))?)
    }

    fn edit(&self, value: usize) -> Result<()> {
        Ok(fs::write(self.root.join("edited"), format!("{value}\n"))?)
    }

    /// Gives its length in seconds.
    fn lmake(&self, argument: &str) -> Result<f64> {
        let started = Instant::now();
        let status =
            Command::new(&self.lmake).arg(argument).current_dir(&self.root).stdout(Stdio::null()).status()?;
        if status.success() {
            Ok(started.elapsed().as_secs_f64())
        } else {
            Err(format!("lmake {argument}: {status}").into())
        }
    }

    fn store_size(&self) -> Result<f64> {
        let output = Command::new("du").args(["-sk", "LMAKE/db"]).current_dir(&self.root).output()?;
        Ok(String::from_utf8(output.stdout)?.split('\t').next().unwrap_or_default().parse::<f64>()? * 1024.0)
    }

    /// Seconds for the first build, a warm no-op, an edit and a cold no-op; then the bytes of memory and store.
    fn measure(&self, growth: Growth, count: usize) -> Result<[f64; 6]> {
        self.write(growth, count)?;
        let full = self.lmake("all")?;
        self.lmake("all")?;
        let warm = self.lmake("all")?;
        let mut edit = 0.0;
        for round in 1..=if growth == Growth::Rounds { count } else { 1 } {
            self.edit(round)?;
            edit = self.lmake("all")?;
        }
        let (memory, store) = (server_memory(&self.root)? as f64, self.store_size()?);
        self.lmake("--stop")?;
        Ok([full, warm, edit, self.lmake("all")?, memory, store])
    }
}

pub fn run(shapes: &[Growth], lmake: &Path) -> Result<String> {
    let titles = ["Count", "First build", "Warm no-op", "All redone", "Cold no-op", "Peak memory", "Store"];
    let mut lines = vec![line("Shape", titles.map(String::from).into_iter())];
    for &growth in shapes {
        let (name, count) = match growth {
            Growth::Rules => ("Rules", 1000),
            Growth::Deps => ("Dependencies of one job", 100_000),
            Growth::Stars => ("Star targets of one job", 50_000),
            Growth::Headers => ("Jobs with 300 headers", 2000),
            Growth::Large => ("Readers of one file, of 40 MB for each", 50),
            Growth::Rounds => ("Rounds of edit and build", 1000),
        };
        for count in [count / SCALE, count] {
            eprintln!("{name}: {count}");
            let scratch = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir()?;
            let flow = Flow { root: scratch.path().to_owned(), lmake: lmake.to_owned() };
            let figures = flow.measure(growth, count);
            flow.lmake("--stop")?;
            let [full, warm, edit, cold, memory, store] = figures?;
            let times = [full, warm, edit, cold].map(seconds);
            let sizes = [memory, store].map(megabytes);
            lines.push(line(name, [count.to_string()].into_iter().chain(times).chain(sizes)));
        }
    }
    Ok(table(lines))
}
