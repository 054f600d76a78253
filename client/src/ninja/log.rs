//! `.ninja_log`, which we write for the tools that read it, and so that ninja can take the folder back.
//!
//! After a header comes a line for each output of each job that succeeded, with tabs between: the job's start and
//! end in milliseconds, a date in nanoseconds, the output, and the command's hash. An output's last line counts.

use std::io::{self, ErrorKind, Write};

use bstr::ByteSlice;
use lmake_proto::Name;
use rustc_hash::{FxHashMap, FxHashSet};

use super::log_file::{self, LogFile};
use super::message;

pub const NAME: &str = ".ninja_log";
const HEADER: &[u8] = b"# ninja log v7\n";
const HEAD_LENGTH: usize = 32;
/// A smaller file is not worth compacting.
const MIN_COMPACTED_SIZE: u64 = 128 << 10;

pub fn command_hash(command: &[u8], response_file_content: &[u8]) -> u64 {
    match response_file_content {
        [] => rapidhash::v1::rapidhash_v1(command),
        content => rapidhash::v1::rapidhash_v1(&[command, b";rspfile=", content].concat()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub start: u32,
    pub end: u32,
    pub mtime: i64,
    pub hash: u64,
}

#[derive(Default)]
pub struct Log {
    pub entries: FxHashMap<Name, Entry>,
    /// In the order in which the file first names them.
    pub outputs: Vec<Name>,
}

impl Log {
    /// A missing log is empty. One of another version is removed, with ninja's warning.
    pub fn load(builddir: &[u8]) -> io::Result<Self> {
        discard_other_version(builddir);
        Self::peek(builddir)
    }

    /// Leaves the file as it is, whatever its version.
    pub fn peek(builddir: &[u8]) -> io::Result<Self> {
        match std::fs::read(LogFile::new(builddir, NAME).path()) {
            Ok(text) => {
                let mut log = Self::default();
                for (name, entry) in lines(&text) {
                    if log.entries.insert(name.into(), entry).is_none() {
                        log.outputs.push(name.into());
                    }
                }
                Ok(log)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error),
        }
    }
}

/// Gives these outputs, or all if none is named, the dates that they have now.
pub fn restat(builddir: &[u8], outputs: &[Name]) -> io::Result<()> {
    let named: FxHashSet<&[u8]> = outputs.iter().map(|output| output.as_slice()).collect();
    rewrite(builddir, |output, entry| {
        let is_named = named.is_empty() || named.contains(output);
        Some(if is_named { Entry { mtime: log_file::mtime(output), ..entry } } else { entry })
    })
}

/// Leaves one line for each output that `is_live`.
pub fn recompact(builddir: &[u8], is_live: impl Fn(&[u8]) -> bool) -> io::Result<()> {
    discard_other_version(builddir);
    rewrite(builddir, |output, entry| is_live(output).then_some(entry))
}

/// Reads only the start of the file.
pub fn has_entries(builddir: &[u8]) -> bool {
    let head = log_file::head(&LogFile::new(builddir, NAME), HEAD_LENGTH);
    head.find_byte(b'\n').is_some_and(|end| end + 1 < head.len())
}

/// With ninja's warning. Reads only the start of the file.
pub fn discard_other_version(builddir: &[u8]) {
    let log = LogFile::new(builddir, NAME);
    if let Some(fault) = version_fault(&log_file::head(&log, HEAD_LENGTH)) {
        message::warning(format!("build log version is {fault}; starting over"));
        let _ = log.path().remove();
    }
}

fn version_fault(text: &[u8]) -> Option<&'static str> {
    let digits =
        text.strip_prefix(b"# ninja log v").and_then(|it| it.split(|it| !it.is_ascii_digit()).next());
    match digits.and_then(number::<u64>).unwrap_or(0) {
        _ if text.is_empty() => None,
        ..7 => Some("too old"),
        7 => None,
        8.. => Some("too new"),
    }
}

fn number<Number: std::str::FromStr>(digits: &[u8]) -> Option<Number> {
    digits.to_str().ok()?.parse().ok()
}

/// Skips the lines that are not whole.
fn lines(text: &[u8]) -> impl Iterator<Item = (&[u8], Entry)> {
    text.lines_with_terminator().filter_map(|line| {
        let mut fields = line.strip_suffix(b"\n")?.splitn(5, |&byte| byte == b'\t');
        let (start, end, mtime) = (fields.next()?, fields.next()?, fields.next()?);
        let (output, hash) = (fields.next()?, fields.next()?.trim_ascii());
        let hash = hash.to_str().ok().and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0);
        let (start, end) = (number(start).unwrap_or(0), number(end).unwrap_or(0));
        Some((output, Entry { start, end, mtime: number(mtime).unwrap_or(0), hash }))
    })
}

/// The lines that count, in their order, which readers use to tell one build from the next.
fn last_lines(text: &[u8]) -> Vec<(&[u8], Entry)> {
    let (mut all, mut seen) = (Vec::from_iter(lines(text)), FxHashSet::default());
    all.reverse();
    all.retain(|&(output, _)| seen.insert(output));
    all.reverse();
    all
}

fn add_line(text: &mut Vec<u8>, output: &[u8], Entry { start, end, mtime, hash }: Entry) {
    let _ = write!(text, "{start}\t{end}\t{mtime}\t");
    text.extend(output);
    let _ = writeln!(text, "\t{hash:x}");
}

fn text_of<'a>(lines: impl IntoIterator<Item = (&'a [u8], Entry)>) -> Vec<u8> {
    let mut text = HEADER.to_vec();
    lines.into_iter().for_each(|(output, entry)| add_line(&mut text, output, entry));
    text
}

fn rewrite(builddir: &[u8], change: impl Fn(&[u8], Entry) -> Option<Entry>) -> io::Result<()> {
    let mut log = LogFile::new(builddir, NAME);
    let Some(locked) = log.lock_existing()? else { return Ok(()) };
    let text = locked.read(0, u64::MAX)?;
    if version_fault(&text).is_some() {
        return LogFile::new(builddir, NAME).path().remove();
    }
    let kept = last_lines(&text).into_iter().filter_map(|(name, entry)| Some((name, change(name, entry)?)));
    locked.replace(&text_of(kept))
}

/// Adds lines without reading those that are there, but for once each time that the file doubles.
pub struct Appender(LogFile);

impl Appender {
    /// The file is opened by the first `record`.
    pub fn open(builddir: &[u8]) -> Self {
        Self(LogFile::new(builddir, NAME))
    }

    pub fn record(
        &mut self,
        outputs: &[Name],
        start: u32,
        end: u32,
        mtime: i64,
        hash: u64,
    ) -> io::Result<()> {
        let mut locked = self.0.lock()?;
        if locked.is_new && version_fault(&locked.read(0, HEAD_LENGTH as u64)?).is_some() {
            locked.cut(0)?;
        }
        let (size_before, mut text) = (locked.size, Vec::new());
        if size_before == 0 {
            text.extend(HEADER);
        } else if locked.is_new && locked.read(size_before - 1, 1)? != b"\n" {
            text.push(b'\n');
        }
        outputs.iter().for_each(|output| add_line(&mut text, output, Entry { start, end, mtime, hash }));
        locked.append(&text)?;
        if locked.size >= MIN_COMPACTED_SIZE && locked.size.leading_zeros() < size_before.leading_zeros() {
            let live = text_of(last_lines(&locked.read(0, u64::MAX)?));
            if 2 * live.len() as u64 <= locked.size {
                return locked.replace(&live);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use lmake_proto::path::as_bytes;

    use super::*;

    #[test]
    fn hashes_are_those_of_ninja() {
        for (length, content, hash) in [
            (1, "", 0xa2da22321247804b),
            (3, "", 0x23eb4255a7ee54c2),
            (7, "", 0x6a4fb59ab36460c),
            (16, "", 0x75e77a400280b0d1),
            (17, "", 0xf9a263e5b7553ef9),
            (48, "", 0xb27d6e133fa22c9),
            (49, "", 0x5870e7a4b14e878f),
            (96, "", 0xc65bac23cbf85f85),
            (97, "", 0x7393d9921d50edc),
            (1000, "", 0x664c8a9321169e6f),
            (5, "a b", 0x8dfbd07c3aaaaed6),
        ] {
            let command = format!(":{}", " ".repeat(length - 1));
            assert_eq!(command_hash(command.as_bytes(), content.as_bytes()), hash, "{length}");
        }
    }

    #[test]
    fn an_appender_outlives_a_torn_line_and_a_replaced_file() {
        let folder = tempfile::tempdir().unwrap();
        let (builddir, path) = (as_bytes(folder.path()), folder.path().join(NAME));
        assert!(!has_entries(builddir));
        fs::write(&path, "# ninja log v7\n1\t2\t3\tdead\tf\n1\t2").unwrap();
        let mut appender = Appender::open(builddir);
        appender.record(&["a".into(), "b".into()], 1, 2, 3, 0xab).unwrap();
        recompact(builddir, |output| output != b"dead").unwrap();
        restat(builddir, &["b".into()]).unwrap();
        appender.record(&["a".into()], 4, 5, 6, 7).unwrap();
        let expected = "# ninja log v7\n1\t2\t3\ta\tab\n1\t2\t0\tb\tab\n4\t5\t6\ta\t7\n";
        assert_eq!(fs::read_to_string(&path).unwrap(), expected);
        assert!(has_entries(builddir));
        assert_eq!(Log::load(builddir).unwrap().entries[b"a".as_bstr()].hash, 7);
    }

    #[test]
    fn two_appenders_lose_nothing_and_the_file_stays_small() {
        let folder = tempfile::tempdir().unwrap();
        let builddir = as_bytes(folder.path());
        std::thread::scope(|scope| {
            for prefix in ["a", "b"] {
                scope.spawn(move || {
                    let mut appender = Appender::open(builddir);
                    for round in 0..1000 {
                        let outputs = [format!("{prefix}{round}").into(), prefix.repeat(500).into()];
                        appender.record(&outputs, 0, round, 0, 0).unwrap();
                    }
                });
            }
        });
        assert_eq!(Log::load(builddir).unwrap().entries.len(), 2002);
        assert!(fs::metadata(folder.path().join(NAME)).unwrap().len() < 4 * MIN_COMPACTED_SIZE);
    }
}
