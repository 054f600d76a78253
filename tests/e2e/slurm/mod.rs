//! The Slurm backend.

mod cluster;
mod network_files;
mod real;
mod stand_in;

const REMOTE: &str = "
lmake.config.heartbeat = 0.1
lmake.config.backends.slurm.address = '127.0.0.1'
class Remote(Rule):
    backend = 'slurm'
";
