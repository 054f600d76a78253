//! Compiles the shim, which the crate embeds.
//!
//! Cargo cannot depend on a shared library, nor give one package its own panic strategy, so this calls rustc.

use std::env;
use std::path::PathBuf;
use std::process::Command;

// Never compiled from here: this is how rustfmt finds it.
#[cfg(any())]
#[path = "shim/lib.rs"]
mod shim;

/// Every process of every job loads the shim, so it has few segments, no libraries and no start files.
const LINKER_OPTIONS: &str = "-Wl,--no-undefined,-Bsymbolic,--hash-style=gnu,--build-id=none,\
                              -z,norelro,-z,noseparate-code,-z,nodelete";

fn main() {
    println!("cargo::rerun-if-changed=shim");
    println!("cargo::rerun-if-changed=src/shared");
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("cargo sets {name}"));
    for (name, options) in [("preload.so", &[][..]), ("audit.so", &["--cfg", "audit"])] {
        // Under `cargo clippy`, the wrapper is clippy.
        let wrapper = env::var_os("RUSTC_WORKSPACE_WRAPPER").filter(|wrapper| !wrapper.is_empty());
        let mut rustc = Command::new(wrapper.as_ref().unwrap_or(&variable("RUSTC")));
        rustc.args(wrapper.map(|_| variable("RUSTC")));
        rustc.args(["shim/lib.rs", "--crate-name=lmake_shim", "--crate-type=cdylib", "--edition=2024"]);
        rustc.args([
            "-Copt-level=2",
            "-Cforce-unwind-tables=no",
            "-Cpanic=abort",
            "-Clto=fat",
            "-Ccodegen-units=1",
            "-Cstrip=symbols",
        ]);
        rustc.args(["-Clink-arg=-nostdlib", &format!("-Clink-arg={LINKER_OPTIONS}")]);
        rustc
            .args(["--check-cfg=cfg(audit,prove_no_panic,test)", "-Wclippy::undocumented_unsafe_blocks"])
            .args(options);
        // Another optimizer may miss the proof, which must not stop an installation.
        if variable("PROFILE") == "debug" {
            rustc.args(["--cfg", "prove_no_panic"]);
        }
        // Those choose their instructions at run time, by a call to the C library.
        if variable("CARGO_CFG_TARGET_ARCH") == "aarch64" {
            rustc.arg("-Ctarget-feature=-outline-atomics");
        }
        rustc.arg("--target").arg(variable("TARGET"));
        if let Ok(linker) = env::var("RUSTC_LINKER") {
            rustc.arg(format!("-Clinker={linker}"));
        }
        rustc.arg("-o").arg(PathBuf::from(variable("OUT_DIR")).join(name));
        // lld ignores `noseparate-code`, and an older GNU ld does not know its word for that.
        let mut for_lld = Command::new(rustc.get_program());
        for_lld.args(rustc.get_args()).arg("-Clink-arg=-Wl,--no-rosegment");
        let is_built =
            for_lld.output().is_ok_and(|output| output.status.success() && output.stderr.is_empty());
        assert!(is_built || rustc.status().expect("rustc starts").success(), "the shim does not compile");
    }
}
