//! Links the programs at a fixed address.
//!
//! Unicode tables hold 15,000 pointers, and to relocate them would be a third of a client's start.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|library| library == "gnu") {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
