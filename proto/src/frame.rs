//! Cuts a byte stream into messages: a little-endian `u32` length, then that many bytes of bincode.

use std::io::{self, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Room for a job with millions of dependencies.
pub const MAX_MESSAGE_SIZE: usize = 1 << 30;

pub const HEADER_SIZE: usize = 4;

fn invalid(error: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

fn checked(size: usize) -> io::Result<usize> {
    if size > MAX_MESSAGE_SIZE {
        return Err(invalid(format!("a message of {size} bytes is over the limit of {MAX_MESSAGE_SIZE}")));
    }
    Ok(size)
}

/// Appends `value` to `buffer`, with no header.
pub fn encode(value: &impl Serialize, buffer: &mut Vec<u8>) -> io::Result<()> {
    bincode::serde::encode_into_std_write(value, buffer, bincode::config::standard()).map_err(invalid)?;
    Ok(())
}

/// Decodes what `encode` wrote, which must be the whole of `body`.
pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> io::Result<T> {
    // Borrowed decoding checks a length against the input before anything is allocated for it.
    let config = bincode::config::standard().with_limit::<MAX_MESSAGE_SIZE>();
    let (value, used) = bincode::serde::borrow_decode_from_slice(body, config).map_err(invalid)?;
    if used != body.len() {
        return Err(invalid("stray bytes after a message"));
    }
    Ok(value)
}

/// Appends one whole frame to `buffer`, or leaves it as it was.
pub fn append(message: &impl Serialize, buffer: &mut Vec<u8>) -> io::Result<()> {
    let start = buffer.len();
    buffer.extend([0; HEADER_SIZE]);
    let size = encode(message, buffer)
        .and_then(|()| checked(buffer.len() - start - HEADER_SIZE))
        .inspect_err(|_| buffer.truncate(start))?;
    buffer[start..start + HEADER_SIZE].copy_from_slice(&(size as u32).to_le_bytes());
    Ok(())
}

pub fn body_size(header: [u8; HEADER_SIZE]) -> io::Result<usize> {
    checked(u32::from_le_bytes(header) as usize)
}

pub fn send(stream: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut buffer = Vec::new();
    append(message, &mut buffer)?;
    stream.write_all(&buffer)
}

/// Reads one message. The end of the stream is an `UnexpectedEof` error.
pub fn receive<T: DeserializeOwned>(stream: &mut impl Read) -> io::Result<T> {
    let mut header = [0; HEADER_SIZE];
    stream.read_exact(&mut header)?;
    let size = body_size(header)?;
    let mut body = Vec::with_capacity(size.min(1 << 20));
    if stream.take(size as u64).read_to_end(&mut body)? < size {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    decode(&body)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::job::FromRunner;
    use crate::request::{Reply, Request};

    proptest! {
        #[test]
        fn messages_come_back_as_they_were_sent(messages: Vec<(u64, Vec<u8>, String)>) {
            let mut stream = Vec::new();
            for message in &messages {
                send(&mut stream, message).unwrap();
            }
            let mut stream = stream.as_slice();
            for message in &messages {
                prop_assert_eq!(&receive::<(u64, Vec<u8>, String)>(&mut stream).unwrap(), message);
            }
            prop_assert!(receive::<u8>(&mut stream).is_err());
        }

        #[test]
        fn noise_is_refused_or_survives_a_round_trip(noise in prop::collection::vec(0..8u8, 0..40), tail: Vec<u8>) {
            fn check<T: Serialize + DeserializeOwned>(body: &[u8]) -> bool {
                let mut again = Vec::new();
                decode::<T>(body).map_or(true, |value| encode(&value, &mut again).is_ok() && decode::<T>(&again).is_ok())
            }
            let body = [noise, tail].concat();
            prop_assert!(check::<Request>(&body) && check::<Reply>(&body) && check::<FromRunner>(&body));
        }
    }

    #[test]
    fn oversized_message_is_refused_from_its_header() {
        let error = receive::<u8>(&mut [0xff_u8; 4].as_slice()).unwrap_err();
        assert!(error.to_string().contains("over the limit"));
    }
}
