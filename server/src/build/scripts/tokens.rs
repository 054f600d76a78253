//! Takes part in the jobserver of a make that has started the build.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};

use lmake_proto::path::as_path;

use crate::build::Build;

pub struct Tokens {
    pipe: File,
    /// Each goes back as it came.
    held: Vec<u8>,
}

impl Tokens {
    pub fn open(path: &[u8]) -> Option<Self> {
        let pipe =
            File::options().read(true).write(true).custom_flags(nix::libc::O_NONBLOCK).open(as_path(path));
        let pipe = pipe.ok().filter(|pipe| pipe.metadata().is_ok_and(|it| it.file_type().is_fifo()))?;
        Some(Self { pipe, held: Vec::new() })
    }

    fn keep_at_most(&mut self, count: usize) {
        if self.held.len() > count {
            // It has room for what was taken from it.
            let _ = self.pipe.write_all(&self.held.split_off(count));
        }
    }
}

impl Drop for Tokens {
    fn drop(&mut self) {
        self.keep_at_most(0);
    }
}

fn load_average() -> Option<f32> {
    std::fs::read_to_string("/proc/loadavg").ok()?.split(' ').next()?.parse().ok()
}

impl Build {
    /// Whether the machine's load and the jobserver allow one more job. The first needs no leave, and its end is
    /// when we ask again.
    pub fn may_add_job(&mut self) -> bool {
        if self.running == 0 {
            return true;
        }
        let room = self.options.scripts.max_load.and_then(|limit| Some(limit - load_average()?));
        if room.is_some_and(|room| room < 1.0) {
            return false;
        }
        let Some(Tokens { pipe, held }) = &mut self.scripts.tokens else { return true };
        let mut token = [0];
        if held.len() < self.running as usize && pipe.read(&mut token).is_ok_and(|size| size == 1) {
            held.extend(token);
        }
        held.len() >= self.running as usize
    }

    pub fn return_spare_tokens(&mut self) {
        let needed = self.running.saturating_sub(1) as usize;
        self.scripts.tokens.iter_mut().for_each(|tokens| tokens.keep_at_most(needed));
    }
}
