//! A job whose Python is to leave a warm interpreter, if a copy of it would be as good as a fresh start.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bstr::{BStr, BString, ByteSlice};
use lmake_proto::job::{JobSpec, SEQUENCE_VARIABLE};
use lmake_proto::path::{as_bytes, as_path, below};
use lmake_proto::stamp::Moment;
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, recv, send, socketpair};
use nix::unistd::{Pid, getpgid, getsid};

use super::interpreter::Interpreter;
use crate::record::StartUp;
use crate::run::family;
use crate::run::plan::MAX_ARGUMENT_SIZE;
use crate::shared::{PATH_MAX, WARM_CHANNEL};
use crate::trace::trap::Observer;

const START: &str = include_str!("start.py");
/// The net may let the loader read these unseen.
const LOADER_SETTINGS: [&str; 2] = ["/etc/ld.so.cache", "/etc/ld.so.preload"];
/// No trace shows what code does with these, and a copy would get it wrong.
const TELLING_WORDS: [&str; 7] =
    [SEQUENCE_VARIABLE, "getpid", "seed", "stdin", "reconfigure", "register_at_fork", "__del__"];

pub struct Candidate {
    /// In place of the job's.
    pub script: BString,
    /// For the recorder to fill.
    pub start_up: Option<StartUp>,
    channel: OwnedFd,
    its_end: OwnedFd,
    streams: [RawFd; 3],
}

impl Candidate {
    /// `given` are the files that the start-up depends on without naming them.
    pub(super) fn new(spec: &JobSpec, given: [&Path; 2], streams: [RawFd; 3]) -> Option<Self> {
        let literal = spec.command.script.as_ref()?.escape_ascii();
        // No frame but this one lies below the job's code, and no name is left in its module.
        let script =
            format!("{START}\n\nwith Job(b'{literal}') as job:\n    exec(globals().pop('job').start())\n");
        (script.len() < MAX_ARGUMENT_SIZE).then_some(())?;
        let mut start_up = StartUp::new(Moment::file_clock());
        given
            .into_iter()
            .chain(LOADER_SETTINGS.map(Path::new))
            .try_for_each(|path| start_up.watch(as_bytes(path)))?;
        let (channel, its_end) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC).ok()?;
        Some(Self { script: script.into(), start_up: Some(start_up), channel, its_end, streams })
    }

    /// What the process gets as `WARM_CHANNEL`.
    pub fn its_end(&self) -> RawFd {
        self.its_end.as_raw_fd()
    }

    /// Answers `process`, which has started and waits for us. Unless it is told to leave a copy, it just goes on.
    pub fn answer(self, process: Pid, observer: &mut Observer) -> Option<Interpreter> {
        observer.catch_up();
        let mut start_up = observer.recorder.start_up.take().filter(|_| observer.recorder.is_plain())?;
        let mut library = [0; PATH_MAX];
        let size = recv(self.channel.as_raw_fd(), &mut library, MsgFlags::MSG_DONTWAIT).ok()?;
        let is_fit = self.is_as_launched(process)?
            && !start_up.files().any(|file| may_tell_a_copy(file, &library[..size]));
        is_fit.then_some(())?;
        watch_mappings(process, &mut start_up)?;
        let (journal, Self { channel, its_end, .. }) = (observer.journal.as_ref()?, self);
        drop(its_end);
        journal.keep_warm(true);
        let told = send(channel.as_raw_fd(), b"+", MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT);
        let interpreter = told.ok().and_then(|_| Interpreter::greet(channel, start_up));
        journal.keep_warm(false);
        interpreter
    }

    /// Whether it is alone, with one thread, and has the descriptors that it was given, unused.
    fn is_as_launched(&self, process: Pid) -> Option<bool> {
        let count = |name: &str| Some(fs::read_dir(format!("/proc/{process}/{name}")).ok()?.count());
        let identity = |path: String| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
        let is_unused = |(number, ours): (RawFd, RawFd)| {
            let facts = fs::read(format!("/proc/{process}/fdinfo/{number}")).unwrap_or_default();
            identity(format!("/proc/{process}/fd/{number}")) == identity(format!("/proc/self/fd/{ours}"))
                && facts.starts_with(b"pos:\t0\n")
        };
        Some(
            count("task")? == 1
                && count("fd")? == WARM_CHANNEL as usize + 1
                && (0..).zip(self.streams).all(is_unused)
                && (getpgid(Some(process)), getsid(Some(process))) == (Ok(process), getsid(None))
                && fs::read(format!("/proc/{process}/task/{process}/children")).ok()?.is_empty()
                && family::children()? == [process],
        )
    }
}

impl AsFd for Candidate {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

/// The modules of the standard `library` are known to be safe across a fork.
fn may_tell_a_copy(file: &BStr, library: &[u8]) -> bool {
    let is_code = [".py", ".pyc", ".pth", ".zip"].iter().any(|suffix| file.ends_with_str(suffix));
    let is_standard = below(library, file)
        .is_some_and(|name| !name.contains_str("-packages/") && !name.contains_str("customize"));
    let is_telling = |code: Vec<u8>| TELLING_WORDS.iter().any(|word| code.contains_str(word));
    is_code && !is_standard && fs::read(as_path(file)).is_ok_and(is_telling)
}

/// `None` if jobs would share memory, but for the journal.
fn watch_mappings(process: Pid, start_up: &mut StartUp) -> Option<()> {
    for line in fs::read(format!("/proc/{process}/maps")).ok()?.lines() {
        let permissions = line.split_str(" ").nth(1)?;
        match line.find_byte(b'/').map(|start| &line[start..]) {
            Some(file) if file.starts_with(b"/SYSV00000000") => {}
            _ if matches!(permissions, [_, b'w', _, b's']) => return None,
            Some(file) if file.ends_with(b" (deleted)") => return None,
            Some(file) => start_up.watch(file)?,
            None => {}
        }
    }
    Some(())
}
