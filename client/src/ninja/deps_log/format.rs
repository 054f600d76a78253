//! The bytes of `.ninja_deps`, version 4.
//!
//! After a header come records of 32-bit words. A record's first word is the size of the rest in bytes, with the
//! top bit set if it holds deps. A path's record has the path, padded with zeros, then the complement of its id:
//! ids count the paths from 0, so this shows up two writers. A record of deps has the output's id, its date (low
//! word first), and the inputs' ids. An output's last record counts.

use std::io::{self, ErrorKind, Read};

use lmake_proto::Name;
use rustc_hash::{FxHashMap, FxHashSet};

pub const HEADER: &[u8] = b"# ninjadeps\n\x04\0\0\0";
const HOLDS_DEPS: u32 = 1 << 31;
const MAX_SIZE: usize = (1 << 19) - 1;

pub type Word = [u8; 4];

/// The paths that a file has so far, and how far that is.
#[derive(Default)]
pub struct Index {
    pub ids: FxHashMap<Name, u32>,
    /// If given, `ids` holds no other path. To index a large file takes longer than to rebuild one object.
    pub wanted: Option<FxHashSet<Name>>,
    pub path_count: u32,
    /// The end of the last sound record, or 0 before the header.
    pub offset: u64,
}

impl Index {
    /// Reads on from `offset`, where `reader` must be, to the end or to the first damage.
    /// `on_deps` gets an output's id, its date and its inputs' ids.
    pub fn read(
        &mut self,
        mut reader: impl Read,
        mut on_deps: impl FnMut(u32, i64, &[Word]),
    ) -> io::Result<()> {
        let mut fill = |buffer: &mut [u8]| match reader.read_exact(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            result => result.map(|()| true),
        };
        if self.offset == 0 {
            let mut header = [0; HEADER.len()];
            if !fill(&mut header)? || header != HEADER {
                return Ok(());
            }
            self.offset = HEADER.len() as u64;
        }
        let (mut first, mut body) = ([0; 4], Vec::new());
        while fill(&mut first)? {
            let first = u32::from_le_bytes(first);
            let size = (first & !HOLDS_DEPS) as usize;
            if size > MAX_SIZE || !size.is_multiple_of(4) {
                break;
            }
            body.resize(size, 0);
            let is_sound = fill(&mut body)?
                && if first & HOLDS_DEPS == 0 {
                    self.take_path(&body)
                } else {
                    self.take_deps(&body, &mut on_deps)
                };
            if !is_sound {
                break;
            }
            self.offset += 4 + size as u64;
        }
        Ok(())
    }

    fn take_path(&mut self, body: &[u8]) -> bool {
        let Some((padded, &check)) = body.split_last_chunk() else { return false };
        let padding = padded.iter().rev().take(3).take_while(|&&byte| byte == 0).count();
        let (path, id) = (&padded[..padded.len() - padding], self.path_count);
        let is_wanted = self.wanted.as_ref().is_none_or(|wanted| wanted.contains(bstr::BStr::new(path)));
        let is_sound = !path.is_empty()
            && u32::from_le_bytes(check) == !id
            && (!is_wanted || *self.ids.entry(path.into()).or_insert(id) == id);
        self.path_count += u32::from(is_sound);
        is_sound
    }

    fn take_deps(&self, body: &[u8], on_deps: &mut impl FnMut(u32, i64, &[Word])) -> bool {
        let [output, low, high, inputs @ ..] = body.as_chunks().0 else { return false };
        let output = u32::from_le_bytes(*output);
        let highest = inputs.iter().map(|&id| u32::from_le_bytes(id)).fold(output, u32::max);
        let is_sound = highest < self.path_count;
        if is_sound {
            let mtime = i64::from(i32::from_le_bytes(*high)) << 32 | i64::from(u32::from_le_bytes(*low));
            on_deps(output, mtime, inputs);
        }
        is_sound
    }

    /// The bytes to append for an output, with the paths that are new, and its id.
    /// After an error, or if they are not appended, the index is of no more use.
    pub fn encode<'a>(
        &mut self,
        output: &[u8],
        mtime: i64,
        inputs: impl IntoIterator<Item = &'a Name>,
    ) -> io::Result<(Vec<u8>, u32)> {
        let mut bytes = if self.offset == 0 { HEADER.to_vec() } else { Vec::new() };
        let id = self.id(output, &mut bytes)?;
        let mut body = [&id.to_le_bytes()[..], &mtime.to_le_bytes()].concat();
        for input in inputs {
            body.extend(self.id(input, &mut bytes)?.to_le_bytes());
        }
        add_record(&mut bytes, HOLDS_DEPS, &body)?;
        self.offset += bytes.len() as u64;
        Ok((bytes, id))
    }

    fn id(&mut self, path: &[u8], bytes: &mut Vec<u8>) -> io::Result<u32> {
        if let Some(&id) = self.ids.get(bstr::BStr::new(path)) {
            return Ok(id);
        } else if path.last().is_none_or(|&last| last == 0) {
            return Err(nix::errno::Errno::EINVAL.into());
        }
        let (id, mut body) = (self.path_count, path.to_vec());
        body.resize(path.len().next_multiple_of(4), 0);
        body.extend((!id).to_le_bytes());
        add_record(bytes, 0, &body)?;
        self.ids.insert(path.into(), id);
        self.path_count += 1;
        Ok(id)
    }
}

fn add_record(bytes: &mut Vec<u8>, kind: u32, body: &[u8]) -> io::Result<()> {
    if body.len() > MAX_SIZE {
        return Err(nix::errno::Errno::ERANGE.into());
    }
    bytes.extend((kind | body.len() as u32).to_le_bytes());
    bytes.extend(body);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What ninja writes for `out: in.h`, dated 2^32 + 5.
    const SAMPLE: &[u8] =
        b"# ninjadeps\n\x04\0\0\0\x08\0\0\0out\0\xff\xff\xff\xff\x08\0\0\0in.h\xfe\xff\xff\xff\
        \x10\0\0\x80\0\0\0\0\x05\0\0\0\x01\0\0\0\x01\0\0\0";

    #[test]
    fn records_are_laid_out_as_by_ninja() {
        assert_eq!(Index::default().encode(b"out", (1 << 32) + 5, &["in.h".into()]).unwrap().0, SAMPLE);
        let mut seen = Vec::new();
        Index::default().read(SAMPLE, |id, mtime, inputs| seen.push((id, mtime, inputs.to_vec()))).unwrap();
        assert_eq!(seen, [(0, (1 << 32) + 5, vec![[1, 0, 0, 0]])]);
    }

    #[test]
    fn reading_stops_at_the_record_before_any_damage() {
        for position in 0..SAMPLE.len() {
            let mut index = Index::default();
            index.read(&SAMPLE[..position], |_, _, _| panic!()).unwrap();
            assert_eq!(Some(index.offset), [0, 16, 28, 40].into_iter().rfind(|&end| end <= position as u64));
            let mut damaged = SAMPLE.to_vec();
            damaged[position] ^= 0x82;
            Index::default().read(&damaged[..], |id, _, _| assert_eq!(id, 0)).unwrap();
        }
    }
}
