//! Stops a chosen job half way, so that a fault meets it there whatever the speed of the machine.

use crate::harness::{Background, Repo, wait_for};

/// Shell code, free of quotes and braces. It gives up if the test is over.
pub fn point(repo: &Repo, job: usize) -> String {
    let (hold, held) = (repo.outside(&format!("hold/{job}")), repo.outside("hold/reached"));
    format!("while [ -e {hold} ]; do echo > {held}; sleep 0.02; done")
}

/// Holds its jobs for as long as it lives.
pub struct Hold(Vec<String>);

impl Hold {
    pub fn new(repo: &Repo, jobs: impl Iterator<Item = usize>) -> Self {
        let _ = std::fs::remove_file(repo.outside("hold/reached"));
        let files: Vec<_> = jobs.map(|job| repo.outside(&format!("hold/{job}"))).collect();
        files.iter().for_each(|file| repo.write(file, ""));
        Self(files)
    }

    /// Whether one of the jobs is held. If not, the build has ended.
    pub fn wait(&self, repo: &Repo, client: &mut Background) -> bool {
        wait_for("a job to be held", || repo.exists(repo.outside("hold/reached")) || !client.is_running());
        client.is_running()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.iter().for_each(|file| drop(std::fs::remove_file(file)));
    }
}
