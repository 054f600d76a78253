//! The functions of the C library that the shim stands before, and what each one means.
//!
//! Under the net, a function that is missing here is only slower. But a signal can interrupt a call while
//! the net holds it, so the functions that never fail that way untraced are marked `retry`.

use crate::intercept::Meaning::{Exactly, Includes, Nothing, OpenStream, RealPath, StatOpenFile, Unload};
use crate::intercept::{Failure, Hook, Meaning, search_arguments};
use crate::kernel::*;
use crate::runtime::text;
use crate::shared::call::Call::{self, Descriptor, Following, NotFollowing, WithFlags};
use crate::shared::call::Operation::{self, *};
use crate::shared::call::*;
use crate::trampoline::{Verdict, enter};

const HERE: u64 = AT_FDCWD as u64;

macro_rules! hooks {
    ($($(#[retry($failure:ident)])? $($name:ident)|+ ($($argument:pat),*) => $meaning:expr;)*) => {
        $(hooks!(@each [$($name)+] [$($argument,)* ..] $meaning, None $(.or(Some(Failure::$failure)))?);)*

        /// Visits each hook with its name and the address of its entry.
        #[cfg(audit)]
        pub fn for_each_hook(visit: &dyn Fn(&Hook, &[u8], u64)) {
            $($(visit(&$name::HOOK, stringify!($name).as_bytes(), $name::$name as *const () as u64);)+)*
        }
    };
    (@each [$($name:ident)+] $arguments:tt $meaning:expr, $retry:expr) => {$(
        mod $name {
            use super::*;

            pub static HOOK: Hook = Hook::new();

            extern "C" fn before(arguments: &Arguments) -> Verdict {
                let $arguments = *arguments;
                HOOK.intercept(stringify!($name).as_bytes(), $meaning, $retry, arguments)
            }

            #[unsafe(naked)]
            #[cfg_attr(not(audit), unsafe(no_mangle))]
            pub unsafe extern "C" fn $name() {
                enter!(before)
            }
        }
    )+};
}

hooks! {
    open | open64 (path, flags, mode) => opening(HERE, path, flags, mode);
    openat | openat64 (directory, path, flags, mode) => opening(directory, path, flags, mode);
    __open_2 | __open64_2 (path, flags) => opening_checked(HERE, path, flags);
    __openat_2 | __openat64_2 (directory, path, flags) => opening_checked(directory, path, flags);
    creat | creat64 (path, mode) => opening(HERE, path, O_WRONLY | O_CREAT | O_TRUNC, mode);
    fopen | fopen64 (path, mode) => OpenStream(path, mode, stream_flags(mode));
    freopen | freopen64 (path, mode) => Includes(Call::Open, [HERE, path, stream_flags(mode), 0, 0]);
    posix_spawn_file_actions_addopen (_, _, path, flags) => Includes(Call::Open, [HERE, path, flags, 0, 0]);
    #[retry(MinusOne)]
    truncate | truncate64 (path, size) => following(if size == 0 { Truncate } else { Update }, path);

    stat | stat64 (path, buffer) => inspecting(HERE, path, buffer, 0);
    lstat | lstat64 (path, buffer) => inspecting(HERE, path, buffer, AT_SYMLINK_NOFOLLOW);
    fstatat | fstatat64 (directory, path, buffer, flags) => inspecting(directory, path, buffer, flags);
    fstat | fstat64 (descriptor, buffer) => StatOpenFile(descriptor, buffer);
    #[retry(MinusOne)]
    __xstat | __xstat64 (_, path) => following(Inspect, path);
    #[retry(MinusOne)]
    __lxstat | __lxstat64 (_, path) => Includes(NotFollowing(Inspect), [HERE, path, 0, 0, 0]);
    #[retry(MinusOne)]
    __fxstatat | __fxstatat64 (_, directory, path, _, flags) =>
        Includes(WithFlags(Inspect, 2), [directory, path, flags, 0, 0]);
    statx (directory, path, flags, mask, buffer) =>
        Exactly(STATX, WithFlags(Inspect, 2), [directory, path, flags, mask, buffer]);
    access (path, mode) => checking(HERE, path, mode, 0);
    faccessat (directory, path, mode, flags) => checking(directory, path, mode, flags);
    #[retry(MinusOne)]
    eaccess | euidaccess | statfs | statfs64 | statvfs | statvfs64 (path) => following(Inspect, path);
    #[retry(Null)]
    __realpath_chk (path) => following(Inspect, path);
    #[retry(Null)]
    realpath (path, buffer) => RealPath(path, buffer);
    #[retry(Null)]
    canonicalize_file_name (path) => RealPath(path, 0);
    readlink (path, buffer, size) => reading_link(HERE, path, buffer, size);
    readlinkat (directory, path, buffer, size) => reading_link(directory, path, buffer, size);
    #[retry(MinusOne)]
    __readlink_chk (path) => Includes(NotFollowing(ReadLink), [HERE, path, 0, 0, 0]);
    #[retry(MinusOne)]
    __readlinkat_chk (directory, path) => Includes(NotFollowing(ReadLink), [directory, path, 0, 0, 0]);

    chdir (path) => Exactly(CHDIR, Following(Enter), [HERE, path, 0, 0, 0]);
    #[retry(MinusOne)]
    fchdir () => Nothing;
    #[retry(Null)]
    opendir (path) => Meaning::OpenDirectory(path);
    #[retry(Null)]
    readdir | readdir64 (stream) => Meaning::ReadDirectory(stream);
    scandir | scandir64 (path) => following(List, path);
    scandirat | scandirat64 (directory, path) => Includes(Following(List), [directory, path, 0, 0, 0]);
    #[retry(Null)]
    fdopendir (descriptor) => Includes(Descriptor(List), [descriptor, 0, 0, 0, 0]);
    #[retry(MinusOne)]
    getdents64 (descriptor) => Includes(Descriptor(List), [descriptor, 0, 0, 0, 0]);

    mkdir (path, mode) => Exactly(MKDIRAT, NotFollowing(CreateNew), [HERE, path, mode, 0, 0]);
    mkdirat (directory, path, mode) => Exactly(MKDIRAT, NotFollowing(CreateNew), [directory, path, mode, 0, 0]);
    unlink (path) => removing(HERE, path, 0);
    rmdir (path) => removing(HERE, path, AT_REMOVEDIR);
    unlinkat (directory, path, flags) => removing(directory, path, flags);
    #[retry(MinusOne)]
    remove (path) => Includes(NotFollowing(Remove), [HERE, path, 0, 0, 0]);
    rename (from, to) => Exactly(RENAMEAT, Call::Rename, [HERE, from, HERE, to, 0]);
    renameat (source, from, target, to) => Exactly(RENAMEAT, Call::Rename, [source, from, target, to, 0]);
    #[retry(MinusOne)]
    renameat2 (source, from, target, to, flags) => Includes(Call::Rename, [source, from, target, to, flags]);
    link (from, to) => Exactly(LINKAT, Call::Link, [HERE, from, HERE, to, 0]);
    linkat (source, from, target, to, flags) => Exactly(LINKAT, Call::Link, [source, from, target, to, flags]);
    symlink (content, path) => Exactly(SYMLINKAT, Call::Symlink, [content, HERE, path, 0, 0]);
    symlinkat (content, directory, path) => Exactly(SYMLINKAT, Call::Symlink, [content, directory, path, 0, 0]);
    chmod (path, mode) => Exactly(FCHMODAT, Following(SetMode), [HERE, path, mode, 0, 0]);
    #[retry(MinusOne)]
    fchmodat (directory, path, _, flags) => Includes(WithFlags(SetMode, 2), [directory, path, flags, 0, 0]);
    #[retry(MinusOne)]
    fchmod (descriptor) => Includes(Descriptor(SetMode), [descriptor, 0, 0, 0, 0]);
    #[retry(MinusOne)]
    utime | utimes | chown (path) => following(Touch, path);
    #[retry(MinusOne)]
    futimens () => Nothing;
    #[retry(MinusOne)]
    fchownat (directory, path, _, _, flags) => Includes(WithFlags(Touch, 2), [directory, path, flags, 0, 0]);
    #[retry(MinusOne)]
    utimensat (directory, path, _, flags) => Includes(WithFlags(Touch, 2), [directory, path, flags, 0, 0]);
    mkstemp | mkstemp64 | mkostemp | mkostemp64 | mkstemps | mkstemps64 | mkostemps | mkostemps64
        (template, second, third) => Meaning::Temporary([template, second, third]);

    #[retry(MinusOne)]
    execve | execv (path) => following(Execute, path);
    execl | execle (path) => following(Execute, path);
    #[retry(MinusOne)]
    execvp | execvpe (name) => Meaning::SearchProgram(name);
    execlp (name) => searching(name);
    #[retry(MinusOne)]
    execveat (directory, path, _, _, flags) => Includes(WithFlags(Execute, 2), [directory, path, flags, 0, 0]);
    #[retry(MinusOne)]
    fexecve (descriptor) => Includes(Descriptor(Execute), [descriptor, 0, 0, 0, 0]);
    posix_spawn (_, path) => following(Execute, path);
    posix_spawnp (_, name) => searching(name);
    system | popen () => following(Execute, c"/bin/sh".as_ptr() as u64);
    dlopen (path) => loading(path);
    dlclose () => Unload;
    fork () => Meaning::Fork;
    setlocale (_, name) => Meaning::SetLocale(name);
    syscall (number, first, second, third, fourth, fifth) => by_number(number, [first, second, third, fourth, fifth]);
}

/// Node.js and some Rust crates make recent calls by number, as older C libraries lack them.
fn by_number(number: u64, arguments: [u64; 5]) -> Meaning {
    match number {
        OPENAT => Includes(Call::Open, arguments),
        STATX => Includes(WithFlags(Inspect, 2), arguments),
        RENAMEAT2 => Includes(Call::Rename, arguments),
        _ => Nothing,
    }
}

fn following(operation: Operation, path: u64) -> Meaning {
    Includes(Following(operation), [HERE, path, 0, 0, 0])
}

fn opening(directory: u64, path: u64, flags: u64, mode: u64) -> Meaning {
    Exactly(OPENAT, Call::Open, [directory, path, flags, mode, 0])
}

/// The fortified `open`, which has no mode, and aborts if one is needed.
fn opening_checked(directory: u64, path: u64, flags: u64) -> Meaning {
    if flags & O_CREAT == 0 { opening(directory, path, flags, 0) } else { Nothing }
}

fn stream_flags(mode: u64) -> u64 {
    // SAFETY: the C library is about to read the same string.
    let letters = unsafe { text(mode) }.iter().take_while(|&&letter| letter != b',');
    letters.fold(0, |flags, letter| match letter {
        b'w' => flags | O_WRONLY | O_CREAT | O_TRUNC,
        b'a' => flags | O_CREAT,
        b'+' => flags | O_RDWR,
        b'e' => flags | O_CLOEXEC,
        b'x' => flags | O_EXCL,
        _ => flags,
    })
}

fn inspecting(directory: u64, path: u64, buffer: u64, flags: u64) -> Meaning {
    Exactly(FSTATAT, WithFlags(Inspect, 3), [directory, path, buffer, flags, 0])
}

fn checking(directory: u64, path: u64, mode: u64, flags: u64) -> Meaning {
    let number = if flags as u32 == 0 { FACCESSAT } else { FACCESSAT2 };
    Exactly(number, WithFlags(Inspect, 3), [directory, path, mode, flags, 0])
}

fn reading_link(directory: u64, path: u64, buffer: u64, size: u64) -> Meaning {
    Exactly(READLINKAT, NotFollowing(ReadLink), [directory, path, buffer, size, 0])
}

fn removing(directory: u64, path: u64, flags: u64) -> Meaning {
    Exactly(UNLINKAT, NotFollowing(Remove), [directory, path, flags, 0, 0])
}

fn searching(name: u64) -> Meaning {
    Includes(Call::Search, search_arguments(name))
}

/// A name with no slash is searched for, and shows up among the loaded libraries.
fn loading(path: u64) -> Meaning {
    // SAFETY: the loader is about to read the same string.
    if unsafe { text(path) }.contains(&b'/') { following(Read, path) } else { Nothing }
}
