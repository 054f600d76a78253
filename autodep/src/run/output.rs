//! What a job prints: it goes from a pipe to a file, a piece at a time.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;

use bstr::{BString, ByteSlice};
use lmake_proto::job::{KEPT_OUTPUT_SIZE, SHOWN_STDERR_SIZE};
use lmake_proto::removal::OwnPath;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// As much as a pipe holds by default.
const CHUNK_SIZE: usize = 64 << 10;

/// It serves job after job. As we keep its writing end, its end of file means nothing, and is never waited for.
pub struct Pipe {
    pub reader: File,
    pub writer: OwnedFd,
    chunk: Box<[u8]>,
}

impl Pipe {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self { reader: reader.into(), writer, chunk: vec![0; CHUNK_SIZE].into() })
    }

    /// Empty if there is nothing for now.
    pub fn read(&mut self) -> &[u8] {
        let size = self.reader.read(&mut self.chunk).unwrap_or(0);
        &self.chunk[..size]
    }
}

/// One output of one job.
pub struct Output {
    path: OwnPath,
    file: Option<File>,
    pub size: u64,
    /// The start of it, if that is wanted.
    pub head: Option<BString>,
    /// What has not been passed on yet, if that is wanted.
    unsent: Option<Vec<u8>>,
    pub failure: Option<String>,
}

impl Output {
    fn new(prefix: &OwnPath, suffix: &str) -> Self {
        Self {
            path: prefix.with_suffix(suffix),
            file: None,
            size: 0,
            head: None,
            unsent: None,
            failure: None,
        }
    }

    pub fn stdout(prefix: &OwnPath, is_live: bool) -> Self {
        Self { unsent: is_live.then(Vec::new), ..Self::new(prefix, "stdout") }
    }

    pub fn stderr(prefix: &OwnPath) -> Self {
        Self { head: Some(BString::default()), ..Self::new(prefix, "stderr") }
    }

    pub fn take(&mut self, bytes: &[u8]) {
        if let Some(head) = &mut self.head {
            let room = SHOWN_STDERR_SIZE - head.len();
            head.extend(&bytes[..bytes.len().min(room)]);
        }
        if let Some(unsent) = &mut self.unsent {
            unsent.extend(bytes);
        }
        let kept = &bytes[..KEPT_OUTPUT_SIZE.saturating_sub(self.size).min(bytes.len() as u64) as usize];
        self.size += bytes.len() as u64;
        if !kept.is_empty()
            && self.failure.is_none()
            && let Err(error) = self.save(kept)
        {
            self.failure =
                Some(format!("cannot save the job's output in {} ({error}); make room there", self.path));
        }
    }

    fn save(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(self.path.create()?),
        };
        file.write_all(bytes)
    }

    /// The whole lines that have not been passed on. The last line, and one that is too long, is ended for it.
    pub fn lines(&mut self, is_over: bool) -> Option<BString> {
        let unsent = self.unsent.as_mut()?;
        let is_forced = is_over || unsent.len() >= CHUNK_SIZE && !unsent.contains(&b'\n');
        if is_forced && unsent.last().is_some_and(|&last| last != b'\n') {
            unsent.push(b'\n');
        }
        let end = unsent.rfind_byte(b'\n')? + 1;
        Some(unsent.drain(..end).collect::<Vec<_>>().into())
    }
}
