//! Runs our code before a function of the C library, then jumps to it with the registers and stack untouched.
//!
//! A wrapper would not do: `execl` has any number of arguments, and `dlopen` looks at who called it.

/// Returned in two registers.
#[repr(C)]
pub struct Verdict {
    /// Where to jump, or 0 to return `result` to the caller.
    target: u64,
    result: u64,
}

impl Verdict {
    pub fn forward(target: u64) -> Self {
        Self { target, result: 0 }
    }

    pub fn answer(result: u64) -> Self {
        Self { target: 0, result }
    }
}

/// The body of a naked function that asks `$before(&Arguments) -> Verdict` what to do.
#[cfg(target_arch = "x86_64")]
macro_rules! enter {
    ($before:path) => {
        core::arch::naked_asm!("lea r11, [rip + {}]", "jmp {}", sym $before, sym $crate::trampoline::consult)
    };
}

#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
pub unsafe extern "C" fn consult() {
    core::arch::naked_asm!(
        "push rax; push r9; push r8; push rcx; push rdx; push rsi; push rdi",
        "mov rdi, rsp",
        "call r11",
        "mov r11, rax; mov r10, rdx",
        "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rax",
        "test r11, r11",
        "jz 2f",
        "jmp r11",
        "2: mov rax, r10",
        "ret",
    )
}

#[cfg(target_arch = "aarch64")]
macro_rules! enter {
    ($before:path) => {
        core::arch::naked_asm!("adr x9, {}", "b {}", sym $before, sym $crate::trampoline::consult)
    };
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
pub unsafe extern "C" fn consult() {
    core::arch::naked_asm!(
        "stp x29, x30, [sp, -80]!",
        "stp x0, x1, [sp, 16]; stp x2, x3, [sp, 32]; stp x4, x5, [sp, 48]; stp x6, x7, [sp, 64]",
        "add x0, sp, 16",
        "blr x9",
        "mov x16, x0; mov x17, x1",
        "ldp x0, x1, [sp, 16]; ldp x2, x3, [sp, 32]; ldp x4, x5, [sp, 48]; ldp x6, x7, [sp, 64]",
        "ldp x29, x30, [sp], 80",
        "cbz x16, 2f",
        "br x16",
        "2: mov x0, x17",
        "ret",
    )
}

pub(crate) use enter;
