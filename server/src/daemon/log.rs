//! The server's log, in `LMAKE/trace`. A new file starts with each server, and after `trace_size` lines.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use lmake_proto::removal::OwnPath;
use tracing::Level;

const KEPT_FILES: u32 = 5;

static MAX_LINES: AtomicU64 = AtomicU64::new(u64::MAX);

pub fn set_max_lines(lines: u64) {
    MAX_LINES.store(lines, Ordering::Relaxed);
}

struct Log {
    path: OwnPath,
    file: File,
    lines: u64,
}

impl Log {
    fn rotate(path: &OwnPath) -> io::Result<Self> {
        let name = |age: u32| if age == 0 { path.to_owned() } else { path.with_suffix(age) };
        for age in (1..KEPT_FILES).rev() {
            let _ = name(age - 1).rename(&name(age));
        }
        Ok(Self { path: path.to_owned(), file: path.create()?, lines: 0 })
    }
}

impl Write for Log {
    /// A log that cannot be written is no reason to stop.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let max_lines = MAX_LINES.load(Ordering::Relaxed);
        if max_lines > 0 {
            if self.lines >= max_lines
                && fs::exists(&self.path).unwrap_or(false)
                && let Ok(next) = Self::rotate(&self.path)
            {
                *self = next;
            }
            self.lines += 1;
            let _ = self.file.write_all(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `LMAKE_LOG=debug` adds a line for each job.
pub fn start(admin_directory: &OwnPath) {
    let Ok(log) = Log::rotate(&admin_directory.join("trace/server.log")) else { return };
    let level = std::env::var("LMAKE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(Mutex::new(log)).init();
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(%panic, backtrace = %std::backtrace::Backtrace::capture());
    }));
}
