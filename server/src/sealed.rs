//! Stored bytes carry their checksum, so that damage is an error and never a wrong value.

use std::io::{self, Write};
use std::mem;

use lmake_proto::frame;
use lmake_proto::removal::OwnPath;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

const SEAL_SIZE: usize = mem::size_of::<u64>();

/// The xxh3 of the rest, little-endian, then `value` in bincode.
pub fn seal(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; SEAL_SIZE];
    frame::encode(value, &mut bytes)?;
    let seal = xxh3_64(&bytes[SEAL_SIZE..]);
    bytes[..SEAL_SIZE].copy_from_slice(&seal.to_le_bytes());
    Ok(bytes)
}

pub fn unseal<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> io::Result<T> {
    match bytes.split_first_chunk::<SEAL_SIZE>() {
        Some((seal, body)) if u64::from_le_bytes(*seal) == xxh3_64(body) => frame::decode(body),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "wrong checksum")),
    }
}

pub fn digest(value: &impl Serialize) -> u64 {
    let mut bytes = Vec::new();
    // Encoding plain data into memory cannot fail.
    let _ = frame::encode(value, &mut bytes);
    xxh3_64(&bytes)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// It can be made again.
    Cache,
    UserData,
}

/// Readers see the old file or the new one, whole.
pub fn replace_file(path: &OwnPath, bytes: &[u8], durability: Durability) -> io::Result<()> {
    let draft = path.with_suffix("new");
    let mut file = draft.create()?;
    file.write_all(bytes)?;
    if durability == Durability::UserData {
        file.sync_data()?;
    }
    draft.rename(path)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_damage_is_noticed(value: Vec<(u32, String)>, at: prop::sample::Index, flip in 1..=255u8) {
            let mut bytes = seal(&value).unwrap();
            prop_assert_eq!(&unseal::<Vec<(u32, String)>>(&bytes).unwrap(), &value);
            let at = at.index(bytes.len());
            prop_assert!(unseal::<Vec<(u32, String)>>(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(unseal::<Vec<(u32, String)>>(&bytes).is_err());
        }
    }
}
