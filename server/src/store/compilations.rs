//! The compiler calls of each job, in one file beside the store. No decision of a build rests on it.
//!
//! The file is a series of entries: a little-endian `u32` size, then a job's key and its calls, sealed (see
//! `sealed`). The last entry of a job wins, and whatever follows a torn entry is cut off. A job that has
//! never called a compiler has no entry, and one whose calls are as before adds none.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use lmake_proto::compilation::Compilation;
use lmake_proto::frame::HEADER_SIZE;
use lmake_proto::removal::OwnPath;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use crate::sealed::{Durability, replace_file, seal, unseal};

/// The file is rewritten when outdated entries take more than this, and more than the others do.
const TOLERATED_WASTE: u64 = 64 << 10;

/// The digest of a job's key, which unlike its number means the same after the loss of the store.
type Key = u64;
type Entry = (Key, Vec<Compilation>);

#[derive(Clone, Copy)]
struct Place {
    start: u64,
    size: u64,
}

#[derive(Default)]
struct Index {
    file: Option<File>,
    places: FxHashMap<Key, Place>,
    end: u64,
    waste: u64,
}

pub struct Compilations {
    path: OwnPath,
    /// Read at first need, so that a build with nothing to do never pays for it.
    index: Option<Index>,
}

impl Index {
    fn load(path: &Path) -> io::Result<Self> {
        let file = match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            opened => opened?,
        };
        let (mut index, mut reader) = (Self::default(), BufReader::new(&file));
        let (mut header, mut body) = ([0; HEADER_SIZE], Vec::new());
        while reader.read_exact(&mut header).is_ok() {
            body.clear();
            reader.by_ref().take(u32::from_le_bytes(header).into()).read_to_end(&mut body)?;
            let Ok((key, calls)) = unseal::<Entry>(&body) else { break };
            index.add(key, (HEADER_SIZE + body.len()) as u64, calls.is_empty());
        }
        file.set_len(index.end)?;
        Ok(Self { file: Some(file), ..index })
    }

    fn add(&mut self, key: Key, size: u64, is_empty: bool) {
        self.waste += self.places.remove(&key).map_or(0, |old| old.size);
        if is_empty {
            self.waste += size;
        } else {
            self.places.insert(key, Place { start: self.end, size });
        }
        self.end += size;
    }

    fn read(&self, place: Place) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; place.size as usize];
        self.file.as_ref().ok_or(ErrorKind::NotFound)?.read_exact_at(&mut bytes, place.start)?;
        Ok(bytes)
    }
}

impl Compilations {
    pub fn new(path: OwnPath) -> Self {
        Self { path, index: None }
    }

    fn index(&mut self) -> io::Result<&mut Index> {
        if self.index.is_none() {
            self.index = Some(Index::load(&self.path)?);
        }
        Ok(self.index.get_or_insert_default())
    }

    /// They are portable.
    pub fn get(&mut self, job: &[u8]) -> io::Result<Vec<Compilation>> {
        let index = self.index()?;
        let Some(&place) = index.places.get(&xxh3_64(job)) else { return Ok(Vec::new()) };
        Ok(unseal::<Entry>(&index.read(place)?[HEADER_SIZE..])?.1)
    }

    pub fn set(&mut self, job: &[u8], calls: &[Compilation]) -> io::Result<()> {
        if self.get(job).is_ok_and(|old| old == calls) {
            return Ok(());
        }
        let (key, path) = (xxh3_64(job), self.path.clone());
        let body = seal(&(key, calls))?;
        let bytes = [&u32::try_from(body.len()).map_err(io::Error::other)?.to_le_bytes()[..], &body].concat();
        let index = self.index()?;
        let file = match &mut index.file {
            Some(file) => file,
            none => none.insert(File::create_new(&path)?),
        };
        file.write_all_at(&bytes, index.end)?;
        index.add(key, bytes.len() as u64, calls.is_empty());
        if index.waste > TOLERATED_WASTE.max(index.end / 2) {
            self.rewrite(|_| true)?;
        }
        Ok(())
    }

    /// Drops the calls of all other jobs.
    pub fn retain<'a>(&mut self, jobs: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
        let keys: FxHashSet<Key> = jobs.map(xxh3_64).collect();
        if self.index()?.places.keys().all(|key| keys.contains(key)) {
            return Ok(());
        }
        self.rewrite(|key| keys.contains(key))
    }

    fn rewrite(&mut self, stays: impl Fn(&Key) -> bool) -> io::Result<()> {
        let index = &*self.index()?;
        let places = index.places.iter().filter(|(key, _)| stays(key));
        let entries: Vec<_> = places.map(|(_, &place)| index.read(place)).collect::<Result<_, _>>()?;
        replace_file(&self.path, &entries.concat(), Durability::Cache)?;
        self.index = None;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn calls(number: u32) -> Vec<Compilation> {
        let arguments = vec![format!("{number:1000}").into()];
        vec![Compilation { directory: "/".into(), file: "a.c".into(), arguments, output: None }]
    }

    #[test]
    fn last_whole_entry_of_each_job_wins_and_the_file_stays_small() {
        let folder = tempfile::tempdir().unwrap();
        let path = OwnPath::trusted(folder.path().join("compilations"));
        let mut log = Compilations::new(path.clone());
        log.set(b"steady", &calls(0)).unwrap();
        (1..=500).for_each(|number| log.set(b"busy", &calls(number)).unwrap());
        log.set(b"torn", &calls(0)).unwrap();
        let bytes = fs::read(&path).unwrap();
        assert!(bytes.len() < 2 * TOLERATED_WASTE as usize);
        fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();

        Compilations::new(path.clone()).set(b"later", &calls(7)).unwrap();
        let mut log = Compilations::new(path);
        let found = ["steady", "busy", "torn", "later"].map(|job| log.get(job.as_bytes()).unwrap());
        assert_eq!(found, [calls(0), calls(500), Vec::new(), calls(7)]);
    }
}
