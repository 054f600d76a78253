//! A real Slurm of one node, by default on the loopback interface, for the tests and the benchmark.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, gethostname};
use tempfile::TempDir;

pub struct Cluster {
    home: TempDir,
    daemons: Vec<Child>,
    controller: Place,
}

/// Where a daemon runs: its address, and the words that take a command there.
#[derive(Clone)]
pub struct Place {
    pub address: &'static str,
    pub way_in: Vec<String>,
}

fn wait_until(what: &str, condition: impl Fn() -> bool) -> io::Result<()> {
    let began = Instant::now();
    while !condition() {
        if began.elapsed() > Duration::from_secs(60) {
            return Err(io::Error::other(format!("waited in vain for {what}")));
        }
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

impl Cluster {
    /// It takes root, and the programs of Slurm and munge.
    pub fn start() -> io::Result<Self> {
        let here = Place { address: "127.0.0.1", way_in: Vec::new() };
        Self::start_at(here.clone(), &here)
    }

    pub fn start_at(controller: Place, node: &Place) -> io::Result<Self> {
        let (controller_address, node_address) = (controller.address, node.address);
        let mut cluster = Self { home: tempfile::tempdir()?, daemons: Vec::new(), controller };
        let home = cluster.home.path().to_owned();
        let probes = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let ports = [probes[0].local_addr()?.port(), probes[1].local_addr()?.port()];
        drop(probes);
        let name = gethostname()?.to_string_lossy().into_owned();
        let (host, folder) = (name.split('.').next().unwrap_or_default(), home.display());
        let settings = format!(
            "ClusterName=test\nSlurmctldHost={host}({controller_address})\nSlurmctldPort={}\nSlurmdPort={}\n\
             SlurmUser=root\nAuthInfo=socket={folder}/munge.sock\nStateSaveLocation={folder}\n\
             SlurmdSpoolDir={folder}/spool\nSlurmctldPidFile={folder}/slurmctld.pid\n\
             SlurmdPidFile={folder}/slurmd.pid\nProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\n\
             MpiDefault=none\nSelectType=select/cons_tres\nSelectTypeParameters=CR_CPU_Memory\n\
             DefMemPerCPU=100\nSlurmdParameters=config_overrides\nSchedulerParameters=batch_sched_delay=0\n\
             Licenses=simulator:2\n\
             NodeName=n1 NodeHostname={host} NodeAddr={node_address} CPUs=8 RealMemory=4000\n\
             PartitionName=all Nodes=n1 Default=YES State=UP\nPartitionName=closed Nodes=n1 State=DOWN\n",
            ports[0], ports[1]
        );
        fs::write(cluster.configuration(), settings)?;
        fs::write(home.join("key"), lmake_proto::remote::Secret::new()?.to_bytes())?;
        fs::set_permissions(home.join("key"), fs::Permissions::from_mode(0o600))?;
        let files =
            [("key-file", "key"), ("socket", "munge.sock"), ("pid-file", "munge.pid"), ("seed-file", "seed")];
        let files = files.map(|(option, file)| format!("--{option}={folder}/{file}"));
        cluster.spawn(cluster.command("munged").args(["-F", "-f"]).args(files))?;
        wait_until("munged", || home.join("munge.sock").exists())?;
        cluster.spawn(cluster.command("slurmctld").arg("-D"))?;
        cluster.spawn(cluster.command_at(node, "slurmd").args(["-D", "-N", "n1"]))?;
        wait_until("an idle node", || cluster.ask("sinfo").contains("idle"))?;
        Ok(cluster)
    }

    /// The value of `SLURM_CONF`.
    pub fn configuration(&self) -> PathBuf {
        self.home.path().join("slurm.conf")
    }

    fn command(&self, program: &str) -> Command {
        self.command_at(&self.controller, program)
    }

    fn command_at(&self, place: &Place, program: &str) -> Command {
        let mut command = Command::new("env");
        command.args(&place.way_in).arg(program).env("SLURM_CONF", self.configuration()).stdin(Stdio::null());
        command
    }

    fn spawn(&mut self, command: &mut Command) -> io::Result<()> {
        self.daemons.push(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        Ok(())
    }

    /// What one of Slurm's commands prints.
    pub fn ask(&self, line: &str) -> String {
        let output = self.command("sh").args(["-c", line]).output();
        output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.ask("scancel --me");
        let _ = wait_until("an empty queue", || self.ask("squeue -h").is_empty());
        for daemon in self.daemons.iter_mut().rev() {
            let _ = kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM);
            let _ = daemon.wait();
        }
    }
}
