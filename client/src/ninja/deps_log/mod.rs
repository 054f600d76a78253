//! `.ninja_deps`: what the depfiles of edges with `deps` said, for the tools and for ninja itself.

mod format;

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Seek, SeekFrom};

use bstr::{BStr, BString};
use lmake_proto::Name;
use rustc_hash::FxHashMap;

use self::format::{HEADER, Index};
use super::log_file::{self, Locked, LogFile};
use super::message;

pub const NAME: &str = ".ninja_deps";
/// The file is compacted when it has more records of deps than this, and two in three are dead.
const MIN_COMPACTED_COUNT: usize = 1000;
const BATCH_SIZE: usize = 64;

#[derive(Default)]
pub struct DepsLog {
    index: Index,
    /// By id.
    paths: Vec<Name>,
    /// The date and the inputs' ids, by the output's id.
    deps: FxHashMap<u32, (i64, Vec<u32>)>,
}

#[derive(Debug, PartialEq)]
pub struct Record<'a> {
    pub output: &'a Name,
    pub mtime: i64,
    pub inputs: Vec<&'a Name>,
}

impl DepsLog {
    /// A missing log is empty. One that is damaged or of another version is mended, with ninja's warning.
    pub fn load(builddir: &[u8]) -> io::Result<Self> {
        discard_other_version(builddir);
        let mut file = LogFile::new(builddir, NAME);
        let (log, size) = match File::open(file.path()) {
            Ok(file) => (Self::read(&file)?, file.metadata()?.len()),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            Err(error) => return Err(error),
        };
        if log.index.offset == size {
            return Ok(log);
        }
        // Without the lock, a record that is being written looks like damage.
        let mut locked = file.lock()?;
        let log = Self::read(locked.file)?;
        // Ninja says nothing of a record that is cut within its first word.
        if locked.size >= log.index.offset + 4 {
            message::warning("premature end of file; recovering");
        }
        locked.cut(log.index.offset)?;
        Ok(log)
    }

    fn read(file: &File) -> io::Result<Self> {
        let mut log = Self::default();
        log.index.read(reader(file, 0)?, |output, mtime, inputs| {
            log.deps.insert(output, (mtime, inputs.iter().map(|&id| u32::from_le_bytes(id)).collect()));
        })?;
        log.paths.resize(log.index.ids.len(), Name::default());
        log.index.ids.iter().for_each(|(path, &id)| log.paths[id as usize] = path.clone());
        Ok(log)
    }

    pub fn get(&self, output: &[u8]) -> Option<Record<'_>> {
        self.record(*self.index.ids.get(BStr::new(output))?)
    }

    /// In the order in which the file first names their outputs, as `-t deps` lists them.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        (0..self.paths.len() as u32).filter_map(|id| self.record(id))
    }

    /// Outputs and inputs, in the order in which the file first names them.
    pub fn paths(&self) -> &[Name] {
        &self.paths
    }

    fn record(&self, id: u32) -> Option<Record<'_>> {
        let (mtime, inputs) = self.deps.get(&id)?;
        let path = |&id: &u32| &self.paths[id as usize];
        Some(Record { output: path(&id), mtime: *mtime, inputs: inputs.iter().map(path).collect() })
    }
}

/// With ninja's warning. Reads only the start of the file.
pub fn discard_other_version(builddir: &[u8]) {
    let log = LogFile::new(builddir, NAME);
    match &log_file::head(&log, HEADER.len())[..] {
        [] | HEADER => return,
        b"# ninjadeps\n\x01\0\0\0" => message::warning("deps log version change; rebuilding"),
        _ => message::warning("bad deps log signature or version; starting over"),
    }
    let _ = log.path().remove();
}

/// Leaves one record for each output that `is_live`.
pub fn recompact(builddir: &[u8], is_live: impl Fn(&[u8]) -> bool) -> io::Result<()> {
    discard_other_version(builddir);
    LogFile::new(builddir, NAME).lock_existing()?.map_or(Ok(()), |locked| compact(locked, is_live))
}

fn compact(locked: Locked, is_live: impl Fn(&[u8]) -> bool) -> io::Result<()> {
    let log = DepsLog::read(locked.file)?;
    let (mut index, mut bytes) = (Index { offset: HEADER.len() as u64, ..Index::default() }, HEADER.to_vec());
    for Record { output, mtime, inputs } in log.records().filter(|record| is_live(record.output)) {
        bytes.extend(index.encode(output, mtime, inputs)?.0);
    }
    locked.replace(&bytes)
}

fn reader(mut file: &File, offset: u64) -> io::Result<BufReader<&File>> {
    file.seek(SeekFrom::Start(offset))?;
    Ok(BufReader::with_capacity(64 << 10, file))
}

/// Adds records, a batch at a time. Those that a kill loses only make ninja rebuild.
pub struct Appender {
    file: LogFile,
    known: Known,
    /// Outputs, with their dates and their inputs.
    batch: Vec<(Name, i64, Vec<BString>)>,
}

#[derive(Default)]
struct Known {
    index: Index,
    /// By id.
    is_output: Vec<bool>,
    output_count: usize,
    record_count: usize,
}

fn note_output(is_output: &mut Vec<bool>, id: u32) -> usize {
    is_output.resize(is_output.len().max(id as usize + 1), false);
    usize::from(!std::mem::replace(&mut is_output[id as usize], true))
}

impl Appender {
    /// The file is opened and read for the first batch.
    pub fn open(builddir: &[u8]) -> Self {
        Self { file: LogFile::new(builddir, NAME), known: Known::default(), batch: Vec::new() }
    }

    pub fn record(&mut self, output: &[u8], mtime: i64, inputs: &[BString]) -> io::Result<()> {
        self.batch.push((output.into(), mtime, inputs.to_vec()));
        if self.batch.len() < BATCH_SIZE { Ok(()) } else { self.flush() }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let batch = std::mem::take(&mut self.batch);
        if batch.is_empty() {
            return Ok(());
        }
        let mut locked = self.file.lock()?;
        // After an error, the next batch starts afresh.
        let mut known = std::mem::take(&mut self.known);
        if locked.is_new || locked.size < known.index.offset || known.index.wanted.is_some() {
            known = Known::default();
        }
        let Known { index, is_output, output_count, record_count } = &mut known;
        if index.offset == 0 && batch.len() < BATCH_SIZE {
            let paths = batch.iter().flat_map(|(output, _, inputs)| inputs.iter().chain([output]));
            index.wanted = Some(paths.cloned().collect());
        }
        if locked.size > index.offset {
            index.read(reader(locked.file, index.offset)?, |output, _, _| {
                (*output_count, *record_count) =
                    (*output_count + note_output(is_output, output), *record_count + 1);
            })?;
        }
        if locked.size > index.offset {
            locked.cut(index.offset)?;
        }
        let mut bytes = Vec::new();
        for (output, mtime, inputs) in &batch {
            let (record, id) = index.encode(output, *mtime, inputs)?;
            bytes.extend(record);
            (*output_count, *record_count) = (*output_count + note_output(is_output, id), *record_count + 1);
        }
        locked.append(&bytes)?;
        if *record_count > MIN_COMPACTED_COUNT.max(3 * *output_count) {
            return compact(locked, |_| true);
        }
        self.known = known;
        Ok(())
    }
}

impl Drop for Appender {
    fn drop(&mut self) {
        // Whoever can report an error has flushed already.
        let _ = self.flush();
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use lmake_proto::path::as_bytes;

    use super::*;

    #[test]
    fn an_appender_outlives_damage_and_a_replaced_file() {
        let folder = tempfile::tempdir().unwrap();
        let (builddir, path) = (as_bytes(folder.path()), folder.path().join(NAME));
        let mut appender = Appender::open(builddir);
        appender.record(b"dead", 1, &["x".into()]).unwrap();
        appender.flush().unwrap();
        fs::write(&path, [&fs::read(&path).unwrap()[..], b"\x40\0\0\0torn"].concat()).unwrap();
        appender.record(b"a", 2, &["y".into()]).unwrap();
        appender.flush().unwrap();
        recompact(builddir, |output| output != b"dead").unwrap();
        appender.record(b"b", 3, &["x".into(), "y".into()]).unwrap();
        appender.flush().unwrap();
        let log = DepsLog::load(builddir).unwrap();
        let lines = log.records().map(|it| format!("{} {} {:?}", it.output, it.mtime, it.inputs));
        assert_eq!(Vec::from_iter(lines), [r#"a 2 ["y"]"#, r#"b 3 ["x", "y"]"#]);
    }

    #[test]
    fn two_appenders_agree_on_ids_and_the_file_stays_small() {
        let folder = tempfile::tempdir().unwrap();
        let builddir = as_bytes(folder.path());
        std::thread::scope(|scope| {
            for output in ["a", "b"] {
                scope.spawn(move || {
                    let mut appender = Appender::open(builddir);
                    for round in 0..3000 {
                        appender
                            .record(output.as_bytes(), round, &[format!("{output}{round}").into()])
                            .unwrap();
                    }
                });
            }
        });
        let log = DepsLog::load(builddir).unwrap();
        assert_eq!(log.get(b"a").unwrap().inputs, ["a2999"]);
        assert_eq!(log.get(b"b").unwrap().inputs, ["b2999"]);
        assert!(log.paths.len() <= MIN_COMPACTED_COUNT + 2);
    }
}
