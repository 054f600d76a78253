//! Where lmake's own files are, and what every job is told about that.

use std::io;
use std::path::PathBuf;

use bstr::BString;
use lmake_proto::daemon::{RUNNER_PROGRAM, SERVER_PROGRAM, build_identity, program_directory};
use lmake_proto::path::as_bytes;
use lmake_proto::{Environment, unpack};
use nix::unistd::{User, geteuid};

use crate::text::{to_bytes, to_text};

const PYTHON_PACKAGE: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/python_package.rs"));

/// The directory from which `import lmake` works.
pub fn unpack_python() -> io::Result<PathBuf> {
    unpack::unpack("python", PYTHON_PACKAGE)
}

#[cfg_attr(test, derive(Default))]
pub struct Installation {
    pub root: BString,
    /// The absolute directory in which explicit flows keep their state. Without it, there is an Lmakefile.py.
    pub state: Option<PathBuf>,
    pub build: u64,
    pub programs: PathBuf,
    pub python_path: PathBuf,
    user: std::cell::OnceCell<String>,
}

impl Installation {
    pub fn new(root: BString, state: Option<PathBuf>) -> io::Result<Self> {
        let programs = program_directory()?;
        let build = build_identity(&programs.join(SERVER_PROGRAM))?;
        let python_path = if state.is_some() { PathBuf::new() } else { unpack_python()? };
        Ok(Self { root, state, build, programs, python_path, user: Default::default() })
    }

    pub fn runner(&self) -> PathBuf {
        self.programs.join(RUNNER_PROGRAM)
    }

    /// So that an upgrade of lmake, which moves its files, does not change every command.
    pub fn anonymize(&self, value: &str) -> Vec<String> {
        let [programs, python] =
            [&self.programs, &self.python_path].map(|directory| to_text(as_bytes(directory)));
        let entry = |entry: &str| {
            let rest = entry.strip_prefix(&*python).or((entry == programs).then_some(""));
            rest.map_or(entry.into(), |rest| format!("\0{rest}"))
        };
        value.split(':').map(entry).collect()
    }

    fn locations(&self) -> [(BString, BString); 2] {
        [("ROOT_DIR".into(), self.root.clone()), ("LMAKE_BIN_DIR".into(), as_bytes(&self.programs).into())]
    }

    pub fn job_environment(&self) -> Environment {
        let uid = geteuid();
        let name = || User::from_uid(uid).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name);
        let user = [("USER", self.user.get_or_init(name).clone()), ("UID", uid.to_string())];
        user.into_iter().map(|(name, value)| (name.into(), value.into())).chain(self.locations()).collect()
    }

    pub fn python_environment(&self, client: &Environment) -> Environment {
        let locations = self.locations();
        let kept = client.iter().filter(|(name, _)| locations.iter().all(|(ours, _)| ours != name));
        // Or a command made from a set would differ from one reading to the next.
        let seed: (BString, BString) = ("PYTHONHASHSEED".into(), "0".into());
        let seed = client.iter().all(|(name, _)| *name != seed.0).then_some(seed);
        kept.cloned().chain(locations.clone()).chain(seed).collect()
    }

    pub fn python_command(&self, python: &str, mode: &str) -> Vec<BString> {
        let main = self.python_path.join("lmake/_main.py");
        // Listing sources needs none of the user's packages, whose start-up can take longer than it does.
        let options = if mode == "sources" { "-BS" } else { "-B" };
        vec![to_bytes(python), options.into(), as_bytes(&main).into(), mode.into()]
    }
}
