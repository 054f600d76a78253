//! What jobs leave beside the store: logs and temporary directories under their ids, and compiler calls.

use std::fs::File;
use std::io;

use lmake_proto::compilation::Compilation;
use lmake_proto::path::as_path;
use lmake_proto::removal::OwnPath;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use rustc_hash::FxHashMap;

use super::admin::{KEPT_TMP_FOLDER, LOGS_FOLDER, LocalDirectory, RemoteDirectory};
use super::compilations::Compilations;
use crate::files::entries;
use crate::graph::{Id, JobId};

pub struct Logs {
    pub local: LocalDirectory,
    pub remote: RemoteDirectory,
    pub compilations: Compilations,
}

/// Its name and its path, for each entry whose name is text.
fn children(directory: OwnPath) -> impl Iterator<Item = (String, OwnPath)> {
    let names = entries(directory.as_bytes()).filter_map(|(name, _)| String::from_utf8(name).ok());
    names.map(move |name| (name.clone(), directory.join(as_path(name.as_bytes()))))
}

fn number(text: &str) -> Option<u32> {
    text.parse().ok().filter(|number: &u32| number.to_string() == text)
}

/// What is named `ID` or `ID.SUFFIX` in `directory`.
fn numbered(directory: OwnPath) -> impl Iterator<Item = (JobId, String, OwnPath)> {
    children(directory).filter_map(|(name, path)| {
        let (id, suffix) = name.split_once('.').unwrap_or((&name, ""));
        Some((JobId::from_index(number(id)? as usize), suffix.to_owned(), path))
    })
}

impl Logs {
    pub fn path(&self, job: JobId, suffix: &str) -> OwnPath {
        self.local.output_prefix(job).with_suffix(suffix)
    }

    pub fn set_compilations(&mut self, key: &[u8], calls: &[Compilation]) {
        if let Err(error) = self.compilations.set(key, calls) {
            tracing::warn!(%error, "cannot keep the compiler calls of a job");
        }
    }
    fn logs(&self) -> Vec<(JobId, String, OwnPath)> {
        children(self.local.0.join(LOGS_FOLDER)).flat_map(|(_, folder)| numbered(folder)).collect()
    }

    pub(super) fn remove_unless(&self, stays: impl Fn(JobId) -> bool) -> io::Result<()> {
        for (.., path) in numbered(self.remote.0.join(KEPT_TMP_FOLDER)).filter(|&(job, ..)| !stays(job)) {
            // A job may have left what we cannot remove. The next to keep its `tmp` there empties it first.
            let _ = path.remove();
        }
        self.logs().iter().filter(|&&(job, ..)| !stays(job)).try_for_each(|(.., path)| path.remove())
    }

    /// Not as hard links, since a job writes its logs in place.
    pub(super) fn copy_logs(&self, new_ids: &FxHashMap<JobId, JobId>) -> io::Result<()> {
        for (job, suffix, path) in self.logs() {
            if let Some(&id) = new_ids.get(&job) {
                io::copy(
                    &mut File::open(path)?,
                    &mut self.local.output_prefix(id).with_suffix(suffix).create()?,
                )?;
            }
        }
        Ok(())
    }

    /// A flow's client makes `tmp/PROCESS-NUMBER` for each of its runners, and leaves it if it is killed.
    pub(super) fn remove_tmp_of_dead_clients(&self) {
        for (name, folder) in children(self.local.0.join("tmp")) {
            let process =
                name.split_once('-').and_then(|(process, runner)| number(runner).and(number(process)));
            let is_dead = |process: u32| kill(Pid::from_raw(process as i32), None) == Err(Errno::ESRCH);
            // The user may have chosen a directory for the state that had its own `tmp`.
            let is_runners = |name: &str| matches!(name.split('.').next(), Some("tmp" | "job"));
            if process.is_some_and(is_dead)
                && folder.join("tmp").is_dir()
                && children(folder.clone()).all(|(name, _)| is_runners(&name))
            {
                let _ = folder.remove();
            }
        }
    }
}
