//! Programs that glibc's loader does not start are traced completely, or refused by name.

use lmake_proto::job::Method;

use super::rig::{COMPLETE_METHODS, Rig};
use crate::harness::{lacks_tool, skip};

const GUEST_ROOT: &str = "/usr/aarch64-linux-gnu";

fn with_musl_program(method: Method) -> Rig {
    let source = r#"int main() { return !fopen("data", "r") || !access("absent", 0); }"#;
    Rig::new(method, &format!("echo > data; echo '{source}' | musl-gcc -w -include stdio.h -xc - -o ../musl"))
}

#[test]
fn musl_program_is_traced_but_for_ld_audit_which_refuses_it() {
    if lacks_tool("musl-gcc") {
        return;
    }
    for method in [Method::Auto, Method::Ptrace, Method::LdPreload] {
        with_musl_program(method).sh("../musl").is("data< absent?");
    }
    with_musl_program(Method::LdAudit)
        .try_sh("../musl")
        .gave_up("musl is linked with musl, so ld_audit cannot");
}

#[test]
fn guest_of_qemu_is_traced_in_silence_or_refused() {
    if lacks_tool("qemu-aarch64") {
        return;
    }
    if !std::path::Path::new(GUEST_ROOT).exists() {
        return skip("there is no C library for aarch64");
    }
    // The guest's loader opens the program, which is the C library itself.
    let setup = format!("cp {GUEST_ROOT}/lib/libc.so.6 guest");
    let script = format!("qemu-aarch64 -L {GUEST_ROOT} {GUEST_ROOT}/lib/ld-linux-aarch64.so.1 ./guest");
    for method in COMPLETE_METHODS {
        Rig::new(method, &setup).sh(&script).has("guest<");
    }
    for method in [Method::LdPreload, Method::LdAudit] {
        Rig::new(method, &setup)
            .try_sh(&script)
            .gave_up("qemu-aarch64 is qemu, or a program for another processor");
    }
}
