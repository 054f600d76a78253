//! One result of one job, as one file. This is format 1:
//!
//! | Bytes | |
//! |---|---|
//! | 12 | `lmake cache\n` |
//! | 4 | The format's number. An entry with another one is passed over, and leaves as it grows old. |
//! | 8 | The digest of the command, so that a lookup reads no further in the entries of other commands. |
//! | 4 | The size of the next part. |
//! | | An `Entry`, sealed (see `sealed`), in a zstd frame. It is all that a lookup needs. |
//! | | The payload: one zstd frame with stdout, stderr, then each regular file. `Entry` has its checksum. |
//!
//! Numbers are little-endian. A change to these types, or to what a checksum means, takes a new number.

use std::io::{self, Read};
use std::time::Duration;

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::compilation::Compilation;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::frame::MAX_MESSAGE_SIZE;
use lmake_proto::job::Method;
use lmake_proto::{Name, path};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::graph::DepMarks;
use crate::sealed::{seal, unseal};

const MAGIC: [u8; 12] = *b"lmake cache\n";
const FORMAT: u32 = 1;
pub const COMPRESSION_LEVEL: i32 = 3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EntryDep {
    /// A NUL and a letter start the name of one of lmake's own files, or of a condition on the checkout's
    /// surroundings. An entry with a letter that is not known serves nobody.
    pub name: Name,
    pub content: Checksum,
    pub flags: DepFlags,
    pub marks: DepMarks,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Body {
    /// A phony target.
    Absent,
    Regular {
        mode: u32,
        size: u64,
    },
    Link(BString),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EntryFile {
    pub name: Name,
    pub flags: TargetFlags,
    pub content: Checksum,
    pub body: Body,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub command: u64,
    /// The checkout that made it.
    pub root: BString,
    /// It holds that checkout's path, and so serves no other.
    pub holds_root: bool,
    /// What each static dependency held. Their names are part of `command`.
    pub static_deps: Vec<(Checksum, DepMarks)>,
    /// In the order that the job read them.
    pub hidden_deps: Vec<EntryDep>,
    pub files: Vec<EntryFile>,
    pub stdout_size: u64,
    pub stderr_size: u64,
    /// The xxh3 of the payload, as it is stored.
    pub payload: u64,
    pub duration: Duration,
    pub cpu_time: Duration,
    pub peak_memory: u64,
    pub method: Method,
    pub granted: Vec<u64>,
    pub job_tokens: f32,
    /// They are portable.
    pub compilations: Vec<Compilation>,
}

pub fn damage(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

fn read_array<const SIZE: usize>(reader: &mut impl Read) -> io::Result<[u8; SIZE]> {
    let mut bytes = [0; SIZE];
    reader.read_exact(&mut bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damage("it is cut short"),
        _ => error,
    })?;
    Ok(bytes)
}

impl Entry {
    /// All that comes before the payload.
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let packed = zstd::bulk::compress(&seal(self)?, COMPRESSION_LEVEL)?;
        let size = u32::try_from(packed.len()).map_err(io::Error::other)?;
        Ok([&MAGIC[..], &FORMAT.to_le_bytes(), &self.command.to_le_bytes(), &size.to_le_bytes(), &packed]
            .concat())
    }

    /// Reads up to the payload. `None` for another format or another command.
    pub fn decode(reader: &mut impl Read, command: u64) -> io::Result<Option<Self>> {
        if read_array(reader)? != MAGIC {
            return Err(damage("it does not start as an entry does"));
        }
        if u32::from_le_bytes(read_array(reader)?) != FORMAT
            || u64::from_le_bytes(read_array(reader)?) != command
        {
            return Ok(None);
        }
        let size = u32::from_le_bytes(read_array(reader)?);
        let (mut packed, mut sealed) = (Vec::new(), Vec::new());
        reader.take(size.into()).read_to_end(&mut packed)?;
        (zstd::Decoder::with_buffer(packed.as_slice())?.take(MAX_MESSAGE_SIZE as u64))
            .read_to_end(&mut sealed)
            .map_err(|error| damage(error.to_string()))?;
        let entry: Self = unseal(&sealed)?;
        if entry.command != command {
            return Err(damage("it names two commands"));
        }
        entry.check_names().map(|()| Some(entry))
    }

    fn check_names(&self) -> io::Result<()> {
        let names: FxHashSet<&[u8]> = self.files.iter().map(|file| file.name.as_slice()).collect();
        let is_bad_file = |name: &&Name| {
            !path::is_canonical(name) || path::ancestors(name).skip(1).any(|above| names.contains(above))
        };
        let is_bad_dep = |name: &&Name| match name.as_slice() {
            b"./" => false,
            [0 | b'/', rest @ ..] => rest.contains(&0),
            name => !path::is_canonical(name.strip_suffix(b"/").unwrap_or(name)),
        };
        let bad_file = self.files.iter().map(|file| &file.name).find(is_bad_file);
        match bad_file.or_else(|| self.hidden_deps.iter().map(|dep| &dep.name).find(is_bad_dep)) {
            Some(name) => Err(damage(format!("it holds the name {name:?}"))),
            None if names.len() < self.files.len() => Err(damage("it holds a name twice")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn opens(names: &[&str]) -> bool {
        let file = |name: &&str| EntryFile {
            name: (*name).into(),
            flags: TargetFlags::WRITE,
            content: Checksum::of_link(b"/"),
            body: Body::Link("/".into()),
        };
        let entry = Entry { files: names.iter().map(file).collect(), ..Entry::default() };
        Entry::decode(&mut entry.encode().unwrap().as_slice(), entry.command).is_ok()
    }

    #[test]
    fn entry_with_a_name_that_could_lead_elsewhere_is_damaged() {
        assert!(opens(&["a/b", "a/c"]));
        for names in [&["../a"][..], &["/a"], &["a/../../b"], &[""], &["a", "a/b"], &["a", "a"]] {
            assert!(!opens(names), "{names:?}");
        }
    }
}
