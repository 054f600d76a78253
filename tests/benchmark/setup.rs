//! What all parts share: the programs under test, the environment, and how many rounds to take.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, thread};

use tempfile::TempDir;

use crate::process::output;
use crate::{Options, Result};

pub struct Setup {
    pub rounds: usize,
    pub parallelism: usize,
    pub keep: Option<PathBuf>,
    /// The interpreter itself, where `python3` may be a version manager's script.
    pub python: PathBuf,
    binaries: PathBuf,
    ninja: Option<PathBuf>,
}

impl Setup {
    /// Also sets the environment of all that runs later.
    pub fn new(options: &Options) -> Result<Self> {
        let built = Path::new(env!("CARGO_BIN_EXE_lmake")).with_file_name("");
        let binaries = options.binaries.as_ref().unwrap_or(&built);
        let binaries = binaries.canonicalize().map_err(|error| format!("{}: {error}", binaries.display()))?;
        let ninja = options.ninja.clone().or_else(|| find("ninja")).map(std::path::absolute).transpose()?;
        if let Some(ninja) = &ninja {
            let version = output(Command::new(ninja).arg("--version"))?;
            println!("ninja is {}, version {}", ninja.display(), version.trim());
        }
        let python = output(Command::new("python3").args(["-c", "import sys; print(sys.executable)"]))?;
        let python = PathBuf::from(python.trim());
        println!("python3 is {}", python.display());
        let path = env::join_paths(python.parent().map(Path::to_owned).into_iter().chain(search_path()))?;
        // SAFETY: no other thread has started.
        unsafe {
            env::set_var("PATH", path);
            for name in ["MAKEFLAGS", "NINJA_STATUS", "LD_LIBRARY_PATH"] {
                env::remove_var(name);
            }
        }
        let parallelism = options.jobs.map_or_else(thread::available_parallelism, Ok)?.get();
        Ok(Self {
            rounds: options.runs.get(),
            parallelism,
            keep: options.keep.clone(),
            python,
            binaries,
            ninja,
        })
    }

    /// One of lmake's.
    pub fn program(&self, name: &str) -> PathBuf {
        self.binaries.join(name)
    }

    pub fn ninja(&self) -> Result<PathBuf> {
        Ok(self.ninja.clone().ok_or("there is no ninja in PATH")?)
    }
}

fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

pub fn find(program: &str) -> Option<PathBuf> {
    search_path().iter().map(|folder| folder.join(program)).find(|path| path.is_file())
}

pub fn scratch() -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("lmake-benchmark-").tempdir_in(env::temp_dir().canonicalize()?)?)
}
