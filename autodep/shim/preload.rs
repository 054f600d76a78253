//! Life under `LD_PRELOAD`: the loader binds the hooks, and the shim finds out what it has loaded.

use crate::imports::{IMPORTS, remember_environment, variable};
use crate::intercept::{Next, announce_library};
use crate::job::Job;
use crate::runtime::text;
use crate::symbols::Object;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(i32, *const u64, *mut u64) = start;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = report_libraries;

extern "C" fn start(_count: i32, _arguments: *const u64, environment: *mut u64) {
    // Only glibc passes arguments to constructors.
    if !IMPORTS.glibc_debug.is_null() {
        remember_environment(environment);
    }
    report_libraries();
}

/// AddressSanitizer refuses to start if a library comes before its own, unless it is told not to check.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const core::ffi::c_char {
    c"verify_asan_link_order=0".as_ptr()
}

/// The definition of `name` that the process would use without us.
pub fn find_next(name: &[u8]) -> Option<Next> {
    unsafe extern "C" {
        static _DYNAMIC: [u64; 2];
    }
    // SAFETY: the list is the loader's. It starts with the objects that are never unloaded, and we stop
    // at the C library, which is one of them.
    unsafe {
        let debug = IMPORTS.glibc_debug.as_ref().or_else(|| IMPORTS.musl_debug.as_ref()?.as_ref())?;
        let objects = core::iter::successors(debug.first.as_ref(), |object: &&Object| object.next.as_ref());
        let mut is_past_c_library = false;
        for object in objects.skip_while(|object| object.dynamic != &raw const _DYNAMIC).skip(1) {
            if let Some(address) = object.find(name, |_| ()) {
                return Some(Next { address, is_plain: object.is_c_library() });
            }
            // Before glibc 2.34, `dlopen` lives in a library that may come later.
            is_past_c_library |= object.is_c_library();
            if is_past_c_library && !name.starts_with(b"dl") {
                break;
            }
        }
    }
    None
}

/// With no net, nothing sees the loader at work: tell what it has found, and where it looked first.
pub extern "C" fn report_libraries() {
    type Visitor = extern "C" fn(&[u64; 2], usize, &Job) -> i32;
    extern "C" fn visit(&[_base, path]: &[u64; 2], _size: usize, job: &Job) -> i32 {
        // SAFETY: the loader keeps the name while it calls us.
        let path = unsafe { text(path) };
        if path.contains(&b'/') {
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
            // The loader and the shim were named by their paths.
            if !name.starts_with(b"ld-") && !name.starts_with(b"lmake-") {
                report_search(job, name);
            }
            announce_library(job, path.as_ptr() as u64);
        }
        0
    }
    if let Some(job) = Job::current().filter(|job| !job.has_net)
        && let Some(next) = find_next(b"dl_iterate_phdr")
    {
        // SAFETY: that is the type of `dl_iterate_phdr`.
        let iterate =
            unsafe { core::mem::transmute::<u64, extern "C" fn(Visitor, &Job) -> i32>(next.address) };
        iterate(visit, job);
    }
}

fn report_search(job: &Job, library: &[u8]) {
    let Some(directories) = variable(b"LD_LIBRARY_PATH").filter(|value| !value.is_empty()) else { return };
    for directory in directories.split(|&byte| byte == b':') {
        let directory = if directory.is_empty() { b"." } else { directory };
        let mut path = [0; crate::shared::PATH_MAX];
        if directory.len() + library.len() + 1 < path.len() {
            path.iter_mut()
                .zip(directory.iter().chain(b"/").chain(library))
                .for_each(|(to, from)| *to = *from);
            announce_library(job, path.as_ptr() as u64);
        }
    }
}
