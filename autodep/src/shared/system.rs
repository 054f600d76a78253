//! System calls that leave `errno` alone, and can tell the kernel net that they are already reported.
//!
//! The mark is in the sixth argument: a cookie, XOR the low half of the address that the call returns to.
//! Tied to that address, a value left in the register (a signal handler starts with it) marks no other call.

use core::arch::asm;

/// Returns the result, or minus the error number.
///
/// # Safety
/// As for the system call itself, which must take at most five arguments.
#[cfg(target_arch = "x86_64")]
#[inline]
pub unsafe fn marked(cookie: u64, number: u64, arguments: [u64; 5]) -> i64 {
    let result;
    // SAFETY: the caller answers for the call; every register that changes is declared.
    unsafe {
        asm!(
            "lea r9d, [rip + 2f]",
            "xor r9, rcx",
            "syscall",
            "2:",
            "xor r9d, r9d",
            inlateout("rax") number => result,
            in("rdi") arguments[0],
            in("rsi") arguments[1],
            in("rdx") arguments[2],
            in("r10") arguments[3],
            in("r8") arguments[4],
            inout("rcx") cookie => _,
            out("r9") _,
            out("r11") _,
            options(nostack),
        );
    }
    result
}

/// Returns the result, or minus the error number.
///
/// # Safety
/// As for the system call itself, which must take at most five arguments.
#[cfg(target_arch = "aarch64")]
#[inline]
pub unsafe fn marked(cookie: u64, number: u64, arguments: [u64; 5]) -> i64 {
    let result;
    // SAFETY: the caller answers for the call; every register that changes is declared.
    unsafe {
        asm!(
            "adr x5, 2f",
            "mov w5, w5",
            "eor x5, x5, {cookie}",
            "svc 0",
            "2:",
            "mov x5, xzr",
            cookie = in(reg) cookie,
            in("x8") number,
            inlateout("x0") arguments[0] => result,
            in("x1") arguments[1],
            in("x2") arguments[2],
            in("x3") arguments[3],
            in("x4") arguments[4],
            out("x5") _,
            options(nostack),
        );
    }
    result
}
