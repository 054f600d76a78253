//! The library that is loaded into a job's processes, through `LD_PRELOAD` or (built with `--cfg audit`)
//! `LD_AUDIT`, and reports the files that they name to the C library.
//!
//! It runs in signal handlers, between `vfork` and `exec`, and before anything is initialized. So it has no
//! heap, lock, panic or descriptor of its own, and changes `errno` only as the hooked function would.

#![no_std]
#![no_builtins]

mod composite;
mod directory;
mod hooks;
mod imports;
mod intercept;
mod job;
mod kernel;
#[cfg_attr(audit, path = "audit.rs")]
#[cfg_attr(not(audit), path = "preload.rs")]
mod loader;
mod locale;
mod real_path;
mod report;
mod runtime;
#[path = "../src/shared/mod.rs"]
mod shared;
mod symbols;
mod trampoline;
mod warm;
