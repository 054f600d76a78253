//! How a client finds the server of a repository, and the greeting that every build of lmake understands.
//!
//! The socket is abstract and named after the root's inode: it works for a path of any length, leaves
//! nothing behind, and binding it elects one server. The client that wins the bind starts
//! `lmake-server ROOT [STATE]` with the listening socket as its standard input. Both ends check the peer's uid.
//!
//! On a connection, the client sends a `Hello` and a `Request` at once. The server sends a `Welcome`
//! and, if that is `Ready`, `Reply`s up to `Reply::Exit`. A client that shuts down its writing half, or
//! goes away, interrupts its request. A connection that ends before the `Welcome` is tried again.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub const SERVER_PROGRAM: &str = "lmake-server";
pub const RUNNER_PROGRAM: &str = "lmake-runner";

/// Explicit flows have a server for each directory of `state`.
pub fn address(root: &Path, state: Option<&Path>) -> io::Result<SocketAddr> {
    let metadata = root.metadata()?;
    let state =
        state.map(|state| format!("/{:x}", xxh3_64(crate::path::as_bytes(state)))).unwrap_or_default();
    SocketAddr::from_abstract_name(format!("lmake/{:x}/{:x}{state}", metadata.dev(), metadata.ino()))
}

/// The folder of executables that this process comes from.
pub fn program_directory() -> io::Result<PathBuf> {
    let mut path = std::env::current_exe()?;
    path.pop();
    Ok(path)
}

/// Tells one build of lmake from another, from its `lmake-server` file.
pub fn build_identity(server_program: &Path) -> io::Result<u64> {
    let metadata = server_program.metadata()?;
    let fields = [metadata.size(), metadata.mtime() as u64, metadata.mtime_nsec() as u64];
    Ok(xxh3_64(fields.map(u64::to_le_bytes).as_flattened()))
}

/// Its encoding never changes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Hello {
    /// A `Request` follows.
    Request { build: u64 },
    /// Nothing follows. The server kills its jobs, saves its store, and closes the connection as it exits.
    Stop,
}

/// Its encoding never changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Welcome {
    Ready,
    /// This server is exiting: wait for the connection to close, and start another.
    Leaving,
    /// For the user's eyes, with the way out.
    Refused(String),
    /// It will make way once its builds are over: say this, and try again. Only a client of the same build gets it.
    Busy(String),
}
