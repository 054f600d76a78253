//! Tells the runner about an access, by the cheapest way that is right.
//!
//! A read goes into the journal, and the process carries on. Before a change, the process waits until the
//! runner has caught up: so the runner resolves each path among the links and directories that it met.

use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::SeqCst;

use crate::job::Job;
use crate::kernel::{self, EFAULT, EINTR, ENAMETOOLONG, ENOENT, Stat};
use crate::runtime::text;
use crate::shared::call::{AT_FDCWD, AT_SYMLINK_NOFOLLOW, O_CLOEXEC, Operation, Place, Request};
use crate::shared::journal::{AUTO_MKDIR, Entry, IGNORE_LISTINGS, IGNORE_STAT, Outcome, ROOTS_VARY};
use crate::shared::system::marked;
use crate::shared::{DOORBELL, SHIM_TAG};

/// Signal handlers have small stacks. A longer directory name is left to the runner to find.
pub type Buffer = MaybeUninit<[u8; 768]>;

impl Job {
    pub fn wants(&self, operation: Operation) -> bool {
        let ignored = match operation {
            Operation::Inspect => self.has_setting(IGNORE_STAT),
            Operation::List => self.has_setting(IGNORE_LISTINGS),
            _ => false,
        };
        !ignored && !self.is_over()
    }

    pub fn must_wait_for(&self, operation: Operation) -> bool {
        !operation.can_be_late() || operation == Operation::Enter && self.has_setting(AUTO_MKDIR)
    }

    /// Reports a call that is still to be made, whose pointers may be bad.
    pub fn announce(&self, request: &Request) {
        if !self.wants(request.operation) {
            return;
        }
        let mut outcome = Outcome::UNKNOWN;
        for place in request.places().iter().filter(|place| !(place.may_be_empty && place.path == 0)) {
            let mut stat = Stat::default();
            let flags = if place.follow { 0 } else { AT_SYMLINK_NOFOLLOW };
            let arguments = [place.directory as u64, place.path, &raw mut stat as u64, flags, 0];
            // SAFETY: the kernel checks the path, and `stat` has room for the answer.
            outcome = match unsafe { self.call(kernel::FSTATAT, arguments) } {
                EFAULT => return,
                ENAMETOOLONG if request.operation != Operation::Search => return,
                ENOENT if !place.may_be_empty => Outcome::ABSENT,
                0 => Outcome(stat.inode()),
                _ => Outcome::UNKNOWN,
            };
        }
        // SAFETY: the kernel has just read the paths.
        unsafe { self.report(request, outcome) }
    }

    /// # Safety
    /// The paths of `request` are null or readable.
    pub unsafe fn report(&self, request: &Request, outcome: Outcome) {
        let path = |index: usize| request.places().get(index).map_or(0, |place| place.path);
        // SAFETY: the caller's promise.
        let paths = unsafe { [text(path(0)), text(path(1))] };
        let names_nothing = paths[0].is_empty()
            && (!request.places[0].may_be_empty || request.operation == Operation::Inspect);
        if names_nothing || paths[0] == b"/dev/null" {
            return;
        }
        let delivered = if self.note(request, paths, outcome).is_some() {
            !self.must_wait_for(request.operation) || self.ring(0) || self.send(request, paths)
        } else {
            self.ring(request.to_words().as_ptr() as u64) || self.send(request, paths)
        };
        if !delivered && let Some(journal) = self.journal {
            journal.header().lost.store(1, SeqCst);
        }
    }

    /// Writes to the journal, unless the runner has to look at this process to understand the paths.
    pub fn note(&self, request: &Request, paths: [&[u8]; 2], outcome: Outcome) -> Option<()> {
        let Request { operation, places: [first, second] } = *request;
        let goes_by_socket = !self.has_net && self.must_wait_for(operation);
        if goes_by_socket || self.has_setting(ROOTS_VARY) {
            return None;
        }
        let mut buffers = [Buffer::uninit(); 2];
        let [first_buffer, second_buffer] = &mut buffers;
        let starts = [
            self.start_of(first, paths[0], first_buffer)?,
            if operation.has_two_paths() { self.start_of(second, paths[1], second_buffer)? } else { &[] },
        ];
        let length = |index: usize| u16::try_from(starts[index].len() + paths[index].len()).ok();
        let entry = Entry {
            operation: operation as u8,
            follow: [first.follow.into(), second.follow.into()],
            lengths: [length(0)?, length(1)?],
            outcome: outcome.0,
        };
        self.journal?.append(entry, &[starts[0], paths[0], starts[1], paths[1]]).then_some(())
    }

    /// What to put before `path` to make it absolute.
    fn start_of<'a>(&self, place: Place, path: &[u8], buffer: &'a mut Buffer) -> Option<&'a [u8]> {
        if path.is_empty() || depends_on_process(path) {
            return None;
        }
        if path.starts_with(b"/") {
            return Some(&[]);
        }
        let length = self.name_of(place.directory, buffer)?.len();
        // SAFETY: `name_of` has filled `length` bytes, and left room for one more.
        let start = unsafe {
            buffer.as_mut_ptr().cast::<u8>().add(length).write(b'/');
            core::slice::from_raw_parts(buffer.as_ptr().cast::<u8>(), length + 1)
        };
        (!start.starts_with(b"/proc/") && !start.starts_with(b"/dev/")).then_some(start)
    }

    /// The absolute name of an open file, or of the current directory. It never fills `buffer`.
    pub fn name_of<'a>(&self, descriptor: i32, buffer: &'a mut Buffer) -> Option<&'a [u8]> {
        let (address, room) = (buffer.as_mut_ptr() as u64, size_of::<Buffer>() as u64);
        let length = if descriptor == AT_FDCWD {
            // SAFETY: the buffer has that much room.
            unsafe { self.call(kernel::GETCWD, [address, room, 0, 0, 0]) - 1 }
        } else {
            let mut link = *b"/proc/thread-self/fd/\0\0\0\0\0\0\0\0\0\0\0";
            let mut rest = u32::try_from(descriptor).ok()?;
            let digits = rest.checked_ilog10().unwrap_or(0) as usize + 1;
            for digit in link.get_mut(21..21 + digits)?.iter_mut().rev() {
                *digit = b'0' + (rest % 10) as u8;
                rest /= 10;
            }
            // SAFETY: `link` is terminated, and the buffer has that much room.
            unsafe {
                self.call(kernel::READLINKAT, [AT_FDCWD as u64, link.as_ptr() as u64, address, room, 0])
            }
        };
        let length = u64::try_from(length).ok().filter(|&length| length < room)?;
        // SAFETY: the kernel has written that many bytes.
        let name = unsafe { core::slice::from_raw_parts(address as *const u8, length as usize) };
        (name.starts_with(b"/") && !name.ends_with(b" (deleted)")).then_some(name)
    }

    /// Waits for the runner through the net, which is several times faster than the socket.
    fn ring(&self, request: u64) -> bool {
        let arguments = [DOORBELL as u64, c"".as_ptr() as u64, 0, request, 0];
        // SAFETY: if the kernel ever gets this call, it refuses the empty path.
        self.has_net && uninterrupted(|| unsafe { marked(0, kernel::FACCESSAT, arguments) }) == 0
    }

    /// Connects anew each time: the job may close or reuse any descriptor that we would keep.
    fn send(&self, request: &Request, paths: [&[u8]; 2]) -> bool {
        const AF_UNIX: u64 = 1;
        const SOCK_STREAM: u64 = 1;
        let mut sized = *request;
        sized.places[0].path = paths[0].len() as u64;
        sized.places[1].path = paths[1].len() as u64;
        let words = sized.to_words();
        let size = 8 + size_of_val(&words) + paths[0].len() + paths[1].len();
        let head = [u64::from(u32::from_le_bytes(SHIM_TAG)) | (size as u64) << 32, self.serial()];
        // SAFETY: each pointer is to a live value of the size that comes with it, and the socket is ours.
        unsafe {
            let socket = self.call(kernel::SOCKET, [AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0, 0, 0]);
            let Ok(socket) = u64::try_from(socket) else { return false };
            let address = [socket, &raw const self.address as u64, self.address_size, 0, 0];
            let mut answer = 0_u8;
            let answer = [socket, &raw mut answer as u64, 1, 0, 0];
            let parts = [span(&head), span(&words), span(paths[0]), span(paths[1])];
            let delivered = uninterrupted(|| self.call(kernel::CONNECT, address)) == 0
                && self.send_parts(socket, &parts) == size as i64 + 8
                && uninterrupted(|| self.call(kernel::READ, answer)) == 1;
            self.call(kernel::CLOSE, [socket, 0, 0, 0, 0]);
            delivered
        }
    }

    /// # Safety
    /// Each part is the address and size of readable memory.
    unsafe fn send_parts(&self, socket: u64, parts: &[[u64; 2]]) -> i64 {
        const MSG_NOSIGNAL: u64 = 0x4000;
        let header = [0, 0, parts.as_ptr() as u64, parts.len() as u64, 0, 0, 0];
        // SAFETY: `header` is laid out as a `msghdr`, and each part as an `iovec`.
        uninterrupted(|| unsafe {
            self.call(kernel::SENDMSG, [socket, header.as_ptr() as u64, MSG_NOSIGNAL, 0, 0])
        })
    }
}

fn span<T>(values: &[T]) -> [u64; 2] {
    [values.as_ptr() as u64, size_of_val(values) as u64]
}

fn uninterrupted(call: impl Fn() -> i64) -> i64 {
    loop {
        match call() {
            EINTR => {}
            result => return result,
        }
    }
}

/// Whether `path` seems to go through `/proc/self` or the like, which may be gone when the runner looks.
fn depends_on_process(path: &[u8]) -> bool {
    let mut previous: &[u8] = &[];
    path.split(|&byte| byte == b'/').filter(|part| !matches!(part, [] | [b'.'])).any(|part| {
        matches!(
            (core::mem::replace(&mut previous, part), part),
            (b"proc", b"self" | b"thread-self" | [b'0'..=b'9', ..])
                | (b"dev", b"fd" | [b's', b't', b'd', ..])
        )
    })
}
