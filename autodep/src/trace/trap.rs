//! Records a system call that the kernel has stopped, for the net or for ptrace.

use std::io::IoSliceMut;

use bstr::{BString, ByteSlice};
use nix::errno::Errno;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use super::journal::Reader;
use super::table::{I386, Meaning, NATIVE, meaning};
use crate::record::{Location, Origin, Recorder, may_compile};
use crate::shared::call::{Arguments, Call, Operation, Place, REQUEST_WORDS, Request};
use crate::shared::{DOORBELL, PATH_MAX};

/// A read that stays within this alignment is either wholly valid or wholly not.
const SMALLEST_PAGE: u64 = 4096;
const USUAL_PATH_SIZE: u64 = 256;
/// The kernel refuses a longer argument, and more than this in all.
const MAX_ARGUMENT_SIZE: usize = 128 << 10;
const MAX_COMMAND_SIZE: usize = 6 << 20;

pub struct Trap {
    pub thread: Pid,
    pub architecture: u32,
    pub number: u64,
    pub arguments: Arguments,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reaction {
    Proceed,
    /// It was the doorbell, which is not a real call.
    Acknowledge,
    /// The loader wants the shim, and would complain if it could not use the file at that path.
    SupplyShim {
        is_32_bit: bool,
    },
    /// From now on, a filter of the job's own may hide calls from ours.
    DistrustFilter,
}

/// What a job's traps and reports are recorded with.
pub struct Observer<'a> {
    pub recorder: Recorder<'a>,
    pub journal: Option<&'a mut Reader>,
    /// Some process has changed its root or its user.
    pub shim_may_be_out_of_reach: bool,
}

pub fn read_memory(thread: Pid, address: u64, bytes: &mut [u8]) -> nix::Result<()> {
    let remote = RemoteIoVec { base: address as usize, len: bytes.len() };
    let size = process_vm_readv(thread, &mut [IoSliceMut::new(bytes)], &[remote])?;
    if size == remote.len { Ok(()) } else { Err(Errno::EFAULT) }
}

fn read_words<const COUNT: usize>(thread: Pid, address: u64) -> nix::Result<[u64; COUNT]> {
    let mut words = [[0; 8]; COUNT];
    read_memory(thread, address, words.as_flattened_mut())?;
    Ok(words.map(u64::from_ne_bytes))
}

fn read_path(thread: Pid, place: Place) -> nix::Result<Vec<u8>> {
    if place.path == 0 { Ok(Vec::new()) } else { read_text(thread, place.path, PATH_MAX) }
}

fn read_text(thread: Pid, origin: u64, limit: usize) -> nix::Result<Vec<u8>> {
    let mut text = Vec::new();
    while text.len() < limit {
        let (start, address) = (text.len(), origin.wrapping_add(text.len() as u64));
        let wanted = if start == 0 { USUAL_PATH_SIZE } else { (limit - start) as u64 };
        text.resize(start + wanted.min(SMALLEST_PAGE - address % SMALLEST_PAGE) as usize, 0);
        read_memory(thread, address, &mut text[start..])?;
        if let Some(end) = text[start..].iter().position(|&byte| byte == 0) {
            text.truncate(start + end);
            return Ok(text);
        }
    }
    Err(Errno::ENAMETOOLONG)
}

/// The last page that was read of a thread's memory. Arguments most often lie side by side.
struct Window {
    thread: Pid,
    start: Option<u64>,
    page: [u8; SMALLEST_PAGE as usize],
}

impl Window {
    fn new(thread: Pid) -> Self {
        Self { thread, start: None, page: [0; _] }
    }

    /// The bytes from `address` to the end of its page.
    fn from(&mut self, address: u64) -> Option<&[u8]> {
        let start = address - address % SMALLEST_PAGE;
        if self.start != Some(start) {
            read_memory(self.thread, start, &mut self.page).ok()?;
            self.start = Some(start);
        }
        Some(&self.page[(address - start) as usize..])
    }
}

/// The `argv` at `address`. `None` where `exec` fails too.
fn read_arguments(thread: Pid, mut address: u64, is_32_bit: bool) -> Option<Vec<BString>> {
    let (mut arguments, mut room) = (Vec::new(), MAX_COMMAND_SIZE);
    let (mut pointers, mut texts) = (Window::new(thread), Window::new(thread));
    let width = if is_32_bit { 4 } else { 8 };
    loop {
        let mut pointer = [0; 8];
        for byte in &mut pointer[..width] {
            (*byte, address) = (*pointers.from(address)?.first()?, address.wrapping_add(1));
        }
        let (start, mut argument) = (u64::from_le_bytes(pointer), BString::default());
        if start == 0 {
            return Some(arguments);
        }
        loop {
            let bytes = texts.from(start.wrapping_add(argument.len() as u64))?;
            let end = bytes.find_byte(0);
            argument.extend(&bytes[..end.unwrap_or(bytes.len())]);
            (argument.len() < MAX_ARGUMENT_SIZE).then_some(())?;
            if end.is_some() {
                break;
            }
        }
        room = room.checked_sub(width + argument.len())?;
        arguments.push(argument);
    }
}

/// Where the paths of a request lead, unless they name nothing new.
pub fn locate<'a>(thread: Pid, request: &Request, paths: [&'a [u8]; 2]) -> Option<[Location<'a>; 2]> {
    let is_named = |(place, path): (&Place, &[u8])| {
        !path.is_empty() || place.may_be_empty && request.operation != Operation::Inspect
    };
    request.places().iter().zip(paths).all(is_named).then(|| {
        [0, 1].map(|index| {
            let Place { directory, follow, .. } = request.places[index];
            Location { origin: Origin::Process(thread), directory, path: paths[index], follow }
        })
    })
}

impl Observer<'_> {
    /// Records what the journal holds, which came before whatever we are about to hear of.
    pub fn catch_up(&mut self) {
        if let Some(journal) = &mut self.journal {
            journal.drain(&mut self.recorder);
        }
    }

    pub fn roots_vary(&mut self) {
        self.recorder.roots_vary();
        self.shim_may_be_out_of_reach = true;
        self.journal.as_ref().inspect(|journal| journal.roots_vary());
    }

    pub fn observe(&mut self, trap: &Trap) -> Reaction {
        self.catch_up();
        self.try_to_observe(trap).unwrap_or_else(|error| {
            // With a bad pointer or a huge path the kernel fails too, and a dead process does nothing.
            if !matches!(error, Errno::EFAULT | Errno::ENAMETOOLONG | Errno::ESRCH) {
                let name = std::fs::read_to_string(format!("/proc/{}/comm", trap.thread)).unwrap_or_default();
                self.recorder.give_up(format!(
                    "cannot read the memory of {} ({error}); use autodep = 'none' and ldepend",
                    name.trim_end()
                ));
            }
            Reaction::Proceed
        })
    }

    fn try_to_observe(
        &mut self,
        &Trap { thread, architecture, number, arguments }: &Trap,
    ) -> nix::Result<Reaction> {
        if architecture == NATIVE && number == libc::SYS_faccessat as u64 && arguments[0] == DOORBELL as u64 {
            if arguments[3] != 0
                && let Some(request) = Request::from_words(read_words::<REQUEST_WORDS>(thread, arguments[3])?)
            {
                self.record(thread, &request, false)?;
            }
            return Ok(Reaction::Acknowledge);
        }
        let is_32_bit = architecture == I386;
        let arguments = if is_32_bit { arguments.map(|argument| argument & 0xffff_ffff) } else { arguments };
        match meaning(architecture, number, &arguments) {
            Meaning::Access(request) => return self.record(thread, &request, is_32_bit),
            Meaning::Launch(request, address) => {
                let path = read_path(thread, request.places[0])?;
                if let Some([program, _]) = locate(thread, &request, [&path, &[]]) {
                    self.recorder.record_one(request.operation, program);
                    if may_compile(&path) {
                        self.recorder.note_launch(program, || read_arguments(thread, address, is_32_bit));
                    }
                }
            }
            Meaning::OpenHow => self.open_how(thread, arguments)?,
            Meaning::ChangeDirectory => self.recorder.directories_vary(),
            Meaning::ChangeRoot => self.roots_vary(),
            Meaning::ChangeUser => self.shim_may_be_out_of_reach = true,
            Meaning::Bind(request) => {
                let paths = [read_path(thread, request.places[0])?, read_path(thread, request.places[1])?];
                let request = Request { operation: Operation::Read, ..request };
                if let Some([source, target]) = locate(thread, &request, [&paths[0], &paths[1]]) {
                    let followed = |location| Location { follow: true, ..location };
                    self.recorder.bind(followed(source), (!target.path.is_empty()).then(|| followed(target)));
                }
            }
            Meaning::Listen => return Ok(Reaction::DistrustFilter),
            Meaning::Escape(what) => {
                self.recorder.give_up(format!(
                    "the job uses {what}, which cannot be traced; use autodep = 'none' and ldepend"
                ));
            }
            Meaning::Nothing => {}
        }
        Ok(Reaction::Proceed)
    }

    fn record(&mut self, thread: Pid, request: &Request, is_32_bit: bool) -> nix::Result<Reaction> {
        if !self.recorder.wants(request.operation) {
            return Ok(Reaction::Proceed);
        }
        let first = read_path(thread, request.places[0])?;
        let second = if request.operation.has_two_paths() {
            read_path(thread, request.places[1])?
        } else {
            Vec::new()
        };
        if (is_32_bit || self.shim_may_be_out_of_reach)
            && request.operation == Operation::Read
            && self.recorder.shim.as_ref().is_some_and(|shim| *shim == first)
        {
            return Ok(Reaction::SupplyShim { is_32_bit });
        }
        // A process may load a library after it has changed its root.
        if self.shim_may_be_out_of_reach && request.operation == Operation::Read && first.contains_str(".so")
        {
            self.recorder.read_loader_settings(Origin::Process(thread));
        }
        if let Some(locations) = locate(thread, request, [&first, &second]) {
            self.recorder.record(request.operation, locations);
        }
        Ok(Reaction::Proceed)
    }

    fn open_how(&mut self, thread: Pid, [directory, path, how, ..]: Arguments) -> nix::Result<()> {
        let [flags, _mode, resolve] = read_words(thread, how)?;
        let request = Call::Open.request(&[directory, path, flags, 0, 0, 0]);
        let path = read_path(thread, request.places[0])?;
        if let Some([location, _]) = locate(thread, &request, [&path, &[]]) {
            let is_confined = resolve & libc::RESOLVE_IN_ROOT != 0;
            let origin = if is_confined { Origin::Confined(thread) } else { location.origin };
            self.recorder.record_one(request.operation, Location { origin, ..location });
        }
        Ok(())
    }
}
