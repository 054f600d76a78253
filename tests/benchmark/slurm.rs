//! Times trivial jobs through Slurm, by lmake and by bare `sbatch`.

#[path = "../e2e/slurm/cluster.rs"]
mod cluster;

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use crate::Result;
use cluster::Cluster;

const JOBS: usize = 200;

const RULES: &str = "\
import lmake
lmake.sources = ['Lmakefile.py']
class Job(lmake.Rule):
    target = 'out/{N:[0-9]+}'
    backend = 'slurm'
    cmd = 'echo $N'
";

/// Four submissions at a time, as lmake makes them.
const BARE: &str = "
mkdir bare
seq $1 | xargs -P4 -I@ sbatch --quiet --job-name=lmake-bare --output=bare/@ --wrap='echo @' || exit
until [ $(ls bare | wc -l) = $1 ]; do sleep 0.1; done
";
const DRAIN: &str = "while squeue --me --noheader --name=lmake-bare | grep -q .; do sleep 0.1; done";

/// With the Slurm of `SLURM_CONF`, whose nodes must see the current directory, or else one of its own.
pub fn run(lmake: &Path) -> Result<String> {
    let cluster = env::var_os("SLURM_CONF").is_none().then(Cluster::start).transpose()?;
    let folder = tempfile::Builder::new().prefix("lmake-benchmark-").tempdir_in(".")?;
    let address = if cluster.is_some() { "lmake.config.backends.slurm.address = ''\n" } else { "" };
    fs::write(folder.path().join("Lmakefile.py"), [RULES, address].concat())?;
    let time = |command: &mut Command| -> Result<f64> {
        command.current_dir(&folder).stdout(Stdio::null());
        command.envs(cluster.as_ref().map(|cluster| ("SLURM_CONF", cluster.configuration())));
        let began = Instant::now();
        match command.status()? {
            status if status.success() => Ok(began.elapsed().as_secs_f64()),
            status => Err(format!("{} failed ({status})", command.get_program().display()).into()),
        }
    };
    let bare = time(Command::new("sh").args(["-c", BARE, "sh", &JOBS.to_string()]))?;
    time(Command::new("sh").args(["-c", DRAIN]))?;
    time(&mut Command::new(lmake))?;
    let ours = time(Command::new(lmake).args((0..JOBS).map(|job| format!("out/{job}"))));
    time(Command::new(lmake).arg("--stop"))?;
    let (ours, each) = (ours?, |seconds: f64| seconds * 1000.0 / JOBS as f64);
    Ok(format!(
        "{JOBS} jobs: bare sbatch {bare:.1} s ({:.0} ms each), lmake {ours:.1} s ({:.0} ms each): \
         {:+.0} ms for each job",
        each(bare),
        each(ours),
        each(ours - bare)
    ))
}
