//! The few symbols that the shim takes from its process. All are weak, so it loads with any C library, or none.

use core::sync::atomic::{AtomicPtr, AtomicU8, Ordering::Relaxed};

use crate::runtime::text;

#[repr(C)]
pub struct Imports {
    pub errno_location: Option<extern "C" fn() -> *mut i32>,
    pub malloc: Option<extern "C" fn(usize) -> *mut u8>,
    environ: Option<&'static AtomicPtr<u64>>,
    /// The loader's `r_debug`, as glibc and as musl give it.
    pub glibc_debug: *const Debug,
    pub musl_debug: *const *const Debug,
    pub single_threaded: Option<&'static AtomicU8>,
}

#[repr(C)]
pub struct Debug {
    version: i32,
    pub first: *const crate::symbols::Object,
}

// Stable Rust cannot declare a weak symbol.
core::arch::global_asm!(
    ".pushsection .data",
    ".balign 8",
    ".globl lmake_imports",
    ".hidden lmake_imports",
    "lmake_imports:",
    #[cfg(not(audit))]
    ".irp name, __errno_location, malloc, environ, _r_debug, _dl_debug_addr, __libc_single_threaded\n.weak \\name\n.quad \\name\n.endr",
    // An auditor has a namespace of its own, with no C library in it.
    #[cfg(audit)]
    ".zero 48",
    ".popsection",
);

unsafe extern "C" {
    #[link_name = "lmake_imports"]
    pub safe static IMPORTS: Imports;
}

static FIRST_ENVIRONMENT: AtomicPtr<u64> = AtomicPtr::new(core::ptr::null_mut());

/// Gives the environment to use when the C library has not set `environ`.
pub fn remember_environment(environment: *mut u64) {
    FIRST_ENVIRONMENT.store(environment, Relaxed);
}

/// The value of a variable, which a NUL follows.
pub fn variable(name: &[u8]) -> Option<&'static [u8]> {
    let current = IMPORTS.environ.map(|environ| environ.load(Relaxed)).filter(|current| !current.is_null());
    let mut entry = current.unwrap_or(FIRST_ENVIRONMENT.load(Relaxed));
    // SAFETY: an environment is an array of strings that ends with a null pointer.
    unsafe {
        while !entry.is_null() && *entry != 0 {
            if name.first() == (*entry as *const u8).as_ref()
                && let Some([b'=', value @ ..]) = text(*entry).strip_prefix(name)
            {
                return Some(value);
            }
            entry = entry.add(1);
        }
    }
    None
}

pub fn set_errno(error: i64) {
    if let Some(location) = IMPORTS.errno_location {
        // SAFETY: the C library gives the address of this thread's `errno`.
        unsafe { *location() = error as i32 };
    }
}
