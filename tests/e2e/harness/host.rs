//! Another machine, made of namespaces. It takes root.

use std::fs;
use std::process::Command;

use super::{Background, wait_for};

/// It has a network, mounts, a name and processes of its own. All that runs on it ends with it.
pub struct Host {
    first: Background,
    process: String,
}

impl Host {
    pub fn new() -> Self {
        let script = "ip link set lo up; echo the host is up; while :; do sleep 1000 & wait; done";
        let options = ["--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"];
        let first = Background::start(Command::new("unshare").args(options).args(["sh", "-c", script]));
        first.wait_to_say("the host is up");
        let children = || fs::read_to_string(format!("/proc/{0}/task/{0}/children", first.pid())).unwrap();
        wait_for("the host's first process", || !children().is_empty());
        Self { process: children().trim().to_owned(), first }
    }

    /// The words that run a command there, in the same directory.
    pub fn way_in(&self) -> Vec<String> {
        let script = format!("exec nsenter -t {} -n -m -u -p env -C \"$PWD\" \"$@\"", self.process);
        ["sh", "-c", &script, "sh"].map(String::from).into()
    }

    /// For `ip link set ... netns`, from the machine that runs the test.
    pub fn process(&self) -> &str {
        &self.process
    }

    /// `command` must be `env`, and gets the script as its arguments.
    pub fn start(&self, mut command: Command, script: &str) -> Background {
        Background::start(command.args(self.way_in()).args(["bash", "-ec", script]))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.first.signal(nix::sys::signal::Signal::SIGKILL);
    }
}
