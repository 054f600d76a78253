//! The ways in which accesses reach the runner: the journal, the socket, the kernel net and ptrace.

pub mod filter;
pub mod journal;
mod literal;
pub mod method;
pub mod net;
pub mod ptrace;
pub mod shim;
pub mod socket;
mod table;
pub mod trap;

/// A number that other runners will not pick.
fn random() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::process::id())
}
